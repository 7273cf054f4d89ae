//! Push OTA over HTTP (Push OTA 2.3 §7): its headers, and the entity that holds a push.

pub(crate) mod auth;
mod cpi;

use super::mime::Headers;
use super::octets::Malformed;
use super::push::Message;
use crate::proto::limits::Limit;
pub(crate) use cpi::Cpi;

pub(crate) const PORT: u16 = 4035;
pub(crate) const SECURE_PORT: u16 = 4036;
pub(crate) const PATH: &str = "/wappush";
pub(crate) const MEDIA_TYPE: &str = "application/http";
pub(crate) const OUR_VERSION: &str = "1.0";

pub(crate) const VERSION: &str = "x-wap-push-ota-version";
pub(crate) const STATUS: &str = "x-wap-push-status";
pub(crate) const CPI_TAG: &str = "x-wap-cpitag";
pub(crate) const TERMINAL_ID: &str = "x-wap-terminal-id";
pub(crate) const AUTHENTICATE: &str = "x-wap-authenticate";
pub(crate) const AUTHORIZATION: &str = "x-wap-authorization";
pub(crate) const INFO: &str = "x-wap-push-info";

/// Whether a list of versions has one with our major number (§7.5).
pub(crate) fn speaks_ours(versions: &str) -> bool {
    versions.split(',').any(|version| {
        version.trim().split('.').next().and_then(|major| major.parse().ok()) == Some(1)
    })
}

/// The code of an `X-Wap-Push-Status`.
pub(crate) fn status(header: &str) -> Option<u16> {
    header.split_whitespace().next()?.parse().ok().filter(|code| (100..1000).contains(code))
}

pub(crate) fn write_entity(Message { content_type, headers, body }: &Message) -> Vec<u8> {
    let mut all = Headers::default()
        .with("Content-Type", content_type)
        .with("Content-Length", &body.len().to_string());
    headers.iter().for_each(|(name, value)| all.add(name, value));
    let mut out = b"HTTP/1.1 200 OK\r\n".to_vec();
    all.write(&mut out);
    out.extend(body);
    out
}

/// A deflated body comes out unpacked, up to `limit` bytes.
pub(crate) fn read_entity(entity: &[u8], limit: &Limit) -> Result<Message, Malformed> {
    let start = memchr::memchr(b'\n', entity)
        .filter(|_| entity.starts_with(b"HTTP/"))
        .ok_or(Malformed("it has no status line"))?;
    let (mut headers, body) =
        Headers::read(&entity[start + 1..]).map_err(|_| Malformed("its headers are malformed"))?;
    let content_type = headers.take("Content-Type").ok_or(Malformed("it has no Content-Type"))?;
    let len = headers.take("Content-Length").and_then(|len| len.parse().ok());
    let body = body.get(..len.unwrap_or(body.len())).unwrap_or(body).to_vec();
    let mut message = Message { content_type, headers, body };
    message.inflate(limit).and(Ok(message))
}
