//! Puts FDT instances together from their packets.

use std::collections::HashMap;
use std::io::Read;
use std::time::{Duration, Instant};

use super::assembly::{Assembly, Rejected};
use super::budget::{Budget, Charge};
use super::{Dropped, Packet, SessionId};
use crate::proto::flute::FdtInstanceId;
use crate::proto::flute::encoding::Encoding;
use crate::proto::flute::fec::Layout;
use crate::proto::flute::storage::Memory;

/// The longest instance, packed or plain: some 25,000 files as the wordiest senders list them.
const MAX_INSTANCE: u64 = 16 << 20;
const MAX_PARTIAL_BYTES: usize = 24 << 20;
const MAX_PARTIALS: usize = 256;
const MAX_IDLE: Duration = Duration::from_secs(120);

/// With the source port, so that a restarted sender's packets do not join its predecessor's.
type Key = (SessionId, u16, FdtInstanceId);

struct Partial {
    assembly: Assembly<Memory>,
    touched: Instant,
    _charge: Charge,
}

/// Every repetition is put together afresh, as the same ID may come with other content.
#[derive(Default)]
pub(super) struct Tables {
    partials: HashMap<Key, Partial>,
    budget: Budget,
}

impl Tables {
    /// Takes a packet of TOI 0, and returns the instance that it completes, unpacked.
    pub(super) fn add(
        &mut self,
        id: FdtInstanceId,
        packet: &Packet<'_>,
        now: Instant,
    ) -> Result<Option<Vec<u8>>, Dropped> {
        let key = (packet.session, packet.source_port, id);
        let encoding = Encoding::from_code(packet.header.extensions.cenc.unwrap_or(0));
        let encoding = encoding.ok_or(Dropped::BadFdt)?;
        if let Some(oti) = packet.oti() {
            let layout = oti.and_then(Layout::new).map_err(|_| Dropped::BadFec)?;
            if self.partials.get(&key).is_none_or(|p| *p.assembly.layout() != layout) {
                self.begin(key, layout, now)?;
            }
        }
        let partial = self.partials.get_mut(&key).ok_or(Dropped::BadFec)?;
        partial.touched = now;
        match partial.assembly.add(packet.payload, &self.budget) {
            Ok(()) => {}
            Err(Rejected::Duplicate) => return Err(Dropped::Unneeded),
            Err(Rejected::Misfit | Rejected::Storage(_)) => return Err(Dropped::Misfit),
        }
        partial.assembly.release_staging().map_err(|_| Dropped::BadFdt)?;
        if !partial.assembly.is_whole() {
            self.make_room();
            return Ok(None);
        }
        let packed = std::mem::take(&mut *partial.assembly.spool().bytes());
        self.partials.remove(&key);
        unpack(encoding, packed).map(Some).ok_or(Dropped::BadFdt)
    }

    fn begin(&mut self, key: Key, layout: Layout, now: Instant) -> Result<(), Dropped> {
        if layout.len() > MAX_INSTANCE {
            return Err(Dropped::BadFdt);
        }
        self.make_room();
        let partial = Partial {
            assembly: Assembly::new(layout, Memory::default(), &self.budget),
            touched: now,
            _charge: self.budget.charge(layout.len() as usize),
        };
        self.partials.insert(key, partial);
        Ok(())
    }

    fn make_room(&mut self) {
        while (self.partials.len() > MAX_PARTIALS || self.budget.used() > MAX_PARTIAL_BYTES)
            && let Some((&oldest, _)) = self.partials.iter().min_by_key(|(_, p)| p.touched)
        {
            self.partials.remove(&oldest);
        }
    }

    pub(super) fn expire(&mut self, now: Instant) {
        self.partials.retain(|_, partial| now < partial.touched + MAX_IDLE);
    }
}

fn unpack(encoding: Encoding, packed: Vec<u8>) -> Option<Vec<u8>> {
    if encoding == Encoding::Identity {
        return Some(packed);
    }
    let mut plain = Vec::new();
    let decoder = encoding.decoder(&packed[..]).ok()?;
    decoder.take(MAX_INSTANCE).read_to_end(&mut plain).ok()?;
    Some(plain).filter(|plain| (plain.len() as u64) < MAX_INSTANCE)
}
