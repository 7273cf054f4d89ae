//! What a receiver tells its caller: files, faults and counts.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Lack, SessionId};
use crate::proto::flute::Toi;
use crate::proto::flute::fdt::File;
use crate::proto::flute::fec::OtiError;

pub(crate) enum Event<S> {
    Received(Box<Received<S>>),
    /// A file went wrong. A later pass may still bring it.
    Failed(Incomplete),
    /// A file that never became whole has been given up.
    Abandoned(Incomplete),
    /// A file's delivery has ended, and it is not whole (TS 26.346 §9.3.2). Told once.
    Lacking(Box<Lack>),
    /// A session's FDT had expired this long before it came. Told once until a live one comes.
    Expired(SessionId, Duration),
}

/// A file that is whole, unpacked and verified, and not known to be outdated.
pub(crate) struct Received<S> {
    pub(crate) session: SessionId,
    pub(crate) toi: Toi,
    pub(crate) file: File,
    pub(crate) content: Arc<S>,
    pub(crate) len: u64,
    /// When it was first heard of.
    pub(crate) since: Instant,
    /// Whether repair brought some of it.
    pub(crate) mended: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Incomplete {
    pub(crate) session: SessionId,
    pub(crate) toi: Toi,
    pub(crate) location: Option<String>,
    pub(crate) fault: Fault,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum Fault {
    #[error("{missing} of its {total} symbols are missing")]
    Missing { missing: u64, total: u64 },
    #[error("it was announced, but none of its data arrived")]
    NoData,
    #[error("no live FDT named it")]
    Undescribed,
    #[error("the receiver had more files to keep track of than it has room for")]
    Crowded,
    #[error("its digest never arrived")]
    NoDigest,
    #[error("it was still being verified")]
    Unverified,
    #[error(transparent)]
    Fec(#[from] OtiError),
    #[error("its Content-Encoding is none of gzip and deflate")]
    UnknownEncoding,
    #[error("its digest does not match Content-MD5")]
    WrongDigest,
    #[error("its length is not its Content-Length")]
    WrongLength,
    #[error("its compressed data is damaged")]
    Damaged,
    #[error("it is larger than the limit of {0} bytes")]
    TooLarge(u64),
    #[error("it cannot be stored: {0}")]
    Storage(String),
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Storage(error.to_string())
    }
}

/// Why a packet, an FDT instance or an entry in one was passed over.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Dropped {
    Malformed,
    OtherSession,
    Unneeded,
    Undescribed,
    BadFec,
    Misfit,
    FailedFile,
    BadFdt,
    ExpiredFdt,
    BadFdtEntry,
    OutdatedVersion,
    Barred,
}

impl Dropped {
    pub(crate) fn describe(self) -> &'static str {
        match self {
            Self::Malformed => "packets that are not FLUTE",
            Self::OtherSession => "packets of another TSI or source",
            Self::Unneeded => "packets that were not needed",
            Self::Undescribed => "packets that no FDT explained in time",
            Self::BadFec => "packets with unknown or impossible FEC parameters",
            Self::Misfit => "packets whose symbols do not fit their object",
            Self::FailedFile => "packets of files that cannot be received",
            Self::BadFdt => "unreadable FDT instances",
            Self::ExpiredFdt => "expired FDT instances",
            Self::BadFdtEntry => "unusable FDT entries",
            Self::Barred => "BCAST files of no registered channel, or not on the whitelist",
            Self::OutdatedVersion => "outdated versions of files",
        }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Counts {
    pub(crate) packets: u64,
    /// Symbols of files that did not arrive when first sent.
    pub(crate) lost: u64,
    /// Bytes of files that an earlier run had received.
    pub(crate) resumed: u64,
    pub(crate) dropped: BTreeMap<Dropped, u64>,
}

impl Counts {
    pub(crate) fn drop(&mut self, reason: Dropped, count: u64) {
        if count > 0 {
            *self.dropped.entry(reason).or_default() += count;
        }
    }
}

/// A file that is arriving.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// Its Content-Location.
    pub location: String,
    /// How many of its bytes have come.
    pub received: u64,
    /// Its length as it travels.
    pub total: u64,
}
