//! The equations of the RaptorQ code, FEC Encoding ID 6 (RFC 6330 §5.3). Letters are the RFC's.

use super::fountain::{Fountain, Graph, next_prime, walk};
use super::solver::{Column, DenseRows, Lists};
use super::symbols::Limits;
use super::tables::{PARAMETERS, V};
use super::{Code, CodeError, gf256};

/// Any K symbols determine a block 99 times in 100, and each further one gains two nines (§5.8).
#[derive(Default)]
pub(crate) struct RaptorQ(Fountain<Parameters>);

impl Code for RaptorQ {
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

/// §5.3.3.3.
struct Parameters {
    k_prime: u32,
    j: u32,
    s: u32,
    h: u32,
    w: u32,
    p: u32,
    p1: u32,
}

impl Graph for Parameters {
    const LIMITS: Limits = Limits { k: 1..=56403, max_esi: 0xff_ffff };

    fn new(k: usize) -> Self {
        let index = PARAMETERS.partition_point(|row| usize::from(row[0]) < k);
        let [k_prime, j, s, h, w] = PARAMETERS[index].map(u32::from);
        let p = k_prime + s + h - w;
        Self { k_prime, j, s, h, w, p, p1: next_prime(p) }
    }

    fn padded_len(&self) -> u32 {
        self.k_prime
    }

    fn active_columns(&self) -> Column {
        self.w as Column
    }

    fn ldpc_rows(&self) -> Lists {
        let Self { s, w, p, .. } = *self;
        let b = w - s;
        let lt = (0..b).flat_map(|i| {
            let rows = walk(i % s, 1 + i / s, s).take(3);
            rows.map(move |row| (row, i as Column))
        });
        let own_and_pi = (0..s).flat_map(|i| {
            [b + i, w + i % p, w + (i + 1) % p].map(|column| (i as u16, column as Column))
        });
        let mut rows = Lists::default();
        rows.group(s as usize, lt.chain(own_and_pi));
        rows
    }

    fn dense_rows(&self) -> DenseRows {
        let h = self.h;
        let taps = (1..self.k_prime + self.s).map(|y| {
            let first = rand(y, 6, h);
            [first as u8, ((first + rand(y, 7, h - 1) + 1) % h) as u8]
        });
        DenseRows {
            doubling: true,
            taps: taps.collect(),
            last: (0..h as usize).map(gf256::exp).collect(),
        }
    }

    /// Tuple (§5.3.5.4) and Enc (§5.3.5.3).
    fn lt_row(&self, isi: u32, columns: &mut Vec<Column>) {
        let Self { j, w, p, p1, .. } = *self;
        let y = isi.wrapping_mul((53591 + j * 997) | 1).wrapping_add(10267 * (j + 1));
        let d = degree(rand(y, 0, 1 << 20)).min(w - 2);
        let a = 1 + rand(y, 1, w - 1);
        let b = rand(y, 2, w);
        columns.extend(walk(b, a, w).take(d as usize));

        let d1 = if d < 4 { 2 + rand(isi, 3, 2) } else { 2 };
        let a1 = 1 + rand(isi, 4, p1 - 1);
        let b1 = rand(isi, 5, p1);
        let pi = walk(b1, a1, p1).filter(|&b1| u32::from(b1) < p);
        columns.extend(pi.take(d1 as usize).map(|b1| w as Column + b1));
    }
}

/// Rand (§5.3.5.1).
fn rand(y: u32, i: u8, m: u32) -> u32 {
    let entries = V.iter().zip(y.to_le_bytes());
    entries.fold(0, |sum, (v, x)| sum ^ v[usize::from(x.wrapping_add(i))]) % m
}

/// Deg (§5.3.5.2), before it is limited to W − 2.
fn degree(v: u32) -> u32 {
    const F: [u32; 30] = [
        0, 5243, 529531, 704294, 791675, 844104, 879057, 904023, 922747, 937311, 948962, 958494,
        966438, 973160, 978921, 983914, 988283, 992138, 995565, 998631, 1001391, 1003887, 1006157,
        1008229, 1010129, 1011876, 1013490, 1014983, 1016370, 1017662,
    ];
    F.partition_point(|&f| f <= v) as u32
}

#[cfg(test)]
mod tests {
    use super::super::tests::Block;
    use super::*;

    /// Decodes a block from repair symbols of the highest degrees, which leave little to peel.
    fn recover_from_dense_symbols(k: u32) -> Result<(), CodeError> {
        let graph = Parameters::new(k as usize);
        let is_dense = |esi: &u32| {
            let mut columns = Vec::new();
            graph.lt_row(esi + graph.k_prime - k, &mut columns);
            columns.len() > 20
        };
        let esis: Vec<u32> = (k..).filter(is_dense).take(k as usize + 5).collect();
        let missing: Vec<u32> = (0..k).collect();
        let block = Block::random(&mut fastrand::Rng::with_seed(1), k, 4);
        block.recover(&mut RaptorQ::default(), &missing, &esis)
    }

    #[test]
    fn symbols_picked_to_be_costly_are_decoded_only_up_to_a_bound() {
        assert_eq!(recover_from_dense_symbols(1000), Ok(()));
        assert_eq!(recover_from_dense_symbols(6000), Err(CodeError::Undetermined));
    }
}
