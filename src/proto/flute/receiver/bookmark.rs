//! Takes up a large file where an earlier run left off.
//!
//! Only a file with a digest is kept, so whatever has happened to its spool since, the worst that
//! can follow is that it fails its check and starts again.

use serde::{Deserialize, Serialize};

use super::Receiver;
use super::assembly::Assembly;
use crate::proto::flute::fdt::{File, Md5};
use crate::proto::flute::fec::Layout;
use crate::proto::flute::storage::Spool;

/// With less than this in hand, a file starts again.
pub(super) const MIN_BYTES: u64 = 1 << 20;

/// Which source symbols of which content are in a spool. The names of the fields are stored.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Bookmark {
    pub(crate) location: String,
    md5: Option<Md5>,
    push_id: Option<String>,
    cut: Cut,
    pub(super) bytes: u64,
    /// Every block before this one is whole.
    pub(super) frontier: u32,
    /// For later blocks, by number, a bit for each source symbol.
    pub(super) blocks: Vec<(u32, Vec<u64>)>,
}

/// All that decides where a symbol lies.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Cut {
    length: u64,
    symbol_length: u16,
    encoding_id: u8,
    max_block: Option<u32>,
    specific_info: Option<[u8; 4]>,
}

impl From<&Layout> for Cut {
    fn from(layout: &Layout) -> Self {
        let (oti, attributes) = (layout.oti(), layout.oti().attributes());
        Self {
            length: oti.transfer_length,
            symbol_length: oti.symbol_len,
            encoding_id: oti.scheme.encoding_id(),
            max_block: attributes.max_block,
            specific_info: attributes.specific_info,
        }
    }
}

pub(super) fn is_verifiable(file: &File) -> bool {
    file.md5.is_some() || file.digest_follows
}

impl Bookmark {
    pub(super) fn new<S: Spool>(file: &File, assembly: &Assembly<S>) -> Self {
        let (frontier, blocks) = assembly.holdings();
        Self {
            location: file.location.clone(),
            md5: file.md5,
            push_id: file.push_id.clone(),
            cut: assembly.layout().into(),
            bytes: assembly.received(),
            frontier,
            blocks,
        }
    }

    /// The TOI does not count: a sender that has restarted sends the same symbols under another.
    pub(super) fn is_of(&self, file: &File, layout: &Layout) -> bool {
        let is_same = match self.md5.zip(file.md5) {
            Some((ours, theirs)) => ours == theirs,
            None => self.push_id.is_some() && self.push_id == file.push_id,
        };
        is_same && self.cut == layout.into()
    }
}

/// Where spools outlast a receiver. Its failures cost only progress, so none is told.
pub(crate) trait Shelf<S>: Send {
    /// Records what a spool holds, in case of a crash. Dropping the spool discards both.
    fn note(&self, spool: &S, bookmark: &Bookmark);
    /// Has both outlast the spool's being dropped.
    fn put(&self, spool: &S, bookmark: Bookmark);
    fn take(&self, is_wanted: &dyn Fn(&Bookmark) -> bool) -> Option<(S, Bookmark)>;
}

impl<S: Spool> Receiver<S> {
    pub(crate) fn set_shelf(&mut self, shelf: impl Shelf<S> + 'static) {
        self.cx.shelf = Some(Box::new(shelf));
    }

    /// Notes how far the large files have come. A crash loses what came after the last call.
    pub(crate) fn note_progress(&mut self) {
        let objects = self.sessions.values_mut().flat_map(|session| session.objects.values_mut());
        objects.for_each(|object| object.note_progress(&mut self.cx));
    }

    /// Leaves the large files that are unfinished for the next run. It is the last call.
    pub(crate) fn shelve(&mut self) {
        let objects = self.sessions.values_mut().flat_map(|session| session.objects.values_mut());
        objects.for_each(|object| object.shelve(&self.cx));
    }
}
