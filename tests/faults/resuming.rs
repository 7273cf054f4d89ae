//! A receiver that ends in the middle of a large file, and the next, which carries on.

use std::fs;

use rustix::process::Signal;
use serde_json::Value;

use crate::rig::{CARED_FOR, ON_LOOPBACK, Rig, Setting};
use crate::support::{api, assert_has, eventually, noise};

const LEN: usize = 8_000_000;
const UNFINISHED: &str = "out/.pushcast/unfinished";

/// Waits until the bookmark on disk names over half of the file.
fn await_bookmark(rig: &Rig) {
    let bytes = |entry: fs::DirEntry| {
        let path =
            Some(entry.path()).filter(|path| path.extension().is_some_and(|it| it == "json"))?;
        serde_json::from_slice::<Value>(&fs::read(path).ok()?).ok()?["bytes"].as_u64()
    };
    eventually("half was noted", || {
        fs::read_dir(rig.path(UNFINISHED))
            .unwrap()
            .flatten()
            .filter_map(bytes)
            .find(|&bytes| bytes > LEN as u64 / 2)
    });
}

#[test]
fn after_a_crash_or_a_stop_only_the_rest_is_repaired() {
    for signal in [Signal::KILL, Signal::TERM] {
        let (rig, bytes, source) = (Rig::new(""), noise(1, LEN), format!("{ON_LOOPBACK}/news"));
        rig.channel("news", 1, "127.0.0.1", &format!("rate = \"50Mbit\"\n{CARED_FOR}"));
        rig.lan.drop_at(1, "meta l4proto udp quota over 6000000 bytes");
        // As a release with no bookmarks leaves it after a crash.
        rig.write(&format!("{UNFINISHED}/0.part"), "old");
        let _gateway = rig.gateway(Setting::Plain);
        let first = rig.receiver(1, Setting::Plain, &source, "out --one-way");
        let id = api::push("news/files/large", "", &bytes);
        await_bookmark(&rig);
        first.signal(signal);
        first.wait();

        let second = rig.receiver(1, Setting::Plain, &source, "out");
        let push =
            api::await_status(&id, "was confirmed", |push| push["reports"]["confirmed"] == 1);
        rig.assert_holds("out/large", &bytes);
        assert!((1..LEN as u64 / 2).contains(&push["repair_bytes"].as_u64().unwrap()), "{push}");
        assert_has(&second.stop().ok().stderr, "taken up from an earlier run: ");
        assert!(!rig.path(UNFINISHED).exists());
    }
}

#[test]
fn on_a_one_way_link_two_runs_that_each_hear_a_part_make_the_file() {
    let (rig, bytes) = (Rig::new(""), noise(1, LEN));
    rig.write("large", &bytes);
    let hear_all_but = |part: &str| {
        rig.lan.host(1).run("nft", "flush ruleset").ok();
        rig.lan.drop_at(1, &format!("meta l4proto udp meta length > 1400 quota {part} bytes"));
        let receiver = rig.listen("239.1.1.1:3401", "");
        rig.send("239.1.1.1:3401", "large --rate 50Mbit").ok();
        assert!(rig.lan.dropped_at(1) > 1000);
        receiver
    };
    let first = hear_all_but("over 6000000");
    await_bookmark(&rig);
    drop(first);
    let _second = hear_all_but("until 3500000");
    rig.await_file("out/large", &bytes);
}
