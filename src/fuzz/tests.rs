//! Each target on its samples, whole and damaged.

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed, TestError, TestRunner};

use super::*;

/// What parsers trip over.
#[rustfmt::skip]
const SNAGS: [&[u8]; 20] = [
    b"\0", b"\xff", b"\xff\xff\xff\xff", b"\x80", b"\x1f", b"\r\n", b"\n", b" ", b"\"", b"<", b"&#0;", b";", b"=",
    b"%", b"-", b"0", b"4294967295", b"18446744073709551615", b"\xc3\xa9", b"\xef\xbb\xbf",
];

#[derive(Clone, Debug)]
enum Edit {
    Set(u8),
    Insert(&'static [u8]),
    Overwrite(&'static [u8]),
    Remove(usize),
    Repeat(usize),
    Cut,
}

fn edits() -> impl Strategy<Value = Vec<(Index, Edit)>> {
    let snag = || prop::sample::select(&SNAGS[..]);
    let edit = prop_oneof![
        4 => any::<u8>().prop_map(Edit::Set),
        2 => snag().prop_map(Edit::Insert),
        3 => snag().prop_map(Edit::Overwrite),
        2 => (1..16usize).prop_map(Edit::Remove),
        2 => (1..64usize).prop_map(Edit::Repeat),
        1 => Just(Edit::Cut),
    ];
    prop::collection::vec((any::<Index>(), edit), 1..4)
}

fn damage(sample: &[u8], edits: &[(Index, Edit)]) -> Vec<u8> {
    let mut bytes = sample.to_vec();
    for (at, edit) in edits {
        let at = at.index(bytes.len() + 1);
        let (len, new) = match *edit {
            Edit::Set(byte) => (1, vec![byte]),
            Edit::Insert(snag) => (0, snag.into()),
            Edit::Overwrite(snag) => (snag.len(), snag.into()),
            Edit::Remove(len) => (len, Vec::new()),
            Edit::Repeat(len) => (0, bytes[at.saturating_sub(len)..at].into()),
            Edit::Cut => (bytes.len(), Vec::new()),
        };
        bytes.splice(at..bytes.len().min(at + len), new);
    }
    bytes
}

#[test]
fn every_sample_is_read() {
    let refused = |target: &'static Target| {
        let samples = (target.samples)().into_iter();
        samples
            .filter(|sample| (target.check)(sample).is_none())
            .map(|sample| format!("{}: {}", target.name, sample.escape_ascii()))
    };
    assert_eq!(targets().flat_map(refused).collect::<Vec<_>>(), [""; 0]);
}

/// `PROPTEST_CASES` sets how many inputs each target gets.
#[test]
fn damaged_samples_cause_no_panic_and_what_is_read_of_them_is_written_truly() {
    let fault = |target: &Target| {
        let config = Config {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            max_shrink_iters: 0,
            ..Config::default()
        };
        let samples = (target.samples)();
        let result = TestRunner::new(config).run(&(0..samples.len(), edits()), |(index, edits)| {
            let input = damage(&samples[index], &edits);
            let is_sound = std::panic::catch_unwind(|| (target.check)(&input)).is_ok();
            prop_assert!(is_sound, "{}: b\"{}\"", target.name, input.escape_ascii());
            Ok(())
        });
        result.err().map(|(TestError::Fail(why, _) | TestError::Abort(why))| why.to_string())
    };
    let faults: Vec<_> = targets().filter_map(fault).collect();
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}
