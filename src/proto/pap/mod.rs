//! The Push Access Protocol (WAP-247), versions 1.0 to 2.3, and the addresses of PPG Service 2.3.

mod address;
pub(crate) mod request;
pub(crate) mod response;
pub(crate) mod uaprof;
mod version;

use crate::proto::units::keywords;
pub(crate) use address::{Address, AddressType};
pub(crate) use version::Dialect;

pub(crate) const MEDIA_TYPE: &str = "application/xml";

/// A status code (§8.13).
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Code(pub(crate) u16);

/// A code, and its `desc`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Status(pub(crate) Code, pub(crate) String);

impl Code {
    pub(crate) const OK: Self = Self(1000);
    pub(crate) const ACCEPTED: Self = Self(1001);
    pub(crate) const BAD_REQUEST: Self = Self(2000);
    pub(crate) const FORBIDDEN: Self = Self(2001);
    pub(crate) const ADDRESS_ERROR: Self = Self(2002);
    pub(crate) const ADDRESS_NOT_FOUND: Self = Self(2003);
    pub(crate) const PUSH_ID_NOT_FOUND: Self = Self(2004);
    pub(crate) const CAPABILITIES_MISMATCH: Self = Self(2005);
    pub(crate) const CAPABILITIES_NOT_SUPPORTED: Self = Self(2006);
    pub(crate) const DUPLICATE_PUSH_ID: Self = Self(2007);
    pub(crate) const CANCELLATION_NOT_POSSIBLE: Self = Self(2008);
    pub(crate) const INTERNAL_ERROR: Self = Self(3000);
    pub(crate) const VERSION_NOT_SUPPORTED: Self = Self(3002);
    pub(crate) const NOT_POSSIBLE: Self = Self(3003);
    pub(crate) const MULTIPLE_ADDRESSES_NOT_SUPPORTED: Self = Self(3005);
    pub(crate) const TRANSFORMATION_FAILURE: Self = Self(3006);
    pub(crate) const METHOD_NOT_POSSIBLE: Self = Self(3007);
    pub(crate) const CAPABILITIES_NOT_AVAILABLE: Self = Self(3008);
    pub(crate) const NETWORK_NOT_AVAILABLE: Self = Self(3009);
    pub(crate) const BEARER_NOT_AVAILABLE: Self = Self(3010);
    pub(crate) const SERVICE_FAILURE: Self = Self(4000);
    pub(crate) const SERVICE_UNAVAILABLE: Self = Self(4001);

    pub(crate) fn because(self, cause: impl std::fmt::Display) -> Status {
        Status(self, cause.to_string())
    }
}

keywords! {
    Method, "a delivery method" {
        NotSpecified = "notspecified",
        Unconfirmed = "unconfirmed",
        PreferConfirmed = "preferconfirmed",
        Confirmed = "confirmed",
        OneShot = "oneshot",
        ConfirmedWithResponse = "confirmed-with-response",
    }
}

impl Method {
    pub(crate) fn needs_confirmation(self) -> bool {
        matches!(self, Self::Confirmed | Self::ConfirmedWithResponse)
    }

    /// Whether the push waits for reports where there can be any.
    pub(crate) fn takes_confirmation(self) -> bool {
        !matches!(self, Self::Unconfirmed | Self::OneShot)
    }
}

keywords! {
    ReplaceMethod, "a way to replace" { All = "all", PendingOnly = "pending-only" }
}

/// A network or a bearer that an initiator asks for.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Wish {
    pub(crate) name: String,
    pub(crate) required: bool,
}

impl Wish {
    /// WDP's "Any" asks for nothing.
    pub(crate) fn new(name: Option<&str>, required: bool) -> Option<Self> {
        let name = name.filter(|name| !name.eq_ignore_ascii_case("any"))?;
        Some(Self { name: name.into(), required })
    }
}
