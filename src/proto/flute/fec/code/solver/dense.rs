//! The dense equations, Raptor's Half symbols and RaptorQ's HDPC symbols, which settle the few
//! unknowns that the sparse ones leave free.

use std::array;

use super::binary::Echelon;
use super::peel::Peeler;
use super::{CodeError, Column, Equations, Schedule, Slot, gf256};

/// The largest H of either code.
const MAX_ROWS: usize = 16;

/// One factor for each dense equation.
type Factors = [u8; MAX_ROWS];

/// H equations, which define the last H intermediate symbols from all those before.
///
/// Both codes have the form of RFC 6330 §5.3.3.3, MT · GAMMA: a running sum is taken along the
/// symbols, and added to two equations at each but the last. That takes three additions a symbol
/// where the matrix written out would take H/2 or H.
pub(crate) struct DenseRows {
    /// Whether the running sum is multiplied by α before each symbol is added.
    pub(crate) doubling: bool,
    /// The two equations, for each symbol but the last.
    pub(crate) taps: Vec<[u8; 2]>,
    /// The factor of the final sum in each equation.
    pub(crate) last: Vec<u8>,
}

impl DenseRows {
    /// L, the number of intermediate symbols.
    pub(super) fn columns(&self) -> Column {
        (self.taps.len() + 1 + self.last.len()) as Column
    }

    /// Writes the matrix out, column by column.
    fn expand(&self, matrix: &mut Vec<Factors>) {
        let mut column = Factors::default();
        column[..self.last.len()].copy_from_slice(&self.last);
        matrix.clear();
        matrix.resize(self.taps.len() + 1, column);
        for (entry, &[first, second]) in matrix.iter_mut().zip(&self.taps).rev() {
            if self.doubling {
                column = column.map(gf256::double);
            }
            column = add(column, add(unit(first.into()), unit(second.into())));
            *entry = column;
        }
        matrix.extend((0..self.last.len()).map(unit));
    }
}

/// The slots, after those of the intermediate symbols, in which the dense equations are worked.
struct Slots {
    zero: Slot,
    final_sum: Slot,
    /// The first of H.
    values: Slot,
}

#[derive(Default)]
pub(super) struct Dense {
    /// By column.
    matrix: Vec<Factors>,
}

impl Dense {
    /// Schedules each equation's value with the inactive columns taken as zero.
    fn schedule_chain(rows: &DenseRows, peeler: &Peeler, slots: &Slots, schedule: &mut Schedule) {
        schedule.sum(slots.zero, None, []);
        for row in 0..rows.last.len() as Slot {
            schedule.sum(slots.values + row, None, []);
        }
        // The last symbol has no taps, and two alike cancel.
        let taps = rows.taps.iter().chain(&[[0, 0]]);
        let links = taps.zip(0..).map(|(taps, column)| {
            let [first, second] = taps.map(|row| slots.values + Slot::from(row));
            let slot = if peeler.is_pivot(column) { column } else { slots.zero };
            [slot, first, second]
        });
        schedule.chain(slots.final_sum, rows.doubling, links);
    }

    /// Schedules the unknowns that `echelon` leaves free.
    pub(super) fn solve(
        &mut self,
        rows: &DenseRows,
        equations: &Equations,
        peeler: &Peeler,
        echelon: &Echelon,
        schedule: &mut Schedule,
    ) -> Result<(), CodeError> {
        let free: Vec<Column> = echelon.free().map(|u| peeler.inactive[u]).collect();
        if free.is_empty() {
            return Ok(());
        }
        rows.expand(&mut self.matrix);
        self.substitute(equations, peeler, echelon);
        let factors = |column: Column| self.matrix[usize::from(column)];
        let inverse = left_inverse(free.iter().map(|&column| factors(column)))?;

        let slots = Slots {
            zero: rows.columns(),
            final_sum: rows.columns() + 1,
            values: rows.columns() + 2,
        };
        Self::schedule_chain(rows, peeler, &slots, schedule);
        for (row, &last) in rows.last.iter().enumerate() {
            if inverse.iter().all(|weights| weights[row] == 0) {
                continue;
            }
            let value = slots.values + row as Slot;
            let leading = echelon.leading().map(|unknown| peeler.inactive[unknown]);
            let terms = leading.map(|column| (column, factors(column)[row]));
            schedule.dot(value, terms.chain([(value, 1), (slots.final_sum, last)]));
        }
        for (&column, weights) in free.iter().zip(inverse) {
            schedule.dot(column, (slots.values..).zip(weights));
        }
        Ok(())
    }

    /// Replaces each column that a sparse row defines by the rest of that row. Such a column is
    /// left holding the factors of the row's value.
    fn substitute(&mut self, equations: &Equations, peeler: &Peeler, echelon: &Echelon) {
        for pivot in peeler.pivots.iter().rev() {
            self.spread(pivot.column, equations.rows[pivot.row].iter().copied());
        }
        for unknown in echelon.leading() {
            let row = echelon.row(unknown).map(|other| peeler.inactive[other]);
            self.spread(peeler.inactive[unknown], row);
        }
    }

    fn spread(&mut self, from: Column, row: impl Iterator<Item = Column>) {
        let matrix = self.matrix.as_mut_slice();
        let factors = matrix[usize::from(from)];
        row.map(usize::from).for_each(|to| matrix[to] = add(matrix[to], factors));
        matrix[usize::from(from)] = factors;
    }
}

/// For each of `columns`, the weights that combine the equations into one with that column alone.
fn left_inverse(
    columns: impl ExactSizeIterator<Item = Factors>,
) -> Result<Vec<Factors>, CodeError> {
    let len = columns.len();
    if len > MAX_ROWS {
        return Err(CodeError::Undetermined);
    }
    // Gauss-Jordan elimination, on the matrix with the identity beside it.
    let mut rows: [[Factors; 2]; MAX_ROWS] = array::from_fn(|row| [[0; MAX_ROWS], unit(row)]);
    for (i, column) in columns.enumerate() {
        for (row, factor) in rows.iter_mut().zip(column) {
            row[0][i] = factor;
        }
    }
    for i in 0..len {
        let found = (i..MAX_ROWS).find(|&row| rows[row][0][i] != 0);
        rows.swap(i, found.ok_or(CodeError::Undetermined)?);
        let mut pivot = [[0; MAX_ROWS]; 2];
        let scale = gf256::inverse(rows[i][0][i]);
        gf256::add_product(pivot.as_flattened_mut(), rows[i].as_flattened(), scale);
        for row in &mut rows {
            let factor = row[0][i];
            gf256::add_product(row.as_flattened_mut(), pivot.as_flattened(), factor);
        }
        rows[i] = pivot;
    }
    Ok(rows[..len].iter().map(|&[_, weights]| weights).collect())
}

fn unit(row: usize) -> Factors {
    (1u128 << (8 * row)).to_le_bytes()
}

fn add(a: Factors, b: Factors) -> Factors {
    array::from_fn(|row| a[row] ^ b[row])
}
