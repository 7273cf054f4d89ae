//! The answer to a registration, as a client uses it (Push OTA 2.3 §10.1.2).

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::registration::{EXTENSION, Identity, MEDIA_TYPE};
use crate::proto::flute::Tuning;
use crate::proto::limits;
use crate::proto::mbms::directory::{AnnouncementError, Directory, Service};
use crate::proto::mbms::sdp;
use crate::proto::mbms::usd::UserService;
use crate::proto::mime::{self, Part};
use crate::proto::ota_http;
use crate::proto::time::Time;
use crate::proto::xml::{Node, XmlError};

/// Other makers' gateways give no identity and no lifetime.
pub(crate) struct Grant {
    pub(crate) identity: Option<Identity>,
    pub(crate) lifetime: Option<Duration>,
    pub(crate) services: Vec<Service>,
    /// The channel is on cell broadcast too.
    pub(crate) has_cbs: bool,
    pub(crate) has_unicast: bool,
    /// The gateway's own addresses for unicast.
    pub(crate) contacts: Vec<IpAddr>,
    /// Plain, and with TLS.
    pub(crate) ota_http: [Option<SocketAddr>; 2],
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum GrantError {
    #[error(transparent)]
    Mime(#[from] mime::MimeError),
    #[error(transparent)]
    Xml(#[from] XmlError),
    #[error("its SDP: {0}")]
    Sdp(#[from] sdp::SdpError),
    #[error(transparent)]
    Announcement(#[from] AnnouncementError),
    #[error("it holds no {0}")]
    Lacks(&'static str),
}

impl Grant {
    pub(crate) fn read(content_type: &str, body: &[u8], now: Time) -> Result<Self, GrantError> {
        const RESPONSE: &str = "RegistrationResponse";
        let multipart = mime::is_type(content_type, "multipart/related");
        let parts = if multipart { mime::read_multipart(content_type, body)? } else { Vec::new() };
        let root = parts.iter().find(|part| part.is_type(MEDIA_TYPE)).map(|part| &*part.body);
        let root =
            Node::read(root.or((!multipart).then_some(body)).ok_or(GrantError::Lacks(RESPONSE))?)?;
        let response = Some(&root).filter(|root| root.is(RESPONSE)).or(root.child(RESPONSE));
        let response = response.ok_or(GrantError::Lacks(RESPONSE))?;

        let mut services = Vec::new();
        for profile in limits::PROFILES.first(response.all("ConnectionProfile")) {
            services.extend(read_profile(profile, &parts)?);
        }
        // The announcement, where there is one, adds the schedule and the procedures.
        let mut directory = Directory::default();
        directory.take_parts("", &parts)?;
        let (announced, _unusable) = directory.services(now);
        for service in &mut services {
            if let Some(fuller) = announced.iter().find(|other| other.tuning == service.tuning) {
                *service = Service { bcast: service.bcast, ..fuller.clone() };
            }
        }
        let of = |protocol| {
            response
                .all("ConnectionProfile")
                .find(move |profile| profile.get("Protocol") == Some(protocol))
        };
        let contact = |protocol| {
            Some(SocketAddr::new(
                of(protocol)?.value("ContactPoint").ok()??,
                of(protocol)?.value("Port").ok()?.unwrap_or(ota_http::PORT),
            ))
        };
        let ours = |name| response.get_in(EXTENSION, name);
        let secret = ours("Secret").unwrap_or_default().into();
        Ok(Self {
            identity: ours("ClientId").map(|id| Identity { id: id.into(), secret }),
            lifetime: ours("Lifetime").and_then(|s| s.parse().ok()).map(Duration::from_secs),
            services,
            contacts: limits::PROFILES
                .first(response.all("ConnectionProfile"))
                .filter_map(|profile| profile.value("ContactPoint").ok()?)
                .collect(),
            has_unicast: of("OTA-WSP").or(of("OTA-HTTP")).or(of("OTA-SIP")).is_some(),
            ota_http: ["OTA-HTTP", "OTA-HTTP-TLS"].map(contact),
            has_cbs: response
                .all("ConnectionProfile")
                .any(|profile| profile.get("CellBroadcastMessageId").is_some()),
        })
    }
}

fn read_profile(profile: &Node, parts: &[Part<'_>]) -> Result<Vec<Service>, GrantError> {
    let named =
        |name: &str, what| parts.iter().find(|p| p.is_named(name)).ok_or(GrantError::Lacks(what));
    let mut tunings = Vec::new();
    if let Some(info) = profile.child("Bcast-Access-Info") {
        // It may instead point into a Service Guide, which we do not read.
        let text = info.child("SDP").map_or(&info.text, |sdp| &sdp.text);
        let id = info.get_in(EXTENSION, "Channel").map(String::from);
        let tunings = if text.starts_with("v=") { sdp::read(text.as_bytes())? } else { Vec::new() };
        let service = |tuning: Tuning| Service { id: id.clone(), bcast: true, ..tuning.into() };
        return Ok(tunings.into_iter().map(service).collect());
    }
    if let Some(session) = profile.get_in(EXTENSION, "Session") {
        tunings.push(session.parse().map_err(XmlError::new)?);
    }
    if let Some(usd) = profile.get("MbmsUserServiceDescription") {
        let usd = named(usd, "part with the USD that it names")?;
        // Push OTA 2.3 §C.1 lets an SDP fragment stand for the whole description.
        if usd.is_type(sdp::MEDIA_TYPE) {
            tunings.extend(sdp::read(&usd.body)?);
        } else {
            for service in limits::PROFILES.first(UserService::read_bundle(&usd.body)?) {
                let sdp = named(&service.sdp, "part with the SDP that its USD names")?;
                tunings.extend(sdp::read(&sdp.body)?);
            }
        }
    }
    Ok(tunings.into_iter().map(Service::from).collect())
}
