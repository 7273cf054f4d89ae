//! The receiving side of FLUTE. The caller feeds in datagrams, runs the jobs that come out, and
//! is handed each file once it is whole and verified.
//!
//! Symbols go to a spool as they come, so an object of any size costs only its bitmaps. What
//! strangers can make it hold is bounded: 64 MiB of state, 16 MiB of packets that wait for their
//! FDT, 40 MiB of unfinished FDT instances and 8 MiB of symbols on their way to a spool.

mod assembly;
mod attempt;
mod block;
mod bookmark;
mod budget;
mod description;
mod held;
mod job;
mod lineage;
mod mending;
mod object;
mod ports;
mod report;
mod session;
mod staging;
mod tables;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;

use super::fdt::{FdtInstance, File};
use super::fec::{Oti, OtiError};
use super::lct::Header;
use super::storage::Spool;
use super::{FdtInstanceId, Filter, SessionId, Toi};
use crate::proto::limits;
use crate::proto::time::Now;
pub(crate) use bookmark::{Bookmark, Shelf};
use budget::Budget;
use held::Held;
pub(crate) use job::{Finished, Job};
pub(crate) use mending::{Lack, Need};
use object::Object;
use ports::Origin;
pub use report::Progress;
pub(crate) use report::{Counts, Dropped, Event, Fault, Incomplete, Received};
use session::Session;
use tables::Tables;

const MAX_STAGED: usize = 8 << 20;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Config {
    pub(crate) ignore_expiry: bool,
    pub(crate) max_file_size: u64,
}

impl Default for Config {
    fn default() -> Self {
        Self { ignore_expiry: false, max_file_size: 1 << 40 }
    }
}

impl Config {
    /// A compressed file that does not declare its length is held to less.
    fn unpack_limit(&self, file: &File) -> u64 {
        self.max_file_size.min(file.content_length.unwrap_or(limits::UNDECLARED_SIZE.wide()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct ObjectId {
    toi: Toi,
    session: SessionId,
}

struct Packet<'a> {
    session: SessionId,
    source_port: u16,
    header: Header<'a>,
    payload: &'a [u8],
    datagram: &'a [u8],
    /// It has waited for an FDT once already.
    was_held: bool,
}

impl Packet<'_> {
    fn origin(&self, now: Now) -> Origin {
        Origin { port: self.source_port, at: now.instant }
    }

    /// From EXT_FTI, if the packet has one.
    fn oti(&self) -> Option<Result<Oti, OtiError>> {
        let fti = self.header.extensions.fti?;
        Some(Oti::read(self.header.codepoint, fti))
    }
}

/// Says of each file that an FDT describes whether it is to be received.
pub(crate) type Gate = Box<dyn Fn(&SessionId, &File) -> bool + Send>;

/// What the sessions share.
struct Context<S> {
    config: Config,
    new_spool: Box<dyn FnMut() -> S + Send>,
    gate: Gate,
    shelf: Option<Box<dyn Shelf<S>>>,
    state: Budget,
    staged: Budget,
    held: Held,
    attempts: u64,
    counts: Counts,
    jobs: VecDeque<Job<S>>,
    events: VecDeque<Event<S>>,
}

pub(crate) struct Receiver<S> {
    filters: Vec<Filter>,
    sessions: BTreeMap<SessionId, Session<S>>,
    tables: Tables,
    cx: Context<S>,
}

impl<S: Spool> Receiver<S> {
    pub(crate) fn new(config: Config, new_spool: impl FnMut() -> S + Send + 'static) -> Self {
        Self {
            filters: vec![Filter::default()],
            sessions: BTreeMap::new(),
            tables: Tables::default(),
            cx: Context {
                config,
                new_spool: Box::new(new_spool),
                gate: Box::new(|_, _| true),
                shelf: None,
                state: Budget::default(),
                staged: Budget::default(),
                held: Held::default(),
                attempts: 0,
                counts: Counts::default(),
                jobs: VecDeque::new(),
                events: VecDeque::new(),
            },
        }
    }

    /// From now on, takes only the sessions that one of `filters` matches.
    pub(crate) fn set_filters(&mut self, filters: Vec<Filter>) {
        self.filters = filters;
    }

    pub(crate) fn set_gate(&mut self, gate: Gate) {
        self.cx.gate = gate;
    }

    pub(crate) fn handle_datagram(
        &mut self,
        now: Now,
        from: SocketAddr,
        to: SocketAddr,
        datagram: &[u8],
    ) {
        self.cx.counts.packets += 1;
        if let Err(reason) = self.route(now, from, to, datagram) {
            self.cx.counts.drop(reason, 1);
        }
        self.keep_within_bounds(now);
    }

    fn route(
        &mut self,
        now: Now,
        from: SocketAddr,
        to: SocketAddr,
        datagram: &[u8],
    ) -> Result<(), Dropped> {
        let (header, payload) = Header::read(datagram).map_err(|_| Dropped::Malformed)?;
        let id = SessionId { tsi: header.tsi, source: from.ip(), destination: to };
        if !self.filters.iter().any(|filter| filter.matches(&id)) {
            return Err(Dropped::OtherSession);
        }
        let packet = Packet {
            session: id,
            source_port: from.port(),
            header,
            payload,
            datagram,
            was_held: false,
        };
        match (header.toi, header.extensions.fdt) {
            _ if payload.is_empty() && (header.close_session || header.close_object) => {}
            (Some(Toi::FDT), Some((_, instance))) => {
                self.take_fdt_packet(instance, &packet, now)?
            }
            (None | Some(Toi::FDT), _) => return Err(Dropped::Malformed),
            (Some(toi), _) => {
                let (session, cx) = self.session(id, now);
                session.receive(toi, &packet, now, cx);
            }
        }
        if header.close_object
            && let Some(toi) = header.toi
        {
            let (session, cx) = self.session(id, now);
            session.objects.entry(toi).and_modify(|object| object.end_delivery(cx));
        }
        if header.close_session {
            let (session, cx) = self.session(id, now);
            if !session.lineage.is_closed() {
                session.objects.values_mut().for_each(|object| object.end_delivery(cx));
            }
            session.lineage.close();
        }
        Ok(())
    }

    fn take_fdt_packet(
        &mut self,
        id: FdtInstanceId,
        packet: &Packet<'_>,
        now: Now,
    ) -> Result<(), Dropped> {
        let Some(document) = self.tables.add(id, packet, now.instant)? else {
            return Ok(());
        };
        let (instance, unusable) = FdtInstance::read(&document).map_err(|_| Dropped::BadFdt)?;
        drop(document);
        self.cx.counts.drop(Dropped::BadFdtEntry, unusable);
        let known = &self.session(packet.session, now).0.objects;
        let new = instance.files.iter().filter(|(toi, _)| !known.contains_key(toi));
        let needed = new.map(|(_, file)| object::weight(file)).sum();
        self.make_room(needed);
        let (session, cx) = self.session(packet.session, now);
        session.apply(id, instance, packet, now, cx);
        Ok(())
    }

    fn session(&mut self, id: SessionId, now: Now) -> (&mut Session<S>, &mut Context<S>) {
        let session = self.sessions.entry(id).or_insert_with(|| Session::new(id, now, &self.cx));
        session.touched = now.instant;
        (session, &mut self.cx)
    }

    pub(crate) fn handle_finished(&mut self, finished: Finished<S>) {
        if let Some(session) = self.sessions.get_mut(&finished.ticket.object.session) {
            session.finish_job(finished, &mut self.cx);
        }
    }

    /// Says that a file that was received could not be kept, so that a later pass or repair
    /// brings it again.
    pub(crate) fn take_back(&mut self, session: SessionId, toi: Toi) {
        let object =
            self.sessions.get_mut(&session).and_then(|session| session.objects.get_mut(&toi));
        object.into_iter().for_each(|object| object.take_back(&mut self.cx));
    }

    /// Gives up what has waited too long. To be called every second or so.
    pub(crate) fn handle_tick(&mut self, now: Now) {
        self.tables.expire(now.instant);
        for session in self.sessions.values_mut() {
            let objects = session.objects.values_mut();
            let expired = objects
                .filter(|object| object.description.as_ref().is_some_and(|d| !d.is_live(now)));
            expired.for_each(|object| object.end_delivery(&mut self.cx));
            let stale = session.objects.iter().filter(|(_, object)| object.is_stale(now));
            for toi in stale.map(|(toi, _)| *toi).collect::<Vec<_>>() {
                session.abandon(toi, None, &mut self.cx);
            }
        }
        for (ObjectId { session, toi }, since) in self.cx.held.objects() {
            if let Some(session) = self.sessions.get_mut(&session) {
                session.release_held(toi, since, now, &mut self.cx);
            }
        }
        self.keep_within_bounds(now);
    }

    pub(crate) fn poll_job(&mut self) -> Option<Job<S>> {
        self.cx.jobs.pop_front()
    }

    pub(crate) fn poll_event(&mut self) -> Option<Event<S>> {
        self.cx.events.pop_front()
    }

    /// The counts so far. Symbols that are still on their way count as lost.
    pub(crate) fn counts(&self) -> Counts {
        let mut counts = self.cx.counts.clone();
        counts.lost += self.objects().map(Object::lost_symbols).sum::<u64>();
        counts
    }

    pub(crate) fn progress(&self) -> impl Iterator<Item = Progress> {
        self.objects().filter_map(Object::progress)
    }

    /// What has been heard of and not delivered.
    pub(crate) fn incomplete(&self) -> Vec<Incomplete> {
        let is_known = |id: &ObjectId| {
            self.sessions.get(&id.session).is_some_and(|s| s.objects.contains_key(&id.toi))
        };
        let unknown = self.cx.held.objects().into_keys().filter(|id| !is_known(id));
        let mut all: Vec<_> = self.objects().filter_map(Object::incomplete).collect();
        all.extend(unknown.map(|ObjectId { session, toi }| Incomplete {
            session,
            toi,
            location: None,
            fault: Fault::Undescribed,
        }));
        all.sort_by_key(|incomplete| (incomplete.session, incomplete.toi));
        all
    }

    fn objects(&self) -> impl Iterator<Item = &Object<S>> {
        self.sessions.values().flat_map(|session| session.objects.values()).map(Box::as_ref)
    }

    fn keep_within_bounds(&mut self, now: Now) {
        let dropped = self.cx.held.trim(now.instant);
        self.cx.counts.drop(Dropped::Undescribed, dropped);
        if self.cx.staged.used() > MAX_STAGED {
            for object in self.sessions.values_mut().flat_map(|s| s.objects.values_mut()) {
                object.release_staging(&mut self.cx);
            }
        }
        self.make_room(0);
    }

    /// If `needed` bytes do not fit, forgets what was heard of longest ago, and a good deal more.
    fn make_room(&mut self, needed: usize) {
        if limits::STATE_SIZE.admits(self.cx.state.used() + needed) {
            return;
        }
        let mut candidates = Vec::new();
        for (&id, session) in &self.sessions {
            let objects = session.objects.iter();
            candidates.extend(objects.map(|(&toi, object)| (object.touched, false, toi, id)));
            // A session was touched whenever one of its objects was, so it sorts after them all.
            candidates.push((session.touched, true, Toi::FDT, id));
        }
        candidates.sort_unstable();
        for (_, whole_session, toi, id) in candidates {
            if self.cx.state.used() + needed <= limits::STATE_SIZE.get() / 4 * 3 {
                break;
            } else if whole_session {
                self.sessions.remove(&id);
            } else if let Some(session) = self.sessions.get_mut(&id) {
                session.abandon(toi, Some(Fault::Crowded), &mut self.cx);
            }
        }
        self.sessions.values_mut().for_each(Session::shrink);
    }
}
