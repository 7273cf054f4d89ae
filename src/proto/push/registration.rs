//! The documents of Push Service Registration (Push OTA 2.3 §10.1.2; `usd/registration.xsd`).

use std::time::Duration;

use crate::proto::flute::Tuning;
use crate::proto::mbms::{sdp, usd};
use crate::proto::mime::{self, Headers, Part};
use crate::proto::xml::{self, Element, Writer, XmlError};

pub(crate) const MEDIA_TYPE: &str = "application/vnd.oma.push";
const ROOT: &str = "RegistrationOperationRequest";
const NAMESPACE: &str = "urn:oma:xml:push:registration:1.0";
/// The namespace of our own attributes; see `usd/extension.xsd`.
const EXTENSION: &str = "urn:x-pushcast:registration:1";
/// The longest attribute of a request.
const MAX_VALUE: usize = 1024;
const MAX_PROFILES: usize = 16;

/// What a client shows in order to be known again.
#[derive(Clone, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Identity {
    pub(crate) id: String,
    pub(crate) secret: String,
}

impl Identity {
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
            let deregister = match (element.depth, element.name) {
                (0 | 1, "RegistrationRequest") => false,
                (0 | 1, "DeregistrationRequest") => true,
                _ => return Ok(()),
            };
            let text = |value: Option<&str>| match value {
                Some(long) if long.len() > MAX_VALUE => Err(XmlError::new(format_args!(
                    "an attribute is longer than {MAX_VALUE} bytes"
                ))),
                value => Ok(value.map(String::from)),
            };
            let read = Self {
                deregister,
                push_application_id: text(element.get("PushApplicationId"))?,
                application_id: text(element.get("ApplicationId"))?,
                accept: text(element.get("Accept"))?,
                identity: Identity::read(element),
                display_name: text(element.get_in(EXTENSION, "Name"))?,
                keeps_secret: matches!(
                    element.get_in(EXTENSION, "KeepsSecret"),
                    Some("true" | "1")
                ),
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

/// A document that a connection profile points to.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Fragment {
    pub(crate) location: String,
    pub(crate) text: String,
}

/// How to listen to one bearer of a channel.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ConnectionProfile {
    pub(crate) protocol: &'static str,
    pub(crate) bearer: &'static str,
    pub(crate) port: Option<u16>,
    pub(crate) usd: Option<Fragment>,
    pub(crate) sdp: Option<Fragment>,
    /// Ours, for FLUTE with no USD: the session as a `flute://` URI.
    pub(crate) session: Option<Tuning>,
}

/// The answer as the gateway gives it.
#[derive(Default)]
pub(crate) struct Response {
    pub(crate) lease: Option<(Identity, Duration)>,
    pub(crate) profiles: Vec<ConnectionProfile>,
}

impl Response {
    /// Returns the Content-Type and the body, which is a multipart only if there is a USD.
    pub(crate) fn write(&self) -> (String, Vec<u8>) {
        let mut xml = document("RegistrationResponse");
        if let Some((identity, lifetime)) = &self.lease {
            identity.write(&mut xml);
            xml.attribute("pc:Lifetime", lifetime.as_secs());
        }
        let mut parts = Vec::new();
        for (index, profile) in self.profiles.iter().enumerate() {
            xml.start("ConnectionProfile")
                .attribute("Protocol", profile.protocol)
                .attribute("Bearer", profile.bearer)
                .optional("Port", profile.port);
            if let Some(usd) = &profile.usd {
                let content_id = format!("usd{index}@pushcast.invalid");
                xml.attribute("MbmsUserServiceDescription", &content_id);
                let mut part = usd.part(usd::MEDIA_TYPE);
                part.headers.add("Content-ID", &format!("<{content_id}>"));
                parts.push(part);
                parts.extend(profile.sdp.as_ref().map(|sdp| sdp.part(sdp::MEDIA_TYPE)));
            } else {
                xml.optional("ContactPoint", profile.sdp.as_ref().map(|sdp| &sdp.location));
            }
            xml.optional("pc:Session", profile.session);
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

impl Fragment {
    fn part(&self, content_type: &str) -> Part<'_> {
        let headers = Headers::default().with("Content-Type", content_type);
        Part::new(headers.with("Content-Location", &self.location), &self.text)
    }
}

/// The answer as a client uses it. Other makers' gateways give no identity and no lifetime.
#[derive(Default)]
pub(crate) struct Grant {
    pub(crate) identity: Option<Identity>,
    pub(crate) lifetime: Option<Duration>,
    pub(crate) sessions: Vec<Tuning>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum GrantError {
    #[error(transparent)]
    Mime(#[from] mime::MimeError),
    #[error(transparent)]
    Xml(#[from] XmlError),
    #[error("its SDP: {0}")]
    Sdp(#[from] sdp::SdpError),
    #[error("it holds no {0}")]
    Lacks(&'static str),
}

impl Grant {
    pub(crate) fn read(content_type: &str, body: &[u8]) -> Result<Self, GrantError> {
        if !mime::is_type(content_type, "multipart/related") {
            return Ok(Self::read_response(body)?.0);
        }
        let parts = mime::read_multipart(content_type, body)?;
        let named = |name: &str, what| {
            parts.iter().find(|p| p.is_named(name)).ok_or(GrantError::Lacks(what))
        };
        let root = parts.iter().find(|part| part.is_type(MEDIA_TYPE));
        let (mut grant, usds) =
            Self::read_response(&root.ok_or(GrantError::Lacks("RegistrationResponse"))?.body)?;
        for usd in usds {
            let usd = named(&usd, "part with the USD that it names")?;
            // Push OTA 2.3 §C.1 lets an SDP fragment stand for the whole description.
            if usd.is_type(sdp::MEDIA_TYPE) {
                grant.sessions.extend(sdp::read(&usd.body)?);
                continue;
            }
            for uri in usd::session_uris(&usd.body)?.iter().take(MAX_PROFILES) {
                let sdp = named(uri, "part with the SDP that its USD names")?;
                grant.sessions.extend(sdp::read(&sdp.body)?);
            }
        }
        Ok(grant)
    }

    /// Also returns the Content-IDs of the USDs.
    fn read_response(document: &[u8]) -> Result<(Self, Vec<String>), GrantError> {
        let (mut grant, mut usds) = (None::<Self>, Vec::new());
        xml::read(document, |element| {
            match (element.name, &mut grant) {
                ("RegistrationResponse", None) => {
                    let seconds =
                        element.get_in(EXTENSION, "Lifetime").and_then(|s| s.parse().ok());
                    grant = Some(Self {
                        identity: Identity::read(element),
                        lifetime: seconds.map(Duration::from_secs),
                        sessions: Vec::new(),
                    });
                }
                ("ConnectionProfile", Some(grant))
                    if usds.len() + grant.sessions.len() < MAX_PROFILES =>
                {
                    usds.extend(element.get("MbmsUserServiceDescription").map(String::from));
                    let session = element.get_in(EXTENSION, "Session").map(str::parse::<Tuning>);
                    grant.sessions.extend(session.transpose().map_err(XmlError::new)?);
                }
                _ => {}
            }
            Ok(())
        })?;
        Ok((grant.ok_or(GrantError::Lacks("RegistrationResponse"))?, usds))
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
