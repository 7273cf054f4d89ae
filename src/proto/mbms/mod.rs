//! The documents that announce an MBMS download session (TS 26.346 §5.2, §7.3, §11.2).

pub(crate) mod sdp;
pub(crate) mod usd;

pub(crate) const SCHEMA_VERSION_NAMESPACE: &str = "urn:3gpp:metadata:2009:MBMS:schemaVersion";
