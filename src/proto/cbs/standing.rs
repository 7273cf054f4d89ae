//! How a broadcast stands at one controller, and what that one's answers make of it.

use serde::{Deserialize, Serialize};

use super::Cell;
use super::cbsp::{Cause, Frame, Kind};
use crate::proto::time::Time;
use crate::proto::units::keywords;

keywords! {
    #[derive(Default)]
    Phase, "a phase" {
        /// It has been written, and there is no answer.
        #[default]
        Offered = "offered",
        /// Every cell has turned it down for now.
        Deferred = "deferred",
        Refused = "refused",
        Repeating = "repeating",
        Finished = "finished",
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct CellReport {
    pub(crate) cell: Cell,
    pub(crate) fault: Option<Cause>,
    pub(crate) broadcasts: Option<u16>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Standing {
    pub(crate) centre: String,
    pub(crate) phase: Phase,
    /// At any time, for any cell.
    pub(crate) accepted: bool,
    /// Writes that may or may not have taken effect.
    pub(crate) unanswered: u32,
    /// When its last broadcast there is over.
    pub(crate) until: Time,
    pub(crate) cells: Vec<CellReport>,
    /// If any, the cells that are still owed it, now that the others have had their repeats.
    pub(crate) owed: Vec<Cell>,
}

impl Standing {
    /// Whether the controller may be sending it.
    pub(crate) fn may_hold(&self) -> bool {
        self.phase == Phase::Repeating || (self.phase != Phase::Finished && self.unanswered > 0)
    }

    pub(crate) fn faults(&self) -> impl Iterator<Item = (Cell, Cause)> {
        self.cells.iter().filter_map(|report| Some((report.cell, report.fault?)))
    }

    pub(super) fn report(&mut self, cell: Cell) -> &mut CellReport {
        let index = self.cells.iter().position(|report| report.cell == cell).unwrap_or_else(|| {
            self.cells.push(CellReport { cell, fault: None, broadcasts: None });
            self.cells.len() - 1
        });
        &mut self.cells[index]
    }

    /// Takes the answer to a write, and says whether some cell may take it later.
    pub(super) fn take_write(
        &mut self,
        answer: &Frame,
        is_complete: bool,
        mut failures: Vec<(Cell, Cause)>,
    ) -> bool {
        // Where its serial number is in use, that is by an earlier write of ours if there was one.
        let is_rewrite = self.accepted || self.unanswered > 1;
        let in_use = failures
            .extract_if(.., |(_, cause)| is_rewrite && *cause == Cause::IN_USE)
            .map(|(cell, _)| cell);
        let named = answer.cells.iter().copied().chain(answer.counts.iter().map(|&(cell, _)| cell));
        let sending: Vec<_> = named.filter(|&cell| cell != Cell::ALL).chain(in_use).collect();
        if is_complete || !sending.is_empty() {
            (self.accepted, self.phase) = (true, Phase::Repeating);
        }
        self.unanswered = self.unanswered.saturating_sub(1);
        self.cells.retain(|report| {
            report.fault.is_none_or(|cause| !self.owed.is_empty() && !cause.is_passing())
        });
        sending.into_iter().for_each(|cell| self.report(cell).fault = None);
        failures.iter().for_each(|&(cell, cause)| self.report(cell).fault = Some(cause));
        failures.iter().any(|(_, cause)| cause.is_passing())
    }

    /// Takes the answer to a KILL or a query, and says whether the controller is rid of it.
    pub(super) fn take_counts(
        &mut self,
        request: Kind,
        answer: &Frame,
        failures: &[(Cell, Cause)],
    ) -> bool {
        for &(cell, count) in answer.counts.iter().filter(|(_, count)| count.is_some()) {
            self.report(cell).broadcasts = count;
        }
        let mut causes = failures.iter().map(|&(_, cause)| cause);
        // A controller forgets a message once it has sent it often enough.
        let names_none = !failures.is_empty()
            && answer.counts.is_empty()
            && answer.cells.iter().all(|cell| *cell == Cell::ALL);
        match request {
            Kind::KILL => !causes.any(Cause::is_passing),
            _ => names_none && causes.all(|cause| cause == Cause::UNKNOWN_REFERENCE),
        }
    }

    /// If it may go on, it is still owed to the cells that have had no room for it.
    pub(super) fn end_repeats(&mut self, may_go_on: bool) {
        let mut owed: Vec<_> =
            self.faults().filter(|(_, cause)| cause.is_passing()).map(|(cell, _)| cell).collect();
        let kind = owed.first().map(|first| first.kind());
        owed.retain(|cell| Some(cell.kind()) == kind);
        self.phase = Phase::Finished;
        if may_go_on && !(self.accepted && owed.is_empty()) {
            (self.phase, self.unanswered, self.owed) = (Phase::Deferred, 0, owed);
        }
    }
}
