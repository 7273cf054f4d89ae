//! The Wireless Session Protocol (WAP-230), as far as push needs it.

mod headers;
pub(crate) mod media;
pub(crate) mod multipart;
pub(crate) mod session;
mod tables;
#[cfg(test)]
mod tests;
pub(crate) mod value;

use bytes::Buf;

use super::{put_uintvar, take_uintvar};
use crate::proto::mime::Headers;
use crate::proto::octets::{Malformed, take};
use crate::proto::push::Message;
use crate::proto::units::keywords;

/// Where terminals take connectionless pushes, and where gateways take sessions.
pub(crate) const PUSH_PORT: u16 = 2948;
pub(crate) const SESSION_PORT: u16 = 9201;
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
    let mut out = vec![transaction, PUSH];
    put_push(&mut out, message, version);
    out
}

/// Its Content-Type and its other headers.
fn put_head(message: &Message, version: Version) -> Vec<u8> {
    let mut head = Vec::with_capacity(64);
    media::put_content_type(&mut head, &message.content_type, version);
    headers::put(&mut head, &message.headers, version);
    head
}

fn take_head(mut head: &[u8]) -> Result<(String, Headers), Malformed> {
    Ok((media::read_content_type(value::Value::take(&mut head)?)?, headers::read(head)?))
}

fn put_push(out: &mut Vec<u8>, message: &Message, version: Version) {
    let head = put_head(message, version);
    out.reserve(5 + head.len() + message.body.len());
    put_uintvar(out, head.len());
    out.extend_from_slice(&head);
    out.extend_from_slice(&message.body);
}

/// The body ends at its Content-Length, if there is one: a bearer may have padded it.
pub(crate) fn read_unit_push(mut input: &[u8]) -> Result<Message, Malformed> {
    let (_transaction, PUSH) = (input.try_get_u8()?, input.try_get_u8()?) else {
        return Err(Malformed("it is no push"));
    };
    take_push(input)
}

fn take_push(mut input: &[u8]) -> Result<Message, Malformed> {
    let len = take_uintvar(&mut input)?;
    let (content_type, headers) = take_head(take(&mut input, len)?)?;
    let len = headers.get("Content-Length").and_then(|len| len.parse().ok()).unwrap_or(input.len());
    Ok(Message { content_type, headers, body: take(&mut input, len)?.into() })
}
