//! The compression of files and of FDT instances.

use std::io::{self, BufRead, Read};

use flate2::bufread::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Encoding {
    Identity,
    Gzip,
    /// With or without zlib's wrapper: HTTP's "deflate" has it, and EXT_CENC's does not.
    Deflate,
}

impl Encoding {
    /// From an FDT's Content-Encoding.
    pub(crate) fn from_name(name: Option<&str>) -> Option<Self> {
        match name.map(str::to_ascii_lowercase).as_deref() {
            None | Some("identity" | "null") => Some(Self::Identity),
            Some("gzip" | "x-gzip") => Some(Self::Gzip),
            Some("deflate" | "zlib") => Some(Self::Deflate),
            Some(_) => None,
        }
    }

    /// From EXT_CENC (RFC 6726 §3.4.3).
    pub(crate) fn from_code(code: u8) -> Option<Self> {
        match code {
            0 => Some(Self::Identity),
            1 | 2 => Some(Self::Deflate),
            3 => Some(Self::Gzip),
            _ => None,
        }
    }

    /// A reader of the plain bytes. The caller bounds how many it takes.
    pub(crate) fn decoder<'a>(
        self,
        mut input: impl BufRead + 'a,
    ) -> io::Result<Box<dyn Read + 'a>> {
        Ok(match self {
            Self::Identity => Box::new(input),
            Self::Gzip => Box::new(MultiGzDecoder::new(input)),
            Self::Deflate if has_zlib_header(input.fill_buf()?) => {
                Box::new(ZlibDecoder::new(input))
            }
            Self::Deflate => Box::new(DeflateDecoder::new(input)),
        })
    }
}

/// RFC 1950 §2.2.
fn has_zlib_header(start: &[u8]) -> bool {
    matches!(*start, [cmf, flg, ..] if cmf & 0x8f == 8 && u16::from_be_bytes([cmf, flg]) % 31 == 0)
}
