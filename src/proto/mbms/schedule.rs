//! The schedule description, which says when a service is on the air (TS 26.346 §11.2A).

use std::collections::HashMap;

use chrono::{Datelike, TimeDelta};

use super::SCHEMA_VERSION_NAMESPACE;
use crate::proto::schedule::{Recurrence, Timetable, Window, Zone};
use crate::proto::time::{Time, XmlTime};
use crate::proto::xml::{Boolean, Node, Writer, XmlError};

pub(crate) const MEDIA_TYPE: &str = "application/mbms-schedule+xml";
/// How many windows are spelt out of a recurrence that has no pattern in UTC.
const SPELT_OUT: usize = 32;

/// From 2000 to 2200. A schedule has no other way to say "always".
pub(crate) const ALWAYS: Window = Window {
    start: Time::from_timestamp_nanos(946_684_800_000_000_000),
    stop: Time::from_timestamp_nanos(7_258_118_400_000_000_000),
};

pub(crate) fn write(service_id: &str, timetables: &[Timetable], now: Time) -> String {
    let mut xml = Writer::new("scheduleDescription");
    xml.attribute("xmlns", "urn:3gpp:metadata:2011:MBMS:scheduleDescription")
        .attribute("xmlns:sv", SCHEMA_VERSION_NAMESPACE)
        .leaf("sv:schemaVersion", 3);
    xml.start("serviceSchedule").attribute("serviceId", service_id);
    for timetable in timetables {
        if recurs_in_utc(timetable) {
            write_session(&mut xml, timetable);
        } else {
            for window in timetable.after(now).take(SPELT_OUT) {
                write_session(&mut xml, &Timetable::once(window));
            }
        }
    }
    xml.finish()
}

/// A pattern counts in UTC, and says nothing of months that lack the day.
fn recurs_in_utc(&Timetable { first, recurrence, zone, .. }: &Timetable) -> bool {
    match (recurrence, zone) {
        (_, Zone::Named(_)) => false,
        (Some(Recurrence::Monthly), Zone::Fixed(offset)) => {
            first.start.day() <= 28 && first.start.with_timezone(&offset).day() == first.start.day()
        }
        (_, Zone::Fixed(_)) => true,
    }
}

fn write_session(xml: &mut Writer, &Timetable { first, recurrence, until, .. }: &Timetable) {
    xml.start("sessionSchedule")
        .leaf("start", XmlTime(first.start))
        .leaf("stop", XmlTime(first.stop));
    if let Some(recurrence) = recurrence {
        xml.leaf("reoccurencePattern", recurrence);
        xml.leaf("reoccurenceStopTime", XmlTime(until.unwrap_or(ALWAYS.stop)));
    }
    xml.leaf("sv:delimiter", 0).leaf("sv:delimiter", 0).end();
}

#[derive(Clone, Debug, PartialEq)]
struct Entry {
    timetable: Timetable,
    /// How many windows there are.
    times: u32,
    /// The first window's index; each further one has the next.
    index: Option<u32>,
}

/// The times to listen.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Schedule {
    entries: Vec<Entry>,
    /// By index, the windows that are moved or cancelled.
    overrides: HashMap<u32, Option<Window>>,
}

impl Schedule {
    pub(crate) fn of(windows: impl IntoIterator<Item = Window>) -> Self {
        let entry = |window| Entry { timetable: Timetable::once(window), times: 1, index: None };
        Self { entries: windows.into_iter().map(entry).collect(), overrides: HashMap::new() }
    }

    /// Takes the parts for this service; where the document names none such, all of it.
    pub(crate) fn read(document: &[u8], service_id: &str) -> Result<Self, XmlError> {
        let root = Node::read_as("scheduleDescription", document)?;
        let is_ours = |part: &Node| part.get("serviceId") == Some(service_id);
        let named = root.all("serviceSchedule").any(is_ours);
        let mut schedule = Self::default();
        for part in root.all("serviceSchedule").filter(|part| !named || is_ours(part)) {
            for session in part.all("sessionSchedule") {
                schedule.entries.extend(read_session(session)?);
            }
            for change in part.all("sessionScheduleOverride") {
                let cancelled = change.value("cancelled")?.is_some_and(|Boolean(is)| is);
                let window = read_window(change, "stop")?.filter(|_| !cancelled);
                let index = change.value::<u32>("index")?.filter(|_| cancelled || window.is_some());
                schedule.overrides.extend(index.map(|index| (index, window)));
            }
            if part.child("sessionSchedule").is_none() {
                let deliveries = part.all("fileSchedule").flat_map(|file| file.all("deliveryInfo"));
                for delivery in deliveries {
                    schedule.entries.extend(Self::of(read_window(delivery, "end")?).entries);
                }
            }
        }
        Ok(schedule)
    }

    /// Of the windows that stop after `time`, the one that starts first.
    pub(crate) fn next(&self, time: Time) -> Option<Window> {
        let planned = self.entries.iter().filter_map(|entry| {
            let is_overridden = |n: u32| {
                entry.index.is_some_and(|first| self.overrides.contains_key(&first.wrapping_add(n)))
            };
            let windows = entry.timetable.numbered_after(time);
            windows.take_while(|&(n, _)| n < entry.times).find(|&(n, _)| !is_overridden(n))
        });
        let moved = self.overrides.values().flatten().copied().filter(|window| window.stop > time);
        planned.map(|(_, window)| window).chain(moved).min_by_key(|window| window.start)
    }

    /// Whether it leaves no time out from `time` until a day later.
    pub(crate) fn is_unbroken_from(&self, time: Time) -> bool {
        self.next(time).is_some_and(|w| w.start <= time && w.stop > time + TimeDelta::days(1))
    }
}

fn read_window(node: &Node, stop: &str) -> Result<Option<Window>, XmlError> {
    let times = node.value("start")?.zip(node.value(stop)?);
    Ok(times.map(|(XmlTime(start), XmlTime(stop))| Window { start, stop }))
}

fn read_session(session: &Node) -> Result<Option<Entry>, XmlError> {
    let Some(first) = read_window(session, "stop")?.filter(|window| window.start < window.stop)
    else {
        return Ok(None);
    };
    let timetable = Timetable {
        recurrence: session.value("reoccurencePattern")?,
        until: session.value("reoccurenceStopTime")?.map(|XmlTime(until)| until),
        ..Timetable::once(first)
    };
    // Whether the count includes the first window is not clear, and listening once more is safe.
    let times = session.value("numberOfTimes")?.map_or(u32::MAX, |n: u32| n.saturating_add(1));
    Ok(Some(Entry { timetable, times, index: session.value("index")? }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn time(text: &str) -> Time {
        format!("2027-{text}:00Z").parse().unwrap()
    }

    fn starts(schedule: &Schedule, from: Time) -> Vec<Time> {
        let windows = std::iter::successors(schedule.next(from), |last| schedule.next(last.stop));
        windows.take(12).map(|window| window.start).collect()
    }

    #[test]
    fn a_reader_finds_the_very_windows_of_every_kind_of_timetable() {
        let first = Window { start: time("01-31T23:00"), stop: time("01-31T23:30") };
        let now = time("03-20T00:00");
        for recurrence in ["daily", "weekly", "monthly"] {
            for zone in ["+00:00", "+02:00", "Europe/Paris"] {
                let timetable = Timetable {
                    recurrence: recurrence.parse().ok(),
                    zone: zone.parse().unwrap(),
                    until: Some(time("11-01T00:00")),
                    first,
                };
                let read = Schedule::read(write("s", &[timetable], now).as_bytes(), "s").unwrap();
                let expected: Vec<_> = timetable.after(now).take(12).map(|w| w.start).collect();
                assert_eq!(starts(&read, now), expected, "{recurrence} in {zone}");
            }
        }
    }

    #[test]
    fn overrides_cancel_and_move_single_windows() {
        let document = br#"<scheduleDescription><serviceSchedule><sessionSchedule>
            <start>2027-01-01T10:00:00</start><stop>2027-01-01T12:00:00+01:00</stop>
            <reoccurencePattern>daily</reoccurencePattern><numberOfTimes>3</numberOfTimes>
            <index>7</index></sessionSchedule><sessionScheduleOverride index="8" cancelled="1"/>
            <sessionScheduleOverride index="9"><start>2027-01-03T20:00:00Z</start>
            <stop>2027-01-03T21:00:00Z</stop></sessionScheduleOverride>
            </serviceSchedule></scheduleDescription>"#;
        assert_eq!(
            starts(&Schedule::read(document, "any").unwrap(), time("01-01T00:00")),
            ["01-01T10:00", "01-03T20:00", "01-04T10:00"].map(time)
        );
    }
}
