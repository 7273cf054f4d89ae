//! The caller's clocks, NTP's 32-bit seconds, and times as people and documents write them.

use std::ops::Add;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use chrono::{
    DateTime, FixedOffset, NaiveDate, NaiveDateTime, NaiveTime, Offset, SecondsFormat, SubsecRound,
    Utc,
};

use super::units::{InvalidValue, parse_duration};

pub(crate) type Time = DateTime<Utc>;

/// Reads a date and time with its offset, `now`, or a span from now such as `+10m`; to the millisecond.
pub(crate) fn parse_time(text: &str, now: Time) -> Result<DateTime<FixedOffset>, InvalidValue> {
    let time = match (text.trim(), text.trim().strip_prefix('+')) {
        (word, _) if word.eq_ignore_ascii_case("now") => Ok(now.fixed_offset()),
        (_, Some(span)) => Ok((now + parse_duration(span)?).fixed_offset()),
        (text, None) => written(text, None),
    };
    time.map(|time| time.trunc_subsecs(3)).map_err(|why| {
        InvalidValue::new(format!(
            "{text:?} {why}; write it like 2027-01-15T08:00:00+01:00 (with its offset, \
             or Z), now or +10m"
        ))
    })
}

/// RFC 3339, and what people make of it: `2026-12-24 18:00+01:00`, `2026/12/24 6:00 UTC`.
fn written(text: &str, usual: Option<FixedOffset>) -> Result<DateTime<FixedOffset>, &'static str> {
    const NO_TIME: &str = "is not a time";
    let text = text.trim().to_ascii_uppercase();
    let (date, rest) =
        text.split_at(text.find(|c: char| c == 'T' || c.is_whitespace()).unwrap_or(text.len()));
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit());
    let date = match date.trim_end_matches([',', '.']).split(['-', '/', '.']).collect::<Vec<_>>()[..]
    {
        ref parts if !parts.iter().all(|part| is_number(part)) => return Err(NO_TIME),
        [year, month, day] if year.len() == 4 => format!("{year}-{month}-{day}"),
        [first, second, ..] if first.len() <= 2 => {
            let is_month = |part: &str| part.parse().is_ok_and(|number: u8| number <= 12);
            return Err(match is_month(first) && is_month(second) {
                true => "could have the day or the month first",
                false => "does not start with its year",
            });
        }
        _ => return Err(NO_TIME),
    };
    let date: NaiveDate = date.parse().map_err(|_| "is on no day of the calendar")?;
    let rest = rest.strip_prefix('T').unwrap_or(rest).trim_start();
    let zone = rest.trim_start_matches(|c: char| c.is_ascii_digit() || c == ':' || c == '.');
    let time: NaiveTime = match &rest[..rest.len() - zone.len()] {
        "" => return Err("has no time of day"),
        time => time.parse().map_err(|_| NO_TIME)?,
    };
    let offset = match zone.trim_start() {
        "" => usual.ok_or("has no offset, and so could be in any time zone")?,
        zone if zone.starts_with("AM") || zone.starts_with("PM") => {
            return Err("is not by the 24-hour clock");
        }
        zone => offset(zone).ok_or("does not end in an offset from UTC")?,
    };
    date.and_time(time).and_local_timezone(offset).single().ok_or(NO_TIME)
}

/// Names other than UTC's are refused: CST and IST each stand for three zones.
fn offset(zone: &str) -> Option<FixedOffset> {
    let rest = ["UTC", "GMT", "Z", ""].iter().find_map(|name| zone.strip_prefix(name))?;
    let rest = rest.trim_start().replace('−', "-");
    if rest.is_empty() {
        return Some(Utc.fix());
    }
    let (sign, digits) = rest.split_at_checked(1)?;
    let digits = match digits.split_once(':') {
        Some((hours, minutes)) if minutes.len() == 2 => format!("{hours:0>2}{minutes}"),
        None if matches!(digits.len(), 1 | 2) => format!("{digits:0>2}00"),
        _ => digits.into(),
    };
    format!("{sign}{digits}").parse().ok().filter(|_| digits.len() == 4)
}

/// An `xs:dateTime`, or a time as people write it. One with no offset is in UTC, as 3GPP's documents
/// have it.
#[derive(Clone, Copy)]
pub(crate) struct XmlTime(pub(crate) Time);

impl std::str::FromStr for XmlTime {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        // The schema's type also has years before 0 and after 9999.
        let is_far = text.starts_with(['+', '-']);
        let far = text.parse().or_else(|_| text.parse().map(|time: NaiveDateTime| time.and_utc()));
        let time = match far.ok().filter(|_| is_far) {
            Some(time) => Ok(time),
            None => written(text, Some(Utc.fix())).map(|time| time.to_utc()),
        };
        time.map(Self).map_err(|why| {
            InvalidValue::new(format!("{text:?} {why}; write it like 2027-01-15T08:00:00Z"))
        })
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
    fn times_are_read_as_people_write_them() {
        let expected: Time = utc("2026-12-24T17:00:00Z").into();
        for text in [
            "2026-12-24 18:00+01:00",
            " 2026-12-24t17:00:00.000z ",
            "2026/12/24  18:00 +0100",
            "2026-12-24 17:00 utc",
            "2026-12-24 9:00 GMT-8",
            "2026-12-24T22:30+5:30",
            "2026-12-24\u{a0}16:00−01",
        ] {
            assert_eq!(
                parse_time(text, expected).map(|time| time.to_utc()),
                Ok(expected),
                "{text}"
            );
            assert_eq!(text.parse().map(|XmlTime(time)| time), Ok(expected), "{text}");
        }
        assert_eq!("2026-12-24 17:00".parse().map(|XmlTime(time)| time), Ok(expected));
    }

    #[test]
    fn an_ambiguous_time_is_refused_with_the_cause() {
        for (text, cause) in [
            ("03/04", "the day or the month first"),
            ("03.04.2027 18:00Z", "the day or the month first"),
            ("03-04-27T18:00:00Z", "the day or the month first"),
            ("2027-03-04", "no time of day"),
            ("2027-02-30 18:00Z", "no day of the calendar"),
            ("2027-03-04 18:00 CST", "offset from UTC"),
            ("2027-03-04 6:00 PM +01:00", "24-hour clock"),
            ("24.12.2026 18:00Z", "does not start with its year"),
            ("2027-03-04 6:00+01:00x", "offset from UTC"),
        ] {
            for error in [parse_time(text, Time::UNIX_EPOCH).err(), text.parse::<XmlTime>().err()] {
                assert!(error.unwrap().to_string().contains(cause), "{text}");
            }
        }
        let error = parse_time("2027-03-04 18:00", Time::UNIX_EPOCH).unwrap_err();
        assert!(error.to_string().contains("any time zone"));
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
