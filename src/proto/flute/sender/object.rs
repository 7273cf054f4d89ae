//! What a sender is given, and what it answers.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use super::serials::Serials;
use crate::proto::flute::fdt::File;
use crate::proto::flute::fec::Plan;
use crate::proto::flute::storage::ReadAt;
use crate::proto::flute::{FdtInstanceId, Toi};
use crate::proto::meter::Meter;
use crate::proto::schedule::Share;

/// A file to send.
pub(crate) struct Object {
    /// Its FDT entry; the sender adds the FEC parameters.
    pub(crate) file: File,
    /// The bytes that travel, after any content encoding.
    pub(crate) source: Arc<dyn ReadAt>,
    pub(crate) len: u64,
    pub(crate) meter: Arc<Meter>,
    /// Objects with none draw on one claim together.
    pub(crate) share: Option<Share>,
    /// Once sent, it waits for [`super::Sender::again`] or a cancel. It keeps its TOI, so that
    /// receivers add up what they have from every turn.
    pub(crate) carousel: bool,
}

impl Object {
    pub(crate) fn new(file: File, source: Arc<dyn ReadAt>, len: u64) -> Self {
        Self { file, source, len, meter: Arc::default(), share: None, carousel: false }
    }
}

/// The caller's name for an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Handle(pub(crate) u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Counter {
    Objects,
    Instances,
}

/// The numbers under which an object last went out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Numbers {
    pub(crate) toi: Toi,
    pub(crate) instance: FdtInstanceId,
}

#[derive(Debug)]
pub(crate) enum Event {
    /// The object's last packet, and the FDT's after it, are in batches already polled.
    Sent(Handle, Numbers),
    Unreadable(Handle, io::Error),
    /// The sender wants a [`super::Sender::grant`].
    SerialsLow(Counter),
}

/// An object that is not on the air.
pub(super) struct Queued {
    pub(super) handle: Handle,
    pub(super) object: Object,
    pub(super) plan: Plan,
    /// How many passes it has had.
    pub(super) passes: u32,
    /// The TOI of its earlier turns, and until when an FDT names that.
    pub(super) toi: Option<(Toi, Option<Instant>)>,
}

impl Queued {
    pub(super) fn release_toi(&mut self, tois: &mut Serials) {
        if let Some((toi, live_until)) = self.toi.take() {
            tois.release(toi.0 as u64, live_until);
        }
    }
}
