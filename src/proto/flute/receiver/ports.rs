//! The source ports of a session's sender.
//!
//! The port is no part of a session's name, but a sender that restarts usually gets a new one. So
//! data from a new port waits for an FDT, lest it be mixed into an older file under the same TOI.

use std::time::{Duration, Instant};

use crate::proto::time::Now;

const MAX_PORTS: usize = 8;

#[derive(Default)]
pub(super) struct Ports {
    known: Vec<u16>,
    /// Some senders use one port for FDTs and another for data, so the first data is believed.
    has_data: bool,
}

impl Ports {
    pub(super) fn add(&mut self, port: u16) {
        if !self.known.contains(&port) {
            self.known.drain(..self.known.len().saturating_sub(MAX_PORTS - 1));
            self.known.push(port);
        }
    }

    pub(super) fn admits_data(&mut self, port: u16) -> bool {
        if !std::mem::replace(&mut self.has_data, true) {
            self.add(port);
        }
        self.known.contains(&port)
    }
}

/// Where and when some data came from.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    pub(super) port: u16,
    pub(super) at: Instant,
}

impl Origin {
    /// Whether it can be from the sender whose FDT comes now. Old data from another port is taken
    /// to be its predecessor's.
    pub(super) fn could_be(self, fdt_port: u16, now: Now) -> bool {
        self.port == fdt_port || now.instant < self.at + Duration::from_secs(1)
    }
}
