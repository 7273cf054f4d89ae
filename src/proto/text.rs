//! The one place where bytes that people or other programs wrote become text.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("this is not valid {encoding}; save the file as UTF-8")]
pub(crate) struct NotText {
    pub(crate) line: usize,
    encoding: &'static str,
}

/// Decodes by the byte-order mark, the look of UTF-16, an XML declaration, or else as UTF-8.
pub(crate) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, NotText> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| match bytes {
        [1..=127, 0, _, 0, ..] => (UTF_16LE, 0),
        [0, 1..=127, 0, _, ..] => (UTF_16BE, 0),
        _ => (declared_encoding(bytes).unwrap_or(UTF_8), 0),
    });
    match encoding.decode_without_bom_handling(&bytes[mark..]) {
        (text, false) => Ok(text),
        (text, true) => Err(NotText {
            line: line_at(&text, text.find('\u{fffd}').unwrap_or(0)),
            encoding: encoding.name(),
        }),
    }
}

fn declared_encoding(bytes: &[u8]) -> Option<&'static Encoding> {
    let declaration = bytes.strip_prefix(b"<?xml")?.split(|&b| b == b'>').next()?;
    let rest = &declaration[memchr::memmem::find(declaration, b"encoding")?..];
    let label = rest.split(|&b| b == b'"' || b == b'\'').nth(1)?;
    // A declaration that could be read as ASCII is not in UTF-16, whatever it says.
    Encoding::for_label(label).filter(|encoding| encoding.is_ascii_compatible())
}

/// The line, counted from 1, that holds byte `offset`.
pub(crate) fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&b| b == b'\n').count()
}

/// Someone else's text with its control characters escaped, fit for a terminal or a log line.
pub(crate) fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        match c.is_control() {
            true => shown.extend(c.escape_default()),
            false => shown.push(c),
        }
    }
    shown
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_and_declarations_choose_the_encoding() {
        assert_eq!(decode(b"\xef\xbb\xbfa\xc3\xa9").unwrap(), "aé");
        assert_eq!(decode(b"\xff\xfea\0\xe9\0").unwrap(), "aé");
        assert_eq!(decode(b"\0a\0\xe9").unwrap(), "aé");
        let latin = b"<?xml version='1.0' encoding='ISO-8859-1'?>\xe9";
        assert!(decode(latin).unwrap().ends_with('é'));
    }

    #[test]
    fn an_undeclared_code_page_is_refused_with_its_line() {
        assert_eq!(decode(b"a\nb\xe9\n").unwrap_err().line, 2);
    }

    #[test]
    fn control_characters_are_escaped() {
        assert_eq!(printable("é\n\x1b[2J"), "é\\n\\u{1b}[2J");
    }
}
