//! The first phase of inactivation decoding (RFC 6330 §5.4.2.2): puts most of the sparse equations
//! in triangular order, by setting a few columns aside as inactive.

use std::collections::BinaryHeap;

use super::{CodeError, Column, Lists, Row, refill};

/// The work on inactive columns grows with the cube of their number. Chance needs under a third of
/// this many for the largest block; ESIs picked for their high degrees could need most of L.
const MAX_INACTIVE: usize = 2048;

/// A row, and the one column in it that is neither inactive nor an earlier pivot's.
#[derive(Clone, Copy)]
pub(super) struct Pivot {
    pub(super) row: Row,
    pub(super) column: Column,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Active,
    Pivot,
    Inactive,
}

/// The active columns of a row.
#[derive(Clone, Copy, Default)]
struct Remainder {
    degree: u16,
    /// Their exclusive or, which names the last one without a search.
    xor: Column,
}

#[derive(Default)]
pub(super) struct Peeler {
    pub(super) pivots: Vec<Pivot>,
    pub(super) inactive: Vec<Column>,
    /// The rows that are no pivot's.
    pub(super) spare: Vec<Row>,
    states: Vec<State>,
    rows_of: Lists,
    remainders: Vec<Remainder>,
    /// Rows in the order that they came down to one active column, and to two.
    singles: Queue,
    pairs: Queue,
    components: Components,
}

impl Peeler {
    /// Orders `rows` over `columns` columns, of which all but the first `active` start inactive.
    pub(super) fn run(
        &mut self,
        rows: &Lists,
        active: Column,
        columns: Column,
    ) -> Result<(), CodeError> {
        self.reset(rows, active, columns);
        loop {
            while let Some(row) = self.singles.pop() {
                let Remainder { degree, xor } = self.remainders[usize::from(row)];
                if degree == 1 {
                    self.pivots.push(Pivot { row, column: xor });
                    self.retire(xor, State::Pivot);
                } else {
                    self.spare.push(row);
                }
            }
            if self.pivots.len() + self.inactive.len() == usize::from(columns) {
                return Ok(());
            }
            if self.inactive.len() >= MAX_INACTIVE {
                return Err(CodeError::Undetermined);
            }
            let column = self.choose(rows).ok_or(CodeError::Undetermined)?;
            self.inactive.push(column);
            self.retire(column, State::Inactive);
        }
    }

    pub(super) fn is_pivot(&self, column: Column) -> bool {
        self.states[usize::from(column)] == State::Pivot
    }

    fn reset(&mut self, rows: &Lists, active: Column, columns: Column) {
        self.pivots.clear();
        self.spare.clear();
        self.inactive.clear();
        self.inactive.extend(active..columns);
        refill(&mut self.states, active.into(), State::Active);
        self.states.resize(columns.into(), State::Inactive);
        self.components.reset(active);
        self.singles.reset(rows.len());
        self.pairs.reset(rows.len());

        let entries = (rows.iter().zip(0..))
            .flat_map(|(columns, row)| columns.iter().map(move |&column| (column, row)));
        self.rows_of.group(columns.into(), entries);
        self.remainders.clear();
        for (columns, row) in rows.iter().zip(0..) {
            let mut remainder = Remainder::default();
            for &column in columns {
                remainder.degree += u16::from(column < active);
                remainder.xor ^= if column < active { column } else { 0 };
            }
            self.singles.push_if(remainder.degree <= 1, row);
            self.pairs.push_if(remainder.degree == 2, row);
            self.remainders.push(remainder);
        }
    }

    fn retire(&mut self, column: Column, state: State) {
        self.states[usize::from(column)] = state;
        for &row in &self.rows_of[column] {
            let remainder = &mut self.remainders[usize::from(row)];
            remainder.degree -= 1;
            remainder.xor ^= column;
            self.singles.push_if(remainder.degree == 1, row);
            self.pairs.push_if(remainder.degree == 2, row);
        }
    }

    /// The column to inactivate: one of the largest component, or else of a row of least degree.
    fn choose(&mut self, rows: &Lists) -> Option<Column> {
        let is_active = |column: &Column| self.states[usize::from(*column)] == State::Active;
        let first_active = |row: Row| rows[row].iter().copied().find(is_active);
        while let Some(row) = self.pairs.pop() {
            let Remainder { degree, xor } = self.remainders[usize::from(row)];
            if degree == 2 {
                let column = first_active(row)?;
                self.components.join(column, column ^ xor);
            }
        }
        let mut largest = std::iter::from_fn(|| self.components.pop_largest());
        largest.find(is_active).or_else(|| {
            let degrees = self.remainders.iter().map(|r| r.degree).zip(0..);
            let (_, row) = degrees.filter(|&(degree, _)| degree > 0).min()?;
            first_active(row)
        })
    }
}

/// A queue that each row enters at most once.
#[derive(Default)]
struct Queue {
    rows: Vec<Row>,
    head: usize,
    tail: usize,
}

impl Queue {
    fn reset(&mut self, rows: usize) {
        self.rows.resize(rows + 1, 0);
        (self.head, self.tail) = (0, 0);
    }

    /// Has no branch, because `condition` is too random to predict.
    fn push_if(&mut self, condition: bool, row: Row) {
        self.rows[self.tail] = row;
        self.tail += usize::from(condition);
    }

    fn pop(&mut self) -> Option<Row> {
        let row = *self.rows[..self.tail].get(self.head)?;
        self.head += 1;
        Some(row)
    }
}

/// The components of the graph whose edges are the rows of degree two, as disjoint sets. Retiring
/// one column peels its whole component, so a set never has to be split.
#[derive(Default)]
struct Components {
    parents: Vec<Column>,
    sizes: Vec<u16>,
    /// Each size that a root has had. A stale entry lies below the one that replaced it.
    by_size: BinaryHeap<(u16, Column)>,
}

impl Components {
    fn reset(&mut self, columns: Column) {
        self.parents.clear();
        self.parents.extend(0..columns);
        refill(&mut self.sizes, columns.into(), 1);
        self.by_size.clear();
    }

    fn join(&mut self, a: Column, b: Column) {
        let (a, b) = (self.root(a), self.root(b));
        if a == b {
            return;
        }
        let (root, child) = if self.sizes[a] < self.sizes[b] { (b, a) } else { (a, b) };
        self.parents[child] = root as Column;
        self.sizes[root] += self.sizes[child];
        self.by_size.push((self.sizes[root], root as Column));
    }

    fn root(&self, mut column: Column) -> usize {
        while self.parents[usize::from(column)] != column {
            column = self.parents[usize::from(column)];
        }
        column.into()
    }

    /// A column of the largest component, which may have been peeled since.
    fn pop_largest(&mut self) -> Option<Column> {
        self.by_size.pop().map(|(_, column)| column)
    }
}
