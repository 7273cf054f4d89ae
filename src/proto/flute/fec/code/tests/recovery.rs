//! Which losses the codes make good.

use super::super::gf256;
use super::*;

#[test]
fn symbols_of_any_length_are_recovered() {
    let rng = &mut Rng::with_seed(3);
    for (mut code, ..) in codes() {
        for len in (1..=130).chain([255, 256, 257, 511, 512, 513, 769, 1448, 65535]) {
            for k in [6, 70] {
                let esis: Vec<u32> = (k..k + 24).collect();
                let result = Block::random(rng, k, len).recover(&mut *code, &[0, 2, k - 1], &esis);
                assert_eq!(result, Ok(()), "K = {k}, length {len}");
            }
        }
    }
}

#[test]
fn the_smallest_and_largest_blocks_are_recovered_from_repair_symbols_alone() {
    let rng = &mut Rng::with_seed(4);
    for (mut code, [least, greatest], max_esi) in codes() {
        for k in [least, greatest.min(max_esi / 2)] {
            let esis = sample(rng, k, max_esi, (k + 30).min(max_esi + 1 - k));
            let missing: Vec<u32> = (0..k).collect();
            let result = Block::random(rng, k, 3).recover(&mut *code, &missing, &esis);
            assert_eq!(result, Ok(()), "K = {k}");
        }
    }
}

#[test]
fn any_k_symbols_determine_a_reed_solomon_block_and_fewer_do_not() {
    let rng = &mut Rng::with_seed(5);
    let code = &mut ReedSolomon::default();
    for k in 1..=255 {
        let lost = rng.u32(1..=k.min(256 - k));
        let (missing, esis) = (losses(rng, k, lost), sample(rng, k, 255, lost));
        let block = Block::random(rng, k, 9);
        assert_eq!(block.recover(code, &missing, &esis), Ok(()));
        let short = block.recover(code, &missing, &esis[1..]);
        assert_eq!(short, Err(CodeError::Undetermined));
    }
}

/// Whether the repair symbols `esis` determine `missing`, by plain Gaussian elimination.
fn determines(code: &mut dyn Code, k: u32, missing: &[u32], esis: &[u32]) -> bool {
    let symbol_len = missing.len();
    let mut bytes = vec![0; k as usize * symbol_len];
    for (i, &esi) in missing.iter().enumerate() {
        bytes[esi as usize * symbol_len + i] = 1;
    }
    let matrix = Block { bytes, symbol_len }.repair(code, esis);
    let mut rows: Vec<Vec<u8>> = matrix.chunks(symbol_len).map(Vec::from).collect();
    (0..symbol_len).all(|column| {
        let Some(found) = rows.iter().position(|row| row[column] != 0) else {
            return false;
        };
        let pivot = rows.swap_remove(found);
        for row in &mut rows {
            let factor = gf256::mul(row[column], gf256::inverse(pivot[column]));
            row.iter_mut().zip(&pivot).for_each(|(x, &y)| *x ^= gf256::mul(factor, y));
        }
        true
    })
}

#[test]
fn decoding_succeeds_exactly_when_the_symbols_determine_the_block() {
    let rng = &mut Rng::with_seed(6);
    for (mut code, [least, _], max_esi) in codes().into_iter().take(2) {
        let mut outcomes = [0; 2];
        for _ in 0..3000 {
            let k = rng.u32(least..=90);
            let lost = rng.u32(1..=k);
            let surplus = rng.u32(0..8).saturating_sub(4);
            let (missing, esis) = (losses(rng, k, lost), sample(rng, k, max_esi, lost + surplus));
            let len = [2, 520][rng.usize(..2)];
            let result = Block::random(rng, k, len).recover(&mut *code, &missing, &esis);
            assert_eq!(result.is_ok(), determines(&mut *code, k, &missing, &esis));
            outcomes[usize::from(result.is_ok())] += 1;
        }
        assert!(!outcomes.contains(&0), "one outcome was never tried");
    }
}

#[test]
fn useful_symbols_are_found_behind_many_useless_ones() {
    let rng = &mut Rng::with_seed(7);
    for (mut code, ..) in codes() {
        let block = Block::random(rng, 20, 8);
        let mut esis = vec![20; 300];
        let result = block.recover(&mut *code, &[3, 4], &esis);
        assert_eq!(result, Err(CodeError::Undetermined));
        esis.extend(21..50);
        assert_eq!(block.recover(&mut *code, &[3, 4], &esis), Ok(()));
    }
}

#[test]
fn a_repair_symbol_does_not_depend_on_the_others_asked_for() {
    let rng = &mut Rng::with_seed(8);
    for (mut code, _, max_esi) in codes() {
        let block = Block::random(rng, 12, 2);
        let esis: Vec<u32> = (12..=max_esi).cycle().take(70_000).collect();
        let repair = block.repair(&mut *code, &esis);
        for i in [0, 254, 255, 65_535, 65_536, 69_999] {
            assert_eq!(block.repair(&mut *code, &[esis[i]]), repair[2 * i..][..2]);
        }
    }
}
