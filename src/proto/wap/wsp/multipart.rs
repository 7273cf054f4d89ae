//! Multipart bodies in binary (WAP-230 §8.5).

use super::{Version, put_head, take_head};
use crate::proto::limits;
use crate::proto::octets::{Malformed, take};
use crate::proto::push::Message;
use crate::proto::wap::{put_uintvar, take_uintvar};

pub(crate) const MIXED: &str = "application/vnd.wap.multipart.mixed";

pub(crate) fn is_multipart(content_type: &str) -> bool {
    content_type.to_ascii_lowercase().starts_with("application/vnd.wap.multipart.")
}

pub(crate) fn write(parts: &[Message]) -> Vec<u8> {
    let mut out = Vec::new();
    put_uintvar(&mut out, parts.len());
    for part in parts {
        let head = put_head(part, Version::ASSUMED);
        [&head, &part.body].iter().for_each(|piece| put_uintvar(&mut out, piece.len()));
        [&head, &part.body].iter().for_each(|piece| out.extend_from_slice(piece));
    }
    out
}

pub(crate) fn read(mut input: &[u8]) -> Result<Vec<Message>, Malformed> {
    let count = take_uintvar(&mut input)?;
    if !limits::WSP_PARTS.admits(count as usize) {
        return Err(Malformed("it has too many parts (limits.wsp_parts)"));
    }
    let part = |_| {
        let (head, body) = (take_uintvar(&mut input)?, take_uintvar(&mut input)?);
        let (content_type, headers) = take_head(take(&mut input, head)?)?;
        Ok(Message { content_type, headers, body: take(&mut input, body)?.into() })
    };
    (0..count).map(part).collect()
}
