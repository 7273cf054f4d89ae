//! The terminal's side of OTA-SIP (Push OTA 2.3 §8), and the MMS user agent.

mod compose;
mod mailbox;
mod registration;
mod session;
pub(in crate::client) mod source;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Notify, mpsc, watch};
use tokio::time::timeout;
use tokio_util::task::TaskTracker;

use super::{Sender, Terminal};
use crate::net::Places;
use crate::net::sip::{Endpoint, Failure, Incoming};
use crate::net::{self, lock};
use crate::proto::limits;
use crate::proto::mms::carriage::{self, Standing};
use crate::proto::push::{ApplicationId, Message, Rejection, envelope};
use crate::proto::sip::digest::Challenge;
use crate::proto::sip::push::{self, Mode, Reference};
use crate::proto::sip::{Aor, Request, Response, transaction};
pub use compose::Mms;

const BEARER: &str = "sip";

#[derive(Default)]
struct State {
    /// Each with whether it was for a REGISTER, which answers no other.
    challenges: Vec<(Challenge, bool)>,
    /// From Service-Route (RFC 3608).
    routes: Vec<String>,
    /// Our GRUU, or else our address.
    contact: String,
    /// The gateways that SIRs have named since the last OPTIONS.
    summoners: Vec<Aor>,
    /// The multimedia messages in hand, by transaction, each with what ends its pause between tries.
    retrievals: HashMap<String, Arc<Notify>>,
}

/// One `sip:` source.
pub(in crate::client) struct Agent {
    terminal: Arc<Terminal>,
    endpoint: Arc<Endpoint>,
    user: Aor,
    /// They are told its capabilities, and they alone are its MMS relay.
    gateways: Vec<Aor>,
    state: Mutex<State>,
    summoned: Notify,
    relay: watch::Sender<Option<Result<mailbox::Relay, String>>>,
    outbox: Mutex<compose::Outbox>,
    handlers: TaskTracker,
}

impl Agent {
    /// §9.2.3.
    pub(super) fn summon(&self, gateways: &[String]) {
        let named = gateways.iter().filter_map(|uri| uri.parse().ok());
        let allowed = named.filter(|aor| {
            self.terminal.trust.is_allowed(Sender::asserted(std::slice::from_ref(aor)))
        });
        lock(&self.state).summoners = limits::SIR_CONTACTS.first(allowed).collect();
        self.summoned.notify_one();
    }

    /// With the route that the core has given, and with credentials once it has asked for them.
    async fn ask(&self, request: &mut Request) -> Result<Response, Failure> {
        let options = &self.terminal.options;
        let name = options.credentials.as_ref().map(|(name, _)| name.clone());
        let own = self
            .user
            .parts()
            .map(|(user, _)| percent_encoding::percent_decode_str(user).decode_utf8_lossy().into());
        let (name, password) = (
            name.or(own).unwrap_or_default(),
            options.sip_secret.as_ref().or(options.credentials.as_ref().map(|(_, secret)| secret)),
        );
        let is_register = request.method == "REGISTER";
        for round in 0.. {
            let mut sent = request.clone();
            let mut proofs = Vec::new();
            {
                let State { challenges, routes, .. } = &mut *lock(&self.state);
                routes
                    .iter()
                    .filter(|_| !is_register)
                    .for_each(|route| sent.headers.add("Route", route));
                let owed =
                    challenges.iter_mut().filter(|(_, was_register)| *was_register || !is_register);
                for ((challenge, _), password) in owed.zip(password.into_iter().cycle()) {
                    let answer = challenge.answer((&name, password), &sent.method, &sent.uri);
                    sent.headers.add(challenge.header, &answer);
                    proofs.push(challenge.digest((&name, password), "", &sent.uri));
                }
            }
            request.advance();
            let response = self.endpoint.ask(&sent).await?;
            let shown = crate::proto::sip::field::find(
                response.headers.elements("Authentication-Info"),
                "rspauth",
            );
            if shown.is_some_and(|shown| {
                !proofs.is_empty() && proofs.iter().all(|proof| proof != shown)
            }) {
                break;
            }
            let Some(challenge) = Challenge::of(&response, &net::random_hex::<8>())
                .filter(|_| round < 2 && password.is_some())
            else {
                return Ok(response);
            };
            let challenges = &mut lock(&self.state).challenges;
            challenges.retain(|(old, _)| old.header != challenge.header);
            challenges.push((challenge, is_register));
        }
        Err(Failure::Unsent("the core does not know the secret that it asked for".into()))
    }

    /// Takes requests until the client stops, and then finishes those in hand.
    async fn serve(self: &Arc<Self>, mut requests: mpsc::Receiver<Incoming>) {
        let places = Places::new(&limits::RECEIVER_REQUESTS);
        while let Some(Some(incoming)) =
            self.terminal.closing.run_until_cancelled(requests.recv()).await
        {
            let (Some(place), agent) = (places.try_take(), Arc::clone(self)) else {
                continue;
            };
            self.handlers.spawn(async move {
                agent.take(incoming).await;
                drop(place);
            });
        }
        drop(requests);
        self.handlers.close();
        self.handlers.wait().await;
    }

    async fn take(self: &Arc<Self>, incoming: Incoming) {
        let Request { method, headers, .. } = &incoming.request;
        let (asserted, content_type) = (
            headers.asserted().collect::<Vec<_>>(),
            headers.get("Content-Type").unwrap_or_default(),
        );
        let is_mms = !push::is_marked(headers)
            && (Standing::is_type(content_type) || carriage::is_mms(content_type));
        match &**method {
            "OPTIONS" => incoming.answer(200),
            "MESSAGE" if is_mms => match asserted.iter().find(|aor| self.gateways.contains(aor)) {
                Some(relay) => self.take_mms(relay, incoming).await,
                None => {
                    self.terminal.count("MMS requests from others than its gateway");
                    incoming.answer(403);
                }
            },
            "MESSAGE" | "INVITE" if self.terminal.options.sends_only => incoming.answer(480),
            "MESSAGE" | "INVITE"
                if !self.terminal.trust.is_allowed(Sender::asserted(&asserted)) =>
            {
                self.terminal.count("pushes from outside the whitelist");
                incoming.answer(403);
            }
            "MESSAGE" => self.take_page(&asserted, incoming).await,
            "INVITE" => self.take_invite(&asserted, incoming).await,
            _ => incoming.answer(405),
        }
    }

    /// §8.2.4.2. The answer waits for the push to be on the disk, unless that takes too long.
    async fn take_page(&self, asserted: &[Aor], incoming: Incoming) {
        let Request { headers, body, .. } = &incoming.request;
        let push = push::extract(headers, body, Mode::Pager)
            .and_then(|mut push| push.inflate(&limits::HELD_PUSH).and(Ok(push)));
        let push = match push {
            Ok(push) => for_application(push, application(&incoming.request)),
            Err(fault) => {
                self.terminal.count("malformed pushes");
                return incoming.refuse(400, fault);
            }
        };
        let settled = match Reference::read(&push.content_type, &push.body) {
            None => self.terminal.take(BEARER, Sender::asserted(asserted), None, push).await,
            Some(Reference { url, .. }) => {
                match url.parse().ok().filter(|url| self.may_fetch(url, asserted)) {
                    Some(url) => self.terminal.follow(BEARER, url, push.headers),
                    None => {
                        self.terminal.count("links that lead to a stranger");
                        return incoming.answer(403);
                    }
                }
            }
        };
        incoming.answer(match timeout(self.endpoint.patience() / 2, settled).await {
            Ok(Err(rejection)) if rejection.allows_retry() => 480,
            Ok(Err(Rejection::REFUSED)) => 403,
            _ => 200,
        });
    }

    fn may_fetch(&self, url: &url::Url, asserted: &[Aor]) -> bool {
        let is_gateway = asserted.iter().any(|aor| self.gateways.contains(aor));
        (is_gateway && matches!(url.scheme(), "http" | "https"))
            || self.terminal.trust.may_fetch(url, self.endpoint.core().ip().into())
    }
}

/// The pauses between tries, which double up to `longest`.
fn pauses(longest: Duration) -> impl Iterator<Item = Duration> {
    std::iter::successors(Some(transaction::T1), move |&pause| Some(longest.min(2 * pause)))
}

/// §8.3. A core may have taken off the `Accept-Contact`.
fn application(Request { headers, .. }: &Request) -> Option<ApplicationId> {
    push::applications(headers, "Accept-Contact")
        .or_else(|| push::applications(headers, "Contact"))?
        .into_iter()
        .next()
}

fn for_application(mut push: Message, application: Option<ApplicationId>) -> Message {
    if let Some(id) = application {
        push.headers.take(envelope::APPLICATION_ID);
        push.headers.add(envelope::APPLICATION_ID, &id.to_string());
    }
    push
}
