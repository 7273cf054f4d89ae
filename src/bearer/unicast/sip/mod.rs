//! OTA-SIP (Push OTA 2.3 §8) behind a SIP core, and the SIP side of the MMS relay.

mod call;
mod doors;
mod pager;
mod presence;
mod relay;
mod session;
mod transfer;

use std::collections::HashSet;
use std::sync::{Arc, Mutex, Weak};

use futures_util::future::join_all;
use tokio::sync::{Semaphore, mpsc, watch};

use super::directory::Directory;
use super::errand::{Attempt, Errand};
use super::hub::{Carriers, Sockets};
use crate::config::{Carrier, SipConfig, SipSecurity, Terminals};
use crate::gateway::{Core, Link};
use crate::net::lock;
use crate::net::sip::{self, Endpoint, Failure, Incoming};
use crate::proto::pap::{Code, Method};
use crate::proto::push::{ApplicationId, Rejection};
use crate::proto::sip::roster::{Device, User};
use crate::proto::sip::{ASSERTED, Aor, Request, Response};
use crate::store::Verdict;
use doors::Doors;

struct Agent {
    config: SipConfig,
    endpoint: Arc<Endpoint>,
    directory: Arc<Directory>,
    /// It is set anew with each configuration.
    core: watch::Receiver<Weak<Core>>,
    /// Held while a user's record is changed.
    changing: tokio::sync::Mutex<()>,
    subscriptions: Mutex<HashSet<Aor>>,
    sessions: session::Sessions,
    doors: Arc<Doors>,
    relaying: Arc<Semaphore>,
}

/// One terminal of a user, or whichever the core picks.
struct Target<'a> {
    user: &'a Aor,
    uri: String,
    application: &'a ApplicationId,
    deflate: bool,
    accept: Option<&'a str>,
}

pub(super) struct Sip(Arc<Agent>);

impl Sip {
    pub(super) fn start(
        config: &SipConfig,
        security: &SipSecurity,
        sockets: &Sockets,
        directory: &Arc<Directory>,
        core: watch::Receiver<Weak<Core>>,
    ) -> Self {
        let listen = config.endpoint.listen;
        let listeners =
            [(listen, false)].into_iter().chain(config.tls_listen.map(|address| (address, true)));
        let listeners = listeners
            .map(|(address, is_secure)| (Arc::clone(&sockets.tcp[&address]), is_secure))
            .collect();
        let (endpoint, requests) = Endpoint::start(
            config.settings.clone(),
            security.core.clone(),
            Arc::clone(&sockets.udp[&listen]),
            listeners,
        );
        let (changing, subscriptions, sessions) = Default::default();
        let agent = Arc::new(Agent {
            doors: Doors::open(&sockets.tcp[&config.msrp_listen], security.msrp.clone(), &endpoint),
            config: config.clone(),
            endpoint,
            directory: Arc::clone(directory),
            core,
            changing,
            subscriptions,
            sessions,
            relaying: Semaphore::new(relay::AT_ONCE).into(),
        });
        agent.endpoint.spawn(Arc::clone(&agent).serve(requests));
        agent.endpoint.spawn(Arc::clone(&agent).review_users());
        Self(agent)
    }

    pub(super) fn config(&self) -> &SipConfig {
        &self.0.config
    }

    pub(super) fn set_security(&self, SipSecurity { core, msrp }: &SipSecurity) {
        *lock(&self.0.endpoint.security) = core.clone();
        lock(&self.0.doors.identity).clone_from(msrp);
    }

    pub(super) fn trouble(&self) -> Option<String> {
        self.0.endpoint.health.trouble().map(|trouble| format!("the SIP core: {trouble}"))
    }

    pub(super) fn link(&self) -> Link {
        Link {
            bearer: Carrier::Sip.as_str(),
            name: self.0.endpoint.core().to_string(),
            health: self.0.endpoint.health.clone(),
        }
    }

    pub(super) fn stop(&self) {
        self.0.endpoint.stopped.cancel();
    }

    pub(super) async fn carry(&self, errand: &Errand<'_>, carriers: &Carriers) -> Attempt {
        let Some(aor) = &errand.terminal.user else {
            return Attempt::Absent("no SIP address".into());
        };
        let user = match self.0.directory.store.sip_user(aor).await {
            Ok(user) => user,
            Err(error) => return Attempt::Absent(error.to_string()),
        };
        if errand.parcel.push.service.is_relayed() {
            return self.0.relay(errand, carriers, aor, user).await;
        }
        let Some(user) = user else { return Attempt::Absent("not registered".into()) };
        let application = errand.parcel.application().unwrap_or_else(ApplicationId::usual);
        let is_for_all = self.0.config.terminals == Terminals::All;
        let targets =
            targets(aor, errand.terminal.gruu.as_deref(), &user, &application, is_for_all);
        let mut attempt = Attempt::Absent(format!("no terminal of the user has {application}"));
        if is_for_all {
            let attempts =
                join_all(targets.iter().map(|target| self.0.carry_to(target, errand, carriers)))
                    .await;
            return attempts
                .into_iter()
                .min_by_key(|attempt| !matches!(attempt, Attempt::Done(_)))
                .unwrap_or(attempt);
        }
        for target in &targets {
            attempt = self.0.carry_to(target, errand, carriers).await;
            if !matches!(attempt, Attempt::Later(_)) {
                break;
            }
        }
        attempt
    }
}

impl Drop for Sip {
    fn drop(&mut self) {
        self.stop();
    }
}

/// §8.5: the terminals that have the application, the latest first, and then the user as a whole.
fn targets<'a>(
    aor: &'a Aor,
    gruu: Option<&str>,
    user: &'a User,
    application: &'a ApplicationId,
    is_for_all: bool,
) -> Vec<Target<'a>> {
    let target = |uri: &str, devices: &[&'a Device]| Target {
        user: aor,
        uri: uri.into(),
        application,
        deflate: !devices.is_empty() && devices.iter().all(|device| device.deflate),
        accept: if let [only] = devices { only.accept.as_deref() } else { None },
    };
    if let Some(gruu) = gruu {
        return vec![target(
            gruu,
            &Vec::from_iter(
                user.devices.iter().find(|device| device.gruu.as_deref() == Some(gruu)),
            ),
        )];
    }
    let able: Vec<_> = user.devices.iter().filter(|device| device.has(application)).collect();
    let mut all: Vec<_> =
        able.iter().filter_map(|&device| Some(target(device.gruu.as_ref()?, &[device]))).collect();
    if user.devices.is_empty() || all.len() < able.len() {
        all.push(target(aor.as_str(), &user.devices.iter().collect::<Vec<_>>()));
    } else if !is_for_all && !able.is_empty() {
        // Those may all be gone, and another there that has not said what it takes.
        all.push(target(aor.as_str(), &[]));
    }
    all
}

impl Agent {
    async fn serve(self: Arc<Self>, mut requests: mpsc::Receiver<Incoming>) {
        while let Some(incoming) = requests.recv().await {
            match &*incoming.request.method {
                "REGISTER" => self.take_register(incoming).await,
                "OPTIONS" => self.take_options(incoming).await,
                "MESSAGE" => self.take_message(incoming),
                "INVITE" => incoming.refuse(488, "the gateway takes no sessions"),
                _ => incoming.answer(405),
            }
        }
    }

    /// It waits for the gateway to start.
    async fn core(&self) -> Option<Arc<Core>> {
        self.core.clone().wait_for(|core| core.strong_count() > 0).await.ok()?.upgrade()
    }

    fn request(&self, method: &str, uri: &str, user: &Aor) -> Request {
        let identity = self.config.identity(Some(user));
        sip::request(method, uri, &identity).with(ASSERTED, &format!("<{identity}>"))
    }

    async fn carry_to(
        self: &Arc<Self>,
        target: &Target<'_>,
        errand: &Errand<'_>,
        carriers: &Carriers,
    ) -> Attempt {
        if errand.seeks_confirmation() {
            match self.in_session(target, errand).await {
                Attempt::Unfit(_) if errand.method == Method::PreferConfirmed => {}
                attempt => return attempt,
            }
        }
        self.page(target, errand, carriers).await
    }
}

/// What it comes to that a MESSAGE or an INVITE has not succeeded.
fn failed(result: Result<Response, Failure>, errand: &Errand<'_>) -> Attempt {
    let response = match result {
        Err(Failure::Silence) | Ok(Response { code: 408, .. }) => return errand.unanswered(),
        Ok(response) => response,
        Err(Failure::Unsent(cause)) => {
            errand.set_offered(None);
            return Attempt::Absent(cause);
        }
    };
    errand.set_offered(None);
    let said = format!("the SIP answer was {response}");
    let rejected =
        |rejection: Rejection| Verdict { reason: Some(said.clone()), ..rejection.into() };
    match response.code {
        // A core says 404 too of a user who has just gone.
        404 | 480 | 500 | 502..=504 => {
            Attempt::Later(Verdict::failure(Code::SERVICE_UNAVAILABLE, said))
        }
        410 | 484 | 604 => Attempt::Ended(Verdict::failure(Code::ADDRESS_NOT_FOUND, said)),
        486 | 600 => Attempt::Later(rejected(Rejection::REQUESTED)),
        413 | 513 => Attempt::Ended(rejected(Rejection::NO_RESOURCES)),
        405 | 415 | 488 | 501 | 606 => Attempt::Unfit(rejected(Rejection::UNKNOWN_TYPE)),
        _ => Attempt::Ended(rejected(Rejection::REFUSED)),
    }
}
