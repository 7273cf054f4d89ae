//! Client addresses (PPG Service 2.3 §6.1).

use std::net::{Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::proto::sip::Aor;
use crate::proto::units::{InvalidValue, keywords};

keywords! {
    AddressType, "a type of address" {
        User = "USER",
        Plmn = "PLMN",
        Ipv4 = "IPv4",
        Ipv6 = "IPv6",
        Man = "MAN",
        Uri = "URI",
        LocationArea = "PLMN-LAI",
        Cell = "PLMN-CGI",
    }
}

/// Two spellings of one address are equal. The gateway's name in it counts for nothing (§6).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Address {
    pub(crate) kind: AddressType,
    /// Unescaped, and in the usual form of its type.
    pub(crate) value: String,
}

impl Address {
    pub(crate) fn of_user(user: &Aor) -> Self {
        Self { kind: AddressType::Uri, value: user.to_string() }
    }
}

impl FromStr for Address {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let invalid = |why: &dyn std::fmt::Display| {
            InvalidValue::new(format!(
                "{text:?}: {why}; a channel is WAPPUSH=news/TYPE=USER@any.host"
            ))
        };
        let text = text.trim().trim_start_matches('/');
        // Real senders also write a name alone.
        let Some((_, specifier)) =
            text.split_once('=').filter(|(key, _)| key.eq_ignore_ascii_case("wappush"))
        else {
            let is_bare = !text.is_empty() && !text.contains(['=', '/', '@', ' ']);
            return if is_bare {
                Ok(Self { kind: AddressType::User, value: text.into() })
            } else {
                Err(invalid(&"it does not start with WAPPUSH="))
            };
        };
        let at = specifier
            .to_ascii_uppercase()
            .rfind("/TYPE=")
            .ok_or_else(|| invalid(&"it has no /TYPE="))?;
        let kind = specifier[at + "/TYPE=".len()..].split(['/', '@']).next().unwrap_or_default();
        let (kind, mut parts) =
            (kind.parse().map_err(|error| invalid(&error))?, specifier[..at].split('/'));
        let value = percent_decode_str(parts.next().unwrap_or_default()).decode_utf8_lossy();
        if !parts.all(|qualifier| {
            qualifier
                .split_once('=')
                .is_some_and(|(key, value)| !key.is_empty() && !value.is_empty())
        }) {
            return Err(invalid(&"a qualifier is not KEYWORD=VALUE"));
        }
        let value = usual_form(kind, &value)
            .ok_or_else(|| invalid(&format_args!("this is no address of type {kind}")))?;
        Ok(Self { kind, value })
    }
}

/// Without the gateway's name.
impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        const UNSAFE: &AsciiSet =
            &NON_ALPHANUMERIC.remove(b'+').remove(b'-').remove(b'.').remove(b'_');
        write!(f, "WAPPUSH={}/TYPE={}", utf8_percent_encode(&self.value, UNSAFE), self.kind)
    }
}

fn usual_form(kind: AddressType, value: &str) -> Option<String> {
    let digits = |text: &str, radix, lengths: std::ops::RangeInclusive<usize>| {
        lengths.contains(&text.len()) && text.chars().all(|c| c.is_digit(radix))
    };
    let location = |codes: usize| match &value.split('-').collect::<Vec<_>>()[..] {
        [mcc, mnc, rest @ ..]
            if digits(mcc, 10, 3..=3) && digits(mnc, 10, 2..=3) && rest.len() == codes =>
        {
            rest.iter().all(|code| digits(code, 16, 4..=4)).then(|| value.to_ascii_uppercase())
        }
        _ => None,
    };
    match kind {
        AddressType::User => (!value.is_empty()).then(|| value.into()),
        AddressType::Plmn => {
            let number = value.strip_prefix('+').unwrap_or(value).replace(['-', '.'], "");
            digits(&number, 10, 1..=20).then(|| format!("+{number}"))
        }
        AddressType::Ipv4 => {
            // The grammar allows leading zeros, which the standard library does not.
            let octets: Option<Vec<u8>> = value
                .split('.')
                .map(|part| part.parse().ok().filter(|_| digits(part, 10, 1..=3)))
                .collect();
            Some(Ipv4Addr::from(<[u8; 4]>::try_from(octets?).ok()?).to_string())
        }
        AddressType::Ipv6 => Some(value.parse::<Ipv6Addr>().ok()?.to_string()),
        AddressType::Man => digits(value, 10, 8..=8).then(|| value.into()),
        AddressType::Uri => match value.parse::<Aor>() {
            Ok(user) if !value.contains(";gr") => Some(user.to_string()),
            Ok(_) => Aor::gruu(value),
            Err(_) => url::Url::parse(value).ok().map(|_| value.into()),
        },
        AddressType::LocationArea => location(1),
        AddressType::Cell => location(2),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_type_of_address_is_read_with_its_escapes_and_qualifiers() {
        for (text, expected) in [
            ("WAPPUSH=a.b%40c.org/TYPE=USER@ppg.example", "USER a.b@c.org"),
            ("/wappush=news/zone=north/type=user/@ppg", "USER news"),
            ("WAPPUSH=2100000A%3A7874/TYPE=USER@rim.net", "USER 2100000A:7874"),
            ("push_all", "USER push_all"),
            ("WAPPUSH=+1-555.0100/TYPE=PLMN@p", "PLMN +15550100"),
            ("WAPPUSH=15550100/TYPE=PLMN@p", "PLMN +15550100"),
            ("WAPPUSH=192.000.002.001/TYPE=IPv4@p", "IPv4 192.0.2.1"),
            ("WAPPUSH=2001:0DB8:0000:0000:0000:0000:0000:0001/TYPE=ipv6@p", "IPv6 2001:db8::1"),
            ("WAPPUSH=12345678/TYPE=MAN@p", "MAN 12345678"),
            ("WAPPUSH=sip%3Aa%40b.org/TYPE=URI@p", "URI sip:a@b.org"),
            ("WAPPUSH=234-15-00a1/TYPE=PLMN-LAI@p", "PLMN-LAI 234-15-00A1"),
            ("WAPPUSH=234-150-00a1-ffff/TYPE=PLMN-CGI@p", "PLMN-CGI 234-150-00A1-FFFF"),
        ] {
            let Address { kind, value } = text.parse().unwrap();
            assert_eq!(format!("{kind} {value}"), expected);
            let address = Address { kind, value };
            assert_eq!(address.to_string().parse(), Ok(address));
        }
        for bad in [
            "",
            "news@p",
            "WAPPUSH=news",
            "WAPPUSH=/TYPE=USER@p",
            "WAPPUSH=a/b/TYPE=USER@p",
            "WAPPUSH=x/TYPE=PLMN@p",
            "WAPPUSH=1.2.3/TYPE=IPv4@p",
            "WAPPUSH=234-15-00a1/TYPE=PLMN-CGI@p",
            "WAPPUSH=1/TYPE=FAX@p",
        ] {
            assert!(bad.parse::<Address>().is_err(), "{bad}");
        }
    }
}
