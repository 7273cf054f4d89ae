//! Sockets, pacing, TLS and the clocks.

pub(crate) mod cbsp;
mod clock;
mod health;
mod hosts;
pub(crate) mod http_client;
mod interface;
mod pacer;
mod parcel;
mod places;
mod receive;
mod send;
mod settings;
pub(crate) mod sip;
pub(crate) mod smpp;
mod sys;
pub(crate) mod tcp;
pub(crate) mod tls;

use std::cell::RefCell;
use std::net::SocketAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Instant, SystemTime};

use crate::proto::mime::Headers;
use crate::proto::time::Now;
pub(crate) use clock::sleep_until;
pub(crate) use health::{Health, LinkState, Standing};
pub(crate) use hosts::Hosts;
pub use interface::Interface;
pub(crate) use interface::is_lost;
pub(crate) use pacer::Pacer;
pub(crate) use parcel::Parcel;
pub(crate) use places::{Place, Places};
pub(crate) use receive::ReceiveSocket;
pub(crate) use send::{SendSocket, header_len};
pub(crate) use settings::read_settings;

/// A socket that could not be set up. The message says what to check.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct NetError(String);

impl NetError {
    pub(crate) fn no_thread(error: std::io::Error) -> Self {
        Self(format!("cannot start a thread: {error}"))
    }
}

/// Nothing that is guarded so can be left half changed by a panic.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn now() -> Now {
    Now { instant: Instant::now(), wall: SystemTime::now() }
}

/// Lets it run ahead of other work, if the process has the privilege.
pub(crate) fn favour_this_thread() {
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), -10);
}

/// Bytes from the system's generator, which is asked for many at a time.
pub(crate) fn random<const N: usize>() -> [u8; N] {
    thread_local!(static UNUSED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
    UNUSED.with_borrow_mut(|unused| {
        if unused.len() < N {
            unused.resize(N + 512, 0);
            getrandom::fill(unused).expect("Linux has a random number generator");
        }
        std::array::from_fn(|_| unused.pop().unwrap_or_default())
    })
}

pub(crate) fn random_hex<const N: usize>() -> String {
    crate::proto::text::hex(&random::<N>())
}

/// An IPv6 socket takes no IPv4, so that one of each can share a port.
pub(crate) fn bind_udp(address: SocketAddr) -> std::io::Result<tokio::net::UdpSocket> {
    let socket = socket2::Socket::new(
        socket2::Domain::for_address(address),
        socket2::Type::DGRAM.nonblocking(),
        None,
    )?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    let _ = socket.set_recv_buffer_size(4 << 20); // the system may grant less
    socket.bind(&address.into())?;
    tokio::net::UdpSocket::from_std(socket.into())
}

pub(crate) fn headers_of(map: &hyper::HeaderMap) -> Headers {
    map.iter().fold(Headers::default(), |all, (name, value)| {
        all.with(name.as_str(), &String::from_utf8_lossy(value.as_bytes()))
    })
}
