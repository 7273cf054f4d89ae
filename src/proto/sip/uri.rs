//! A user's public identity.

use std::fmt;
use std::str::FromStr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::field;
use crate::proto::units::InvalidValue;

const MAX_LEN: usize = 256;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'+')
    .remove(b'~')
    .remove(b'!')
    .remove(b'\'');

/// An address of record: a `sip:` or `tel:` URI without its parameters, in one spelling
/// (RFC 3261 §10.3). It is safe in any header.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Aor(String);

impl Aor {
    /// From a header such as `To`.
    pub(crate) fn of(value: &str) -> Option<Self> {
        field::uri(value).parse().ok()
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    /// The user, and the host with any port. A `tel:` URI has neither.
    pub(crate) fn parts(&self) -> Option<(&str, &str)> {
        let rest = self.0.strip_prefix("sip:")?;
        Some(rest.split_once('@').unwrap_or(("", rest)))
    }

    /// What a gateway is called in this user's domain, unless it is given a name.
    pub(crate) fn usual_gateway(&self) -> Option<Self> {
        Some(Self(format!("sip:pushcast@{}", self.parts()?.1)))
    }

    /// The URI of the one terminal that `uri` names, if it names one (RFC 5627).
    pub(crate) fn gruu(uri: &str) -> Option<String> {
        let is_plain = |id: &&str| {
            id.len() <= MAX_LEN
                && id.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.:%+".contains(&b))
        };
        let id = field::parameter(uri.split('?').next()?, "gr").filter(is_plain)?;
        Some(format!(
            "{};gr{}{id}",
            uri.parse::<Self>().ok()?,
            if id.is_empty() { "" } else { "=" }
        ))
    }

    fn read(text: &str) -> Option<String> {
        let (scheme, rest) = text.trim().split_once(':')?;
        let rest = rest.split('?').next()?;
        match &*scheme.to_ascii_lowercase() {
            "tel" => {
                let digits =
                    rest.split(';').next()?.strip_prefix('+')?.replace(['-', '.', '(', ')'], "");
                (!digits.is_empty() && digits.bytes().all(|b| b.is_ascii_digit()))
                    .then(|| format!("tel:+{digits}"))
            }
            "sip" | "sips" => {
                let (user, host) =
                    rest.split_once('@').map_or((None, rest), |(user, host)| (Some(user), host));
                let host = host.split(';').next()?.to_ascii_lowercase();
                let is_host =
                    host.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._:[]".contains(&b));
                if host.is_empty()
                    || !is_host
                    || user.is_some_and(|user| user.is_empty() || user.contains([':', ' ']))
                {
                    return None;
                }
                let user = user.map(|user| percent_decode_str(user).collect::<Vec<_>>());
                Some(user.map_or(format!("sip:{host}"), |user| {
                    format!("sip:{}@{host}", percent_encode(&user, ESCAPED))
                }))
            }
            _ => None,
        }
    }
}

impl FromStr for Aor {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        Self::read(text).filter(|uri| uri.len() <= MAX_LEN).map(Self).ok_or_else(|| {
            InvalidValue::new(format!(
                "{text:?} is not an address like sip:alice@example.org or tel:+15550100"
            ))
        })
    }
}

impl fmt::Display for Aor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
