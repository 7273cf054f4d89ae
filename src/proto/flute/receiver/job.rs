//! Work on an object's bytes that is too slow for the thread that takes packets.

use std::io::{self, BufRead, BufReader, Read};
use std::ops::Range;
use std::sync::{Arc, Weak};

use super::budget::{Budget, Charge};
use super::{Fault, ObjectId};
use crate::proto::flute::Toi;
use crate::proto::flute::encoding::Encoding;
use crate::proto::flute::fdt::{File, Md5};
use crate::proto::flute::fec::{Recovery, Workbench};
use crate::proto::flute::storage::{RangeReader, Spool};
use crate::proto::limits;

const CHUNK: u64 = 128 << 10;

/// Checks a file's bytes as far as its description allows.
pub(super) enum Checksum {
    Md5(fast_md5::Md5),
    /// With neither digest nor push ID, only the bytes can tell a repeat from new content.
    Crc(flate2::Crc),
    None,
}

impl Checksum {
    pub(super) fn for_file(file: &File) -> Self {
        match (&file.md5, &file.push_id) {
            (md5, _) if md5.is_some() || file.digest_follows => Self::Md5(fast_md5::Md5::new()),
            (_, None) => Self::Crc(flate2::Crc::new()),
            (_, Some(_)) => Self::None,
        }
    }

    pub(super) fn suits(&self, file: &File) -> bool {
        std::mem::discriminant(self) == std::mem::discriminant(&Self::for_file(file))
    }

    /// The digest or the CRC, whichever this is.
    pub(super) fn finish(self) -> (Option<Md5>, Option<u32>) {
        match self {
            Self::Md5(md5) => (Some(md5.finalize()), None),
            Self::Crc(crc) => (None, Some(crc.sum())),
            Self::None => (None, None),
        }
    }

    fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Md5(md5) => md5.update(bytes),
            Self::Crc(crc) => crc.update(bytes),
            Self::None => {}
        }
    }

    fn read(&mut self, spool: &impl Spool, range: Range<u64>) -> io::Result<()> {
        let mut reader = buffered(spool, range);
        while let chunk @ [_, ..] = reader.fill_buf()? {
            let len = chunk.len();
            self.update(chunk);
            reader.consume(len);
        }
        Ok(())
    }
}

fn buffered(spool: &impl Spool, range: Range<u64>) -> impl BufRead {
    let capacity = (range.end - range.start).clamp(2, CHUNK);
    BufReader::with_capacity(capacity as usize, RangeReader(spool, range))
}

/// The caller runs it on any thread, and hands the result to [`super::Receiver::handle_finished`].
pub(crate) struct Job<S> {
    ticket: Ticket,
    /// Gone if the attempt has been given up, and then there is nothing to do.
    spool: Weak<S>,
    work: Work<S>,
    _charge: Charge,
}

/// Names one attempt at an object, so that a result for an earlier attempt is not mistaken.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Ticket {
    pub(super) object: ObjectId,
    pub(super) attempt: u64,
}

impl Ticket {
    /// A key for the attempt's object that no TOI on the wire can equal.
    pub(super) fn aside(self) -> Toi {
        Toi(1 << 112 | u128::from(self.attempt))
    }
}

pub(super) enum Work<S> {
    Sum(Checksum, Range<u64>),
    Unpack(Unpack<S>),
    Decode(Recovery),
}

pub(super) struct Unpack<S> {
    pub(super) file: Box<File>,
    pub(super) encoding: Encoding,
    pub(super) packed_len: u64,
    pub(super) limit: u64,
    pub(super) output: S,
}

pub(crate) struct Finished<S> {
    pub(super) ticket: Ticket,
    pub(super) result: Result<Output<S>, Fault>,
}

pub(super) enum Output<S> {
    /// The checksum, carried on to this offset.
    Summed(Checksum, u64),
    Unpacked(Verified<S>),
    /// A block's number, and whether the symbols were enough.
    Decoded(u32, bool),
}

pub(super) struct Verified<S> {
    pub(super) content: Arc<S>,
    pub(super) len: u64,
    pub(super) crc: Option<u32>,
}

impl<S: Spool> Job<S> {
    pub(super) fn new(ticket: Ticket, spool: &Arc<S>, work: Work<S>, budget: &Budget) -> Self {
        let lists = match &work {
            Work::Decode(recovery) => {
                size_of_val(&*recovery.missing) + size_of_val(&*recovery.repair)
            }
            Work::Sum(..) | Work::Unpack(_) => 0,
        };
        Self {
            ticket,
            spool: Arc::downgrade(spool),
            work,
            _charge: budget.charge(size_of::<Self>() + lists),
        }
    }

    /// Whether it takes less time than handing it to another thread.
    pub(crate) fn is_quick(&self) -> bool {
        match &self.work {
            Work::Sum(_, range) => range.end - range.start <= CHUNK,
            Work::Unpack(unpack) => unpack.limit.min(unpack.declared_len()) <= CHUNK,
            Work::Decode(recovery) => recovery.is_small(),
        }
    }

    /// Whether it is decoding, which needs memory, as against checking, which may take long.
    pub(crate) fn is_coding(&self) -> bool {
        matches!(self.work, Work::Decode(_))
    }

    pub(crate) fn run(self, workbench: &mut Workbench) -> Finished<S> {
        let Some(spool) = self.spool.upgrade() else {
            return Finished { ticket: self.ticket, result: Err(Fault::Crowded) };
        };
        let result = match self.work {
            Work::Sum(mut checksum, range) => checksum
                .read(&*spool, range.clone())
                .map(|()| Output::Summed(checksum, range.end))
                .map_err(Fault::from),
            Work::Unpack(unpack) => unpack.run(&spool).map(Output::Unpacked),
            Work::Decode(recovery) => workbench
                .recover(&recovery, &*spool)
                .map(|whole| Output::Decoded(recovery.sbn, whole))
                .map_err(Fault::from),
        };
        Finished { ticket: self.ticket, result }
    }
}

impl<S: Spool> Unpack<S> {
    fn declared_len(&self) -> u64 {
        self.file.content_length.unwrap_or(u64::MAX)
    }

    fn run(self, packed: &S) -> Result<Verified<S>, Fault> {
        let mut plain = self.encoding.decoder(buffered(packed, 0..self.packed_len))?;
        let mut checksum = Checksum::for_file(&self.file);
        let mut buffer = vec![0; self.declared_len().clamp(1, CHUNK) as usize];
        let mut len = 0;
        while let count @ 1.. = plain.read(&mut buffer).map_err(unpacking_fault)? {
            match len + count as u64 {
                end if end > self.declared_len() => return Err(Fault::WrongLength),
                end if end > self.limit => {
                    if self.file.content_length.is_none() && end > limits::UNDECLARED_SIZE.wide() {
                        limits::UNDECLARED_SIZE.note();
                    }
                    return Err(Fault::TooLarge(self.limit));
                }
                _ => self.output.write_at(len, &buffer[..count])?,
            }
            checksum.update(&buffer[..count]);
            len += count as u64;
        }
        if self.file.content_length.is_some_and(|declared| declared != len) {
            return Err(Fault::WrongLength);
        }
        // Senders disagree on whether Content-MD5 covers the plain bytes or the packed ones.
        let (md5, crc) = checksum.finish();
        if md5 != self.file.md5 {
            let mut checksum = Checksum::for_file(&self.file);
            checksum.read(packed, 0..self.packed_len)?;
            if checksum.finish().0 != self.file.md5 {
                return Err(Fault::WrongDigest);
            }
        }
        Ok(Verified { content: Arc::new(self.output), len, crc })
    }
}

fn unpacking_fault(error: io::Error) -> Fault {
    match error.raw_os_error() {
        Some(_) => error.into(),
        None => Fault::Damaged,
    }
}
