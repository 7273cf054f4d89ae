//! Orders a session's FDT instances, across the wrap of their IDs and restarts of the sender.
//!
//! Nothing on the wire says that a sender has restarted, so it is inferred.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant, SystemTime};

use crate::proto::flute::fdt::FdtInstance;
use crate::proto::flute::{FdtInstanceId, Toi};

/// How many instances are remembered, in order to notice an ID that is used again.
const REMEMBERED: usize = 256;
/// More than packets are ever reordered by, or than rounding moves an expiry.
const SLACK: Duration = Duration::from_secs(2);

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
    pub(super) at: Instant,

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
    /// The port and time of the last instance.
    last: Option<(u16, Instant)>,
    closed: bool,
    seen: HashMap<FdtInstanceId, Seen>,
    hasher: RandomState,
}

impl Lineage {
    pub(super) fn close(&mut self) {
        self.closed = true;
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed
    }

    /// Returns the instance's position: a newer instance has a higher one.
    pub(super) fn place(&mut self, arrival: &Arrival<'_>) -> (i64, Continuity) {
        let files = self.hasher.hash_one(&arrival.instance.files);
        let (newest_id, newest) = self.newest.unwrap_or((arrival.id, 0));
        let mut position = newest + i64::from(arrival.id.ahead_of(newest_id));
        let before = self.seen.get(&arrival.id).filter(|seen| seen.position == position);
        let repeat =
            before.is_some_and(|seen| (seen.files, seen.expires) == (files, arrival.expires));
        let went_back = position <= newest;
        // An older instance is never made after a newer one, so it should not outlast it either.
        let outlasts =
            |by| went_back && arrival.expires > self.latest_expiry.map(|latest| latest + by);
        let reused =
            arrival.contradicts || before.map_or(outlasts(SLACK), |seen| seen.files != files);

        let moved = self.last.is_some_and(|(port, _)| port != arrival.source_port);
        let paused = self.last.is_some_and(|(_, at)| arrival.at >= at + SLACK);
        let reopened = self.closed && !arrival.closes_session && (moved || !repeat);
        let continuity = if reopened || (moved && (outlasts(Duration::ZERO) || went_back && paused))
        {
            Continuity::Restarted
        } else if (reused && self.last.is_some()) || (before.is_some() && (moved || !repeat)) {
            Continuity::Doubtful
        } else {
            Continuity::Unbroken
        };
        if continuity == Continuity::Restarted || (reused && went_back) {
            position = newest + i64::from(FdtInstanceId::COUNT);
            self.seen.clear();
            (self.closed, self.latest_expiry) = (false, None);
        }
        if position >= newest {
            self.newest = Some((arrival.id, position));
        }
        self.latest_expiry = self.latest_expiry.max(arrival.expires);
        self.last = Some((arrival.source_port, arrival.at));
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
