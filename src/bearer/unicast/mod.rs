//! The `[unicast]` bearer, which also carries every push to a single terminal.

mod colleague;
mod directory;
mod errand;
mod http;
mod hub;
mod members;
mod parcel;
mod patience;
mod sip;
mod sms;
mod summons;
mod wsp;

use std::collections::HashMap;
use std::pin::pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use chrono::Utc;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::config::{Carrier, UnicastConfig};
use crate::gateway::bearer::{Cargo, Delivery, Feedback, Outcome, Subject, Way};
use crate::gateway::{Bearer, Refusal};
use crate::net::{lock, sleep_until};
use crate::proto::mbms::metadata::Fragment;
use crate::proto::pap::{Address, Code, Method};
use crate::proto::push::registration::{Access, ConnectionProfile};

use crate::store::{Carriage, Push, Service, Timing, Verdict};
use directory::{Directory, Terminal};
use errand::{Errand, Trail};
use hub::Carriers;
pub(super) use hub::{Hub, Prepared};
use parcel::Parcel;

pub(super) struct UnicastBearer {
    config: UnicastConfig,
    directory: Arc<Directory>,
    carriers: watch::Receiver<Arc<Carriers>>,
    /// How many pushes each way has carried.
    carried: Mutex<HashMap<&'static str, u64>>,
    closed: CancellationToken,
}

/// Any bearer that carries IP may be under these, and the gateway cannot tell which.
const OVER_IP: &[&str] = &[Way::IP, "csd", "gprs", "packet data"];

impl UnicastBearer {
    pub(super) fn open(config: &UnicastConfig, hub: &Hub) -> Self {
        Self::new(config, &hub.directory, hub.carriers.subscribe())
    }

    fn new(
        config: &UnicastConfig,
        directory: &Arc<Directory>,
        carriers: watch::Receiver<Arc<Carriers>>,
    ) -> Self {
        Self {
            config: config.clone(),
            directory: Arc::clone(directory),
            carriers,
            carried: Mutex::default(),
            closed: CancellationToken::new(),
        }
    }

    fn reaches(
        carrier: Carrier,
        terminal: &Terminal,
        smsc: Option<&str>,
        carriers: &Carriers,
    ) -> bool {
        match carrier {
            Carrier::OtaHttp => carriers.http.is_some() && !terminal.keys.is_empty(),
            Carrier::Wsp => carriers.wsp.as_ref().is_some_and(|wsp| {
                !terminal.keys.is_empty() && terminal.ip.is_none_or(|ip| wsp.reaches(ip))
            }),
            Carrier::Sip => carriers.sip.is_some() && terminal.user.is_some(),
            Carrier::Sms => terminal
                .number
                .as_ref()
                .is_some_and(|number| carriers.centre(number, smsc).is_some()),
        }
    }

    /// The bearers that a push may take to a terminal.
    fn order(
        &self,
        Push { service, channel, .. }: &Push,
        terminal: &Terminal,
        carriers: &Carriers,
    ) -> Vec<Carrier> {
        let needs_response = channel.is_none() && service.method == Method::ConfirmedWithResponse;
        let is_allowed = |carrier: Carrier| match service.bearer.as_deref() {
            _ if needs_response && !matches!(carrier, Carrier::OtaHttp | Carrier::Sip) => false,
            Some(Service::RELAY) => carrier == Carrier::Sip,
            None | Some(UnicastConfig::NAME) => true,
            Some(Way::IP) => carrier != Carrier::Sms,
            Some(name) => name == carrier.as_str(),
        };
        self.config
            .carriers
            .iter()
            .copied()
            .filter(|&carrier| {
                is_allowed(carrier)
                    && Self::reaches(carrier, terminal, service.smsc.as_deref(), carriers)
            })
            .collect()
    }

    /// Runs an errand until it is no longer valid, or the terminal has had `patience`. Without a result
    /// it leaves its trail, unless the bearer closes.
    async fn run(
        &self,
        errand: Errand<'_>,
        patience: Option<Duration>,
        stop: &CancellationToken,
    ) -> Result<Result<Carriage, Verdict>, Option<Trail>> {
        let (trail, valid_until, began) = (errand.trail, errand.valid_until, Utc::now());
        let trail = || trail.lock().unwrap_or_else(PoisonError::into_inner);
        let impatience = async {
            let Some(patience) = patience else { return std::future::pending().await };
            loop {
                let due = trail().patience.since().min(Utc::now()).max(began) + patience;
                if due <= Utc::now() {
                    break;
                }
                sleep_until(due).await;
            }
        };
        let mut carrying = pin!(errand.run());
        // Most end at once, and are spared the timers.
        let may_start = !self.closed.is_cancelled() && !stop.is_cancelled() && began < valid_until;
        let result = match may_start.then(|| carrying.as_mut().now_or_never()).flatten() {
            Some(result) => Some(result),
            None => tokio::select! {
                biased;
                () = self.closed.cancelled() => return Err(None),
                () = stop.cancelled() => None,
                () = sleep_until(valid_until) => None,
                () = impatience => None,
                result = carrying => Some(result),
            },
        };
        let result = result.ok_or_else(|| Some(trail().clone()))?;
        Ok(result.inspect(|carriage| *lock(&self.carried).entry(carriage.bearer).or_default() += 1))
    }

    async fn to_terminal(
        &self,
        address: &Address,
        Delivery { cargo, until, progress, stop, .. }: Delivery<'_>,
    ) -> Result<Outcome, Refusal> {
        let (push, parcel) = (cargo.push, Parcel::new(cargo, &self.directory).await?);
        let after = if let Timing::Own { after, .. } = push.timing { after } else { None };
        let deadline =
            until.unwrap_or(after.unwrap_or_default().max(push.accepted_at) + self.config.patience);
        let (trail, method) = (Mutex::default(), push.service.method);
        let errand = Errand {
            bearer: self,
            parcel: &parcel,
            address,
            terminal: Terminal::default(),
            method,
            valid_until: deadline,
            progress: Some(progress),
            trail: &trail,
        };
        let is_late = || deadline - Utc::now() < chrono::TimeDelta::seconds(1);
        let result = match self.run(errand, None, stop).await {
            Ok(result) => result,
            Err(None) => return Ok(Outcome::Interrupted),
            Err(Some(Trail { offered: Some((carrier, true)), .. }))
                if !method.needs_confirmation() =>
            {
                Ok(Carriage { bearer: carrier.as_str(), is_confirmed: false, response: None })
            }
            Err(Some(Trail { offered: Some(_), .. })) if is_late() => {
                Err(errand::unconfirmed("it went out, but was not confirmed in time"))
            }
            Err(Some(Trail { rejection: Some(verdict), .. })) if is_late() => Err(verdict),
            Err(Some(_)) => return Ok(Outcome::Stopped),
        };
        Ok(result.map_or_else(Outcome::Ended, |carriage| {
            let flaw = trail.lock().unwrap_or_else(PoisonError::into_inner).flaw.take();
            progress.remark(self.name(), flaw);
            progress.note_carriage(carriage);
            progress.note_sent();
            Outcome::Sent
        }))
    }
}

impl Bearer for UnicastBearer {
    fn name(&self) -> &'static str {
        UnicastConfig::NAME
    }

    fn ways<'a>(
        &'a self,
        address: Option<&'a Address>,
    ) -> BoxFuture<'a, Result<Vec<Way>, Refusal>> {
        Box::pin(async move {
            let terminal = match address {
                Some(address) => Some(self.directory.terminal(address, "").await?),
                None => None,
            };
            let carriers = self.carriers.borrow();
            // A push may yet name a centre that the number's prefix does not.
            let has_sms =
                |terminal: &Terminal| terminal.number.is_some() && !carriers.sms.is_empty();
            let reaching = self.config.carriers.iter().filter(|&&carrier| {
                terminal.as_ref().is_none_or(|terminal| {
                    if carrier == Carrier::Sms {
                        has_sms(terminal)
                    } else {
                        Self::reaches(carrier, terminal, None, &carriers)
                    }
                })
            });
            let way = |&carrier: &Carrier| {
                let (aliases, feedback) = match carrier {
                    Carrier::OtaHttp | Carrier::Sip => (OVER_IP, Feedback::Response),
                    Carrier::Wsp => (OVER_IP, Feedback::Confirmation),
                    Carrier::Sms
                        if carriers.sms.iter().any(|centre| centre.config.is_transceiver) =>
                    {
                        (&["gsm-sms"][..], Feedback::Confirmation)
                    }
                    Carrier::Sms => (&["gsm-sms"][..], Feedback::None),
                };
                Way { name: carrier.as_str(), aliases, network: Some("GSM"), feedback }
            };
            let ways: Vec<_> = reaching.map(way).collect();
            match address.filter(|_| ways.is_empty()) {
                Some(address) => {
                    Err(Refusal::NoAddress(format!("no bearer of this gateway reaches {address}")))
                }
                None => Ok(ways),
            }
        })
    }

    fn answers_to(&self, name: &str) -> bool {
        [self.name(), Way::IP, Service::RELAY].contains(&name)
            || self.config.carriers.iter().any(|carrier| carrier.as_str() == name)
    }

    fn describe(&self, _: &Subject<'_>) -> (Vec<ConnectionProfile>, Vec<Fragment>) {
        let (carriers, mut profiles) = (self.carriers.borrow(), Vec::new());
        let mut add = |protocol, bearer, contact: Option<std::net::SocketAddr>| {
            let uri = carriers
                .sip
                .as_ref()
                .filter(|_| protocol == "OTA-SIP")
                .map(|sip| sip.config().identity(None).to_string());
            profiles.push(ConnectionProfile {
                protocol,
                bearer,
                port: contact.map(|contact| contact.port()),
                access: Access::Unicast {
                    contact: contact.map(|contact| contact.ip().to_string()).or(uri),
                },
            });
        };
        for carrier in &self.config.carriers {
            match (carrier, &carriers.http, &carriers.wsp) {
                (Carrier::OtaHttp, Some(http), _) => {
                    add("OTA-HTTP", "IP", Some(http.config().endpoint.contact));
                    http.config()
                        .secure
                        .inspect(|secure| add("OTA-HTTP-TLS", "IP", Some(secure.contact)));
                }
                (Carrier::Wsp, _, Some(wsp)) => wsp
                    .config()
                    .endpoints
                    .iter()
                    .for_each(|endpoint| add("OTA-WSP", "IP", Some(endpoint.contact))),
                (Carrier::Sip, ..) => add("OTA-SIP", "IP", None),
                (Carrier::Sms, ..) => add("OTA-WSP", "SMS", None),
                _ => {}
            }
        }
        (profiles, Vec::new())
    }

    /// What the terminal itself takes is known only once it is there.
    fn check<'a>(&'a self, cargo: Cargo<'a>) -> BoxFuture<'a, Result<(), Refusal>> {
        Box::pin(async move {
            let (Push { address, service, .. }, carriers) =
                (cargo.push, Arc::clone(&self.carriers.borrow()));
            if let Some(name) = service.smsc.as_ref().filter(|&name| {
                !carriers.sms.is_empty()
                    && carriers.sms.iter().all(|centre| centre.config.name != *name)
            }) {
                return Err(Refusal::NoBearer(format!("there is no SMS centre {name:?}")));
            }
            let Some(address) = address else { return Ok(()) };
            let (terminal, parcel) = (
                self.directory.terminal(address, "").await?,
                Parcel::new(cargo, &self.directory).await?,
            );
            let mut refusal = None;
            for carrier in self.order(cargo.push, &terminal, &carriers) {
                let centre = terminal
                    .number
                    .as_ref()
                    .and_then(|number| carriers.centre(number, service.smsc.as_deref()));
                let checked = match (carrier, &carriers.wsp, centre) {
                    (Carrier::Wsp, Some(wsp), _) if service.verbatim => wsp.check(&parcel),
                    (Carrier::Sms, _, Some(centre)) => centre.check(&parcel),
                    (Carrier::Sip, ..) => Ok(()),
                    // A link to a document that does not compile would be of no more use.
                    _ => parcel.whole(&|message| parcel.compiled(message).map(Some)).map(drop),
                };
                let Err(verdict) = checked else { return Ok(()) };
                refusal = Some(verdict);
            }
            Err(match refusal.map(|verdict| (verdict.code, verdict.reason.unwrap_or_default())) {
                None => Refusal::NoAddress(format!("no bearer of this gateway reaches {address}")),
                Some((Some(Code::TRANSFORMATION_FAILURE), reason)) => {
                    Refusal::Untransformable(reason)
                }
                Some((Some(Code::METHOD_NOT_POSSIBLE), reason)) => Refusal::NoMethod(reason),
                Some((_, reason)) => Refusal::TooLarge(reason),
            })
        })
    }

    fn carried(&self) -> Vec<(&'static str, u64)> {
        lock(&self.carried).clone().into_iter().collect()
    }

    fn trouble(&self) -> Option<String> {
        let carriers = self.carriers.borrow();
        let centres = carriers.sms.iter().filter(|_| self.config.carriers.contains(&Carrier::Sms));
        centres
            .filter_map(|centre| centre.trouble())
            .chain(
                carriers
                    .sip
                    .iter()
                    .filter(|_| self.config.carriers.contains(&Carrier::Sip))
                    .filter_map(|sip| sip.trouble()),
            )
            .reduce(|all, trouble| format!("{all}; {trouble}"))
    }

    fn deliver<'a>(&'a self, delivery: Delivery<'a>) -> BoxFuture<'a, Outcome> {
        match &delivery.cargo.push.address {
            Some(address) => Box::pin(async move {
                self.to_terminal(address, delivery).await.unwrap_or_else(Outcome::from)
            }),
            None => {
                Box::pin(async move { self.at_once(delivery).await.unwrap_or_else(Outcome::from) })
            }
        }
    }

    fn follow_up<'a>(&'a self, delivery: Delivery<'a>) -> BoxFuture<'a, Outcome> {
        Box::pin(async move { self.fall_back(delivery).await.unwrap_or_else(Outcome::from) })
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        self.closed.cancel();
        Box::pin(async {})
    }
}
