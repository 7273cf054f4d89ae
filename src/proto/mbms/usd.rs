//! The User Service Description bundle, which points to a service's other documents (TS 26.346 §11.2).

use super::{EXTENSION, SCHEMA_VERSION_NAMESPACE};
use crate::proto::xml::{Node, Writer, XmlError};

pub(crate) const MEDIA_TYPE: &str = "application/mbms-user-service-description+xml";

/// One delivery method of one service.
#[derive(Debug, PartialEq)]
pub(crate) struct UserService {
    pub(crate) id: String,
    pub(crate) name: String,
    pub(crate) sdp: String,
    pub(crate) procedures: Option<String>,
    pub(crate) schedule: Option<String>,
    /// Ours: the session carries Push/BCAST.
    pub(crate) bcast: bool,
}

impl UserService {
    /// A bundle of this one service, with the delimiters of schema version 1.
    pub(crate) fn write(&self) -> String {
        let mut xml = Writer::new("bundleDescription");
        xml.attribute("xmlns", "urn:3GPP:metadata:2005:MBMS:userServiceDescription")
            .attribute("xmlns:r9", "urn:3GPP:metadata:2009:MBMS:userServiceDescription")
            .attribute("xmlns:sv", SCHEMA_VERSION_NAMESPACE)
            .optional("xmlns:pc", self.bcast.then_some(EXTENSION));
        xml.start("userServiceDescription")
            .attribute("serviceId", &self.id)
            .leaf("name", &self.name);
        xml.start("deliveryMethod")
            .attribute("sessionDescriptionURI", &self.sdp)
            .optional("associatedProcedureDescriptionURI", self.procedures.as_ref())
            .optional("pc:Bearer", self.bcast.then_some("BCAST"))
            .leaf("sv:delimiter", 0)
            .end();
        if let Some(schedule) = &self.schedule {
            xml.start("r9:schedule").leaf("r9:scheduleDescriptionURI", schedule).end();
        }
        xml.leaf("sv:delimiter", 0).end().leaf("sv:schemaVersion", 1);
        xml.finish()
    }

    pub(crate) fn read_bundle(bundle: &[u8]) -> Result<Vec<Self>, XmlError> {
        let mut services = Vec::new();
        for service in Node::read(bundle)?.all("userServiceDescription") {
            let schedule =
                service.child("schedule").and_then(|s| s.child("scheduleDescriptionURI"));
            services.extend(service.all("deliveryMethod").filter_map(|method| {
                Some(Self {
                    id: service.get("serviceId").unwrap_or_default().into(),
                    name: service.child("name").map_or("", |name| &name.text).into(),
                    sdp: method.get("sessionDescriptionURI")?.into(),
                    procedures: method.get("associatedProcedureDescriptionURI").map(String::from),
                    schedule: schedule.map(|uri| uri.text.clone()),
                    bcast: method
                        .get_in(EXTENSION, "Bearer")
                        .is_some_and(|name| name.eq_ignore_ascii_case("BCAST")),
                })
            }));
        }
        Ok(services)
    }
}
