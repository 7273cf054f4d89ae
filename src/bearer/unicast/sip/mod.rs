//! OTA-SIP (Push OTA 2.3 §8) behind a SIP core, and the SIP side of the MMS relay.

mod call;
mod doors;
mod pager;
mod presence;
mod relay;
mod session;
mod terminals;
mod transfer;

use std::collections::HashSet;
use std::sync::{Arc, Mutex, Weak};

use tokio::sync::{mpsc, watch};

use super::directory::Directory;
use super::errand::{Attempt, Errand};
use super::hub::{Carriers, Sockets};
use crate::config::{Carrier, SipConfig, SipSecurity, Terminals};
use crate::gateway::{Core, Link};
use crate::net::Places;
use crate::net::lock;
use crate::net::sip::{self, Endpoint, Failure, Incoming};
use crate::proto::limits;
use crate::proto::pap::{Code, Method};
use crate::proto::push::{ApplicationId, Rejection};
use crate::proto::sip::{ASSERTED, Aor, Request, Response};
use crate::store::Verdict;
use doors::Doors;
use terminals::{Silence, Target, Tried};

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
    relaying: Places,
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
            relaying: Places::new(&limits::MMS_REQUESTS),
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
        if errand.parcel.push.service.is_relayed() {
            return self.0.relay(errand, carriers, aor).await;
        }
        let user = match self.0.reachable(aor).await {
            Ok(user) => user,
            Err(cause) => return Attempt::Absent(cause),
        };
        errand.await_terminal(Carrier::Sip);
        let application = application(errand);
        let targets = self.0.targets(aor, &user, errand, &application);
        let attempt = match self.0.config.terminals == Terminals::All {
            true => self.0.carry_to_all(&targets, errand, carriers).await,
            false => self.0.carry_to_one(&targets, errand, carriers).await,
        };
        attempt.unwrap_or_else(|| {
            Attempt::Absent(format!("no terminal of the user has {application}"))
        })
    }
}

impl Drop for Sip {
    fn drop(&mut self) {
        self.stop();
    }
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

    fn fits(&self, request: &Request) -> bool {
        Endpoint::size(request) <= self.config.max_message
    }

    async fn carry_to(
        self: &Arc<Self>,
        target: &Target<'_>,
        errand: &Errand<'_>,
        carriers: &Carriers,
    ) -> Tried {
        if errand.seeks_confirmation() {
            match self.in_session(target, errand).await {
                Ok(Attempt::Unfit(_)) if errand.method == Method::PreferConfirmed => {}
                tried => return tried,
            }
        }
        self.page(target, errand, carriers).await
    }
}

fn application(errand: &Errand<'_>) -> ApplicationId {
    errand.parcel.application().unwrap_or_else(ApplicationId::usual)
}

/// What it comes to that a MESSAGE or an INVITE has not succeeded.
fn failed(result: Result<Response, Failure>, errand: &Errand<'_>) -> Tried {
    let response = match result {
        Err(Failure::Silence) | Ok(Response { code: 408, .. }) => return Err(Silence),
        Ok(response) => response,
        Err(Failure::Unsent(cause)) => {
            errand.set_offered(None);
            return Ok(Attempt::Absent(cause));
        }
    };
    errand.set_offered(None);
    let said = format!("the SIP answer was {response}");
    let rejected =
        |rejection: Rejection| Verdict { reason: Some(said.clone()), ..rejection.into() };
    Ok(match response.code {
        // A core says 404 too of a user who has just gone.
        404 | 480 | 500 | 502..=504 => {
            Attempt::Later(Verdict::failure(Code::SERVICE_UNAVAILABLE, said))
        }
        410 | 484 | 604 => Attempt::Ended(Verdict::failure(Code::ADDRESS_NOT_FOUND, said)),
        486 | 600 => Attempt::Later(rejected(Rejection::REQUESTED)),
        413 | 513 => Attempt::Ended(rejected(Rejection::NO_RESOURCES)),
        405 | 415 | 488 | 501 | 606 => Attempt::Unfit(rejected(Rejection::UNKNOWN_TYPE)),
        _ => Attempt::Ended(rejected(Rejection::REFUSED)),
    })
}
