//! Where each block and symbol lies in an object (RFC 5052 §9.1, RFC 5053 §5.3.1.2).

use std::io;
use std::ops::Range;

use super::{Oti, OtiError, Scheme};
use crate::proto::flute::storage::ReadAt;
use crate::proto::limits;

/// How much is read at a time when only some bytes of each symbol are wanted.
const GATHER_BYTES: usize = 128 << 10;

/// A count split into nearly equal parts, the larger ones first.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Partition {
    parts: u64,
    small: u64,
    larger_parts: u64,
}

impl Partition {
    fn new(count: u64, parts: u64) -> Self {
        Self {
            parts,
            small: count.checked_div(parts).unwrap_or(0),
            larger_parts: count.checked_rem(parts).unwrap_or(0),
        }
    }

    /// Into the fewest parts of at most `most`, which is not 0.
    pub(crate) fn at_most(count: u64, most: u64) -> Self {
        Self::new(count, count.div_ceil(most))
    }

    pub(crate) fn parts(self) -> u64 {
        self.parts
    }

    fn start(self, part: u64) -> u64 {
        part * self.small + part.min(self.larger_parts)
    }

    fn len(self, part: u64) -> u64 {
        self.small + u64::from(part < self.larger_parts)
    }

    pub(crate) fn range(self, part: u64) -> Range<u64> {
        self.start(part)..self.start(part + 1)
    }
}

/// The same bytes of every symbol of a block, which lie together in the object. With one
/// sub-block, these are whole symbols.
pub(crate) struct SubBlock {
    /// Which bytes of a symbol.
    pub(crate) columns: Range<usize>,
    start: u64,
    object_len: u64,
}

impl SubBlock {
    /// Where its share of some source symbols lies. What is only padding is cut off.
    pub(crate) fn bytes(&self, esis: Range<u32>) -> Range<u64> {
        let offset = |esi: u32| {
            (self.start + u64::from(esi) * self.columns.len() as u64).min(self.object_len)
        };
        offset(esis.start)..offset(esis.end)
    }
}

/// An [`Oti`] that has been found possible, with its partition into blocks and sub-blocks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Layout {
    oti: Oti,
    blocks: Partition,
    /// Of a symbol, in units of `alignment`.
    sub_blocks: Partition,
    alignment: usize,
}

impl Layout {
    pub(crate) fn new(oti: Oti) -> Result<Self, OtiError> {
        let symbol_len = u64::from(oti.symbol_len);
        let symbols = oti.transfer_length.div_ceil(symbol_len.max(1));
        let by_length =
            |max_block: u64| (max_block > 0).then(|| (symbols.div_ceil(max_block), 1, 1));
        let (blocks, sub_blocks, alignment) = match oti.scheme {
            Scheme::Null { max_block } => by_length(max_block.into()),
            Scheme::ReedSolomon { max_block } => by_length(max_block.into()),
            Scheme::SmallBlock { max_block } => by_length(max_block.into()),
            Scheme::Raptor(d) | Scheme::RaptorQ(d) => Some((
                u64::from(d.blocks).min(symbols),
                u64::from(d.sub_blocks),
                u64::from(d.alignment),
            )),
        }
        .ok_or(OtiError::Impossible)?;
        let (max_blocks, max_block_len) = match oti.scheme {
            Scheme::Null { .. } => (1 << 16, 1 << 16),
            Scheme::Raptor(_) => (1 << 16, 8192),
            Scheme::RaptorQ(_) => (1 << 8, 56_403),
            Scheme::ReedSolomon { .. } | Scheme::SmallBlock { .. } => (1 << 24, 255),
        };
        // Each sub-block costs a packet a write to another place, so they may not be mere crumbs.
        let are_few =
            || sub_blocks <= symbol_len / 16 || limits::SUB_BLOCKS.admits(sub_blocks as usize);
        let units =
            symbol_len.checked_div(alignment).filter(|units| units * alignment == symbol_len);
        match units {
            Some(units)
                if (1..=units).contains(&sub_blocks)
                    && are_few()
                    && blocks <= max_blocks
                    && symbols <= blocks * max_block_len =>
            {
                Ok(Self {
                    oti,
                    blocks: Partition::new(symbols, blocks),
                    sub_blocks: Partition::new(units, sub_blocks),
                    alignment: alignment as usize,
                })
            }
            _ => Err(OtiError::Impossible),
        }
    }

    /// Null-FEC with the customary blocks of 64 symbols, or longer ones where the object needs them.
    pub(crate) fn null(transfer_length: u64, symbol_len: u16) -> Result<Self, OtiError> {
        let needed = transfer_length.div_ceil(u64::from(symbol_len.max(1)) << 16);
        let max_block = needed.max(64).try_into().unwrap_or(u32::MAX);
        Self::new(Oti { transfer_length, symbol_len, scheme: Scheme::Null { max_block } })
    }

    pub(crate) fn oti(&self) -> Oti {
        self.oti
    }

    pub(crate) fn len(&self) -> u64 {
        self.oti.transfer_length
    }

    pub(crate) fn symbol_len(&self) -> usize {
        self.oti.symbol_len.into()
    }

    pub(crate) fn symbols(&self) -> u64 {
        self.blocks.start(self.blocks.parts)
    }

    pub(crate) fn blocks(&self) -> u32 {
        self.blocks.parts as u32
    }

    /// K, the number of source symbols in a block.
    pub(crate) fn block_len(&self, sbn: u32) -> u32 {
        self.blocks.len(sbn.into()) as u32
    }

    /// The ESIs that a block's repair symbols can have.
    pub(crate) fn repair_esis(&self, sbn: u32) -> Range<u32> {
        let k = self.block_len(sbn);
        k..match self.oti.scheme {
            Scheme::Raptor(_) if k >= 4 => 1 << 16,
            Scheme::Null { .. } | Scheme::Raptor(_) => k,
            Scheme::ReedSolomon { .. } | Scheme::SmallBlock { .. } => 255,
            Scheme::RaptorQ(_) => 1 << 24,
        }
    }

    /// How many symbols more than K make it likely that a block decodes.
    pub(crate) fn surplus(&self) -> u32 {
        match self.oti.scheme {
            Scheme::Raptor(_) => 4,
            _ => 0,
        }
    }

    /// Where a block starts. The block after the last starts at the object's end.
    pub(crate) fn block_start(&self, sbn: u32) -> u64 {
        (self.blocks.start(sbn.into()) * u64::from(self.oti.symbol_len)).min(self.len())
    }

    pub(crate) fn sub_blocks(&self, sbn: u32) -> impl Iterator<Item = SubBlock> + use<> {
        let Self { sub_blocks, alignment, .. } = *self;
        let (block_start, k, object_len) =
            (self.block_start(sbn), u64::from(self.block_len(sbn)), self.len());
        (0..sub_blocks.parts).map(move |part| {
            let units = sub_blocks.range(part);
            let columns = units.start as usize * alignment..units.end as usize * alignment;
            SubBlock { start: block_start + k * columns.start as u64, columns, object_len }
        })
    }

    /// How many bytes of a source symbol come before the padding at its end.
    pub(crate) fn unpadded_len(&self, sbn: u32, esi: u32) -> usize {
        let end = |sub: SubBlock| {
            Some(sub.bytes(esi..esi + 1))
                .filter(|b| !b.is_empty())
                .map(|b| sub.columns.start + (b.end - b.start) as usize)
        };
        self.sub_blocks(sbn).filter_map(end).last().unwrap_or(0)
    }

    /// Reads the same `columns` of some source symbols, end to end and padded with zeros.
    pub(crate) fn read_symbols(
        &self,
        object: &dyn ReadAt,
        sbn: u32,
        esis: Range<u32>,
        columns: Range<usize>,
        out: &mut Vec<u8>,
    ) -> io::Result<()> {
        let read = |bytes: Range<u64>, buffer: &mut [u8]| {
            let (present, padding) = buffer.split_at_mut((bytes.end - bytes.start) as usize);
            padding.fill(0);
            object.read_at(bytes.start, present)
        };
        out.resize(esis.len() * columns.len(), 0);
        let mut rows = Vec::new();
        for sub in self.sub_blocks(sbn) {
            if sub.columns == columns {
                return read(sub.bytes(esis), out);
            }
            let Some((from, to)) = overlap(&sub.columns, &columns) else {
                continue;
            };
            let (width, step) = (sub.columns.len(), GATHER_BYTES / sub.columns.len());
            for (first, out) in esis.clone().step_by(step).zip(out.chunks_mut(step * columns.len()))
            {
                let count = out.len() / columns.len();
                rows.resize(count * width, 0);
                read(sub.bytes(first..first + count as u32), &mut rows)?;
                for (row, symbol) in rows.chunks(width).zip(out.chunks_mut(columns.len())) {
                    symbol[to.clone()].copy_from_slice(&row[from.clone()]);
                }
            }
        }
        Ok(())
    }
}

/// What two ranges share, counted from the start of each.
pub(super) fn overlap(a: &Range<usize>, b: &Range<usize>) -> Option<(Range<usize>, Range<usize>)> {
    let (start, end) = (a.start.max(b.start), a.end.min(b.end));
    (start < end).then(|| (start - a.start..end - a.start, start - b.start..end - b.start))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proto::flute::fec::oti::Division;
    use crate::proto::flute::storage::Memory;

    fn block_lens(len: u64) -> Vec<u32> {
        let layout = Layout::null(len, 1400).unwrap();
        (0..layout.blocks()).map(|b| layout.block_len(b)).collect()
    }

    #[test]
    fn blocks_are_balanced_as_the_rfc_has_it() {
        assert_eq!(block_lens(0), [0; 0]);
        assert_eq!(block_lens(89_600), [64]);
        assert_eq!(block_lens(89_601), [33, 32]);
        assert_eq!(block_lens(1_000_000), [[60; 7].as_slice(), &[59; 5]].concat());
        let layout = Layout::null(1_000_000, 1400).unwrap();
        assert_eq!((layout.unpadded_len(11, 57), layout.unpadded_len(11, 58)), (1400, 400));
    }

    fn raptor(
        transfer_length: u64,
        symbol_len: u16,
        blocks: u16,
        sub_blocks: u16,
        alignment: u8,
    ) -> Result<Layout, OtiError> {
        let scheme = Scheme::Raptor(Division { blocks, sub_blocks, alignment });
        Layout::new(Oti { transfer_length, symbol_len, scheme })
    }

    #[test]
    fn a_symbol_takes_a_piece_of_each_sub_block() {
        let (layout, object) =
            (raptor(22, 6, 1, 2, 2).unwrap(), Memory::from(b"AAAABBBBCCCCDDDDaabbcc".to_vec()));
        let mut symbols = Vec::new();
        layout.read_symbols(&object, 0, 1..4, 0..6, &mut symbols).unwrap();
        assert_eq!(symbols, b"BBBBbbCCCCccDDDD\0\0");
        layout.read_symbols(&object, 0, 0..2, 3..5, &mut symbols).unwrap();
        assert_eq!(symbols, b"AaBb");
        assert_eq!((layout.unpadded_len(0, 2), layout.unpadded_len(0, 3)), (6, 4));
    }

    #[test]
    fn impossible_divisions_are_refused() {
        assert!(raptor(8192 * 8, 8, 1, 2, 4).is_ok());
        for (len, t, z, n, al) in [
            (8192 * 8 + 1, 8, 1, 1, 4),
            (99, 0, 1, 1, 4),
            (99, 8, 0, 1, 4),
            (99, 8, 1, 0, 4),
            (99, 8, 1, 3, 4),
            (99, 8, 1, 1, 0),
            (99, 9, 1, 1, 4),
            (9999, 1400, 1, 255, 4),
        ] {
            assert_eq!(raptor(len, t, z, n, al), Err(OtiError::Impossible));
        }
    }

    #[test]
    fn blocks_grow_when_their_numbers_would_run_out() {
        let layout = Layout::null(100 << 30, 1400).unwrap();
        assert!(layout.blocks() <= 65_536);
        assert_eq!(layout.block_start(layout.blocks()), 100 << 30);
        assert_eq!(Layout::null(1 << 47, 1400), Err(OtiError::Impossible));
    }
}
