//! The equations of the Raptor code, FEC Encoding ID 1 (RFC 5053 §5.4). Letters are the RFC's.

use super::fountain::{Fountain, Graph, next_prime, walk};
use super::solver::{Column, DenseRows, Lists};
use super::symbols::Limits;
use super::tables::{SYSTEMATIC_INDICES, V};
use super::{Code, CodeError};

/// The binary fountain code of MBMS. A block often needs several symbols more than K.
#[derive(Default)]
pub(crate) struct Raptor(Fountain<Parameters>);

impl Code for Raptor {
    fn encode(
        &mut self,
        block: &[u8],
        symbol_len: usize,
        esis: &[u32],
        repair: &mut [u8],
    ) -> Result<(), CodeError> {
        self.0.encode(block, symbol_len, esis, repair)
    }

    fn decode(
        &mut self,
        block: &mut [u8],
        symbol_len: usize,
        missing: &[u32],
        esis: &[u32],
        repair: &[u8],
    ) -> Result<(), CodeError> {
        self.0.decode(block, symbol_len, missing, esis, repair)
    }
}

/// §5.4.2.3.
pub(super) struct Parameters {
    k: u32,
    s: u32,
    h: u32,
    l: u32,
    l_prime: u32,
    j: u32,
}

impl Graph for Parameters {
    const LIMITS: Limits = Limits { k: 4..=8192, max_esi: 0xffff };

    fn new(k: usize) -> Self {
        let j = SYSTEMATIC_INDICES[k - Self::LIMITS.k.start()].into();
        let k = k as u32;
        let x = smallest(|x| x * (x - 1) >= 2 * k);
        let s = next_prime(k.div_ceil(100) + x);
        let h = smallest(|h| choose(h, h.div_ceil(2)) >= k + s);
        let l = k + s + h;
        Self { k, s, h, l, l_prime: next_prime(l), j }
    }

    fn padded_len(&self) -> u32 {
        self.k
    }

    /// The Half symbols are in no LDPC equation, so peeling might never reach them.
    fn active_columns(&self) -> Column {
        (self.k + self.s) as Column
    }

    fn ldpc_rows(&self) -> Lists {
        let Self { k, s, .. } = *self;
        let source = (0..k).flat_map(|i| {
            let rows = walk(i % s, 1 + (i / s) % (s - 1), s).take(3);
            rows.map(move |row| (row, i as Column))
        });
        let own = (0..s).map(|row| (row as u16, (k + row) as Column));
        let mut rows = Lists::default();
        rows.group(s as usize, source.chain(own));
        rows
    }

    /// Symbol j is in the equations that the bits of m\[j\] name. Each m differs from the next in
    /// two bits, so the sum of the symbols up to j belongs in just those two equations.
    fn dense_rows(&self) -> DenseRows {
        let m: Vec<u32> = (0..1u32 << self.h)
            .map(|i| i ^ (i >> 1))
            .filter(|gray| gray.count_ones() == self.h.div_ceil(2))
            .take((self.k + self.s) as usize)
            .collect();
        let changes = m.windows(2).map(|pair| pair[0] ^ pair[1]);
        DenseRows {
            doubling: false,
            taps: changes.map(|bits| [bits.trailing_zeros() as u8, bits.ilog2() as u8]).collect(),
            last: (0..self.h).map(|h| (m[m.len() - 1] >> h & 1) as u8).collect(),
        }
    }

    /// Trip (§5.4.4.4) and LTEnc (§5.4.4.3).
    fn lt_row(&self, esi: u32, columns: &mut Vec<Column>) {
        const Q: u32 = 65521;
        let Self { l, l_prime, j, .. } = *self;
        let y = (10267 * (j + 1) % Q + esi * ((53591 + j * 997) % Q)) % Q;
        let d = degree(rand(y, 0, 1 << 20)).min(l);
        let a = 1 + rand(y, 1, l_prime - 1);
        let b = rand(y, 2, l_prime);
        let walk = walk(b, a, l_prime).filter(|&b| u32::from(b) < l);
        columns.extend(walk.take(d as usize));
    }
}

/// Rand (§5.4.4.1).
fn rand(x: u32, i: u32, m: u32) -> u32 {
    (V[0][(x + i) as usize % 256] ^ V[1][(x / 256 + i) as usize % 256]) % m
}

/// Deg (§5.4.4.2).
fn degree(v: u32) -> u32 {
    const F: [u32; 6] = [10241, 491582, 712794, 831695, 948446, 1032189];
    const D: [u32; 7] = [1, 2, 3, 4, 10, 11, 40];
    D[F.partition_point(|&f| f <= v)]
}

fn choose(n: u32, k: u32) -> u32 {
    (0..k).fold(1, |product, i| product * (n - i) / (i + 1))
}

/// The smallest positive integer that is `enough`.
fn smallest(enough: impl Fn(u32) -> bool) -> u32 {
    let mut n = 1;
    while !enough(n) {
        n += 1;
    }
    n
}
