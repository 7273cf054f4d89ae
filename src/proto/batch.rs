//! Datagrams laid end to end, so that one system call can send them all.

use std::ops::Range;

#[derive(Debug, Default)]
pub(crate) struct Batch {
    bytes: Vec<u8>,
    spans: Vec<Range<usize>>,
    limit: usize,
}

impl Batch {
    /// Empties the batch. It will take `limit` bytes, or one datagram of any length.
    pub(crate) fn reset(&mut self, limit: usize) {
        self.bytes.clear();
        self.spans.clear();
        self.limit = limit;
    }

    /// How many more datagrams of `len` bytes fit.
    pub(crate) fn room_for(&self, len: usize) -> usize {
        let room = self.limit.saturating_sub(self.bytes.len()) / len;
        room.max(usize::from(self.is_empty()))
    }

    /// Adds the datagram that `write` appends.
    pub(crate) fn push(&mut self, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.spans.push(start..self.bytes.len());
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Where each datagram lies in [`Self::bytes`].
    pub(crate) fn spans(&self) -> &[Range<usize>] {
        &self.spans
    }
}
