//! One message, with its schedule and its standings. It is stored as it is here.

use std::collections::BTreeMap;
use std::str::FromStr;

use chrono::TimeDelta;
use serde::{Deserialize, Serialize};

use super::cbsp::{Frame, Kind};
use super::{Cell, CellMessage, Phase, Standing};
use crate::proto::time::Time;
use crate::proto::units::{InvalidValue, keywords, parse_duration};

keywords! {
    /// In the order of CBSP's codes.
    Category, "a category" { High = "high", Background = "background", Normal = "normal" }
}

/// The time from one broadcast to the next, in the units that a page takes.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize, Deserialize)]
pub(crate) struct Period(pub(crate) u16);

impl Period {
    const UNIT: TimeDelta = TimeDelta::milliseconds(1883);
    /// The longest that every controller reads alike, and long enough for any message.
    pub(crate) const DEFAULT: Self = Self(15);

    pub(crate) fn span(self) -> TimeDelta {
        Self::UNIT * self.0.into()
    }
}

impl FromStr for Period {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match (parse_duration(text)?.as_secs_f64() / Self::UNIT.as_seconds_f64()).round() {
            units @ 1.0..=4095.0 => Ok(Self(units as u16)),
            _ => {
                Err(InvalidValue::new(format!("{text:?} is not a period; use \"2s\" to \"128m\"")))
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Broadcast {
    pub(crate) message: CellMessage,
    /// Of one kind.
    pub(crate) cells: Vec<Cell>,
    pub(crate) category: Category,
    pub(crate) period: Period,
    pub(crate) count: u16,
    /// It is written to a controller once at most.
    pub(crate) once: bool,
    pub(crate) centres: Vec<String>,
    /// The key of another.
    pub(crate) replaces: Option<String>,
    /// From then on it is not written, and is killed wherever it may be.
    pub(crate) ends: Time,
    /// Its push has gone out another way, and no longer waits for it.
    pub(crate) is_unattended: bool,
    /// It was ended before its time.
    pub(crate) withdrawn: bool,
    /// By the controller's name.
    pub(crate) standings: BTreeMap<String, Standing>,
}

impl Broadcast {
    pub(crate) fn is_accepted(&self) -> bool {
        self.standings.values().any(|standing| standing.accepted)
    }

    pub(crate) fn may_have_aired(&self) -> bool {
        self.standings.values().any(|standing| standing.accepted || standing.unanswered > 0)
    }

    /// As many broadcasts as start before `stop`. It is never 0, which one peer takes for "for
    /// ever" and another for "once".
    fn count_until(&self, stop: Time, now: Time) -> u16 {
        let periods =
            (stop.min(self.ends) - now).as_seconds_f64() / self.period.span().as_seconds_f64();
        (periods.ceil() as u16).min(self.count).max(1)
    }

    /// The write for a controller, and when it will be over there.
    pub(super) fn write(&self, standing: &Standing, now: Time) -> (Frame, Time) {
        let CellMessage { id, serial, dcs, pages } = self.message.clone();
        let is_repeating = standing.phase == Phase::Repeating;
        let count = self.count_until(if is_repeating { standing.until } else { self.ends }, now);
        let until = now + self.period.span() * count.into() + Period(pages.len() as u16).span();
        let frame = Frame {
            id: Some(id),
            new_serial: Some(serial),
            cells: if standing.owed.is_empty() { &self.cells } else { &standing.owed }.clone(),
            category: Some(self.category),
            period: Some(self.period),
            count: Some(count),
            dcs: Some(dcs),
            pages,
            ..Frame::new(Kind::WRITE)
        };
        (frame, if is_repeating { standing.until } else { until })
    }

    /// A KILL or a status query.
    pub(super) fn request(&self, kind: Kind) -> Frame {
        Frame {
            id: Some(self.message.id),
            old_serial: Some(self.message.serial),
            cells: self.cells.clone(),
            ..Frame::new(kind)
        }
    }

    /// Whether one request can put this in place of `old`. Where that takes more room it may
    /// fail, after which osmo-bsc is left with a freed message in its schedule.
    pub(super) fn fits_in_place_of(&self, old: &Self) -> bool {
        (self.message.id, self.period, &self.cells) == (old.message.id, old.period, &old.cells)
            && self.message.pages.len() <= old.message.pages.len()
    }
}
