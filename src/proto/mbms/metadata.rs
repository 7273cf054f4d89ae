//! The metadata envelope, and the announcement file that holds it with its fragments
//! (TS 26.346 §11.1, Annex L.2).

use crate::proto::mime::{self, Headers, Part};
use crate::proto::time::{Time, XmlTime};
use crate::proto::xml::{Node, Writer, XmlError};

pub(crate) const ENVELOPE_TYPE: &str = "application/mbms-envelope+xml";

/// One document of an announcement that we make.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Fragment {
    pub(crate) location: String,
    pub(crate) media_type: &'static str,
    pub(crate) version: u64,
    pub(crate) text: String,
}

impl Fragment {
    /// Of version 1.
    pub(crate) fn new(location: String, media_type: &'static str, text: String) -> Self {
        Self { location, media_type, version: 1, text }
    }

    pub(crate) fn part(&self) -> Part<'_> {
        let headers = Headers::default().with("Content-Type", self.media_type);
        Part::new(headers.with("Content-Location", &self.location), &self.text)
    }
}

/// An envelope that only points to its fragments.
pub(crate) fn envelope(location: String, fragments: &[&Fragment]) -> Fragment {
    let mut xml = Writer::new("metadataEnvelope");
    xml.attribute("xmlns", "urn:3gpp:metadata:2005:MBMS:envelope");
    for fragment in fragments {
        xml.start("item")
            .attribute("metadataURI", &fragment.location)
            .attribute("version", fragment.version)
            .attribute("contentType", fragment.media_type)
            .end();
    }
    Fragment::new(location, ENVELOPE_TYPE, xml.finish())
}

/// An announcement file. It starts with its own MIME headers, so that it can stand alone.
pub(crate) fn file(envelope_location: String, fragments: &[&Fragment]) -> (String, Vec<u8>) {
    let envelope = envelope(envelope_location, fragments);
    let parts: Vec<_> = [&envelope].iter().chain(fragments).map(|f| f.part()).collect();
    let (content_type, body) = mime::write_related(ENVELOPE_TYPE, &parts);
    let mut file = Vec::new();
    let headers = Headers::default().with("MIME-Version", "1.0");
    headers.with("Content-Type", &content_type).write(&mut file);
    file.extend(body);
    (content_type, file)
}

/// What an envelope says of one fragment.
pub(super) struct Item {
    pub(super) uri: String,
    pub(super) version: u64,
    pub(super) valid_from: Option<Time>,
    pub(super) valid_until: Option<Time>,
    pub(super) embedded: Option<String>,
}

pub(super) fn read_envelope(document: &[u8]) -> Result<Vec<Item>, XmlError> {
    let item = |node: &Node| {
        let time = |name| Ok(node.value(name)?.map(|XmlTime(time)| time));
        Ok(Item {
            uri: node.get("metadataURI").unwrap_or_default().into(),
            version: node.value("version")?.unwrap_or(0),
            valid_from: time("validFrom")?,
            valid_until: time("validUntil")?,
            embedded: node.value("metadataFragment")?,
        })
    };
    Node::read_as("metadataEnvelope", document)?.all("item").map(item).collect()
}
