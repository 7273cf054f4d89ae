//! What the headers of a content entity make of a push (PPG Service 2.3 §5.1.2.1).

use axum::http::HeaderMap;

use crate::http::{SECRET_HEADERS, header_text};
use crate::net;
use crate::proto::flute::fdt::{self, Md5};
use crate::proto::mime::Headers;
use crate::proto::pap::{Code, Status};
use crate::proto::push::{ApplicationId, FileName, envelope};
use crate::proto::text;

/// They are about the part's way here, or are said in another way on the air.
const SPENT: [&str; 7] = [
    "Content-Type",
    "Content-Length",
    "Content-Transfer-Encoding",
    "Content-ID",
    "Content-MD5",
    "MIME-Version",
    envelope::APPLICATION_ID,
];

pub(in crate::http) struct Entity {
    pub(in crate::http) name: FileName,
    /// The name is made up.
    pub(in crate::http) unnamed: bool,
    pub(in crate::http) content_type: String,
    pub(in crate::http) headers: Headers,
    pub(in crate::http) md5: Option<Md5>,
    pub(in crate::http) verbatim: bool,
}

impl Entity {
    /// Of the HTTP `request`, the application ID alone can travel.
    pub(in crate::http) fn read(part: &Headers, request: &HeaderMap) -> Result<Self, Status> {
        let bad = |cause: &dyn std::fmt::Display| Code::BAD_REQUEST.because(cause);
        let content_type = part
            .get("Content-Type")
            .ok_or_else(|| bad(&"the content entity has no Content-Type"))?;
        let mut headers = Headers::default();
        let is_spent = |name: &str| {
            SPENT.iter().chain(&SECRET_HEADERS).any(|spent| spent.eq_ignore_ascii_case(name))
                || text::find_word(name.as_bytes(), "x-kannel-") == Some(0)
        };
        part.iter()
            .filter(|(name, _)| !is_spent(name))
            .for_each(|(name, value)| headers.add(name, value));
        // In the request, real senders also put values that name no application.
        let outer =
            || ApplicationId::for_the_air(header_text(request, envelope::APPLICATION_ID)?).ok();
        let inner = part.get(envelope::APPLICATION_ID).map(ApplicationId::for_the_air).transpose();
        inner
            .map_err(|error| bad(&error))?
            .or_else(outer)
            .inspect(|id| headers.add(envelope::APPLICATION_ID, id));
        let md5 = part.get("Content-MD5").map(|text| {
            fdt::read_md5(text).ok_or_else(|| bad(&"Content-MD5 is not 16 bytes in base64"))
        });
        let directives = part
            .iter()
            .filter(|(name, _)| name.eq_ignore_ascii_case("Cache-Control"))
            .map(|(_, value)| value);
        let mut directives = directives
            .chain(header_text(request, "cache-control"))
            .flat_map(|value| value.split(','));
        let name = envelope::stated_name(part);
        Ok(Self {
            unnamed: name.is_none(),
            // Not from the push-id, which is the initiator's own: pushes of one name are versions of a file.
            name: name.unwrap_or_else(|| FileName::made_up(&net::random_hex::<8>(), content_type)),
            content_type: content_type
                .split_once(';')
                .map_or(content_type.into(), |(essence, rest)| {
                    format!("{};{rest}", essence.trim_end())
                }),
            headers,
            md5: md5.transpose()?,
            verbatim: directives
                .any(|directive| directive.trim().eq_ignore_ascii_case("no-transform")),
        })
    }
}
