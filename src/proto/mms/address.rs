//! MMS addresses (WAP-209 §8), and whom they stand for.

use std::fmt;
use std::str::FromStr;

use crate::proto::push::ChannelName;
use crate::proto::sip::Aor;
use crate::proto::units::InvalidValue;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Party {
    User(Aor),
    Channel(ChannelName),
}

impl FromStr for Party {
    type Err = InvalidValue;

    /// A number, an address like e-mail's, a SIP URI, or a channel's name.
    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let bare = text
            .trim()
            .strip_suffix('>')
            .and_then(|rest| rest.rsplit_once('<'))
            .map_or(text.trim(), |(_, inner)| inner);
        let (value, kind) = bare
            .to_ascii_uppercase()
            .rfind("/TYPE=")
            .map_or((bare, ""), |at| (&bare[..at], &bare[at + 6..]));
        let party = if kind.eq_ignore_ascii_case("PLMN")
            || (value.starts_with('+') && !value.contains('@'))
        {
            format!("tel:+{}", value.trim_start_matches('+')).parse().map(Self::User)
        } else if value.contains(['@', ':']) {
            value.parse().or_else(|_| format!("sip:{value}").parse()).map(Self::User)
        } else {
            value.parse().map(Self::Channel)
        };
        party.map_err(|_| {
            InvalidValue::new(format!(
                "{text:?} is neither like alice@example.org nor a number nor a channel"
            ))
        })
    }
}

/// As a PDU has it.
impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Channel(name) => write!(f, "{name}"),
            Self::User(aor) => match aor.as_str().split_at(4) {
                ("tel:", number) => write!(f, "{number}/TYPE=PLMN"),
                (_, address) if address.contains('@') => f.write_str(address),
                // A host alone would pass for a channel.
                _ => aor.fmt(f),
            },
        }
    }
}
