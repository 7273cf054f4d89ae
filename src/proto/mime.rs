//! Internet message headers and multipart bodies (RFC 2045, RFC 2046), read leniently.

use std::borrow::Cow;

use base64::prelude::{BASE64_STANDARD, Engine};
use memchr::memmem;
use sha2::{Digest, Sha256};

use crate::proto::limits;
use crate::proto::text::utf8_lossy;

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub(crate) enum MimeError {
    #[error("a header line is malformed")]
    BadHeader,
    #[error("there are too many headers or parts (limits.mime_headers, limits.mime_parts)")]
    TooMany,
    #[error("no blank line ends the headers")]
    Unterminated,
    #[error("the multipart has no boundary")]
    NoBoundary,
    #[error("a part is not valid base64")]
    BadBase64,
}

/// Headers in their order. No name or value can hold a line break.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Headers(Vec<(String, String)>);

impl Headers {
    pub(crate) fn add(&mut self, name: &str, value: &str) {
        let one_line = |text: &str| match text.trim() {
            text if text.contains(char::is_control) => {
                text.replace(char::is_control, " ").trim().into()
            }
            text => String::from(text),
        };
        self.0.push((one_line(name), one_line(value)));
    }

    pub(crate) fn with(mut self, name: &str, value: &str) -> Self {
        self.add(name, value);
        self
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        let found = self.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
        found.map(|(_, value)| value)
    }

    /// Every value of a header, with commas between.
    pub(crate) fn list(&self, name: &str) -> Option<String> {
        let values = self.iter().filter(|(key, _)| key.eq_ignore_ascii_case(name));
        values.map(|(_, value)| value.to_owned()).reduce(|all, value| format!("{all}, {value}"))
    }

    /// Removes a header, and returns its first value.
    pub(crate) fn take(&mut self, name: &str) -> Option<String> {
        self.0
            .extract_if(.., |(key, _)| key.eq_ignore_ascii_case(name))
            .map(|(_, value)| value)
            .reduce(|first, _| first)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }

    /// Reads up to the blank line, and returns what follows it.
    pub(crate) fn read(mut input: &[u8]) -> Result<(Self, &[u8]), MimeError> {
        let mut headers = Self::default();
        loop {
            let end = memchr::memchr(b'\n', input).ok_or(MimeError::Unterminated)?;
            let line = utf8_lossy(&input[..end]);
            input = &input[end + 1..];
            if line.trim().is_empty() {
                return Ok((headers, input));
            }
            headers.read_line(&line)?;
        }
    }

    /// As [`Self::read`], but the blank line may be missing. Then only the usual headers are taken
    /// for headers, so that content which looks like one is not lost.
    pub(crate) fn read_loosely(input: &[u8]) -> Result<(Self, &[u8]), MimeError> {
        const USUAL: [&str; 7] =
            ["content-", "x-", "cache-control", "date", "expires", "last-modified", "mime-version"];
        fn name(line: &str) -> Option<&str> {
            let is_token = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte);
            let (name, rest) = line.split_at(line.bytes().take_while(is_token).count());
            let value = rest.trim_start().strip_prefix(':')?;
            (!name.is_empty() && !value.starts_with("//")).then_some(name)
        }
        let is_usual = |name: &str| {
            let name = name.to_ascii_lowercase();
            USUAL.iter().any(|usual| name.starts_with(usual))
        };
        let lines =
            || input.split_inclusive(|&byte| byte == b'\n').map(|line| (utf8_lossy(line), line));
        let is_folded = |line: &str| {
            line.starts_with([' ', '\t']) && !line.trim_start().starts_with(['<', '{', '['])
        };
        let is_blank = |line: &str| matches!(line, "\r\n" | "\n");
        let is_separated = lines()
            .find(|(line, _)| name(line).is_none() && !is_folded(line))
            .is_some_and(|(line, _)| is_blank(&line));

        let (mut headers, mut rest) = (Self::default(), input);
        for (line, bytes) in lines() {
            let belongs = match name(&line) {
                Some(name) => is_separated || is_usual(name),
                None => {
                    is_folded(&line)
                        && headers
                            .0
                            .last()
                            .is_some_and(|(_, value)| is_separated || value.ends_with(';'))
                }
            };
            if is_blank(&line) {
                return Ok((headers, &rest[bytes.len()..]));
            } else if !belongs {
                break;
            }
            headers.read_line(&line)?;
            rest = &rest[bytes.len()..];
        }
        Ok((headers, rest))
    }

    fn read_line(&mut self, line: &str) -> Result<(), MimeError> {
        if line.starts_with([' ', '\t']) {
            let (_, value) = self.0.last_mut().ok_or(MimeError::BadHeader)?;
            value.extend([" ", &line.trim().replace(char::is_control, " ")]);
            return Ok(());
        }
        let (name, value) = line.split_once(':').ok_or(MimeError::BadHeader)?;
        if name.trim_end().is_empty() || !name.trim_end().bytes().all(|b| b.is_ascii_graphic()) {
            return Err(MimeError::BadHeader);
        }
        if !limits::MIME_HEADERS.has_room(self.0.len()) {
            return Err(MimeError::TooMany);
        }
        self.add(name, value);
        Ok(())
    }

    /// Writes the headers and the blank line.
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        for (name, value) in self.iter() {
            out.extend_from_slice(format!("{name}: {value}\r\n").as_bytes());
        }
        out.extend_from_slice(b"\r\n");
    }
}

/// Whether a Content-Type names `media_type`, whatever its case and parameters.
pub(crate) fn is_type(content_type: &str, media_type: &str) -> bool {
    let essence = content_type.split(';').next().unwrap_or_default();
    essence.trim().eq_ignore_ascii_case(media_type)
}

/// Whether a Content-Type is within an entry of an `Accept`, such as `text/*`.
pub(crate) fn is_in_range(content_type: &str, range: &str) -> bool {
    match range.strip_suffix("/*") {
        Some(family) => {
            family == "*"
                || content_type
                    .split('/')
                    .next()
                    .is_some_and(|its| its.trim().eq_ignore_ascii_case(family))
        }
        None => is_type(content_type, range),
    }
}

/// What stands between the semicolons of a Content-Type.
fn pieces(content_type: &str) -> impl Iterator<Item = &str> {
    let mut quoted = false;
    content_type.split(move |c| {
        quoted ^= c == '"';
        c == ';' && !quoted
    })
}

/// A Content-Type with the usual spaces alone.
pub(crate) fn tidy_type(content_type: &str) -> String {
    let tidy = |piece: &str| match piece.split_once('=') {
        Some((key, value)) => format!("{}={}", key.trim(), value.trim()),
        None => piece.trim().into(),
    };
    pieces(content_type).map(tidy).filter(|piece| !piece.is_empty()).collect::<Vec<_>>().join("; ")
}

/// The parameters of a Content-Type. Real senders leave out quotes that the grammar asks for.
pub(crate) fn parameters(content_type: &str) -> impl Iterator<Item = (&str, &str)> {
    pieces(content_type).filter_map(|parameter| {
        let (key, value) = parameter.split_once('=')?;
        Some((key.trim(), value.trim().trim_matches('"')))
    })
}

pub(crate) fn parameter<'a>(content_type: &'a str, name: &str) -> Option<&'a str> {
    parameters(content_type).find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}

#[derive(Debug, PartialEq)]
pub(crate) struct Part<'a> {
    pub(crate) headers: Headers,
    pub(crate) body: Cow<'a, [u8]>,
}

impl<'a> Part<'a> {
    pub(crate) fn new(headers: Headers, body: &'a str) -> Self {
        let body = body.as_bytes().into();
        Self { headers, body }
    }

    fn read(entity: &'a [u8]) -> Result<Self, MimeError> {
        let (headers, body) = Headers::read(entity)?;
        let body = body.strip_suffix(b"\n").unwrap_or(body);
        let body = body.strip_suffix(b"\r").unwrap_or(body);
        let encoding = headers.get("Content-Transfer-Encoding");
        let body = if encoding.is_some_and(|e| e.eq_ignore_ascii_case("base64")) {
            let mut letters = body.to_vec();
            letters.retain(|b| !b.is_ascii_whitespace());
            let bytes = BASE64_STANDARD.decode(letters);
            bytes.map_err(|_| MimeError::BadBase64)?.into()
        } else {
            body.into()
        };
        Ok(Self { headers, body })
    }

    /// The body, if it is text, as [`recode`](super::text::recode) leaves it.
    pub(crate) fn text(&self) -> Cow<'_, [u8]> {
        super::text::recode(&self.body, self.headers.get("Content-Type").unwrap_or_default())
    }

    pub(crate) fn is_type(&self, media_type: &str) -> bool {
        let content_type = self.headers.get("Content-Type");
        content_type.is_some_and(|content_type| is_type(content_type, media_type))
    }

    /// Whether `reference`, a location or a Content-ID with or without `cid:`, names this part.
    pub(crate) fn is_named(&self, reference: &str) -> bool {
        fn bare(id: &str) -> &str {
            id.trim_start_matches("cid:").trim_matches(['<', '>'])
        }
        self.headers.get("Content-Location") == Some(reference)
            || self.headers.get("Content-ID").map(bare) == Some(bare(reference))
    }
}

/// Splits a multipart body. Bare line feeds and a missing last boundary are tolerated.
pub(crate) fn read_multipart<'a>(
    content_type: &str,
    body: &'a [u8],
) -> Result<Vec<Part<'a>>, MimeError> {
    let boundary = parameter(content_type, "boundary").ok_or(MimeError::NoBoundary)?;
    let (delimiter, body) = (format!("--{boundary}"), super::text::unmarked(body));
    let mut entities = Vec::new();
    let mut start = None;
    for at in memmem::find_iter(body, &delimiter).filter(|&at| at == 0 || body[at - 1] == b'\n') {
        let rest = &body[at + delimiter.len()..];
        let line = rest.split_inclusive(|&b| b == b'\n').next().unwrap_or(rest);
        let suffix = line.trim_ascii();
        if !suffix.is_empty() && suffix != b"--" {
            continue;
        }
        entities.extend(start.take().and_then(|start| body.get(start..at)));
        if !limits::MIME_PARTS.admits(entities.len()) {
            return Err(MimeError::TooMany);
        }
        if suffix == b"--" {
            break;
        }
        start = Some(at + delimiter.len() + line.len());
    }
    entities.extend(start.map(|start| &body[start..]));
    entities.retain(|entity| !entity.trim_ascii().is_empty());
    entities.into_iter().map(Part::read).collect()
}

/// Joins `parts` as `multipart/related`, and returns the Content-Type with the body.
pub(crate) fn write_related(root_type: &str, parts: &[Part<'_>]) -> (String, Vec<u8>) {
    write_multipart(&format!("multipart/related; type=\"{root_type}\""), parts)
}

pub(crate) fn write_multipart(media_type: &str, parts: &[Part<'_>]) -> (String, Vec<u8>) {
    let mut boundary = String::from("pushcast-part");
    if parts.iter().any(|part| memmem::find(&part.body, boundary.as_bytes()).is_some()) {
        // No part can hold the digest of them all.
        let digest =
            parts.iter().fold(Sha256::new(), |digest, part| digest.chain_update(&part.body));
        boundary = format!("pushcast-{}", super::text::hex(&digest.finalize()[..20]));
    }
    let mut body = Vec::new();
    for part in parts {
        body.extend_from_slice(format!("--{boundary}\r\n").as_bytes());
        part.headers.write(&mut body);
        body.extend_from_slice(&part.body);
        body.extend_from_slice(b"\r\n");
    }
    body.extend_from_slice(format!("--{boundary}--\r\n").as_bytes());
    (format!("{media_type}; boundary=\"{boundary}\""), body)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_cannot_add_a_header() {
        let mut bytes = Vec::new();
        Headers::default().with("A", "1\r\nB: 2").write(&mut bytes);
        assert_eq!(bytes, b"A: 1  B: 2\r\n\r\n");
    }

    #[test]
    fn a_boundary_stays_short_whatever_the_parts_hold() {
        let text = format!("--pushcast-part\r\n--pushcast-part{}", "x".repeat(100_000));
        let parts = [Part::new(Headers::default().with("A", "b"), &text)];
        let (content_type, body) = write_multipart("multipart/mixed", &parts);
        assert!(parameter(&content_type, "boundary").unwrap().len() <= 70);
        assert_eq!(read_multipart(&content_type, &body).unwrap(), parts);
    }

    #[test]
    fn a_content_type_may_have_stray_spaces() {
        for (written, tidy) in [
            (" text/plain ; charset = UTF-8 ; ", "text/plain; charset=UTF-8"),
            ("a/b;c=\" d ; = \" ;e=f", "a/b; c=\" d ; = \"; e=f"),
        ] {
            assert_eq!(tidy_type(written), tidy);
        }
    }

    #[test]
    fn folded_headers_are_joined() {
        let (headers, rest) = Headers::read(b"A: 1\r\n\t2\nb:3\n\nbody").unwrap();
        assert_eq!(headers, Headers::default().with("A", "1 2").with("b", "3"));
        assert_eq!(rest, b"body");
    }

    #[test]
    fn a_part_that_holds_the_boundary_stays_whole() {
        let parts = [
            Part::new(Headers::default(), "a\r\n--pushcast-part\r\n"),
            Part::new(Headers::default().with("Content-ID", "<x>"), ""),
        ];
        let (content_type, body) = write_related("text/plain", &parts);
        assert_eq!(read_multipart(&content_type, &body).unwrap(), parts);
        assert!(parts[1].is_named("cid:x"));
    }

    #[test]
    fn a_boundary_may_end_in_dashes_and_never_close() {
        let body = b"--b--\nContent-Transfer-Encoding: base64\n\naG\nk=\n--b--\n\ntwo\n--b--\n";
        let parts = read_multipart("multipart/related; boundary=b--", body).unwrap();
        let bodies: Vec<_> = parts.iter().map(|part| &*part.body).collect();
        assert_eq!(bodies, [&b"hi"[..], b"two"]);
    }
}
