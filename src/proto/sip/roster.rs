//! What a gateway knows of a user: from third-party REGISTER, OPTIONS and the reg event package.

use chrono::TimeDelta;
use serde::{Deserialize, Serialize};

use super::{Aor, Request, field, push};
use crate::proto::limits;
use crate::proto::push::ApplicationId;
use crate::proto::time::Time;
use crate::proto::xml::{Node, XmlError};

pub(crate) const REGINFO: &str = "application/reginfo+xml";
/// How long a registration lasts that does not say (RFC 3261 §10.2.1.1).
const USUAL_SECONDS: u32 = 3600;

/// It is stored as JSON.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct User {
    pub(crate) until: Time,
    /// The registrar's URI, if it sends third-party REGISTERs.
    pub(crate) registrar: Option<String>,
    /// The latest first.
    pub(crate) devices: Vec<Device>,
    /// The secret in the URL for uploads, while the user is registered for MMS.
    pub(crate) upload: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Device {
    contact: String,
    pub(crate) gruu: Option<String>,
    /// With none, it has not said.
    applications: Option<Vec<String>>,
    pub(crate) deflate: bool,
    pub(crate) accept: Option<String>,
    /// It has left a push unanswered, and has not been heard from since.
    #[serde(default)]
    pub(crate) is_silent: bool,
}

impl Device {
    pub(crate) fn has(&self, application: &ApplicationId) -> bool {
        let accepts = |name: &String| {
            name.parse().is_ok_and(|id: ApplicationId| id.accepts(Some(application)))
        };
        self.applications.as_ref().is_none_or(|all| all.iter().any(accepts))
    }

    fn is(&self, other: &Self) -> bool {
        self.contact == other.contact || (self.gruu.is_some() && self.gruu == other.gruu)
    }
}

fn names(applications: Vec<ApplicationId>) -> Vec<String> {
    applications.iter().map(ToString::to_string).collect()
}

fn cut(text: &str) -> String {
    limits::SIP_VALUE.cut(text).into()
}

/// A GRUU that names another user would have pushes go to that one.
fn own_gruu(uri: &str, aor: &Aor) -> Option<String> {
    Aor::gruu(uri).filter(|_| uri.parse().as_ref() == Ok(aor))
}

impl User {
    /// Returns the seconds for which it is registered.
    pub(crate) fn take_register(&mut self, Request { headers, .. }: &Request, now: Time) -> u32 {
        let contact = headers.elements("Contact").next();
        let stated = contact
            .and_then(|contact| field::parameter(contact, "expires"))
            .or(headers.get("Expires"));
        let seconds = stated.and_then(field::seconds).unwrap_or(USUAL_SECONDS);
        self.until = now + TimeDelta::seconds(seconds.into());
        self.registrar =
            Some(cut(contact.or(headers.get("From")).map(field::uri).unwrap_or_default()));
        seconds
    }

    /// Push OTA 2.3 §8.2.3.
    pub(crate) fn take_options(&mut self, aor: &Aor, Request { headers, .. }: &Request, now: Time) {
        let contact = headers.elements("Contact").next().map(field::uri).unwrap_or_default();
        let offers = |coding: &str| {
            field::essence(coding).eq_ignore_ascii_case("deflate")
                && field::parameter(coding, "q").is_none_or(|q| q.parse() != Ok(0.0))
        };
        self.add(Device {
            contact: cut(contact),
            gruu: own_gruu(contact, aor),
            applications: push::applications(headers, "Accept-Contact").map(names),
            deflate: headers.elements("Accept-Encoding").any(offers),
            accept: headers.list("Accept").as_deref().map(cut),
            is_silent: false,
        });
        if self.registrar.is_none() {
            self.until = self.until.max(now + TimeDelta::seconds(USUAL_SECONDS.into()));
        }
    }

    fn add(&mut self, device: Device) {
        self.devices.retain(|known| !known.is(&device));
        self.devices.insert(0, device);
        limits::SIP_TERMINALS.trim(&mut self.devices);
    }

    /// RFC 3680 §5, with the GRUUs of RFC 5628.
    pub(crate) fn take_reginfo(
        &mut self,
        aor: &Aor,
        document: &[u8],
        now: Time,
    ) -> Result<(), XmlError> {
        let root = Node::read_as("reginfo", document)?;
        let is_own =
            |node: &&Node| node.get("aor").and_then(|its| its.parse().ok()).as_ref() == Some(aor);
        let Some(registration) = root.all("registration").find(is_own) else { return Ok(()) };
        let (is_full, before) = (root.get("state") == Some("full"), self.devices.clone());
        let mut until = if is_full { now } else { self.until };
        self.devices.retain(|_| !is_full);
        for contact in registration.all("contact") {
            let listed = contact
                .all("unknown-param")
                .find(|node| node.get("name") == Some("+g.oma.pusheventapp"));
            let stated = Device {
                contact: cut(contact.child("uri").map_or("", |uri| uri.text.trim())),
                gruu: contact.child("pub-gruu").and_then(|node| own_gruu(node.get("uri")?, aor)),
                applications: listed.map(|node| names(push::read_applications(node.text.trim()))),
                ..Device::default()
            };
            if contact.get("state") == Some("active") {
                let seconds =
                    contact.get("expires").and_then(field::seconds).unwrap_or(USUAL_SECONDS);
                until = until.max(now + TimeDelta::seconds(seconds.into()));
                self.add(before.iter().find(|known| known.is(&stated)).cloned().unwrap_or(stated));
            } else {
                self.devices.retain(|known| !known.is(&stated));
            }
        }
        self.until = if registration.get("state") == Some("active") { until } else { now };
        Ok(())
    }
}
