//! Splits a multipart body as it arrives, holding only a little of it, and every byte exact.

use base64::prelude::{BASE64_STANDARD_NO_PAD, Engine};
use memchr::memmem;

use super::mime::MimeError;

/// The most that may follow a boundary on its line.
const MAX_PADDING: usize = 256;

#[derive(Debug, PartialEq)]
pub(crate) enum Piece {
    /// Of the current part, its headers included; before the first boundary, of the preamble.
    Bytes(Vec<u8>),
    Boundary,
    Close,
}

pub(crate) struct Splitter {
    /// A line feed, two dashes and the boundary.
    delimiter: Box<memmem::Finder<'static>>,
    buffer: Vec<u8>,
    /// Whether the last boundary's line ended in CRLF. A CR before a boundary is content only if
    /// neither that line nor the boundary's own does.
    crlf: Option<bool>,
    /// Too little has come to tell whether there is a byte-order mark.
    is_new: bool,
}

impl Splitter {
    pub(crate) fn new(boundary: &str) -> Self {
        Self {
            delimiter: memmem::Finder::new(&["\n--", boundary].concat()).into_owned().into(),
            buffer: b"\n".into(),
            crlf: None,
            is_new: true,
        }
    }

    pub(crate) fn feed(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
        // A body that was saved as a file may start with a byte-order mark.
        if self.buffer.len() >= 4
            && std::mem::take(&mut self.is_new)
            && self.buffer[1..4] == *b"\xef\xbb\xbf"
        {
            self.buffer.drain(1..4);
        }
    }

    /// `None` if it takes more input; once that has `ended`, if the body is cut short.
    pub(crate) fn next(&mut self, ended: bool) -> Option<Piece> {
        let len = self.delimiter.needle().len();
        let mut safe = self.buffer.len().saturating_sub(len);
        let mut found = None;
        for at in self.delimiter.find_iter(&self.buffer) {
            let rest = &self.buffer[at + len..];
            let rest = &rest[..rest.len().min(MAX_PADDING)];
            let line =
                memchr::memchr(b'\n', rest).map(|end| &rest[..=end]).or(ended.then_some(rest));
            match line.map(|line| (line, line.trim_ascii_end())) {
                Some((line, suffix @ (b"" | b"--"))) => {
                    let piece = if suffix.is_empty() { Piece::Boundary } else { Piece::Close };
                    found = Some((at + len + line.len(), line.ends_with(b"\r\n"), piece));
                }
                None if rest.len() < MAX_PADDING => {}
                _ => continue,
            }
            let may_be_crlf =
                self.crlf != Some(false) || found.as_ref().is_none_or(|(_, crlf, _)| *crlf);
            safe = at - usize::from(may_be_crlf && self.buffer[..at].ends_with(b"\r"));
            break;
        }
        if safe > 0 {
            return Some(Piece::Bytes(self.buffer.drain(..safe).as_slice().into()));
        }
        let (end, crlf, piece) = found?;
        self.buffer.drain(..end);
        self.crlf = Some(crlf);
        Some(piece)
    }
}

/// Decodes base64 that comes in pieces of any length.
#[derive(Default)]
pub(crate) struct Base64(Vec<u8>);

impl Base64 {
    pub(crate) fn decode(&mut self, piece: &[u8], is_last: bool) -> Result<Vec<u8>, MimeError> {
        self.0.extend(piece.iter().filter(|byte| !byte.is_ascii_whitespace()));
        let whole = if is_last { self.0.len() } else { self.0.len() / 4 * 4 };
        let mut decoded = Vec::new();
        // A sender that encodes piece by piece leaves padding in the middle.
        for run in self.0.drain(..whole).as_slice().split(|&byte| byte == b'=') {
            BASE64_STANDARD_NO_PAD
                .decode_vec(run, &mut decoded)
                .map_err(|_| MimeError::BadBase64)?;
        }
        Ok(decoded)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(body: &[u8], step: usize) -> Option<Vec<Vec<u8>>> {
        let (mut splitter, mut parts, mut chunks) =
            (Splitter::new("b"), vec![Vec::new()], body.chunks(step));
        let mut ended = false;
        loop {
            match splitter.next(ended) {
                Some(Piece::Bytes(bytes)) => parts.last_mut().unwrap().extend(bytes),
                Some(Piece::Boundary) => parts.push(Vec::new()),
                Some(Piece::Close) => return Some(parts.split_off(1)),
                None if ended => return None,
                None => ended = chunks.next().map(|chunk| splitter.feed(chunk)).is_none(),
            }
        }
    }

    #[test]
    fn line_ends_may_be_mixed() {
        for step in 1..20 {
            let parts = split(b"--b\n1\r\n--b\r\nabc\r\n--b--", step);
            assert_eq!(parts, Some(vec![b"1".to_vec(), b"abc".to_vec()]));
        }
    }

    #[test]
    fn base64_may_be_padded_in_the_middle() {
        assert_eq!(Base64::default().decode(b"QUA=\r\nQQ==QUA", true).unwrap(), b"A@AA@");
    }

    #[test]
    fn parts_are_exact_however_the_body_is_cut() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let words: [&[u8]; 7] = [b"\r", b"\n", b"\r\n", b"--", b"\n--bx", b"\n--b--x", b"\0"];
            let content: Vec<u8> =
                (0..rng.usize(..8)).flat_map(|_| rng.choice(words).unwrap()).copied().collect();
            let end = rng.choice([&b"\r\n"[..], b"\n"]).unwrap();
            let body = [b"--b ", end, b"1", end, b"--b", end, &content, end, b"--b--"].concat();
            assert_eq!(
                split(&body, rng.usize(1..20)),
                Some(vec![b"1".to_vec(), content]),
                "{}",
                body.escape_ascii()
            );
            assert_eq!(split(&body[..body.len() - 3], 7), None);
        }
    }
}
