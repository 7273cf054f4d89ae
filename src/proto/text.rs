//! The one place where bytes that people or other programs wrote become text.

use std::borrow::Cow;

use encoding_rs::{Encoding, ISO_2022_JP, UTF_8, UTF_16BE, UTF_16LE};

const MARK: &str = "\u{feff}";

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{cause}; save the file as UTF-8")]
pub(crate) struct NotText {
    pub(crate) line: usize,
    cause: String,
}

/// Decodes by the byte-order mark, the look of UTF-16, the text's own declaration, or else as UTF-8.
/// Lines end in LF or CRLF afterwards.
pub(crate) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, NotText> {
    if bytes.starts_with(b"\xff\xfe\0\0") || bytes.starts_with(b"\0\0\xfe\xff") {
        return Err(NotText { line: 1, cause: "this is UTF-32".into() });
    }
    match decode_any(bytes) {
        (text, None) => Ok(text),
        (text, Some(encoding)) => Err(NotText {
            line: line_at(&text, text.find('\u{fffd}').unwrap_or(0)),
            cause: match label(bytes)
                .filter(|label| named(label).is_none() && evident(bytes).is_none())
            {
                Some(label) => format!("the encoding {} is not supported", printable(&label)),
                None => format!("this is not valid {}", encoding.name()),
            },
        }),
    }
}

/// As [`decode`], for a format in which only ASCII means anything to us.
pub(crate) fn decode_lossy(bytes: &[u8]) -> Cow<'_, str> {
    decode_any(bytes).0
}

/// With the encoding, if some bytes were not of it.
fn decode_any(bytes: &[u8]) -> (Cow<'_, str>, Option<&'static Encoding>) {
    let encoding = evident(bytes).or_else(|| named(&label(bytes)?)).unwrap_or(UTF_8);
    let (text, is_faulty) = encoding.decode_without_bom_handling(bytes);
    // Tools add a second mark, and DOS its end-of-file character.
    fn trim(text: &str) -> &str {
        text.trim_start_matches('\u{feff}').trim_end_matches('\x1a')
    }
    let text = match text {
        Cow::Borrowed(text) => trim(text).into(),
        Cow::Owned(text) => Cow::Owned(trim(&text).into()),
    };
    (mend_line_ends(text), is_faulty.then_some(encoding))
}

/// Classic Mac OS ends a line with CR, and CRLF that is converted once more becomes CR CR LF.
fn mend_line_ends(text: Cow<'_, str>) -> Cow<'_, str> {
    let bytes = text.as_bytes();
    match memchr::memchr_iter(b'\r', bytes).all(|at| bytes.get(at + 1) == Some(&b'\n')) {
        true => text,
        false => text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n").into(),
    }
}

/// For text that is searched or split as bytes, or whose Content-Type may have a charset. What is in
/// UTF-16 or in that charset comes back in UTF-8, with a mark that outranks its own declaration
/// (RFC 7303 §3.2). Anything else is left for [`decode`].
pub(crate) fn recode<'a>(bytes: &'a [u8], content_type: &str) -> Cow<'a, [u8]> {
    let charset = super::mime::parameter(content_type, "charset");
    // Senders call UTF-8 that too, and the label would stand for Windows-1252.
    let charset = charset.filter(|label| !label.eq_ignore_ascii_case("us-ascii"));
    let encoding = evident(bytes).or_else(|| named(charset?)).filter(|&encoding| encoding != UTF_8);
    match encoding.map(|encoding| encoding.decode_with_bom_removal(bytes)) {
        Some((text, false)) => format!("{MARK}{text}").into_bytes().into(),
        _ => bytes.into(),
    }
}

pub(crate) fn is_utf16(bytes: &[u8]) -> bool {
    evident(bytes).is_some_and(|encoding| encoding != UTF_8)
}

/// Without the byte-order mark of UTF-8.
pub(crate) fn unmarked(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix(MARK.as_bytes()).unwrap_or(bytes)
}

fn evident(bytes: &[u8]) -> Option<&'static Encoding> {
    match bytes {
        [1..=127, 0, _, 0, ..] => Some(UTF_16LE),
        [0, 1..=127, 0, _, ..] => Some(UTF_16BE),
        _ => Encoding::for_bom(bytes).map(|(encoding, _)| encoding),
    }
}

/// By `<?xml encoding="…"?>`, or by a first or second line like `# coding: latin-1`, as editors have it.
fn label(bytes: &[u8]) -> Option<String> {
    let start = bytes.trim_ascii_start();
    let start = &start[..start.len().min(256)];
    find_word(start, "coding")?;
    let start = utf8_lossy(start).to_ascii_lowercase();
    let label = |line: &str| {
        let value = line.split_once("coding")?.1.trim_start().strip_prefix([':', '='])?;
        value.split([' ', '\t', '"', '\'', ';']).find(|word| !word.is_empty()).map(String::from)
    };
    match start.strip_prefix("<?xml") {
        Some(rest) => label(rest.split('>').next()?),
        None => start.lines().take(2).filter(|line| line.starts_with('#')).find_map(label),
    }
}

/// Text with none of the look of UTF-16 is not in it, whatever its label says.
fn named(label: &str) -> Option<&'static Encoding> {
    let of = |label: &str| Encoding::for_label(label.as_bytes());
    let known =
        of(label).or_else(|| of(&label.replace('_', "-"))).or_else(|| of(&label.replace('-', "")));
    known.filter(|encoding| encoding.is_ascii_compatible() || *encoding == ISO_2022_JP)
}

/// As [`String::from_utf8_lossy`], which is several times slower over what is valid.
pub(crate) fn utf8_lossy(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed)
}

/// Where `word`, which is ASCII and not empty, first stands in any case of letters.
pub(crate) fn find_word(bytes: &[u8], word: &str) -> Option<usize> {
    let (word, first) = (word.as_bytes(), word.bytes().next()?);
    let mut starts =
        memchr::memchr2_iter(first.to_ascii_lowercase(), first.to_ascii_uppercase(), bytes);
    starts.find(|&at| {
        bytes.get(at..at + word.len()).is_some_and(|here| here.eq_ignore_ascii_case(word))
    })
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
    let mut text = String::with_capacity(2 * bytes.len());
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 0xf]);
    text.extend(digits.filter_map(|digit| char::from_digit(digit.into(), 16)));
    text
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
    fn a_declaration_is_found_however_it_is_spelled() {
        for start in [
            "\r\n <?XML Encoding = \"Latin-1\" ?>",
            "#!x\n# -*- coding: cp1252 -*-\n",
            "# vim: fileencoding=iso_8859_15\r\n",
        ] {
            assert_eq!(decode(&[start.as_bytes(), b"\xe9"].concat()).unwrap(), format!("{start}é"));
        }
        for start in ["<?xml encoding='UTF-16'?>", "# coding: raptor\n", "a = 'coding: latin1'"] {
            assert!(decode(format!("{start}é").as_bytes()).unwrap().ends_with('é'), "{start}");
        }
    }

    #[test]
    fn a_charset_outranks_a_declaration_and_a_mark_outranks_both() {
        let read = |bytes: &[u8], charset: &str| {
            decode(&recode(bytes, &format!("text/xml; charset={charset}"))).unwrap().chars().last()
        };
        assert_eq!(read(b"<?xml encoding='UTF-8'?>\xe9", "ISO-8859-1"), Some('é'));
        assert_eq!(read(b"<?xml encoding='latin1'?>\xe9", "utf-8"), Some('é'));
        assert_eq!(read(b"\xef\xbb\xbf\xc3\xa9", "koi8-r"), Some('é'));
        assert_eq!(read(b"\xc3\xa9", "US-ASCII"), Some('é'));
    }

    #[test]
    fn odd_line_ends_and_marks_are_mended() {
        assert_eq!(decode("\u{feff}\u{feff}a\rb\r\r\nc\r\n\x1a".as_bytes()).unwrap(), "a\nb\nc\n");
    }

    #[test]
    fn an_undeclared_code_page_is_refused_with_its_line() {
        assert_eq!(decode(b"a\nb\xe9\n").unwrap_err().line, 2);
    }

    #[test]
    fn an_encoding_that_is_not_supported_is_named() {
        let cause = |bytes: &[u8]| decode(bytes).unwrap_err().cause;
        assert_eq!(cause(b"<?xml encoding='IBM850'?>\x82"), "the encoding ibm850 is not supported");
        assert_eq!(cause(b"\xff\xfe\0\0a\0\0\0"), "this is UTF-32");
    }

    #[test]
    fn control_characters_are_escaped() {
        assert_eq!(printable("é\n\x1b[2J"), "é\\n\\u{1b}[2J");
    }
}
