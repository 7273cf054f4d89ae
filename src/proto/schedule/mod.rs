//! When deliveries are on the air, and how they share a channel.

pub(crate) mod fit;
mod priority;
mod timetable;

pub(crate) use priority::{Priority, Share};
pub(crate) use timetable::{Recurrence, Timetable, Window, Zone};
