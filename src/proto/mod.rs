//! Codecs and state machines. Nothing here opens a socket or a file or reads a clock: time comes
//! in as an argument, and packets, events and deadlines come out.

pub(crate) mod batch;
pub(crate) mod cbs;
pub(crate) mod flute;
pub(crate) mod limits;
pub(crate) mod mbms;
pub(crate) mod meter;
pub(crate) mod mime;
pub(crate) mod mms;
pub(crate) mod multipart;
pub(crate) mod octets;
pub(crate) mod ota_http;
pub(crate) mod pap;
pub(crate) mod push;
pub(crate) mod schedule;
pub(crate) mod sip;
pub(crate) mod smpp;
pub(crate) mod text;
pub(crate) mod time;
pub(crate) mod units;
pub(crate) mod wap;
pub(crate) mod xml;
