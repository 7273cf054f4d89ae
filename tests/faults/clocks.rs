//! The time of day jumps for one of the programs, and comes right again.

use crate::rig::{CARED_FOR, ON_LOOPBACK, Rig, Setting};
use crate::support::{Process, api, assert_has, noise};
use crate::{rng, rounds};

const EXPIRED: &str = "the sender's clock or this one is wrong";

fn start() -> (Process, Process, Rig) {
    let rig = Rig::new("");
    rig.channel("news", 1, "127.0.0.1", CARED_FOR);
    rig.channel("bare", 2, "127.0.0.1", "");
    let gateway = rig.gateway(Setting::Clock("gateway.clock"));
    let sources = format!("{ON_LOOPBACK}/news {ON_LOOPBACK}/bare");
    let receiver = rig.receiver(1, Setting::Clock("receiver.clock"), &sources, "out");
    (gateway, receiver, rig)
}

/// On the channel that has no repair.
#[track_caller]
fn assert_multicast_arrives(rig: &Rig, name: &str) {
    api::push(&format!("bare/files/{name}"), "", b"live");
    rig.await_file(&format!("out/{name}"), b"live");
}

#[test]
fn the_gateways_schedule_follows_its_clock_at_once() {
    let ((mut gateway, mut receiver, rig), mut rng) = (start(), rng());
    for round in 0..rounds(1, 5) {
        let bytes = noise(rng.u64(..), 1_000_000);
        let on_air = api::push(&format!("news/files/on-air{round}"), "", &bytes);
        let due = api::push(&format!("bare/files/due{round}?at=%2B1h"), "", b"due");
        let missed = api::push("bare/files/missed?at=%2B10m&until=%2B20m", "", b"missed");
        rig.set_clock("gateway.clock", &format!("+{}", rng.u32(3700..86_400)));
        gateway.await_nth(3 * round + 1, "the clock has jumped from");
        rig.await_file(&format!("out/due{round}"), b"due");
        assert_eq!(api::ended(&due)["state"], "delivered");
        let missed = api::ended(&missed);
        assert_eq!(missed["state"], "expired");
        assert_has(missed["reason"].as_str().unwrap(), "its time passed");
        assert!(["delivered", "timeout"].contains(&api::ended(&on_air)["state"].as_str().unwrap()));
        rig.await_file(&format!("out/on-air{round}"), &bytes);

        rig.set_clock("gateway.clock", &format!("-{}", rng.u32(3700..86_400)));
        gateway.await_nth(3 * round + 2, "the clock has jumped from");
        let stale = api::push(&format!("news/files/stale{round}"), "", b"stale");
        assert_has(&receiver.await_nth(round + 1, ":3401 had expired"), EXPIRED);
        // A member gets it all the same, by repair.
        api::await_status(&stale, "was confirmed", |push| push["reports"]["confirmed"] == 1);

        rig.set_clock("gateway.clock", "+0");
        gateway.await_nth(3 * round + 3, "the clock has jumped from");
        assert_multicast_arrives(&rig, &format!("after{round}"));
    }
    assert!(!rig.path("out/missed").exists());
}

#[test]
fn a_receiver_with_a_wrong_clock_says_so_and_still_gets_its_files() {
    let ((_gateway, mut receiver, rig), mut rng) = (start(), rng());
    for round in 0..rounds(1, 5) {
        let bytes = noise(rng.u64(..), 1_000_000);
        let on_air = api::push(&format!("news/files/on-air{round}"), "", &bytes);
        rig.set_clock("receiver.clock", &format!("+{}", rng.u32(3700..86_400)));
        let stale = api::push(&format!("news/files/stale{round}"), "", &bytes);
        api::push("bare/files/lost", "", b"lost");
        assert_has(&receiver.await_nth(round + 1, ":3402 had expired"), EXPIRED);
        for (id, name) in [(on_air, "on-air"), (stale, "stale")] {
            api::await_status(&id, "was confirmed", |push| push["reports"]["confirmed"] == 1);
            rig.assert_holds(&format!("out/{name}{round}"), &bytes);
        }
        for offset in [format!("-{}", rng.u32(3700..86_400)), "+0".into()] {
            rig.set_clock("receiver.clock", &offset);
            assert_multicast_arrives(&rig, &format!("at{offset}-{round}").replace('+', ""));
        }
    }
}
