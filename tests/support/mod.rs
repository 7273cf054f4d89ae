//! What the test suites and the benchmark use to drive the real programs.
#![allow(dead_code, unused_imports, reason = "each suite uses its own part")]

pub mod api;
pub mod controller;
pub mod http;
pub mod initiator;
pub mod kannel;
mod lan;
pub mod packets;
mod process;
pub mod sip;
mod site;
pub mod terminal;

use std::net::{TcpListener, UdpSocket};
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU8, Ordering};
use std::time::{Duration, Instant};

pub use lan::Lan;
pub use process::{Ended, Process};
pub use site::{Gateway, Site};

pub const PUSHCAST: &str = env!("CARGO_BIN_EXE_pushcast");
pub const RECEIVER: &str = env!("CARGO_BIN_EXE_pushcast-receiver");
/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Text that gzip shrinks, but not to nothing.
pub fn prose(seed: u64, len: usize) -> Vec<u8> {
    noise(seed, len).iter().map(|byte| b"etaoin \n"[usize::from(byte % 8)]).collect()
}

/// A port for UDP and TCP that no other test gets, in this process or another, and that lies above
/// those which the system gives to sockets that ask for any.
pub fn free_port() -> u16 {
    const BLOCK: u16 = 50;
    static SPARE: Mutex<Range<u16>> = Mutex::new(0..0);
    let is_free = |&port: &u16| {
        UdpSocket::bind(("0.0.0.0", port)).is_ok() && TcpListener::bind(("0.0.0.0", port)).is_ok()
    };
    let mut spare = SPARE.lock().unwrap();
    loop {
        if let Some(port) = spare.find(is_free) {
            return port;
        }
        // A block belongs to the process that listens on its first port.
        let claim = |first| Some((first, TcpListener::bind(("127.0.0.1", first)).ok()?));
        let (first, listener) = (61_000..65_500).step_by(BLOCK.into()).find_map(claim).unwrap();
        std::mem::forget(listener);
        *spare = first + 1..first + BLOCK;
    }
}

/// A group and port that no other test uses.
pub fn group() -> String {
    static NEXT: AtomicU8 = AtomicU8::new(1);
    let (process, serial) = (std::process::id() % 250, NEXT.fetch_add(1, Ordering::Relaxed));
    format!("239.255.{process}.{serial}:{}", free_port())
}

/// Polls until `probe` gives a value.
#[track_caller]
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(Instant::now() < deadline, "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn assert_has(text: &str, wanted: &str) {
    assert!(text.contains(wanted), "{wanted:?} is not in:\n{text}");
}
