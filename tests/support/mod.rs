//! What the test suites and the benchmark use to drive the real programs.
#![allow(dead_code, unused_imports, reason = "each suite uses its own part")]

pub mod controller;
pub mod initiator;
pub mod kannel;
mod lan;
pub mod packets;
mod process;
pub mod sip;
mod site;
pub mod terminal;

use std::net::UdpSocket;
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

pub fn free_port() -> u16 {
    UdpSocket::bind("0.0.0.0:0").unwrap().local_addr().unwrap().port()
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
