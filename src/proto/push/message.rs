//! A push that is small enough to be held whole (WAP-251).

use std::io::{Read, Write};

use flate2::Compression;
use flate2::read::{DeflateDecoder, ZlibDecoder};
use flate2::write::ZlibEncoder;

use crate::proto::limits::Limit;
use crate::proto::mime::{self, Headers};
use crate::proto::octets::Malformed;
use crate::proto::wap::wbxml::{self, CompileError};

/// Our ID of a push, where it may reach a client in more than one way.
pub(crate) const PUSH_ID: &str = "X-Push-Id";
const ENCODING: &str = "Content-Encoding";

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Message {
    pub(crate) content_type: String,
    /// All but the Content-Type.
    pub(crate) headers: Headers,
    pub(crate) body: Vec<u8>,
}

impl Message {
    /// A MAC or a Content-Encoding is about the body as it is, which must then stay.
    fn is_fixed(&self) -> bool {
        mime::parameter(&self.content_type, "mac").is_some() || self.headers.get(ENCODING).is_some()
    }

    /// Compiles it, if its type has a WBXML form (PPG Service 2.3 §5.1.2.1.1.1).
    pub(crate) fn compact(&mut self) -> Result<(), CompileError> {
        if let Some(language) =
            wbxml::Language::of_source(&self.content_type).filter(|_| !self.is_fixed())
        {
            self.body = language.compile(&self.body, &self.content_type)?;
            self.content_type = language.compiled_type.into();
        }
        Ok(())
    }

    /// Compresses it, if that shortens it.
    pub(crate) fn deflate(&mut self) {
        let packed = (!self.is_fixed()).then(|| {
            let mut encoder = ZlibEncoder::new(Vec::new(), Compression::fast());
            encoder.write_all(&self.body).and_then(|()| encoder.finish()).ok()
        });
        if let Some(packed) = packed.flatten().filter(|packed| packed.len() + 32 < self.body.len())
        {
            self.body = packed;
            self.headers.add(ENCODING, "deflate");
        }
    }

    /// Unpacks it, up to `limit`, if it is deflated.
    pub(crate) fn inflate(&mut self, limit: &Limit) -> Result<(), Malformed> {
        if !self.headers.get(ENCODING).is_some_and(|coding| coding.eq_ignore_ascii_case("deflate"))
        {
            return Ok(());
        }
        let unpack = |reader: &mut dyn Read| {
            let mut out = Vec::new();
            reader
                .take(limit.wide() + 1)
                .read_to_end(&mut out)
                .ok()
                .filter(|&len| limit.admits(len))
                .and(Some(out))
        };
        // HTTP has zlib's wrapper around it, and PPG Service names the bare format.
        let unpacked = unpack(&mut ZlibDecoder::new(&self.body[..]))
            .or_else(|| unpack(&mut DeflateDecoder::new(&self.body[..])));
        self.body = unpacked.ok_or(Malformed("it cannot be unpacked within the limit"))?;
        self.headers.take(ENCODING);
        Ok(())
    }
}
