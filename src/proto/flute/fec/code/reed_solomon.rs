//! The Reed-Solomon code over GF(2^8) of FEC Encoding IDs 5 and 129 (RFC 5510 §8).
//!
//! The symbols are the values of one polynomial of degree below K, so encoding and decoding are
//! the same thing: interpolation from K known values to others.

use super::gf256::{self, ORDER};
use super::machine::Machine;
use super::schedule::Schedule;
use super::symbols::{Limits, Position, Symbols};
use super::{Code, CodeError};

/// RFC 5510 stops at ESI 254, but the field has a point for 255 and zfec uses it.
const LIMITS: Limits = Limits { k: 1..=255, max_esi: 255 };

/// The most repair symbols in one schedule. Only repeated ESIs make more.
const MAX_BATCH: usize = 255;

/// Any K distinct symbols determine a block.
#[derive(Default)]
pub(crate) struct ReedSolomon {
    machine: Machine,
    schedule: Schedule,
    /// What `schedule` interpolates from and to. A sender asks for the same block after block.
    known: Vec<Point>,
    wanted: Vec<Point>,
}

impl Code for ReedSolomon {
    fn encode(
        &mut self,
        block: &[u8],
        symbol_len: usize,
        esis: &[u32],
        repair: &mut [u8],
    ) -> Result<(), CodeError> {
        let k = LIMITS.check(block, symbol_len, &[], esis, repair)? as u32;
        let buffers = repair.chunks_mut(MAX_BATCH * symbol_len);
        for (esis, repair) in esis.chunks(MAX_BATCH).zip(buffers) {
            let known = (0..k).map(Point::source);
            self.plan(known.collect(), Point::repair(k, esis).collect());
            let symbols = &mut Symbols::Encoding { block, repair };
            self.machine.run(&[&self.schedule], symbols, symbol_len);
        }
        Ok(())
    }

    fn decode(
        &mut self,
        block: &mut [u8],
        symbol_len: usize,
        missing: &[u32],
        esis: &[u32],
        repair: &[u8],
    ) -> Result<(), CodeError> {
        let k = LIMITS.check(block, symbol_len, missing, esis, repair)?;
        if missing.is_empty() {
            return Ok(());
        }
        let mut seen = [false; 256];
        let known: Vec<_> = (0..k as u32)
            .filter(|esi| missing.binary_search(esi).is_err())
            .map(Point::source)
            .chain(Point::repair(k as u32, esis))
            .filter(|point| !std::mem::replace(&mut seen[usize::from(point.x)], true))
            .take(k)
            .collect();
        if known.len() < k {
            return Err(CodeError::Undetermined);
        }
        self.plan(known, missing.iter().copied().map(Point::source).collect());
        let symbols = &mut Symbols::Decoding { block, repair };
        self.machine.run(&[&self.schedule], symbols, symbol_len);
        Ok(())
    }
}

impl ReedSolomon {
    /// Lagrange's formula in barycentric form: the value at x is the sum, over the known points p,
    /// of value(p) · N(x) / ((x − p) · N(p)), where N(y) is the product of y − q over the known
    /// points q other than y.
    fn plan(&mut self, known: Vec<Point>, wanted: Vec<Point>) {
        if self.known == known && self.wanted == wanted {
            return;
        }
        let log_product = |x: u8| known.iter().map(|q| gf256::log(x ^ q.x)).sum::<usize>() % ORDER;
        let weighted: Vec<_> = known.iter().map(|p| (p.x, log_product(p.x))).collect();
        let rows = wanted.iter().map(|&Point { x, position }| {
            let numerator = log_product(x) + 2 * ORDER;
            let factors = weighted
                .iter()
                .map(move |&(p, weight)| gf256::exp(numerator - gf256::log(x ^ p) - weight));
            (position, factors)
        });
        let inputs = known.iter().map(|point| point.position);
        self.schedule.set_product(inputs, rows);
        (self.known, self.wanted) = (known, wanted);
    }
}

/// A symbol, as the polynomial's value at `x`.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Point {
    x: u8,
    position: Position,
}

impl Point {
    /// ESIs 0, 1, 2, … stand for 0, 1, α, …, as in Rizzo's codec and those descended from it.
    /// RFC 5510 §8.2.1 taken literally has 1, α, α², …, which gives other repair symbols.
    fn new(esi: u32, position: Position) -> Self {
        let x = (esi as usize).checked_sub(1).map_or(0, gf256::exp);
        Self { x, position }
    }

    fn source(esi: u32) -> Self {
        Self::new(esi, esi)
    }

    fn repair(k: u32, esis: &[u32]) -> impl Iterator<Item = Self> {
        esis.iter().zip(k..).map(|(&esi, at)| Self::new(esi, at))
    }
}
