//! The numbers in the head of a page (TS 23.041 §9.4.1.2).

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::proto::units::{InvalidValue, keywords};

fn number(text: &str) -> Option<u16> {
    match text.trim().to_ascii_lowercase().split_once("0x") {
        Some(("", digits)) => u16::from_str_radix(digits, 16).ok(),
        _ => text.trim().parse().ok(),
    }
}

/// Any can be heard, but only one that may carry a push can be read from text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct MessageId(pub(crate) u16);

impl MessageId {
    /// What else it is known to be used for.
    pub(crate) fn other_use(self) -> Option<&'static str> {
        match self.0 {
            50 | 60 => Some("area information"),
            519 | 911 | 919..=928 => Some("public alerts in some countries"),
            40961..=41983 | 43008..=43016 | 44032..=45038 => Some("public alerts in Japan"),
            _ => None,
        }
    }
}

impl FromStr for MessageId {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let fault = match number(text) {
            None => "is no message ID",
            Some(4096..=4351) => "is for SIM data download",
            Some(4352..=6400) => "is for public warnings",
            Some(65535) => "is reserved",
            Some(id) => return Ok(Self(id)),
        };
        Err(InvalidValue::new(format!(
            "{text} {fault}; use one that the operator has given you, in 0-4095 or 6401-65534"
        )))
    }
}

impl fmt::Display for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

keywords! {
    /// How far a terminal can move and still know a message for a repeat.
    Scope, "a scope" { CellImmediate = "cell-immediate", Plmn = "plmn", LocationArea = "location-area", Cell = "cell" }
}

/// Two bits of scope, ten of message code and four of update number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Serial(pub(crate) u16);

impl Serial {
    pub(crate) const CODES: u16 = 1 << 10;

    pub(crate) fn new(scope: Scope, code: u16, update: u16) -> Self {
        Self((scope as u16) << 14 | (code % Self::CODES) << 4 | update & 0xf)
    }
}

/// The data coding scheme (TS 23.038 §5).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Dcs(pub(crate) u8);

impl Dcs {
    /// 8-bit data with a user data header, for the mobile equipment.
    pub(crate) const DEFAULT: Self = Self(0x95);

    pub(crate) fn is_binary(self) -> bool {
        matches!(self.0 & 0xfc, 0x44 | 0x54 | 0x94 | 0xe4 | 0xf4)
    }
}

impl FromStr for Dcs {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let dcs = number(text).and_then(|number| number.try_into().ok()).map(Self);
        dcs.filter(|dcs| dcs.is_binary()).ok_or_else(|| {
            InvalidValue::new(format!("{text} is no coding of 8-bit data; use 0x94-0x97, or 0x44, 0x54, 0xE4 or 0xF4 and the three after each"))
        })
    }
}
