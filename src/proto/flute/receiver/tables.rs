//! Puts FDT instances together from their packets.

use std::collections::HashMap;
use std::io::{self, Read};
use std::time::{Duration, Instant};

use super::assembly::{Assembly, Rejected};
use super::budget::{Budget, Charge};
use super::{Dropped, Packet, SessionId};
use crate::proto::flute::FdtInstanceId;
use crate::proto::flute::encoding::Encoding;
use crate::proto::flute::fec::{Layout, Workbench};
use crate::proto::flute::storage::Memory;
use crate::proto::limits;

const MAX_IDLE: Duration = Duration::from_secs(120);

/// With the source port, so that a restarted sender's packets do not join its predecessor's.
type Key = (SessionId, u16, FdtInstanceId);

struct Partial {
    assembly: Assembly<Memory>,
    /// When its last packet came, and how many packets had come by then.
    touched: (Instant, u64),

    charge: Charge,
}

impl Partial {
    /// Decodes in place of a job: an instance is small, and the packets behind it need it.
    fn settle(&mut self, workbench: &mut Workbench) -> io::Result<()> {
        while let Some(recovery) = self.assembly.poll_recovery()? {
            let whole = workbench.recover(&recovery, &**self.assembly.spool())?;
            self.assembly.end_recovery(recovery.sbn, whole);
        }
        self.charge.set(self.assembly.spool_len() as usize);
        self.assembly.release_staging()
    }
}

/// Every repetition is put together afresh, as the same ID may come with other content.
#[derive(Default)]
pub(super) struct Tables {
    partials: HashMap<Key, Partial>,
    budget: Budget,
    workbench: Workbench,
    packets: u64,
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
        self.packets += 1;
        partial.touched = (now, self.packets);
        match partial.assembly.add(packet.payload, &self.budget) {
            Ok(()) => {}
            Err(Rejected::Duplicate) => return Err(Dropped::Unneeded),
            Err(Rejected::Misfit | Rejected::Storage(_)) => return Err(Dropped::Misfit),
        }
        partial.settle(&mut self.workbench).map_err(|_| Dropped::BadFdt)?;
        if !partial.assembly.is_whole() {
            self.make_room();
            return Ok(None);
        }
        let mut packed = std::mem::take(&mut *partial.assembly.spool().bytes());
        packed.truncate(partial.assembly.layout().len() as usize);
        self.partials.remove(&key);
        unpack(encoding, packed).map(Some).ok_or(Dropped::BadFdt)
    }

    fn begin(&mut self, key: Key, layout: Layout, now: Instant) -> Result<(), Dropped> {
        let is_coded = !layout.repair_esis(0).is_empty();
        if !limits::FDT_SIZE.admits(layout.len().try_into().unwrap_or(usize::MAX))
            || (is_coded && !limits::FDT_BLOCK.admits(layout.block_len(0) as usize))
        {
            return Err(Dropped::BadFdt);
        }
        self.make_room();
        let partial = Partial {
            assembly: Assembly::new(layout, Memory::default(), &self.budget),
            touched: (now, self.packets),
            charge: self.budget.charge(layout.len() as usize),
        };
        self.partials.insert(key, partial);
        Ok(())
    }

    fn make_room(&mut self) {
        while (!limits::PARTIAL_FDTS.admits(self.partials.len())
            || !limits::PARTIAL_FDT_SIZE.admits(self.budget.used()))
            && let Some((&oldest, _)) = self.partials.iter().min_by_key(|(_, p)| p.touched)
        {
            self.partials.remove(&oldest);
        }
    }

    pub(super) fn expire(&mut self, now: Instant) {
        self.partials.retain(|_, partial| now < partial.touched.0 + MAX_IDLE);
    }
}

fn unpack(encoding: Encoding, packed: Vec<u8>) -> Option<Vec<u8>> {
    if encoding == Encoding::Identity {
        return Some(packed);
    }
    let mut plain = Vec::new();
    let decoder = encoding.decoder(&packed[..]).ok()?;
    decoder.take(limits::FDT_SIZE.wide() + 1).read_to_end(&mut plain).ok()?;
    Some(plain).filter(|plain| limits::FDT_SIZE.admits(plain.len()))
}
