//! Applies the codes to the blocks of an object, wherever its bytes are.
//!
//! A code treats each byte of a symbol alike, so a block too large for memory is worked in strips:
//! the same columns of every symbol.

use std::io;
use std::ops::Range;

use super::code::{Code, CodeError, Raptor, RaptorQ, ReedSolomon};
use super::layout::overlap;
use super::{Layout, Partition, Scheme};
use crate::proto::flute::storage::{ReadAt, Spool};

const MAX_STRIP: u64 = 12 << 20;

/// A block to be made whole in its spool.
pub(crate) struct Recovery {
    pub(crate) layout: Layout,
    pub(crate) sbn: u32,
    /// The ESIs of the source symbols that are not there, in order.
    pub(crate) missing: Vec<u32>,
    /// The ESI of each repair symbol, and where in the spool it lies.
    pub(crate) repair: Vec<(u32, u64)>,
}

impl Recovery {
    /// Whether it takes no more than some hundred microseconds. The solving goes by the number of
    /// symbols, and the rest by their bytes.
    pub(crate) fn is_small(&self) -> bool {
        let symbols = self.layout.block_len(self.sbn) as usize;
        symbols <= 256 && symbols * self.layout.symbol_len() <= 128 << 10
    }
}

/// One thread's codes, with their plans, and its buffers. It grows to about 20 MiB for blocks of
/// 8,000 symbols, and 40 MiB for the very largest.
#[derive(Default)]
pub(crate) struct Workbench {
    codes: Codes,
    source: Vec<u8>,
    repair: Vec<u8>,
}

#[derive(Default)]
struct Codes {
    raptor: Raptor,
    raptorq: RaptorQ,
    reed_solomon: ReedSolomon,
}

impl Codes {
    fn of(&mut self, layout: &Layout) -> io::Result<&mut dyn Code> {
        match layout.oti().scheme {
            Scheme::Raptor(_) => Ok(&mut self.raptor),
            Scheme::RaptorQ(_) => Ok(&mut self.raptorq),
            Scheme::ReedSolomon { .. } | Scheme::SmallBlock { .. } => Ok(&mut self.reed_solomon),
            Scheme::Null { .. } => Err(io::Error::other(CodeError::Impossible)),
        }
    }
}

/// The columns of each strip, when `rows` symbols are to be held.
fn strips(layout: &Layout, rows: usize) -> impl Iterator<Item = Range<usize>> + use<> {
    let strips = Partition::at_most(layout.symbol_len() as u64, (MAX_STRIP / rows as u64).max(1));
    (0..strips.parts())
        .map(move |part| strips.range(part))
        .map(|range| range.start as usize..range.end as usize)
}

impl Workbench {
    /// Puts a block's repair symbols with these ESIs into `symbols`, end to end.
    pub(crate) fn encode(
        &mut self,
        layout: &Layout,
        object: &dyn ReadAt,
        sbn: u32,
        esis: &[u32],
        symbols: &mut Vec<u8>,
    ) -> io::Result<()> {
        let (k, symbol_len) = (layout.block_len(sbn), layout.symbol_len());
        symbols.resize(esis.len() * symbol_len, 0);
        for columns in strips(layout, k as usize) {
            let (code, width) = (self.codes.of(layout)?, columns.len());
            layout.read_symbols(object, sbn, 0..k, columns.clone(), &mut self.source)?;
            if width == symbol_len {
                return code.encode(&self.source, width, esis, symbols).map_err(io::Error::other);
            }
            self.repair.resize(esis.len() * width, 0);
            code.encode(&self.source, width, esis, &mut self.repair).map_err(io::Error::other)?;
            for (symbol, part) in symbols.chunks_mut(symbol_len).zip(self.repair.chunks(width)) {
                symbol[columns.clone()].copy_from_slice(part);
            }
        }
        Ok(())
    }

    /// Writes the missing symbols into the spool. False if it takes more repair symbols.
    pub(crate) fn recover(&mut self, recovery: &Recovery, spool: &impl Spool) -> io::Result<bool> {
        let Recovery { layout, sbn, missing, repair } = recovery;
        let (k, esis) =
            (layout.block_len(*sbn), repair.iter().map(|&(esi, _)| esi).collect::<Vec<_>>());
        for columns in strips(layout, k as usize + repair.len() / 2) {
            let width = columns.len();
            layout.read_symbols(spool, *sbn, 0..k, columns.clone(), &mut self.source)?;
            self.repair.resize(repair.len() * width, 0);
            for (part, (_, offset)) in self.repair.chunks_mut(width).zip(repair) {
                spool.read_at(offset + columns.start as u64, part)?;
            }
            match self.codes.of(layout)?.decode(
                &mut self.source,
                width,
                missing,
                &esis,
                &self.repair,
            ) {
                Ok(()) => self.write_missing(recovery, &columns, spool)?,
                Err(CodeError::Undetermined) => return Ok(false),
                Err(error) => return Err(io::Error::other(error)),
            }
        }
        Ok(true)
    }

    fn write_missing(
        &self,
        recovery: &Recovery,
        columns: &Range<usize>,
        spool: &impl Spool,
    ) -> io::Result<()> {
        for sub in recovery.layout.sub_blocks(recovery.sbn) {
            let Some((in_sub, in_strip)) = overlap(&sub.columns, columns) else {
                continue;
            };
            for &esi in &recovery.missing {
                let bytes = sub.bytes(esi..esi + 1);
                let start = bytes.start + in_sub.start as u64;
                let len = in_strip.len().min(bytes.end.saturating_sub(start) as usize);
                spool.write_at(
                    start,
                    &self.source[esi as usize * columns.len() + in_strip.start..][..len],
                )?;
            }
        }
        Ok(())
    }
}
