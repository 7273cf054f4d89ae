//! Interfaces that go down, lose their carrier, or are removed and made again.

use std::thread::sleep;
use std::time::Duration;

use crate::rig::{CARED_FOR, Rig, Setting};
use crate::support::{api, assert_has, noise};
use crate::{rng, rounds};

const CHANNELS: &str = "http://198.51.100.1:8080/channels";

/// Breaks the link of one host in each way, in the middle of a file.
fn break_and_mend(host: usize) {
    let (rig, mut rng) = (Rig::new(""), rng());
    rig.channel("news", 1, "eth0", CARED_FOR);
    rig.channel("bare", 2, "eth0", "rate = \"1Mbit\"\nrepeat = 1000");
    let mut gateway = rig.gateway(Setting::Plain);
    let mut receiver =
        rig.receiver(2, Setting::Plain, &format!("{CHANNELS}/news {CHANNELS}/bare"), "out");
    for round in 1..=rounds(3, 15) {
        let bytes = noise(rng.u64(..), 1_000_000);
        let first = api::push(&format!("news/files/before{round}"), "", &bytes);
        sleep(Duration::from_millis(rng.u64(..400)));
        match round % 3 {
            1 => rig.ip(host, "link set eth0 down"),
            2 => rig.ip(0, &format!("link set port{host} down")),
            _ => rig.ip(host, "link delete eth0"),
        }
        // With no repair, only the multicast itself can bring this one.
        let bare = api::push(&format!("bare/files/bare{round}"), "", &bytes[..10_000]);
        if host == 1 {
            gateway.await_nth(round, ":3402 TSI 1: cannot send, and will keep trying");
            let push =
                api::await_status(&bare, "said why it waits", |push| !push["reason"].is_null());
            assert_has(push["reason"].as_str().unwrap(), "cannot send to 239.1.1.2:3402");
        } else {
            receiver.await_nth(round, "eth0 is down, or has no carrier");
        }

        match round % 3 {
            1 => rig.ip(host, "link set eth0 up"),
            2 => rig.ip(0, &format!("link set port{host} up")),
            _ => rig.lan.plug(host),
        }
        match host {
            1 => gateway.await_nth(round, ":3402 TSI 1: sending again"),
            _ => receiver.await_nth(round, "eth0 is up again"),
        };
        rig.await_file(&format!("out/bare{round}"), &bytes[..10_000]);
        api::ask(&format!("DELETE /api/v1/pushes/{bare}"), "", b"").json(200);
        api::await_status(&first, "was confirmed", |push| push["reports"]["confirmed"] == 1);
        rig.assert_holds(&format!("out/before{round}"), &bytes);
    }
}

#[test]
fn the_gateway_waits_for_its_link_and_carries_on() {
    break_and_mend(1);
}

#[test]
fn the_receiver_names_its_lost_link_and_catches_up() {
    break_and_mend(2);
}

#[test]
fn a_reload_follows_an_interface_to_its_new_address() {
    let rig = Rig::new("");
    rig.channel("bare", 2, "eth0", "");
    let mut gateway = rig.gateway(Setting::Plain);
    let _receiver =
        rig.receiver(2, Setting::Plain, "flute://239.1.1.2:3402?tsi=1", "out --interface eth0");
    rig.ip(1, "address delete 198.51.100.1/24 dev eth0");
    rig.ip(1, "address add 198.51.100.9/24 dev eth0");
    let push = api::push("bare/files/a", "", b"moved");
    gateway.await_line("eth0 has 198.51.100.9 in place of 198.51.100.1; a reload");
    gateway.signal(rustix::process::Signal::HUP);
    rig.await_file("out/a", b"moved");
    assert_eq!(api::ended(&push)["state"], "delivered");
    assert_has(&api::ask("GET /channels/bare/sdp", "", b"").body, "198.51.100.9");
}
