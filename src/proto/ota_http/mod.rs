//! Push OTA over HTTP (Push OTA 2.3 §7): its headers, and the entity that holds a push.

pub(crate) mod auth;
mod cpi;

use std::io::{Read, Write};

use flate2::Compression;
use flate2::read::{DeflateDecoder, ZlibDecoder};
use flate2::write::ZlibEncoder;

use super::mime::{self, Headers};
use super::octets::Malformed;
use super::push::Message;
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

/// With `deflate`, the body is compressed if that shortens it and nothing vouches for it as it is.
pub(crate) fn write_entity(
    Message { content_type, headers, body }: &Message,
    deflate: bool,
) -> Vec<u8> {
    let is_fixed =
        headers.get("Content-Encoding").is_some() || mime::parameter(content_type, "mac").is_some();
    let packed = (deflate && !is_fixed).then(|| {
        let mut encoder = ZlibEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(body).and_then(|()| encoder.finish()).ok()
    });
    let packed = packed.flatten().filter(|packed| packed.len() + 32 < body.len());
    let body = packed.as_ref().unwrap_or(body);
    let mut all = Headers::default()
        .with("Content-Type", content_type)
        .with("Content-Length", &body.len().to_string());
    headers
        .iter()
        .chain(packed.as_ref().map(|_| ("Content-Encoding", "deflate")))
        .for_each(|(name, value)| all.add(name, value));
    let mut out = b"HTTP/1.1 200 OK\r\n".to_vec();
    all.write(&mut out);
    out.extend(body);
    out
}

/// A deflated body comes out unpacked, up to `limit` bytes.
pub(crate) fn read_entity(entity: &[u8], limit: usize) -> Result<Message, Malformed> {
    let start = memchr::memchr(b'\n', entity)
        .filter(|_| entity.starts_with(b"HTTP/"))
        .ok_or(Malformed("it has no status line"))?;
    let (mut headers, body) =
        Headers::read(&entity[start + 1..]).map_err(|_| Malformed("its headers are malformed"))?;
    let content_type = headers.take("Content-Type").ok_or(Malformed("it has no Content-Type"))?;
    let len = headers.take("Content-Length").and_then(|len| len.parse().ok());
    let mut body = body.get(..len.unwrap_or(body.len())).unwrap_or(body).to_vec();
    if headers.get("Content-Encoding").is_some_and(|coding| coding.eq_ignore_ascii_case("deflate"))
    {
        headers.take("Content-Encoding");
        let unpack = |reader: &mut dyn Read| {
            let mut out = Vec::new();
            reader
                .take(limit as u64 + 1)
                .read_to_end(&mut out)
                .ok()
                .filter(|&len| len <= limit)
                .and(Some(out))
        };
        // HTTP has zlib's wrapper around it, and PPG Service names the bare format.
        let unpacked = unpack(&mut ZlibDecoder::new(&body[..]))
            .or_else(|| unpack(&mut DeflateDecoder::new(&body[..])));
        body = unpacked.ok_or(Malformed("it cannot be unpacked within the limit"))?;
    }
    Ok(Message { content_type, headers, body })
}
