//! The rules of PPG Service 2.3 §5.1: what an initiator may ask of a channel, and how often.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::{Channel, Core, Refusal};
use crate::config::Account;
use crate::proto::pap::{Method, Wish};
use crate::store::Service;

/// The qualities that an initiator asks for.
#[derive(Clone)]
pub(crate) struct Wishes {
    pub(crate) method: Method,
    pub(crate) network: Option<Wish>,
    pub(crate) bearer: Option<Wish>,
    /// `no-transform`.
    pub(crate) verbatim: bool,
}

impl Default for Wishes {
    fn default() -> Self {
        Self { method: Method::NotSpecified, network: None, bearer: None, verbatim: false }
    }
}

impl Wishes {
    /// Picks among `bearers` the one to use alone, if one is asked for and there.
    pub(crate) fn choose(
        &self,
        mut bearers: impl Iterator<Item = &'static str>,
    ) -> Result<Option<&'static str>, Refusal> {
        if let Some(Wish { name, required: true }) = &self.network {
            return Err(Refusal::NoNetwork(format!(
                "no bearer of this address is known to be on the network {name:?}"
            )));
        }
        let Some(Wish { name, required }) = &self.bearer else {
            return Ok(None);
        };
        match bearers.find(|bearer| bearer.eq_ignore_ascii_case(name)) {
            None if *required => {
                Err(Refusal::NoBearer(format!("this address has no bearer {name:?}")))
            }
            chosen => Ok(chosen),
        }
    }
}

impl Core {
    pub(super) async fn grant(
        &self,
        wishes: &Wishes,
        channel: &Channel,
    ) -> Result<Service, Refusal> {
        let bearer = wishes.choose(channel.bearers.iter().map(|bearer| bearer.name()))?;
        if wishes.method.needs_confirmation() {
            let refuse = |cause| {
                Refusal::NoMethod(format!(
                    "a push to {} cannot be confirmed: {cause}",
                    channel.config.name
                ))
            };
            if channel.config.report_window(bearer).is_none() {
                return Err(refuse("it has no reports that name files; set reports = true"));
            } else if !self.store.has_members(channel.config.name.as_str()).await? {
                return Err(refuse("no client is registered on it"));
            }
        }
        Ok(Service {
            method: wishes.method,
            bearer: bearer.map(String::from),
            verbatim: wishes.verbatim,
        })
    }
}

/// For each account, the time until which its rate is used up.
#[derive(Default)]
pub(super) struct Throttle(Mutex<HashMap<String, Instant>>);

impl Throttle {
    /// A second's worth may come at once.
    pub(super) fn admit(&self, account: &Account) -> Result<(), Refusal> {
        const SECOND: Duration = Duration::from_secs(1);
        let Some(rate) = account.pushes_per_second else {
            return Ok(());
        };
        let (mut used, now) =
            (self.0.lock().unwrap_or_else(PoisonError::into_inner), Instant::now());
        let until = used.entry(account.name.clone()).or_insert(now);
        let next = now.max(*until) + SECOND / rate.get();
        if next > now + SECOND {
            return Err(Refusal::TooFast(format!(
                "the account may submit {rate} pushes a second (pushes_per_second)"
            )));
        }
        *until = next;
        Ok(())
    }
}
