//! OTA-HTTP (Push OTA 2.3 §7): connections that terminals open, and those that the gateway does.

mod talk;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::directory::{Directory, Key, Presence};
use super::errand::{Attempt, Errand};
use super::hub::{Carriers, Sockets};
use crate::config::{Carrier, OtaHttpConfig};
use crate::net::Places;
use crate::net::tcp;
use crate::net::tls::{self, Stream};
use crate::proto::limits;
use talk::Talk;

/// How long a terminal has to register.
const REGISTERING: Duration = Duration::from_secs(10);
/// How long a call to a terminal has to connect.
const DIALLING: Duration = Duration::from_secs(3);

/// A connection that has registered. It carries one request at a time.
struct Line {
    talk: tokio::sync::Mutex<Talk>,
    closed: CancellationToken,
}

struct Exchange {
    config: OtaHttpConfig,
    directory: Arc<Directory>,
    identity: Mutex<Option<Arc<rustls::ServerConfig>>>,
    lines: Presence<Line>,
    connections: Places,
    registering: Places,
    dialling: Places,
    /// When each address was last called.
    dialled: Mutex<HashMap<IpAddr, Instant>>,
    stopped: CancellationToken,
}

pub(super) struct OtaHttp(Arc<Exchange>);

impl OtaHttp {
    pub(super) fn start(
        config: &OtaHttpConfig,
        sockets: &Sockets,
        directory: &Arc<Directory>,
    ) -> Self {
        let (identity, lines, dialled, stopped) = Default::default();
        let [connections, registering, dialling] =
            [&limits::TERMINALS, &limits::REGISTERING_TERMINALS, &limits::CALLS].map(Places::new);
        let exchange = Arc::new(Exchange {
            config: config.clone(),
            directory: Arc::clone(directory),
            identity,
            lines,
            connections,
            registering,
            dialling,
            dialled,
            stopped,
        });
        for (endpoint, is_secure) in
            [(config.endpoint, false)].into_iter().chain(config.secure.map(|secure| (secure, true)))
        {
            let listening =
                Arc::clone(&exchange).listen(Arc::clone(&sockets.tcp[&endpoint.listen]), is_secure);
            tokio::spawn(exchange.stopped.clone().run_until_cancelled_owned(listening));
        }
        Self(exchange)
    }

    pub(super) fn config(&self) -> &OtaHttpConfig {
        &self.0.config
    }

    /// For a SIR, in which only the registered port says that TLS is wanted (§9.1.3).
    pub(super) fn contact(&self) -> SocketAddr {
        let secure = self
            .0
            .config
            .secure
            .filter(|secure| secure.contact.port() == crate::proto::ota_http::SECURE_PORT);
        secure.unwrap_or(self.0.config.endpoint).contact
    }

    pub(super) fn set_identity(&self, identity: Option<Arc<rustls::ServerConfig>>) {
        *self.0.identity.lock().unwrap_or_else(PoisonError::into_inner) = identity;
    }

    pub(super) fn stop(&self) {
        self.0.stopped.cancel();
    }

    pub(super) fn holds(&self, keys: &[Key]) -> bool {
        self.0.lines.find(keys).is_some()
    }

    pub(super) async fn carry(
        &self,
        errand: &Errand<'_>,
        carriers: &Carriers,
        may_dial: bool,
    ) -> Attempt {
        let mut line = self.0.lines.find(&errand.terminal.keys);
        if let (None, true, Some(ip)) = (&line, may_dial, errand.terminal.ip) {
            Box::pin(self.0.dial(ip)).await;
            line = self.0.lines.find(&errand.terminal.keys);
        }
        let Some(line) = line else {
            let hint = errand.terminal.ip.and_then(|ip| self.0.obstacle(ip)).unwrap_or_default();
            return Attempt::Absent(format!("no connection{hint}"));
        };
        errand.await_terminal(Carrier::OtaHttp);
        let pushed =
            Box::pin(async { line.talk.lock().await.push(&self.0.config, errand, carriers).await })
                .await;
        pushed.unwrap_or_else(|fault| {
            line.closed.cancel();
            fault
        })
    }
}

impl Drop for OtaHttp {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Exchange {
    async fn listen(self: Arc<Self>, listener: Arc<TcpListener>, is_secure: bool) {
        loop {
            // Those beyond the limit wait in the kernel's queue.
            drop(self.registering.take().await);
            let (stream, peer) = tcp::accept(&listener).await;
            self.open(stream, peer, is_secure);
        }
    }

    fn is_beyond_reach(&self, ip: IpAddr) -> bool {
        self.config.endpoint.listen.ip().is_loopback() && !ip.is_loopback()
    }

    /// Why a terminal at this address may be unable to connect.
    fn obstacle(&self, ip: IpAddr) -> Option<&'static str> {
        if self.is_beyond_reach(ip) {
            Some(", and the gateway listens on loopback; set listen in [ota_http] and [wsp]")
        } else {
            let is_foreign = self.config.endpoint.contact.is_ipv4() != ip.is_ipv4();
            is_foreign.then_some(", and the gateway's contact is of the other address family")
        }
    }

    /// The PO-TCP method (§7.2.4.1.2). It returns once the terminal has registered, or has not.
    async fn dial(self: &Arc<Self>, ip: IpAddr) {
        let (terminal, own) =
            (SocketAddr::new(ip, self.config.terminal_port), self.config.endpoint.listen);
        let is_due = {
            let mut dialled = self.dialled.lock().unwrap_or_else(PoisonError::into_inner);
            if dialled.len() > 4 * limits::CALLS.get() {
                dialled.retain(|_, when| when.elapsed() < DIALLING);
            }
            let is_due = dialled.get(&ip).is_none_or(|when| when.elapsed() >= DIALLING);
            dialled.extend(is_due.then(|| (ip, Instant::now())));
            is_due
        };
        if !is_due || terminal.port() == 0 || terminal == own || self.is_beyond_reach(ip) {
            return;
        }
        let Ok(_turn) = timeout(DIALLING, self.dialling.take()).await else { return };
        if let Ok(Ok(stream)) = timeout(DIALLING, TcpStream::connect(terminal)).await {
            let _ = self.open(stream, terminal, self.config.terminal_tls).await;
        }
    }

    /// The result ends once the terminal has registered, or has failed to.
    fn open(
        self: &Arc<Self>,
        stream: TcpStream,
        peer: SocketAddr,
        is_secure: bool,
    ) -> oneshot::Receiver<()> {
        let (exchange, (registered, result)) = (Arc::clone(self), oneshot::channel());
        tokio::spawn(async move {
            let serving = exchange.stopped.run_until_cancelled(exchange.serve(
                stream,
                peer.ip(),
                is_secure,
                registered,
            ));
            if let Some(Err(fault)) = serving.await {
                tracing::debug!(%peer, "an OTA-HTTP connection ended: {fault}");
            }
        });
        result
    }

    async fn serve(
        &self,
        stream: TcpStream,
        ip: IpAddr,
        is_secure: bool,
        registered: oneshot::Sender<()>,
    ) -> Result<(), String> {
        let _place = self.connections.try_take().ok_or("there are too many")?;
        let (turn, deadline) =
            (self.registering.take().await, tokio::time::Instant::now() + REGISTERING);
        let late = |_| "it did not register in time".to_owned();
        tcp::keep_alive(&stream);
        // The gateway is the TLS server, whichever side has called (§7.2.2).
        let identity = self
            .identity
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
            .filter(|_| is_secure);
        let stream: Stream = tokio::time::timeout_at(deadline, tls::accept(stream, identity))
            .await
            .map_err(late)??;
        let mut http = hyper::client::conn::http1::Builder::new();
        let (sender, connection) = http
            .title_case_headers(true)
            .max_buf_size(limits::TERMINAL_HEAD.get())
            .handshake(TokioIo::new(stream))
            .await
            .map_err(|error| error.to_string())?;
        let stay = async {
            let registration = Box::pin(Talk::register(sender, &self.config, &self.directory));
            let (talk, proved) =
                tokio::time::timeout_at(deadline, registration).await.map_err(late)??;
            let line = Arc::new(Line { talk: talk.into(), closed: CancellationToken::new() });
            let _stay = self.lines.enter(Key::all(ip, proved), Arc::clone(&line), &self.directory);
            drop((turn, registered));
            line.closed.cancelled().await;
            Ok(())
        };
        let mut stay = std::pin::pin!(stay);
        tokio::select! {
            // A request that is under way has been told why.
            ended = connection => stay.now_or_never().unwrap_or(ended.map_err(|error| error.to_string())),
            ended = &mut stay => ended,
        }
    }
}
