//! Symbol-based file repair: the request's query, and the answer's container (TS 26.346 §9.3.6-7).

use std::fmt::Write;
use std::ops::Range;

use bytes::Buf;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::proto::flute::fdt::{self, File, Md5};
use crate::proto::flute::fec::{Layout, PayloadId, Scheme};

pub(crate) const CONTAINER_TYPE: &str = "application/simpleSymbolContainer";
/// The longest request that we make, for symbols or for byte ranges.
pub(crate) const MAX_REQUEST: usize = 1800;
const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b':').remove(b'/');

/// Neighbouring symbols of one block.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Run {
    pub(crate) sbn: u32,
    pub(crate) esis: Range<u32>,
}

/// The errors of §9.3.7.1, with their codes.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum RepairError {
    #[error("0001 File not found")]
    UnknownFile,
    #[error("0002 Content-MD5 not valid")]
    WrongDigest,
    #[error("0003 SBN or ESI out of range")]
    OutOfRange,
    #[error("0004 serviceId not found")]
    UnknownService,
    #[error("0005 fdtInstanceId not found")]
    UnknownInstance,
    #[error("0006 fdtGroupId not found")]
    UnknownGroup,
    /// Answered with 501, not 400.
    #[error("this server does not know the argument {0:?}")]
    UnknownArgument(String),
}

#[derive(Debug, PartialEq)]
enum Selection {
    Blocks(Range<u32>),
    Symbols(Run),
}

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Query {
    /// As it was written, and decoded: some clients escape it for the query, and some do not.
    pub(crate) file: Option<[String; 2]>,
    pub(crate) md5: Option<Md5>,
    /// Ours. It tells apart pushes that share a location and a digest.
    pub(crate) push_id: Option<String>,
    pub(crate) service: Option<[String; 2]>,
    pub(crate) instance: Option<u32>,
    selections: Vec<Selection>,
}

impl Query {
    /// This is no HTML form: `+` and `;` stand for themselves.
    pub(crate) fn read(text: &str) -> Result<Self, RepairError> {
        let mut query = Self::default();
        let mut group = false;
        for argument in text.split('&').filter(|argument| !argument.is_empty()) {
            let (key, raw) = argument.split_once('=').unwrap_or((argument, ""));
            let value = percent_decode_str(raw).decode_utf8_lossy().into_owned();
            match key {
                "fileURI" => query.file = Some([raw.into(), value]),
                "Content-MD5" => {
                    query.md5 = Some(fdt::read_md5(&value).ok_or(RepairError::WrongDigest)?)
                }
                "pushId" => query.push_id = Some(value),
                "SBN" => {
                    query.selections.extend(selections(&value).ok_or(RepairError::OutOfRange)?)
                }
                "serviceId" => query.service = Some([raw.into(), value]),
                "fdtInstanceId" => {
                    query.instance = Some(value.parse().map_err(|_| RepairError::UnknownInstance)?)
                }
                "fdtGroupId" => group = true,
                _ => return Err(RepairError::UnknownArgument(key.into())),
            }
        }
        // We put no file into a group.
        if group { Err(RepairError::UnknownGroup) } else { Ok(query) }
    }

    /// What to send of an object. Past twice its size, the rest is left out, as §9.3.7.3 allows.
    pub(crate) fn runs(&self, layout: &Layout) -> Result<Vec<Run>, RepairError> {
        let whole = [Selection::Blocks(0..layout.blocks())];
        let (mut runs, mut room) = (Vec::new(), 2 * layout.symbols() + 256);
        for selection in if self.selections.is_empty() { &whole[..] } else { &self.selections } {
            let (blocks, esis) = match selection {
                Selection::Blocks(blocks) => (blocks.clone(), None),
                Selection::Symbols(Run { sbn, esis }) => (*sbn..sbn.saturating_add(1), Some(esis)),
            };
            if blocks.end > layout.blocks()
                || esis.is_some_and(|e| e.end > layout.repair_esis(blocks.start).end)
            {
                return Err(RepairError::OutOfRange);
            }
            for sbn in blocks {
                if room == 0 {
                    break;
                }
                let esis = esis.cloned().unwrap_or(0..layout.block_len(sbn));
                let count = room.min(esis.len() as u64);
                room -= count;
                runs.push(Run { sbn, esis: esis.start..esis.start + count as u32 });
            }
        }
        Ok(runs)
    }
}

/// Reads `4`, `4-6`, `4;ESI=3,7-9` or `4;ESI=60+5`.
fn selections(text: &str) -> Option<Vec<Selection>> {
    fn range(text: &str) -> Option<Range<u32>> {
        let number = |text: &str| text.parse::<u32>().ok();
        let (start, end) = match (text.split_once('-'), text.split_once('+')) {
            (Some((first, last)), _) => (number(first)?, number(last)?.checked_add(1)?),
            (_, Some((first, count))) => {
                (number(first)?, number(first)?.checked_add(number(count)?)?)
            }
            _ => (number(text)?, number(text)?.checked_add(1)?),
        };
        (start < end).then_some(start..end)
    }
    let Some((sbn, list)) = text.split_once(";ESI=") else {
        return Some(vec![Selection::Blocks(range(text)?)]);
    };
    let sbn = sbn.parse().ok()?;
    list.split(',').map(|esis| Some(Selection::Symbols(Run { sbn, esis: range(esis)? }))).collect()
}

/// The query for as many of `runs` as fit into one request.
pub(crate) fn write_query(file: &File, layout: &Layout, runs: &[Run]) -> String {
    let mut query = format!("fileURI={}", utf8_percent_encode(&file.location, ESCAPED));
    query.extend(file.md5.map(|md5| format!("&Content-MD5={}", fdt::show_md5(md5))));
    let id = file.push_id.as_ref().filter(|_| file.md5.is_none() || file.is_bcast_push());
    query.extend(id.map(|id| format!("&pushId={}", utf8_percent_encode(id, ESCAPED))));
    let mut open_block = None;
    for Run { sbn, esis } in runs {
        let list = match esis.len() {
            1 => esis.start.to_string(),
            _ => format!("{}-{}", esis.start, esis.end - 1),
        };
        let _ = match open_block.replace(sbn) {
            _ if *esis == (0..layout.block_len(*sbn)) => write!(query, "&SBN={sbn}"),
            Some(open) if open == sbn => write!(query, ",{list}"),
            _ => write!(query, "&SBN={sbn};ESI={list}"),
        };
        if query.len() >= MAX_REQUEST {
            break;
        }
    }
    query
}

/// Appends a group of at most 65,535 symbols, which are given end to end and padded.
pub(crate) fn write_group(
    layout: &Layout,
    Run { sbn, esis }: &Run,
    symbols: &[u8],
    out: &mut Vec<u8>,
) {
    let scheme = layout.oti().scheme;
    out.extend((esis.len() as u16).to_be_bytes());
    PayloadId { sbn: *sbn, esi: esis.start }.write(scheme, out);
    // As on the air, only Null-FEC leaves the padding off.
    let padding = match scheme {
        Scheme::Null { .. } => layout.symbol_len() - layout.unpadded_len(*sbn, esis.end - 1),
        _ => 0,
    };
    out.extend(&symbols[..symbols.len() - padding]);
}

/// The groups of a container. Its last symbol may be short; ascending requests make that so.
pub(crate) fn read_container<'a>(
    layout: &Layout,
    mut body: &'a [u8],
) -> impl Iterator<Item = (PayloadId, &'a [u8])> {
    std::iter::from_fn(move || {
        let count = usize::from(body.try_get_u16().ok()?);
        let (id, rest) = PayloadId::read(layout, body)?;
        let symbols;
        (symbols, body) = rest.split_at(rest.len().min(count * layout.symbol_len()));
        Some((id, symbols))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 200 symbols of 10 bytes, in four blocks of 50; the last has 5 bytes.
    fn layout() -> Layout {
        Layout::null(1995, 10).unwrap()
    }

    fn runs(query: &str) -> Result<Vec<(u32, Range<u32>)>, RepairError> {
        let runs = Query::read(query)?.runs(&layout())?;
        Ok(runs.into_iter().map(|Run { sbn, esis }| (sbn, esis)).collect())
    }

    #[test]
    fn every_form_of_the_query_is_read_and_plus_is_no_space() {
        assert_eq!(
            runs("fileURI=a&SBN=0&SBN=1-2&SBN=3;ESI=3,7-9&SBN=3;ESI=40+5").unwrap(),
            [(0, 0..50), (1, 0..50), (2, 0..50), (3, 3..4), (3, 7..10), (3, 40..45)]
        );
        assert_eq!(runs("fileURI=a").unwrap().len(), 4);
        let query = Query::read("fileURI=a%20b+c&Content-MD5=+/+/+/+/+/+/+/+/+/+/+w==").unwrap();
        assert_eq!((query.file.unwrap()[1].as_str(), query.md5.unwrap()[0]), ("a b+c", 0xfb));
    }

    #[test]
    fn what_the_object_does_not_have_is_out_of_range() {
        for sbn in [
            "4",
            "2-4",
            "2-1",
            "0;ESI=50",
            "0;ESI=49+2",
            "0;ESI=1+0",
            "0;ESI=",
            "x",
            "4294967295;ESI=0",
            "0;ESI=4294967295",
        ] {
            assert_eq!(runs(&format!("SBN={sbn}")), Err(RepairError::OutOfRange), "{sbn}");
        }
    }

    #[test]
    fn a_short_request_cannot_ask_for_a_file_many_times_over() {
        let symbols: usize =
            runs(&"&SBN=0-3".repeat(1000)).unwrap().iter().map(|(_, esis)| esis.len()).sum();
        assert_eq!(symbols, 656);
    }

    #[test]
    fn a_request_and_a_container_have_the_bytes_of_the_specification() {
        let file =
            File { location: "http://h/a?b&c".into(), md5: Some([0xfb; 16]), ..File::default() };
        let wanted = [(0, 0..50), (3, 3..4), (3, 48..50)].map(|(sbn, esis)| Run { sbn, esis });
        assert_eq!(
            write_query(&file, &layout(), &wanted),
            "fileURI=http://h/a%3Fb%26c&Content-MD5=+/v7+/v7+/v7+/v7+/v7+w==&SBN=0&SBN=3;ESI=3,48-49"
        );
        let mut body = Vec::new();
        write_group(&layout(), &wanted[1], b"0123456789", &mut body);
        write_group(&layout(), &wanted[2], b"abcdefghijklmno\0\0\0\0\0", &mut body);
        assert_eq!(body, b"\0\x01\0\x03\0\x030123456789\0\x02\0\x03\0\x30abcdefghijklmno");
        let read: Vec<_> =
            read_container(&layout(), &body).map(|(id, data)| (id.esi, data.len())).collect();
        assert_eq!(read, [(3, 10), (48, 15)]);
    }
}
