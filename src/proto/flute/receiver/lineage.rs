//! Orders a session's FDT instances, across the wrap of their IDs and restarts of the sender.
//!
//! Nothing on the wire says that a sender has restarted, so it is inferred.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::time::SystemTime;

use crate::proto::flute::fdt::FdtInstance;
use crate::proto::flute::{FdtInstanceId, Toi};

/// How many instances are remembered, in order to notice an ID that is used again.
const REMEMBERED: usize = 256;

/// Of two versions of a file, the one of higher rank is the newer (RFC 6726 §3.4.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    latest_instance: i64,
    // For an instance that lists both versions, where the RFC is silent.
    first_instance: i64,
    toi: Toi,
}

impl Rank {
    pub(super) fn new(instance: i64, toi: Toi) -> Self {
        Self { latest_instance: instance, first_instance: instance, toi }
    }

    pub(super) fn raised_to(mut self, other: Self) -> Self {
        self.latest_instance = self.latest_instance.max(other.latest_instance);
        self
    }
}

/// An instance, and how it came.
pub(super) struct Arrival<'a> {
    pub(super) id: FdtInstanceId,
    pub(super) instance: &'a FdtInstance,
    pub(super) expires: Option<SystemTime>,
    pub(super) source_port: u16,
    pub(super) closes_session: bool,
    /// It gives a TOI other attributes than an earlier instance did.
    pub(super) contradicts: bool,
}

/// What an instance says of the sender.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Continuity {
    Unbroken,
    /// An ID has come again with another expiry or other files. Some senders always do this.
    Doubtful,
    Restarted,
}

struct Seen {
    position: i64,
    files: u64,
    expires: Option<SystemTime>,
}

#[derive(Default)]
pub(super) struct Lineage {
    /// The newest ID, and its position on a line that never wraps.
    newest: Option<(FdtInstanceId, i64)>,
    latest_expiry: Option<SystemTime>,
    source_port: Option<u16>,
    closed: bool,
    seen: HashMap<FdtInstanceId, Seen>,
    hasher: RandomState,
}

impl Lineage {
    pub(super) fn close(&mut self) {
        self.closed = true;
    }

    /// Whether a packet from this port may be from a sender whose FDT has yet to come.
    pub(super) fn may_be_new_sender(&self, source_port: u16) -> bool {
        self.closed || self.source_port.is_some_and(|port| port != source_port)
    }

    /// Returns the instance's position: a newer instance has a higher one.
    pub(super) fn place(&mut self, arrival: &Arrival<'_>) -> (i64, Continuity) {
        let files = self.hasher.hash_one(&arrival.instance.files);
        let (newest_id, newest) = self.newest.unwrap_or((arrival.id, 0));
        let mut position = newest + i64::from(arrival.id.ahead_of(newest_id));
        let before = self.seen.get(&arrival.id).filter(|seen| seen.position == position);
        let repeat =
            before.is_some_and(|seen| (seen.files, seen.expires) == (files, arrival.expires));
        let reused = before.is_some_and(|seen| seen.files != files) || arrival.contradicts;

        let moved = self.source_port.is_some_and(|port| port != arrival.source_port);
        let reopened = self.closed && !arrival.closes_session && (moved || !repeat);
        let went_back = position <= newest;
        let continuity = if reopened || (moved && went_back && arrival.expires > self.latest_expiry)
        {
            Continuity::Restarted
        } else if reused || (before.is_some() && (moved || !repeat)) {
            Continuity::Doubtful
        } else {
            Continuity::Unbroken
        };
        if continuity == Continuity::Restarted || (reused && went_back) {
            position = newest + i64::from(FdtInstanceId::COUNT);
            self.seen.clear();
            self.closed = false;
        }
        if position >= newest {
            self.newest = Some((arrival.id, position));
        }
        self.latest_expiry = self.latest_expiry.max(arrival.expires);
        self.source_port = Some(arrival.source_port);
        self.remember(arrival, position, files);
        (position, continuity)
    }

    fn remember(&mut self, arrival: &Arrival<'_>, position: i64, files: u64) {
        let expires = arrival.expires;
        self.seen.insert(arrival.id, Seen { position, files, expires });
        if self.seen.len() > REMEMBERED {
            let reach = REMEMBERED as u64 / 4;
            self.seen.retain(|_, seen| seen.position.abs_diff(position) < reach);
        }
    }

    /// The memory that this takes.
    pub(super) fn weight(&self) -> usize {
        self.seen.capacity() * size_of::<(FdtInstanceId, Seen)>()
    }
}
