//! Byte-range file repair (TS 26.346 §9.3.6.2), which is HTTP's own (RFC 9110 §14).

use std::ops::Range;

use super::repair::{MAX_REQUEST, Run};
use crate::proto::flute::fec::{Layout, PayloadId};
use crate::proto::mime::{self, Headers};

/// The ranges that a `Range` header asks of `len` bytes; `None` if the header is to be ignored, as
/// when it is malformed or asks for more than the whole.
pub(crate) fn read_request(header: &str, len: u64) -> Option<Vec<Range<u64>>> {
    let (unit, list) = header.split_once('=')?;
    let mut ranges = Vec::new();
    for spec in list.split(',').map(str::trim).filter(|spec| !spec.is_empty()) {
        let number = |text: &str| text.parse::<u64>().ok();
        ranges.push(match spec.split_once('-')? {
            ("", count) => len.saturating_sub(number(count)?)..len,
            (first, "") => number(first)?..len,
            (first, last) if number(first)? > number(last)? => return None,
            (first, last) => number(first)?..len.min(number(last)?.saturating_add(1)),
        });
    }
    ranges.retain(|range| !range.is_empty());
    let total: u64 = ranges.iter().map(|range| range.end - range.start).sum();
    (unit.trim().eq_ignore_ascii_case("bytes") && total <= len).then_some(ranges)
}

pub(crate) fn content_range(range: &Range<u64>, len: u64) -> String {
    format!("bytes {}-{}/{len}", range.start, range.end - 1)
}

/// The `Range` header for as many of `runs` as fit into one request, and how many those are. A run
/// of a block with sub-blocks is a range in each of them, and at least one run is taken.
pub(crate) fn write_request(layout: &Layout, runs: &[Run]) -> (String, usize) {
    let (mut ranges, mut taken) = (Vec::<Range<u64>>::new(), 0);
    let digits = 2 * layout.len().to_string().len() + 2;
    for Run { sbn, esis } in runs {
        let pieces: Vec<_> = layout.sub_blocks(*sbn).map(|sub| sub.bytes(esis.clone())).collect();
        if taken > 0 && (ranges.len() + pieces.len()) * digits > MAX_REQUEST - 300 {
            break;
        }
        for bytes in pieces.into_iter().filter(|bytes| !bytes.is_empty()) {
            match ranges.last_mut() {
                Some(last) if last.end == bytes.start => last.end = bytes.end,
                _ => ranges.push(bytes),
            }
        }
        taken += 1;
    }
    ranges.sort_by_key(|range| range.start);
    let specs: Vec<_> = ranges.iter().map(|r| format!("{}-{}", r.start, r.end - 1)).collect();
    (format!("bytes={}", specs.join(",")), taken)
}

/// Some bytes of an object, each piece with its offset.
pub(crate) struct Pieces<'a>(Vec<(u64, &'a [u8])>);

impl<'a> Pieces<'a> {
    /// From a `206` answer, or with no Content-Range from a `200`.
    pub(crate) fn read(
        content_type: &str,
        content_range: Option<&str>,
        body: &'a [u8],
    ) -> Option<Self> {
        if let Some(range) = content_range {
            return Some(Self(vec![(read_content_range(range)?.start, body)]));
        } else if !mime::is_type(content_type, "multipart/byteranges") {
            return Some(Self(vec![(0, body)]));
        }
        // By the stated lengths: the bytes may hold anything, a boundary too.
        let delimiter = format!("--{}", mime::parameter(content_type, "boundary")?);
        let (mut pieces, mut rest) = (Vec::new(), body);
        loop {
            rest = &rest[memchr::memmem::find(rest, delimiter.as_bytes())? + delimiter.len()..];
            if rest.starts_with(b"--") {
                return Some(Self(pieces));
            }
            let (headers, bytes) = Headers::read(&rest[memchr::memchr(b'\n', rest)? + 1..]).ok()?;
            let range = read_content_range(headers.get("Content-Range")?)?;
            let piece;
            (piece, rest) =
                bytes.split_at_checked(range.end.checked_sub(range.start)?.try_into().ok()?)?;
            pieces.push((range.start, piece));
        }
    }

    fn get(&self, bytes: Range<u64>) -> Option<&[u8]> {
        self.0.iter().find_map(|&(start, piece)| {
            piece.get(bytes.start.checked_sub(start)? as usize..(bytes.end - start) as usize)
        })
    }

    /// The symbols of a run, end to end, if all their bytes are here.
    pub(crate) fn symbols(
        &self,
        layout: &Layout,
        Run { sbn, esis }: &Run,
    ) -> Option<(PayloadId, Vec<u8>)> {
        let mut symbols = vec![0; esis.len() * layout.symbol_len()];
        for sub in layout.sub_blocks(*sbn).filter(|sub| !sub.bytes(esis.clone()).is_empty()) {
            let rows = self.get(sub.bytes(esis.clone()))?.chunks(sub.columns.len());
            for (row, symbol) in rows.zip(symbols.chunks_mut(layout.symbol_len())) {
                symbol[sub.columns.start..][..row.len()].copy_from_slice(row);
            }
        }
        Some((PayloadId { sbn: *sbn, esi: esis.start }, symbols))
    }
}

fn read_content_range(header: &str) -> Option<Range<u64>> {
    let (first, last) = header.trim().strip_prefix("bytes ")?.split('/').next()?.split_once('-')?;
    Some(first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_read_as_rfc_9110_has_them() {
        let read = |header| read_request(header, 100);
        assert_eq!(read("bytes=0-0, 10-19,-5,98-"), Some(vec![0..1, 10..20, 95..100, 98..100]));
        assert_eq!(read("Bytes=0-1,90-18446744073709551615,100-"), Some(vec![0..2, 90..100]));
        assert_eq!(read("bytes=100-200"), Some(Vec::new()));
        for ignored in ["bytes=5-1", "lines=1-2", "bytes=a-", "bytes=0-,0-", "bytes"] {
            assert_eq!(read(ignored), None, "{ignored}");
        }
    }

    #[test]
    fn a_part_may_hold_the_boundary_and_end_in_a_line_break() {
        let body = b"\r\n--b\r\nContent-Range: bytes 10-19/25\r\n\r\n\r\n--b--\r\n\r\r\n--b\r\n\
            Content-Range: bytes 20-24/25\r\n\r\nlast\n\r\n--b--\r\n";
        let pieces = Pieces::read("multipart/byteranges; boundary=b", None, body).unwrap();
        let symbols =
            |esis| Some(pieces.symbols(&Layout::null(25, 10).unwrap(), &Run { sbn: 0, esis })?.1);
        assert_eq!(symbols(1..2).unwrap(), b"\r\n--b--\r\n\r");
        assert_eq!(symbols(2..3).unwrap(), b"last\n\0\0\0\0\0");
        assert_eq!(symbols(0..1), None);
    }
}
