//! Turns one object into packets, a pass at a time.

use std::io;
use std::sync::atomic::Ordering;

use super::{Config, Handle, Object};
use crate::proto::batch::Batch;
use crate::proto::flute::Toi;
use crate::proto::flute::fec::{Layout, PayloadId};
use crate::proto::flute::lct::Header;

pub(super) struct Transfer {
    pub(super) handle: Handle,
    pub(super) toi: Toi,
    pub(super) object: Object,
    layout: Layout,
    next: PayloadId,
}

pub(super) enum Step {
    BatchFull,
    PassEnded,
}

impl Transfer {
    pub(super) fn new(handle: Handle, toi: Toi, object: Object, layout: Layout) -> Self {
        Self { handle, toi, object, layout, next: PayloadId::default() }
    }

    /// Adds packets to `batch`. The last one of the last pass closes the object.
    pub(super) fn fill(
        &mut self,
        config: &Config,
        last_pass: bool,
        batch: &mut Batch,
        scratch: &mut Vec<u8>,
    ) -> io::Result<Step> {
        let layout = self.layout;
        let scheme = layout.oti().scheme;
        let mut header = Header::new(config.tsi, Some(self.toi), scheme.encoding_id());
        loop {
            let room = batch.room_for(config.max_datagram.into()) as u32;
            if room == 0 {
                return Ok(Step::BatchFull);
            }
            let PayloadId { sbn, esi: first } = self.next;
            let end = layout.block_len(sbn).min(first + room);
            let bytes = layout.bytes(sbn, first..end);
            scratch.resize((bytes.end - bytes.start) as usize, 0);
            self.object.source.read_at(bytes.start, scratch)?;
            self.object.progress.fetch_add(scratch.len() as u64, Ordering::Relaxed);

            let ends_pass = bytes.end == layout.len();
            let mut symbols = scratch.chunks(layout.symbol_len());
            // An empty object gets one packet with no symbol: some receivers wait for it.
            for esi in first..end.max(1) {
                header.close_object = last_pass && ends_pass && esi + 1 >= end;
                batch.push(|packet| {
                    header.write(packet);
                    PayloadId { sbn, esi }.write(scheme, packet);
                    packet.extend_from_slice(symbols.next().unwrap_or_default());
                });
            }
            if ends_pass {
                self.next = PayloadId::default();
                return Ok(Step::PassEnded);
            }
            self.next = match end == layout.block_len(sbn) {
                true => PayloadId { sbn: sbn + 1, esi: 0 },
                false => PayloadId { sbn, esi: end },
            };
        }
    }
}
