//! What the programs' requests to a gateway have in common.

use std::error::Error;
use std::path::Path;
use std::time::Duration;

use reqwest::{Certificate, Response};
use url::{Host, Url};

use super::NetError;
use crate::proto::limits::Limit;
use crate::proto::{mime, text};

/// A client for the gateway at `url`. With `ca`, only that file's certificates are trusted.
pub(crate) fn for_gateway(url: &Url, ca: Option<&Path>) -> Result<reqwest::Client, NetError> {
    build(reqwest::Client::builder(), url, ca)
}

/// The same, but it leaves a Content-Encoding as it is.
pub(crate) fn verbatim(url: &Url, ca: Option<&Path>) -> Result<reqwest::Client, NetError> {
    build(reqwest::Client::builder().no_gzip().no_deflate(), url, ca)
}

fn build(
    builder: reqwest::ClientBuilder,
    url: &Url,
    ca: Option<&Path>,
) -> Result<reqwest::Client, NetError> {
    let product = concat!("pushcast/", env!("CARGO_PKG_VERSION"));
    let mut builder = builder
        // Push OTA 2.3 §10.1.2 wants the device named, then the client.
        .user_agent(format!("{}-{}/1 {product}", std::env::consts::OS, std::env::consts::ARCH))
        .connect_timeout(Duration::from_secs(10))
        // A gateway serves far more clients than connections.
        .pool_idle_timeout(Duration::from_secs(2))
        // A redirect would carry a body with secrets to wherever it points.
        .redirect(reqwest::redirect::Policy::none());
    if is_loopback(url) {
        builder = builder.no_proxy();
    }
    if let Some(path) = ca {
        let pem =
            super::read_settings(path).map_err(|e| NetError(format!("{}: {e}", path.display())))?;
        let certificates = Certificate::from_pem_bundle(&pem).ok().filter(|all| !all.is_empty());
        let none = || NetError(format!("{} holds no PEM certificate", path.display()));
        builder = builder.tls_certs_only(certificates.ok_or_else(none)?);
    } else if url.scheme() == "http" {
        // So that plain HTTP works on a machine with no root certificates.
        builder = builder.tls_certs_only([]);
    }
    builder.build().map_err(|error| NetError(format!("cannot set up TLS: {}", cause(&error))))
}

pub(crate) fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(ip)) => ip.is_loopback(),
        Some(Host::Ipv6(ip)) => ip.is_loopback(),
        None => false,
    }
}

/// The innermost cause, which says what happened and holds no URL with credentials.
pub(crate) fn cause(error: &(dyn Error + 'static)) -> String {
    let innermost = std::iter::successors(Some(error), |&error| error.source()).last();
    innermost.unwrap_or(error).to_string()
}

/// Whether nothing answered at all, as against a certificate that was not trusted.
pub(crate) fn is_unreachable(error: &reqwest::Error) -> bool {
    let mut causes = std::iter::successors(error.source(), |&error| error.source());
    let from_system = |error: &(dyn Error + 'static)| {
        error.downcast_ref::<std::io::Error>().is_some_and(|error| error.raw_os_error().is_some())
    };
    error.is_connect() && (error.is_timeout() || causes.any(from_system))
}

pub(crate) fn header(response: &Response, name: &str) -> Option<String> {
    Some(response.headers().get(name)?.to_str().ok()?.into())
}

/// The body, unless it is longer than `most` bytes once unpacked.
pub(crate) async fn body(response: Response, most: usize) -> Result<Vec<u8>, String> {
    read(response, most).await?.ok_or_else(|| format!("the answer is longer than {most} bytes"))
}

/// The same, for a limit that can be set.
pub(crate) async fn body_within(response: Response, limit: &Limit) -> Result<Vec<u8>, String> {
    read(response, limit.get()).await?.ok_or_else(|| {
        limit.note();
        format!("the answer is longer than {limit}")
    })
}

async fn read(mut response: Response, most: usize) -> Result<Option<Vec<u8>>, String> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(|error| cause(&error))? {
        if body.len() + chunk.len() > most {
            return Ok(None);
        }
        body.extend_from_slice(&chunk);
    }
    Ok(Some(body))
}

/// Puts an error answer into words: the `detail` of its RFC 9457 problem or its line of plain
/// text, and its status.
pub(crate) async fn refusal(response: Response) -> String {
    let status = response.status();
    let is_text =
        header(&response, "content-type").is_some_and(|given| mime::is_type(&given, "text/plain"));
    let body = body(response, 64 << 10).await.unwrap_or_default();
    let problem: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
    let line = str::from_utf8(&body)
        .ok()
        .and_then(|text| text.lines().next())
        .filter(|line| is_text && line.len() < 200);
    match problem["detail"].as_str().or(line) {
        Some(detail) => format!("{} ({status})", text::printable(detail)),
        None => format!("the answer was {status}"),
    }
}
