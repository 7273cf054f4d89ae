//! Runs schedules on the caller's symbols.
//!
//! The codes treat each byte of a symbol alike, so a schedule is run on one narrow strip of all
//! the symbols after another. That bounds the scratch space and keeps it in cache.

use super::kernel::{Isa, Kernel, LANE, Task};
use super::schedule::{Schedule, Slot, Step};
use super::symbols::{Position, Symbols};

/// Strips narrow, down to one lane, to keep the scratch space within this many bytes.
const SCRATCH_TARGET: usize = 3 << 20;

/// The widest strip, in lanes.
const MAX_LANES: usize = 8;

/// Steps between asking for one of the caller's symbols and using it. They are read in no order
/// that the processor could foresee.
const PREFETCH_DISTANCE: usize = 6;

#[derive(Default)]
pub(super) struct Machine {
    isa: Isa,
    scratch: Vec<Line>,
}

impl Machine {
    /// Runs `schedules` as one. What they write must not depend on what it overwrites.
    pub(super) fn run(
        &mut self,
        schedules: &[&Schedule],
        symbols: &mut Symbols,
        symbol_len: usize,
    ) {
        let slots = schedules.iter().map(|s| s.slots()).fold(1, usize::max);
        let fitting = (SCRATCH_TARGET / slots).min(symbol_len) / LANE;
        let widest = 1 << fitting.clamp(1, MAX_LANES).ilog2();
        if self.scratch.len() < slots * widest {
            self.scratch = vec![Line([0; LANE]); slots * widest];
        }

        let mut done = 0;
        while done < symbol_len {
            let lanes = (symbol_len - done).div_ceil(LANE);
            let lanes = lanes.next_power_of_two().min(widest);
            done = symbol_len.min(done + lanes * LANE);
            let strip = Strip {
                schedules,
                symbols,
                symbol_len,
                // The last strip overlaps the one before rather than being ragged.
                start: done.saturating_sub(lanes * LANE),
            };
            match lanes {
                1 => self.run_strip::<1>(strip),
                2 => self.run_strip::<2>(strip),
                4 => self.run_strip::<4>(strip),
                _ => self.run_strip::<MAX_LANES>(strip),
            }
        }
    }

    fn run_strip<const N: usize>(&mut self, strip: Strip) {
        let slots = self.scratch.as_chunks_mut::<N>().0;
        self.isa.run(Pass { strip, slots });
    }
}

/// A lane in memory.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Line([u8; LANE]);

/// The same bytes of each of the caller's symbols, and what to do with them.
struct Strip<'a, 'b> {
    schedules: &'a [&'a Schedule],
    symbols: &'a mut Symbols<'b>,
    symbol_len: usize,
    start: usize,
}

/// The work on a strip of `N` lanes.
struct Pass<'a, 'b, const N: usize> {
    strip: Strip<'a, 'b>,
    slots: &'a mut [[Line; N]],
}

impl<const N: usize> Task for Pass<'_, '_, N> {
    #[inline(always)]
    fn run<K: Kernel>(mut self, kernel: K) {
        for schedule in self.strip.schedules {
            let steps = schedule.steps();
            let mut operands = schedule.operands();
            for (i, &step) in steps.iter().enumerate() {
                if let Some(&(Step::Read { input: at, .. } | Step::Write { output: at, .. })) =
                    steps.get(i + PREFETCH_DISTANCE)
                {
                    self.prefetch(kernel, at);
                }
                self.step(kernel, step, &mut operands);
            }
        }
    }
}

impl<const N: usize> Pass<'_, '_, N> {
    #[inline(always)]
    fn step<K: Kernel>(&mut self, kernel: K, step: Step, operands: &mut &[u16]) {
        let mut sum = Sum::<K, N>::zero(kernel);
        match step {
            Step::Read { to, input, terms } => {
                let (offset, len) = self.locate(input);
                sum.read(self.strip.symbols.get(offset, len));
                self.gather(&mut sum, take(operands, terms));
                sum.store(self.slot(to));
            }
            Step::Sum { to, terms } => {
                self.gather(&mut sum, take(operands, terms));
                sum.store(self.slot(to));
            }
            Step::Dot { to, terms } => {
                for &[slot, factor] in take(operands, terms) {
                    sum.add_product(self.slot(slot), factor as u8);
                }
                sum.store(self.slot(to));
            }
            Step::Chain { to, links, doubling } => {
                for &[slot, first, second] in take(operands, links) {
                    if doubling {
                        sum.double();
                    }
                    sum.add(self.slot(slot));
                    sum.add_to(self.slot(first));
                    sum.add_to(self.slot(second));
                }
                sum.store(self.slot(to));
            }
            Step::Write { output, terms } => {
                self.gather(&mut sum, take(operands, terms));
                let (offset, len) = self.locate(output);
                sum.write(self.strip.symbols.get_mut(offset, len));
            }
        }
    }

    #[inline(always)]
    fn gather<K: Kernel>(&mut self, sum: &mut Sum<K, N>, terms: &[[Slot; 1]]) {
        for &[slot] in terms {
            sum.add(self.slot(slot));
        }
    }

    #[inline(always)]
    fn prefetch(&self, kernel: impl Kernel, position: Position) {
        let (offset, len) = self.locate(position);
        let bytes = self.strip.symbols.get(offset, len);
        for i in 0..N {
            kernel.prefetch(&bytes[i * LANE]);
        }
        kernel.prefetch(&bytes[len - 1]);
    }

    #[inline(always)]
    fn slot(&mut self, slot: Slot) -> &mut [Line; N] {
        &mut self.slots[usize::from(slot)]
    }

    /// The offset and length of a symbol's part of the strip. Only a strip of one lane can be
    /// wider than the symbols.
    #[inline(always)]
    fn locate(&self, position: Position) -> (usize, usize) {
        let Strip { symbol_len, start, .. } = self.strip;
        let len = if N == 1 { symbol_len.min(LANE) } else { N * LANE };
        (position as usize * symbol_len + start, len)
    }
}

/// Takes `count` groups of `M` from the front of `operands`.
#[inline(always)]
fn take<'a, const M: usize>(operands: &mut &'a [u16], count: u16) -> &'a [[u16; M]] {
    let (taken, rest) = operands.split_at(usize::from(count) * M);
    *operands = rest;
    taken.as_chunks().0
}

/// One symbol's part of a strip, in registers.
struct Sum<K: Kernel, const N: usize> {
    kernel: K,
    lanes: [K::Lane; N],
}

impl<K: Kernel, const N: usize> Sum<K, N> {
    #[inline(always)]
    fn zero(kernel: K) -> Self {
        let lanes = [kernel.load(&[0; LANE]); N];
        Self { kernel, lanes }
    }

    #[inline(always)]
    fn read(&mut self, bytes: &[u8]) {
        if bytes.len() < LANE {
            let mut padded = [0; LANE];
            padded[..bytes.len()].copy_from_slice(bytes);
            self.lanes[0] = self.kernel.load(&padded);
        }
        for (lane, bytes) in self.lanes.iter_mut().zip(bytes.as_chunks().0) {
            *lane = self.kernel.load(bytes);
        }
    }

    #[inline(always)]
    fn write(&self, bytes: &mut [u8]) {
        if bytes.len() < LANE {
            bytes.copy_from_slice(&self.kernel.store(self.lanes[0])[..bytes.len()]);
        }
        for (&lane, bytes) in self.lanes.iter().zip(bytes.as_chunks_mut().0) {
            *bytes = self.kernel.store(lane);
        }
    }

    #[inline(always)]
    fn store(&self, slot: &mut [Line; N]) {
        for (&lane, line) in self.lanes.iter().zip(slot) {
            line.0 = self.kernel.store(lane);
        }
    }

    #[inline(always)]
    fn add(&mut self, slot: &[Line; N]) {
        let kernel = self.kernel;
        for (lane, line) in self.lanes.iter_mut().zip(slot) {
            *lane = kernel.add(*lane, kernel.load(&line.0));
        }
    }

    #[inline(always)]
    fn add_product(&mut self, slot: &[Line; N], factor: u8) {
        let kernel = self.kernel;
        for (lane, line) in self.lanes.iter_mut().zip(slot) {
            *lane = kernel.add(*lane, kernel.mul(kernel.load(&line.0), factor));
        }
    }

    #[inline(always)]
    fn add_to(&self, slot: &mut [Line; N]) {
        let kernel = self.kernel;
        for (&lane, line) in self.lanes.iter().zip(slot) {
            line.0 = kernel.store(kernel.add(lane, kernel.load(&line.0)));
        }
    }

    #[inline(always)]
    fn double(&mut self) {
        for lane in &mut self.lanes {
            *lane = self.kernel.double(*lane);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_gives_the_portable_result() {
        let mut schedule = Schedule::default();
        schedule.sum(0, Some(0), []);
        schedule.sum(1, Some(1), [0]);
        schedule.dot(2, [(0, 0x53), (1, 0xca)].into_iter());
        schedule.sum(3, None, [1, 2]);
        schedule.chain(4, true, [[0, 2, 3], [1, 3, 0]].into_iter());
        schedule.write(2, [2, 4]);
        schedule.write(3, [0, 3]);

        let mut rng = fastrand::Rng::with_seed(1);
        for len in 1..1100 {
            let block = &mut vec![0; 2 * len];
            rng.fill(block);
            let run = |isa| {
                let scratch = Vec::new();
                let mut result = vec![0; 2 * len];
                let repair = &mut result;
                let symbols = &mut Symbols::Encoding { block, repair };
                Machine { isa, scratch }.run(&[&schedule], symbols, len);
                result
            };
            for isa in Isa::available() {
                assert!(run(isa) == run(Isa::Portable), "{isa:?}, length {len}");
            }
        }
    }
}
