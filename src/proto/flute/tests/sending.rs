//! What our sender puts on the air.

use std::collections::{HashMap, HashSet};
use std::io;

use super::*;
use crate::proto::flute::storage::ReadAt;

/// The distinct FDT instances among `packets`, each checked to be the same in every copy.
fn instances(packets: &[Vec<u8>]) -> Vec<(u32, FdtInstance)> {
    let (mut order, mut symbols) = (Vec::new(), HashMap::new());
    for packet in packets.iter().filter(|packet| is_fdt(packet)) {
        let (header, payload) = Header::read(packet).unwrap();
        let id = header.extensions.fdt.unwrap().1.get();
        let first = *symbols.entry((id, &payload[..4])).or_insert_with(|| {
            if order.last().is_none_or(|(last, _)| *last != id) {
                order.push((id, Vec::new()));
            }
            order.last_mut().unwrap().1.extend_from_slice(&payload[4..]);
            packet
        });
        assert_eq!(first, packet, "instance {id} changed between copies");
    }
    order.into_iter().map(|(id, document)| (id, FdtInstance::read(&document).unwrap().0)).collect()
}

#[test]
fn files_of_every_awkward_length_arrive_in_every_profile() {
    for profile in [Profile::Mbms, Profile::Plain(Version::V1), Profile::Plain(Version::V2)] {
        let symbol = usize::from(config(profile).symbol_room());
        for len in [0, 1, symbol - 1, symbol, symbol + 1, 64 * symbol, 64 * symbol + 1, 2_500_000] {
            let (mut station, bytes) = (Station::new(config(profile)), noise(1, len));
            station.add("a", &bytes);
            let packets = station.all();
            assert!(packets.iter().all(|packet| packet.len() <= 1472));
            Listener::new().hear(&packets).assert_got(&[("a", &bytes)]);
            assert_eq!(station.sent, [1]);
        }
    }
}

#[test]
fn a_file_beyond_4_gib_is_numbered_to_its_last_byte() {
    struct Offsets;
    impl ReadAt for Offsets {
        fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
            let last = buffer.len() - 8;
            buffer[last..].copy_from_slice(&(offset + last as u64).to_be_bytes());
            Ok(())
        }
    }
    let config = sender::Config { max_datagram: 65_016, ..config(Profile::Mbms) };
    let (len, mut station) = (70_000 * 65_000 + 8, Station::new(config));
    let file = File { location: "a".into(), ..File::default() };
    let object = Object::new(file, Arc::new(Offsets), len);
    station.sender.add(Handle(1), object).unwrap();
    let last = std::iter::from_fn(|| station.next()).find(|packet| header(packet).close_object);
    // 70,001 symbols make 1,094 blocks, of which the last has 63.
    let expected = [&[0x04, 0x45, 0, 62], &(len - 8).to_be_bytes()[..]].concat();
    assert_eq!(last.unwrap()[12..], expected);
}

#[test]
fn mbms_packets_keep_to_ts_26_346() {
    let mut station = Station::new(config(Profile::Mbms));
    station.add("a", &noise(1, 5000));
    let mut packets = station.all();
    station.sender.close(station.now);
    packets.extend(station.all());
    for packet in &packets {
        assert_eq!([packet[0], packet[1] & !3], [0x10, 0x10], "16-bit TSI and TOI, no time words");
        assert_eq!(packet[3..8], [0; 5], "Null-FEC, and no congestion control");
        let extensions = header(packet).extensions;
        assert_eq!(extensions.fti.is_some(), is_fdt(packet));
        assert_eq!(
            extensions.fdt.map(|(version, _)| version),
            is_fdt(packet).then_some(Version::V1)
        );
        assert_eq!(extensions.cenc, None);
    }
    assert!(header(packets.last().unwrap()).close_session);
}

#[test]
fn only_the_very_last_packets_close_the_object_and_the_session() {
    let mut station =
        Station::new(sender::Config { passes: 2, ..config(Profile::Plain(Version::V2)) });
    station.add("a", &noise(1, 5000));
    let packets = station.all();
    let closes: Vec<_> =
        packets.iter().filter(|p| !is_fdt(p)).map(|p| header(p).close_object).collect();
    assert_eq!(closes, [false, false, false, false, false, false, false, true]);
    assert!(packets.iter().all(|packet| !header(packet).close_session));
    assert_eq!(header(&packets[0]).extensions.fdt.unwrap().0, Version::V2);

    station.sender.close(station.now);
    // RFC 6726 §3.1: with no payload it has no TOI.
    assert_eq!(station.all(), [[0x10, 0x82, 3, 0, 0, 0, 0, 0, 0, 0, 0, 1]; 3]);
}

#[test]
fn the_fdt_goes_before_among_and_after_the_data() {
    let mut station = Station::new(plain());
    station.add("a", &noise(1, 2_500_000));
    let packets = station.all();
    let mut kinds: Vec<_> = packets.iter().map(|packet| is_fdt(packet)).collect();
    kinds.dedup();
    assert_eq!(kinds, [true, false, true, false, true, false, true]);
    assert_eq!(instances(&packets).len(), 1);
}

#[test]
fn ten_thousand_small_files_all_arrive_under_small_fdts() {
    let mut station = Station::new(config(Profile::Mbms));
    for index in 0..10_000 {
        station.add(&index.to_string(), index.to_string().as_bytes());
    }
    let packets = station.all();
    assert!(
        instances(&packets).iter().all(|(_, instance)| (1..=16).contains(&instance.files.len()))
    );
    let mut listener = Listener::new();
    listener.hear(&packets);
    assert!(listener.files.iter().all(|(name, bytes)| name.as_bytes() == bytes));
    assert_eq!(listener.files.iter().collect::<HashSet<_>>().len(), 10_000);
    assert_eq!((listener.files.len(), station.sent.len()), (10_000, 10_000));
}

#[test]
fn a_small_file_overtakes_any_number_of_large_ones() {
    let mut station = Station::new(plain());
    for name in ["a", "b", "c"] {
        station.add(name, &noise(1, 2_000_000));
    }
    let mut listener = Listener::new();
    listener.hear((0..100).map(|_| station.next().unwrap()));
    station.add("small", b"news");
    listener.hear((0..5).map(|_| station.next().unwrap())).assert_got(&[("small", b"news")]);
}

#[test]
fn versions_of_a_file_go_out_in_order_whatever_their_size() {
    let (mut station, large) = (Station::new(plain()), noise(1, 300_000));
    station.add("a", &large);
    station.add("a", b"second");
    station.add("a", b"third");
    Listener::new().hear(station.all()).assert_got(&[
        ("a", &large),
        ("a", b"second"),
        ("a", b"third"),
    ]);
}

#[test]
fn a_long_transfer_renews_its_fdt_before_it_expires_even_in_2036() {
    let wrap = UNIX_EPOCH + 2_085_978_496 * SECOND;
    for wall in [start().wall, wrap - 400 * SECOND] {
        let (mut station, mut listener, bytes) =
            (Station::new(plain()), Listener::new(), noise(1, 1_400_000));
        (station.now.wall, station.spacing) = (wall, SECOND);
        station.add("a", &bytes);
        station.send_to(&mut listener);
        listener.assert_got(&[("a", &bytes)]);
        assert_eq!((listener.expired.len(), listener.dropped(Dropped::Undescribed)), (0, 0));
    }
}

#[test]
fn tois_and_instance_ids_wrap() {
    let mut station = Station::numbered_from(config(Profile::Mbms), 65_534, (1 << 20) - 2);
    for version in ["1", "2", "3", "4"] {
        station.add("a", version.as_bytes());
    }
    let packets = station.all();
    let numbers: Vec<_> =
        instances(&packets).iter().map(|(id, fdt)| (*id, fdt.files[0].0.0)).collect();
    assert_eq!(numbers, [(0xf_fffe, 65_534), (0xf_ffff, 65_535), (0, 1), (1, 2)]);
    Listener::new().hear(&packets).assert_got(&[
        ("a", b"1"),
        ("a", b"2"),
        ("a", b"3"),
        ("a", b"4"),
    ]);
}

#[test]
fn a_toi_is_not_used_again_while_an_fdt_that_names_it_is_live() {
    let mut station = Station::new(config(Profile::Mbms));
    for index in 0..65_540 {
        station.add(&index.to_string(), b"");
    }
    let mut uses = Vec::new();
    while let Some(packet) = station.next() {
        if header(&packet).toi == Some(Toi(1)) {
            uses.push(station.now.instant);
        }
    }
    assert_eq!((uses.len(), station.sent.len()), (2, 65_540));
    assert!(uses[1] - uses[0] > 300 * SECOND);
}

#[test]
fn a_cancelled_file_stops_wherever_it_is_and_a_sent_one_cannot_be() {
    let mut station = Station::new(plain());
    let [on_air, queued, later_version] =
        ["a", "b", "a"].map(|name| station.add(name, &noise(1, 300_000)));
    let kept = station.add("a", b"kept");
    let mut listener = Listener::new();
    listener.hear((0..20).map(|_| station.next().unwrap()));
    assert!([queued, later_version, on_air].iter().all(|&handle| station.sender.cancel(handle)));
    let rest = station.all();
    assert_eq!(rest.iter().filter(|packet| !is_fdt(packet)).count(), 1);
    listener.hear(rest).assert_got(&[("a", b"kept")]);
    assert!(!station.sender.cancel(kept) && station.sender.is_idle());
    assert_eq!(station.sent, [kept.0]);
}

#[test]
fn an_unreadable_file_fails_alone() {
    let mut station = Station::new(plain());
    let file = File { location: "gone".into(), ..File::default() };
    let object = Object::new(file, Arc::new(Memory::default()), 9);
    station.sender.add(Handle(9), object).unwrap();
    station.add("a", b"fine");
    Listener::new().hear(station.all()).assert_got(&[("a", b"fine")]);
    assert_eq!(station.sent, [1]);
}

#[test]
fn a_digest_may_follow_the_data_and_the_file_waits_for_it() {
    let bytes = noise(1, 2_500_000);
    // Before the data, among it and after it; and last, a wrong one.
    for (packets_first, hashed) in
        [(0, &bytes[..]), (900, &bytes), (usize::MAX, &bytes), (usize::MAX, b"other")]
    {
        let (mut station, mut listener) = (Station::new(plain()), Listener::new());
        let (location, content_length) = ("a".into(), Some(bytes.len() as u64));
        let file = File { location, content_length, digest_follows: true, ..File::default() };
        let source = Arc::new(Memory::from(bytes.clone()));
        station.sender.add(Handle(1), Object::new(file, source, bytes.len() as u64)).unwrap();
        listener.hear(std::iter::from_fn(|| station.next()).take(packets_first)).assert_got(&[]);
        assert_eq!(listener.incomplete() == [Fault::NoDigest], packets_first == usize::MAX);
        assert!(station.sent.is_empty());

        station.sender.set_digest(Handle(1), md5::Md5::digest(hashed).into());
        let rest = station.all();
        assert!(rest.iter().filter(|packet| is_fdt(packet)).count() >= 3 && station.sent == [1]);
        listener.hear(rest);
        assert_eq!(
            (listener.files.len(), listener.faults.len()),
            if hashed == bytes { (1, 0) } else { (0, 1) }
        );
    }
}
