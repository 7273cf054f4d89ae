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

/// The status codes of §8.13 that this gateway gives.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Code {
    Ok = 1000,
    Accepted = 1001,
    BadRequest = 2000,
    Forbidden = 2001,
    AddressError = 2002,
    AddressNotFound = 2003,
    PushIdNotFound = 2004,
    CapabilitiesMismatch = 2005,
    CapabilitiesNotSupported = 2006,
    DuplicatePushId = 2007,
    CancellationNotPossible = 2008,
    InternalError = 3000,
    VersionNotSupported = 3002,
    MultipleAddressesNotSupported = 3005,
    MethodNotPossible = 3007,
    CapabilitiesNotAvailable = 3008,
    NetworkNotAvailable = 3009,
    BearerNotAvailable = 3010,
    ServiceFailure = 4000,
    ServiceUnavailable = 4001,
}

/// A code, and its `desc`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Status(pub(crate) Code, pub(crate) String);

impl Code {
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
