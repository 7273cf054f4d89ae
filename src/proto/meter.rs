//! Counts that a sender keeps of one object, and that other threads read.

use std::sync::atomic::{AtomicU64, Ordering};

#[derive(Debug, Default)]
pub(crate) struct Meter {
    content: AtomicU64,
    packets: AtomicU64,
}

impl Meter {
    /// The bytes of the object that have been sent, over all passes.
    pub(crate) fn content(&self) -> u64 {
        self.content.load(Ordering::Relaxed)
    }

    /// The bytes of the packets that carried them, repair symbols included.
    pub(crate) fn packets(&self) -> u64 {
        self.packets.load(Ordering::Relaxed)
    }

    pub(crate) fn record(&self, content: u64, more_packets: u64) {
        self.content.store(content, Ordering::Relaxed);
        self.packets.fetch_add(more_packets, Ordering::Relaxed);
    }
}
