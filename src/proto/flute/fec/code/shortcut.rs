//! A cheaper way to run the schedules of small blocks.
//!
//! A schedule is a linear map, so running it on unit vectors gives its matrix. With few symbols
//! in and out, multiplying by that matrix is less work than going through the intermediate symbols.

use super::kernel::LANE;
use super::machine::Machine;
use super::schedule::{Schedule, Step};
use super::symbols::{Position, Symbols};

/// The unit vectors must be this many times shorter than the symbols, to be worth the extra run.
const MIN_RATIO: usize = 4;

/// Beyond this many symbols the matrix is too large to win.
const MAX_SYMBOLS: usize = 2 * LANE;

#[derive(Default)]
pub(super) struct Shortcut {
    matrix: Vec<u8>,
    product: Schedule,
}

impl Shortcut {
    /// Has the effect of [`Machine::run`].
    pub(super) fn run(
        &mut self,
        machine: &mut Machine,
        schedules: &[&Schedule],
        symbols: &mut Symbols,
        symbol_len: usize,
    ) {
        let (block, repair) = symbols.parts();
        let k = block.len() / symbol_len;
        let count = k + repair.len() / symbol_len;
        let width = count.next_multiple_of(LANE);
        let outputs = || schedules.iter().flat_map(|s| s.steps()).filter_map(output);
        let operands: usize = schedules.iter().map(|s| s.operands().len()).sum();
        if count > MAX_SYMBOLS
            || width * MIN_RATIO > symbol_len
            || 2 * k * outputs().count() > operands
        {
            return machine.run(schedules, symbols, symbol_len);
        }

        self.matrix.clear();
        self.matrix.resize(count * width, 0);
        self.matrix.iter_mut().step_by(width + 1).for_each(|x| *x = 1);
        let (block, repair) = self.matrix.split_at_mut(k * width);
        let mut units = match symbols {
            Symbols::Encoding { .. } => Symbols::Encoding { block, repair },
            Symbols::Decoding { .. } => Symbols::Decoding { block, repair },
        };
        machine.run(schedules, &mut units, width);

        // The outputs are among the inputs here, but only with a factor of zero.
        let row = |at: Position| self.matrix[at as usize * width..][..count].iter().copied();
        let rows = outputs().map(|at| (at, row(at)));
        self.product.set_product(0..count as Position, rows);
        machine.run(&[&self.product], symbols, symbol_len);
    }
}

fn output(step: &Step) -> Option<Position> {
    match *step {
        Step::Write { output, .. } => Some(output),
        _ => None,
    }
}
