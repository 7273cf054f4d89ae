//! The repair symbols, against those of other people's programs.

use super::*;

/// Small blocks of long symbols take the shortcut, and the rest do not.
fn symbol_lens(k: u32) -> &'static [usize] {
    if k <= 100 { &[5, 600] } else { &[5] }
}

/// The first repair ESIs, the last, and some between.
fn spread(rng: &mut Rng, k: u32, max_esi: u32) -> Vec<u32> {
    let mut esis = vec![k, k + 1, max_esi];
    esis.extend(sample(rng, k, max_esi, if k < 40 { 2 } else { 40 }));
    esis
}

#[test]
fn raptor_gives_the_symbols_of_the_raptor_code_crate() {
    let rng = &mut Rng::with_seed(1);
    let code = &mut Raptor::default();
    for k in (4..=130).chain([255, 256, 500, 1000, 1024, 2047, 4000, 8192]) {
        for &len in symbol_lens(k) {
            let block = Block::random(rng, k, len);
            let esis = spread(rng, k, 0xffff);
            let mut peer = raptor_code::SourceBlockEncoder::new(&block.bytes, k as usize).unwrap();
            let expected: Vec<u8> = esis.iter().flat_map(|&esi| peer.fountain(esi)).collect();
            assert!(block.repair(code, &esis) == expected, "K = {k}");
        }
    }
}

#[test]
fn raptorq_gives_the_symbols_of_the_raptorq_crate() {
    let rng = &mut Rng::with_seed(2);
    let code = &mut RaptorQ::default();
    // With debug assertions the peer verifies each phase of its work, which limits K here.
    for k in (1..=62).chain([100, 101, 102, 256, 500, 1000]) {
        for &len in symbol_lens(k) {
            let block = Block::random(rng, k, len);
            let esis = spread(rng, k, 0xff_ffff);
            let size = block.bytes.len() as u64;
            let oti = raptorq::ObjectTransmissionInformation::new(size, len as u16, 1, 1, 1);
            let peer = raptorq::SourceBlockEncoder::new(0, &oti, &block.bytes);
            let mut expected = Vec::new();
            for &esi in &esis {
                let (id, symbol) = peer.repair_packets(esi - k, 1).remove(0).split();
                assert_eq!(id.encoding_symbol_id(), esi);
                expected.extend(symbol);
            }
            assert!(block.repair(code, &esis) == expected, "K = {k}");
        }
    }
}

/// K symbols of four bytes, from which the known answers were computed.
fn known_block(k: usize) -> Block {
    let bytes = (0..4 * k).map(|i| (7 * i * i + 31 * i + i / 256 + 1) as u8);
    Block { bytes: bytes.collect(), symbol_len: 4 }
}

fn check_known_answers(code: &mut dyn Code, answers: &[(usize, u32, u32)]) {
    for &(k, esi, symbol) in answers {
        let repair = known_block(k).repair(code, &[esi]);
        assert_eq!(repair, symbol.to_be_bytes(), "K = {k}, ESI = {esi}");
    }
}

/// The answers are from the `raptorq` crate 2.0.1, built without debug assertions.
#[test]
fn raptorq_gives_the_known_symbols_of_large_blocks() {
    let answers = [
        (5000, 5000, 0xe756a012),
        (5000, 16777215, 0xb210693f),
        (20000, 20001, 0x5329ed12),
        (56403, 56403, 0xc96b36c5),
        (56403, 16777215, 0xbb63aadb),
    ];
    check_known_answers(&mut RaptorQ::default(), &answers);
}

/// The answers are from zfec 1.6.0.0: `zfec.Encoder(k, 256).encode(symbols, [esi])`.
#[test]
fn reed_solomon_gives_the_symbols_of_zfec() {
    let answers = [
        (1, 1, 0x01275b9d),
        (1, 255, 0x01275b9d),
        (2, 2, 0xc4ff9ed8),
        (2, 3, 0x968acc17),
        (3, 3, 0x850dbf04),
        (3, 254, 0x27bcf2ab),
        (10, 10, 0xf4e6d204),
        (10, 11, 0xcb2db53b),
        (10, 100, 0xaf33a5eb),
        (64, 64, 0x77204d8f),
        (64, 79, 0x0ebc48ae),
        (200, 200, 0xbd354c8a),
        (200, 227, 0xcdef98d9),
        (200, 254, 0x4ac24882),
        (254, 254, 0xcc09a551),
        (255, 255, 0xf8e6e2ec),
    ];
    check_known_answers(&mut ReedSolomon::default(), &answers);
}
