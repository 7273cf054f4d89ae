//! Puts one object together from its symbols, in whatever order and over however many passes.
//!
//! Source symbols go to their places in the spool, and repair symbols behind the object's end.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use super::block::Block;
use super::budget::{Budget, Charge};
use super::staging::Staging;
use crate::proto::flute::fec::{Layout, PayloadId, Recovery};
use crate::proto::flute::storage::Spool;
use crate::proto::mbms::repair::Run;

const OVERHEAD: usize = 1024;
const MAX_FAILED_BLOCKS: usize = 64;

/// Why a packet added nothing.
#[derive(Debug)]
pub(super) enum Rejected {
    Duplicate,
    /// It names a symbol that the object does not have, or has the wrong length.
    Misfit,
    Storage(io::Error),
}

pub(super) struct Assembly<S> {
    layout: Layout,
    spool: Arc<S>,
    staging: Staging,
    /// Every block before this one is whole, and forgotten.
    frontier: u32,
    blocks: BTreeMap<u32, Block>,
    /// Of `blocks`: how many are whole or being decoded, and their memory.
    finishing: u32,
    weight: usize,
    /// Blocks that may be worth decoding.
    candidates: Vec<u32>,
    source_symbols: u64,
    repair_symbols: u64,
    previous: Option<PayloadId>,
    /// Whether the sender has come round to a second pass.
    repeating: bool,
    /// The source symbols that only such a pass, or decoding, brought.
    late_symbols: u64,
    charge: Charge,
}

impl<S: Spool> Assembly<S> {
    pub(super) fn new(layout: Layout, spool: S, budget: &Budget) -> Self {
        Self {
            layout,
            spool: Arc::new(spool),
            staging: Staging::default(),
            frontier: 0,
            blocks: BTreeMap::new(),
            finishing: 0,
            weight: 0,
            candidates: Vec::new(),
            source_symbols: 0,
            repair_symbols: 0,
            previous: None,
            repeating: false,
            late_symbols: 0,
            charge: budget.charge(OVERHEAD),
        }
    }

    pub(super) fn layout(&self) -> &Layout {
        &self.layout
    }

    pub(super) fn spool(&self) -> &Arc<S> {
        &self.spool
    }

    /// Takes a packet's payload: an FEC payload ID, then one or more symbols.
    pub(super) fn add(&mut self, payload: &[u8], staged: &Budget) -> Result<(), Rejected> {
        let (id, data) = PayloadId::read(&self.layout, payload).ok_or(Rejected::Misfit)?;
        self.add_symbols(id, data, staged)
    }

    /// Takes symbols that the session itself did not bring.
    pub(super) fn add_late(
        &mut self,
        id: PayloadId,
        data: &[u8],
        staged: &Budget,
    ) -> Result<(), Rejected> {
        self.repeating = true;
        self.add_symbols(id, data, staged)
    }

    fn add_symbols(&mut self, id: PayloadId, data: &[u8], staged: &Budget) -> Result<(), Rejected> {
        let layout = self.layout;
        if !fits(&layout, id, data) {
            return Err(Rejected::Misfit);
        }
        let mut fresh = false;
        for (esi, symbol) in (id.esi..).zip(data.chunks(layout.symbol_len())) {
            if id.sbn >= self.frontier
                && self.blocks.get(&id.sbn).is_none_or(|block| block.wants(esi))
            {
                self.store(PayloadId { esi, ..id }, symbol, staged).map_err(Rejected::Storage)?;
                fresh = true;
            }
        }
        let echo = self.previous.replace(id) == Some(id);
        if !fresh && !echo && id.esi < layout.block_len(id.sbn) {
            self.repeating |= self.blocks.contains_key(&(layout.blocks() - 1));
        }
        if fresh { Ok(()) } else { Err(Rejected::Duplicate) }
    }

    fn store(
        &mut self,
        PayloadId { sbn, esi }: PayloadId,
        symbol: &[u8],
        staged: &Budget,
    ) -> io::Result<()> {
        if esi >= self.layout.block_len(sbn) {
            // Honest symbols come nowhere near this, whatever is lost.
            if self.repair_symbols
                > 2 * self.layout.symbols() + 128 * u64::from(self.layout.blocks())
            {
                return Err(io::Error::other("its repair symbols do not decode"));
            }
            let offset = self.spool_len();
            self.staging.write(&*self.spool, staged, offset, offset, symbol)?;
            self.repair_symbols += 1;
            self.change(sbn, |block| block.add_repair(esi, offset));
            return Ok(());
        }
        let blank_from = self.blocks.get(&sbn).map_or(0, |block| block.high).min(esi);
        for sub in self.layout.sub_blocks(sbn) {
            let bytes = sub.bytes(esi..esi + 1);
            if !bytes.is_empty() {
                let piece = &symbol[sub.columns.start..][..(bytes.end - bytes.start) as usize];
                self.staging.write(
                    &*self.spool,
                    staged,
                    sub.bytes(blank_from..esi).start,
                    bytes.start,
                    piece,
                )?;
            }
        }
        self.source_symbols += 1;
        self.late_symbols += u64::from(self.repeating);
        self.change(sbn, |block| block.add_source(esi));
        Ok(())
    }

    /// Changes a block, and everything that is kept track of over all blocks.
    fn change<T>(&mut self, sbn: u32, change: impl FnOnce(&mut Block) -> T) -> T {
        let finishing = |block: &Block| u32::from(block.is_whole() || block.is_decoding());
        let block = self.blocks.entry(sbn).or_insert_with(|| {
            let block = Block::new(self.layout.block_len(sbn));
            self.weight += block.weight();
            block
        });
        let before = (block.weight(), finishing(block));
        let result = change(block);
        self.weight = self.weight + block.weight() - before.0;
        self.finishing = self.finishing + finishing(block) - before.1;
        if block.is_worth_decoding() {
            self.candidates.push(sbn);
        }
        while let Some(first) = self.blocks.first_entry()
            && *first.key() == self.frontier
            && first.get().is_whole()
        {
            self.weight -= first.remove().weight();
            (self.frontier, self.finishing) = (self.frontier + 1, self.finishing - 1);
        }
        self.charge.set(OVERHEAD + self.weight);
        result
    }

    /// Whether a packet that [`Self::add`] found to be a duplicate has other bytes than before.
    pub(super) fn is_contradicted_by(&mut self, payload: &[u8]) -> bool {
        let (layout, mut stored) = (self.layout, Vec::new());
        PayloadId::read(&layout, payload).is_some_and(|(PayloadId { sbn, esi }, data)| {
            let len = layout.unpadded_len(sbn, esi);
            esi < layout.block_len(sbn)
                && self.release_staging().is_ok()
                && layout
                    .read_symbols(
                        &*self.spool,
                        sbn,
                        esi..esi + 1,
                        0..layout.symbol_len(),
                        &mut stored,
                    )
                    .is_ok()
                && self.blocks.get(&sbn).is_none_or(|block| !block.is_decoding())
                && stored[..len] != data[..len]
        })
    }

    /// A block that has enough symbols to try. Its outcome goes to [`Self::end_recovery`].
    pub(super) fn poll_recovery(&mut self) -> io::Result<Option<Recovery>> {
        while let Some(sbn) = self.candidates.pop() {
            if self.blocks.get(&sbn).is_some_and(Block::is_worth_decoding) {
                let layout = self.layout;
                self.staging
                    .flush(&*self.spool, layout.block_start(sbn)..layout.block_start(sbn + 1))?;
                self.staging.flush(&*self.spool, layout.len()..u64::MAX)?;
                let (missing, repair) = self.change(sbn, Block::start_decoding);
                return Ok(Some(Recovery { layout, sbn, missing, repair }));
            }
        }
        Ok(None)
    }

    pub(super) fn end_recovery(&mut self, sbn: u32, whole: bool) {
        let recovered = u64::from(self.change(sbn, |block| block.end_decoding(whole)));
        self.source_symbols += recovered;
        self.late_symbols += recovered;
    }

    pub(super) fn is_whole(&self) -> bool {
        self.frontier == self.layout.blocks()
    }

    /// Whether it probably needs no more packets, only time.
    pub(super) fn is_finishing(&self) -> bool {
        self.frontier + self.finishing == self.layout.blocks()
    }

    /// How many bytes from the start are all there.
    pub(super) fn prefix(&self) -> u64 {
        self.layout.block_start(self.frontier)
    }

    /// Makes [`Self::prefix`] readable in the spool.
    pub(super) fn flush_prefix(&mut self) -> io::Result<()> {
        self.staging.flush(&*self.spool, 0..self.prefix())
    }

    /// Makes all that has come readable in the spool.
    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.staging.flush(&*self.spool, 0..u64::MAX)
    }

    /// The first block that is not whole, and the source symbols of those from it on.
    pub(super) fn holdings(&self) -> (u32, Vec<(u32, Vec<u64>)>) {
        (self.frontier, self.blocks.iter().map(|(&sbn, block)| (sbn, block.bitmap())).collect())
    }

    /// Takes earlier [`Self::holdings`] for what a new assembly's spool has. `None` if they cannot be.
    pub(super) fn restore(&mut self, frontier: u32, blocks: &[(u32, Vec<u64>)]) -> Option<()> {
        let later = frontier..self.layout.blocks();
        let fit = blocks.is_sorted_by(|a, b| a.0 < b.0)
            && blocks.iter().all(|(sbn, _)| later.contains(sbn));
        self.frontier = Some(frontier).filter(|_| fit && frontier <= later.end)?;
        self.source_symbols = self.prefix().div_ceil(self.layout.symbol_len() as u64);
        for (sbn, bitmap) in blocks {
            self.source_symbols += u64::from(self.change(*sbn, |block| block.restore(bitmap))?);
        }
        Some(())
    }

    /// The memory that its blocks take.
    pub(super) fn weight(&self) -> usize {
        self.weight
    }

    pub(super) fn release_staging(&mut self) -> io::Result<()> {
        self.staging.release(&*self.spool)
    }

    /// The object, and the repair symbols behind it.
    pub(super) fn spool_len(&self) -> u64 {
        self.layout.len() + self.repair_symbols * self.layout.symbol_len() as u64
    }

    pub(super) fn received(&self) -> u64 {
        self.layout.len().min(self.source_symbols * self.layout.symbol_len() as u64)
    }

    /// How many more symbols it takes, at the least.
    pub(super) fn shortfall(&self) -> u64 {
        let in_hand = self
            .blocks
            .iter()
            .map(|(&sbn, block)| u64::from(self.layout.block_len(sbn) - block.shortfall()));
        let forgotten = self.prefix().div_ceil(self.layout.symbol_len() as u64);
        self.layout.symbols() - forgotten - in_hand.sum::<u64>()
    }

    /// The next source symbols to fetch, up to about `max_bytes` of them.
    pub(super) fn needed(&self, max_bytes: usize) -> Vec<Run> {
        let wanted = (self.frontier..self.layout.blocks()).flat_map(|sbn| {
            let esis = match self.blocks.get(&sbn) {
                Some(block) => block.needed(self.layout.surplus()),
                None => (0..self.layout.block_len(sbn)).collect(),
            };
            esis.into_iter().map(move |esi| (sbn, esi))
        });
        let mut runs = Vec::<Run>::new();
        for (sbn, esi) in wanted.take(max_bytes.div_ceil(self.layout.symbol_len())) {
            match runs.last_mut() {
                Some(run) if (run.sbn, run.esis.end) == (sbn, esi) => run.esis.end += 1,
                _ => runs.push(Run { sbn, esis: esi..esi + 1 }),
            }
        }
        runs
    }

    /// Of the first blocks that are not whole: the symbols that came, and those that it has.
    pub(super) fn failed_blocks(&self) -> Vec<(u32, u32)> {
        let failed =
            (self.frontier..self.layout.blocks()).filter_map(|sbn| match self.blocks.get(&sbn) {
                Some(block) if block.is_whole() => None,
                block => Some((block.map_or(0, Block::symbols), self.layout.block_len(sbn))),
            });
        failed.take(MAX_FAILED_BLOCKS).collect()
    }

    /// The source symbols that did not come when first sent. FLUTE numbers no packets, so loss
    /// shows only as symbols that are missing, or that decoding or a later pass brought.
    pub(super) fn lost_symbols(&self) -> u64 {
        self.late_symbols + self.layout.symbols() - self.source_symbols
    }
}

/// Whether `data` is whole symbols of one kind that the object has. Padding may be left off.
fn fits(layout: &Layout, PayloadId { sbn, esi }: PayloadId, data: &[u8]) -> bool {
    let Some(before_last) = data.len().checked_sub(1).map(|end| end / layout.symbol_len()) else {
        return false;
    };
    let (last, last_len) =
        (esi + before_last as u32, data.len() - before_last * layout.symbol_len());
    match last < layout.block_len(sbn) {
        _ if sbn >= layout.blocks() => false,
        true => last_len == layout.symbol_len() || last_len >= layout.unpadded_len(sbn, last),
        false => {
            last_len == layout.symbol_len()
                && esi >= layout.block_len(sbn)
                && last < layout.repair_esis(sbn).end
        }
    }
}
