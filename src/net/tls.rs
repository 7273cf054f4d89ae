//! TLS: the gateway's identity, whom a client trusts, and connections with or without it.

use std::path::Path;
use std::sync::Arc;

use rustls::client::WantsClientCert;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, ServerConfig};
use rustls_platform_verifier::BuilderVerifierExt;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::NetError;

type Identity = (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>);

fn pem(path: &Path) -> Result<Vec<u8>, rustls::pki_types::pem::Error> {
    super::read_settings(path).map_err(rustls::pki_types::pem::Error::Io)
}

fn identity(certificate: &Path, key: &Path) -> Result<Identity, NetError> {
    let unreadable = |path: &Path, what: &str, error| {
        NetError(format!("cannot read {what} from {}: {error}; give a PEM file", path.display()))
    };
    let chain = pem(certificate).and_then(|pem| CertificateDer::pem_slice_iter(&pem).collect());
    let chain = chain.map_err(|e| unreadable(certificate, "a certificate", e))?;
    let private = pem(key).and_then(|pem| PrivateKeyDer::from_pem_slice(&pem));
    Ok((chain, private.map_err(|e| unreadable(key, "a private key", e))?))
}

fn roots(path: &Path) -> Result<RootCertStore, NetError> {
    let pem = pem(path).map_err(|error| NetError(format!("{}: {error}", path.display())))?;
    let mut roots = RootCertStore::empty();
    match roots.add_parsable_certificates(CertificateDer::pem_slice_iter(&pem).flatten()) {
        (0, _) => Err(NetError(format!("{} holds no PEM certificate", path.display()))),
        _ => Ok(roots),
    }
}

fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::aws_lc_rs::default_provider().into()
}

fn failed(error: impl std::fmt::Display) -> NetError {
    NetError(format!("cannot set up TLS: {error}"))
}

fn unusable(error: rustls::Error) -> NetError {
    NetError(format!("the certificate cannot be used: {error}; give a PEM chain and its own key"))
}

fn server(
    (chain, key): Identity,
    clients: Arc<dyn ClientCertVerifier>,
) -> Result<Arc<ServerConfig>, NetError> {
    let builder = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(failed)?;
    builder
        .with_client_cert_verifier(clients)
        .with_single_cert(chain, key)
        .map(Arc::new)
        .map_err(unusable)
}

fn client(
    ca_file: Option<&Path>,
) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>, NetError> {
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(failed)?;
    match ca_file {
        Some(path) => Ok(builder.with_root_certificates(roots(path)?)),
        None => builder.with_platform_verifier().map_err(failed),
    }
}

/// Loads a certificate chain and its key from PEM files.
pub(crate) fn server_config(certificate: &Path, key: &Path) -> Result<Arc<ServerConfig>, NetError> {
    server(identity(certificate, key)?, WebPkiClientVerifier::no_client_auth())
}

/// Trusts the certificates of a PEM file, or with none the system's.
pub(crate) fn client_config(ca_file: Option<&Path>) -> Result<Arc<ClientConfig>, NetError> {
    Ok(client(ca_file)?.with_no_client_auth().into())
}

/// For a peer that is shown our certificate whichever side calls. With `ca_file` it must show its own too.
pub(crate) fn mutual(
    certificate: &Path,
    key: &Path,
    ca_file: Option<&Path>,
) -> Result<(Arc<ClientConfig>, Arc<ServerConfig>), NetError> {
    let clients = match ca_file {
        Some(path) => WebPkiClientVerifier::builder_with_provider(roots(path)?.into(), provider())
            .build()
            .map_err(failed)?,
        None => WebPkiClientVerifier::no_client_auth(),
    };
    let (chain, key) = identity(certificate, key)?;
    let calling =
        client(ca_file)?.with_client_auth_cert(chain.clone(), key.clone_key()).map_err(unusable)?;
    Ok((calling.into(), server((chain, key), clients)?))
}

pub(crate) trait Duplex: AsyncRead + AsyncWrite + Unpin + Send + Sync {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync> Duplex for T {}

pub(crate) type Stream = Box<dyn Duplex>;

/// As the server, or with no identity in the clear.
pub(crate) async fn accept(
    stream: TcpStream,
    identity: Option<Arc<ServerConfig>>,
) -> Result<Stream, String> {
    let _ = stream.set_nodelay(true); // it is only slower without
    let Some(identity) = identity else { return Ok(Box::new(stream)) };
    Ok(Box::new(
        Box::pin(TlsAcceptor::from(identity).accept(stream))
            .await
            .map_err(|error| format!("no TLS: {error}"))?,
    ))
}

/// As the client of `host`, or with nobody to trust in the clear.
pub(crate) async fn connect(
    stream: TcpStream,
    trust: Option<Arc<ClientConfig>>,
    host: &str,
) -> Result<Stream, String> {
    let _ = stream.set_nodelay(true);
    let Some(trust) = trust else { return Ok(Box::new(stream)) };
    let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned())
        .map_err(|error| format!("no TLS: {error}"))?;
    Ok(Box::new(
        Box::pin(TlsConnector::from(trust).connect(name, stream))
            .await
            .map_err(|error| format!("no TLS: {error}"))?,
    ))
}
