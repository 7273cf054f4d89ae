//! Puts one object together from its symbols, in whatever order and over however many passes.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use super::budget::{Budget, Charge};
use super::staging::Staging;
use crate::proto::flute::fec::{Layout, PayloadId};
use crate::proto::flute::storage::Spool;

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
    symbols: u64,
    previous: Option<PayloadId>,
    /// Whether the sender has come round to a second pass, and the symbols that only that brought.
    repeating: bool,
    late_symbols: u64,
    charge: Charge,
}

struct Block {
    have: Vec<u64>,
    count: u32,
    /// One past the highest symbol that has come.
    high: u32,
}

impl Block {
    fn new(len: u32) -> Self {
        Self { have: vec![0; len.div_ceil(64) as usize], count: 0, high: 0 }
    }

    /// False if the symbol was already there.
    fn insert(&mut self, esi: u32) -> bool {
        let (word, bit) = (&mut self.have[esi as usize / 64], 1 << (esi % 64));
        let fresh = *word & bit == 0;
        *word |= bit;
        self.count += u32::from(fresh);
        self.high = self.high.max(esi + 1);
        fresh
    }
}

impl<S: Spool> Assembly<S> {
    pub(super) fn new(layout: Layout, spool: S, budget: &Budget) -> Self {
        Self {
            layout,
            spool: Arc::new(spool),
            staging: Staging::default(),
            frontier: 0,
            blocks: BTreeMap::new(),
            symbols: 0,
            previous: None,
            repeating: false,
            late_symbols: 0,
            charge: budget.charge(0),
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
        let layout = self.layout;
        let (id, data) = PayloadId::read(layout.oti().scheme, payload).ok_or(Rejected::Misfit)?;
        let end = id.esi + data.len().div_ceil(layout.symbol_len()) as u32;
        if id.sbn >= layout.blocks() || end > layout.block_len(id.sbn) || data.is_empty() {
            return Err(Rejected::Misfit);
        }
        // The object's last symbol may come short or padded; every other is whole.
        let bytes = layout.bytes(id.sbn, id.esi..end);
        let data = data.get(..(bytes.end - bytes.start) as usize).ok_or(Rejected::Misfit)?;

        let before = self.symbols;
        if id.sbn >= self.frontier {
            self.store(id, data, staged).map_err(Rejected::Storage)?;
        }
        let echo = self.previous.replace(id) == Some(id);
        if self.symbols == before {
            self.repeating |= !echo && self.blocks.contains_key(&(layout.blocks() - 1));
            return Err(Rejected::Duplicate);
        }
        if self.repeating {
            self.late_symbols += self.symbols - before;
        }
        self.advance_frontier();
        Ok(())
    }

    fn store(&mut self, id: PayloadId, data: &[u8], staged: &Budget) -> io::Result<()> {
        let (layout, sbn) = (self.layout, id.sbn);
        let block = self.blocks.entry(sbn).or_insert_with(|| Block::new(layout.block_len(sbn)));
        for (esi, symbol) in (id.esi..).zip(data.chunks(layout.symbol_len())) {
            let gap = layout.bytes(sbn, block.high.min(esi)..esi);
            if block.insert(esi) {
                self.staging.write(&*self.spool, staged, gap.start, gap.end, symbol)?;
                self.symbols += 1;
            }
        }
        Ok(())
    }

    fn advance_frontier(&mut self) {
        while let Some(first) = self.blocks.first_entry()
            && *first.key() == self.frontier
            && first.get().count == self.layout.block_len(self.frontier)
        {
            first.remove();
            self.frontier += 1;
        }
        let block_cost = 128 + self.layout.block_len(0) as usize / 8;
        self.charge.set(1024 + self.blocks.len() * block_cost);
    }

    pub(super) fn is_whole(&self) -> bool {
        self.frontier == self.layout.blocks()
    }

    /// How many bytes from the start are all there.
    pub(super) fn prefix(&self) -> u64 {
        self.layout.block_start(self.frontier)
    }

    /// Makes [`Self::prefix`] readable in the spool.
    pub(super) fn flush_prefix(&mut self) -> io::Result<()> {
        self.staging.flush_before(&*self.spool, self.prefix())
    }

    pub(super) fn release_staging(&mut self) -> io::Result<()> {
        self.staging.release(&*self.spool)
    }

    pub(super) fn received(&self) -> u64 {
        self.layout.len().min(self.symbols * self.layout.symbol_len() as u64)
    }

    pub(super) fn missing_symbols(&self) -> u64 {
        self.layout.symbols() - self.symbols
    }

    /// The symbols that did not come when first sent. FLUTE numbers no packets, so loss shows
    /// only as symbols that are missing or that a later pass brought.
    pub(super) fn lost_symbols(&self) -> u64 {
        self.late_symbols + self.missing_symbols()
    }
}
