//! The one trait through which the gateway knows every bearer.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use futures_util::future::BoxFuture;
use tokio_util::sync::CancellationToken;

use crate::proto::push::ChannelUri;
use crate::proto::push::registration::ConnectionProfile;
use crate::store::Push;

/// One way to a channel's audience.
pub(crate) trait Bearer: Send + Sync {
    /// Its table's name in a channel file. A channel has one bearer of each name at most.
    fn name(&self) -> &'static str;

    /// How a client listens to it.
    fn profile(&self, channel: &ChannelUri, title: &str) -> ConnectionProfile;

    /// Says why, if content of this size is more than it can carry.
    fn check_size(&self, size: u64) -> Result<(), String>;

    /// What keeps it from sending just now.
    fn trouble(&self) -> Option<String>;

    /// Carries one push. Once `delivery.cancel` fires, it ends as soon as it truthfully can.
    fn deliver<'a>(&'a self, delivery: Delivery<'a>) -> BoxFuture<'a, Outcome>;

    /// Ends every delivery as [`Outcome::Interrupted`], and frees the bearer's resources.
    fn close(&self) -> BoxFuture<'_, ()>;
}

#[derive(Clone, Copy)]
pub(crate) struct Delivery<'a> {
    pub(crate) push: &'a Push,
    pub(crate) content: &'a Path,
    pub(crate) channel: &'a ChannelUri,
    pub(crate) progress: &'a Progress,
    pub(crate) cancel: &'a CancellationToken,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Outcome {
    Sent,
    Cancelled,
    Failed(String),
    /// The bearer was closed first. Its successor, or the next start, takes the push up again.
    Interrupted,
}

/// How far the bearers have come with a push.
#[derive(Default)]
pub(crate) struct Progress(Mutex<Vec<(Arc<AtomicU64>, u64)>>);

impl Progress {
    /// Adds a bearer's count of bytes, which will rise to `total`.
    pub(crate) fn track(&self, sent: Arc<AtomicU64>, total: u64) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push((sent, total));
    }

    pub(super) fn clear(&self) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clear();
    }

    /// From 0 to 1.
    pub(super) fn fraction(&self) -> f64 {
        let counts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let sent: u64 = counts.iter().map(|(sent, _)| sent.load(Ordering::Relaxed)).sum();
        let total: u64 = counts.iter().map(|(_, total)| total).sum();
        sent as f64 / total.max(1) as f64
    }
}
