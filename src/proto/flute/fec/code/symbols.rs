//! The caller's buffers: the checks on their shape, and access to the symbols in them.

use std::ops::RangeInclusive;

use super::CodeError;

/// The blocks and symbols that a code has.
pub(super) struct Limits {
    pub(super) k: RangeInclusive<usize>,
    pub(super) max_esi: u32,
}

impl Limits {
    /// Checks the arguments of a call to a [`Code`](super::Code), and returns K.
    pub(super) fn check(
        &self,
        block: &[u8],
        symbol_len: usize,
        missing: &[u32],
        esis: &[u32],
        repair: &[u8],
    ) -> Result<usize, CodeError> {
        if !(1..=usize::from(u16::MAX)).contains(&symbol_len) {
            return Err(CodeError::Impossible);
        }
        let k = block.len() / symbol_len;
        let repair_esis = k as u32..=self.max_esi;
        let possible = self.k.contains(&k)
            && block.len() == k * symbol_len
            && esis.len().checked_mul(symbol_len) == Some(repair.len())
            && esis.iter().all(|esi| repair_esis.contains(esi))
            && missing.is_sorted_by(|a, b| a < b)
            && missing.last().is_none_or(|&esi| esi < k as u32);
        possible.then_some(k).ok_or(CodeError::Impossible)
    }
}

/// A symbol's place in [`Symbols`]: the K of the block come first, then those of the repair buffer.
pub(super) type Position = u32;

/// A source block and some of its repair symbols, one of the two to be written.
pub(super) enum Symbols<'a> {
    Encoding { block: &'a [u8], repair: &'a mut [u8] },
    Decoding { block: &'a mut [u8], repair: &'a [u8] },
}

impl Symbols<'_> {
    /// The block and the repair symbols.
    #[inline(always)]
    pub(super) fn parts(&self) -> (&[u8], &[u8]) {
        match self {
            Self::Encoding { block, repair } => (block, repair),
            Self::Decoding { block, repair } => (block, repair),
        }
    }

    /// `len` bytes, from `offset` bytes after the start of the block.
    #[inline(always)]
    pub(super) fn get(&self, offset: usize, len: usize) -> &[u8] {
        let (block, repair) = self.parts();
        match offset.checked_sub(block.len()) {
            None => &block[offset..][..len],
            Some(offset) => &repair[offset..][..len],
        }
    }

    /// As [`get`](Self::get), for bytes of the buffer to be written.
    #[inline(always)]
    pub(super) fn get_mut(&mut self, offset: usize, len: usize) -> &mut [u8] {
        match self {
            Self::Encoding { block, repair } => &mut repair[offset - block.len()..][..len],
            Self::Decoding { block, .. } => &mut block[offset..][..len],
        }
    }
}
