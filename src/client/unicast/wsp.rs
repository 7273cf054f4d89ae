//! OTA-WSP at the terminal: connectionless pushes, and a session with a gateway.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use tokio::net::UdpSocket;

use super::Terminal;
use super::trust::Login;
use crate::client::intake::Settlement;
use crate::net;
use crate::proto::mime::Headers;
use crate::proto::push::registration::Identity;
use crate::proto::wap::wsp;
use crate::proto::wap::wsp::session::{self, Capabilities, Pdu};
use crate::proto::wap::wtp::{Abort, Class, Event, Wtp};

/// A gateway forgets a silent session, and one that restarts forgets all; so a session that should
/// last is resumed this often, and opened anew if that fails.
const REFRESH: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_secs(5);

impl Terminal {
    pub(super) async fn hear_datagrams(self: Arc<Self>, socket: UdpSocket) {
        let (mut buffer, local) =
            (vec![0; 1 << 16], socket.local_addr().ok().map(|address| address.ip()));
        loop {
            let Ok((len, from)) = socket.recv_from(&mut buffer).await else { continue };
            match wsp::read_unit_push(&buffer[..len]) {
                Ok(push) => drop(self.take("wsp", from.ip().into(), local, push).await),
                Err(_) => self.count("malformed pushes"),
            }
        }
    }

    pub(super) fn open_session(
        self: &Arc<Self>,
        gateway: SocketAddr,
        local: Option<IpAddr>,
        is_lasting: bool,
    ) {
        // A gateway that asks for a session has none, whatever the client thinks.
        self.renewals.notify_waiters();
        self.contact(gateway, async move |terminal| {
            let any = if gateway.is_ipv4() {
                Ipv4Addr::UNSPECIFIED.into()
            } else {
                IpAddr::from(Ipv6Addr::UNSPECIFIED)
            };
            let socket = net::bind_udp(
                (local.filter(|ip| ip.is_ipv4() == gateway.is_ipv4()).unwrap_or(any), 0).into(),
            );
            match socket {
                Ok(socket) => {
                    let (wtp, settling) = (Wtp::new(fastrand::u16(..)), FuturesUnordered::new());
                    Session {
                        terminal,
                        socket,
                        gateway,
                        is_lasting,
                        wtp,
                        settling,
                        id: None,
                        asked: None,
                        due: Instant::now(),
                    }
                    .run()
                    .await;
                }
                Err(error) => {
                    terminal.warn(format!("cannot open a session with {gateway}: {error}"))
                }
            }
        });
    }
}

struct Session {
    terminal: Arc<Terminal>,
    socket: UdpSocket,
    gateway: SocketAddr,
    /// It is opened again whenever it is lost.
    is_lasting: bool,
    wtp: Wtp,
    settling: FuturesUnordered<BoxFuture<'static, (u16, Settlement)>>,
    id: Option<u32>,
    /// The Connect or Resume that is under way.
    asked: Option<u16>,
    /// When to make the next.
    due: Instant,
}

impl Session {
    async fn run(mut self) {
        let terminal = Arc::clone(&self.terminal);
        let (mut buffer, mut suspension) = (vec![0; 1 << 16], terminal.is_suspended.subscribe());
        let mut login = terminal.trust.login(self.gateway.ip());
        loop {
            let renewal = Some(self.due).filter(|_| self.asked.is_none() && !*suspension.borrow());
            let wake = self.wtp.deadline().into_iter().chain(renewal).min();
            let mut events = Vec::new();
            tokio::select! {
                biased;
                Some((tid, settlement)) = self.settling.next() => match settlement {
                    Ok(_) => self.wtp.answer(tid, None, Instant::now()),
                    Err(rejection) => self.wtp.abort(tid, Abort::User(rejection.0 as u8)),
                },
                () = terminal.closing.cancelled(), if self.settling.is_empty() => return self.tell(Pdu::Disconnect).await,
                Ok((len, from)) = self.socket.recv_from(&mut buffer) => if from == self.gateway {
                    events = self.wtp.receive(&buffer[..len], Instant::now()).inspect_err(|_| terminal.count("malformed pushes")).unwrap_or_default();
                },
                Ok(()) = suspension.changed() => {
                    self.due = Instant::now();
                    if *suspension.borrow() {
                        self.tell(Pdu::Suspend).await;
                    }
                }
                () = terminal.renewals.notified() => self.due = Instant::now(),
                () = terminal.trust.login_changes(self.gateway.ip(), &login) => (login, self.id, self.due) = (terminal.trust.login(self.gateway.ip()), None, Instant::now()),
                () = tokio::time::sleep_until(wake.unwrap_or(self.due).into()), if wake.is_some() => {
                    events = self.wtp.tick(Instant::now());
                    if renewal.is_some_and(|due| due <= Instant::now()) {
                        self.ask(login.as_ref());
                    }
                }
            }
            for event in events {
                if !self.handle(event).await {
                    return;
                }
            }
            self.flush().await;
        }
    }

    async fn flush(&mut self) {
        while let Some(packet) = self.wtp.next_packet() {
            let _ = self.socket.send_to(&packet, self.gateway).await; // as good as lost
        }
    }

    async fn tell(&mut self, pdu: fn(u32) -> Pdu) {
        if let Some(id) = self.id {
            self.wtp.invoke(Class::Unreliable, &pdu(id).write(), Instant::now());
        }
        self.flush().await;
    }

    fn ask(&mut self, login: Option<&Login>) {
        let bearer = Headers::default()
            .with("Bearer-Indication", if self.gateway.is_ipv4() { "00" } else { "01" });
        let pdu = match self.id {
            Some(id) => Pdu::Resume(id, bearer),
            None => {
                let mut headers = bearer
                    .with("Encoding-Version", "1.6")
                    .with("Accept-Application", &self.terminal.applications());
                login.inspect(|(Login::Registered(identity) | Login::Account(identity))| {
                    headers.add(Identity::HEADER, &identity.to_header())
                });
                Pdu::Connect(Capabilities::OURS, headers)
            }
        };
        self.asked = Some(self.wtp.invoke(Class::WithResult, &pdu.write(), Instant::now()));
    }

    /// False if the session is over for good.
    async fn handle(&mut self, event: Event) -> bool {
        let now = Instant::now();
        match event {
            Event::Ended(tid, result) if self.asked.take_if(|asked| *asked == tid).is_some() => {
                match result.ok().and_then(|result| Pdu::read(&result).ok()) {
                    Some(Pdu::ConnectReply(id, ..)) => self.id = Some(id),
                    Some(Pdu::Reply(true)) => {}
                    _ if self.id.take().is_some() => return true,
                    _ => {
                        self.terminal
                            .warn(format!("the gateway at {} gives no WSP session", self.gateway));
                        self.due = now + RETRY;
                        return self.is_lasting;
                    }
                }
                self.due = now + REFRESH;
                self.terminal.note_session();
            }
            Event::Invoked(tid, class, data) => match Pdu::read(&data) {
                Ok(Pdu::Push { message, .. }) => {
                    let settled =
                        self.terminal.take("wsp", self.gateway.ip().into(), None, message).await;
                    self.settling.extend((class != Class::Unreliable).then(|| {
                        Box::pin(async move { (tid, settled.await) }) as BoxFuture<'_, _>
                    }));
                }
                Ok(Pdu::Disconnect(id)) if self.id == Some(id) => {
                    (self.id, self.due) = (None, now + RETRY);
                    return self.is_lasting;
                }
                _ if class == Class::Unreliable => self.terminal.count("malformed pushes"),
                _ => self.wtp.abort(tid, Abort::User(session::PROTOCOL_ERROR)),
            },
            Event::Ended(..) | Event::Received(_) => {}
        }
        true
    }
}
