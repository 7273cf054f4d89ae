//! Arguments that no honest peer would cause.

use super::*;

const IMPOSSIBLE: Result<(), CodeError> = Err(CodeError::Impossible);

/// Checks that neither direction accepts buffers of these lengths.
fn refuses(code: &mut dyn Code, block: usize, symbol_len: usize, esis: &[u32], repair: usize) {
    let (block, repair) = (&mut vec![0; block], &mut vec![0; repair]);
    assert_eq!(code.encode(block, symbol_len, esis, repair), IMPOSSIBLE);
    assert_eq!(code.decode(block, symbol_len, &[0], esis, repair), IMPOSSIBLE);
}

#[test]
fn a_k_outside_the_code_is_impossible() {
    for (mut code, [least, greatest], max_esi) in codes() {
        for k in [0, least - 1, greatest + 1] {
            refuses(&mut *code, k as usize, 1, &[max_esi], 1);
        }
    }
}

#[test]
fn an_esi_that_is_no_repair_symbol_is_impossible() {
    for (mut code, _, max_esi) in codes() {
        for esi in [0, 9, max_esi + 1, u32::MAX] {
            refuses(&mut *code, 10, 1, &[10, esi], 2);
        }
    }
}

#[test]
fn lengths_that_do_not_fit_together_are_impossible() {
    for (mut code, ..) in codes() {
        refuses(&mut *code, 40, 0, &[10], 0);
        refuses(&mut *code, 40, usize::MAX, &[10], 4);
        refuses(&mut *code, 4 << 16, 1 << 16, &[10], 1 << 16);
        refuses(&mut *code, 41, 4, &[10], 4);
        refuses(&mut *code, 40, 4, &[10], 3);
        refuses(&mut *code, 40, 4, &[10], 8);
    }
}

#[test]
fn missing_symbols_out_of_order_or_range_are_impossible() {
    for (mut code, ..) in codes() {
        for missing in [[2, 1], [1, 1], [1, 10], [1, u32::MAX]] {
            let result = code.decode(&mut [0; 10], 1, &missing, &[10, 11], &[0; 2]);
            assert_eq!(result, IMPOSSIBLE);
        }
    }
}

#[test]
fn having_nothing_to_do_is_no_error() {
    for (mut code, ..) in codes() {
        assert_eq!(code.encode(&[0; 10], 1, &[], &mut []), Ok(()));
        assert_eq!(code.decode(&mut [0; 10], 1, &[], &[], &[]), Ok(()));
    }
}

#[test]
fn repair_symbols_that_contradict_each_other_spoil_only_the_missing_symbols() {
    let rng = &mut Rng::with_seed(9);
    for (mut code, [least, _], max_esi) in codes() {
        for _ in 0..1000 {
            let (k, len) = (rng.u32(least..200), rng.usize(1..300));
            let lost = rng.u32(0..=k);
            let missing = losses(rng, k, lost);
            let last = max_esi.min(k + rng.u32(0..1000));
            let count = rng.u32(0..2 * k);
            let esis: Vec<u32> = (0..count).map(|_| rng.u32(k..=last)).collect();
            let repair = Block::random(rng, count, len).bytes;
            let before = Block::random(rng, k, len).bytes;
            let mut after = before.clone();
            let result = code.decode(&mut after, len, &missing, &esis, &repair);
            assert_ne!(result, IMPOSSIBLE);
            for ((before, after), esi) in before.chunks(len).zip(after.chunks(len)).zip(0..) {
                assert!(before == after || missing.binary_search(&esi).is_ok());
            }
        }
    }
}
