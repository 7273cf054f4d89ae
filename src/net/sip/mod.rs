//! A SIP user agent's transactions with its one peer, the core.

mod server;
mod transport;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, UdpSocket};
use tokio::sync::{OwnedMutexGuard, Semaphore, mpsc};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{Health, lock, random_hex};
use crate::proto::limits;
use crate::proto::sip::transaction::{self, Memory};
use crate::proto::sip::{Aor, Request, Response, Transport};
pub(crate) use server::{Following, Incoming};
use transport::Flow;

/// Requests that have just left, so that a crowd of them does not overrun the core.
const BURST: usize = 256;

#[derive(Clone, PartialEq)]
pub(crate) struct Settings {
    pub(crate) core: SocketAddr,
    /// The name in its certificate.
    pub(crate) host: String,
    /// Further addresses that are the core's.
    pub(crate) trusted: Vec<IpAddr>,
    pub(crate) transport: Transport,
    /// Where the core reaches us. With none, that is our end of the socket or of the connection.
    pub(crate) contact: Option<SocketAddr>,
    pub(crate) t1: Duration,
}

#[derive(Clone, Default)]
pub(crate) struct Security {
    pub(crate) trust: Option<Arc<rustls::ClientConfig>>,
    pub(crate) identity: Option<Arc<rustls::ServerConfig>>,
}

/// Why a request has no answer.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("{0}")]
    Unsent(String),
    #[error("no answer came")]
    Silence,
}

pub(crate) struct Endpoint {
    settings: Settings,
    pub(crate) security: Mutex<Security>,
    socket: Arc<UdpSocket>,
    /// Our own connection to the core, with our end of it.
    connection: tokio::sync::Mutex<Option<(transport::Queue, SocketAddr)>>,
    /// Client transactions, by branch and method.
    waiting: Mutex<HashMap<(String, String), mpsc::Sender<Response>>>,
    memory: Mutex<Memory>,
    server: server::Tables,
    turns: Mutex<HashMap<String, Weak<tokio::sync::Mutex<()>>>>,
    burst: Semaphore,
    heard: Mutex<Option<Instant>>,
    pub(crate) health: Health,
    pub(crate) stopped: CancellationToken,
}

/// A request that has left.
struct Sent<'a> {
    endpoint: &'a Endpoint,
    key: (String, String),
    via: String,
    flow: Flow,
    bytes: Arc<[u8]>,
    responses: mpsc::Receiver<Response>,
}

impl Drop for Sent<'_> {
    fn drop(&mut self) {
        lock(&self.endpoint.waiting).remove(&self.key);
    }
}

/// A new request outside any dialog.
pub(crate) fn request(method: &str, uri: &str, from: &Aor) -> Request {
    Request::new(method, uri, from, &random_hex::<12>())
}

impl Endpoint {
    /// Each listener comes with whether it is for TLS. It runs until `stopped` fires.
    pub(crate) fn start(
        settings: Settings,
        security: Security,
        socket: Arc<UdpSocket>,
        listeners: Vec<(Arc<TcpListener>, bool)>,
    ) -> (Arc<Self>, mpsc::Receiver<Incoming>) {
        let ((requests, incoming), (connection, waiting, turns, heard, health, stopped)) =
            (mpsc::channel(limits::SIP_QUEUE.get()), Default::default());
        let endpoint = Arc::new(Self {
            memory: Memory::new(settings.t1).into(),
            settings,
            security: security.into(),
            socket,
            connection,
            waiting,
            server: server::Tables::new(requests),
            turns,
            burst: Semaphore::new(BURST),
            heard,
            health,
            stopped,
        });
        endpoint.spawn(Arc::clone(&endpoint).hear_datagrams());
        for (listener, is_secure) in listeners {
            endpoint.spawn(Arc::clone(&endpoint).take_connections(listener, is_secure));
        }
        (endpoint, incoming)
    }

    /// Runs a task for as long as the endpoint does.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stopped.clone().run_until_cancelled_owned(task));
    }

    pub(crate) fn core(&self) -> SocketAddr {
        self.settings.core
    }

    pub(crate) fn local_ip(&self) -> IpAddr {
        self.socket.local_addr().map_or([0; 4].into(), |address| address.ip())
    }

    /// How long a peer has for an answer.
    pub(crate) fn patience(&self) -> Duration {
        transaction::lifetime(self.settings.t1)
    }

    /// One MESSAGE at a time may be under way to a URI (RFC 3428 §8).
    pub(crate) async fn turn(&self, uri: &str) -> OwnedMutexGuard<()> {
        self.line_for(uri).lock_owned().await
    }

    /// The turn, if nobody has it.
    pub(crate) fn free_turn(&self, uri: &str) -> Option<OwnedMutexGuard<()>> {
        self.line_for(uri).try_lock_owned().ok()
    }

    fn line_for(&self, uri: &str) -> Arc<tokio::sync::Mutex<()>> {
        let mut turns = lock(&self.turns);
        if turns.len() == turns.capacity() {
            turns.retain(|_, turn| turn.strong_count() > 0);
        }
        let line = turns.get(uri).and_then(Weak::upgrade).unwrap_or_default();
        turns.insert(uri.into(), Arc::downgrade(&line));
        line
    }

    /// Returns the final response. For an INVITE there is [`Self::invite`].
    pub(crate) async fn ask(self: &Arc<Self>, request: &Request) -> Result<Response, Failure> {
        let place = self.burst.acquire().await;
        let mut sent = self.send(request, None).await?;
        let mut answer = std::pin::pin!(sent.answer(false));
        match timeout(self.settings.t1, &mut answer).await {
            Ok(answer) => answer,
            Err(_) => {
                drop(place);
                answer.await
            }
        }
        .map_err(|_| Failure::Silence)
    }

    /// A success is acknowledged with what `ack` makes of it. An INVITE that only rings is cancelled.
    pub(crate) async fn invite(
        self: &Arc<Self>,
        request: &Request,
        ack: impl FnOnce(&Response) -> Request,
    ) -> Result<Response, Failure> {
        let mut sent = self.send(request, None).await?;
        let response = match sent.answer(true).await {
            Ok(response) => response,
            Err(Unanswered { is_ringing: false }) => return Err(Failure::Silence),
            Err(Unanswered { is_ringing: true }) => {
                let _ = self
                    .send(&request.sibling("CANCEL", None), Some(&sent))
                    .await?
                    .answer(false)
                    .await;
                sent.bytes = Arc::default();
                sent.answer(true).await.map_err(|_| Failure::Silence)?
            }
        };
        let acknowledged = match response.is_success() {
            true => self.send(&ack(&response), None).await?,
            false => {
                self.send(&request.sibling("ACK", response.headers.get("To")), Some(&sent)).await?
            }
        };
        // For when the response comes again.
        let (mut memory, key) = (lock(&self.memory), transaction::digest(&sent.key.0));
        memory.see(key, Instant::now());
        memory.answer(&key).map(|answer| answer.replace(Arc::clone(&acknowledged.bytes)));
        if response.code == 487 { Err(Failure::Silence) } else { Ok(response) }
    }

    /// With a `sibling`, it has that one's branch and takes its way.
    async fn send(
        self: &Arc<Self>,
        request: &Request,
        sibling: Option<&Sent<'_>>,
    ) -> Result<Sent<'_>, Failure> {
        let (branch, via, flow) = match sibling {
            Some(sent) => (sent.key.0.clone(), sent.via.clone(), sent.flow.clone()),
            None => {
                let branch = format!("z9hG4bK{}", random_hex::<8>());
                let (flow, sent_by) = self.way_for(request).await.map_err(|cause| {
                    self.health.set_trouble(Some(cause.clone()));
                    Failure::Unsent(cause)
                })?;
                (branch.clone(), format!("{sent_by};branch={branch};rport"), flow)
            }
        };
        let (key, (sender, responses)) = ((branch, request.method.clone()), mpsc::channel(8));
        lock(&self.waiting).insert(key.clone(), sender);
        let sent =
            Sent { endpoint: self, key, bytes: request.write(&via).into(), via, flow, responses };
        self.transmit(&sent.flow, &sent.bytes);
        Ok(sent)
    }

    fn take_response(&self, response: Response, flow: &Flow) {
        let Some((branch, (_, method))) =
            response.headers.branch().zip(response.headers.sequence())
        else {
            return;
        };
        let (key, is_final) = ((branch.to_owned(), method.to_owned()), response.code >= 200);
        let waiting = lock(&self.waiting).get(&key).cloned();
        let ack =
            lock(&self.memory).answer(&transaction::digest(&key.0)).and_then(|ack| ack.clone());
        match (ack.filter(|_| is_final && key.1 == "INVITE"), waiting) {
            (Some(ack), _) => self.transmit(flow, &ack),
            (None, Some(waiting)) => drop(waiting.try_send(response)),
            (None, None) => {}
        }
    }
}

struct Unanswered {
    is_ringing: bool,
}

impl Sent<'_> {
    async fn answer(&mut self, is_invite: bool) -> Result<Response, Unanswered> {
        let (Self { endpoint, flow, bytes, responses, .. }, began) = (self, Instant::now());
        let repeat = async {
            for pause in transaction::pauses(endpoint.settings.t1, is_invite) {
                sleep(pause).await;
                endpoint.transmit(flow, bytes);
            }
        };
        let (mut repeat, mut end) =
            (std::pin::pin!(repeat), std::pin::pin!(sleep(endpoint.patience())));
        let (is_repeated, mut is_ringing) =
            (matches!(flow, Flow::Datagram(_)) && !bytes.is_empty(), false);
        loop {
            tokio::select! {
                Some(response) = responses.recv() => match response.code {
                    ..200 => is_ringing = is_invite,
                    _ => return Ok(response),
                },
                () = &mut repeat, if is_repeated && !is_ringing => {}
                () = endpoint.stopped.cancelled() => return Err(Unanswered { is_ringing: false }),
                () = &mut end => break,
            }
        }
        if lock(&endpoint.heard).is_none_or(|heard| heard < began) {
            endpoint
                .health
                .set_trouble(Some(format!("nothing comes from {}", endpoint.settings.core)));
        }
        Err(Unanswered { is_ringing })
    }
}
