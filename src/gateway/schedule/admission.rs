//! Whether a delivery can be done in its time, and what it would need if not.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use chrono::{TimeDelta, Utc};

use crate::gateway::dispatch::MARGIN;
use crate::gateway::{Bearer, Channel, Refusal};
use crate::proto::limits;
use crate::proto::mbms::schedule::ALWAYS;
use crate::proto::schedule::Window;
use crate::proto::schedule::fit::{self, Load, Misfit};
use crate::proto::time::{Time, XmlTime};
use crate::proto::units::{Rate, show_seconds};
use crate::store::{StoreError, Terms};

/// How many of a session's coming windows are checked.
const WINDOWS: usize = 8;
const MIN_CAROUSEL: Duration = Duration::from_millis(100);

pub(crate) fn check_terms(terms: &Terms, now: Time) -> Result<(), Refusal> {
    let timetable = &terms.timetable;
    let (start, stop) = (XmlTime(timetable.first.start), XmlTime(timetable.first.stop));
    let period = timetable.recurrence.map(|recurrence| TimeDelta::days(recurrence.days().0));
    Err(Refusal::Invalid(if stop.0 <= start.0 {
        format!("the stop, {stop}, is not after the start, {start}")
    } else if start.0 < Time::UNIX_EPOCH || stop.0.max(timetable.until.unwrap_or(now)) > ALWAYS.stop
    {
        "times must lie between 1970 and 2200".into()
    } else if period.is_some_and(|period| timetable.length() > period) {
        "the window is longer than its recurrence; the stop is that of the first window".into()
    } else if timetable.until.is_some_and(|until| period.is_none() || until < start.0) {
        "the end of the recurrence needs a recurrence, and must not be before the start".into()
    } else if timetable.after(now + MARGIN).next().is_none() {
        format!(
            "the stop, {stop}, has passed and no window follows; the gateway's clock says {}",
            XmlTime(now)
        )
    } else if terms.carousel.is_some_and(|interval| interval < MIN_CAROUSEL) {
        "the carousel's interval is too short; use 100ms or more".into()
    } else {
        return Ok(());
    }))
}

/// The most that any bearer takes on the wire for files of these sizes.
pub(crate) async fn weigh(
    channel: &Channel,
    sizes: Vec<u64>,
    content: Option<PathBuf>,
) -> Result<u64, Refusal> {
    let bearers = channel.bearers.clone();
    let total = move |bearer: &Arc<dyn Bearer>| -> std::io::Result<u64> {
        sizes.iter().try_fold(0u64, |sum, &size| {
            Ok(sum.saturating_add(bearer.wire_bytes(size, content.as_deref())?))
        })
    };
    let most = move || {
        bearers.iter().try_fold(0, |most, bearer| total(bearer).map(|bytes| bytes.max(most)))
    };
    let weighed = tokio::task::spawn_blocking(most).await.map_err(std::io::Error::other);
    Ok(weighed.flatten().map_err(StoreError::from)?)
}

/// What a delivery asks of a channel, in bytes on the wire.
#[derive(Clone, Copy)]
pub(crate) struct Demand<'a> {
    pub(crate) id: &'a str,
    pub(crate) terms: &'a Terms,
    /// For one sending of all its files.
    pub(crate) bytes: u64,
    /// Of those, what a window that is open has yet to carry.
    pub(crate) unsent: u64,
}

impl<'a> Demand<'a> {
    pub(crate) fn new(terms: &'a Terms, bytes: u64) -> Self {
        Self { id: "", terms, bytes, unsent: bytes }
    }
}

/// A channel from now on, with the sessions that it already has.
pub(crate) struct Airtime<'a> {
    /// Of its slowest bearer, in bits a second.
    rate: f64,
    now: Time,
    others: Vec<Demand<'a>>,
}

impl<'a> Airtime<'a> {
    pub(crate) fn new(channel: &Channel, others: Vec<Demand<'a>>) -> Self {
        let rates = channel.bearers.iter().filter_map(|bearer| bearer.rate().bits_per_second());
        Self {
            rate: rates.min().map_or(f64::INFINITY, |bits| bits as f64),
            now: Utc::now(),
            others,
        }
    }

    fn load(&self, Demand { terms, bytes, unsent, .. }: Demand<'_>, window: Window) -> Load {
        let seconds = |bytes| 8.0 * bytes as f64 / self.rate;
        Load {
            start: (window.start - self.now).as_seconds_f64().max(0.0),
            stop: (window.stop - MARGIN - self.now).as_seconds_f64(),
            work: seconds(if window.start <= self.now { unsent } else { bytes }),
            weight: terms.priority.weight().into(),
            upkeep: terms.carousel.map_or(0.0, |interval| seconds(bytes) / interval.as_secs_f64()),
        }
    }

    /// The first of the others' windows that overlap this one, each with its session.
    fn rivals(&self, window: Window) -> (Vec<&'a str>, Vec<Load>) {
        let overlapping = self.others.iter().flat_map(|&other| {
            let theirs = other.terms.timetable.after(window.start.max(self.now)).take(4 * WINDOWS);
            let theirs = theirs.take_while(move |theirs| theirs.start < window.stop);
            theirs.map(move |theirs| (other.id, self.load(other, theirs)))
        });
        let mut rivals: Vec<_> = overlapping.collect();
        rivals.sort_by(|a, b| a.1.start.total_cmp(&b.1.start));
        limits::RIVAL_WINDOWS.first(rivals).unzip()
    }

    /// The seconds that sending every file once takes in the next window.
    pub(crate) fn estimate(&self, demand: Demand<'_>) -> f64 {
        let whole = Demand { unsent: demand.bytes, ..demand };
        let window = demand.terms.timetable.after(self.now).next();
        window.map_or(0.0, |window| fit::takes(self.load(whole, window), &self.rivals(window).1))
    }

    /// Refuses what would not fit, or would keep another from fitting. A window that is under way
    /// need not hold all of it if another follows.
    pub(crate) fn admit(&self, demand: Demand<'_>) -> Result<(), Refusal> {
        let windows: Vec<_> = demand.terms.timetable.after(self.now).take(WINDOWS).collect();
        for &window in &windows {
            let (load, (ids, rivals)) = (self.load(demand, window), self.rivals(window));
            match fit::fit(load, &rivals) {
                Err(Misfit { displaces: None, .. })
                    if window.start <= self.now && windows.len() > 1 => {}
                Err(misfit) => return Err(refuse(&misfit, load, self.rate, &ids)),
                Ok(()) => {}
            }
        }
        Ok(())
    }
}

fn refuse(misfit: &Misfit, load: Load, rate: f64, others: &[&str]) -> Refusal {
    let (ours, needed) = (Rate::at_least(rate), Rate::at_least(rate * misfit.speed));
    let has = show_seconds(load.stop - load.start + MARGIN.as_seconds_f64() - 1e-6);
    let needs = show_seconds(misfit.takes + MARGIN.as_seconds_f64());
    Refusal::Unfit(match misfit.displaces {
        Some(index) => format!(
            "session {} would no longer fit its window; this needs a lower priority, another time, \
             or a rate of {needed} in place of {ours}",
            others[index]
        ),
        None => format!(
            "it does not fit its window of {has}: it needs {needs} at {ours}{}, or a rate of {needed}",
            if others.is_empty() { "" } else { " shared with other sessions" }
        ),
    })
}
