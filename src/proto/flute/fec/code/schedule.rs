//! A list of operations on symbols, worked out without looking at their bytes.
//!
//! Each step adds many terms into one result, so that the running sum stays in registers and a
//! term costs one read of memory rather than two reads and a write.

use super::symbols::Position;

/// The number of a symbol of scratch space. A schedule writes each slot before it reads it.
pub(super) type Slot = u16;

#[derive(Clone, Copy, Debug)]
pub(super) enum Step {
    /// Sets `to` to the caller's symbol at `input` plus the `terms` slots listed.
    Read { to: Slot, input: Position, terms: u16 },
    /// Sets `to` to the sum of the `terms` slots listed.
    Sum { to: Slot, terms: u16 },
    /// Sets `to` to the sum of `terms` products, each listed as a slot and a factor.
    Dot { to: Slot, terms: u16 },
    /// Keeps a running sum, which ends in `to`. Each of the `links` is listed as three slots: the
    /// sum is multiplied by α if `doubling`, gains the first, and is added to the other two.
    Chain { to: Slot, links: u16, doubling: bool },
    /// Sets the caller's symbol at `output` to the sum of the `terms` slots listed.
    Write { output: Position, terms: u16 },
}

#[derive(Default)]
pub(super) struct Schedule {
    steps: Vec<Step>,
    /// The lists of all the steps, end to end.
    operands: Vec<u16>,
    slots: usize,
}

impl Schedule {
    pub(super) fn steps(&self) -> &[Step] {
        &self.steps
    }

    pub(super) fn operands(&self) -> &[u16] {
        &self.operands
    }

    /// One more than the highest slot written.
    pub(super) fn slots(&self) -> usize {
        self.slots
    }

    pub(super) fn clear(&mut self) {
        self.steps.clear();
        self.operands.clear();
        self.slots = 0;
    }

    /// Gives back spare capacity, for a schedule that is to be kept.
    pub(super) fn compact(mut self) -> Self {
        self.steps.shrink_to_fit();
        self.operands.shrink_to_fit();
        self
    }

    /// Adds a [`Step::Read`], or without an `input` a [`Step::Sum`].
    pub(super) fn sum(
        &mut self,
        to: Slot,
        input: Option<Position>,
        terms: impl IntoIterator<Item = Slot>,
    ) {
        let terms = self.list(terms);
        self.push_sum(to, input, terms);
    }

    /// As [`sum`](Self::sum) with a filter, but without a branch on each term to mispredict.
    pub(super) fn sum_where(
        &mut self,
        to: Slot,
        input: Option<Position>,
        terms: &[Slot],
        keep: impl Fn(Slot) -> bool,
    ) {
        let start = self.operands.len();
        self.operands.extend_from_slice(terms);
        let list = &mut self.operands[start..];
        let mut kept = 0;
        for &term in terms {
            list[kept] = term;
            kept += usize::from(keep(term));
        }
        self.operands.truncate(start + kept);
        self.push_sum(to, input, kept);
    }

    /// Adds a [`Step::Dot`], or a [`Step::Sum`] if no factor is above one.
    pub(super) fn dot(&mut self, to: Slot, terms: impl Iterator<Item = (Slot, u8)> + Clone) {
        let terms = terms.filter(|&(_, factor)| factor != 0);
        if terms.clone().all(|(_, factor)| factor == 1) {
            return self.sum(to, None, terms.map(|(slot, _)| slot));
        }
        let listed = self.list(terms.flat_map(|(slot, factor)| [slot, factor.into()]));
        let terms = (listed / 2) as u16;
        self.push(to, Step::Dot { to, terms });
    }

    /// Adds a [`Step::Chain`].
    pub(super) fn chain(
        &mut self,
        to: Slot,
        doubling: bool,
        links: impl Iterator<Item = [Slot; 3]>,
    ) {
        let links = (self.list(links.flatten()) / 3) as u16;
        let step = Step::Chain { to, links, doubling };
        self.push(to, step);
    }

    /// Adds a [`Step::Write`].
    pub(super) fn write(&mut self, output: Position, terms: impl IntoIterator<Item = Slot>) {
        let terms = self.list(terms) as u16;
        self.steps.push(Step::Write { output, terms });
    }

    /// Becomes the product of a matrix with the symbols at `inputs`. Each of `rows` is where a
    /// result goes, and its factors in the order of `inputs`.
    pub(super) fn set_product<F: Iterator<Item = u8> + Clone>(
        &mut self,
        inputs: impl Iterator<Item = Position>,
        rows: impl Iterator<Item = (Position, F)>,
    ) {
        const RESULT: Slot = 0;
        self.clear();
        for (input, slot) in inputs.zip(RESULT + 1..) {
            self.sum(slot, Some(input), []);
        }
        for (output, factors) in rows {
            self.dot(RESULT, (RESULT + 1..).zip(factors));
            self.write(output, [RESULT]);
        }
    }

    fn list(&mut self, operands: impl IntoIterator<Item = u16>) -> usize {
        let start = self.operands.len();
        // Unlike `extend`, this lets chained and flattened iterators run as plain loops.
        operands.into_iter().for_each(|x| self.operands.push(x));
        self.operands.len() - start
    }

    fn push_sum(&mut self, to: Slot, input: Option<Position>, terms: usize) {
        let terms = terms as u16;
        let step = match input {
            Some(input) => Step::Read { to, input, terms },
            None => Step::Sum { to, terms },
        };
        self.push(to, step);
    }

    fn push(&mut self, to: Slot, step: Step) {
        self.slots = self.slots.max(usize::from(to) + 1);
        self.steps.push(step);
    }
}
