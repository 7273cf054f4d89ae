//! Packets that came before the FDT instance that explains them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::ObjectId;
use super::ports::Origin;
use crate::proto::limits;

const MAX_AGE: Duration = Duration::from_secs(300);
/// What the two maps spend on a packet.
const OVERHEAD: usize = 384;

pub(super) struct HeldPacket {
    object: ObjectId,
    pub(super) origin: Origin,
    pub(super) datagram: Box<[u8]>,
}

/// A queue that drops its oldest packets, with an index by object.
#[derive(Default)]
pub(super) struct Held {
    packets: BTreeMap<u64, HeldPacket>,
    index: BTreeSet<(ObjectId, u64)>,
    next: u64,
    bytes: usize,
}

impl Held {
    pub(super) fn hold(&mut self, object: ObjectId, origin: Origin, datagram: &[u8]) {
        let packet = HeldPacket { object, origin, datagram: datagram.into() };
        self.bytes += OVERHEAD + datagram.len();
        self.packets.insert(self.next, packet);
        self.index.insert((object, self.next));
        self.next += 1;
    }

    /// Drops what is too old or too much, and returns the number of packets.
    pub(super) fn trim(&mut self, now: Instant) -> u64 {
        let mut dropped = 0;
        while let Some((&serial, oldest)) = self.packets.first_key_value()
            && (!limits::HELD_SIZE.admits(self.bytes) || now >= oldest.origin.at + MAX_AGE)
        {
            self.remove(serial);
            dropped += 1;
        }
        dropped
    }

    pub(super) fn take(&mut self, object: ObjectId) -> Vec<HeldPacket> {
        let entries = self.index.range((object, 0)..=(object, u64::MAX));
        let serials: Vec<_> = entries.map(|&(_, serial)| serial).collect();
        serials.into_iter().filter_map(|serial| self.remove(serial)).collect()
    }

    /// The objects that packets are held for, each with the time of its oldest.
    pub(super) fn objects(&self) -> BTreeMap<ObjectId, Instant> {
        self.packets.values().rev().map(|packet| (packet.object, packet.origin.at)).collect()
    }

    fn remove(&mut self, serial: u64) -> Option<HeldPacket> {
        let packet = self.packets.remove(&serial)?;
        self.index.remove(&(packet.object, serial));
        self.bytes -= OVERHEAD + packet.datagram.len();
        Some(packet)
    }
}
