//! Encoding and decoding for Raptor and RaptorQ, which differ only in their equations.
//!
//! Every encoding symbol is a sum of intermediate symbols. Either direction solves for those from
//! the symbols in hand, then adds up the symbols wanted.

use super::CodeError;
use super::machine::Machine;
use super::schedule::Schedule;
use super::shortcut::Shortcut;
use super::solver::{Column, DenseRows, Equations, Lists, Row, Solver};
use super::symbols::{Limits, Position, Symbols};

/// The most block lengths whose plans are kept.
const MAX_PLANS: usize = 64;

/// The most that the K of the plans kept may add up to, at about 90 bytes each. Two plans are kept
/// regardless, because an object has blocks of two lengths.
const MAX_PLANNED_SYMBOLS: usize = 1 << 15;

/// How many repair symbols beyond the number missing a decoder tries, in turn. The first nearly
/// always does; the second bounds the work, and keeps the rows within a [`Row`].
const SURPLUSES: [usize; 2] = [64, 4096];

/// The most repair symbols in one schedule.
const MAX_BATCH: usize = 1 << 16;

/// The equations of a code, for one K. ISIs are those of RFC 6330; in Raptor they equal the ESIs.
pub(super) trait Graph {
    const LIMITS: Limits;

    /// `k` is within [`LIMITS`](Self::LIMITS).
    fn new(k: usize) -> Self;

    /// The number of source symbols together with the zero symbols that pad them.
    fn padded_len(&self) -> u32;

    /// The first of the columns that are inactive from the start.
    fn active_columns(&self) -> Column;

    /// The LDPC equations, each a list of columns that add up to zero.
    fn ldpc_rows(&self) -> Lists;

    fn dense_rows(&self) -> DenseRows;

    /// Appends the columns that add up to the encoding symbol `isi`.
    fn lt_row(&self, isi: u32, columns: &mut Vec<Column>);
}

/// The smallest prime that is at least `n`.
pub(super) fn next_prime(mut n: u32) -> u32 {
    while (2..=n.isqrt()).any(|divisor| n.is_multiple_of(divisor)) {
        n += 1;
    }
    n
}

/// `start`, `start + step` and so on without end, modulo `modulus`, which exceeds both.
pub(super) fn walk(start: u32, step: u32, modulus: u32) -> impl Iterator<Item = Column> + Clone {
    let next = move |&at: &u32| Some((at + step).min((at + step).wrapping_sub(modulus)));
    std::iter::successors(Some(start), next).map(|at| at as Column)
}

/// What depends on K alone.
struct Plan<G> {
    k: usize,
    graph: G,
    ldpc: Lists,
    dense: DenseRows,
    /// The LT rows of the source symbols and their padding.
    source: Lists,
    /// From the source symbols to the intermediate symbols, once a block has been encoded.
    encoding: Option<Schedule>,
}

impl<G: Graph> Plan<G> {
    fn new(k: usize) -> Self {
        let graph = G::new(k);
        let mut source = Lists::default();
        for isi in 0..graph.padded_len() {
            source.push(|columns| graph.lt_row(isi, columns));
        }
        Self {
            k,
            ldpc: graph.ldpc_rows(),
            dense: graph.dense_rows(),
            graph,
            source,
            encoding: None,
        }
    }

    fn repair_row(&self, esi: u32, columns: &mut Vec<Column>) {
        // RFC 6330 §5.3.1: the padding has ISIs but no ESIs.
        let padding = self.graph.padded_len() - self.k as u32;
        self.graph.lt_row(esi + padding, columns);
    }

    /// Schedules the intermediate symbols, from the source symbols but `missing` and from `esis`.
    fn solve(&self, missing: &[u32], esis: &[u32], scratch: &mut Scratch) -> Result<(), CodeError> {
        let Scratch { equations, solver, schedule } = scratch;
        let k = self.k as Position;
        equations.clear();
        let mut missing = missing.iter().peekable();
        for (row, isi) in self.source.iter().zip(0..) {
            if missing.next_if_eq(&&isi).is_none() {
                equations.push((isi < k).then_some(isi), |columns| columns.extend(row));
            }
        }
        for (&esi, position) in esis.iter().zip(k..) {
            equations.push(Some(position), |columns| self.repair_row(esi, columns));
        }
        for row in self.ldpc.iter() {
            equations.push(None, |columns| columns.extend(row));
        }
        let active = self.graph.active_columns();
        solver.solve(equations, &self.dense, active, schedule)
    }
}

/// The plans used lately, the latest first.
struct Plans<G>(Vec<Plan<G>>);

impl<G: Graph> Plans<G> {
    fn get(&mut self, k: usize) -> &mut Plan<G> {
        let plans = &mut self.0;
        if let Some(index) = plans.iter().position(|plan| plan.k == k) {
            plans[..=index].rotate_right(1);
        } else {
            plans.truncate(MAX_PLANS - 1);
            let total = |plans: &[Plan<G>]| k + plans.iter().map(|plan| plan.k).sum::<usize>();
            while plans.len() > 1 && total(plans) > MAX_PLANNED_SYMBOLS {
                plans.pop();
            }
            plans.insert(0, Plan::new(k));
        }
        &mut plans[0]
    }
}

#[derive(Default)]
struct Scratch {
    equations: Equations,
    solver: Solver,
    schedule: Schedule,
}

/// A [`Code`](super::Code) with the equations of `G`.
pub(super) struct Fountain<G> {
    plans: Plans<G>,
    scratch: Scratch,
    shortcut: Shortcut,
    machine: Machine,
}

impl<G> Default for Fountain<G> {
    fn default() -> Self {
        Self {
            plans: Plans(Vec::new()),
            scratch: Scratch::default(),
            shortcut: Shortcut::default(),
            machine: Machine::default(),
        }
    }
}

impl<G: Graph> Fountain<G> {
    pub(super) fn encode(
        &mut self,
        block: &[u8],
        symbol_len: usize,
        esis: &[u32],
        repair: &mut [u8],
    ) -> Result<(), CodeError> {
        let k = G::LIMITS.check(block, symbol_len, &[], esis, repair)?;
        if esis.is_empty() {
            return Ok(());
        }
        let plan = self.plans.get(k);
        let intermediate = match plan.encoding.take() {
            Some(schedule) => schedule,
            None => {
                // The systematic indices were chosen so that this succeeds.
                plan.solve(&[], &[], &mut self.scratch)?;
                std::mem::take(&mut self.scratch.schedule).compact()
            }
        };

        let outputs = &mut self.scratch.schedule;
        let mut columns = Vec::new();
        let buffers = repair.chunks_mut(MAX_BATCH * symbol_len);
        for (esis, repair) in esis.chunks(MAX_BATCH).zip(buffers) {
            outputs.clear();
            for (&esi, position) in esis.iter().zip(k as Position..) {
                plan.repair_row(esi, &mut columns);
                outputs.write(position, columns.drain(..));
            }
            let symbols = &mut Symbols::Encoding { block, repair };
            let schedules = [&intermediate, &*outputs];
            self.shortcut.run(&mut self.machine, &schedules, symbols, symbol_len);
        }
        plan.encoding = Some(intermediate);
        Ok(())
    }

    pub(super) fn decode(
        &mut self,
        block: &mut [u8],
        symbol_len: usize,
        missing: &[u32],
        esis: &[u32],
        repair: &[u8],
    ) -> Result<(), CodeError> {
        let k = G::LIMITS.check(block, symbol_len, missing, esis, repair)?;
        if missing.is_empty() {
            return Ok(());
        }
        if esis.len() < missing.len() {
            return Err(CodeError::Undetermined);
        }
        let plan = self.plans.get(k);
        let [few, many] = SURPLUSES.map(|surplus| &esis[..esis.len().min(missing.len() + surplus)]);
        let mut solved = plan.solve(missing, few, &mut self.scratch);
        if solved.is_err() && many.len() > few.len() {
            solved = plan.solve(missing, many, &mut self.scratch);
        }
        solved?;

        let schedule = &mut self.scratch.schedule;
        for &esi in missing {
            schedule.write(esi, plan.source[esi as Row].iter().copied());
        }
        let symbols = &mut Symbols::Decoding { block, repair };
        self.shortcut.run(&mut self.machine, &[schedule], symbols, symbol_len);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::super::raptor::Parameters;
    use super::*;

    #[test]
    fn the_plans_kept_are_bounded_in_number_and_in_size() {
        let mut plans = Plans::<Parameters>(Vec::new());
        for k in 4..200 {
            assert_eq!(plans.get(k).k, k);
        }
        assert_eq!(plans.0.len(), MAX_PLANS);
        for k in [8000, 8001, 8002, 8003, 8000, 8004] {
            assert_eq!(plans.get(k).k, k);
        }
        let kept: Vec<usize> = plans.0.iter().map(|plan| plan.k).collect();
        assert_eq!(kept, [8004, 8000, 8003, 8002]);
    }
}
