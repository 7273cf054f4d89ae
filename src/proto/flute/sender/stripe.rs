//! The order of an object's symbols on the air.
//!
//! Neighbouring blocks form a stripe and take turns, one symbol each to a round, so that a burst of
//! loss is shared among them. A stripe's source symbols go before its repair symbols, so a receiver
//! that loses nothing decodes nothing.

use std::ops::Range;

use crate::proto::flute::fec::{Partition, Plan};

/// The `flute` crate's receiver holds at most 10 MiB of unfinished blocks.
const STRIPE_BYTES: u64 = 8 << 20;
const MAX_BLOCKS: u64 = 32;
/// How much of a stripe is held at a time. Each slice of repair symbols costs a whole encoding.
const SOURCE_SLICE_BYTES: u32 = 256 << 10;
const REPAIR_SLICE_BYTES: u32 = 4 << 20;

/// Some rounds of one stripe, all of source symbols or all of repair symbols.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Slice {
    stripe: u64,
    pub(super) blocks: Range<u32>,
    pub(super) is_repair: bool,
    /// Counted from the first round of their kind.
    pub(super) rounds: Range<u32>,
}

impl Slice {
    /// The blocks of one round, counted from the first. Each round starts at another, with no
    /// pattern, or a policer that drops every nth packet would hit the same blocks every time.
    pub(super) fn order(&self, round: u32) -> impl Iterator<Item = usize> + use<> {
        let mixed =
            (0..3).fold(round, |x, _| (x ^ x >> 15).wrapping_add(1).wrapping_mul(0x9e37_79b1));
        let (depth, first) = (self.blocks.len(), (mixed >> 16) as usize);
        (0..depth).map(move |turn| (first + turn) % depth)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Stripes {
    plan: Plan,
    stripes: Partition,
}

impl Stripes {
    pub(super) fn new(plan: Plan) -> Self {
        let layout = plan.layout;
        let block_bytes = u64::from(layout.block_len(0)) * layout.symbol_len() as u64;
        let depth = match plan.repair_symbols {
            // Without repair, one lost packet is as bad as many.
            0 => 1,
            _ => (STRIPE_BYTES / block_bytes).clamp(2, MAX_BLOCKS),
        };
        Self { plan, stripes: Partition::at_most(layout.blocks().into(), depth) }
    }

    pub(super) fn first(&self) -> Option<Slice> {
        self.slice(0, false, 0)
    }

    pub(super) fn after(&self, slice: &Slice) -> Option<Slice> {
        let same_kind = self.slice(slice.stripe, slice.is_repair, slice.rounds.end);
        same_kind
            .or_else(|| self.repair_after(slice))
            .or_else(|| self.slice(slice.stripe + 1, false, 0))
    }

    /// The next slice of repair symbols in the same stripe.
    pub(super) fn repair_after(&self, slice: &Slice) -> Option<Slice> {
        self.slice(slice.stripe, true, if slice.is_repair { slice.rounds.end } else { 0 })
    }

    fn slice(&self, stripe: u64, is_repair: bool, round: u32) -> Option<Slice> {
        let blocks = (stripe < self.stripes.parts()).then(|| self.stripes.range(stripe))?;
        let blocks = blocks.start as u32..blocks.end as u32;
        // The first block of a stripe is never shorter than the others.
        let (rounds, bytes) = match is_repair {
            true => (self.plan.repair_symbols, REPAIR_SLICE_BYTES),
            false => (self.plan.layout.block_len(blocks.start), SOURCE_SLICE_BYTES),
        };
        let step = (bytes / (blocks.len() * self.plan.layout.symbol_len()) as u32).max(1);
        (round < rounds).then(|| Slice {
            stripe,
            blocks,
            is_repair,
            rounds: round..rounds.min(round + step),
        })
    }
}
