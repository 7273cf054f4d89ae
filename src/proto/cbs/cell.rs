//! Cells and groups of them (TS 23.003 §4).

use std::fmt;
use std::str::FromStr;

use bytes::{Buf, BufMut};
use serde::{Deserialize, Serialize};

use crate::proto::octets::Malformed;
use crate::proto::units::InvalidValue;

/// A part that is left out stands for any.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Cell {
    /// The digits of the country and the network, packed as on the wire.
    plmn: Option<[u8; 3]>,
    lac: Option<u16>,
    ci: Option<u16>,
}

impl Cell {
    /// Every cell of a controller.
    pub(crate) const ALL: Self = Self { plmn: None, lac: None, ci: None };

    /// What two have in common, if anything.
    pub(crate) fn intersect(self, other: Self) -> Option<Self> {
        fn part<T: PartialEq + Copy>(a: Option<T>, b: Option<T>) -> Option<Option<T>> {
            a.zip(b).is_none_or(|(a, b)| a == b).then_some(a.or(b))
        }
        Some(Self {
            plmn: part(self.plmn, other.plmn)?,
            lac: part(self.lac, other.lac)?,
            ci: part(self.ci, other.ci)?,
        })
    }

    /// CBSP's discriminator. A list holds one kind only.
    pub(crate) fn kind(self) -> u8 {
        match (self.plmn, self.lac, self.ci) {
            (Some(_), _, Some(_)) => 0,
            (None, Some(_), Some(_)) => 1,
            (None, None, Some(_)) => 2,
            (Some(_), _, None) => 4,
            (None, Some(_), None) => 5,
            (None, None, None) => 6,
        }
    }

    pub(super) fn put(self, out: &mut Vec<u8>) {
        out.extend(self.plmn.iter().flatten());
        self.lac.into_iter().chain(self.ci).for_each(|part| out.put_u16(part));
    }

    pub(super) fn take(kind: u8, input: &mut &[u8]) -> Result<Self, Malformed> {
        let (plmn, lac, ci) = match kind & 0xf {
            0 => (true, true, true),
            1 => (false, true, true),
            2 => (false, false, true),
            4 => (true, true, false),
            5 => (false, true, false),
            6 => (false, false, false),
            _ => return Err(Malformed("it names cells in an unknown way")),
        };
        let mut digits = [0; 3];
        Ok(Self {
            plmn: plmn.then(|| input.try_copy_to_slice(&mut digits)).transpose()?.map(|()| digits),
            lac: lac.then(|| input.try_get_u16()).transpose()?,
            ci: ci.then(|| input.try_get_u16()).transpose()?,
        })
    }
}

/// As in a PLMN-LAI or PLMN-CGI address (PPG Service 2.3 §6.1).
impl FromStr for Cell {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let digits = |text: &str| {
            text.chars().map(|c| Some(c.to_digit(10)? as u8)).collect::<Option<Vec<_>>>()
        };
        let code = |text: &str| {
            u16::from_str_radix(text, 16).ok().filter(|_| text.len() == 4 && !text.starts_with('+'))
        };
        let read = || {
            let parts: Vec<_> = text.trim().split('-').collect();
            let &[mcc, mnc, lac, ref ci @ ..] = &parts[..] else { return None };
            let (&[a, b, c], &[d, e, ref f @ ..]) = (&digits(mcc)?[..], &digits(mnc)?[..]) else {
                return None;
            };
            Some(Self {
                plmn: Some([b << 4 | a, f.first().unwrap_or(&0xf) << 4 | c, e << 4 | d]),
                lac: Some(code(lac)?),
                ci: ci.first().map_or(Some(None), |ci| code(ci).map(Some))?,
            })
            .filter(|_| f.len() <= 1 && ci.len() <= 1)
        };
        read().ok_or_else(|| {
            InvalidValue::new(format!("{text:?} is no area or cell; write MCC-MNC-LAC or MCC-MNC-LAC-CI, with four hexadecimal digits in the last two, like \"901-70-0017-002A\""))
        })
    }
}

impl fmt::Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plmn = self.plmn.map(|[a, b, c]| {
            let mnc = format!("{:x}{:x}{:x}", c & 0xf, c >> 4, b >> 4);
            format!("{:x}{:x}{:x}-{}", a & 0xf, a >> 4, b & 0xf, mnc.trim_end_matches('f'))
        });
        match (plmn, self.lac, self.ci) {
            (None, None, None) => f.write_str("every cell"),
            (plmn, lac, ci) => {
                write!(f, "{}-", plmn.as_deref().unwrap_or("*-*"))?;
                lac.map_or(Ok(()), |lac| write!(f, "{lac:04X}"))?;
                ci.map_or(Ok(()), |ci| {
                    write!(f, "{}-{ci:04X}", if lac.is_none() { "*" } else { "" })
                })
            }
        }
    }
}
