//! The files inside a multimedia message.

use std::collections::HashSet;
use std::io::Read;
use std::path::Path;

use crate::proto::limits;
use crate::proto::mime::{self, Headers};
use crate::proto::mms::Pdu;
use crate::proto::push::{FileName, Message, envelope};
use crate::proto::wap::wsp::multipart;

type Part = (FileName, Vec<u8>);

/// The headers of the PDU in a file, and its parts, each with a name of its own that has no folder.
pub(super) fn unpack(path: &Path) -> Option<(Headers, Vec<Part>)> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .ok()?
        .take(limits::MMS_SIZE.wide() + 1)
        .read_to_end(&mut bytes)
        .ok()
        .filter(|&len| limits::MMS_SIZE.admits(len))?;
    split(&bytes)
}

pub(super) fn split(message: &[u8]) -> Option<(Headers, Vec<Part>)> {
    let pdu = Pdu::read(message).ok()?;
    let (headers, mut taken) = (pdu.headers(), HashSet::new());
    let parts = match pdu.content_type {
        Some(content_type) if multipart::is_multipart(&content_type) => {
            multipart::read(&pdu.body).unwrap_or_default()
        }
        Some(content_type) => {
            vec![Message { content_type, headers: Headers::default(), body: pdu.body }]
        }
        None => Vec::new(),
    };
    let name = |(index, Message { content_type, headers, body }): (usize, Message)| {
        let stated = envelope::stated_name(&headers)
            .or_else(|| mime::parameter(&content_type, "name")?.parse().ok());
        let stated =
            stated.and_then(|name| name.as_str().rsplit('/').next()?.parse::<FileName>().ok());
        let made_up =
            (index + 1..).map(|number| FileName::made_up(&format!("part-{number}"), &content_type));
        Some((stated.into_iter().chain(made_up).find(|name| taken.insert(name.clone()))?, body))
    };
    Some((headers, parts.into_iter().enumerate().filter_map(name).collect()))
}
