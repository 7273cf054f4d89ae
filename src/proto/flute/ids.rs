//! The numbers that name a session, an object and an FDT instance.

use std::fmt;
use std::str::FromStr;

use crate::proto::units::InvalidValue;

/// A Transport Session Identifier, of up to 48 bits. With the sender's address it names a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tsi(pub(super) u64);

impl Tsi {
    pub(crate) const DEFAULT: Self = Self(1);
    const MAX: u64 = (1 << 48) - 1;

    /// The number.
    pub fn get(self) -> u64 {
        self.0
    }

    fn invalid(value: impl fmt::Debug) -> InvalidValue {
        InvalidValue::new(format!("{value:?} is not a TSI; use 0-{}", Self::MAX))
    }
}

impl TryFrom<u64> for Tsi {
    type Error = InvalidValue;

    fn try_from(value: u64) -> Result<Self, InvalidValue> {
        match value {
            0..=Self::MAX => Ok(Self(value)),
            _ => Err(Self::invalid(value)),
        }
    }
}

impl FromStr for Tsi {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let value: u64 = text.trim().parse().map_err(|_| Self::invalid(text))?;
        value.try_into()
    }
}

impl fmt::Display for Tsi {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A Transport Object Identifier, of up to 112 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Toi(pub(crate) u128);

impl Toi {
    pub(crate) const FDT: Self = Self(0);
}

/// The 20-bit number of an FDT instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FdtInstanceId(u32);

impl FdtInstanceId {
    pub(crate) const COUNT: u32 = 1 << 20;

    /// Keeps the low 20 bits.
    pub(crate) fn wrapping(value: u32) -> Self {
        Self(value % Self::COUNT)
    }

    pub(crate) fn get(self) -> u32 {
        self.0
    }

    /// How far this ID is ahead of `other`, by the shorter way round (RFC 6726 §3.4.1).
    pub(crate) fn ahead_of(self, other: Self) -> i32 {
        (self.0.wrapping_sub(other.0) << 12).cast_signed() >> 12
    }
}

/// The version of FLUTE that a session speaks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Version {
    /// RFC 3926, which MBMS and BCAST use.
    #[default]
    V1 = 1,
    /// RFC 6726.
    V2 = 2,
}

impl FromStr for Version {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match text.trim() {
            "1" => Ok(Self::V1),
            "2" => Ok(Self::V2),
            _ => Err(InvalidValue::new(format!("there is no FLUTE version {text:?}; use 1 or 2"))),
        }
    }
}
