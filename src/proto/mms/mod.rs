//! Multimedia messages: OMA's PDUs (WAP-209), and how 3GPP2 X.S0016-312 carries them in SIP.

mod address;
pub(crate) mod carriage;
mod pdu;
#[cfg(test)]
mod tests;

pub(crate) use address::Party;
pub(crate) use pdu::{Field, Kind, Pdu, Value};

pub(crate) const MEDIA_TYPE: &str = "application/vnd.wap.mms-message";
pub(crate) const APPLICATION: &str = "x-wap-application:mms.ua";

pub(crate) const YES: u8 = 0;
pub(crate) const NO: u8 = 1;
/// Of `X-Mms-Sender-Visibility`.
pub(crate) const HIDE: u8 = 0;

/// `X-Mms-Status`.
pub(crate) mod status {
    pub(crate) const EXPIRED: u8 = 0;
    pub(crate) const RETRIEVED: u8 = 1;
    pub(crate) const REJECTED: u8 = 2;
    pub(crate) const DEFERRED: u8 = 3;
    pub(crate) const UNRECOGNISED: u8 = 4;
    pub(crate) const INDETERMINATE: u8 = 5;
    pub(crate) const FORWARDED: u8 = 6;
}

/// `X-Mms-Response-Status`, in the codes of version 1.1.
pub(crate) mod response {
    pub(crate) const OK: u8 = 0;
    pub(crate) const TRY_LATER: u8 = 0x40;
    pub(crate) const DENIED: u8 = 0x61;
    pub(crate) const CORRUPT: u8 = 0x62;
    pub(crate) const UNRESOLVED: u8 = 0x63;
    pub(crate) const NOT_FOUND: u8 = 0x64;
    pub(crate) const NOT_ACCEPTED: u8 = 0x65;
}
