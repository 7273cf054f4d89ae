//! A push in a MESSAGE or in an MSRP SEND (Push OTA 2.3 §8.2, §8.4).

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::{Request, field};
use crate::proto::limits;
use crate::proto::mime::{self, Headers};
use crate::proto::octets::Malformed;
use crate::proto::push::{ApplicationId, Message, PUSH_ID, envelope};
use crate::proto::time::Time;

pub(crate) const ENVELOPE: &str = "message/vnd.oma.push";
const EXTERNAL: &str = "message/external-body";
const SERVICE: &str = "urn:urn-xxx:3gpp-service.ims.icsi.omapush";
const APPLICATIONS: &str = "+g.oma.pusheventapp";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'*');

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Mode {
    Pager,
    Session,
}

impl Mode {
    /// Whether it has a header of its own for this one of a push.
    fn maps(self, name: &str) -> bool {
        let own = match self {
            Self::Pager => "Content-Encoding",
            Self::Session => envelope::LOCATION,
        };
        [own, "Content-Language", "Content-Disposition", PUSH_ID]
            .iter()
            .any(|its| its.eq_ignore_ascii_case(name))
    }
}

/// The feature tags for a `Contact` or an `Accept-Contact`, each after a semicolon.
pub(crate) fn tags(applications: &[ApplicationId]) -> String {
    let names: Vec<_> = applications
        .iter()
        .map(|id| utf8_percent_encode(id.resource(), ESCAPED).to_string())
        .collect();
    format!(
        ";+g.3gpp.icsi-ref=\"{}\";{APPLICATIONS}=\"{}\"",
        utf8_percent_encode(SERVICE, ESCAPED),
        names.join(",")
    )
}

/// Those that a header's feature tag names, if it has the tag. The example of §8.4.3.1 has a comma
/// before it.
pub(crate) fn applications(headers: &Headers, name: &str) -> Option<Vec<ApplicationId>> {
    let parts = headers.elements(name).flat_map(|element| field::split(element, ';'));
    field::find(parts, APPLICATIONS).map(read_applications)
}

pub(super) fn read_applications(list: &str) -> Vec<ApplicationId> {
    let names = limits::TERMINAL_APPLICATIONS.first(list.trim_matches('"').split(','));
    names
        .filter_map(|name| {
            ApplicationId::of_resource(&percent_decode_str(name.trim()).decode_utf8_lossy())
        })
        .collect()
}

/// Marks a request as one of the push service, for these applications.
pub(crate) fn address(request: Request, applications: &[ApplicationId]) -> Request {
    request.with("Accept-Contact", &format!("*{}", tags(applications)))
}

/// A gateway's request.
pub(crate) fn assert_service(request: Request, application: &ApplicationId) -> Request {
    address(request, std::slice::from_ref(application))
        .with("P-Asserted-Service", SERVICE)
        .with("Supported", "gruu")
}

/// Whether a request has either mark of a push. A core may have taken off the other.
pub(crate) fn is_marked(headers: &Headers) -> bool {
    applications(headers, "Accept-Contact").is_some()
        || headers.elements("P-Asserted-Service").any(|service| service == SERVICE)
}

/// §8.4.1: with only those headers that the mode has, and in an envelope if there are others.
/// The application is left to the feature tag.
pub(crate) fn embed(Message { content_type, mut headers, body }: Message, mode: Mode) -> Message {
    headers.take(envelope::APPLICATION_ID);
    if headers.iter().all(|(name, _)| mode.maps(name)) && !envelope::is_envelope(&content_type) {
        return Message { content_type, headers, body };
    }
    let head = envelope::head(&content_type, &headers).unwrap_or_default();
    Message {
        content_type: ENVELOPE.into(),
        headers: Headers::default(),
        body: [head, body].concat(),
    }
}

/// Undoes that, as far as `body` has the whole of any envelope's head.
pub(crate) fn extract(outer: &Headers, body: &[u8], mode: Mode) -> Result<Message, Malformed> {
    let content_type = outer.get("Content-Type").ok_or(Malformed("it has no Content-Type"))?;
    let (mut headers, body) = match envelope::is_envelope(content_type) {
        true => Headers::read(body).map_err(|_| Malformed("its envelope is malformed"))?,
        false => (Headers::default().with("Content-Type", content_type), body),
    };
    let content_type =
        headers.take("Content-Type").ok_or(Malformed("its envelope has no Content-Type"))?;
    outer
        .iter()
        .filter(|(name, _)| mode.maps(name))
        .for_each(|(name, value)| headers.add(name, value));
    Ok(Message { content_type, headers, body: body.into() })
}

/// Where content is to be had (RFC 4483).
pub(crate) struct Reference {
    pub(crate) url: String,
    /// The content's.
    pub(crate) headers: Headers,
}

impl Reference {
    /// Whether a terminal would take content of this type for a reference, once it is in a header.
    pub(crate) fn is_type(content_type: &str) -> bool {
        mime::is_type(&content_type.replace(char::is_control, " "), EXTERNAL)
    }

    pub(crate) fn write(&self, size: u64, until: Time) -> Message {
        let mut body = Vec::new();
        self.headers.write(&mut body);
        let content_type = format!(
            "{EXTERNAL}; access-type=\"URL\"; expiration=\"{}\"; size={size}; URL=\"{}\"",
            field::date(until),
            self.url
        );
        Message { content_type, headers: Headers::default(), body }
    }

    pub(crate) fn read(content_type: &str, body: &[u8]) -> Option<Self> {
        let url = mime::parameter(content_type, "url").filter(|_| Self::is_type(content_type))?;
        let headers = Headers::read(&[body, b"\r\n\r\n"].concat()).map(|(headers, _)| headers);
        Some(Self { url: url.into(), headers: headers.unwrap_or_default() })
    }
}
