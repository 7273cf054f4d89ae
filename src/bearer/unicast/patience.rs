//! Which time counts against a member's `patience`.

use std::time::Duration;

use chrono::Utc;

use crate::config::Carrier;
use crate::proto::time::Time;

#[derive(Clone, Default)]
pub(super) struct Patience {
    /// Until when the push stood in the gateway's own queue, which is no time that the terminal had.
    pub(super) queued_until: Time,
    paused_until: Time,
    /// The bearers that have been given their own time to find the terminal silent.
    awaited: Vec<Carrier>,
    was_called: bool,
}

impl Patience {
    /// When it last began afresh. That lies ahead while it does not run.
    pub(super) fn since(&self) -> Time {
        self.queued_until.max(self.paused_until)
    }

    pub(super) fn pause(&mut self, longest: Duration) {
        self.paused_until = Utc::now() + longest;
    }

    pub(super) fn resume(&mut self) {
        self.paused_until = self.paused_until.min(Utc::now());
    }

    /// Pauses once for each bearer, or a dead connection would use up the time of all others.
    pub(super) fn await_answer(&mut self, carrier: Carrier, longest: Duration) {
        if !self.awaited.contains(&carrier) {
            self.awaited.push(carrier);
            self.pause(longest);
        }
    }

    /// Pauses for the first call to the terminal.
    pub(super) fn await_call(&mut self, longest: Duration) {
        if !std::mem::replace(&mut self.was_called, true) {
            self.pause(longest);
        }
    }

    pub(super) fn awaited_bearers(&self) -> usize {
        self.awaited.len()
    }
}
