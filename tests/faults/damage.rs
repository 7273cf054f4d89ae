//! Content that changes on the gateway's disk after its push was acknowledged.

use std::fs;

use fastrand::Rng;
use rustix::process::Signal;

use crate::rig::{CARED_FOR, ENVELOPED, ON_LOOPBACK, Rig, Setting};
use crate::support::{api, assert_has, prose};
use crate::{rng, rounds};

const TERMINAL: &str = "wsp://127.0.0.2:2948";
const ADDRESS: &str = "WAPPUSH%3D127.0.0.2/TYPE%3DIPv4@ppg";

fn with_wsp() -> Rig {
    let rig = Rig::new("[wsp]");
    // A terminal follows only a link that leads to where the push came from.
    rig.write("pushcast.toml", rig.text("pushcast.toml").replace("198.51.100.1", "127.0.0.1"));
    rig
}

fn flip_a_bit(rig: &Rig, rng: &mut Rng, id: &str) {
    let name = format!("data/content/{id}");
    let mut bytes = fs::read(rig.path(&name)).unwrap();
    let at = rng.usize(..bytes.len());
    bytes[at] ^= 1 << rng.u8(..8);
    rig.write(&name, bytes);
}

fn push_to(target: &str, name: &str, query: &str, headers: &str, bytes: &[u8]) -> String {
    let request = format!("PUT /api/v1/files/{name}?to={target}{query}");
    api::ask(&request, headers, bytes).json(202)["pushes"][0]["push_id"].as_str().unwrap().into()
}

#[test]
fn content_that_is_damaged_while_it_waits_ends_as_undeliverable_and_reaches_nobody() {
    let (rig, mut rng) = (with_wsp(), rng());
    rig.channel("plain", 1, "127.0.0.1", "");
    rig.channel("packed", 2, "127.0.0.1", "gzip = true");
    let mut gateway = rig.gateway(Setting::Clock("clock"));
    let sources = format!("{ON_LOOPBACK}/plain {ON_LOOPBACK}/packed {TERMINAL}");
    let _receiver = rig.receiver(1, Setting::Plain, &sources, "out");

    let ways = [
        ("plain", "", 100_000),
        ("plain", ENVELOPED, 100_000),
        ("packed", "", 100_000),
        (ADDRESS, "", 5000),
        (ADDRESS, "", 1_200_000),
    ];
    let mut pushes = Vec::new();
    for (index, (target, headers, len)) in ways.repeat(rounds(3, 30)).into_iter().enumerate() {
        let id = push_to(target, &index.to_string(), "&at=%2B1h", headers, &prose(1, len));
        let path = rig.path(&format!("data/content/{id}"));
        match index / ways.len() % 3 {
            0 => flip_a_bit(&rig, &mut rng, &id),
            1 => fs::write(path, prose(1, rng.usize(..len))).unwrap(),
            _ => fs::remove_file(path).unwrap(),
        }
        pushes.push((id, index < ways.len()));
    }
    rig.set_clock("clock", "+3700");
    for (id, is_flipped) in pushes {
        let push = api::ended(&id);
        assert_eq!(push["state"], "undeliverable", "{push}");
        assert_has(
            push["reason"].as_str().unwrap(),
            if is_flipped { "its content is damaged" } else { "content" },
        );
    }
    gateway.await_line("its content has changed since it was stored; check the disk");

    for (index, (target, headers, len)) in ways.into_iter().enumerate() {
        push_to(target, &index.to_string(), "", headers, &prose(1, len));
        rig.await_file(&format!("out/{index}"), &prose(1, len));
    }
    assert_eq!(rig.list("out"), ["0", "1", "2", "3", "4"]);
}

#[test]
fn content_that_is_damaged_before_its_repair_is_refused_and_the_member_is_named() {
    let (rig, mut rng, bytes) = (Rig::new(""), rng(), prose(1, 100_000));
    rig.channel("news", 1, "127.0.0.1", CARED_FOR);
    rig.lan.drop_at(1, "meta l4proto udp");
    let _gateway = rig.gateway(Setting::Plain);
    let mut receiver = rig.receiver(1, Setting::Plain, &format!("{ON_LOOPBACK}/news"), "out");
    receiver.signal(Signal::STOP);
    let id = api::push("news/files/a", "", &bytes);
    api::await_status(&id, "was sent", |push| !push["sent_at"].is_null());
    flip_a_bit(&rig, &mut rng, &id);
    receiver.signal(Signal::CONT);
    receiver.await_line("cannot be repaired: what the server sends does not make the file");
    api::await_status(&id, "failed at the member", |push| push["reports"]["failed"] == 1);
    assert_eq!(api::ended(&id)["state"], "timeout");
    assert_eq!(rig.list("out"), [""; 0]);

    api::push("news/files/a", "", &bytes);
    rig.await_file("out/a", &bytes);
}

#[test]
fn content_that_is_damaged_behind_its_link_is_refused() {
    let rig = with_wsp();
    rig.write("channels/.keep", "");
    let _gateway = rig.gateway(Setting::Plain);
    let mut receiver = rig.receiver(1, Setting::Plain, TERMINAL, "out");
    receiver.signal(Signal::STOP);
    let id = push_to(ADDRESS, "a", "", "", &prose(1, 100_000));
    api::ended(&id);
    flip_a_bit(&rig, &mut rng(), &id);
    receiver.signal(Signal::CONT);
    receiver.await_line(&format!("cannot fetch the push {id}: its digest does not match"));
    assert_eq!(rig.list("out"), [""; 0]);
}
