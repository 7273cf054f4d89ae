//! The broadcasts that are waiting for a controller or may be on the air.

use std::collections::{HashMap, HashSet};

use chrono::TimeDelta;

use super::{Broadcast, Phase, Standing};
use crate::proto::time::Time;

/// How long after its end at a controller a broadcast is kept, for the KILL to be sent.
const GRACE: TimeDelta = TimeDelta::seconds(30);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Interface {
    Cbsp,
    /// osmo-cbc's. It holds one message for an ID, until that is deleted.
    Ecbe,
}

pub(crate) struct Centre {
    pub(crate) interface: Interface,
    /// How many controllers it is known to have; at least one.
    pub(crate) controllers: usize,
    /// What is wrong with its links.
    pub(crate) trouble: Option<String>,
}

pub(super) struct Entry {
    pub(super) broadcast: Broadcast,
    /// The order of adding.
    pub(super) turn: u64,
    /// Its push is waiting for it. Otherwise it is written only if it is accepted or unattended.
    pub(super) is_awaited: bool,
}

/// Each has the ID of its push for a key.
#[derive(Default)]
pub(crate) struct Board {
    pub(crate) centres: HashMap<String, Centre>,
    pub(super) entries: HashMap<String, Entry>,
    turns: u64,
    changed: HashSet<String>,
}

impl Board {
    /// Takes the place of any with this key, and ends the one that it replaces.
    pub(crate) fn add(&mut self, key: &str, broadcast: Broadcast, now: Time) {
        if let Some(old) = &broadcast.replaces {
            self.withdraw(old, now);
        }
        self.turns += 1;
        self.entries.insert(key.into(), Entry { broadcast, turn: self.turns, is_awaited: false });
        self.changed.insert(key.into());
    }

    pub(crate) fn get(&self, key: &str) -> Option<&Broadcast> {
        self.entries.get(key).map(|entry| &entry.broadcast)
    }

    pub(crate) fn edit(&mut self, key: &str) -> Option<&mut Broadcast> {
        let entry = self.entries.get_mut(key)?;
        self.changed.insert(key.into());
        Some(&mut entry.broadcast)
    }

    pub(crate) fn set_awaited(&mut self, key: &str, is_awaited: bool) {
        self.entries.get_mut(key).into_iter().for_each(|entry| entry.is_awaited = is_awaited);
    }

    /// Ends a broadcast at a time, and says whether that is sooner than it would have.
    pub(crate) fn withdraw(&mut self, key: &str, at: Time) -> bool {
        let Some(broadcast) = self.edit(key).filter(|broadcast| at < broadcast.ends) else {
            return false;
        };
        (broadcast.ends, broadcast.withdrawn) = (at, true);
        true
    }

    /// Whether a broadcast stands as `holds` wants at every controller of each centre that counts.
    fn is_everywhere(
        &self,
        broadcast: &Broadcast,
        counts: fn(&Centre) -> bool,
        holds: fn(&Standing) -> bool,
    ) -> bool {
        let known =
            broadcast.centres.iter().filter_map(|name| Some((name, self.centres.get(name)?)));
        known.filter(|(_, centre)| counts(centre)).all(|(name, centre)| {
            let theirs =
                || broadcast.standings.values().filter(|standing| standing.centre == *name);
            theirs().count() >= centre.controllers && theirs().all(holds)
        })
    }

    pub(crate) fn is_refused(&self, broadcast: &Broadcast) -> bool {
        !broadcast.is_accepted()
            && broadcast.centres.iter().all(|name| self.centres.contains_key(name))
            && self.is_everywhere(broadcast, |_| true, |standing| standing.phase == Phase::Refused)
    }

    /// Whether no answer about it is on its way.
    pub(crate) fn is_settled(&self, broadcast: &Broadcast) -> bool {
        let is_answered = |standing: &Standing| standing.phase != Phase::Offered;
        match broadcast.withdrawn {
            true => broadcast.standings.values().all(is_answered),
            false => self.is_everywhere(broadcast, |centre| centre.trouble.is_none(), is_answered),
        }
    }

    fn is_over(&self, Entry { broadcast, is_awaited, .. }: &Entry, now: Time) -> bool {
        let needs_kill = |standing: &Standing| {
            let interface = self.centres.get(&standing.centre).map(|centre| centre.interface);
            standing.may_hold()
                && (interface == Some(Interface::Ecbe) || now < standing.until + GRACE)
        };
        let is_done =
            |standing: &Standing| !matches!(standing.phase, Phase::Offered | Phase::Deferred);
        !is_awaited
            && !broadcast.standings.values().any(needs_kill)
            && (now >= broadcast.ends
                || ((broadcast.is_accepted() || broadcast.is_unattended)
                    && self.is_everywhere(broadcast, |_| true, is_done)))
    }

    /// Takes off those that are over.
    pub(crate) fn sweep(&mut self, now: Time) -> Vec<(String, Broadcast)> {
        let over = self.entries.iter().filter(|(_, entry)| self.is_over(entry, now));
        let keys: Vec<_> = over.map(|(key, _)| key.clone()).collect();
        let close = |key: String| {
            let mut broadcast = self.entries.remove(&key)?.broadcast;
            let held = broadcast.standings.values_mut().filter(|standing| standing.may_hold());
            held.for_each(|standing| standing.phase = Phase::Finished);
            Some((key, broadcast))
        };
        keys.into_iter().filter_map(close).collect()
    }

    /// Those that have changed since this was last called.
    pub(crate) fn changes(&mut self) -> Vec<(String, Broadcast)> {
        let keys = std::mem::take(&mut self.changed).into_iter();
        keys.filter_map(|key| self.get(&key).cloned().map(|broadcast| (key, broadcast))).collect()
    }
}
