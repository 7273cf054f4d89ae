//! Keeps a registration alive, and the sockets tuned to what its latest answer says.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use super::registrar::{Identities, RegisterError, Registrar};
use super::tuner::Tuner;
use super::{ClientError, Listening};

/// How long the first registration waits for a gateway that is still starting.
const STARTUP_PATIENCE: Duration = Duration::from_secs(3);
const STARTUP_RETRY: Duration = Duration::from_millis(100);
/// A renewal is also how the client hears of a changed channel, so it is never rarer than this.
const MAX_INTERVAL: Duration = Duration::from_secs(300);
const MIN_INTERVAL: Duration = Duration::from_millis(250);
const RETRY: Duration = Duration::from_secs(5);

pub(super) struct Membership {
    pub(super) registrar: Registrar,
    pub(super) identities: Arc<Mutex<Identities>>,
    pub(super) tuner: Arc<Tuner>,
    /// This source's number with the tuner.
    pub(super) source: usize,
}

impl Membership {
    /// Registers, and returns the sessions and the time until renewal.
    pub(super) async fn join(&self) -> Result<(Vec<Listening>, Duration), ClientError> {
        let deadline = Instant::now() + STARTUP_PATIENCE;
        loop {
            match self.renew().await {
                Err(RegisterError::Unreachable(_)) if Instant::now() < deadline => {
                    sleep(STARTUP_RETRY).await
                }
                result => return result.map_err(|error| self.error(&error)),
            }
        }
    }

    /// Renews for ever. Reception carries on while the gateway is away.
    pub(super) async fn keep(&self, mut interval: Duration) {
        let mut failing = false;
        loop {
            sleep(if failing { interval.min(RETRY) } else { interval }).await;
            match self.renew().await {
                Ok((_, next)) => (interval, failing) = (next, false),
                Err(error) if !std::mem::replace(&mut failing, true) => {
                    self.tuner
                        .warn(format!("{}; still listening, and trying again", self.error(&error)))
                        .await;
                }
                Err(_) => {}
            }
        }
    }

    pub(super) async fn leave(&self) -> Result<(), ClientError> {
        self.registrar.deregister(&self.identities).await.map_err(|error| self.error(&error))
    }

    async fn renew(&self) -> Result<(Vec<Listening>, Duration), RegisterError> {
        let grant = self.registrar.register(&self.identities).await?;
        if grant.sessions.is_empty() {
            return Err(RegisterError::Failed(
                "the channel has no bearer that this client can listen to".into(),
            ));
        }
        let tuned = self.tuner.tune(self.source, &grant.sessions, Some(&self.registrar.channel));
        let interval = grant
            .lifetime
            .map_or(MAX_INTERVAL, |lifetime| (lifetime / 2).clamp(MIN_INTERVAL, MAX_INTERVAL));
        Ok((tuned.map_err(|error| RegisterError::Failed(error.to_string()))?, interval))
    }

    fn error(&self, cause: &RegisterError) -> ClientError {
        ClientError::new(format_args!("{}: {cause}", self.registrar.channel))
    }
}
