//! Opens a `sip:` source.

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use super::Agent;
use crate::client::unicast::Terminal;
use crate::net::sip::{Endpoint, Security, Settings};
use crate::net::{self, lock, tcp, tls};
use crate::proto::sip::{self, Aor, Transport, transaction};

const FORM: &str =
    "its options are ?proxy=HOST:PORT, transport=udp|tcp|tls, gateway=sip:URI and wait";

pub(in crate::client) struct Options {
    user: Aor,
    proxy: String,
    transport: Transport,
    gateway: Option<Aor>,
    /// It registers only when a SIR asks (Push OTA 2.3 §8.2.2).
    waits: bool,
}

impl Options {
    pub(in crate::client) fn read(source: &str) -> Result<Self, String> {
        let user: Aor = source.parse().map_err(|error| format!("{error}"))?;
        let (_, domain) =
            user.parts().filter(|(name, _)| !name.is_empty()).ok_or("it names no user")?;
        let (uri, query) = source.split_once('?').unwrap_or((source, ""));
        let stated = sip::field::parameter(uri, "transport")
            .or(uri.to_ascii_lowercase().starts_with("sips:").then_some("tls"));
        let transport =
            stated.map_or(Ok(Transport::Udp), str::parse).map_err(|error| error.to_string())?;
        let mut options =
            Self { proxy: domain.into(), transport, gateway: None, waits: false, user };
        for (key, value) in url::form_urlencoded::parse(query.replace('+', "%2B").as_bytes()) {
            match &*key {
                "proxy" => options.proxy = value.into(),
                "transport" => {
                    options.transport = value.parse().map_err(|error| format!("{error}"))?
                }
                "gateway" => {
                    options.gateway = Some(value.parse().map_err(|error| format!("{error}"))?)
                }
                "wait" => options.waits = true,
                _ => return Err(FORM.into()),
            }
        }
        Ok(options)
    }

    fn settings(&self) -> Result<Settings, String> {
        let usual = if self.transport == Transport::Tls { sip::SECURE_PORT } else { sip::PORT };
        let ported =
            self.proxy.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse().ok()?)));
        let (host, port) = ported.unwrap_or((&self.proxy, usual));
        let found = (host.trim_matches(['[', ']']), port)
            .to_socket_addrs()
            .ok()
            .and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
        let core = found.ok_or_else(|| {
            format!("{host} is not known; name the SIP core with ?proxy=HOST:PORT")
        })?;
        Ok(Settings {
            core,
            host: host.into(),
            trusted: Vec::new(),
            transport: self.transport,
            contact: None,
            t1: transaction::T1,
        })
    }
}

/// On the address that faces the core. A long request comes by TCP, to the same port.
fn bind(
    core: SocketAddr,
) -> std::io::Result<(tokio::net::UdpSocket, Option<tokio::net::TcpListener>)> {
    let probe = std::net::UdpSocket::bind((if core.is_ipv4() { "0.0.0.0" } else { "::" }, 0))?;
    probe.connect(core)?;
    let socket = net::bind_udp((probe.local_addr()?.ip(), 0).into())?;
    let listener = tcp::listen(socket.local_addr()?).ok();
    Ok((socket, listener))
}

impl Terminal {
    /// It returns once the client is registered, unless that is to wait.
    pub(in crate::client) async fn open_sip(
        self: &Arc<Self>,
        source: &str,
    ) -> Result<Arc<Agent>, String> {
        let options = Options::read(source)?;
        let settings = options.settings()?;
        let trust = (settings.transport == Transport::Tls)
            .then(|| tls::client_config(self.options.ca_file.as_deref()));
        let security = Security {
            trust: trust.transpose().map_err(|error| error.to_string())?,
            identity: None,
        };
        let (socket, listener) = bind(settings.core)
            .map_err(|error| format!("cannot reach {}: {error}", settings.core))?;
        let listeners = Vec::from_iter(listener.map(|listener| (listener.into(), false)));
        let (endpoint, requests) = Endpoint::start(settings, security, socket.into(), listeners);
        let mut gateways = self.trust.sip_gateways();
        gateways.extend(
            options
                .gateway
                .or(options.user.usual_gateway().filter(|_| gateways.is_empty()))
                .filter(|named| !gateways.contains(named)),
        );
        let (state, summoned, relay, outbox, handlers) = Default::default();
        let agent = Arc::new(Agent {
            terminal: Arc::clone(self),
            endpoint,
            user: options.user,
            gateways,
            state,
            summoned,
            relay,
            outbox,
            handlers,
        });
        let (running, (report, registered)) = (Arc::clone(&agent), tokio::sync::oneshot::channel());
        self.tasks.spawn(async move {
            let _stop = running.endpoint.stopped.clone().drop_guard();
            running.run(requests, options.waits, report).await;
        });
        registered.await.map_err(|_| "the client has stopped")??;
        lock(&self.agents).push(Arc::downgrade(&agent));
        Ok(agent)
    }
}

impl std::fmt::Display for Agent {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} through {}", self.user, self.endpoint.core())
    }
}
