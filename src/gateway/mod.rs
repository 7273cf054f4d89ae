//! The gateway's core: it accepts pushes, dispatches them to bearers, and registers clients.

mod accept;
pub(crate) mod bearer;
mod dispatch;
mod register;
mod setup;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use crate::proto::push::ChannelName;
use crate::store::{PushId, PushRecord, PushState, Store, StoreError};
pub(crate) use accept::Submission;
pub(crate) use bearer::Bearer;
use dispatch::Dispatcher;
pub(crate) use setup::{Channel, Setup};

const EXPIRY_INTERVAL: Duration = Duration::from_secs(60);

/// Why the gateway will not do what it was asked. Each way in has its own code for each kind.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("there is no channel {0:?}")]
    UnknownChannel(String),
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Forbidden(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("{0}")]
    Busy(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Setup {
    pub(crate) fn channel(&self, name: &str) -> Result<&Channel, Refusal> {
        self.channels.get(name).ok_or_else(|| Refusal::UnknownChannel(name.into()))
    }
}

/// A push's record, with what only the running gateway knows of it.
pub(crate) struct Status {
    pub(crate) record: PushRecord,
    /// From 0 to 1, while it is pending.
    pub(crate) progress: Option<f64>,
}

pub(crate) struct Core {
    pub(crate) store: Store,
    setup: watch::Sender<Arc<Setup>>,
    dispatcher: Arc<Dispatcher>,
}

impl Core {
    /// Starts with the pushes that the last run left unfinished.
    pub(crate) async fn start(store: Store, setup: Setup) -> Result<Self, StoreError> {
        let (setup, setups) = watch::channel(Arc::new(setup));
        let dispatcher = Arc::new(Dispatcher::new(store.clone(), setups));
        for record in store.pending_pushes().await? {
            dispatcher.launch(record.push);
        }
        let expiry = remove_expired_clients(store.clone());
        dispatcher.tasks.spawn(dispatcher.stopping.clone().run_until_cancelled_owned(expiry));
        Ok(Self { store, setup, dispatcher })
    }

    pub(crate) fn setup(&self) -> Arc<Setup> {
        Arc::clone(&self.setup.borrow())
    }

    /// Pushes on a bearer that `next` does not keep start again on the one that replaces it.
    pub(crate) async fn replace_setup(&self, next: Setup) {
        let next = Arc::new(next);
        self.setup.send_replace(Arc::clone(&next)).close(Some(&next)).await;
    }

    /// Stops sending. What is unfinished stays pending for the next start.
    pub(crate) async fn stop(&self) {
        self.dispatcher.stopping.cancel();
        self.setup().close(None).await;
        self.dispatcher.tasks.close();
        self.dispatcher.tasks.wait().await;
        self.store.close().await;
    }

    pub(crate) fn pending(&self, channel: &ChannelName) -> u32 {
        self.dispatcher.pending(channel)
    }

    /// Returns once the push has a final state: `cancelled`, or whichever it reached first.
    pub(crate) async fn cancel(&self, id: &PushId) {
        self.dispatcher.cancel(id).await;
    }

    pub(crate) fn status(&self, mut record: PushRecord) -> Status {
        let mut progress = None;
        if record.state == PushState::Pending {
            progress = self.dispatcher.progress(&record.push.id);
            record.reason = match self.setup().channels.get(&record.push.channel) {
                Some(channel) => channel.bearers.iter().find_map(|bearer| bearer.trouble()),
                None => {
                    Some("its channel is not configured; restore the channel, or cancel it".into())
                }
            };
        }
        Status { record, progress }
    }
}

async fn remove_expired_clients(store: Store) {
    loop {
        if let Err(error) = store.remove_expired_clients().await {
            tracing::error!("cannot remove expired clients: {error}");
        }
        tokio::time::sleep(EXPIRY_INTERVAL).await;
    }
}
