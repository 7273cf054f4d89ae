//! Keeps a registration alive, and the sockets tuned to what its latest answer says.

use std::sync::{Arc, PoisonError};
use std::time::Duration;

use chrono::Utc;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use super::registrar::{Identities, RegisterError, Registrar};
use super::tuner::{Message, Patron, Tuner};
use super::unicast::{Gateway, Terminal};
use super::{ClientError, Listening};
use crate::proto::push::grant::Grant;

/// How long the first registration waits for a gateway that is still starting.
const STARTUP_PATIENCE: Duration = Duration::from_secs(3);
const STARTUP_RETRY: Duration = Duration::from_millis(100);
/// A renewal is also how the client hears of a changed channel, so it is never rarer than this,
const MAX_INTERVAL: Duration = Duration::from_secs(300);
/// or than this where the client listens only at the times that it has heard of.
const SCHEDULED_INTERVAL: Duration = Duration::from_secs(60);
const MIN_INTERVAL: Duration = Duration::from_millis(250);
const RETRY: Duration = Duration::from_secs(5);

pub(super) struct Membership {
    pub(super) registrar: Registrar,
    pub(super) identities: Arc<Mutex<Identities>>,
    pub(super) tuner: Arc<Tuner>,
    pub(super) patron: Patron,
    pub(super) terminal: Arc<Terminal>,
    /// Whether it keeps an OTA-HTTP connection, if the channel has that bearer.
    pub(super) may_call: bool,
}

impl Membership {
    /// Registers, and returns the sessions and the time until renewal.
    pub(super) async fn join(&self) -> Result<(Vec<Listening>, Duration), RegisterError> {
        let deadline = Instant::now() + STARTUP_PATIENCE;
        loop {
            match self.renew().await {
                Err(RegisterError::Unreachable(_)) if Instant::now() < deadline => {
                    sleep(STARTUP_RETRY).await
                }
                result => return result,
            }
        }
    }

    /// Renews for ever. Reception carries on while the gateway is away.
    pub(super) async fn keep(&self, mut interval: Duration) {
        let mut failing = false;
        loop {
            sleep(if failing { interval.min(RETRY) } else { interval }).await;
            let news = match self.renew().await {
                Ok((new, next)) => {
                    (interval, failing) = (next, false);
                    new.into_iter().map(Message::Tuned).collect()
                }
                Err(error) if !std::mem::replace(&mut failing, true) => {
                    vec![Message::Warning(format!(
                        "{}; still listening, and trying again",
                        self.error(&error)
                    ))]
                }
                Err(_) => Vec::new(),
            };
            for message in news {
                let _ = self.tuner.messages().send(message).await; // the client may be gone
            }
        }
    }

    pub(super) async fn leave(&self) -> Result<(), ClientError> {
        self.registrar.deregister(&self.identities).await.map_err(|error| self.error(&error))
    }

    async fn renew(&self) -> Result<(Vec<Listening>, Duration), RegisterError> {
        let mut grant = self.registrar.register(&self.identities).await?;
        let called = self.turn_to_unicast(&grant);
        *self.registrar.login.identity.lock().unwrap_or_else(PoisonError::into_inner) =
            grant.identity;
        let bcast_only = self.patron.application.is_some();
        grant.services.retain(|service| service.bcast || !bcast_only);
        let lack = match (bcast_only, grant.has_cbs) {
            (true, _) => Some("BCAST bearer"),
            _ if grant.has_unicast => None,
            (false, true) => (!self.tuner.hears_cells())
                .then_some("bearer but cell broadcast; add a cbsp:// source"),
            (false, false) => Some("bearer that this client can listen to"),
        };
        if let Some(lack) = lack.filter(|_| grant.services.is_empty()) {
            return Err(RegisterError::NoBearer(lack));
        }
        let always_on =
            grant.services.iter().all(|service| service.schedule.is_unbroken_from(Utc::now()));
        let most = if always_on { MAX_INTERVAL } else { SCHEDULED_INTERVAL };
        let interval =
            grant.lifetime.map_or(most, |lifetime| (lifetime / 2).clamp(MIN_INTERVAL, most));
        let mut listening = self.tuner.tune(&self.patron, grant.services)?;
        listening.extend(called);
        Ok((listening, interval))
    }

    /// Returns the OTA-HTTP connection, if that is new. A channel on HTTPS gets none without TLS,
    /// since the client's secret would cross it.
    fn turn_to_unicast(&self, grant: &Grant) -> Option<Listening> {
        let url = &self.registrar.url;
        grant.has_unicast.then(|| self.tuner.expect())?;
        self.terminal.trust.add_registration(
            url,
            grant.contacts.iter().copied(),
            grant.identity.as_ref(),
        );
        let is_secure = url.scheme() == "https";
        let address = grant.ota_http[usize::from(is_secure)].filter(|_| self.may_call)?;
        let is_new = self.terminal.call(
            Gateway { address, host: url.host_str()?.into(), is_secure },
            None,
            true,
        );
        is_new.then(|| Listening::to(format!("ota-{}://{address}", url.scheme())))
    }

    pub(super) fn error(&self, cause: &RegisterError) -> ClientError {
        ClientError::new(format_args!("{}: {cause}", self.registrar.login.channel))
    }
}
