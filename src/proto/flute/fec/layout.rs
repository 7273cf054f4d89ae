//! Where each block and symbol lies in an object (RFC 5052 §9.1).

use std::ops::Range;

use super::{Oti, OtiError, Scheme};

/// A count split into nearly equal parts, the larger ones first.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Partition {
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

    fn start(self, part: u64) -> u64 {
        part * self.small + part.min(self.larger_parts)
    }

    fn len(self, part: u64) -> u64 {
        self.small + u64::from(part < self.larger_parts)
    }
}

/// An [`Oti`] that has been found possible, with its partition into source blocks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Layout {
    oti: Oti,
    blocks: Partition,
}

impl Layout {
    pub(crate) fn new(oti: Oti) -> Result<Self, OtiError> {
        let Scheme::Null { max_block } = oti.scheme;
        if oti.symbol_len == 0 || max_block == 0 {
            return Err(OtiError::Impossible);
        }
        let symbols = oti.transfer_length.div_ceil(oti.symbol_len.into());
        let blocks = Partition::new(symbols, symbols.div_ceil(max_block.into()));
        if blocks.parts > 1 << 16 || blocks.len(0) > 1 << 16 {
            return Err(OtiError::Impossible);
        }
        Ok(Self { oti, blocks })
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

    /// Where a block starts. The block after the last starts at the object's end.
    pub(crate) fn block_start(&self, sbn: u32) -> u64 {
        self.bytes(sbn, 0..0).start
    }

    /// The bytes of some source symbols of one block. The object's last symbol may be short.
    pub(crate) fn bytes(&self, sbn: u32, esis: Range<u32>) -> Range<u64> {
        let first = self.blocks.start(sbn.into());
        let offset = |esi: u32| (first + u64::from(esi)) * u64::from(self.oti.symbol_len);
        offset(esis.start).min(self.len())..offset(esis.end).min(self.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
        assert_eq!(layout.bytes(11, 58..59), 999_600..1_000_000);
    }

    #[test]
    fn blocks_grow_when_their_numbers_would_run_out() {
        let layout = Layout::null(100 << 30, 1400).unwrap();
        assert!(layout.blocks() <= 65_536);
        assert_eq!(layout.block_start(layout.blocks()), 100 << 30);
        assert_eq!(Layout::null(1 << 47, 1400), Err(OtiError::Impossible));
    }
}
