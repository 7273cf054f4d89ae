//! Input that no honest sender makes.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

/// A session with every feature in it, to be damaged.
fn specimen() -> Packets {
    let (text, bytes) = ([b'x'; 3000], noise(1, 1950));
    let packed = compress("gzip", &text);
    let gzip = format!(
        r#"Content-Encoding="gzip" Transfer-Length="{}" {}"#,
        packed.len(),
        md5_attribute(&text)
    );
    let files =
        entry(1, "a", &bytes) + &entry_with(2, "b", text.len(), &gzip) + &entry(3, "c", &bytes);
    [
        fdt(1, &files),
        data(1, &bytes),
        data(2, &packed),
        object_packets(3, &fti(bytes.len()), &bytes),
    ]
    .concat()
}

#[track_caller]
fn assert_still_works(listener: &mut Listener) {
    listener.files.clear();
    listener.from = "192.0.2.99:1".parse().unwrap();
    listener.hear(announced(1, 1, "after", b"fine")).assert_got(&[("after", b"fine")]);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1500,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn damaged_sessions_cause_no_panic(edits in prop::collection::vec(any::<(usize, usize, u8, bool)>(), 1..6)) {
        let mut packets = specimen();
        for (packet, position, value, in_header) in edits {
            let count = packets.len();
            let packet = &mut packets[packet % count];
            let reach = if in_header { packet.len().min(36) } else { packet.len() };
            packet[position % reach] = value;
        }
        // The spools here are memory, so what a damaged length may claim is kept small.
        let mut listener = Listener::with(receiver::Config { max_file_size: 1 << 20, ..Default::default() });
        assert_still_works(listener.hear(packets));
    }

    #[test]
    fn random_packets_cause_no_panic(flags: u8, words in 0..12u8, rest in prop::collection::vec(any::<u8>(), 0..80)) {
        let mut listener = Listener::with(receiver::Config { max_file_size: 1 << 20, ..Default::default() });
        listener.hear([&rest, &[&[0x10, flags, words, 0], &rest[..]].concat()]).assert_got(&[]);
    }
}

#[test]
fn each_kind_of_bad_packet_is_counted_by_its_reason() {
    let mut listener = Listener::new();
    listener.hear(fdt(1, &(entry(1, "a", &[1; 250]) + r#"<File TOI="x"/>"#)));
    let good = &data(1, &[1; 250])[0];
    let edited = |at: usize, value: u8| [&good[..at], &[value], &good[at + 1..]].concat();
    listener.hear([b"not FLUTE".to_vec(), edited(0, 0x20), edited(11, 0)]);
    listener.hear([edited(13, 9), edited(15, 9), good[..50].to_vec(), good[..14].to_vec()]);
    listener.hear(object_packets(7, &[&fti(9)[..10], &[0; 6]].concat(), b"no symbol length"));
    listener.hear(raw_fdt(2, &[], b"<FDT-Instance")).hear(raw_fdt(3, &[], b"<html/>"));
    let expected = [
        (Dropped::Malformed, 3),
        (Dropped::BadFec, 1),
        (Dropped::Misfit, 4),
        (Dropped::BadFdt, 2),
        (Dropped::BadFdtEntry, 1),
    ];
    assert_eq!(listener.receiver.counts().dropped, expected.into());
    listener.hear(data(1, &[1; 250])).assert_got(&[("a", &[1; 250])]);
}

#[test]
fn an_fdt_that_unpacks_without_end_is_refused() {
    let bomb = compress("gzip", document(60, &" ".repeat(17 << 20)).as_bytes());
    let mut listener = Listener::new();
    assert_eq!(listener.hear(raw_fdt(1, &[193, 3, 0, 0], &bomb)).dropped(Dropped::BadFdt), 1);
    assert_still_works(&mut listener);
}

#[test]
fn floods_are_forgotten_and_a_transfer_that_goes_on_survives_them() {
    let (bytes, mut listener) = (noise(1, 10_000), Listener::new());
    let honest = listener.from;
    listener.hear(fdt(1, &entry(1, "a", &bytes)));
    for (round, packet) in (0..).zip(data(1, &bytes)) {
        listener.now = listener.now + SECOND / 100;
        for stranger in 0..=255 {
            listener.from = ([10, 0, round, stranger], 1).into();
            let unfinished_fdt = fdt(1, &entry(1, "x", b"x")).swap_remove(0);
            let unfinished_object = object_packets(1, &fti(200), &[0; 200]).swap_remove(0);
            let undescribed = [&data(2, b"x")[0][..], &[0; 1300]].concat();
            listener.hear([unfinished_fdt, unfinished_object, undescribed]);
        }
        listener.from = honest;
        listener.hear([packet]);
    }
    listener.assert_got(&[("a", &bytes)]);
    assert!(listener.dropped(Dropped::Undescribed) > 10_000);
    assert!(
        listener.faults.len() > 2000
            && listener.faults.iter().all(|fault| *fault == Fault::Crowded)
    );
}

#[test]
fn the_largest_fdt_fits_and_its_files_all_arrive() {
    let files: String =
        (1..=50_000).map(|toi| entry_with(toi, &format!("file:///{toi}"), 0, "")).collect();
    let mut listener = Listener::new();
    listener.hear(fdt(1, &files));
    assert_eq!((listener.files.len(), listener.faults.len()), (50_000, 0));
}

#[test]
fn a_file_that_is_not_of_its_content_length_is_refused() {
    let mut listener = Listener::new();
    listener
        .hear(fdt(1, &entry_with(1, "a", 10, r#"Transfer-Length="2""#)))
        .hear(data(1, b"hi"))
        .assert_got(&[]);
    assert_eq!(listener.faults, [Fault::WrongLength]);
}
