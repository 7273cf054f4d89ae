//! Gaussian elimination over GF(2), of the spare rows on the inactive columns (RFC 6330 §5.4.2.3).
//!
//! An *unknown* is an index into the peeler's inactive columns.

use super::peel::Peeler;
use super::{Equations, Schedule, Slot, refill};

type Word = u128;
const WORD: usize = Word::BITS as usize;

#[derive(Default)]
pub(super) struct Echelon {
    /// Words in a row.
    width: usize,
    /// The spare rows, once every pivot column has been substituted away.
    matrix: Vec<Word>,
    /// For each unknown, the row of `matrix` in which it is the first.
    leaders: Vec<Option<u16>>,
    /// For each column, one word of the unknowns that it depends on.
    dependencies: Vec<Word>,
    /// The slots of the rows that were added to the row in hand.
    added: Vec<Slot>,
}

impl Echelon {
    /// Brings spare rows to echelon form until every unknown leads one or they run out. Schedules
    /// each row's value into the slot of the column that leads it.
    pub(super) fn eliminate(
        &mut self,
        equations: &Equations,
        peeler: &Peeler,
        schedule: &mut Schedule,
    ) {
        self.substitute(equations, peeler);
        refill(&mut self.leaders, peeler.inactive.len(), None);
        let mut free = peeler.inactive.len();
        for (index, &row) in peeler.spare.iter().enumerate() {
            let Some(unknown) = self.reduce(index, peeler) else {
                continue;
            };
            self.leaders[unknown] = Some(index as u16);
            let pivots = equations.rows[row].iter().filter(|&&c| peeler.is_pivot(c));
            let terms = pivots.chain(&self.added).copied();
            schedule.sum(peeler.inactive[unknown], equations.value(row), terms);
            free -= 1;
            if free == 0 {
                break;
            }
        }
    }

    /// Schedules the unknowns that lead rows, given those that do not.
    pub(super) fn back_substitute(&self, peeler: &Peeler, schedule: &mut Schedule) {
        for unknown in self.leading().rev() {
            let terms = self.row(unknown).map(|other| peeler.inactive[other]);
            schedule.sum(peeler.inactive[unknown], None, terms);
        }
    }

    /// The unknowns that lead a row, in ascending order.
    pub(super) fn leading(&self) -> impl DoubleEndedIterator<Item = usize> + Clone {
        (0..self.leaders.len()).filter(|&unknown| self.leaders[unknown].is_some())
    }

    /// The unknowns that lead no row.
    pub(super) fn free(&self) -> impl Iterator<Item = usize> {
        (0..self.leaders.len()).filter(|&unknown| self.leaders[unknown].is_none())
    }

    /// The unknowns in the row that `leader` leads, itself first.
    pub(super) fn row(&self, leader: usize) -> impl Iterator<Item = usize> {
        let words = self.leaders[leader]
            .map_or(&[][..], |index| &self.matrix[usize::from(index) * self.width..][..self.width]);
        words.iter().enumerate().flat_map(|(i, &(mut word))| {
            std::iter::from_fn(move || {
                let bit = (word != 0).then(|| word.trailing_zeros())?;
                word &= word - 1;
                Some(i * WORD + bit as usize)
            })
        })
    }

    /// Fills `matrix`, a word of each row at a time so as to need only a word for each column.
    fn substitute(&mut self, equations: &Equations, peeler: &Peeler) {
        self.width = peeler.inactive.len().div_ceil(WORD);
        refill(&mut self.matrix, peeler.spare.len() * self.width, 0);
        let columns = peeler.pivots.len() + peeler.inactive.len();
        let sum = |words: &[Word], row| {
            let columns = equations.rows[row].iter();
            columns.fold(0, |sum, &column| sum ^ words[usize::from(column)])
        };
        for (word, inactive) in peeler.inactive.chunks(WORD).enumerate() {
            refill(&mut self.dependencies, columns, 0);
            let words = self.dependencies.as_mut_slice();
            for (bit, &column) in inactive.iter().enumerate() {
                words[usize::from(column)] = 1 << bit;
            }
            for pivot in &peeler.pivots {
                words[usize::from(pivot.column)] = sum(words, pivot.row);
            }
            for (reduced, &row) in self.matrix.chunks_mut(self.width).zip(&peeler.spare) {
                reduced[word] = sum(words, row);
            }
        }
    }

    /// Adds earlier rows to row `index` until its first unknown leads no other, and returns that
    /// unknown. Returns `None` if the row says nothing new.
    fn reduce(&mut self, index: usize, peeler: &Peeler) -> Option<usize> {
        let (earlier, rest) = self.matrix.split_at_mut(index * self.width);
        let row = &mut rest[..self.width];
        self.added.clear();
        for word in 0..row.len() {
            while row[word] != 0 {
                let unknown = word * WORD + row[word].trailing_zeros() as usize;
                let Some(leader) = self.leaders[unknown] else {
                    return Some(unknown);
                };
                let other = &earlier[usize::from(leader) * self.width..];
                row.iter_mut().zip(other).for_each(|(a, b)| *a ^= b);
                self.added.push(peeler.inactive[unknown]);
            }
        }
        None
    }
}
