//! Rates, sizes, durations and addresses as people write them.

use std::fmt;
use std::net::SocketAddr;
use std::num::NonZeroU64;
use std::str::FromStr;
use std::time::Duration;

/// A value that could not be read. The message says what to write instead.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidValue(String);

impl InvalidValue {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }
}

/// Declares an enum that is read, shown and serialised as one word for each variant.
macro_rules! keywords {
    ($(#[$meta:meta])* $name:ident, $what:literal { $($(#[$doc:meta])* $variant:ident = $word:literal),+ $(,)? }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, schemars::JsonSchema)]
        pub(crate) enum $name {
            $($(#[$doc])* #[serde(rename = $word)] $variant),+
        }

        impl $name {
            pub(crate) fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $word),+
                }
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::proto::units::InvalidValue;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                let mut all = [$(Self::$variant),+].into_iter();
                all.find(|known| known.as_str().eq_ignore_ascii_case(text.trim())).ok_or_else(|| {
                    let words = [$($word),+].join(", ");
                    Self::Err::new(format!("{text:?} is not {}; use one of {words}", $what))
                })
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                <String as serde::Deserialize>::deserialize(input)?.parse().map_err(serde::de::Error::custom)
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.as_str())
            }
        }
    };
}
pub(crate) use keywords;

/// A rate on the wire, with the IP and UDP headers counted: `20Mbit`, `1.5 Gbit/s` or `max`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate(Option<NonZeroU64>);

impl Rate {
    /// As fast as the system takes packets.
    pub const MAX: Self = Self(None);
    pub(crate) const DEFAULT: Self = Self(NonZeroU64::new(20_000_000));

    /// The next round rate that is at least this much.
    pub(crate) fn at_least(bits_per_second: f64) -> Self {
        let step = 10f64.powf(bits_per_second.max(1e3).log10().floor() - 2.0);
        Self(NonZeroU64::new(((bits_per_second / step).ceil() * step).max(1e3) as u64))
    }

    /// The rate, or `None` for [`Self::MAX`].
    pub fn bits_per_second(self) -> Option<u64> {
        self.0.map(NonZeroU64::get)
    }
}

impl FromStr for Rate {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        if text.trim().eq_ignore_ascii_case("max") {
            return Ok(Self::MAX);
        }
        let invalid = |why| InvalidValue(format!("{text:?} {why}; write it like \"20Mbit\""));
        let (number, unit) =
            split(text).ok_or_else(|| invalid(why_no_number(text, "is not a rate")))?;
        let unit = unit.replace(char::is_whitespace, "");
        let lower = unit.to_ascii_lowercase();
        let per_second = ["/s", "/sec", "/second", "ps", ""];
        let prefix = per_second
            .iter()
            .filter_map(|suffix| lower.strip_suffix(suffix))
            .find_map(|rest| rest.strip_suffix("bit").or(rest.strip_suffix("bits")))
            // A capital B is bytes, so here the case matters.
            .or_else(|| ["bps", "b/s", "b/sec"].iter().find_map(|suffix| unit.strip_suffix(suffix)))
            .ok_or_else(|| invalid("could be bits or bytes"))?;
        let scale = decimal_scale(prefix).ok_or_else(|| invalid("has an unknown unit"))?;
        match number * scale {
            bits @ 1e3..=1e12 => Ok(Self(NonZeroU64::new(bits.round() as u64))),
            _ => Err(invalid("is not between 1kbit and 1000Gbit")),
        }
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.bits_per_second() {
            None => f.write_str("max"),
            Some(bits @ 1_000_000_000..) => write!(f, "{}Gbit", bits as f64 / 1e9),
            Some(bits @ 1_000_000..) => write!(f, "{}Mbit", bits as f64 / 1e6),
            Some(bits) => write!(f, "{}kbit", bits as f64 / 1e3),
        }
    }
}

/// Reads a duration such as `500ms`, `30s`, `10m`, `1.5h`, `1h 30m` or `2d`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, InvalidValue> {
    const TEN_YEARS: f64 = 3650.0 * 86_400.0;
    let seconds = seconds(text).filter(|&seconds| seconds <= TEN_YEARS);
    seconds.map(Duration::from_secs_f64).ok_or_else(|| {
        let why = why_no_number(text, "is not a duration");
        InvalidValue(format!(
            "{text:?} {why}; write it like \"30s\", \"10m\" or \"2h\", up to ten years"
        ))
    })
}

/// Each term must have a smaller unit than the one before.
fn seconds(mut text: &str) -> Option<f64> {
    let (mut sum, mut last) = (0.0, f64::INFINITY);
    loop {
        let (number, rest) = split(text)?;
        text = rest.trim_start_matches(|c: char| c.is_ascii_alphabetic());
        let scale = match rest[..rest.len() - text.len()].to_ascii_lowercase().as_str() {
            "" if last.is_infinite() && text.is_empty() => 1.0,
            "ms" | "msec" | "millisecond" | "milliseconds" => 1e-3,
            "s" | "sec" | "secs" | "second" | "seconds" => 1.0,
            "m" | "min" | "mins" | "minute" | "minutes" => 60.0,
            "h" | "hr" | "hrs" | "hour" | "hours" => 3600.0,
            "d" | "day" | "days" => 86_400.0,
            "w" | "week" | "weeks" => 604_800.0,
            _ => return None,
        };
        (sum, last) = (sum + number * scale, Some(scale).filter(|&scale| scale < last)?);
        if text.is_empty() {
            return Some(sum);
        }
    }
}

/// A number of seconds for people to read, rounded up: `0.4s`, `42s`, `3m 20s` or `2h 05m`.
pub(crate) fn show_seconds(seconds: f64) -> String {
    match seconds.ceil() as u64 {
        ..10 => format!("{}s", (seconds * 10.0).ceil() / 10.0),
        whole @ ..120 => format!("{whole}s"),
        whole @ ..3600 => format!("{}m {:02}s", whole / 60, whole % 60),
        whole => format!("{}h {:02}m", whole.div_ceil(60) / 60, whole.div_ceil(60) % 60),
    }
}

/// Reads a number of bytes such as `500MB` or `4GiB`. A bare number is bytes.
pub fn parse_size(text: &str) -> Result<u64, InvalidValue> {
    let bytes = split(text).and_then(|(number, unit)| {
        let scale = match unit.to_ascii_lowercase().as_str() {
            "" => 1.0,
            "kib" => 2f64.powi(10),
            "mib" => 2f64.powi(20),
            "gib" => 2f64.powi(30),
            "tib" => 2f64.powi(40),
            unit => decimal_scale(unit.strip_suffix('b')?)?,
        };
        Some((number * scale).round() as u64)
    });
    bytes.ok_or_else(|| {
        let why = match split(text).and_then(|(_, unit)| decimal_scale(unit)) {
            Some(_) => "could count in 1000s or in 1024s",
            None => why_no_number(text, "is not a size"),
        };
        InvalidValue(format!("{text:?} {why}; write it like \"500MB\" or \"4GiB\""))
    })
}

pub(crate) fn parse_address(text: &str) -> Result<SocketAddr, InvalidValue> {
    text.trim().parse().map_err(|_| {
        InvalidValue(format!(
            "{text:?} is not an IP address with a port; write it like \"127.0.0.1:8080\", \
             \"239.255.0.1:3400\" or \"[ff15::1]:3400\""
        ))
    })
}

fn split(text: &str) -> Option<(f64, &str)> {
    let text = text.trim();
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let number = text[..text.len() - unit.len()].parse().ok()?;
    Some((number, unit.trim_start())).filter(|_| !unit.starts_with(','))
}

fn why_no_number(text: &str, otherwise: &'static str) -> &'static str {
    let has_comma =
        text.as_bytes().windows(3).any(|three| matches!(three, [b'0'..=b'9', b',', b'0'..=b'9']));
    if has_comma { "has a comma, which could mark decimals or thousands" } else { otherwise }
}

fn decimal_scale(prefix: &str) -> Option<f64> {
    match prefix.to_ascii_lowercase().as_str() {
        "" => Some(1.0),
        "k" | "kilo" => Some(1e3),
        "m" | "mega" => Some(1e6),
        "g" | "giga" => Some(1e9),
        "t" | "tera" => Some(1e12),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_read_as_people_write_them() {
        for text in [
            "20Mbit",
            " 20 Mbit/s",
            "20Mbps",
            "20mbit",
            "0.02Gbit",
            "20000kb/s",
            "20 MBit / sec",
            "20\u{a0}megabits/s",
            "20Mbitps",
        ] {
            assert_eq!(text.parse(), Ok(Rate::DEFAULT), "{text}");
        }
        assert_eq!("MAX".parse(), Ok(Rate::MAX));
        assert_eq!("1500kbit".parse::<Rate>().unwrap().to_string(), "1.5Mbit");
    }

    #[test]
    fn ambiguous_rates_are_refused_with_the_cause() {
        for text in ["20MB", "20m", "20", "20MBps", "20MB/s"] {
            let error = text.parse::<Rate>().unwrap_err().to_string();
            assert!(error.contains("bits or bytes"), "{error}");
        }
        for text in ["0Mbit", "-1Mbit", "1,5Mbit", "fast", "5Xbit"] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
    }

    #[test]
    fn durations_and_sizes_take_units() {
        assert_eq!(parse_duration("1.5 h"), Ok(Duration::from_secs(5400)));
        assert_eq!(parse_duration("250ms"), Ok(Duration::from_millis(250)));
        assert!(parse_duration("99999999999999999999999d").is_err());
        assert_eq!(parse_size("4GiB"), Ok(4 << 30));
        assert_eq!(parse_size("5 kB"), Ok(5000));
        for (text, seconds) in
            [("1h30m", 5400), ("3m 20s", 200), ("2 Weeks", 1_209_600), (" 5 ", 5)]
        {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs(seconds)), "{text}");
        }
        for text in ["1h30", "30m 1h", "1 000s", "1:30", "1 month", ""] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_comma_and_a_bare_prefix_are_named_as_the_cause() {
        for error in [
            "1,5Mbit".parse::<Rate>().err(),
            parse_duration("1,5h").err(),
            parse_size("1,000kB").err(),
        ] {
            assert!(error.unwrap().to_string().contains("decimals or thousands"));
        }
        assert!(parse_size("20m").unwrap_err().to_string().contains("1000s or in 1024s"));
    }
}
