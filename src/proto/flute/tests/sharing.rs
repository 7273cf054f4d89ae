//! Carousels, priorities, and pushes that share a location.

use super::*;
use crate::proto::schedule::{Priority, Share};

fn carousel(object: &mut Object) {
    object.carousel = true;
}

#[test]
fn a_receiver_adds_up_the_turns_of_a_carousel_and_delivers_once() {
    let (mut station, mut listener, bytes) =
        (Station::new(plain()), Listener::new(), noise(1, 90_000));
    let handle = station.add_with("a", &bytes, carousel);
    for turn in 0..5 {
        let packets = station.all();
        assert!(!packets.iter().any(|packet| header(packet).close_object));
        // A third of the data each time.
        listener.hear(
            packets
                .iter()
                .enumerate()
                .filter(|(i, p)| is_fdt(p) || i % 3 == turn % 3)
                .map(|(_, p)| p),
        );
        assert_eq!(listener.files.len(), usize::from(turn >= 2));
        assert!(station.sender.again(handle));
    }
    listener.assert_got(&[("a", &bytes)]);
    assert!(
        station.sender.cancel(handle) && station.all().is_empty() && !station.sender.again(handle)
    );
}

#[test]
fn a_resting_carousel_holds_up_no_other_version() {
    let mut station = Station::new(plain());
    station.add_with("a", b"old", carousel);
    station.add("a", b"new");
    Listener::new().hear(station.all()).assert_got(&[("a", b"old"), ("a", b"new")]);
}

#[test]
fn carousels_give_up_their_tois_rather_than_stall_the_session() {
    let mut station = Station::new(config(Profile::Mbms));
    station.spacing = Duration::ZERO;
    // One in every slice of the numbers.
    for index in 0..66_000 {
        station.add_with(&index.to_string(), b"", |object| object.carousel = index % 200 == 0);
    }
    while station.next().is_some() {}
    assert_eq!(station.sent.len(), 66_000);
    assert!(station.sender.again(Handle(1)));
    Listener { now: station.now, ..Listener::new() }.hear(station.all()).assert_got(&[("0", b"")]);
}

#[test]
fn shares_divide_the_rate_by_priority_however_many_files_they_have() {
    let mut station = Station::new(plain());
    let shares = [Priority::Low, Priority::Medium, Priority::High].map(Share::new);
    let mut meters = Vec::new();
    for (index, sizes) in [&[30_000, 100_000, 500_000, 2_000_000][..], &[3_000_000], &[3_000_000]]
        .into_iter()
        .enumerate()
    {
        for &size in sizes {
            station.add_with(&format!("{index} {size}"), &vec![0; size], |object| {
                object.share = Some(shares[index].clone());
                meters.push((index, Arc::clone(&object.meter)));
            });
        }
    }
    let sent = || {
        [0, 1, 2].map(|share| {
            meters.iter().filter(|m| m.0 == share).map(|m| m.1.packets()).sum::<u64>() as f64
        })
    };
    let mut assert_ratios = |expected: [f64; 3]| {
        let before = sent();
        (0..1400).for_each(|_| drop(station.next()));
        let gained = [0, 1, 2].map(|share| sent()[share] - before[share]);
        for share in 0..3 {
            assert!((gained[share] / gained[1] / expected[share] - 1.0).abs() < 0.03, "{gained:?}");
        }
    };
    assert_ratios([0.5, 1.0, 2.0]);
    shares[2].set(Priority::Low);
    assert_ratios([0.5, 1.0, 0.5]);
}

#[test]
fn the_estimate_of_an_objects_cost_is_near_what_is_sent() {
    for (fec, size) in
        [(Fec::Null, 100), (Fec::Null, 3_000_000), (Fec::Raptor, 20_000), (Fec::RaptorQ, 3_000_000)]
    {
        let config = sender::Config {
            protection: Protection::new(fec, Default::default(), 2),
            passes: 2,
            ..plain()
        };
        let mut station = Station::new(config);
        station.add(&"a".repeat(300), &vec![0; size]);
        let sent: usize = station.all().iter().map(|packet| packet.len() + 28).sum();
        let error = config.wire_bytes(size as u64, 28).unwrap() as f64 / sent as f64 - 1.0;
        assert!(error.abs() < if size > 1_000_000 { 0.005 } else { 0.1 }, "{fec} {size}: {error}");
    }
}

#[test]
fn a_bcast_push_that_finishes_late_is_no_older_version_of_another() {
    let mut station = Station::new(plain());
    for (id, bytes) in [("1", noise(1, 5000)), ("2", noise(2, 50))] {
        station.add_with("http://h/news", &bytes, |object| {
            (object.file.channel, object.file.push_id) =
                (Some("http://h/news".into()), Some(id.into()));
        });
    }
    let mut packets = station.all();
    let first_data = packets.iter().position(|packet| !is_fdt(packet)).unwrap();
    let late = packets.remove(first_data);
    let expected = [("http://h/news", &noise(2, 50)[..]), ("http://h/news", &noise(1, 5000)[..])];
    Listener::new().hear(packets).hear([late]).assert_got(&expected);
}
