//! One attempt at a file: its assembly, and the checks that run beside it and after it.

use std::sync::Arc;

use super::assembly::Assembly;
use super::job::{Checksum, Job, Output, Ticket, Unpack, Verified, Work};
use super::ports::Origin;
use super::{Context, Fault, ObjectId};
use crate::proto::flute::encoding::Encoding;
use crate::proto::flute::fdt::File;
use crate::proto::flute::fec::Layout;
use crate::proto::flute::storage::Spool;

/// The checksum follows the whole prefix in steps of at least this much, and at most 16 times it.
const SUM_STEP: u64 = 1 << 20;

pub(super) struct Attempt<S> {
    pub(super) assembly: Assembly<S>,
    pub(super) ticket: Ticket,
    /// Of its latest packet.
    pub(super) origin: Option<Origin>,
    /// How many more doubled packets are to be compared with what is stored.
    pub(super) comparisons: u8,
    /// How many bytes had come at the last bookmark, and when one was last considered.
    pub(super) noted: u64,
    considered: u64,
    check: Check<S>,
}

enum Check<S> {
    /// The checksum, if begun, has covered this many bytes.
    Resting(Option<Checksum>, u64),
    Running,
    Passed(Verified<S>),
}

impl<S: Spool> Attempt<S> {
    pub(super) fn new(object: ObjectId, layout: Layout, cx: &mut Context<S>) -> Self {
        Self::with_spool(object, layout, (cx.new_spool)(), cx)
    }

    pub(super) fn with_spool(
        object: ObjectId,
        layout: Layout,
        spool: S,
        cx: &mut Context<S>,
    ) -> Self {
        cx.attempts += 1;
        Self {
            assembly: Assembly::new(layout, spool, &cx.state),
            noted: 0,
            considered: 0,
            ticket: Ticket { object, attempt: cx.attempts },
            origin: None,
            comparisons: 0,
            check: Check::Resting(None, 0),
        }
    }

    /// A bookmark grows with the gaps, so it waits until far more than its size has come, or
    /// until nothing comes.
    pub(super) fn is_worth_noting(&mut self) -> bool {
        let received = self.assembly.received();
        let has_paused = std::mem::replace(&mut self.considered, received) == received;
        received > self.noted
            && (has_paused || received - self.noted >= 16 * self.assembly.weight() as u64)
    }

    /// Starts whatever jobs the state of the assembly now allows.
    pub(super) fn advance(
        &mut self,
        file: Option<&File>,
        cx: &mut Context<S>,
    ) -> Result<(), Fault> {
        while let Some(recovery) = self.assembly.poll_recovery()? {
            self.start(Work::Decode(recovery), cx);
        }
        file.map_or(Ok(()), |file| self.check(file, cx))
    }

    fn check(&mut self, file: &File, cx: &mut Context<S>) -> Result<(), Fault> {
        let Check::Resting(checksum, summed) = &mut self.check else {
            return Ok(());
        };
        let (whole, prefix) = (self.assembly.is_whole(), self.assembly.prefix());
        if !whole && prefix < *summed + SUM_STEP {
            return Ok(());
        }
        let encoding = Encoding::from_name(file.content_encoding.as_deref());
        let encoding = encoding.ok_or(Fault::UnknownEncoding)?;
        // A later FDT instance may have added the digest.
        let (checksum, summed) = match checksum.take().filter(|begun| begun.suits(file)) {
            Some(begun) => (begun, *summed),
            None => (Checksum::for_file(file), 0),
        };
        let needs_sum = encoding == Encoding::Identity && !matches!(checksum, Checksum::None);

        let work = if needs_sum && summed < prefix {
            self.assembly.flush_prefix()?;
            Work::Sum(checksum, summed..prefix.min(summed + 16 * SUM_STEP))
        } else if !whole {
            self.check = Check::Resting(None, prefix);
            return Ok(());
        } else if file.awaits_digest() {
            self.check = Check::Resting(Some(checksum), summed);
            return Ok(());
        } else if encoding == Encoding::Identity {
            if file.content_length.is_some_and(|declared| declared != prefix) {
                return Err(Fault::WrongLength);
            }
            let (md5, crc) = checksum.finish();
            if md5 != file.md5 {
                return Err(Fault::WrongDigest);
            }
            self.assembly.release_staging()?;
            return self.pass(Verified {
                content: Arc::clone(self.assembly.spool()),
                len: prefix,
                crc,
            });
        } else {
            self.assembly.release_staging()?;
            Work::Unpack(Unpack {
                file: Box::new(file.clone()),
                encoding,
                packed_len: prefix,
                limit: cx.config.unpack_limit(file),
                output: (cx.new_spool)(),
            })
        };
        self.check = Check::Running;
        self.start(work, cx);
        Ok(())
    }

    fn start(&self, work: Work<S>, cx: &mut Context<S>) {
        cx.jobs.push_back(Job::new(self.ticket, self.assembly.spool(), work, &cx.state));
    }

    pub(super) fn take_output(&mut self, output: Output<S>) -> Result<(), Fault> {
        match output {
            Output::Summed(checksum, to) => self.check = Check::Resting(Some(checksum), to),
            Output::Unpacked(verified) => self.pass(verified)?,
            Output::Decoded(sbn, whole) => self.assembly.end_recovery(sbn, whole),
        }
        Ok(())
    }

    fn pass(&mut self, verified: Verified<S>) -> Result<(), Fault> {
        verified.content.set_len(verified.len)?;
        self.check = Check::Passed(verified);
        Ok(())
    }

    pub(super) fn is_verified(&self) -> bool {
        matches!(self.check, Check::Passed(_))
    }

    pub(super) fn into_verified(self) -> Option<Verified<S>> {
        match self.check {
            Check::Passed(verified) => Some(verified),
            Check::Resting(..) | Check::Running => None,
        }
    }
}
