//! The documents of Push Service Registration (Push OTA 2.3 §10.1.2; `usd/registration.xsd`).

use std::time::Duration;

use crate::proto::flute::Tuning;
use crate::proto::limits;
use crate::proto::mbms::metadata::Fragment;
use crate::proto::mime::{self, Headers, Part};
use crate::proto::xml::{self, Boolean, Element, Writer, XmlError};

pub(crate) const MEDIA_TYPE: &str = "application/vnd.oma.push";
const ROOT: &str = "RegistrationOperationRequest";
const NAMESPACE: &str = "urn:oma:xml:push:registration:1.0";
/// The namespace of our own attributes; see `usd/extension.xsd`.
pub(super) const EXTENSION: &str = "urn:x-pushcast:registration:1";

/// What a client shows in order to be known again.
#[derive(Clone, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Identity {
    pub(crate) id: String,
    pub(crate) secret: String,
}

impl Identity {
    /// The HTTP header in which a client shows itself when it repairs and reports.
    pub(crate) const HEADER: &str = "pushcast-client";

    pub(crate) fn to_header(&self) -> String {
        format!("{} {}", self.id, self.secret)
    }

    pub(crate) fn from_header(text: &str) -> Self {
        let (id, secret) = text.trim().split_once(' ').unwrap_or((text, ""));
        Self { id: id.into(), secret: secret.trim().into() }
    }

    fn read(element: &Element<'_>) -> Option<Self> {
        Some(Self {
            id: element.get_in(EXTENSION, "ClientId")?.into(),
            secret: element.get_in(EXTENSION, "Secret").unwrap_or_default().into(),
        })
    }

    fn write(&self, xml: &mut Writer) {
        xml.attribute("pc:ClientId", &self.id).attribute("pc:Secret", &self.secret);
    }
}

fn document(operation: &'static str) -> Writer {
    let mut xml = Writer::new(ROOT);
    xml.attribute("xmlns", NAMESPACE).attribute("xmlns:pc", EXTENSION).start(operation);
    xml
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Request {
    pub(crate) deregister: bool,
    pub(crate) push_application_id: Option<String>,
    pub(crate) application_id: Option<String>,
    pub(crate) accept: Option<String>,
    pub(crate) identity: Option<Identity>,
    pub(crate) display_name: Option<String>,
    /// The client will show its secret from now on, so nothing without it speaks for the client.
    pub(crate) keeps_secret: bool,
}

impl Request {
    /// The operation may stand in the schema's root element or be the root itself.
    pub(crate) fn read(document: &[u8]) -> Result<Self, XmlError> {
        let mut request = None;
        xml::read(document, |element| {
            let deregister = match (element.depth, &*element.name.to_ascii_lowercase()) {
                (0 | 1, "registrationrequest") => false,
                (0 | 1, "deregistrationrequest") => true,
                _ => return Ok(()),
            };
            let text = |value: Option<&str>| match value {
                Some(long) if long.len() > limits::REGISTRATION_TEXT.get() => {
                    Err(XmlError::new(format_args!(
                        "an attribute is longer than {} bytes (limits.registration_text)",
                        limits::REGISTRATION_TEXT.get()
                    )))
                }
                value => Ok(value.map(String::from)),
            };
            let read = Self {
                deregister,
                push_application_id: text(element.get("PushApplicationId"))?,
                application_id: text(element.get("ApplicationId"))?,
                accept: text(element.get("Accept"))?,
                identity: Identity::read(element),
                display_name: text(element.get_in(EXTENSION, "Name"))?,
                keeps_secret: element
                    .get_in(EXTENSION, "KeepsSecret")
                    .is_some_and(|text| matches!(text.parse(), Ok(Boolean(true)))),
            };
            match request.replace(read) {
                None => Ok(()),
                Some(_) => Err(XmlError::new("there is more than one request")),
            }
        })?;
        request.ok_or_else(|| {
            XmlError::new("there is no RegistrationRequest or DeregistrationRequest")
        })
    }

    pub(crate) fn write(&self) -> String {
        let mut xml = document(match self.deregister {
            true => "DeregistrationRequest",
            false => "RegistrationRequest",
        });
        xml.optional("PushApplicationId", self.push_application_id.as_ref())
            .optional("ApplicationId", self.application_id.as_ref())
            .optional("Accept", self.accept.as_ref().filter(|_| !self.deregister))
            .optional("pc:Name", self.display_name.as_ref())
            .optional("pc:KeepsSecret", self.keeps_secret.then_some(true));
        if let Some(identity) = &self.identity {
            identity.write(&mut xml);
        }
        xml.finish()
    }
}

/// How to listen to one bearer of a channel.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ConnectionProfile {
    pub(crate) protocol: &'static str,
    pub(crate) bearer: &'static str,
    pub(crate) port: Option<u16>,
    pub(crate) access: Access,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Access {
    /// The location of the USD, which is among the answer's fragments.
    Mbms {
        usd: String,
    },
    /// The SDP itself. OMA DCD's type for `Bcast-Access-Info` was not at hand, so the form is ours.
    Bcast {
        sdp: String,
        channel: String,
    },
    /// The URL of the SDP, and the session as a `flute://` URI.
    Flute {
        sdp: String,
        session: Tuning,
    },
    Cbs {
        message_id: u16,
    },
    /// The gateway's IP address or URI, if a terminal can turn to it by this bearer.
    Unicast {
        contact: Option<String>,
    },
}

/// The answer as the gateway gives it.
#[derive(Default)]
pub(crate) struct Response {
    pub(crate) lease: Option<(Identity, Duration)>,
    pub(crate) profiles: Vec<ConnectionProfile>,
    /// The announcement, with its envelope.
    pub(crate) fragments: Vec<Fragment>,
}

impl Response {
    /// Returns the Content-Type and the body, which is a multipart only if there are fragments.
    pub(crate) fn write(&self) -> (String, Vec<u8>) {
        let mut xml = document("RegistrationResponse");
        if let Some((identity, lifetime)) = &self.lease {
            identity.write(&mut xml);
            xml.attribute("pc:Lifetime", lifetime.as_secs());
        }
        let mut parts: Vec<_> = self.fragments.iter().map(Fragment::part).collect();
        for (index, profile) in self.profiles.iter().enumerate() {
            xml.start("ConnectionProfile")
                .attribute("Protocol", profile.protocol)
                .attribute("Bearer", profile.bearer)
                .optional("Port", profile.port);
            match &profile.access {
                Access::Mbms { usd } => {
                    let content_id = format!("usd{index}@pushcast.invalid");
                    xml.attribute("MbmsUserServiceDescription", &content_id);
                    for part in parts.iter_mut().filter(|part| part.is_named(usd)) {
                        part.headers.add("Content-ID", &format!("<{content_id}>"));
                    }
                }
                Access::Bcast { sdp, channel } => {
                    xml.start("Bcast-Access-Info").attribute("pc:Channel", channel);
                    xml.leaf("SDP", sdp).end();
                }
                Access::Unicast { contact } => {
                    xml.optional("ContactPoint", contact.as_ref());
                }
                Access::Cbs { message_id } => {
                    xml.attribute("CellBroadcastMessageId", message_id);
                }
                Access::Flute { sdp, session } => {
                    xml.attribute("ContactPoint", sdp).attribute("pc:Session", session);
                }
            }
            xml.end();
        }
        let xml = xml.finish();
        if parts.is_empty() {
            return (MEDIA_TYPE.into(), xml.into());
        }
        parts.insert(0, Part::new(Headers::default().with("Content-Type", MEDIA_TYPE), &xml));
        mime::write_related(MEDIA_TYPE, &parts)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The interop suite holds the example to the schema.
    #[test]
    fn the_example_request_is_what_our_client_writes() {
        let request = Request {
            push_application_id: Some("x-wap-application:wml.ua".into()),
            identity: Some(Identity { id: "CLIENT".into(), secret: "SECRET".into() }),
            display_name: Some("Kiosk 7".into()),
            keeps_secret: true,
            ..Request::default()
        };
        let example = include_str!("../../../usd/examples/request.xml");
        assert_eq!(request.write(), example);
        assert!(Request::read(example.as_bytes()) == Ok(request));
    }
}
