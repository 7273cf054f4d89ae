//! The gateway's TLS identity.

use std::path::Path;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::NetError;

/// Loads a certificate chain and its key from PEM files.
pub(crate) fn server_config(certificate: &Path, key: &Path) -> Result<Arc<ServerConfig>, NetError> {
    let unreadable = |path: &Path, what: &str, error| {
        NetError(format!("cannot read {what} from {}: {error}; give a PEM file", path.display()))
    };
    let chain = CertificateDer::pem_file_iter(certificate).and_then(Iterator::collect);
    let chain = chain.map_err(|e| unreadable(certificate, "a certificate", e))?;
    let key = PrivateKeyDer::from_pem_file(key).map_err(|e| unreadable(key, "a private key", e))?;
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    config.map(Arc::new).map_err(|error| {
        NetError(format!(
            "the certificate cannot be used: {error}; give a PEM chain and its own key"
        ))
    })
}
