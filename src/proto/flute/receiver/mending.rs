//! Completes files from outside the session, as file repair does.

use std::time::Instant;

use super::description::Description;
use super::lineage::Rank;
use super::object::Object;
use super::{Filter, ObjectId, Receiver, SessionId};
use crate::proto::flute::Toi;
use crate::proto::flute::fdt::File;
use crate::proto::flute::fec::{Layout, PayloadId};
use crate::proto::flute::storage::Spool;
use crate::proto::mbms::repair::Run;
use crate::proto::time::Now;

/// Marks the key of an adopted file. No TOI on the wire has this bit, so none can clash with it.
pub(super) const ADOPTED: u128 = 1 << 113;

/// A file whose delivery has ended without it.
#[derive(Clone, Debug)]
pub(crate) struct Lack {
    pub(crate) session: SessionId,
    pub(crate) toi: Toi,
    pub(crate) file: File,
    /// Of the first blocks that failed: the symbols that came, and those that the block has.
    pub(crate) failed_blocks: Vec<(u32, u32)>,
}

#[derive(Debug)]
pub(crate) enum Need {
    /// It is whole, or no longer wanted.
    Nothing,
    /// It is being decoded or verified, which may show that it needs more.
    Time,
    /// These symbols, in ascending order. They are the fewest that may do, counting what FEC gives.
    Symbols(Layout, Vec<Run>),
    /// It could not be stored, and takes this many more bytes. See [`Receiver::note_room`].
    Room(u64),
    /// It cannot be received at all, for this reason.
    Impossible(String),
}

impl<S: Spool> Receiver<S> {
    /// Takes it that nothing more will come for the sessions that `filter` matches.
    pub(crate) fn end_deliveries(&mut self, filter: Filter) {
        let sessions = self.sessions.iter_mut().filter(|(id, _)| filter.matches(id));
        let objects = sessions.flat_map(|(_, session)| session.objects.values_mut());
        objects.for_each(|object| object.end_delivery(&mut self.cx));
    }

    /// Takes an FDT entry that came by another way, and was true at `as_of`. Returns the file if it
    /// is lacking, under the TOI by which to mend it.
    pub(crate) fn adopt(
        &mut self,
        id: SessionId,
        toi: Toi,
        file: File,
        as_of: Instant,
        now: Now,
    ) -> Option<Lack> {
        self.make_room(super::object::weight(&file));
        let id = if id.source == SessionId::ANY_SOURCE {
            self.likely_sender(id, toi).unwrap_or(id)
        } else {
            id
        };
        let (session, cx) = self.session(id, now);
        let is_it = |object: &Object<S>| {
            object.description.as_ref().is_some_and(|d| d.file.push_id == file.push_id)
        };
        let aside = Toi(ADOPTED | toi.0);
        if let Some(known) =
            [toi, aside].iter().filter_map(|toi| session.objects.get(toi)).find(|o| is_it(o))
        {
            return known.lack();
        }
        // Packets that came with no FDT are probably of this file, and the digest will tell.
        let held = file.md5.map(|_| cx.held.take(ObjectId { session: id, toi }));
        let mut object = Object::new(ObjectId { session: id, toi: aside }, now, cx);
        object.since = as_of;
        object
            .describe(Description { file, rank: Rank::new(0, aside), expires: Some(now.wall) }, cx);
        session.objects.insert(aside, Box::new(object));
        session.replay(aside, held.unwrap_or_default(), now, cx);
        session.settle(aside, cx);
        session.objects.get(&aside)?.lack()
    }

    /// Of the sessions that differ only in their source, the one that knows a TOI, or else the latest.
    fn likely_sender(&self, id: SessionId, toi: Toi) -> Option<SessionId> {
        let alike = self
            .sessions
            .iter()
            .filter(|(its, _)| (its.tsi, its.destination) == (id.tsi, id.destination));
        let likeliest = alike.max_by_key(|(_, session)| {
            (
                [toi, Toi(ADOPTED | toi.0)].iter().any(|toi| session.objects.contains_key(toi)),
                session.touched,
            )
        });
        likeliest.map(|(&its, _)| its)
    }

    /// What a file needs next, up to about `max_bytes` of it.
    pub(crate) fn need(&mut self, lack: &Lack, max_bytes: usize, now: Now) -> Need {
        let object =
            self.sessions.get_mut(&lack.session).and_then(|s| s.objects.get_mut(&lack.toi));
        match object.filter(|object| object.is_about(&lack.file)) {
            Some(object) => object.need(max_bytes, now, &mut self.cx),
            None => Need::Nothing,
        }
    }

    /// Says that the room that [`Self::need`] asked for is there.
    pub(crate) fn note_room(&mut self, lack: &Lack) {
        self.lacking(lack).into_iter().for_each(Object::note_room);
    }

    /// Frees the room that a file takes while it cannot be finished.
    pub(crate) fn vacate(&mut self, lack: &Lack) {
        self.lacking(lack).into_iter().for_each(|object| object.discard(false));
    }

    /// Discards what there is of a file that the caller has from an earlier sending.
    pub(crate) fn dismiss(&mut self, lack: &Lack) {
        self.lacking(lack).into_iter().for_each(|object| object.discard(true));
    }

    fn lacking(&mut self, lack: &Lack) -> Option<&mut Object<S>> {
        let object = self.sessions.get_mut(&lack.session)?.objects.get_mut(&lack.toi)?;
        Some(&mut **object).filter(|object| object.is_about(&lack.file))
    }

    /// Adds symbols that [`Self::need`] asked for.
    pub(crate) fn mend(&mut self, lack: &Lack, id: PayloadId, symbols: &[u8]) {
        if let Some(session) = self.sessions.get_mut(&lack.session)
            && let Some(object) =
                session.objects.get_mut(&lack.toi).filter(|o| o.is_about(&lack.file))
        {
            object.mend(id, symbols, &mut self.cx);
            session.settle(lack.toi, &mut self.cx);
        }
    }
}
