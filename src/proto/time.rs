//! The caller's clocks, NTP's 32-bit seconds, and times as people and documents write them.

use std::ops::Add;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use chrono::{DateTime, FixedOffset, NaiveDateTime, SecondsFormat, SubsecRound, Utc};

use super::units::{InvalidValue, parse_duration};

pub(crate) type Time = DateTime<Utc>;

/// Reads RFC 3339 with any offset, `now`, or a span from now such as `+10m`; to the millisecond.
pub(crate) fn parse_time(text: &str, now: Time) -> Result<DateTime<FixedOffset>, InvalidValue> {
    let time = match (text.trim(), text.trim().strip_prefix('+')) {
        (word, _) if word.eq_ignore_ascii_case("now") => Some(now.fixed_offset()),
        (_, Some(span)) => Some((now + parse_duration(span)?).fixed_offset()),
        (text, None) => DateTime::parse_from_rfc3339(text).ok(),
    };
    time.map(|time| time.trunc_subsecs(3)).ok_or_else(|| {
        InvalidValue::new(format!(
            "{text:?} is not a time; write it like 2027-01-15T08:00:00+01:00 (with its offset, \
             or Z), now or +10m"
        ))
    })
}

/// An `xs:dateTime`. One with no offset is in UTC, as 3GPP's documents have it.
#[derive(Clone, Copy)]
pub(crate) struct XmlTime(pub(crate) Time);

impl std::str::FromStr for XmlTime {
    type Err = chrono::ParseError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().or_else(|_| text.parse().map(|time: NaiveDateTime| time.and_utc())).map(Self)
    }
}

impl std::fmt::Display for XmlTime {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0.to_rfc3339_opts(SecondsFormat::AutoSi, true))
    }
}

/// One reading of both clocks: timers run on `instant`, and expiry on `wall`, which may jump.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Now {
    pub(crate) instant: Instant,
    pub(crate) wall: SystemTime,
}

impl Add<Duration> for Now {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self { instant: self.instant + span, wall: self.wall + span }
    }
}

/// Seconds since 1900, modulo 2^32.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct NtpSeconds(pub(crate) u32);

impl NtpSeconds {
    pub(crate) const AT_UNIX_EPOCH: u64 = 2_208_988_800;

    pub(crate) fn at(time: SystemTime) -> Self {
        Self((unix_seconds(time) + Self::AT_UNIX_EPOCH) as u32)
    }

    /// The time that this value names in the era nearest to `now` (RFC 6726 §3.3).
    pub(crate) fn resolve(self, now: SystemTime) -> SystemTime {
        let ahead = self.0.wrapping_sub(Self::at(now).0).cast_signed();
        UNIX_EPOCH + Duration::from_secs(unix_seconds(now).saturating_add_signed(ahead.into()))
    }
}

fn unix_seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |d| d.as_secs())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn utc(text: &str) -> SystemTime {
        chrono::DateTime::parse_from_rfc3339(text).unwrap().into()
    }

    #[test]
    fn a_time_takes_any_offset_but_needs_one() {
        let read = |text| {
            parse_time(text, utc("2027-01-01T00:00:00Z").into()).map(|t| t.to_utc().to_string())
        };
        assert_eq!(read("2027-01-15T08:00:00+05:45").unwrap(), "2027-01-15 02:15:00 UTC");
        assert_eq!(read("2027-01-15 08:00:00-03:30").unwrap(), "2027-01-15 11:30:00 UTC");
        assert_eq!(read("+1.5h").unwrap(), "2027-01-01 01:30:00 UTC");
        assert_eq!(read(" NOW ").unwrap(), "2027-01-01 00:00:00 UTC");
        for text in ["2027-01-15T08:00:00", "2027-02-30T08:00:00Z", "tomorrow", "-10m", "+", ""] {
            assert!(read(text).is_err(), "{text}");
        }
    }

    #[test]
    fn the_rfc_example_crosses_into_the_next_era() {
        let (start, end) = (utc("2036-02-07T00:00:00Z"), utc("2036-02-09T00:00:00Z"));
        assert_eq!(NtpSeconds::at(start).0, 4_294_944_000);
        assert_eq!(NtpSeconds::at(end).0, 149_504);
        assert_eq!(NtpSeconds(149_504).resolve(start), end);
        assert_eq!(NtpSeconds(4_294_944_000).resolve(end), start);
    }
}
