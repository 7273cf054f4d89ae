//! An object once its delivery has ended: what it lacks, and taking that in.

use super::{Object, Stage};
use crate::proto::flute::fdt::File;
use crate::proto::flute::fec::PayloadId;
use crate::proto::flute::receiver::assembly::Rejected;
use crate::proto::flute::receiver::attempt::Attempt;
use crate::proto::flute::receiver::{Context, Event, Fault, Lack, Need};
use crate::proto::flute::storage::Spool;
use crate::proto::time::Now;

/// How often a file is fetched again after it came whole and could not be kept.
const MAX_REFETCHES: u8 = 3;

impl<S: Spool> Object<S> {
    fn is_lacking(&self) -> bool {
        self.is_wanted() || (!self.is_settled() && (1..=MAX_REFETCHES).contains(&self.taken_back))
    }

    /// The room that it still takes to put it together, to unpack it, and to copy it out of an
    /// envelope, which is where delivery runs out.
    fn room_needed(&self, file: &File) -> u64 {
        let received = self.attempt().map_or(0, |attempt| attempt.assembly.received());
        let copies = u64::from(file.content_encoding.is_some()) + u64::from(self.taken_back > 0);
        let rest = file.object_len().unwrap_or(0).saturating_sub(received);
        rest.saturating_add(file.content_length.unwrap_or(0).saturating_mul(copies))
    }

    pub(in super::super) fn discard(&mut self, for_good: bool) {
        if !self.is_settled() && !self.is_finishing() {
            self.stage = if for_good { Stage::Barred } else { Stage::Waiting };
        }
    }

    pub(in super::super) fn note_room(&mut self) {
        self.fault.take_if(|fault| matches!(fault, Fault::Storage(_)));
    }

    pub(in super::super) fn is_about(&self, file: &File) -> bool {
        self.description.as_ref().is_some_and(|d| d.file.agrees_with(file))
    }

    /// Says once that the file is lacking. One that is only being decoded may yet be, and is told
    /// of when that fails.
    pub(in super::super) fn end_delivery(&mut self, cx: &mut Context<S>) {
        self.ended = true;
        if !self.told
            && !self.is_finishing()
            && let Some(lack) = self.lack()
        {
            self.told = true;
            cx.events.push_back(Event::Lacking(Box::new(lack)));
        }
    }

    pub(in super::super) fn lack(&self) -> Option<Lack> {
        Some(Lack {
            session: self.id.session,
            toi: self.id.toi,
            file: self.description.as_ref().filter(|_| self.is_lacking())?.file.clone(),
            failed_blocks: self.attempt().map_or(Vec::new(), |a| a.assembly.failed_blocks()),
        })
    }

    pub(in super::super) fn need(
        &mut self,
        max_bytes: usize,
        now: Now,
        cx: &mut Context<S>,
    ) -> Need {
        self.touched = now.instant;
        let Some(description) = self.description.as_ref().filter(|_| self.is_lacking()) else {
            return Need::Nothing;
        };
        if let Some(Fault::Storage(_)) = self.fault {
            return Need::Room(self.room_needed(&description.file));
        } else if self.attempt().is_none() {
            let layout = description.file.layout().map_err(Fault::from);
            match layout.and_then(|layout| self.admit(layout, cx)) {
                Ok(layout) => {
                    self.stage = Stage::Arriving(Box::new(Attempt::new(self.id, layout, cx)))
                }
                Err(fault) => return Need::Impossible(fault.to_string()),
            }
        }
        let needed = self.attempt().map(|a| (*a.assembly.layout(), a.assembly.needed(max_bytes)));
        match needed {
            _ if self.description.as_ref().is_some_and(|d| d.file.awaits_digest()) => {
                Need::Impossible(Fault::NoDigest.to_string())
            }
            Some((layout, runs)) if !runs.is_empty() => Need::Symbols(layout, runs),
            _ => Need::Time,
        }
    }

    pub(in super::super) fn mend(&mut self, id: PayloadId, symbols: &[u8], cx: &mut Context<S>) {
        let Stage::Arriving(attempt) = &mut self.stage else {
            return;
        };
        match attempt.assembly.add_late(id, symbols, &cx.staged) {
            Ok(()) => {
                self.mended = true;
                self.advance(cx);
            }
            Err(Rejected::Storage(error)) => self.fail(error.into(), cx),
            Err(Rejected::Duplicate | Rejected::Misfit) => {}
        }
    }
}
