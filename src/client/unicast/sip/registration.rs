//! Registration with the core, and the OPTIONS that follow it (Push OTA 2.3 §8.2.2, §8.2.3.1).

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{Agent, pauses};
use crate::net::lock;
use crate::net::sip::{self, Incoming};
use crate::proto::push::ApplicationId;
use crate::proto::sip::{Aor, Request, Response, field, push, transaction};
use crate::proto::text::hex;

/// What is asked for (X.S0016-312 §3.2.1.1.1).
const SECONDS: u32 = 600_000;
/// A core or a gateway may have forgotten the client, so a renewal is never rarer than this.
const MAX_INTERVAL: Duration = Duration::from_secs(600);
const RETRY: Duration = Duration::from_secs(5);
/// The longest pause before a gateway that was out of reach is told the capabilities again.
const MAX_PAUSE: Duration = Duration::from_secs(30);
/// How long a start waits for the gateways to know the client's capabilities, and an end for the core.
const COURTESY: Duration = Duration::from_secs(2);

impl Agent {
    /// `report` hears of the first registration. If that fails, this ends.
    pub(super) async fn run(
        self: &Arc<Self>,
        requests: mpsc::Receiver<Incoming>,
        waits: bool,
        report: oneshot::Sender<Result<(), String>>,
    ) {
        let domain = self.user.parts().map_or("", |(_, domain)| domain);
        let mut request = sip::request("REGISTER", &format!("sip:{domain}"), &self.user)
            .with("Supported", "gruu");
        request.set("To", &format!("<{}>", self.user));
        tokio::select! {
            () = self.serve(requests) => {}
            () = self.keep_registered(&mut request, waits, report) => return,
        }
        if !lock(&self.state).contact.is_empty() {
            let _ = timeout(COURTESY, self.register(&mut request, 0)).await; // or it runs out
        }
    }

    async fn keep_registered(
        &self,
        request: &mut Request,
        waits: bool,
        report: oneshot::Sender<Result<(), String>>,
    ) {
        let (mut report, mut is_failing) = (Some(report), false);
        if waits {
            report.take().map(|report| report.send(Ok(())));
            self.summoned.notified().await;
        }
        loop {
            let registered = self.register(request, SECONDS).await;
            let due = Instant::now() + *registered.as_ref().unwrap_or(&RETRY);
            let report = match (registered, report.take()) {
                (Err(cause), Some(report)) => return drop(report.send(Err(cause))),
                (Err(cause), None) => {
                    if !std::mem::replace(&mut is_failing, true) {
                        self.terminal.warn(format!("{self}: {cause}; trying again"));
                    }
                    None
                }
                (Ok(_), report) => {
                    is_failing = false;
                    self.terminal.note_session();
                    report
                }
            };
            let mut announcing = std::pin::pin!(self.announce());
            let is_done = is_failing || timeout(COURTESY, &mut announcing).await.is_ok();
            report.map(|report| report.send(Ok(())));
            // It may go on until the next registration, which starts it anew.
            let announcing = async {
                if !is_done {
                    announcing.await;
                }
                std::future::pending().await
            };
            tokio::select! {
                () = announcing => {}
                () = sleep_until(due) => {}
                () = self.summoned.notified() => {}
                () = self.endpoint.disconnection(), if !is_failing => sleep(transaction::T1).await,
            }
        }
    }

    fn applications(&self) -> Vec<ApplicationId> {
        let mut all = self.terminal.options.applications.clone();
        if all.is_empty() {
            all.extend([ApplicationId::any(), ApplicationId::usual()]);
        }
        all.push(ApplicationId::sia());
        all
    }

    /// The same for as long as the client has its folder (RFC 5626 §4.1).
    fn instance(&self) -> String {
        let (host, folder) =
            (rustix::system::uname(), self.terminal.options.out.canonicalize().ok());
        let id = hex(&transaction::digest(&format!("{:?}", (host.nodename(), folder, &self.user))));
        format!(
            "<urn:uuid:{}-{}-3{}-8{}-{}>",
            &id[..8],
            &id[8..12],
            &id[13..16],
            &id[17..20],
            &id[20..]
        )
    }

    /// Returns the time until the renewal.
    async fn register(&self, request: &mut Request, mut seconds: u32) -> Result<Duration, String> {
        let (address, instance) = (
            self.endpoint.contact(self.user.parts().map_or("", |(user, _)| user)).await?,
            self.instance(),
        );
        let tags = if self.terminal.options.sends_only {
            String::new()
        } else {
            push::tags(&self.applications())
        };
        request.set("Contact", &format!("<{address}>;+sip.instance=\"{instance}\"{tags}"));
        let response = loop {
            request.set("Expires", &seconds.to_string());
            let response = self.ask(request).await.map_err(|failure| {
                format!("cannot register with {}: {failure}", self.endpoint.core())
            })?;
            match response.headers.get("Min-Expires").and_then(field::seconds) {
                Some(least) if response.code == 423 && seconds > 0 && least > seconds => {
                    seconds = least
                }
                _ => break response,
            }
        };
        let Response { code, headers, .. } = &response;
        if !response.is_success() {
            let remedy = if matches!(code, 401 | 403 | 407) {
                "; check the user, and its secret in PUSHCAST_SECRET"
            } else {
                ""
            };
            return Err(format!("the SIP core answers {response}{remedy}"));
        }
        let own = headers.elements("Contact").find(|contact| {
            field::uri(contact) == address
                || field::parameter(contact, "+sip.instance") == Some(&instance)
        });
        let stated = |name| field::parameter(own?, name);
        let granted = stated("expires")
            .or(headers.get("Expires"))
            .and_then(field::seconds)
            .unwrap_or(seconds);
        let mut state = lock(&self.state);
        state.routes = headers.elements("Service-Route").map(String::from).collect();
        state.contact = stated("pub-gruu").unwrap_or(&address).into();
        Ok(MAX_INTERVAL.min(Duration::from_secs(granted.max(1).into()) / 2))
    }

    async fn announce(&self) {
        let mut gateways = std::mem::take(&mut lock(&self.state).summoners);
        gateways.retain(|gateway| !self.gateways.contains(gateway));
        gateways.extend(self.gateways.iter().cloned());
        if !self.terminal.options.sends_only {
            join_all(gateways.iter().map(|gateway| self.announce_to(gateway))).await;
        }
    }

    /// Tries until the gateway answers: one that has missed the registration sends nothing before that.
    async fn announce_to(&self, gateway: &Aor) {
        for (round, pause) in pauses(MAX_PAUSE).enumerate() {
            let fault = match self.ask(&mut self.capabilities(gateway)).await {
                Ok(response) if response.is_success() => return,
                // Kamailio says 477 when it cannot connect.
                Ok(response @ Response { code: 408 | 477 | 480 | 500..600, .. }) => {
                    response.to_string()
                }
                Ok(response) => return self.warn_of_refusal(gateway, &response),
                Err(failure) => failure.to_string(),
            };
            if round == 0 {
                self.terminal.warn(format!("{gateway} cannot be reached ({fault}); trying again"));
            }
            sleep(pause).await;
        }
    }

    fn capabilities(&self, gateway: &Aor) -> Request {
        push::address(sip::request("OPTIONS", gateway.as_str(), &self.user), &self.applications())
            .with("Contact", &format!("<{}>", lock(&self.state).contact))
            .with("Accept", "*/*")
            .with("Accept-Encoding", "deflate, identity")
    }

    fn warn_of_refusal(&self, gateway: &Aor, response: &Response) {
        let is_misnamed =
            matches!(response.code, 404 | 405 | 410 | 484 | 604) && self.gateways.contains(gateway);
        let remedy = if is_misnamed { "; ?gateway= names another" } else { "" };
        self.terminal.warn(format!(
            "{gateway} does not take the client's capabilities ({response}){remedy}"
        ));
    }
}
