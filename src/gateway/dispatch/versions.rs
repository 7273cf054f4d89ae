//! Has each bearer take the pushes of one name and target in the order in which they fell due.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio_util::sync::CancellationToken;

use crate::proto::pap::Address;
use crate::proto::push::{ChannelName, FileName};
use crate::store::Push;

type Key = (ChannelName, Option<Address>, FileName);

/// The tokens serve as latches.
#[derive(Default)]
struct Latches {
    /// Every bearer has finished with this push and with all earlier ones of its name.
    all: CancellationToken,
    /// The same for each bearer alone.
    each: Mutex<HashMap<&'static str, CancellationToken>>,
}

impl Latches {
    fn on(&self, bearer: &'static str) -> CancellationToken {
        let mut each = self.each.lock().unwrap_or_else(PoisonError::into_inner);
        each.entry(bearer).or_insert_with(|| self.all.child_token()).clone()
    }
}

/// The latest push of each name.
#[derive(Default)]
pub(super) struct Versions(Mutex<HashMap<Key, Arc<Latches>>>);

/// A push's place in the line for its name.
pub(super) struct Place {
    key: Key,
    own: Arc<Latches>,
    earlier: Option<Arc<Latches>>,
}

impl Versions {
    fn latest(&self) -> MutexGuard<'_, HashMap<Key, Arc<Latches>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A name that was made up has no other versions.
    pub(super) fn join(&self, push: &Push) -> Option<Place> {
        if push.unnamed {
            return None;
        }
        let (key, own) =
            ((push.channel.clone(), push.address.clone(), push.name.clone()), Arc::default());
        let earlier = self.latest().insert(key.clone(), Arc::clone(&own));
        Some(Place { key, own, earlier })
    }

    /// Lets later pushes go ahead on every bearer, once the earlier ones have.
    pub(super) async fn leave(&self, Place { key, own, earlier }: Place) {
        if let Some(earlier) = earlier {
            earlier.all.cancelled().await;
        }
        own.all.cancel();
        let mut latest = self.latest();
        if latest.get(&key).is_some_and(|latest| Arc::ptr_eq(latest, &own)) {
            latest.remove(&key);
        }
    }
}

impl Place {
    pub(super) async fn turn_on(&self, bearer: &'static str) {
        if let Some(earlier) = &self.earlier {
            earlier.on(bearer).cancelled().await;
        }
    }

    pub(super) fn pass_on(&self, bearer: &'static str) {
        self.own.on(bearer).cancel();
    }
}
