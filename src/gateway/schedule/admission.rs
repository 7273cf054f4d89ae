//! Whether a delivery can be done in its time, and what it would need if not.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use chrono::TimeDelta;

use crate::gateway::dispatch::MARGIN;
use crate::gateway::{Bearer, Channel, Refusal};
use crate::proto::mbms::schedule::ALWAYS;
use crate::proto::schedule::Window;
use crate::proto::schedule::fit::{self, Load, Misfit};
use crate::proto::time::{Time, XmlTime};
use crate::proto::units::{Rate, show_seconds};
use crate::store::{Session, SessionState, StoreError, Terms};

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
        format!("the stop, {stop}, has passed; the gateway's clock says {}", XmlTime(now))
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

/// The seconds that one sending takes in the next window, beside the channel's other sessions.
///
/// A window that is under way must hold all of it, but one that recurs may be skipped. With
/// `whole_windows`, it is judged as if it were just beginning.
pub(crate) fn fit(
    channel: &Channel,
    (terms, wire_bytes): (&Terms, u64),
    others: &[Session],
    now: Time,
    whole_windows: bool,
) -> Result<f64, Refusal> {
    let rates = channel.bearers.iter().filter_map(|bearer| bearer.rate().bits_per_second());
    let Some(rate) = rates.min().map(|bits| bits as f64) else {
        return Ok(0.0);
    };
    let load = |terms: &Terms, bytes: u64, window: Window| Load {
        start: (window.start - now).as_seconds_f64(),
        stop: (window.stop - MARGIN - now).as_seconds_f64(),
        work: 8.0 * bytes as f64 / rate,
        weight: terms.priority.weight().into(),
        interval: terms.carousel.map(|interval| interval.as_secs_f64()),
    };
    let mut windows: Vec<_> = terms.timetable.after(now + MARGIN).take(WINDOWS).collect();
    if !whole_windows && windows.len() == 1 {
        windows[0].start = windows[0].start.max(now);
    }
    let mut first = None;
    for window in windows {
        let planned = others.iter().filter(|other| other.state != SessionState::Draft);
        let overlapping = planned.flat_map(|other| {
            let theirs = other.terms.timetable.after(window.start).take(4 * WINDOWS);
            let theirs = theirs.take_while(|theirs| theirs.start < window.stop);
            theirs
                .map(|theirs| Window { start: theirs.start.max(other.created_at), ..theirs })
                .map(|theirs| (&other.id, load(&other.terms, other.files.wire_bytes, theirs)))
        });
        let (ids, loads): (Vec<_>, Vec<_>) = overlapping.unzip();
        let takes = fit::fit(load(terms, wire_bytes, window), &loads);
        first.get_or_insert(takes.map_err(|misfit| refuse(&misfit, window, rate, &ids))?);
    }
    Ok(first.unwrap_or(0.0))
}

fn refuse(misfit: &Misfit, window: Window, rate: f64, others: &[&String]) -> Refusal {
    let (ours, needed) = (Rate::at_least(rate), Rate::at_least(rate * misfit.speed));
    let has = show_seconds((window.stop - window.start).as_seconds_f64());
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
