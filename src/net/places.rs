//! Room for as many of something at once as a limit says.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::proto::limits::Limit;

/// Dropping it makes room for the next.
pub(crate) type Place = OwnedSemaphorePermit;

/// Clones share their places. The limit is noted whenever none is free.
#[derive(Clone)]
pub(crate) struct Places(Arc<Semaphore>, &'static Limit);

impl Places {
    pub(crate) fn new(limit: &'static Limit) -> Self {
        Self(Arc::new(Semaphore::new(limit.get())), limit)
    }

    pub(crate) fn try_take(&self) -> Option<Place> {
        Arc::clone(&self.0).try_acquire_owned().inspect_err(|_| self.1.note()).ok()
    }

    /// Waits for its turn.
    pub(crate) async fn take(&self) -> Place {
        match self.try_take() {
            Some(place) => place,
            None => Arc::clone(&self.0).acquire_owned().await.expect("nothing closes it"),
        }
    }
}
