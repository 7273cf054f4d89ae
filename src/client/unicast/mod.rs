//! The terminal's side of OTA-WSP, OTA-HTTP and OTA-SIP, and what it does with a push that comes by them.

mod http;
mod link;
pub(super) mod sip;
mod sms;
pub(super) mod source;
pub(super) mod trust;
mod wsp;

use std::collections::{BTreeMap, HashSet};
use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use tokio::sync::{Notify, Semaphore, mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use url::Url;

use super::intake::{Arrival, Settlement};
use super::tuner::Message;
use super::{Client, ClientError, ClientOptions, Listening, Summary};
use crate::flute::disk::DiskFile;
use crate::net;
use crate::proto::limits;
use crate::proto::push::sia::{self, Sir};
use crate::proto::push::{self, Rejection};
use crate::proto::wap::sms::Reassembly;
use crate::proto::{mime, ota_http};
pub(super) use http::Gateway;
pub use sip::Mms;
use source::{Role, Source};
pub(super) use trust::{Sender, Trust};

/// How long one SIR keeps the next from being heeded, unless it leads to a session (Push OTA 2.3 §11.2).
const LOCKOUT: Duration = Duration::from_secs(20);

#[derive(Default)]
struct State {
    heard: u64,
    dropped: BTreeMap<&'static str, u64>,
    segments: Reassembly,
    locked_since: Option<Instant>,
    /// The gateways that it has a session or a connection with, or is trying for one.
    contacts: HashSet<SocketAddr>,
}

/// It is one for all of a client's unicast sources.
pub(super) struct Terminal {
    options: ClientOptions,
    pub(super) trust: Trust,
    messages: mpsc::Sender<Message>,
    unfinished: std::path::PathBuf,
    state: Mutex<State>,
    fetches: Semaphore,
    is_suspended: watch::Sender<bool>,
    /// Has each WSP session make sure that its gateway still knows it.
    renewals: Notify,
    agents: Mutex<Vec<Weak<sip::Agent>>>,
    /// They say what they owe once `closing` fires, and then end.
    pub(super) tasks: TaskTracker,
    pub(super) closing: CancellationToken,
}

impl Terminal {
    pub(super) fn new(
        options: &ClientOptions,
        trust: Trust,
        messages: mpsc::Sender<Message>,
        unfinished: std::path::PathBuf,
    ) -> Self {
        for doubt in &trust.doubts {
            let _ = messages.try_send(Message::Warning(doubt.clone()));
        }
        let (state, is_suspended, renewals, agents, tasks, closing) = Default::default();
        Self {
            options: options.clone(),
            trust,
            messages,
            unfinished,
            state,
            fetches: Semaphore::new(limits::FETCHES.get()),
            is_suspended,
            renewals,
            agents,
            tasks,
            closing,
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// As a header lists them.
    fn applications(&self) -> String {
        self.options
            .applications
            .iter()
            .map(ToString::to_string)
            .reduce(|all, id| format!("{all}, {id}"))
            .unwrap_or("*".into())
    }

    fn count(&self, what: &'static str) {
        *self.state().dropped.entry(what).or_default() += 1;
    }

    fn warn(&self, warning: String) {
        let _ = self.messages.try_send(Message::Warning(warning)); // nobody may be reading
    }

    pub(super) fn heard(&self) -> u64 {
        self.state().heard
    }

    pub(super) fn sum_up(&self, summary: &mut Summary) {
        let state = self.state();
        summary.packets += state.heard;
        let lacking =
            Some(state.segments.abandoned + state.segments.unfinished()).filter(|&count| count > 0);
        let lacking = lacking.map(|count| ("pushes that lack segments", count));
        state
            .dropped
            .iter()
            .map(|(what, &count)| (*what, count))
            .chain(lacking)
            .for_each(|(what, count)| summary.pass_over(what, count));
    }

    /// Runs a task that has nothing to say when the client stops.
    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.closing.clone().run_until_cancelled_owned(task));
    }

    /// Returns once a push has its place in the queue, with the wait for what becomes of it.
    /// `local` is the address that it came to, from which a session is then opened.
    async fn take(
        self: &Arc<Self>,
        bearer: &'static str,
        sender: Sender<'_>,
        local: Option<IpAddr>,
        push: push::Message,
    ) -> BoxFuture<'static, Settlement> {
        let settled = |settlement| Box::pin(std::future::ready(settlement)) as BoxFuture<'_, _>;
        self.state().heard += 1;
        let is_sir = mime::is_type(&push.content_type, sia::MEDIA_TYPE);
        let link =
            push::link::read(&push).and_then(|(href, id)| Some((Url::parse(&href).ok()?, id)));
        let link = link.filter(|(url, _)| self.trust.may_fetch(url, sender));
        if !self.trust.is_allowed(sender) {
            self.count("pushes from outside the whitelist");
            return settled(Err(Rejection::REFUSED));
        } else if let Err(what) = self.trust.check_mac(&push, is_sir || link.is_some()) {
            self.count(what);
            return settled(Err(Rejection::REFUSED));
        } else if is_sir {
            self.heed(&push.body, local);
            return settled(Ok(None));
        }
        let Some((url, id)) = link else {
            return self.queue(bearer, push, None).await;
        };
        self.follow(bearer, url, mime::Headers::default().with(push::PUSH_ID, &id))
    }

    /// Fetches a push's content, and delivers it with `headers`, which come before those of the fetch.
    fn follow(
        self: &Arc<Self>,
        bearer: &'static str,
        url: Url,
        mut headers: mime::Headers,
    ) -> BoxFuture<'static, Settlement> {
        let terminal = Arc::clone(self);
        let fetching =
            self.tasks.spawn(self.closing.clone().run_until_cancelled_owned(async move {
                let (push, file) =
                    link::fetch(&url, u64::MAX, &terminal).await.map_err(|cause| {
                        let id = crate::proto::text::printable(
                            headers.get(push::PUSH_ID).unwrap_or("that a link names"),
                        );
                        terminal.warn(format!("cannot fetch the push {id}: {cause}"));
                        Rejection::NO_RESOURCES
                    })?;
                for (name, value) in push.headers.iter() {
                    if headers.get(name).is_none() {
                        headers.add(name, value);
                    }
                }
                terminal.queue_file(bearer, push::Message { headers, ..push }, file).await
            }));
        Box::pin(async move {
            fetching.await.ok().flatten().unwrap_or(Err(Rejection::NO_RESOURCES))?.await
        })
    }

    /// For a push whose body is in a file, and whose MAC has yet to be checked.
    async fn queue_file(
        &self,
        bearer: &'static str,
        push: push::Message,
        file: DiskFile,
    ) -> Result<BoxFuture<'static, Settlement>, Rejection> {
        let mut whole = push.clone();
        if mime::parameter(&push.content_type, "sec").is_some() {
            let read = std::fs::File::open(file.path()).and_then(|file| {
                file.take(limits::CHECKED_SIZE.wide() + 1).read_to_end(&mut whole.body)
            });
            read.map_err(|_| Rejection::NO_RESOURCES)?;
        }
        let checked = self.trust.check_mac(&whole, false);
        let is_cut = !limits::CHECKED_SIZE.admits(whole.body.len());
        if let Err(what) =
            checked.and(if is_cut { Err("pushes too long for a MAC") } else { Ok(()) })
        {
            self.count(what);
            return Err(Rejection::REFUSED);
        }
        Ok(self.queue(bearer, push, Some(file)).await)
    }

    async fn queue(
        &self,
        bearer: &'static str,
        push: push::Message,
        file: Option<DiskFile>,
    ) -> BoxFuture<'static, Settlement> {
        let (reply, settled) = oneshot::channel();
        let settle = Box::new(move |settlement| drop(reply.send(settlement)));
        let arrival = Arrival {
            bearer,
            label: format!("{bearer}-{}", net::random_hex::<6>()),
            push,
            file,
            settle,
        };
        let _ = self.messages.send(Message::Arrived(arrival.into())).await; // which drops it, if the client is gone
        Box::pin(async { settled.await.unwrap_or(Err(Rejection::NO_RESOURCES)) })
    }

    /// §9: it opens sessions by one protocol alone, and prefers OTA-HTTP and then OTA-SIP.
    fn heed(self: &Arc<Self>, body: &[u8], local: Option<IpAddr>) {
        let Ok(Sir { wsp, http, sip }) = Sir::read(body) else {
            return self.count("malformed pushes");
        };
        if self.options.one_way {
            return self.count("session requests, which a one-way receiver does not heed");
        }
        let mut state = self.state();
        if state.locked_since.is_some_and(|since| since.elapsed() < LOCKOUT)
            || !limits::RECEIVER_CONNECTIONS.has_room(state.contacts.len())
        {
            drop(state);
            return self.count("session requests that were locked out");
        }
        state.locked_since = Some(Instant::now());
        drop(state);
        for &address in limits::SIR_CONTACTS.first(&http) {
            self.call(
                Gateway {
                    address,
                    host: address.ip().to_string(),
                    is_secure: address.port() == ota_http::SECURE_PORT,
                },
                local,
                false,
            );
        }
        let agents: Vec<_> = net::lock(&self.agents)
            .iter()
            .filter(|_| http.is_empty() && !sip.is_empty())
            .filter_map(Weak::upgrade)
            .collect();
        agents.iter().for_each(|agent| agent.summon(&sip));
        if http.is_empty() && agents.is_empty() {
            let contacts = limits::SIR_CONTACTS.first(wsp);
            contacts.for_each(|address| self.open_session(address, local, false));
        }
    }

    fn note_session(&self) {
        self.state().locked_since = None;
    }

    /// Runs `task` unless there is one for this gateway already, and says whether it does.
    fn contact<F: Future<Output = ()> + Send + 'static>(
        self: &Arc<Self>,
        gateway: SocketAddr,
        task: impl FnOnce(Arc<Self>) -> F,
    ) -> bool {
        let is_new = self.state().contacts.insert(gateway);
        if is_new {
            let (terminal, task) = (Arc::clone(self), task(Arc::clone(self)));
            self.tasks.spawn(async move {
                task.await;
                terminal.state().contacts.remove(&gateway);
            });
        }
        is_new
    }

    fn open(
        self: &Arc<Self>,
        Source { address, role }: Source,
    ) -> Result<SocketAddr, std::io::Error> {
        match role {
            Role::Wsp { session } => {
                let socket = net::bind_udp(address)?;
                if let Some(gateway) = session {
                    self.trust.add_gateway(gateway.ip());
                    self.open_session(gateway, Some(address.ip()), true);
                }
                let bound = socket.local_addr()?;
                self.spawn(Arc::clone(self).hear_datagrams(socket));
                return Ok(bound);
            }
            Role::Centre => {
                self.spawn(Arc::clone(self).stand_in_for_centre(net::tcp::listen(address)?))
            }
            Role::Caller { host, is_secure } => {
                self.trust.add_gateway(address.ip());
                self.call(Gateway { address, host, is_secure }, None, true);
            }
            Role::Callee { is_secure } => {
                self.spawn(Arc::clone(self).answer_calls(net::tcp::listen(address)?, is_secure));
            }
        }
        Ok(address)
    }
}

impl Client {
    pub(super) fn open_unicast(&mut self, url: &Url) -> Result<Listening, ClientError> {
        let opened = Source::read(url, &super::source::address).and_then(|source| {
            self.terminal.open(source).map_err(|error| format!("cannot listen there: {error}"))
        });
        let address = opened.map_err(|cause| ClientError(format!("{url}: {cause}")))?;
        self.tuner.expect();
        Ok(Listening::to(format!("{}://{address}", url.scheme())))
    }

    pub(super) async fn open_sip(&mut self, source: &str) -> Result<Listening, ClientError> {
        let agent = self
            .terminal
            .open_sip(source)
            .await
            .map_err(|cause| ClientError(format!("{source}: {cause}")))?;
        self.tuner.expect();
        Ok(Listening::to(agent.to_string()))
    }

    /// Suspends the client's WSP sessions, or resumes them. Their gateways keep confirmed pushes
    /// in the meantime.
    pub fn set_suspended(&self, is_suspended: bool) {
        self.terminal.is_suspended.send_replace(is_suspended);
    }
}
