//! Making, taking and remaking TCP connections.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket, TcpStream, ToSocketAddrs};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// With a queue long enough for a crowd that comes at once.
pub(crate) fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(4096)
}

/// Waits out errors, such as a want of descriptors.
pub(crate) async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => return (stream, (peer.ip().to_canonical(), peer.port()).into()),
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}

pub(crate) async fn connect(
    address: impl ToSocketAddrs + std::fmt::Display,
) -> Result<TcpStream, String> {
    let stream = tokio::time::timeout(CONNECT_TIMEOUT, TcpStream::connect(&address)).await;
    let stream = stream.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
    stream.map_err(|error| format!("cannot connect to {address}: {error}"))
}

/// Has the system find out within minutes that an idle peer is gone.
pub(crate) fn keep_alive(stream: &TcpStream) {
    let probes = socket2::TcpKeepalive::new()
        .with_time(Duration::from_secs(120))
        .with_interval(Duration::from_secs(15));
    let _ = socket2::SockRef::from(stream).set_tcp_keepalive(&probes); // else the next write finds out
}

/// The pauses between tries at a peer: short at first, and never long.
#[derive(Default)]
pub(crate) struct Backoff(u32);

impl Backoff {
    pub(crate) async fn wait(&mut self) {
        tokio::time::sleep(Duration::from_millis(125 << self.0)).await;
        self.0 = (self.0 + 1).min(5);
    }

    pub(crate) fn reset(&mut self) {
        self.0 = 0;
    }
}
