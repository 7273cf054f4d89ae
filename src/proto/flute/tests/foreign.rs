//! What other makers' senders do.

use super::*;
use crate::proto::flute::Filter;
use crate::proto::flute::fec::OtiError;

#[test]
fn an_fdt_is_read_in_any_namespace_or_none() {
    for namespace in ["", r#"xmlns="urn:ietf:params:xml:ns:fdt""#, r#"xmlns="urn:unknown""#] {
        let document = document(60, &entry_with(1, "a", 2, ""))
            .replace("Expires", &format!("{namespace} Expires"));
        let packets = [raw_fdt(1, &[], document.as_bytes()), data(1, b"hi")];
        Listener::new().hear(packets.concat()).assert_got(&[("a", b"hi")]);
    }
}

#[test]
fn an_fdt_with_no_file_is_no_fault_and_withdraws_nothing() {
    let mut listener = Listener::new();
    listener.hear([fdt(1, &entry(1, "a", b"hi")), fdt(2, ""), data(1, b"hi")].concat());
    listener.assert_got(&[("a", b"hi")]);
    assert_eq!(listener.receiver.counts().dropped.len(), 0);
}

#[test]
fn an_fdt_with_only_content_length_leaves_the_rest_to_the_packets() {
    let (long, files) = (noise(1, 950), entry_with(1, "a", 950, "") + &entry_with(2, "b", 2, ""));
    let bare = raw_fdt(1, &[], document(60, &files).replace(OTI, "").as_bytes());
    let packets = [bare, object_packets(1, &fti(950), &long), data(2, b"hi")];
    Listener::new().hear(packets.concat()).assert_got(&[("a", &long), ("b", b"hi")]);
}

#[test]
fn a_later_instance_may_add_the_attributes_that_were_missing() {
    let (bytes, mut listener) = (noise(1, 950), Listener::new());
    listener.hear([fdt(1, r#"<File TOI="1" Content-Location="a"/>"#), data(1, &bytes)].concat());
    assert_eq!(listener.incomplete(), [OtiError::Missing.into()]);
    listener.hear(fdt(2, &entry(1, "a", &bytes))).assert_got(&[("a", &bytes)]);
}

#[test]
fn a_digest_that_is_added_late_is_still_checked() {
    let (bytes, mut listener) = (noise(1, 1_500_000), Listener::new());
    let packets = data(1, &bytes);
    listener.hear(fdt(1, &entry_with(1, "a", bytes.len(), ""))).hear(&packets[..14_000]);
    listener
        .hear(fdt(2, &entry(1, "a", &bytes)))
        .hear(&packets[14_000..])
        .assert_got(&[("a", &bytes)]);
}

#[test]
fn an_fdt_of_many_packets_adds_up_over_its_repetitions() {
    let files: String = (1..=500).map(|toi| entry(toi, &toi.to_string(), b"hi")).collect();
    let packets = fdt(1, &files);
    let mut listener = Listener::new();
    listener.hear(packets.iter().step_by(2)).hear(packets.iter().skip(1).step_by(2).rev());
    listener.hear(data(500, b"hi")).assert_got(&[("500", b"hi")]);
}

#[test]
fn an_fdt_repeated_with_only_a_new_expires_keeps_the_transfer_alive_and_delivers_once() {
    let bytes = noise(1, 1000);
    for file in [entry(1, "a", &bytes), entry_with(1, "a", 1000, "")] {
        let mut listener = Listener::new();
        for (round, packet) in (0..).zip(data(1, &bytes).iter().cycle().take(35)) {
            listener.now = start() + 50 * round as u32 * SECOND;
            listener
                .hear(raw_fdt(1, &[], document(50 * round + 60, &file).as_bytes()))
                .hear([packet]);
        }
        listener.assert_got(&[("a", &bytes)]);
        assert_eq!(listener.incomplete(), []);
    }
}

#[test]
fn an_expired_fdt_is_reported_once_and_used_only_if_expiry_is_ignored() {
    let expired = raw_fdt(1, &[], document(-3601, &entry(1, "a", b"hi")).as_bytes());
    let packets = [expired.clone(), data(1, b"hi"), expired].concat();
    let mut listener = Listener::new();
    listener.hear(&packets).assert_got(&[]);
    assert_eq!(
        (&listener.expired[..], listener.dropped(Dropped::ExpiredFdt)),
        (&[3600 * SECOND][..], 2)
    );

    let config = receiver::Config { ignore_expiry: true, ..Default::default() };
    Listener::with(config).hear(&packets).assert_got(&[("a", b"hi")]);
}

#[test]
fn packets_are_not_read_by_an_fdt_that_has_since_expired() {
    let mut listener = Listener::new();
    listener.hear(fdt(1, &entry(1, "a", b"hi"))).now = start() + 62 * SECOND;
    listener.hear(data(1, b"hi")).assert_got(&[]);
    listener
        .hear(raw_fdt(2, &[], document(120, &entry(1, "a", b"hi")).as_bytes()))
        .assert_got(&[("a", b"hi")]);
}

#[test]
fn several_symbols_in_a_packet_and_a_padded_last_one_are_taken() {
    let bytes = noise(1, 250);
    let packet = [&data(1, &bytes)[0][..16], &bytes, &[0; 50]].concat();
    Listener::new()
        .hear(fdt(1, &entry(1, "a", &bytes)))
        .hear([packet])
        .assert_got(&[("a", &bytes)]);
}

#[test]
fn sessions_are_told_apart_by_source_and_by_tsi_of_any_width() {
    let sessions = [
        ("192.0.2.1:1", 1),
        ("192.0.2.2:1", 1),
        ("192.0.2.1:1", 0x1_0001),
        ("192.0.2.1:1", 1 << 40 | 1),
    ];
    let only_third = Filter { tsi: Some(Tsi(0x1_0001)), source: "192.0.2.1".parse().ok() };
    for (filter, expected) in [(Filter::default(), &[0, 1, 2, 3][..]), (only_third, &[2])] {
        let mut stations =
            sessions.map(|(_, tsi)| Station::new(sender::Config { tsi: Tsi(tsi), ..plain() }));
        for (seed, station) in (0..).zip(&mut stations) {
            station.add("a", &noise(seed, 9000));
        }
        let mut listener = Listener::new();
        listener.receiver.set_filters(vec![filter]);
        for _ in 0..12 {
            for ((from, _), station) in sessions.iter().zip(&mut stations) {
                listener.from = from.parse().unwrap();
                listener.hear(station.next());
            }
        }
        let contents: Vec<_> = expected.iter().map(|&seed| noise(seed, 9000)).collect();
        listener.assert_got(&contents.iter().map(|bytes| ("a", &bytes[..])).collect::<Vec<_>>());
    }
}
