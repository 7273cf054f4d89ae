//! Accepts connections, with or without TLS, and bounds how many there are and how long they idle.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::{PATIENCE, Site};
use crate::gateway::Core;
use crate::proto::limits;

/// How long requests under way may take once the gateway stops.
const GRACE: Duration = Duration::from_secs(3);
const LINGER: Duration = Duration::from_secs(2);
/// After a failure to accept, such as for want of descriptors.
const BACK_OFF: Duration = Duration::from_millis(200);

/// How many headers a request may have besides those that travel with a push.
const OTHER_HEADERS: usize = 36;

/// The address that a request came from.
#[derive(Clone, Copy)]
pub(super) struct Peer(pub(super) SocketAddr);

/// Starts a core's notifications, and returns its routes.
fn adopt(cores: &mut watch::Receiver<Arc<Core>>) -> Site {
    let core = Arc::clone(&cores.borrow_and_update());
    if core.duty().sends() {
        core.run_until_stopped(super::notify::run(Arc::clone(&core)));
    }
    Site::new(core)
}

/// Serves until `stop` fires. Each request goes to the latest core.
pub(crate) async fn serve(
    listener: TcpListener,
    mut cores: watch::Receiver<Arc<Core>>,
    stop: CancellationToken,
) {
    let routes = watch::Sender::new(adopt(&mut cores));
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            () = stop.cancelled() => break,
            Ok(()) = cores.changed() => drop(routes.send_replace(adopt(&mut cores))),
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if limits::CONNECTIONS.has_room(connections.len()) => match accepted {
                Ok((stream, peer)) => {
                    let tls = cores.borrow().setup().config.tls.clone().map(TlsAcceptor::from);
                    let connection = Connection { routes: routes.subscribe(), peer: Peer(peer), stop: stop.clone() };
                    connections.spawn(connection.open(stream, tls));
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    sleep(BACK_OFF).await;
                }
            },
        }
    }
    drop(listener);
    let _ = timeout(GRACE, async { while connections.join_next().await.is_some() {} }).await;
    connections.shutdown().await;
}

struct Connection {
    routes: watch::Receiver<Site>,
    peer: Peer,
    stop: CancellationToken,
}

impl Connection {
    async fn open(self, stream: TcpStream, tls: Option<TlsAcceptor>) {
        let _ = stream.set_nodelay(true);
        let Some(tls) = tls else {
            return self.serve(stream).await;
        };
        // Boxed, so that plain connections do not each carry room for TLS.
        match Box::pin(timeout(PATIENCE, tls.accept(stream))).await {
            Ok(Ok(stream)) => Box::pin(self.serve(Box::new(stream))).await,
            Ok(Err(error)) => tracing::debug!(peer = %self.peer.0, "no TLS: {error}"),
            Err(_) => {}
        }
    }

    async fn serve(self, mut stream: impl AsyncRead + AsyncWrite + Unpin) {
        let (routes, peer) = (self.routes, self.peer);
        let service = service_fn(move |mut request: hyper::Request<_>| {
            request.extensions_mut().insert(peer);
            routes.borrow().answer(request)
        });
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(PATIENCE)
            .max_buf_size(limits::REQUEST_HEAD.get());
        // Only if need be, since any number but hyper's own costs each request an allocation.
        if let most @ 101.. = limits::PUSH_HEADERS.get() + OTHER_HEADERS {
            http.max_headers(most);
        }
        let result = {
            let mut connection = pin!(http.serve_connection(TokioIo::new(&mut stream), service));
            match self.stop.run_until_cancelled(connection.as_mut()).await {
                Some(result) => result,
                None => {
                    connection.as_mut().graceful_shutdown();
                    connection.await
                }
            }
        };
        if let Err(error) = result {
            if error.is_parse_too_large() {
                limits::REQUEST_HEAD.note();
            }
            tracing::debug!(peer = %self.peer.0, "the connection failed: {error}");
        }
        self.stop.run_until_cancelled(timeout(LINGER, linger(stream))).await;
    }
}

/// Closing a socket with unread data resets it, and a client that was refused in the middle of
/// its upload would lose the answer that says why (RFC 9112 §9.6).
async fn linger(mut stream: impl AsyncRead + AsyncWrite + Unpin) {
    let _ = stream.shutdown().await;
    let mut unread = Vec::with_capacity(16 << 10);
    while let Ok(1..) = stream.read_buf(&mut unread).await {
        unread.clear();
    }
}
