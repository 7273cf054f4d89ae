//! The gateway's side of WSP sessions: a task for each address and port that one comes from.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use tokio::net::UdpSocket;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::task::JoinSet;

use crate::bearer::unicast::directory::{Directory, Key, Presence, Proof, Stay};
use crate::net;
use crate::net::{Place, Places};
use crate::proto::limits;
use crate::proto::mime::Headers;
use crate::proto::push::ApplicationId;
use crate::proto::push::registration::Identity;
use crate::proto::wap::wsp::Version;
use crate::proto::wap::wsp::session::{self, Capabilities, Pdu};
use crate::proto::wap::wtp::{self, Abort, Class, Event, Wtp};

/// How long a peer is kept in silence: with no session, and with one.
const IDLE: (Duration, Duration) = (Duration::from_secs(40), Duration::from_secs(86_400));

/// What a terminal has said in its Connect.
#[derive(Clone)]
pub(super) struct Terms {
    id: u32,
    proved: Vec<Key>,
    pub(super) capabilities: Capabilities,
    pub(super) version: Version,
    applications: Vec<ApplicationId>,
}

pub(super) struct Order {
    pub(super) pdu: Vec<u8>,
    pub(super) is_confirmed: bool,
    pub(super) reply: oneshot::Sender<Result<(), Abort>>,
}

pub(super) struct Session {
    pub(super) terms: Terms,
    pub(super) orders: mpsc::Sender<Order>,
    /// One for each push that may be outstanding.
    pub(super) places: Semaphore,
}

impl Session {
    pub(super) fn serves(&self, application: Option<&ApplicationId>) -> bool {
        self.terms.applications.is_empty()
            || self.terms.applications.iter().any(|id| id.accepts(application))
    }
}

pub(super) struct Sessions {
    pub(super) presence: Presence<Session>,
    directory: Arc<Directory>,
    proof_lifetime: Duration,
    /// A session is resumed from its own address alone, though from any port.
    suspended: Mutex<HashMap<(IpAddr, u32), (Instant, Terms)>>,
}

impl Sessions {
    pub(super) fn new(directory: Arc<Directory>, proof_lifetime: Duration) -> Self {
        let (presence, suspended) = Default::default();
        Self { presence, directory, proof_lifetime, suspended }
    }

    /// Runs for ever.
    pub(super) async fn serve(self: Arc<Self>, socket: Arc<UdpSocket>) {
        let (mut peers, mut tasks) =
            (HashMap::<SocketAddr, mpsc::Sender<Vec<u8>>>::new(), JoinSet::new());
        let (half_open, mut buffer) = (
            Places::new(&limits::HALF_OPEN_SESSIONS),
            vec![0; limits::TERMINAL_DATAGRAM.get() + 1],
        );
        loop {
            let (len, from) = tokio::select! {
                Some(Ok(ended)) = tasks.join_next() => {
                    if peers.get(&ended).is_some_and(mpsc::Sender::is_closed) {
                        peers.remove(&ended);
                    }
                    continue;
                }
                received = socket.recv_from(&mut buffer) => match received {
                    Ok(received) => received,
                    Err(_) => continue,
                },
            };
            if len == buffer.len() {
                limits::TERMINAL_DATAGRAM.note();
                continue;
            }
            let is_new = peers.get(&from).is_none_or(mpsc::Sender::is_closed);
            if is_new
                && wtp::is_invoke(&buffer[..len])
                && limits::TERMINALS.has_room(peers.len())
                && let Some(permit) = half_open.try_take()
            {
                let ((sender, datagrams), sessions, socket) =
                    (mpsc::channel(16), Arc::clone(&self), Arc::clone(&socket));
                peers.insert(from, sender);
                tasks.spawn(async move {
                    Peer::new(&sessions, from, permit).run(&socket, datagrams).await
                });
            }
            // What a full queue drops, WTP sends again.
            let _ = peers.get(&from).map(|peer| peer.try_send(buffer[..len].into()));
        }
    }
}

struct Open<'a> {
    session: Arc<Session>,
    orders: mpsc::Receiver<Order>,
    /// Each with when it was first sent.
    awaited: HashMap<u16, (Instant, oneshot::Sender<Result<(), Abort>>)>,
    /// When it stops being known by what it has proved, since another may have its address by then.
    /// A Resume renews that, as it takes the session's ID. Whoever gets a push could acknowledge it.
    lapses: Option<Instant>,
    stay: Stay<'a, Session>,
}

struct Peer<'a> {
    sessions: &'a Sessions,
    address: SocketAddr,
    wtp: Wtp,
    heard: Instant,
    half_open: Option<Place>,
    /// A session that opens once the terminal has the result of this transaction.
    offered: Option<(u16, Terms)>,
    open: Option<Open<'a>>,
}

impl<'a> Peer<'a> {
    fn new(sessions: &'a Sessions, address: SocketAddr, permit: Place) -> Self {
        Self {
            sessions,
            address,
            wtp: Wtp::new(fastrand::u16(..)),
            heard: Instant::now(),
            half_open: Some(permit),
            offered: None,
            open: None,
        }
    }

    async fn run(
        mut self,
        socket: &UdpSocket,
        mut datagrams: mpsc::Receiver<Vec<u8>>,
    ) -> SocketAddr {
        loop {
            let idle = self.heard + if self.open.is_some() { IDLE.1 } else { IDLE.0 };
            let lapses = self.open.as_ref().and_then(|open| open.lapses);
            let due = self.wtp.deadline().into_iter().chain(lapses).fold(idle, Instant::min);
            let order = async { self.open.as_mut()?.orders.recv().await };
            let events = tokio::select! {
                Some(datagram) = datagrams.recv() => {
                    self.heard = if self.half_open.is_some() { self.heard } else { Instant::now() };
                    self.wtp.receive(&datagram, Instant::now()).inspect_err(|fault| tracing::debug!(peer = %self.address, "dropped a datagram: {fault}")).unwrap_or_default()
                }
                Some(order) = order => self.push(order),
                () = tokio::time::sleep_until(due.into()) => match Instant::now() {
                    now if now >= idle => return self.address,
                    now => self.tick(now),
                },
            };
            for event in events {
                self.handle(event).await;
            }
            while let Some(packet) = self.wtp.next_packet() {
                let _ = socket.send_to(&packet, self.address).await; // as good as lost
            }
        }
    }

    fn push(&mut self, Order { pdu, is_confirmed, reply }: Order) -> Vec<Event> {
        let tid = self.wtp.invoke(
            if is_confirmed { Class::Acknowledged } else { Class::Unreliable },
            &pdu,
            Instant::now(),
        );
        if let Some(open) = &mut self.open {
            open.awaited.insert(tid, (Instant::now(), reply));
        }
        Vec::from_iter((!is_confirmed).then(|| Event::Ended(tid, Ok(Vec::new()))))
    }

    fn tick(&mut self, now: Instant) -> Vec<Event> {
        let Some(open) = &mut self.open else { return self.wtp.tick(now) };
        if open.lapses.take_if(|lapses| *lapses <= now).is_some() {
            open.stay.retain(|key| matches!(key, Key::Address(_)));
        }
        // A push that is cancelled or whose time is over is not sent again, so WTP will not find
        // out that the terminal is gone.
        let mut is_silent = false;
        for (tid, (sent, _)) in open.awaited.extract_if(|_, (_, reply)| reply.is_closed()) {
            self.wtp.withdraw(tid, session::USER_REQUEST);
            is_silent |= self.heard < sent && now - sent >= wtp::RETRY;
        }
        if is_silent && let Some(terms) = self.close(session::DISCONNECTED) {
            self.wtp.invoke(Class::Unreliable, &Pdu::Disconnect(terms.id).write(), now);
        }
        self.wtp.tick(now)
    }

    /// Opens a session, or renews the one that is open.
    fn begin(&mut self, terms: Terms) {
        let Sessions { presence, directory, proof_lifetime, .. } = self.sessions;
        let lapses = (!terms.proved.is_empty()).then(|| Instant::now() + *proof_lifetime);
        let keys = Key::all(self.address.ip(), terms.proved.clone());
        if let Some(open) = self.open.as_mut().filter(|open| open.session.terms.id == terms.id) {
            open.lapses = lapses;
            return open.stay.extend(keys, directory);
        }
        self.close(session::DISCONNECTED);
        let (sender, orders) = mpsc::channel(1);
        let places = Semaphore::new(terms.capabilities.outstanding_pushes.into());
        let session = Arc::new(Session { terms, orders: sender, places });
        let stay = presence.enter(keys, Arc::clone(&session), directory);
        self.open = Some(Open { session, orders, awaited: HashMap::new(), lapses, stay });
        self.half_open = None;
    }

    fn close(&mut self, reason: u8) -> Option<Terms> {
        let open = self.open.take()?;
        open.awaited.into_keys().for_each(|tid| self.wtp.withdraw(tid, reason));
        Some(open.session.terms.clone())
    }

    async fn handle(&mut self, event: Event) {
        match event {
            Event::Invoked(tid, class, data) => {
                self.invoked(tid, class, Pdu::read(&data).ok()).await
            }
            Event::Received(tid) => {
                if let Some((_, terms)) = self.offered.take_if(|(offered, _)| *offered == tid) {
                    self.begin(terms);
                }
            }
            Event::Ended(tid, result) => {
                let reply = self.open.as_mut().and_then(|open| open.awaited.remove(&tid));
                if matches!(result, Err(Abort::Provider(_))) {
                    self.close(session::DISCONNECTED);
                }
                let _ = reply.map(|(_, reply)| reply.send(result.map(drop))); // the push may have ended
            }
        }
    }

    async fn invoked(&mut self, tid: u16, class: Class, pdu: Option<Pdu>) {
        let (now, ip, current) = (
            Instant::now(),
            self.address.ip().to_canonical(),
            self.open.as_ref().map(|open| open.session.terms.id),
        );
        let suspended = || self.sessions.suspended.lock().unwrap_or_else(PoisonError::into_inner);
        let granted = match (class, pdu) {
            (Class::WithResult, Some(Pdu::Connect(capabilities, headers))) => {
                self.terms(capabilities, &headers).await.map(|terms| {
                    let version =
                        Headers::default().with("Encoding-Version", terms.version.as_str());
                    (Pdu::ConnectReply(terms.id, terms.capabilities, version), terms)
                })
            }
            (Class::WithResult, Some(Pdu::Resume(id, _))) => {
                let own = self
                    .open
                    .as_ref()
                    .filter(|_| current == Some(id))
                    .map(|open| open.session.terms.clone());
                own.or(suspended().remove(&(ip, id)).map(|(_, terms)| terms))
                    .map(|terms| (Pdu::Reply(true), terms))
            }
            (Class::Unreliable, Some(Pdu::Suspend(id))) if current == Some(id) => {
                let (sessions, terms) = (self.sessions, self.close(session::SUSPENDED));
                let mut all = sessions.suspended.lock().unwrap_or_else(PoisonError::into_inner);
                all.retain(|_, (since, _)| now - *since < IDLE.1);
                let kept = terms.filter(|terms| {
                    terms.capabilities.options & Capabilities::RESUME != 0
                        && limits::TERMINALS.has_room(all.len())
                });
                return all.extend(kept.map(|terms| ((ip, id), (now, terms))));
            }
            (Class::Unreliable, Some(Pdu::Disconnect(id))) => {
                suspended().remove(&(ip, id));
                return drop((current == Some(id)).then(|| self.close(session::DISCONNECTED)));
            }
            (Class::Unreliable, _) => return,
            _ => return self.wtp.abort(tid, Abort::User(session::PROTOCOL_ERROR)),
        };
        match granted {
            Some((reply, terms)) => {
                self.wtp.answer(tid, Some(&reply.write()), now);
                self.offered = Some((tid, terms));
            }
            None => self.wtp.abort(tid, Abort::User(session::DISCONNECTED)),
        }
    }

    /// `None` if it shows a secret that is wrong.
    async fn terms(&self, capabilities: Capabilities, headers: &Headers) -> Option<Terms> {
        let proved = match headers.get(Identity::HEADER).map(Identity::from_header) {
            Some(Identity { id, secret }) => {
                self.sessions.directory.prove(&id, Proof::Secret(&secret)).await?
            }
            None => Vec::new(),
        };
        let applications = headers.list("Accept-Application").unwrap_or_default();
        Some(Terms {
            id: u32::from_le_bytes(net::random()),
            proved,
            capabilities: capabilities.negotiate(),
            version: headers
                .get("Encoding-Version")
                .and_then(|version| version.parse().ok())
                .unwrap_or(Version::ASSUMED),
            applications: limits::TERMINAL_APPLICATIONS
                .first(applications.split(','))
                .filter_map(|id| id.parse().ok())
                .collect(),
        })
    }
}
