//! Tests of the codes through [`Code`], and what they share.

mod arguments;
mod peers;
mod recovery;

use fastrand::Rng;

use super::{Code, CodeError, Raptor, RaptorQ, ReedSolomon};

/// Each code, with its least and greatest K and its greatest ESI.
fn codes() -> [(Box<dyn Code>, [u32; 2], u32); 3] {
    [
        (Box::new(Raptor::default()), [4, 8192], 0xffff),
        (Box::new(RaptorQ::default()), [1, 56403], 0xff_ffff),
        (Box::new(ReedSolomon::default()), [1, 255], 255),
    ]
}

/// `count` distinct numbers from `first` to `last`, in random order.
fn sample(rng: &mut Rng, first: u32, last: u32, count: u32) -> Vec<u32> {
    let mut seen = std::collections::HashSet::new();
    std::iter::repeat_with(|| rng.u32(first..=last))
        .filter(|&n| seen.insert(n))
        .take(count as usize)
        .collect()
}

/// `count` of `k` source symbols, in ascending order.
fn losses(rng: &mut Rng, k: u32, count: u32) -> Vec<u32> {
    let mut missing = sample(rng, 0, k - 1, count);
    missing.sort_unstable();
    missing
}

pub(super) struct Block {
    bytes: Vec<u8>,
    symbol_len: usize,
}

impl Block {
    pub(super) fn random(rng: &mut Rng, k: u32, symbol_len: usize) -> Self {
        let mut bytes = vec![0; k as usize * symbol_len];
        rng.fill(&mut bytes);
        Self { bytes, symbol_len }
    }

    fn repair(&self, code: &mut dyn Code, esis: &[u32]) -> Vec<u8> {
        let mut repair = vec![0xa5; esis.len() * self.symbol_len];
        code.encode(&self.bytes, self.symbol_len, esis, &mut repair).unwrap();
        repair
    }

    /// Spoils the symbols `missing` and decodes from `esis`. Checks that success restores the
    /// block and that failure leaves it as it was.
    pub(super) fn recover(
        &self,
        code: &mut dyn Code,
        missing: &[u32],
        esis: &[u32],
    ) -> Result<(), CodeError> {
        let repair = self.repair(code, esis);
        let mut spoilt = self.bytes.clone();
        for &esi in missing {
            spoilt[esi as usize * self.symbol_len..][..self.symbol_len].fill(0x5a);
        }
        let mut decoded = spoilt.clone();
        let result = code.decode(&mut decoded, self.symbol_len, missing, esis, &repair);
        let expected = if result.is_ok() { &self.bytes } else { &spoilt };
        assert!(decoded == *expected, "{result:?} left the wrong bytes");
        result
    }
}
