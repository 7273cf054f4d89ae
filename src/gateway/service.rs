//! The rules of PPG Service 2.3 §5.1: what an initiator may ask of a channel, and how often.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::{Bearer, Channel, Core, Refusal};
use crate::config::{Account, CbsConfig};
use crate::proto::pap::{Address, Method, Wish};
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
    /// Picks among `bearers` the one to use alone, if a bearer or a network is asked for and there.
    pub(crate) fn choose(&self, bearers: &[&dyn Bearer]) -> Result<Option<&'static str>, Refusal> {
        let is_named =
            |bearer: &dyn Bearer, wish: &Wish| bearer.name().eq_ignore_ascii_case(&wish.name);
        let is_on = |bearer: &dyn Bearer, wish: &Wish| {
            bearer.network().is_some_and(|network| network.eq_ignore_ascii_case(&wish.name))
        };
        let mut bearers = bearers.to_vec();
        if let Some(network) = self.network.as_ref().filter(|wish| wish.required) {
            bearers.retain(|&bearer| is_on(bearer, network));
            if bearers.is_empty() {
                return Err(Refusal::NoNetwork(format!(
                    "no bearer of this address is known to be on the network {:?}",
                    network.name
                )));
            }
        }
        let first = |wish: &Option<Wish>, fits: fn(&dyn Bearer, &Wish) -> bool| {
            bearers
                .iter()
                .find(|&&bearer| wish.as_ref().is_some_and(|wish| fits(bearer, wish)))
                .map(|bearer| bearer.name())
        };
        match (first(&self.bearer, is_named), &self.bearer) {
            (None, Some(Wish { name, required: true })) => {
                Err(Refusal::NoBearer(format!("this address has no bearer {name:?}")))
            }
            (named, _) => Ok(named.or(first(&self.network, is_on))),
        }
    }

    /// Whether a push may go by other bearers than the chosen one.
    pub(super) fn is_lenient(&self) -> bool {
        self.network.iter().chain(&self.bearer).all(|wish| !wish.required)
    }
}

/// The bearers of a channel that reach an address, or else why none does.
fn reaching<'a>(
    channel: &'a Channel,
    address: Option<&Address>,
) -> Result<Vec<&'a dyn Bearer>, Refusal> {
    let checks = channel.bearers.iter().map(|bearer| {
        address.map_or(Ok(()), |address| bearer.check_address(address)).map(|()| &**bearer)
    });
    let (fit, mut refusals): (Vec<_>, Vec<_>) = checks.partition(Result::is_ok);
    refusals.pop().filter(|_| fit.is_empty()).transpose()?;
    Ok(fit.into_iter().flatten().collect())
}

impl Core {
    pub(super) async fn grant(
        &self,
        wishes: &Wishes,
        channel: &Channel,
        address: Option<&Address>,
    ) -> Result<Service, Refusal> {
        let bearers = reaching(channel, address)?;
        let bearer = wishes.choose(&bearers)?.or(address.map(|_| bearers[0].name()));
        if wishes.method.needs_confirmation() {
            let refuse = |cause| {
                Refusal::NoMethod(format!(
                    "a push to {} cannot be confirmed: {cause}",
                    channel.config.name
                ))
            };
            if channel.config.report_window(bearer).is_none() {
                return Err(refuse(
                    match channel
                        .config
                        .flute_bearers()
                        .next()
                        .filter(|_| bearer != Some(CbsConfig::NAME))
                    {
                        Some(_) => "it has no reports that name files; set reports = true",
                        None => "cell broadcast has no way back",
                    },
                ));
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
