//! `pushcast-receiver`: captures, its output folder, and what it tells the tester.

use std::os::unix::fs::symlink;

use sha2::{Digest, Sha256};

use crate::support::packets::{Packets, file, file_until, pcap, unix_now};
use crate::support::*;

fn replay(site: &Site, packets: &[Packets], line: &str) -> Ended {
    site.write("capture.pcap", pcap(unix_now(), &packets.concat()));
    site.run(RECEIVER, &format!("capture.pcap --out out {line}"))
}

#[test]
fn an_old_capture_replays_by_its_own_clock() {
    let (site, in_2010) = (Site::new(), 1_262_304_000);
    site.write("old.pcap", pcap(in_2010, &file_until(in_2010 + 10, 1, "a", "", b"old")));
    site.run(RECEIVER, "old.pcap --out out").ok();
    site.assert_holds("out/a", "old");
}

#[test]
fn an_expired_fdt_is_explained_and_the_switch_that_it_names_works() {
    let (site, packets) = (Site::new(), [file_until(unix_now() - 7200, 1, "a", "", b"late")]);
    let ended = replay(&site, &packets, "").fails_with("had expired 2 hours before it came");
    assert_has(&ended.stderr, "--ignore-expiry");
    assert_eq!(site.list("out"), [""; 0]);
    replay(&site, &packets, "--ignore-expiry").ok();
    site.assert_holds("out/a", "late");
}

#[test]
fn the_end_says_what_came_what_is_incomplete_and_what_was_lost() {
    let (site, mut holed) = (Site::new(), file(2, "holed", &noise(1, 9500)));
    holed.drain(3..6);
    let wrong =
        file_until(unix_now() + 60, 3, "wrong", r#"Content-MD5="SfaKXIST7CwL9ImCHCH8Ow==""#, b"ho");
    let packets = [file(1, "whole", b"hi"), holed, wrong, vec![b"noise".into()]];
    let ended = replay(&site, &packets, "").fails_with("the capture ends on an incomplete file");
    for line in [
        "received 1 file, 2 B; 2 incomplete",
        "holed: 3 of its 10 symbols are missing",
        "wrong: its digest does not match Content-MD5",
        "packets: 13 arrived, 3 lost on the way, 0 dropped by this host",
        "packets that are not FLUTE: 1",
    ] {
        assert_has(&ended.stderr, line);
    }
    assert_eq!(site.list("out"), ["whole"]);
    assert!(!site.path("out/.pushcast/unfinished").exists());
}

#[test]
fn a_damaged_capture_gives_what_it_has_and_fails() {
    let (site, whole) =
        (Site::new(), pcap(unix_now(), &[file(1, "a", b"hi"), file(2, "b", b"ho")].concat()));
    let mut huge_record = whole.clone();
    huge_record.extend([0xff; 16]);
    for (capture, after) in [(&whole[..whole.len() - 1], 3), (&huge_record, 4)] {
        site.write("cut.pcap", capture);
        site.run(RECEIVER, "cut.pcap --out out")
            .fails_with(&format!("cut short or damaged after packet {after}"));
        site.assert_holds("out/a", "hi");
    }
    for seed in 0..40 {
        let (mut rng, mut damaged) = (fastrand::Rng::with_seed(seed), whole.clone());
        (0..4).for_each(|_| damaged[rng.usize(4..whole.len())] = rng.u8(..));
        site.write("damaged.pcap", damaged);
        let ended = site.run(RECEIVER, "damaged.pcap --out out");
        assert!(
            matches!(ended.code, Some(0 | 1)) && !ended.stderr.contains("panicked"),
            "{ended:?}"
        );
    }
}

#[test]
fn nothing_is_written_outside_the_folder_through_a_link_or_over_a_users_file() {
    let site = Site::new();
    site.write("outside/target", "untouched");
    site.write("out/mine.txt", "mine");
    symlink("../outside", site.path("out/door")).unwrap();
    symlink("../outside/target", site.path("out/link")).unwrap();
    let absolute = format!("file://{}", site.path("outside/target").display());
    let locations = [
        "../outside/target",
        "%2e%2e/up",
        "door/target",
        "link",
        "mine.txt",
        "mine.txt/below",
        ".pushcast/lock",
        &absolute,
    ];
    let packets: Vec<_> =
        (1..).zip(locations).map(|(number, location)| file(number, location, b"pushed")).collect();
    let ended = replay(&site, &packets, "").ok();
    let written: Vec<_> = ended.stdout.lines().collect();
    assert_eq!(
        written[..7],
        [
            "out/outside/target",
            "out/up",
            "out/door (1)/target",
            "out/link (1)",
            "out/mine (1).txt",
            "out/mine (2).txt/below",
            "out/_.pushcast/lock"
        ]
    );
    assert_eq!(site.list("outside"), ["target"]);
    site.assert_holds("outside/target", "untouched");
    site.assert_holds("out/mine.txt", "mine");
}

#[test]
fn a_file_is_replaced_across_restarts_until_the_user_edits_it() {
    let site = Site::new();
    for version in ["one", "two"] {
        assert_eq!(
            replay(&site, &[file(1, "file:///a", version.as_bytes())], "").ok().stdout,
            "out/a\n"
        );
    }
    assert_eq!(
        replay(&site, &[file(1, "http://other.example/a", b"x")], "").ok().stdout,
        "out/a (1)\n"
    );
    site.write("out/a", "edited");
    assert_eq!(replay(&site, &[file(1, "file:///a", b"three")], "").ok().stdout, "out/a (2)\n");
    site.assert_holds("out/a", "edited");
}

#[test]
fn both_media_types_of_envelope_are_removed_and_a_false_one_is_kept() {
    let (site, wrapped) =
        (Site::new(), b"content-type: text/plain\nX-Wap-Application-Id: 4\n\nbody");
    let typed = |number, name, media_type: &str, bytes: &[u8]| {
        file_until(
            unix_now() + 60,
            number,
            name,
            &format!("Content-Type=\"{media_type}/vnd.oma.push\""),
            bytes,
        )
    };
    let packets = [
        typed(1, "a", "message", wrapped),
        typed(2, "b", "application", wrapped),
        typed(3, "c", "application", b"<xml/>"),
    ];
    let pushes = replay(&site, &packets, "--json").ok().json();
    assert_eq!(
        [&pushes[0]["content_type"], &pushes[0]["application_id"]],
        ["text/plain", "x-wap-application:mms.ua"]
    );
    [("a", "body"), ("b", "body"), ("c", "<xml/>")]
        .iter()
        .for_each(|(name, bytes)| site.assert_holds(&format!("out/{name}"), bytes));
}

#[test]
fn exec_gets_a_senders_text_as_data() {
    let (site, name) = (Site::new(), "$(touch hacked); `touch hacked` '.txt");
    site.write("capture.pcap", pcap(unix_now(), &file(1, name, b"hi")));
    let run = |command| {
        Process::start(site.command(RECEIVER, "capture.pcap --out out --json --exec").arg(command))
            .wait()
    };
    assert_eq!(
        run(r#"cp "$1" copy; echo "$PUSHCAST_LOCATION" | tee location"#).ok().json().len(),
        1
    );
    site.assert_holds("copy", "hi");
    site.assert_holds("location", format!("{name}\n"));
    assert!(!site.path("hacked").exists());
    run("exit 3").fails_with("--exec failed for 1 of 1 files");
}

#[test]
fn count_writes_exactly_so_many() {
    let site = Site::new();
    replay(&site, &[file(1, "a", b"1"), file(2, "b", b"2"), file(3, "c", b"3")], "--count 2").ok();
    assert_eq!(site.list("out"), ["a", "b"]);
}

#[test]
fn an_unfinished_file_lies_in_the_dot_folder_and_the_folder_has_one_writer() {
    let (site, group) = (Site::new(), group());
    site.write("large", noise(1, 30_000_000));
    let receiver = site.listen(&group, "");
    let sender = site
        .start(PUSHCAST, &format!("send large --no-md5 --rate 5Mbit --interface lo --to {group}"));
    eventually("something was written", || site.list("out/.pushcast/unfinished").pop());
    assert_eq!(site.list("out"), [""; 0]);
    site.run(RECEIVER, &format!("flute://{group} --out out"))
        .fails_with("another receiver is writing there");
    sender.stop().fails_with("interrupted");
    assert_has(&receiver.stop().ok().stderr, "symbols are missing");
}

#[test]
fn when_nothing_arrives_it_fails_at_the_timeout_and_says_what_to_check() {
    let ended = Site::new()
        .listen(&group(), "--count 1 --timeout 200ms")
        .wait()
        .fails_with("timed out after 0 of 1");
    ["--interface", "TTL", "firewall"].iter().for_each(|advice| assert_has(&ended.stderr, advice));
}

#[test]
fn a_wrong_source_is_refused_with_the_cause() {
    let site = Site::new();
    site.write("notes.txt", "hello");
    for (source, cause) in [
        ("absent.sdp", "absent.sdp: No such file"),
        ("notes.txt", "notes.txt: neither a capture nor a usable SDP file"),
        ("udp://239.255.0.1:3400", "udp:// is no source"),
        ("flute://239.255.0.1", "there is no IP address and port"),
        ("flute://239.255.0.1:3400 --interface absent0", "there is no IPv4 interface absent0"),
    ] {
        site.run(RECEIVER, &format!("{source} --out out")).fails_with(cause);
    }
    site.run(RECEIVER, "notes.txt --out notes.txt").fails_with("cannot deliver into notes.txt");
}

#[test]
fn a_command_that_hangs_does_not_keep_the_receiver_from_stopping() {
    let site = Site::new();
    site.write(
        "capture.pcap",
        pcap(unix_now(), &[file(1, "a", b"1"), file(2, "b", b"2")].concat()),
    );
    let mut receiver = Process::start(
        site.command(RECEIVER, "capture.pcap --out out --exec").arg("echo begun; exec sleep 600"),
    );
    receiver.await_line("begun");
    receiver.stop().fails_with("--exec for out/a: the receiver stopped first");
}

#[test]
fn a_capture_may_come_through_a_pipe() {
    let site = Site::new();
    site.write("capture.pcap", pcap(unix_now(), &file(1, "a", b"hi")));
    Process::start(
        site.command("sh", "-c")
            .arg(format!("cat capture.pcap | '{RECEIVER}' /dev/stdin --out out")),
    )
    .wait()
    .ok();
    site.assert_holds("out/a", "hi");
}

#[test]
fn a_file_that_cannot_be_delivered_is_taken_again_from_a_later_pass() {
    let (site, group) = (Site::new(), group());
    site.write("a", "hi");
    let mut receiver = site.listen(&group, "--count 1");
    // In place of a folder that is broken for a while.
    site.write("out/a", "mine");
    (1..10).for_each(|n| site.write(&format!("out/a ({n})"), "mine"));
    let hashed = |round| {
        Sha256::digest(format!("{round}file:///a"))[..5]
            .iter()
            .map(|b| format!("{b:02x}"))
            .collect::<String>()
    };
    (0..10).for_each(|round| site.write(&format!("out/a~{}", hashed(round)), "mine"));
    let _sender =
        site.start(PUSHCAST, &format!("send a --to {group} --interface lo --repeat 100000"));
    receiver.await_line("every variant of it are taken");
    std::fs::remove_file(site.path("out/a")).unwrap();
    assert_has(&receiver.wait().ok().stderr, "0 incomplete");
    site.assert_holds("out/a", "hi");
}

#[test]
fn a_slow_bearers_older_version_does_not_stay_in_place_of_the_newer() {
    let site = Site::new();
    let push = |number, tsi, id: &str| {
        let attributes = format!(r#"xmlns:p="urn:x-pushcast:fdt:1" p:Push-ID="{id}""#);
        let mut packets = file_until(unix_now() + 60, number, "a", &attributes, id.as_bytes());
        packets.iter_mut().for_each(|packet| packet[9] = tsi);
        packets
    };
    replay(&site, &[push(2, 1, "new"), push(1, 2, "old"), push(2, 2, "new")], "").ok();
    site.assert_holds("out/a", "new");
}
