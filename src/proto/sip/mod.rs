//! SIP (RFC 3261) for a user agent behind one proxy, with MSRP and what Push OTA 2.3 §8 adds.

pub(crate) mod dialog;
pub(crate) mod digest;
pub(crate) mod field;
mod message;
pub(crate) mod msrp;
pub(crate) mod offer;
pub(crate) mod push;
pub(crate) mod roster;
#[cfg(test)]
mod tests;
pub(crate) mod transaction;
mod uri;

use super::units::keywords;
pub(crate) use message::{Message, Request, Response, Splitter};
pub(crate) use uri::Aor;

pub(crate) const PORT: u16 = 5060;
pub(crate) const SECURE_PORT: u16 = 5061;
/// The longest request that is safe on any path (RFC 3261 §18.1.1, RFC 3428 §8).
pub(crate) const SAFE_SIZE: usize = 1300;
pub(crate) const ASSERTED: &str = "P-Asserted-Identity";

keywords! {
    Transport, "a transport of SIP" { Udp = "udp", Tcp = "tcp", Tls = "tls" }
}
