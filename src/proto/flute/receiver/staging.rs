//! Gathers symbols into long runs, so that a write to the spool carries hundreds of them.

use std::io;
use std::ops::Range;

use super::budget::{Budget, Charge};
use crate::proto::flute::storage::Spool;

const RUN_BYTES: usize = 192 << 10;
/// Enough for a run in each of the blocks, or sub-blocks, that our sender interleaves.
const MAX_RUNS: usize = 48;
/// A gap up to this long is cheaper to fill with zeros than to end a run for.
const MAX_PADDING: u64 = 32 << 10;

#[derive(Default)]
pub(super) struct Staging {
    /// No two overlap. The oldest comes first.
    runs: Vec<Run>,
}

struct Run {
    start: u64,
    bytes: Vec<u8>,
    charge: Charge,
}

impl Run {
    fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }

    fn flush(&mut self, spool: &impl Spool) -> io::Result<()> {
        if !self.bytes.is_empty() {
            spool.write_at(self.start, &self.bytes)?;
        }
        self.start = self.end();
        self.bytes.clear();
        Ok(())
    }
}

impl Staging {
    /// Stages a symbol. Nothing between `blank_from` and `offset` has been written yet.
    pub(super) fn write(
        &mut self,
        spool: &impl Spool,
        budget: &Budget,
        blank_from: u64,
        offset: u64,
        symbol: &[u8],
    ) -> io::Result<()> {
        let padded = self.runs.iter_mut().find(|run| (run.start..run.end()).contains(&offset));
        if let Some(run) = padded {
            run.bytes[(offset - run.start) as usize..][..symbol.len()].copy_from_slice(symbol);
            return Ok(());
        }
        let reach = blank_from.max(offset.saturating_sub(MAX_PADDING))..=offset;
        let near = self.runs.iter().enumerate().filter(|(_, run)| reach.contains(&run.end()));
        let index = match near.max_by_key(|(_, run)| run.end()) {
            Some((index, _)) => index,
            None => self.open_run(spool, budget, offset)?,
        };
        let run = &mut self.runs[index];
        run.bytes.resize((offset - run.start) as usize, 0);
        run.bytes.extend_from_slice(symbol);
        run.charge.set(run.bytes.capacity());
        match run.bytes.len() {
            RUN_BYTES.. => run.flush(spool),
            _ => Ok(()),
        }
    }

    fn open_run(&mut self, spool: &impl Spool, budget: &Budget, start: u64) -> io::Result<usize> {
        // A buffer that has been used is grown already, and its pages are mapped.
        let empty = self.runs.iter().position(|run| run.bytes.is_empty());
        let mut run = match empty.or((self.runs.len() == MAX_RUNS).then_some(0)) {
            Some(index) => self.runs.remove(index),
            None => Run { start, bytes: Vec::new(), charge: budget.charge(0) },
        };
        run.flush(spool)?;
        run.start = start;
        self.runs.push(run);
        Ok(self.runs.len() - 1)
    }

    /// Writes out every run that holds some of `bytes`.
    pub(super) fn flush(&mut self, spool: &impl Spool, bytes: Range<u64>) -> io::Result<()> {
        let mut touching =
            self.runs.iter_mut().filter(|run| run.start < bytes.end && bytes.start < run.end());
        touching.try_for_each(|run| run.flush(spool))
    }

    /// Writes out everything, and frees the memory.
    pub(super) fn release(&mut self, spool: &impl Spool) -> io::Result<()> {
        std::mem::take(&mut self.runs).iter_mut().try_for_each(|run| run.flush(spool))
    }
}
