//! SIP over UDP, TCP and TLS (RFC 3261 §18), and who counts as the core.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::Endpoint;
use crate::net::Places;
use crate::net::tls::{self, Stream};
use crate::net::{lock, tcp};
use crate::proto::limits;
use crate::proto::sip::{Message, Request, SAFE_SIZE, Splitter, Transport};

const HANDSHAKE: Duration = Duration::from_secs(10);
/// Messages that wait for one connection.
const QUEUE: usize = 1024;

pub(super) type Queue = mpsc::Sender<Arc<[u8]>>;

#[derive(Clone)]
pub(super) enum Flow {
    Datagram(SocketAddr),
    Stream(Queue),
}

impl Endpoint {
    /// Once TLS is asked for, nothing in the clear is the core's.
    fn is_core(&self, source: SocketAddr, transport: Transport) -> bool {
        let super::Settings { core, trusted, transport: wanted, .. } = &self.settings;
        let is_proxy = source.ip() == core.ip()
            && (transport != Transport::Udp || source.port() == core.port());
        (is_proxy || trusted.contains(&source.ip()))
            && (*wanted != Transport::Tls || transport == Transport::Tls)
    }

    pub(super) fn transmit(&self, flow: &Flow, bytes: &Arc<[u8]>) {
        // Either way, what fails is as good as lost.
        match flow {
            Flow::Datagram(to) => {
                drop(socket2::SockRef::from(&*self.socket).send_to(bytes, &(*to).into()))
            }
            Flow::Stream(queue) => drop(queue.try_send(Arc::clone(bytes))),
        }
    }

    /// Our URI for a `Contact`, with this user.
    pub(crate) async fn contact(self: &Arc<Self>, user: &str) -> Result<String, String> {
        let (address, transport) = match (self.settings.contact, self.settings.transport) {
            (Some(contact), transport) => (contact, transport),
            (None, Transport::Udp) => {
                (self.socket.local_addr().map_err(|error| error.to_string())?, Transport::Udp)
            }
            (None, transport) => (self.connect().await?.1, transport),
        };
        Ok(format!("sip:{user}@{address};transport={transport}"))
    }

    /// Ends when our own connection does, if we are reached by no other way.
    pub(crate) async fn disconnection(&self) {
        let connection = self.connection.lock().await.clone();
        match connection.filter(|_| self.settings.transport != Transport::Udp) {
            Some((queue, _)) => queue.closed().await,
            None => std::future::pending().await,
        }
    }

    /// The way, and the start of the `Via`. A long request goes by TCP if it can (§18.1.1).
    pub(super) async fn way_for(
        self: &Arc<Self>,
        request: &Request,
    ) -> Result<(Flow, String), String> {
        let via = |transport: Transport, local| {
            format!(
                "SIP/2.0/{} {}",
                transport.as_str().to_uppercase(),
                self.settings.contact.unwrap_or(local)
            )
        };
        if self.settings.transport != Transport::Udp {
            let (queue, local) = self.connect().await?;
            return Ok((Flow::Stream(queue), via(self.settings.transport, local)));
        } else if Self::size(request) > SAFE_SIZE
            && let Ok((queue, local)) = self.connect().await
        {
            return Ok((Flow::Stream(queue), via(Transport::Tcp, local)));
        }
        let local = self.socket.local_addr().map_err(|error| error.to_string())?;
        Ok((Flow::Datagram(self.settings.core), via(Transport::Udp, local)))
    }

    /// With the longest `Via` that it may get.
    pub(crate) fn size(request: &Request) -> usize {
        request.write("").len() + 96
    }

    async fn connect(self: &Arc<Self>) -> Result<(Queue, SocketAddr), String> {
        let mut connection = self.connection.lock().await;
        if let Some(open) = connection.as_ref().filter(|(queue, _)| !queue.is_closed()) {
            return Ok(open.clone());
        }
        let (super::Settings { core, host, transport, .. }, trust) =
            (&self.settings, lock(&self.security).trust.clone());
        let stream = tcp::connect_from(*core, Some(self.local_ip())).await?;
        let local = stream.local_addr().map_err(|error| error.to_string())?;
        tcp::keep_alive(&stream);
        let securing = tls::connect(stream, trust.filter(|_| *transport == Transport::Tls), host);
        let stream =
            timeout(HANDSHAKE, securing).await.map_err(|_| "no TLS: it did not answer")??;
        let (queue, outgoing) = mpsc::channel(QUEUE);
        self.spawn(Arc::clone(self).serve(stream, *core, queue.clone(), outgoing));
        Ok(connection.insert((queue, local)).clone())
    }

    pub(super) async fn hear_datagrams(self: Arc<Self>) {
        let mut buffer = vec![0; 1 << 16];
        loop {
            let Ok((len, source)) = self.socket.recv_from(&mut buffer).await else { continue };
            self.take(
                &buffer[..len],
                source,
                Flow::Datagram(source),
                self.is_core(source, Transport::Udp),
            );
        }
    }

    /// A stranger's is closed at once.
    pub(super) async fn take_connections(
        self: Arc<Self>,
        listener: Arc<TcpListener>,
        is_secure: bool,
    ) {
        let places = Places::new(&limits::SIP_CONNECTIONS);
        loop {
            let (place, (stream, source)) = (places.take().await, tcp::accept(&listener).await);
            if !self.is_core(source, if is_secure { Transport::Tls } else { Transport::Tcp }) {
                continue;
            }
            tcp::keep_alive(&stream);
            let (endpoint, identity) =
                (Arc::clone(&self), lock(&self.security).identity.clone().filter(|_| is_secure));
            self.spawn(async move {
                match timeout(HANDSHAKE, tls::accept(stream, identity)).await {
                    Ok(Ok(stream)) => {
                        let (queue, outgoing) = mpsc::channel(QUEUE);
                        endpoint.serve(stream, source, queue, outgoing).await;
                    }
                    Ok(Err(fault)) => {
                        tracing::warn!(%source, "a connection for SIP failed: {fault}")
                    }
                    Err(_) => {}
                }
                drop(place);
            });
        }
    }

    async fn serve(
        self: Arc<Self>,
        stream: Stream,
        source: SocketAddr,
        queue: Queue,
        outgoing: mpsc::Receiver<Arc<[u8]>>,
    ) {
        let ((mut reader, writer), mut splitter, mut input) =
            (tokio::io::split(stream), Splitter::default(), BytesMut::new());
        let reading = async {
            while let Ok(message) =
                tcp::read_frame(&mut reader, &mut input, |input| splitter.next(input)).await
            {
                self.take(&message, source, Flow::Stream(queue.clone()), true);
            }
        };
        tokio::select! {
            () = reading => {}
            () = tcp::write_all(writer, outgoing) => {}
        }
    }

    fn take(self: &Arc<Self>, bytes: &[u8], source: SocketAddr, flow: Flow, is_core: bool) {
        if is_core {
            *lock(&self.heard) = Some(Instant::now());
            self.health.set_trouble(None);
        }
        let (request, code, why) = match Message::read(bytes) {
            Ok(Message::Response(response)) if is_core => {
                return self.take_response(response, &flow);
            }
            Ok(Message::Request(request)) if is_core => {
                return self.take_request(request, source, flow);
            }
            Ok(Message::Request(request)) if request.method != "ACK" => {
                (request, 403, "only the SIP core is heard")
            }
            Ok(_) => return,
            Err(fault) => match fault.owed {
                Some((request, code)) => (request, code, fault.why),
                None => return tracing::debug!(%source, "dropped a SIP message: {}", fault.why),
            },
        };
        let response =
            request.response(code, source, "0").with("Warning", &format!("399 pushcast \"{why}\""));
        self.transmit(&flow, &response.write().into());
    }
}
