//! Clears away what has run out, and says which limits have been reached.

use std::time::Duration;

use chrono::Utc;
use tokio::time::Instant;

use super::{Core, Duty};
use crate::proto::limits::Lookout;
use crate::store::StoreError;

const INTERVAL: Duration = Duration::from_secs(60);
/// Listing a bucket costs money.
const BUCKET_INTERVAL: Duration = Duration::from_secs(3600);

impl Core {
    pub(super) async fn do_chores(&self) {
        let (store, mut bucket_due) = (&self.store, Instant::now());
        loop {
            let (retention, mut done) = (self.setup().config.retention, Ok(()));
            if self.duty().sends() {
                done = self.remove_expired(retention).await;
                if Instant::now() >= bucket_due {
                    bucket_due = Instant::now() + BUCKET_INTERVAL;
                    done = done.and(store.sweep_bucket().await);
                }
            }
            if self.duty() != Duty::Alone {
                done = done.and(store.count_clients().await).and(store.sweep_folder().await);
            }
            if let Err(error) = done {
                tracing::error!("cannot remove what has expired: {error}");
            }
            tokio::time::sleep(
                retention.unwrap_or(INTERVAL).clamp(Duration::from_secs(1), INTERVAL),
            )
            .await;
        }
    }

    /// One failure keeps nothing else from being removed.
    async fn remove_expired(&self, retention: Option<Duration>) -> Result<(), StoreError> {
        let store = &self.store;
        let ended = match retention {
            Some(retention) => store.remove_ended(Utc::now() - retention).await,
            None => Ok(()),
        };
        ended
            .and(store.remove_expired_clients().await)
            .and(store.remove_expired_content().await)
            .and(store.remove_unawaited_sms().await)
            .and(store.remove_expired_sip().await)
    }
}

/// Runs for ever.
pub(super) async fn warn_of_limits(mut lookout: Lookout) {
    loop {
        tokio::time::sleep(Lookout::INTERVAL).await;
        while let Some(warning) = lookout.poll(Instant::now().into_std()) {
            tracing::warn!("{warning}");
        }
    }
}
