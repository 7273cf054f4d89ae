//! A window of time, and its recurrences.

use std::fmt;
use std::str::FromStr;

use chrono::{Days, FixedOffset, Months, NaiveDateTime, Offset, TimeDelta, TimeZone, Utc};
use chrono_tz::Tz;

use crate::proto::time::Time;
use crate::proto::units::{InvalidValue, keywords};

#[derive(
    Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize, schemars::JsonSchema,
)]
pub(crate) struct Window {
    pub(crate) start: Time,
    pub(crate) stop: Time,
}

keywords! {
    Recurrence, "a recurrence" { Daily = "daily", Weekly = "weekly", Monthly = "monthly" }
}

impl Recurrence {
    /// The fewest and the most days from one window to the next.
    pub(crate) fn days(self) -> (i64, i64) {
        match self {
            Self::Daily => (1, 1),
            Self::Weekly => (7, 7),
            Self::Monthly => (28, 31),
        }
    }

    /// A day that a month lacks becomes its last.
    fn advance(self, first: NaiveDateTime, times: u32) -> Option<NaiveDateTime> {
        match self {
            Self::Daily => first.checked_add_days(Days::new(times.into())),
            Self::Weekly => first.checked_add_days(Days::new(7 * u64::from(times))),
            Self::Monthly => first.checked_add_months(Months::new(times)),
        }
    }
}

/// The clock that a recurrence follows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Zone {
    Fixed(FixedOffset),
    Named(Tz),
}

impl Zone {
    pub(crate) fn utc() -> Self {
        Self::Fixed(Utc.fix())
    }

    fn local(self, time: Time) -> NaiveDateTime {
        match self {
            Self::Fixed(offset) => time.with_timezone(&offset).naive_local(),
            Self::Named(zone) => time.with_timezone(&zone).naive_local(),
        }
    }

    /// As RFC 5545 §3.3.5: a time that comes twice is the first, and one that the clocks skip is
    /// read with the offset from before the change.
    fn resolve(self, local: NaiveDateTime) -> Option<Time> {
        let offset = match self {
            Self::Fixed(offset) => offset,
            Self::Named(zone) => {
                let at = |local| zone.offset_from_local_datetime(&local).earliest();
                at(local).or_else(|| at(local.checked_sub_days(Days::new(1))?))?.fix()
            }
        };
        Some(offset.from_local_datetime(&local).single()?.to_utc())
    }
}

impl FromStr for Zone {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let text = text.trim();
        let named = chrono_tz::TZ_VARIANTS.iter().find(|tz| tz.name().eq_ignore_ascii_case(text));
        named.copied().map(Self::Named).or_else(|| text.parse().ok().map(Self::Fixed)).ok_or_else(
            || {
                InvalidValue::new(format!(
                    "{text:?} is not a time zone; name one like Europe/Paris"
                ))
            },
        )
    }
}

impl fmt::Display for Zone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(offset) => offset.fmt(f),
            Self::Named(zone) => f.write_str(zone.name()),
        }
    }
}

/// Every window starts at the first one's time of day in `zone`, and lasts as long.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Timetable {
    pub(crate) first: Window,
    pub(crate) recurrence: Option<Recurrence>,
    pub(crate) zone: Zone,
    /// No window starts after this.
    pub(crate) until: Option<Time>,
}

impl Timetable {
    pub(crate) fn once(first: Window) -> Self {
        Self { first, recurrence: None, zone: Zone::utc(), until: None }
    }

    pub(crate) fn length(&self) -> TimeDelta {
        self.first.stop - self.first.start
    }

    fn nth(&self, index: u32) -> Option<Window> {
        if index == 0 {
            return Some(self.first);
        }
        let local = self.recurrence?.advance(self.zone.local(self.first.start), index)?;
        let start =
            self.zone.resolve(local).filter(|&start| self.until.is_none_or(|u| start <= u))?;
        Some(Window { start, stop: start.checked_add_signed(self.length())? })
    }

    /// The windows that stop after `time`, each with its number.
    pub(crate) fn numbered_after(self, time: Time) -> impl Iterator<Item = (u32, Window)> {
        let days = (time - self.first.stop).num_days();
        let over = self.recurrence.map_or(0, |recurrence| days / recurrence.days().1 - 1);
        let windows = (over.max(0) as u32..).map_while(move |n| Some((n, self.nth(n)?)));
        windows.filter(move |(_, window)| window.stop > time)
    }

    pub(crate) fn after(self, time: Time) -> impl Iterator<Item = Window> {
        self.numbered_after(time).map(|(_, window)| window)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn starts(first: &str, recurrence: &str, zone: &str, after: &str) -> Vec<String> {
        let start = first.parse().unwrap();
        let timetable = Timetable {
            first: Window { start, stop: start + TimeDelta::minutes(30) },
            recurrence: recurrence.parse().ok(),
            zone: zone.parse().unwrap(),
            until: None,
        };
        let windows = timetable.after(after.parse().unwrap()).take(3);
        windows.map(|window| window.start.format("%F %R").to_string()).collect()
    }

    #[test]
    fn a_named_zone_is_followed_through_both_changes_of_the_clocks() {
        let paris = |after| starts("2027-01-01T02:30:00+01:00", "daily", "europe/paris", after);
        // On 28 March there is no 02:30, and on 31 October there are two.
        assert_eq!(
            paris("2027-03-27T00:00:00Z"),
            ["2027-03-27 01:30", "2027-03-28 01:30", "2027-03-29 00:30"]
        );
        assert_eq!(
            paris("2027-10-30T00:00:00Z"),
            ["2027-10-30 00:30", "2027-10-31 00:30", "2027-11-01 01:30"]
        );
    }

    #[test]
    fn a_fixed_offset_never_changes() {
        assert_eq!(
            starts("2027-03-21T02:30:00+01:00", "weekly", "+01:00", "2027-03-21T01:45:00Z"),
            ["2027-03-21 01:30", "2027-03-28 01:30", "2027-04-04 01:30"]
        );
    }

    #[test]
    fn a_month_that_lacks_the_day_takes_its_last_and_the_next_goes_back() {
        let monthly = |after| starts("2027-01-31T01:00:00+09:00", "monthly", "+09:00", after);
        assert_eq!(
            monthly("2027-01-01T00:00:00Z"),
            ["2027-01-30 16:00", "2027-02-27 16:00", "2027-03-30 16:00"]
        );
        assert_eq!(monthly("2040-02-01T00:00:00Z")[0], "2040-02-28 16:00");
    }

    #[test]
    fn a_single_window_is_over_at_its_stop() {
        let once = |after| starts("2027-01-01T00:00:00Z", "", "UTC", after).len();
        assert_eq!((once("2027-01-01T00:29:59Z"), once("2027-01-01T00:30:00Z")), (1, 0));
    }
}
