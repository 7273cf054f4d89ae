//! All that a receiver knows under one TOI: its description, and how far its data has come.

mod aftermath;
mod resumption;

use std::time::{Duration, Instant};

use super::assembly::Rejected;
use super::attempt::Attempt;
use super::budget::Charge;
use super::description::{Description, Likeness};
use super::job::{Finished, Ticket, Verified};
use super::lineage::Continuity;
use super::{Context, Dropped, Event, Fault, Incomplete, ObjectId, Packet, Progress, Received};
use crate::proto::flute::encoding::Encoding;

use crate::proto::flute::fdt::File;
use crate::proto::flute::fec::{Layout, OtiError};
use crate::proto::flute::storage::Spool;
use crate::proto::time::Now;

/// What an object's entries in the session's tables cost, beside its text.
const OVERHEAD: usize = 768;
/// An unfinished file is given up once no FDT has it live and nothing has come for this long,
const MAX_IDLE: Duration = Duration::from_secs(3600);
/// and a push that is done with is forgotten after this long.
const MAX_SETTLED: Duration = Duration::from_secs(60);

/// The memory that an object with this description takes.
pub(super) fn weight(file: &File) -> usize {
    OVERHEAD + 2 * file.text_len()
}

enum Stage<S> {
    Waiting,
    Arriving(Box<Attempt<S>>),
    Delivered,
    /// A newer version of the file has been delivered.
    Outdated,
    /// The caller does not want it.
    Barred,
}

/// What became of a packet.
pub(super) enum Fate {
    Used,
    /// It may make sense once another FDT instance has come.
    Early,
    Dropped(Dropped),
}

pub(super) struct Object<S> {
    id: ObjectId,
    pub(super) description: Option<Description>,
    stage: Stage<S>,
    fault: Option<Fault>,
    /// The CRC of what was delivered, if the file is anonymous.
    delivered_crc: Option<u32>,
    /// How often its taker could not keep it.
    taken_back: u8,
    /// Whether its delivery has ended, and whether the caller has been told that it is lacking.
    ended: bool,
    told: bool,
    mended: bool,
    pub(super) since: Instant,
    pub(super) touched: Instant,

    charge: Charge,
}

impl<S: Spool> Object<S> {
    pub(super) fn new(id: ObjectId, now: Now, cx: &Context<S>) -> Self {
        Self {
            id,
            description: None,
            stage: Stage::Waiting,
            fault: None,
            delivered_crc: None,
            taken_back: 0,
            ended: false,
            told: false,
            mended: false,
            since: now.instant,
            touched: now.instant,
            charge: cx.state.charge(OVERHEAD),
        }
    }

    /// Whether `new`, which came from `port`, is about the content that this has stood for so far.
    pub(super) fn compare(
        &self,
        new: &Description,
        continuity: Continuity,
        port: u16,
        now: Now,
    ) -> Likeness {
        let fits = |attempt: &Attempt<S>| {
            new.allows(attempt.assembly.layout().oti())
                && attempt.origin.is_none_or(|origin| origin.could_be(port, now))
        };
        match &self.description {
            Some(old) => old.compare(new, continuity, self.is_delivered(), now),
            None if self.attempt().is_none_or(fits) => Likeness::Same,
            None => Likeness::Different,
        }
    }

    pub(super) fn suspect(&mut self) {
        if let Stage::Arriving(attempt) = &mut self.stage {
            attempt.comparisons = 4;
        }
    }

    pub(super) fn describe(&mut self, mut new: Description, cx: &mut Context<S>) {
        if let Some(old) = self.description.take() {
            new.file.complete_from(&old.file);
            new.rank = old.rank.raised_to(new.rank);
            new.expires = old.expires.zip(new.expires).map(|(old, new)| old.max(new));
        }
        self.charge.set(weight(&new.file));
        let empty = new.file.object_len() == Some(0);
        if !self.is_settled() && !(cx.gate)(&self.id.session, &new.file) {
            cx.counts.drop(Dropped::Barred, 1);
            self.stage = Stage::Barred;
        }
        self.description = Some(new);
        if let (true, Stage::Waiting, Ok(layout)) = (empty, &self.stage, Layout::null(0, 1)) {
            self.stage = Stage::Arriving(Box::new(Attempt::new(self.id, layout, cx)));
        }
        self.resume(cx);
        self.advance(cx);
    }

    pub(super) fn receive(&mut self, packet: &Packet<'_>, now: Now, cx: &mut Context<S>) -> Fate {
        self.touched = now.instant;
        if self.description.as_ref().is_some_and(|d| !d.is_live(now)) {
            return Fate::Early;
        }
        if self.is_settled() || self.attempt().is_some_and(|attempt| attempt.assembly.is_whole()) {
            return Fate::Dropped(Dropped::Unneeded);
        }
        let attempt = match self.attempt_for(packet, cx) {
            Ok(attempt) => attempt,
            Err(fate) => return fate,
        };
        attempt.origin = Some(packet.origin(now));
        match attempt.assembly.add(packet.payload, &cx.staged) {
            Ok(()) => {
                // The delivery goes on after all, as in a later window.
                (self.ended, self.told) = (false, false);
                self.advance(cx);
            }
            Err(Rejected::Duplicate) if attempt.comparisons > 0 => {
                attempt.comparisons -= 1;
                if !attempt.assembly.is_contradicted_by(packet.payload) {
                    return Fate::Dropped(Dropped::Unneeded);
                }
                self.start_over();
                return self.receive(packet, now, cx);
            }
            Err(Rejected::Duplicate) => return Fate::Dropped(Dropped::Unneeded),
            Err(Rejected::Misfit) => return Fate::Dropped(Dropped::Misfit),
            Err(Rejected::Storage(error)) => self.fail(error.into(), cx),
        }
        Fate::Used
    }

    fn attempt_for(
        &mut self,
        packet: &Packet<'_>,
        cx: &mut Context<S>,
    ) -> Result<&mut Attempt<S>, Fate> {
        let current = self.attempt().map(|attempt| attempt.assembly.layout().oti());
        let layout = match (packet.oti(), &self.description) {
            (None, _) if current.is_some() => None,
            (Some(Ok(oti)), _) if current == Some(oti) => None,
            // Only an FDT can say whether this is a restarted sender's other content.
            (Some(Ok(oti)), Some(d))
                if (current.is_some() && !packet.was_held) || !d.allows(oti) =>
            {
                return Err(Fate::Early);
            }
            (Some(Err(_)), _) if current.is_some() => return Err(Fate::Dropped(Dropped::BadFec)),
            (Some(oti), _) => Some(oti.and_then(Layout::new)),
            (None, Some(description)) => Some(description.layout(packet.payload)),
            (None, None) => return Err(Fate::Early),
        };
        if let Some(layout) = layout {
            match layout.map_err(Fault::from).and_then(|layout| self.admit(layout, cx)) {
                Ok(layout) => {
                    self.stage = Stage::Arriving(Box::new(Attempt::new(self.id, layout, cx)));
                    self.resume(cx);
                }
                Err(Fault::Fec(OtiError::Missing)) => {
                    self.fault = Some(OtiError::Missing.into());
                    return Err(Fate::Early);
                }
                Err(fault) => {
                    let reason = match fault {
                        Fault::Fec(_) => Dropped::BadFec,
                        _ => Dropped::FailedFile,
                    };
                    self.fail(fault, cx);
                    return Err(Fate::Dropped(reason));
                }
            }
            self.fault.take_if(|fault| matches!(fault, Fault::Fec(_)));
        }
        match &mut self.stage {
            Stage::Arriving(attempt) => Ok(attempt),
            _ => Err(Fate::Early),
        }
    }

    /// Refuses at the start a file that could only be refused at the end.
    fn admit(&self, layout: Layout, cx: &Context<S>) -> Result<Layout, Fault> {
        let file = self.description.as_ref().map(|description| &description.file);
        let encoding = file.and_then(|file| file.content_encoding.as_deref());
        let plain_len = file.and_then(|file| file.content_length);
        match Encoding::from_name(encoding) {
            None => Err(Fault::UnknownEncoding),
            Some(_) if layout.len().max(plain_len.unwrap_or(0)) > cx.config.max_file_size => {
                Err(Fault::TooLarge(cx.config.max_file_size))
            }
            Some(_) => Ok(layout),
        }
    }

    pub(super) fn finish_job(&mut self, finished: Finished<S>, cx: &mut Context<S>) {
        if let Stage::Arriving(attempt) = &mut self.stage
            && attempt.ticket == finished.ticket
        {
            match finished.result.and_then(|output| attempt.take_output(output)) {
                Ok(()) => self.advance(cx),
                Err(fault) => self.fail(fault, cx),
            }
            if self.ended {
                self.end_delivery(cx);
            }
        }
    }

    pub(super) fn release_staging(&mut self, cx: &mut Context<S>) {
        if let Stage::Arriving(attempt) = &mut self.stage
            && let Err(error) = attempt.assembly.release_staging()
        {
            self.fail(error.into(), cx);
        }
    }

    fn advance(&mut self, cx: &mut Context<S>) {
        if let Stage::Arriving(attempt) = &mut self.stage
            && let Err(fault) = attempt.advance(self.description.as_ref().map(|d| &d.file), cx)
        {
            self.fail(fault, cx);
        }
    }

    /// Discards the attempt. The next pass starts another.
    fn fail(&mut self, fault: Fault, cx: &mut Context<S>) {
        if let (Fault::Storage(_), Some(shelf)) = (&fault, &cx.shelf) {
            // What is on the air needs the room more than what may come again.
            while shelf.take(&|_| true).is_some() {}
        }
        self.stage = Stage::Waiting;
        if self.fault.replace(fault.clone()) != Some(fault) && self.description.is_some() {
            cx.events.extend(self.incomplete().map(Event::Failed));
        }
    }

    /// Hands over the verified file, unless its bytes are the ones delivered before.
    pub(super) fn deliver(&mut self, cx: &mut Context<S>) {
        cx.counts.lost += self.lost_symbols();
        let stage = std::mem::replace(&mut self.stage, Stage::Delivered);
        if let (Stage::Arriving(attempt), Some(description)) = (stage, &self.description)
            && let Some(Verified { content, len, crc }) = attempt.into_verified()
            && (std::mem::replace(&mut self.delivered_crc, crc) != crc || crc.is_none())
        {
            cx.events.push_back(Event::Received(Box::new(Received {
                session: self.id.session,
                toi: self.id.toi,
                file: description.file.clone(),
                content,
                len,
                since: self.since,
                mended: self.mended,
            })));
        }
    }

    pub(super) fn outdate(&mut self, cx: &mut Context<S>) {
        cx.counts.drop(Dropped::OutdatedVersion, self.incomplete().is_some().into());
        (self.stage, self.delivered_crc) = (Stage::Outdated, None);
    }

    /// Listens anew for a file that its taker could not keep, and that the taker will account for.
    pub(super) fn take_back(&mut self, cx: &mut Context<S>) {
        if self.is_delivered() {
            (self.stage, self.delivered_crc, self.told) = (Stage::Waiting, None, false);
            self.taken_back = self.taken_back.saturating_add(1);
            self.fault = Some(Fault::Storage(String::new()));
            if self.ended {
                self.end_delivery(cx);
            }
        }
    }

    /// Forgets the data so far, and listens for the file anew.
    pub(super) fn start_over(&mut self) {
        self.stage = Stage::Waiting;
    }

    fn attempt(&self) -> Option<&Attempt<S>> {
        match &self.stage {
            Stage::Arriving(attempt) => Some(attempt),
            _ => None,
        }
    }

    pub(super) fn ticket(&self) -> Option<Ticket> {
        self.attempt().map(|attempt| attempt.ticket)
    }

    pub(super) fn is_delivered(&self) -> bool {
        matches!(self.stage, Stage::Delivered)
    }

    pub(super) fn is_outdated(&self) -> bool {
        matches!(self.stage, Stage::Outdated)
    }

    pub(super) fn is_settled(&self) -> bool {
        matches!(self.stage, Stage::Delivered | Stage::Outdated | Stage::Barred)
    }

    /// A file with no push ID is remembered, since nothing else could tell that it has come before.
    pub(super) fn is_stale(&self, now: Now) -> bool {
        let description = self.description.as_ref();
        let idle = now.instant.saturating_duration_since(self.touched);
        let is_old = match self.is_settled() {
            true => idle >= MAX_SETTLED && description.is_some_and(|d| d.file.push_id.is_some()),
            false => idle >= MAX_IDLE,
        };
        is_old && !description.is_some_and(|d| d.is_live(now))
    }

    pub(super) fn is_finishing(&self) -> bool {
        self.attempt().is_some_and(|attempt| attempt.assembly.is_finishing())
            && !self.description.as_ref().is_some_and(|d| d.file.awaits_digest())
    }

    pub(super) fn is_verified(&self) -> bool {
        self.attempt().is_some_and(Attempt::is_verified)
    }

    /// Of a file that is only being heard again in case it has changed, nothing is missed.
    fn is_wanted(&self) -> bool {
        !self.is_settled() && self.delivered_crc.is_none() && self.taken_back == 0
    }

    pub(super) fn lost_symbols(&self) -> u64 {
        let attempt = self.attempt().filter(|_| self.is_wanted() && self.fault.is_none());
        attempt.map_or(0, |attempt| attempt.assembly.lost_symbols())
    }

    pub(super) fn incomplete(&self) -> Option<Incomplete> {
        let fault = || match (&self.fault, &self.description, self.attempt()) {
            (Some(fault), ..) => fault.clone(),
            (None, None, _) => Fault::Undescribed,
            (None, Some(_), None) => Fault::NoData,
            _ if self.is_finishing() => Fault::Unverified,
            (None, Some(_), Some(attempt)) if attempt.assembly.is_finishing() => Fault::NoDigest,
            (None, Some(_), Some(attempt)) => Fault::Missing {
                missing: attempt.assembly.shortfall(),
                total: attempt.assembly.layout().symbols(),
            },
        };
        self.is_wanted().then(|| Incomplete {
            session: self.id.session,
            toi: self.id.toi,
            location: self.description.as_ref().map(|d| d.file.location.clone()),
            fault: fault(),
        })
    }

    pub(super) fn progress(&self) -> Option<Progress> {
        let assembly = &self.attempt().filter(|_| self.is_wanted())?.assembly;
        Some(Progress {
            location: self.description.as_ref()?.file.location.clone(),
            received: assembly.received(),
            total: assembly.layout().len(),
        })
    }
}
