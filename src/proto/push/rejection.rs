//! Why a terminal turns a push down: one number in WSP and in OTA-HTTP (Push OTA 2.3 §6.1.3.3, §7.4.2.1).

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Rejection(pub(crate) u16);

impl Rejection {
    pub(crate) const REQUESTED: Self = Self(234);
    pub(crate) const REFUSED: Self = Self(235);
    pub(crate) const NO_DESTINATION: Self = Self(236);
    pub(crate) const NO_RESOURCES: Self = Self(237);
    pub(crate) const UNKNOWN_TYPE: Self = Self(238);

    pub(crate) fn allows_retry(self) -> bool {
        matches!(self, Self::REQUESTED | Self::NO_RESOURCES)
    }
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = match self.0 {
            235 => "refused",
            236 => "no such application",
            237 => "short of resources",
            238 => "unknown content type",
            256 => "its capabilities keep changing",
            257 => "no such provisioning context",
            600 => "unsupported version",
            _ => "rejected",
        };
        write!(f, "{} {words}", self.0)
    }
}
