//! The documents and procedures around an MBMS download session (TS 26.346 §5.2, §7.3, §9, §11).

pub(crate) mod directory;
pub(crate) mod metadata;
pub(crate) mod procedures;
pub(crate) mod ranges;
pub(crate) mod repair;
pub(crate) mod report;
pub(crate) mod schedule;
pub(crate) mod sdp;
pub(crate) mod usd;

pub(crate) const SCHEMA_VERSION_NAMESPACE: &str = "urn:3gpp:metadata:2009:MBMS:schemaVersion";
/// The namespace of what we add to announcements; see `usd/announcement.xsd`.
const EXTENSION: &str = "urn:x-pushcast:announcement:1";
