//! Turns one object into packets, a pass at a time.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use super::repair::{self, Finished, Job};
use super::stripe::{Slice, Stripes};
use super::{Config, Handle, Object, Queued};
use crate::proto::batch::Batch;
use crate::proto::flute::Toi;
use crate::proto::flute::fec::{PayloadId, Plan, Scheme};
use crate::proto::flute::lct::Header;

pub(super) struct Transfer {
    pub(super) handle: Handle,
    pub(super) toi: Toi,
    pub(super) object: Object,
    plan: Plan,
    stripes: Stripes,
    pass: u32,
    copy: u32,
    /// The slice that follows the one in hand; `None` at the end of a copy.
    upcoming: Option<Slice>,
    /// The IDs of the slice in hand that have yet to go, each with its place in `symbols`.
    queue: VecDeque<(PayloadId, usize, usize)>,
    /// For each block of that slice, its symbols end to end.
    symbols: Vec<Vec<u8>>,
    spare: Vec<Vec<u8>>,
    repair: Repair,
}

/// The next slice of repair symbols, which is made while the slice before it goes out.
enum Repair {
    None,
    Ordered,
    Ready(io::Result<Vec<Vec<u8>>>),
}

pub(super) enum Step {
    BatchFull,
    /// For a job to finish.
    Waiting,
    PassEnded,
}

impl Transfer {
    pub(super) fn new(Queued { handle, object, plan, passes, .. }: Queued, toi: Toi) -> Self {
        let stripes = Stripes::new(plan);
        Self {
            handle,
            toi,
            object,
            plan,
            stripes,
            pass: passes,
            copy: 0,
            upcoming: stripes.first(),
            queue: VecDeque::new(),
            symbols: Vec::new(),
            spare: Vec::new(),
            repair: Repair::None,
        }
    }

    /// Sets it aside between two turns.
    pub(super) fn park(self, live_until: Option<Instant>) -> Queued {
        let Self { handle, object, plan, pass, toi, .. } = self;
        Queued { handle, object, plan, passes: pass, toi: Some((toi, live_until)) }
    }

    pub(super) fn take_repair(&mut self, finished: Finished) {
        self.repair = Repair::Ready(finished.symbols);
    }

    /// Adds packets to `batch`. The last one of the last pass closes the object.
    pub(super) fn fill(
        &mut self,
        config: &Config,
        batch: &mut Batch,
        jobs: &mut VecDeque<Job>,
    ) -> io::Result<Step> {
        let scheme = self.plan.layout.oti().scheme;
        let mut header = Header::new(config.tsi, Some(self.toi), scheme.encoding_id());
        let mut header_bytes = header.to_vec();
        let (mut source_bytes, before) = (0, batch.bytes().len());
        let step = loop {
            if self.queue.is_empty() && !self.load(jobs)? {
                break Step::Waiting;
            }
            let (id, block, index) = self.queue[0];
            let symbol = self.symbol(id, block, index);
            if batch.room_for(header_bytes.len() + PayloadId::LEN + symbol.len()) == 0 {
                break Step::BatchFull;
            }
            let ends_copy = self.queue.len() == 1 && self.upcoming.is_none();
            let ends_pass = ends_copy && self.copy + 1 == self.plan.copies;
            if ends_pass && self.pass + 1 == config.passes && !self.object.carousel {
                header.close_object = true;
                header_bytes = header.to_vec();
            }
            batch.push(|packet| {
                packet.extend_from_slice(&header_bytes);
                id.write(scheme, packet);
                packet.extend_from_slice(symbol);
            });
            if id.esi < self.plan.layout.block_len(id.sbn) {
                source_bytes += symbol.len() as u64;
            }
            self.queue.pop_front();
            if ends_copy {
                (self.copy, self.upcoming) = (self.copy + 1, self.stripes.first());
            }
            if ends_pass {
                break Step::PassEnded;
            }
        };
        self.count(source_bytes, batch.bytes().len() - before, &step);
        Ok(step)
    }

    fn count(&mut self, source_bytes: u64, packet_bytes: usize, step: &Step) {
        let pass_end = u64::from(self.pass + 1) * self.object.len;
        let mut progress = (self.object.meter.content() + source_bytes).min(pass_end);
        if let Step::PassEnded = step {
            (self.pass, self.copy, progress) = (self.pass + 1, 0, pass_end);
            // Thousands of objects may rest between two passes.
            (self.queue, self.symbols, self.spare) = Default::default();
        }
        self.object.meter.record(progress, packet_bytes as u64);
    }

    fn symbol(&self, id: PayloadId, block: usize, index: usize) -> &[u8] {
        let layout = &self.plan.layout;
        let len = match layout.oti().scheme {
            Scheme::Null { .. } if id.sbn + 1 >= layout.blocks() => {
                layout.unpadded_len(id.sbn, id.esi)
            }
            // The RFCs let the padding be left out here too, but not every decoder does.
            _ => layout.symbol_len(),
        };
        &self.symbols[block][index * layout.symbol_len()..][..len]
    }

    /// Takes the upcoming slice in hand. False if it is still being made.
    fn load(&mut self, jobs: &mut VecDeque<Job>) -> io::Result<bool> {
        let (plan, layout) = (self.plan, self.plan.layout);
        let Some(slice) = self.upcoming.clone() else {
            // An empty object gets one packet with no symbol: some receivers wait for it.
            (self.symbols, self.queue) = (vec![Vec::new()], [Default::default()].into());
            return Ok(true);
        };
        if slice.is_repair {
            let Repair::Ready(symbols) = std::mem::replace(&mut self.repair, Repair::Ordered)
            else {
                return Ok(false);
            };
            (self.spare, self.repair) =
                (std::mem::replace(&mut self.symbols, symbols?), Repair::None);
        } else {
            self.symbols.resize(slice.blocks.len(), Vec::new());
            for (sbn, symbols) in slice.blocks.clone().zip(&mut self.symbols) {
                let esis = slice.rounds.start..slice.rounds.end.min(layout.block_len(sbn));
                layout.read_symbols(
                    &*self.object.source,
                    sbn,
                    esis,
                    0..layout.symbol_len(),
                    symbols,
                )?;
            }
        }
        for (index, round) in slice.rounds.clone().enumerate() {
            for block in slice.order(round) {
                let sbn = slice.blocks.start + block as u32;
                let esi =
                    if slice.is_repair { repair::esi(&plan, sbn, self.pass, round) } else { round };
                if slice.is_repair || esi < layout.block_len(sbn) {
                    self.queue.push_back((PayloadId { sbn, esi }, block, index));
                }
            }
        }
        if let (Repair::None, Some(slice)) = (&self.repair, self.stripes.repair_after(&slice)) {
            let (source, buffers) =
                (Arc::clone(&self.object.source), std::mem::take(&mut self.spare));
            jobs.push_back(Job {
                handle: self.handle,
                source,
                plan,
                pass: self.pass,
                slice,
                buffers,
            });
            self.repair = Repair::Ordered;
        }
        self.upcoming = self.stripes.after(&slice);
        Ok(true)
    }
}
