//! Versions of a file, and senders that start again with the same numbers.

use super::*;

const CLOSE: [u8; 12] = [0x10, 0x82, 3, 0, 0, 0, 0, 0, 0, 0, 0, 1];

fn anonymous(id: u32, expires: i32, bytes: &[u8]) -> Packets {
    let document = document(expires, &entry_with(1, "a", bytes.len(), ""));
    [raw_fdt(id, &[], document.as_bytes()), data(1, bytes)].concat()
}

#[test]
fn the_version_in_the_higher_instance_wins_whichever_comes_first() {
    for (old_id, new_id) in [(4, 5), ((1 << 20) - 1, 0)] {
        // The newer version has the lower TOI, which must not matter.
        let (old, new) = (announced(old_id, 9, "a", b"old"), announced(new_id, 2, "a", b"new"));
        Listener::new()
            .hear(&old)
            .hear(&new)
            .hear(&old)
            .assert_got(&[("a", b"old"), ("a", b"new")]);
        let mut listener = Listener::new();
        listener.hear(&new).hear(&old).assert_got(&[("a", b"new")]);
        assert_eq!(
            (listener.incomplete(), listener.dropped(Dropped::OutdatedVersion)),
            (vec![], 1)
        );
    }
}

#[test]
fn an_older_version_that_finishes_late_does_not_replace_the_newer() {
    let old = announced(1, 1, "a", &[1; 250]);
    let (most, last) = old.split_at(old.len() - 1);
    Listener::new()
        .hear(most)
        .hear(announced(2, 2, "a", b"new"))
        .hear(last)
        .assert_got(&[("a", b"new")]);
}

#[test]
fn an_instance_that_lists_both_versions_keeps_their_order() {
    let both = entry(2, "a", b"new") + &entry(9, "a", b"old");
    let packets = [
        fdt(1, &entry(9, "a", b"old")),
        fdt(2, &both),
        data(2, b"new"),
        fdt(3, &both),
        data(9, b"old"),
    ];
    Listener::new().hear(packets.concat()).assert_got(&[("a", b"new")]);
}

#[test]
fn a_newer_version_waits_for_an_older_one_that_is_only_being_verified() {
    let mut listener = Listener::new();
    listener.queue([announced(1, 1, "a", b"old"), announced(2, 2, "a", b"new")].concat());
    let jobs: Vec<_> = std::iter::from_fn(|| listener.receiver.poll_job()).collect();
    assert_eq!(jobs.len(), 2);
    for job in jobs.into_iter().rev() {
        listener.receiver.handle_finished(job.run(&mut listener.workbench));
    }
    listener.work();
    listener.assert_got(&[("a", b"old"), ("a", b"new")]);
}

#[test]
fn other_content_under_the_same_instance_id_and_toi_is_delivered() {
    let mut listener = Listener::new();
    for (name, bytes) in [("a", b"one"), ("a", b"two"), ("b", b"two"), ("b", b"two")] {
        listener.hear(announced(0, 1, name, bytes));
    }
    listener.assert_got(&[("a", b"one"), ("a", b"two"), ("b", b"two")]);
}

#[test]
fn a_restart_in_the_middle_of_a_file_mixes_nothing_into_the_next() {
    let (old, new) = (announced(0, 1, "a", &[1; 950]), announced(0, 1, "a", &[2; 950]));
    let mut listener = Listener::new();
    listener.hear(&old[..8]).hear(new).assert_got(&[("a", &[2; 950])]);
    assert!(matches!(listener.faults[..], [Fault::Missing { .. }]));
}

#[test]
fn a_restarted_senders_low_instance_outranks_its_predecessors_high_one() {
    let run = |first: &[u8], second: &[u8]| {
        [announced(0, 1, "a", first), announced(1, 2, "a", second)].concat()
    };
    let mut listener = Listener::new();
    listener.hear(run(b"1", b"2")).hear(announced(0, 1, "a", b"3"));
    listener.assert_got(&[("a", b"1"), ("a", b"2"), ("a", b"3")]);

    // Having joined late, this one sees no number twice: only the port and the expiry tell.
    let mut listener = Listener::new();
    listener.hear(announced(57, 58, "a", b"old")).from.set_port(5001);
    listener
        .hear(raw_fdt(0, &[], document(70, &entry(1, "a", b"new")).as_bytes()))
        .hear(data(1, b"new"));
    listener.assert_got(&[("a", b"old"), ("a", b"new")]);
}

#[test]
fn a_restarted_sender_may_go_back_to_its_first_version() {
    let mut listener = Listener::new();
    listener.hear(announced(0, 1, "a", b"1")).hear(announced(1, 2, "a", b"2")).hear([CLOSE]);
    listener.from.set_port(5001);
    listener.hear(announced(0, 1, "a", b"1")).assert_got(&[("a", b"1"), ("a", b"2"), ("a", b"1")]);
}

#[test]
fn with_no_digest_the_bytes_tell_new_content_from_a_repeat() {
    let mut listener = Listener::new();
    listener
        .hear(anonymous(0, 60, b"one"))
        .hear(anonymous(0, 61, b"one"))
        .hear(anonymous(0, 62, b"two"));
    listener.from.set_port(5001);
    listener.hear(anonymous(0, 62, b"tri")).assert_got(&[
        ("a", b"one"),
        ("a", b"two"),
        ("a", b"tri"),
    ]);
    assert_eq!(listener.incomplete(), []);
}

#[test]
fn with_no_digest_a_restart_discards_the_unfinished_file() {
    let (old, mut listener) = (anonymous(0, 60, &[1; 950]), Listener::new());
    listener.hear(&old[..old.len() - 1]).hear([CLOSE]);
    listener.hear(anonymous(0, 61, &[2; 950])).assert_got(&[("a", &[2; 950])]);
}

#[test]
fn a_restarted_senders_data_is_kept_even_if_its_first_fdt_is_lost() {
    let mut listener = Listener::new();
    listener.hear(announced(0, 1, "a", b"one")).from.set_port(5001);
    listener.hear(data(1, b"two")).hear(fdt(0, &entry(1, "a", b"two")));
    listener.assert_got(&[("a", b"one"), ("a", b"two")]);
}

#[test]
fn a_file_that_is_still_being_verified_survives_the_reuse_of_its_toi() {
    let mut listener = Listener::new();
    listener.queue(
        [announced(0, 1, "a", b"one"), announced(0, 1, "b", b"two"), announced(0, 1, "a", b"tri")]
            .concat(),
    );
    listener.work();
    listener.assert_got(&[("a", b"one"), ("b", b"two"), ("a", b"tri")]);
}

#[test]
fn a_restarted_sender_that_now_gives_no_digest_is_not_held_to_the_old_one() {
    let mut listener = Listener::new();
    listener.hear(announced(0, 1, "a", b"one")).hear(anonymous(0, 60, b"two"));
    listener.hear(announced(0, 1, "a", b"tri")).assert_got(&[
        ("a", b"one"),
        ("a", b"two"),
        ("a", b"tri"),
    ]);
}

#[test]
fn a_restarted_senders_data_is_not_spliced_into_the_unfinished_file_when_its_fdt_is_lost() {
    for identify in [|bytes: &[u8]| md5_attribute(bytes), |_: &[u8]| String::new()] {
        let table = |expires, bytes| {
            raw_fdt(
                0,
                &[],
                document(expires, &entry_with(1, "a", 950, &identify(bytes))).as_bytes(),
            )
        };
        let mut listener = Listener::new();
        listener.hear(table(60, &[1; 950])).hear(&data(1, &[1; 950])[..4]).from.set_port(5001);
        listener
            .hear(data(1, &[2; 950]))
            .hear(table(61, &[2; 950]))
            .assert_got(&[("a", &[2; 950])]);
    }
}

#[test]
fn a_sender_that_only_changes_its_port_is_believed_after_a_while() {
    let (packets, mut listener) = (announced(0, 1, "a", &[1; 950]), Listener::new());
    let (most, rest) = packets.split_at(packets.len() - 3);
    listener.hear(most).from.set_port(5001);
    listener.hear(rest).receiver.handle_tick(start() + 2 * SECOND);
    listener.work();
    listener.assert_got(&[("a", &[1; 950])]);
}

#[test]
fn data_that_no_fdt_named_is_not_adopted_by_a_later_senders_file() {
    let mut listener = Listener::new();
    listener.hear(&object_packets(1, &fti(950), &[1; 950])[6..]).from.set_port(5001);
    listener.now = start() + 30 * SECOND;
    listener.hear(anonymous(0, 60, &[2; 950])).assert_got(&[("a", &[2; 950])]);
}

#[test]
fn with_no_digest_and_the_same_port_a_restart_shows_in_the_bytes_or_the_expiry() {
    let old = anonymous(0, 60, &[1; 950]);
    Listener::new()
        .hear(&old[..old.len() - 3])
        .hear(anonymous(0, 61, &[2; 950]))
        .assert_got(&[("a", &[2; 950])]);

    let mut listener = Listener::new();
    listener.hear(&old[..3]).hear(&old[old.len() - 3..]).now = start() + 100 * SECOND;
    listener.hear(anonymous(7, 200, &[2; 950])).assert_got(&[("a", &[2; 950])]);
}

#[test]
fn a_low_instance_is_a_restart_if_it_outlasts_the_high_one_or_comes_later_from_another_port() {
    for (port, expires) in [(5000, 70), (5001, 30)] {
        let mut listener = Listener::new();
        listener.hear(announced(50, 51, "a", b"old")).from.set_port(port);
        listener.now = start() + 10 * SECOND;
        listener
            .hear(raw_fdt(1, &[], document(expires, &entry(1, "a", b"new")).as_bytes()))
            .hear(data(1, b"new"));
        listener.assert_got(&[("a", b"old"), ("a", b"new")]);
    }
}

#[test]
fn the_same_file_may_come_again_in_other_symbols() {
    let (bytes, mut listener) = (noise(1, 150), Listener::new());
    let table = fdt(0, &entry(1, "a", &bytes));
    let mut in_one = [&object_packets(1, &fti(150), &bytes)[0][..32], &bytes].concat();
    in_one[23] = 150;
    listener
        .hear(&table)
        .hear(&object_packets(1, &fti(150), &bytes)[..1])
        .hear([in_one])
        .hear(table);
    listener.assert_got(&[("a", &bytes)]);
}
