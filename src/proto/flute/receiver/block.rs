//! Which symbols of one source block have come, and whether it is time to decode it.

use std::collections::BTreeMap;

/// Repair symbols beyond the missing ones that are worth keeping. With this many, even Raptor as
/// good as never fails; if it does, the symbols were chosen for it, and they are thrown away.
const MAX_SURPLUS: u32 = 64;

pub(super) struct Block {
    len: u32,
    have: Vec<u64>,
    count: u32,
    /// One past the highest source symbol that has come. Nothing has been written beyond it.
    pub(super) high: u32,
    /// Where in the spool each repair symbol lies, by ESI.
    repair: BTreeMap<u32, u64>,
    /// How many symbols the last decoding had.
    tried_with: u32,
    decoding: bool,
}

impl Block {
    pub(super) fn new(len: u32) -> Self {
        Self {
            len,
            have: vec![0; len.div_ceil(64) as usize],
            count: 0,
            high: 0,
            repair: BTreeMap::new(),
            tried_with: 0,
            decoding: false,
        }
    }

    fn has(&self, esi: u32) -> bool {
        self.have[esi as usize / 64] & 1 << (esi % 64) != 0
    }

    /// The source symbols that it has, and the repair symbols.
    pub(super) fn symbols(&self) -> u32 {
        self.count + self.repair.len() as u32
    }

    /// How many more symbols it takes, at the least.
    pub(super) fn shortfall(&self) -> u32 {
        self.len.saturating_sub(self.symbols()).max(u32::from(self.count < self.len))
    }

    /// The source symbols to fetch: its shortfall and a `surplus`, or all that are missing.
    pub(super) fn needed(&self, surplus: u32) -> Vec<u32> {
        let count = if self.decoding { 0 } else { self.shortfall() + surplus };
        (0..self.len).filter(|&esi| !self.has(esi)).take(count as usize).collect()
    }

    pub(super) fn wants(&self, esi: u32) -> bool {
        match esi < self.len {
            _ if self.count == self.len => false,
            true => !self.has(esi),
            false => self.symbols() < self.len + MAX_SURPLUS && !self.repair.contains_key(&esi),
        }
    }

    pub(super) fn add_source(&mut self, esi: u32) {
        self.have[esi as usize / 64] |= 1 << (esi % 64);
        self.count += 1;
        self.high = self.high.max(esi + 1);
    }

    /// A bit for each source symbol that is there, whether it came or was decoded.
    pub(super) fn bitmap(&self) -> Vec<u64> {
        if self.count == self.len { vec![u64::MAX; self.have.len()] } else { self.have.clone() }
    }

    /// Gives a new block the symbols of a [`Self::bitmap`], and returns how many they are.
    pub(super) fn restore(&mut self, bitmap: &[u64]) -> Option<u32> {
        for esi in 0..self.len {
            if bitmap.get(esi as usize / 64)? & 1 << (esi % 64) != 0 {
                self.add_source(esi);
            }
        }
        Some(self.count)
    }

    pub(super) fn add_repair(&mut self, esi: u32, offset: u64) {
        self.repair.insert(esi, offset);
    }

    /// While it is being decoded its bytes may still be written, so it is not whole until then.
    pub(super) fn is_whole(&self) -> bool {
        self.count == self.len && !self.decoding
    }

    pub(super) fn is_decoding(&self) -> bool {
        self.decoding
    }

    pub(super) fn is_worth_decoding(&self) -> bool {
        !self.decoding
            && self.count < self.len
            && self.symbols() >= self.len.max(self.tried_with + 1)
    }

    /// Returns the missing source symbols, and the repair symbols with their places.
    pub(super) fn start_decoding(&mut self) -> (Vec<u32>, Vec<(u32, u64)>) {
        (self.decoding, self.tried_with, self.high) = (true, self.symbols(), self.len);
        let missing = (0..self.len).filter(|&esi| !self.has(esi));
        (missing.collect(), self.repair.iter().map(|(&esi, &offset)| (esi, offset)).collect())
    }

    /// Returns how many source symbols this has added.
    pub(super) fn end_decoding(&mut self, whole: bool) -> u32 {
        self.decoding = false;
        if whole || self.tried_with >= self.len + MAX_SURPLUS {
            (self.repair, self.tried_with) = Default::default();
        }
        if whole { self.len - std::mem::replace(&mut self.count, self.len) } else { 0 }
    }

    /// The memory that it takes.
    pub(super) fn weight(&self) -> usize {
        160 + size_of_val(&*self.have) + 24 * self.repair.len()
    }
}
