//! What to ask of one controller next, so that it comes to hold what the board says it should.
//! It lives as long as a connection, and has one request open at a time.

use std::collections::HashMap;

use chrono::TimeDelta;

use super::board::Entry;
use super::cbsp::{Cause, Frame, Kind};
use super::{Board, Broadcast, Category, Cell, Interface, MessageId, Phase, Standing};
use crate::proto::time::Time;

const KILL_RETRY: TimeDelta = TimeDelta::seconds(5);
const WOKEN: usize = 4;
const MAX_RETRY: TimeDelta = TimeDelta::seconds(30);

#[derive(Debug)]
pub(crate) enum Step {
    /// The key of a broadcast, and a request about it.
    Ask(String, Box<Frame>),
    /// Until then, or until the board changes.
    Wait(Time),
}

/// In the order of their urgency.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Errand {
    Replace,
    Kill,
    Write,
    Query,
}

#[derive(Clone, Copy)]
struct Plan {
    write_at: Option<Time>,
    kill_from: Time,
    query_at: Option<Time>,
    deferrals: u32,
    may_replace: bool,
}

impl Default for Plan {
    /// A new connection may be to a controller that has lost everything.
    fn default() -> Self {
        Self {
            write_at: Some(Time::MIN_UTC),
            kill_from: Time::MIN_UTC,
            query_at: None,
            deferrals: 0,
            may_replace: true,
        }
    }
}

pub(crate) struct Agenda {
    controller: String,
    centre: String,
    interface: Interface,
    /// By the turn of their entries.
    plans: HashMap<u64, Plan>,
    latest_turn: u64,
    /// Some controllers never answer a status query.
    pub(crate) queries: bool,
}

impl Agenda {
    pub(crate) fn new(controller: &str, centre: &str, interface: Interface) -> Self {
        let (controller, centre) = (controller.into(), centre.into());
        Self {
            controller,
            centre,
            interface,
            plans: HashMap::new(),
            latest_turn: 0,
            queries: interface == Interface::Cbsp,
        }
    }

    fn plan(&self, entry: &Entry) -> Plan {
        self.plans.get(&entry.turn).copied().unwrap_or_default()
    }

    fn standing<'a>(&self, broadcast: &'a Broadcast) -> Option<&'a Standing> {
        broadcast.standings.get(&self.controller)
    }

    /// Plans for what has left the board are dropped here.
    pub(crate) fn next(&mut self, board: &mut Board, now: Time) -> Step {
        let entries = || board.entries.values();
        self.plans = entries().filter_map(|entry| self.plans.remove_entry(&entry.turn)).collect();
        if entries().any(|entry| entry.turn > self.latest_turn) {
            self.latest_turn = entries().map(|entry| entry.turn).max().unwrap_or(0);
            self.wake_deferred(board, now);
        }
        let heads = self.heads(board, now);
        let errands = board.entries.iter().flat_map(|(key, entry)| {
            let is_head =
                heads.get(&entry.broadcast.message.id).is_none_or(|&turn| turn == entry.turn);
            let write = self.write_at(entry, now).filter(|_| is_head).map(|at| {
                match self.predecessor(board, entry) {
                    Some(_) => (at, Errand::Replace),
                    None => (at, Errand::Write),
                }
            });
            let errands = write.into_iter().chain(self.upkeep(entry));
            errands.map(move |(at, errand)| (at.max(now), errand, urgency(entry), key))
        });
        match errands.min() {
            Some((at, errand, _, key)) if at == now => self.begin(board, key.clone(), errand, now),
            later => Step::Wait(later.map_or(Time::MAX_UTC, |(at, ..)| at)),
        }
    }

    /// The most urgent of those that wait for room get the first try at it: when some has come
    /// free, and before a newcomer could take it.
    fn wake_deferred(&mut self, board: &Board, now: Time) {
        let is_deferred =
            |entry: &&Entry| self.plan(entry).deferrals > 0 && self.write_at(entry, now).is_some();
        let mut deferred: Vec<_> =
            board.entries.values().filter(is_deferred).map(urgency).collect();
        deferred.sort_unstable();
        for (_, turn) in deferred.into_iter().take(WOKEN) {
            self.plans.entry(turn).or_default().write_at = Some(now);
        }
    }

    fn write_at(&self, entry: &Entry, now: Time) -> Option<Time> {
        let broadcast = &entry.broadcast;
        let is_owed = self.standing(broadcast).is_none_or(|standing| match standing.phase {
            Phase::Finished => false,
            // osmo-cbc keeps what it has taken; what it may have is deleted first.
            _ if self.interface == Interface::Ecbe => !standing.may_hold(),
            Phase::Repeating => !broadcast.once && now < standing.until,
            Phase::Offered | Phase::Deferred | Phase::Refused => true,
        });
        let is_wanted = now < broadcast.ends
            && (entry.is_awaited || broadcast.is_unattended || broadcast.is_accepted());
        self.plan(entry)
            .write_at
            .filter(|_| is_owed && is_wanted && broadcast.centres.contains(&self.centre))
    }

    /// The KILL and the query of what the controller may hold.
    fn upkeep(&self, entry: &Entry) -> impl Iterator<Item = (Time, Errand)> + use<> {
        let (plan, ends) = (self.plan(entry), entry.broadcast.ends);
        let held = self.standing(&entry.broadcast).filter(|standing| standing.may_hold());
        let kill =
            held.map(|standing| match (standing.phase == Phase::Repeating, self.interface) {
                (true, _) => ends.min(standing.until),
                (false, Interface::Cbsp) => ends,
                (false, Interface::Ecbe) => Time::MIN_UTC,
            });
        let query = held.and(plan.query_at).filter(|_| self.queries).map(|at| (at, Errand::Query));
        kill.map(|at| (at.max(plan.kill_from), Errand::Kill)).into_iter().chain(query)
    }

    /// At osmo-cbc, the turn of the one broadcast of each ID that is there or goes there next.
    fn heads(&self, board: &Board, now: Time) -> HashMap<MessageId, u64> {
        let mut heads = HashMap::new();
        for entry in board.entries.values().filter(|_| self.interface == Interface::Ecbe) {
            let is_held = self.standing(&entry.broadcast).is_some_and(Standing::may_hold);
            if is_held || self.write_at(entry, now).is_some() {
                let rank = (!is_held, urgency(entry));
                let head = heads.entry(entry.broadcast.message.id).or_insert(rank);
                *head = rank.min(*head);
            }
        }
        heads.into_iter().map(|(id, (_, (_, turn)))| (id, turn)).collect()
    }

    fn predecessor<'a>(&self, board: &'a Board, entry: &Entry) -> Option<&'a Broadcast> {
        let old = board.get(entry.broadcast.replaces.as_ref()?)?;
        let is_there = self.standing(old)?.phase == Phase::Repeating;
        (is_there && self.plan(entry).may_replace && entry.broadcast.fits_in_place_of(old))
            .then_some(old)
    }

    fn begin(&mut self, board: &mut Board, key: String, errand: Errand, now: Time) -> Step {
        let entry = &board.entries[&key];
        let (broadcast, plan) = (&entry.broadcast, self.plans.entry(entry.turn).or_default());
        let frame = match errand {
            Errand::Kill => {
                plan.kill_from = now + KILL_RETRY;
                broadcast.request(Kind::KILL)
            }
            Errand::Query => {
                plan.query_at = Some(now + broadcast.period.span());
                // Asked about all its cells at once, osmo-bsc gives no counts.
                let (mut query, reports) =
                    (broadcast.request(Kind::QUERY), &broadcast.standings[&self.controller].cells);
                let sending: Vec<_> = reports
                    .iter()
                    .filter(|report| report.fault.is_none())
                    .map(|report| report.cell)
                    .collect();
                if sending
                    .first()
                    .is_some_and(|first| sending.iter().all(|cell| cell.kind() == first.kind()))
                {
                    query.cells = sending;
                }
                query
            }
            Errand::Write | Errand::Replace => return self.begin_write(board, key, now),
        };
        Step::Ask(key, frame.into())
    }

    fn begin_write(&mut self, board: &mut Board, key: String, now: Time) -> Step {
        let entry = &board.entries[&key];
        let old_serial = self.predecessor(board, entry).map(|old| old.message.serial);
        let plan = self.plans.entry(entry.turn).or_default();
        let new = || Standing { centre: self.centre.clone(), ..Standing::default() };
        let mut standing =
            entry.broadcast.standings.get(&self.controller).cloned().unwrap_or_else(new);
        let step = if entry.broadcast.once && standing.unanswered > 0 {
            (standing.phase, plan.write_at) = (Phase::Refused, None);
            Step::Wait(now)
        } else {
            let (frame, until) = entry.broadcast.write(&standing, now);
            if standing.phase != Phase::Repeating {
                standing.phase = Phase::Offered;
            }
            (standing.until, standing.unanswered) = (until, standing.unanswered + 1);
            Step::Ask(key.clone(), Frame { old_serial, ..frame }.into())
        };
        if let Some(broadcast) = board.edit(&key) {
            broadcast.standings.insert(self.controller.clone(), standing);
        }
        step
    }

    /// Takes the answer to what [`Self::next`] asked.
    pub(crate) fn answered(
        &mut self,
        board: &mut Board,
        key: &str,
        request: &Frame,
        answer: &Frame,
        now: Time,
    ) {
        let Some(turn) = board.entries.get(key).map(|entry| entry.turn) else { return };
        let Some(broadcast) = board.edit(key) else { return };
        let (may_go_on, period, old) =
            (now < broadcast.ends && !broadcast.once, broadcast.period, broadcast.replaces.clone());
        let Some(standing) = broadcast.standings.get_mut(&self.controller) else { return };
        let (plan, is_complete) = (self.plans.entry(turn).or_default(), answer.completes(request));
        let mut failures = answer.failures.clone();
        if !is_complete && failures.is_empty() {
            failures.push((Cell::ALL, answer.cause.unwrap_or(Cause::UNSPECIFIED)));
        }
        if request.kind != Kind::WRITE {
            if standing.take_counts(request.kind, answer, &failures) {
                standing.end_repeats(may_go_on);
                self.wake_deferred(board, now);
            }
            return;
        }

        let may_pass = standing.take_write(answer, is_complete, failures);
        plan.query_at = Some(now + period.span());
        plan.write_at =
            may_pass.then(|| now + MAX_RETRY.min(TimeDelta::seconds(1 << plan.deferrals.min(5))));
        plan.deferrals += u32::from(may_pass);
        if request.old_serial.is_some() && !is_complete {
            // The old one is killed, and this is written on its own.
            (plan.may_replace, plan.write_at) = (false, Some(now));
        }
        if standing.phase != Phase::Repeating {
            standing.phase = if plan.write_at.is_some() { Phase::Deferred } else { Phase::Refused };
        }
        let replaced = old.filter(|_| request.old_serial.is_some() && is_complete);
        if let Some(old) =
            replaced.and_then(|old| board.edit(&old)?.standings.get_mut(&self.controller))
        {
            old.take_counts(Kind::KILL, answer, &[]);
            old.end_repeats(false);
        }
    }

    /// Takes a RESTART or a FAILURE, which a controller sends when it likes.
    pub(crate) fn indicated(&mut self, board: &mut Board, frame: &Frame, now: Time) {
        let cells: Vec<_> = frame
            .cells
            .iter()
            .copied()
            .chain(frame.failures.iter().map(|&(cell, _)| cell))
            .collect();
        let is_affected = |entry: &Entry| {
            let overlaps = |ours: &Cell| {
                cells.is_empty() || cells.iter().any(|cell| cell.intersect(*ours).is_some())
            };
            frame.emergency != Some(true) && entry.broadcast.cells.iter().any(overlaps)
        };
        let affected = board.entries.iter().filter(|(_, entry)| {
            is_affected(entry) && entry.broadcast.standings.contains_key(&self.controller)
        });
        for (key, turn) in
            affected.map(|(key, entry)| (key.clone(), entry.turn)).collect::<Vec<_>>()
        {
            let Some(Broadcast { standings, cells: ours, .. }) = board.edit(&key) else { continue };
            let Some(standing) = standings
                .get_mut(&self.controller)
                .filter(|standing| standing.phase != Phase::Finished)
            else {
                continue;
            };
            if frame.kind == Kind::RESTART
                && (frame.lost != Some(false) || standing.faults().next().is_some())
            {
                self.plans.entry(turn).or_default().write_at = Some(now);
            }
            for &(cell, cause) in frame
                .failures
                .iter()
                .filter(|(cell, _)| ours.iter().any(|ours| cell.intersect(*ours).is_some()))
            {
                standing.report(cell).fault = Some(cause);
            }
        }
    }
}

fn urgency(Entry { broadcast, turn, .. }: &Entry) -> (u8, u64) {
    match broadcast.category {
        Category::High => (0, *turn),
        Category::Normal => (1, *turn),
        Category::Background => (2, *turn),
    }
}
