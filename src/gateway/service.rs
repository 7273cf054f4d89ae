//! The rules of PPG Service 2.3 §5.1: what an initiator may ask of a channel, and how often.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::bearer::{Feedback, Way};
use super::{Channel, Core, Refusal};
use crate::config::{Account, CbsConfig, UnicastConfig};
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
    /// The name of an SMS centre.
    pub(crate) smsc: Option<String>,
    /// It goes to each of a channel's members, and is not broadcast.
    pub(crate) is_unicast: bool,
    /// It is the MMS relay's own.
    pub(crate) is_relayed: bool,
}

impl Default for Wishes {
    fn default() -> Self {
        Self {
            method: Method::NotSpecified,
            network: None,
            bearer: None,
            verbatim: false,
            smsc: None,
            is_unicast: false,
            is_relayed: false,
        }
    }
}

impl Wishes {
    /// The ways that suit best, and the name of the one to use alone if not all may be.
    pub(crate) fn choose(
        &self,
        mut ways: Vec<Way>,
    ) -> Result<(Vec<Way>, Option<&'static str>), Refusal> {
        let is_on = |way: &Way, name: &str| {
            way.network.is_some_and(|network| network.eq_ignore_ascii_case(name))
        };
        let is_named = |way: &Way, name: &str| {
            way.aliases.iter().chain([&way.name]).any(|its| its.eq_ignore_ascii_case(name))
        };
        let network = (
            &self.network,
            is_on as fn(&Way, &str) -> bool,
            Refusal::NoNetwork as fn(_) -> _,
            "is known to be on the network",
        );
        let bearer = (
            &self.bearer,
            is_named as fn(&Way, &str) -> bool,
            Refusal::NoBearer as fn(_) -> _,
            "is",
        );
        let (all, mut is_chosen) = (ways.len(), false);
        // What is required comes before what is preferred.
        for required in [true, false] {
            for (wish, fits, refusal, words) in [network, bearer] {
                let Some(Wish { name, .. }) =
                    wish.as_ref().filter(|wish| wish.required == required)
                else {
                    continue;
                };
                if ways.iter().any(|way| fits(way, name)) {
                    ways.retain(|way| fits(way, name));
                    is_chosen = true;
                } else if required {
                    return Err(refusal(format!("no bearer of this address {words} {name:?}")));
                }
            }
        }
        if is_chosen && (ways.len() < all || all == 1) {
            // Several that suit are ways of the one unicast bearer.
            let name = match &ways[..] {
                [only] => only.name,
                several if several.iter().all(|way| way.aliases.contains(&Way::IP)) => Way::IP,
                several => several[0].name,
            };
            return Ok((ways, Some(name)));
        }
        Ok((ways, None))
    }

    /// Whether a push may go by other bearers than the chosen one.
    pub(super) fn is_lenient(&self) -> bool {
        !self.is_unicast && self.network.iter().chain(&self.bearer).all(|wish| !wish.required)
    }
}

impl Core {
    pub(super) async fn grant(
        &self,
        wishes: &Wishes,
        channel: &Channel,
        address: Option<&Address>,
    ) -> Result<Service, Refusal> {
        let (mut ways, mut refusal) = (Vec::new(), None);
        for bearer in &channel.bearers {
            match bearer.ways(address).await {
                Ok(its) => ways.extend(its),
                Err(why) => {
                    refusal = refusal.filter(|_| bearer.name() != CbsConfig::NAME).or(Some(why))
                }
            }
        }
        let (ways, mut bearer) = wishes.choose(ways)?;
        let Some(first) = ways.first() else {
            return Err(refusal
                .unwrap_or_else(|| Refusal::NoAddress("no bearer reaches this address".into())));
        };
        let name = &channel.config.name;
        if address.is_some() && !name.is_none() {
            bearer = Some(first.name);
        } else if wishes.is_relayed {
            bearer = Some(Service::RELAY);
        } else if wishes.is_unicast {
            channel
                .config
                .unicast()
                .ok_or_else(|| Refusal::NoBearer(format!("{name} has no [unicast]")))?;
            bearer = Some(UnicastConfig::NAME);
        }
        if wishes.method.needs_confirmation()
            && let Some(cause) = self.why_unconfirmed(wishes.method, channel, &ways, bearer).await?
        {
            let whom = address.map_or(name.to_string(), Address::to_string);
            return Err(Refusal::NoMethod(format!(
                "a push to {whom} cannot be confirmed: {cause}"
            )));
        }
        Ok(Service {
            method: wishes.method,
            bearer: bearer.map(String::from),
            verbatim: wishes.verbatim,
            smsc: wishes.smsc.clone(),
        })
    }

    async fn why_unconfirmed(
        &self,
        method: Method,
        Channel { config, .. }: &Channel,
        ways: &[Way],
        bearer: Option<&str>,
    ) -> Result<Option<&'static str>, Refusal> {
        let has = |feedback| ways.iter().any(|way| way.feedback >= feedback);
        if config.name.is_none() {
            let lack = if method == Method::ConfirmedWithResponse {
                (Feedback::Response, "only OTA-HTTP and SIP bring a response")
            } else {
                (Feedback::Confirmation, "its SMS centre gives no receipts")
            };
            return Ok((!has(lack.0)).then_some(lack.1));
        }
        let is_unicast =
            has(Feedback::Confirmation) && ways.iter().all(|way| !way.aliases.is_empty());
        let has_listed = has(Feedback::Confirmation)
            && config.unicast().is_some_and(|unicast| !unicast.members.is_empty());
        Ok(if !is_unicast && config.report_window(bearer).is_none() {
            let has_flute =
                config.flute_bearers().next().is_some() && bearer != Some(CbsConfig::NAME);
            Some(if has_flute {
                "it has no reports that name files; set reports = true"
            } else {
                "its bearer has no way back"
            })
        } else {
            (!has_listed && !self.store.has_members(config.name.as_str()).await?)
                .then_some("no client is registered on it")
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
