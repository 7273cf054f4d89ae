//! The forms of a value (WAP-230 §8.4.1.2, §8.4.2.1). The first octet of each tells its length.

use bytes::Buf;

use crate::proto::octets::{Malformed, put_terminated, take, take_terminated};
use crate::proto::wap::{put_uintvar, take_uintvar};

const LENGTH_QUOTE: u8 = 0x1f;
const TEXT_QUOTE: u8 = 0x7f;

#[derive(Clone, Copy)]
pub(crate) enum Value<'a> {
    Short(u8),
    Text(&'a [u8]),
    Data(&'a [u8]),
}

impl<'a> Value<'a> {
    pub(crate) fn take(input: &mut &'a [u8]) -> Result<Self, Malformed> {
        if let Some(0x20..=TEXT_QUOTE) = input.first() {
            let text = take_terminated(input)?;
            return Ok(Self::Text(text.strip_prefix(&[TEXT_QUOTE]).unwrap_or(text)));
        }
        match input.try_get_u8()? {
            LENGTH_QUOTE => take_uintvar(input).and_then(|len| take(input, len)).map(Self::Data),
            len @ ..LENGTH_QUOTE => take(input, len).map(Self::Data),
            short => Ok(Self::Short(short & 0x7f)),
        }
    }

    pub(crate) fn integer(self) -> Option<u64> {
        match self {
            Self::Short(value) => Some(value.into()),
            Self::Data(mut octets) if (1..=8).contains(&octets.len()) => {
                Some(octets.get_uint(octets.len()))
            }
            _ => None,
        }
    }

    /// Text that is empty looks like data that is.
    pub(crate) fn text(self) -> Option<String> {
        match self {
            Self::Text(text) | Self::Data(text @ []) => Some(String::from_utf8_lossy(text).into()),
            _ => None,
        }
    }
}

pub(crate) fn put_text(out: &mut Vec<u8>, text: &str) {
    out.extend(text.starts_with(|c: char| !c.is_ascii()).then_some(TEXT_QUOTE));
    put_terminated(out, text);
}

pub(crate) fn put_data(out: &mut Vec<u8>, data: &[u8]) {
    out.extend((data.len() >= LENGTH_QUOTE.into()).then_some(LENGTH_QUOTE));
    put_uintvar(out, data.len());
    out.extend(data);
}

pub(crate) fn put_long(out: &mut Vec<u8>, value: u64) {
    put_data(out, &value.to_be_bytes()[7 - value.max(1).ilog2() as usize / 8..]);
}

pub(crate) fn put_integer(out: &mut Vec<u8>, value: impl Into<u64>) {
    match value.into() {
        short @ ..0x80 => out.push(short as u8 | 0x80),
        long => put_long(out, long),
    }
}

/// In the sense of HTTP.
pub(crate) fn is_token(text: &str) -> bool {
    !text.is_empty()
        && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&b))
}
