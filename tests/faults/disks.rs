//! A disk that fills up and is cleared again, under a program that keeps running.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::PathBuf;

use crate::rig::{CARED_FOR, ENVELOPED, ON_LOOPBACK, Rig, Setting, await_file};
use crate::support::{Process, api, assert_has, eventually, noise, prose};
use crate::{rng, rounds};

/// A path as a program sees it.
fn seen_by(process: &Process, name: &str) -> PathBuf {
    format!("/proc/{}/cwd/{name}", process.id()).into()
}

/// Takes all but `left` bytes of a disk, until it is dropped.
struct Filler(PathBuf);

impl Filler {
    fn new(path: PathBuf, left: u64) -> Self {
        let mut file = File::create(&path).unwrap();
        let error = io::copy(&mut io::repeat(0).take(1 << 30), &mut file).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::StorageFull);
        file.set_len(file.metadata().unwrap().len() - left).unwrap();
        Self(path)
    }
}

impl Drop for Filler {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

#[test]
fn a_gateway_with_a_full_disk_refuses_new_pushes_and_keeps_those_that_it_has() {
    let (rig, mut rng) = (Rig::new(""), rng());
    rig.channel("news", 1, "eth0", CARED_FOR);
    rig.channel("packed", 2, "eth0", "gzip = true");
    let gateway = rig.gateway(Setting::Disk("data"));
    let _receiver =
        rig.receiver(1, Setting::Plain, &format!("{ON_LOOPBACK}/news {ON_LOOPBACK}/packed"), "out");
    let ready = || api::ask("GET /readyz", "", b"").status;
    for round in 0..rounds(2, 10) {
        let bytes = prose(rng.u64(..), rng.usize(200_000..500_000));
        // The link holds these back until the disk is full. The last is not compressed until then.
        rig.ip(1, "link set eth0 down");
        let ids = [("news", "a", &bytes[..]), ("packed", "b", b"first"), ("packed", "b", &bytes)]
            .map(|(channel, name, bytes)| {
                api::push(&format!("{channel}/files/{name}{round}"), "", bytes)
            });
        let waits_for = |id: &str, text: &str| {
            api::await_status(id, text, |push| {
                push["reason"].as_str().is_some_and(|reason| reason.contains(text))
            })
        };
        ids[..2].iter().for_each(|id| drop(waits_for(id, "cannot send")));
        let filler = Filler::new(seen_by(&gateway, "data/filler"), 0);
        let refusal = api::ask("PUT /api/v1/channels/news/files/refused", "", &bytes).json(507);
        assert_eq!(refusal["detail"], "the gateway's disk is full");
        eventually("it was not ready", || (ready() == 507).then_some(()));
        rig.ip(1, "link set eth0 up");
        waits_for(&ids[2], "waiting for room on the gateway's disk");

        drop(filler);
        api::await_status(&ids[0], "was confirmed", |push| push["reports"]["confirmed"] == 1);
        ids[1..].iter().for_each(|id| assert_eq!(api::ended(id)["state"], "delivered"));
        rig.assert_holds(&format!("out/a{round}"), &bytes);
        eventually("the last version came", || {
            fs::read(rig.path(&format!("out/b{round}"))).ok().filter(|got| *got == bytes)
        });
        assert_eq!(ready(), 200);
    }
    assert!(!rig.path("out/refused").exists());
    assert_has(&gateway.stop().ok().stderr, "the disk is full; it waits for room");
}

#[test]
fn a_receiver_with_a_full_disk_says_so_and_fetches_the_file_once_there_is_room() {
    let (rig, mut rng) = (Rig::new(""), rng());
    rig.channel("news", 1, "127.0.0.1", &format!("rate = \"50Mbit\"\n{CARED_FOR}"));
    let _gateway = rig.gateway(Setting::Plain);
    let mut receiver = rig.receiver(1, Setting::Disk("out"), &format!("{ON_LOOPBACK}/news"), "out");
    for round in 0..rounds(2, 10) {
        let bytes = noise(rng.u64(..), rng.usize(2_000_000..3_000_000));
        // A file in an envelope needs room twice, and so fails only at the last step.
        let (headers, left) = [("", 1_000_000), (ENVELOPED, 3_500_000)][round % 2];
        let filler = Filler::new(seen_by(&receiver, "out/filler"), left);
        let id = api::push(&format!("news/files/large{round}"), headers, &bytes);
        receiver.await_line(&format!("large{round}: it cannot be stored: No space left"));
        api::await_status(&id, "failed at the member", |push| push["reports"]["failed"] == 1);

        // One that fits is not held up, even if it has to be repaired.
        rig.lan.drop_at(1, "meta l4proto udp");
        let small = api::push(&format!("news/files/small{round}"), "", b"fits");
        api::await_status(&small, "was confirmed", |push| push["reports"]["confirmed"] == 1);
        rig.lan.host(1).run("nft", "flush ruleset").ok();

        drop(filler);
        await_file(seen_by(&receiver, &format!("out/large{round}")), &bytes);
        api::await_status(&id, "was confirmed", |push| push["reports"]["confirmed"] == 1);
    }
}

#[test]
fn only_so_many_files_wait_for_room() {
    let rig = Rig::new("");
    rig.channel("news", 1, "127.0.0.1", &format!("rate = \"50Mbit\"\n{CARED_FOR}"));
    let _gateway = rig.gateway(Setting::Plain);
    let (source, out) = (format!("{ON_LOOPBACK}/news"), "out --limit roomless_files=1");
    let mut receiver = rig.receiver(1, Setting::Disk("out"), &source, out);
    let cap = format!("--pid {} --data=268435456 --cpu=30", receiver.id());
    rig.lan.host(1).run("prlimit", &cap).ok();
    let _filler = Filler::new(seen_by(&receiver, "out/filler"), 1_000_000);
    for seed in 0..2 {
        api::push(&format!("news/files/large{seed}"), "", &noise(seed, 2_000_000));
    }
    receiver.await_line("(limits.roomless_files)");
}
