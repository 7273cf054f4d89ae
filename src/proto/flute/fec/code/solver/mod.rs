//! Inactivation decoding, for Raptor and RaptorQ alike: from the equations on a block's
//! intermediate symbols to a schedule that computes them.
//!
//! 1. [`peel`] orders the sparse rows so that each gives one column from earlier and inactive ones.
//! 2. Those columns are computed as if the inactive ones were zero.
//! 3. What the other rows then lack is a small system on the inactive columns alone, which
//!    [`binary`] solves as far as it can and [`dense`] finishes.
//! 4. Step 2 is done again with the true inactive columns. The rows are still sparse, so this is
//!    cheaper than correcting each column (compare RFC 6330 §5.4.2.4).

mod binary;
mod dense;
mod lists;
mod peel;

use super::schedule::{Schedule, Slot};
use super::symbols::Position;
use super::{CodeError, gf256};

pub(super) use dense::DenseRows;
pub(super) use lists::Lists;

/// The index of an intermediate symbol, which is also the slot that it is computed in.
pub(super) type Column = Slot;

/// The index of a sparse equation.
pub(super) type Row = u16;

/// Sparse equations, each saying that some distinct columns add up to a known symbol.
#[derive(Default)]
pub(super) struct Equations {
    rows: Lists,
    values: Vec<Option<Position>>,
}

impl Equations {
    pub(super) fn clear(&mut self) {
        self.rows.clear();
        self.values.clear();
    }

    /// Adds that the columns which `fill` appends add up to the symbol at `value`, or to zero.
    pub(super) fn push(&mut self, value: Option<Position>, fill: impl FnOnce(&mut Vec<Column>)) {
        debug_assert!(self.values.len() < usize::from(Row::MAX));
        self.rows.push(fill);
        self.values.push(value);
    }

    fn value(&self, row: Row) -> Option<Position> {
        self.values[usize::from(row)]
    }
}

/// The scratch space for solving.
#[derive(Default)]
pub(super) struct Solver {
    peeler: peel::Peeler,
    echelon: binary::Echelon,
    dense: dense::Dense,
}

impl Solver {
    /// Makes `schedule` compute every column into its slot. Columns from `active` on are inactive
    /// from the start, and each one before must be in some sparse equation.
    pub(super) fn solve(
        &mut self,
        equations: &Equations,
        dense_rows: &DenseRows,
        active: Column,
        schedule: &mut Schedule,
    ) -> Result<(), CodeError> {
        let Self { peeler, echelon, dense } = self;
        peeler.run(&equations.rows, active, dense_rows.columns())?;

        schedule.clear();
        for &peel::Pivot { row, column } in &peeler.pivots {
            let known = |term| (term != column) & peeler.is_pivot(term);
            schedule.sum_where(column, equations.value(row), &equations.rows[row], known);
        }
        echelon.eliminate(equations, peeler, schedule);
        dense.solve(dense_rows, equations, peeler, echelon, schedule)?;
        echelon.back_substitute(peeler, schedule);
        for &peel::Pivot { row, column } in &peeler.pivots {
            let known = |term| term != column;
            schedule.sum_where(column, equations.value(row), &equations.rows[row], known);
        }
        Ok(())
    }
}

/// Makes `vec` hold `len` copies of `value`, keeping its allocation.
fn refill<T: Clone>(vec: &mut Vec<T>, len: usize, value: T) {
    vec.clear();
    vec.resize(len, value);
}
