//! The push message envelope: headers, a blank line, the body (Push OTA 2.3 §10.3, §C.2).

use percent_encoding::percent_decode_str;

use super::FileName;
use crate::proto::mime::{self, Headers};

pub(crate) const MEDIA_TYPE: &str = "application/vnd.oma.push";
pub(crate) const APPLICATION_ID: &str = "X-Wap-Application-Id";
pub(crate) const LOCATION: &str = "Content-Location";
/// The headers of HTTP that say something of the content itself.
pub(crate) const DESCRIPTIVE_HEADERS: [&str; 5] =
    ["Content-Language", "Content-Disposition", "Expires", "Last-Modified", "ETag"];

/// OMA gives the envelope one media type for broadcast and another for SIP.
pub(crate) fn is_envelope(content_type: &str) -> bool {
    mime::is_type(content_type, MEDIA_TYPE) || mime::is_type(content_type, "message/vnd.oma.push")
}

/// Whether a header of a submission belongs to the push, not to the request that brought it.
pub(crate) fn is_push_header(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    DESCRIPTIVE_HEADERS.iter().any(|known| known.eq_ignore_ascii_case(&name))
        || name.starts_with("x-oma-")
        || (name.starts_with("x-wap-") && !name.starts_with("x-wap-profile"))
}

/// The bytes that go before the body, or `None` if an FDT entry says all there is to say.
pub(crate) fn head(content_type: &str, headers: &Headers) -> Option<Vec<u8>> {
    // A body that is itself an envelope gets another, or the client would take off the user's.
    if headers.iter().next().is_none() && !is_envelope(content_type) {
        return None;
    }
    Some(write_head(Headers::default().with("Content-Type", content_type), headers))
}

/// Over BCAST the FDT cannot name the file, so every push has an envelope that does.
pub(crate) fn head_with_location(content_type: &str, location: &str, headers: &Headers) -> Vec<u8> {
    write_head(
        Headers::default().with("Content-Type", content_type).with(LOCATION, location),
        headers,
    )
}

fn write_head(mut all: Headers, headers: &Headers) -> Vec<u8> {
    headers.iter().for_each(|(name, value)| all.add(name, value));
    let mut head = Vec::new();
    all.write(&mut head);
    head
}

/// The file name that a push's headers give.
pub(crate) fn stated_name(headers: &Headers) -> Option<FileName> {
    let from_location = || {
        let path = headers.get("Content-Location")?.split(['?', '#']).next()?;
        let path =
            path.split_once("://").map_or(Some(path), |(_, rest)| Some(rest.split_once('/')?.1))?;
        percent_decode_str(path.trim_start_matches('/')).decode_utf8().ok()?.parse().ok()
    };
    let disposed = headers
        .get("Content-Disposition")
        .and_then(|value| mime::parameter(value, "filename")?.parse().ok());
    disposed.or_else(from_location)
}
