//! The User Service Description bundle, which points to a service's SDP (TS 26.346 §11.2).

use super::SCHEMA_VERSION_NAMESPACE;
use crate::proto::xml::{self, Writer, XmlError};

pub(crate) const MEDIA_TYPE: &str = "application/mbms-user-service-description+xml";

pub(crate) struct UserService<'a> {
    pub(crate) id: &'a str,
    pub(crate) name: &'a str,
    pub(crate) sdp_uri: &'a str,
}

impl UserService<'_> {
    /// A bundle of this one service, with the delimiters of schema version 1.
    pub(crate) fn write(&self) -> String {
        let mut xml = Writer::new("bundleDescription");
        xml.attribute("xmlns", "urn:3GPP:metadata:2005:MBMS:userServiceDescription")
            .attribute("xmlns:sv", SCHEMA_VERSION_NAMESPACE);
        xml.start("userServiceDescription").attribute("serviceId", self.id).leaf("name", self.name);
        xml.start("deliveryMethod")
            .attribute("sessionDescriptionURI", self.sdp_uri)
            .leaf("sv:delimiter", 0)
            .end();
        xml.leaf("sv:delimiter", 0).end().leaf("sv:schemaVersion", 1);
        xml.finish()
    }
}

/// The URIs of the SDP files that a bundle points to.
pub(crate) fn session_uris(bundle: &[u8]) -> Result<Vec<String>, XmlError> {
    let mut uris = Vec::new();
    xml::read(bundle, |element| {
        if element.name == "deliveryMethod" {
            uris.extend(element.get("sessionDescriptionURI").map(String::from));
        }
        Ok(())
    })?;
    Ok(uris)
}
