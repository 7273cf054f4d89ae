//! Making, taking and remaking TCP connections.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream, ToSocketAddrs};
use tokio::sync::mpsc;

use crate::proto::octets::Malformed;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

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

/// From this address of ours, if it is of the peer's family.
pub(crate) async fn connect_from(
    address: SocketAddr,
    local: Option<IpAddr>,
) -> Result<TcpStream, String> {
    let connecting = async {
        let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
        local
            .filter(|ip| ip.is_ipv4() == address.is_ipv4())
            .map(|ip| socket.bind((ip, 0).into()))
            .transpose()?;
        tokio::time::timeout(CONNECT_TIMEOUT, socket.connect(address)).await?
    };
    connecting.await.map_err(|error| format!("cannot connect to {address}: {error}"))
}

/// Has the system find out within minutes that an idle peer is gone.
pub(crate) fn keep_alive(stream: &TcpStream) {
    let probes = socket2::TcpKeepalive::new()
        .with_time(Duration::from_secs(120))
        .with_interval(Duration::from_secs(15));
    let _ = socket2::SockRef::from(stream).set_tcp_keepalive(&probes); // else the next write finds out
}

/// Reads until `cut` finds a frame at the start of `input`. It is safe to drop the future.
pub(crate) async fn read_frame<T>(
    reader: &mut (impl AsyncRead + Unpin),
    input: &mut BytesMut,
    mut cut: impl FnMut(&mut BytesMut) -> Result<Option<T>, Malformed>,
) -> Result<T, String> {
    loop {
        if let Some(frame) = cut(input).map_err(|fault| fault.to_string())? {
            return Ok(frame);
        }
        input.reserve(8 << 10);
        match reader.read_buf(input).await {
            Ok(0) => return Err("it closed the connection".into()),
            Ok(_) => {}
            Err(error) => return Err(format!("the connection broke: {error}")),
        }
    }
}

/// Writes what comes, until the peer stops reading.
pub(crate) async fn write_all(
    mut writer: impl AsyncWrite + Unpin,
    mut queue: mpsc::Receiver<impl AsRef<[u8]>>,
) {
    while let Some(bytes) = queue.recv().await {
        let written = async { writer.write_all(bytes.as_ref()).await.and(writer.flush().await) };
        if !matches!(tokio::time::timeout(WRITE_TIMEOUT, written).await, Ok(Ok(()))) {
            return;
        }
    }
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
