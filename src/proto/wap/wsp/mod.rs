//! The Wireless Session Protocol (WAP-230), as far as push needs it.

mod headers;
mod media;
mod tables;
#[cfg(test)]
mod tests;
mod value;

use bytes::Buf;

use super::{put_uintvar, take_uintvar};
use crate::proto::octets::{Malformed, take};
use crate::proto::push::Message;
use crate::proto::units::keywords;

const PUSH: u8 = 0x06;

keywords! {
    /// The encoding version. A terminal knows the codes of its own and of earlier ones (§8.4.2.70).
    #[derive(PartialOrd)]
    Version, "a version of WSP's encoding" { V1_1 = "1.1", V1_2 = "1.2", V1_3 = "1.3", V1_4 = "1.4", V1_5 = "1.5", V1_6 = "1.6" }
}

impl Version {
    /// What a terminal that has not said may be taken to know.
    pub(crate) const ASSUMED: Self = Self::V1_2;
}

/// A connectionless Push (§8.2.4.1).
pub(crate) fn write_unit_push(transaction: u8, message: &Message, version: Version) -> Vec<u8> {
    let (mut out, mut head) = (vec![transaction, PUSH], Vec::new());
    media::put_content_type(&mut head, &message.content_type, version);
    headers::put(&mut head, &message.headers, version);
    put_uintvar(&mut out, head.len());
    out.extend(head.iter().chain(&message.body));
    out
}

/// The body ends at its Content-Length, if there is one: a bearer may have padded it.
pub(crate) fn read_unit_push(mut input: &[u8]) -> Result<Message, Malformed> {
    let (_transaction, PUSH) = (input.try_get_u8()?, input.try_get_u8()?) else {
        return Err(Malformed("it is no push"));
    };
    let len = take_uintvar(&mut input)?;
    let mut head = take(&mut input, len)?;
    let content_type = media::read_content_type(value::Value::take(&mut head)?)?;
    let headers = headers::read(head)?;
    let len = headers.get("Content-Length").and_then(|len| len.parse().ok()).unwrap_or(input.len());
    Ok(Message { content_type, headers, body: take(&mut input, len)?.into() })
}
