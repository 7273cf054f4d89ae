//! Restarts, reloads and cancellation.

use rustix::process::Signal;

use crate::support::packets::{Tap, attribute};
use crate::support::*;

const SLOW: &str = "rate = \"200kbit\"";

#[track_caller]
fn await_progress(gateway: &Gateway, id: &str) -> f64 {
    eventually("the push began", || {
        gateway.status(id)["progress"].as_f64().filter(|&part| part > 0.0)
    })
}

#[test]
fn an_unfinished_push_goes_out_after_a_crash_or_a_stop() {
    for signal in [Signal::KILL, Signal::TERM] {
        let (group, bytes) = (group(), noise(1, 2_000_000));
        let site = Site::with_channel(&group, SLOW);
        site.write("large", &bytes);
        let gateway = site.serve();
        let receiver = gateway.receiver("news", "--out out --count 1");
        let id = gateway.push("news large");
        await_progress(&gateway, &id);
        gateway.process.signal(signal);
        assert_eq!(gateway.process.wait().code, (signal == Signal::TERM).then_some(0));

        site.write_channel("news", "mbms", &group, "rate = \"40Mbit\"");
        let gateway = site.serve();
        receiver.wait().ok();
        site.assert_holds("out/large", &bytes);
        eventually("it was delivered", || {
            (gateway.status(&id)["state"] == "delivered").then_some(())
        });
    }
}

#[test]
fn tois_and_instance_ids_carry_on_across_crashes() {
    let tap = Tap::new();
    let site = Site::with_channel(&tap.address(), "");
    let numbers = ["first", "second", "third"].map(|name| {
        site.write(name, name);
        site.serve().push(&format!("news {name} --wait"));
        let (instance, fdt) = tap.fdt_with(name);
        (instance, attribute(&fdt, "TOI").parse::<u32>().unwrap())
    });
    assert_eq!(numbers[0], (0, 1));
    assert!(numbers.is_sorted_by(|a, b| a.0 < b.0 && a.1 < b.1), "{numbers:?}");
}

#[test]
fn a_reload_takes_up_changes_and_leaves_other_channels_alone() {
    let site = Site::with_channel(&group(), SLOW);
    site.write_channel("old", "flute", &group(), "");
    site.write("large", noise(1, 2_000_000));
    site.write("small", "small");
    let mut gateway = site.serve();
    let id = gateway.push("news large");
    let before = eventually("it got some way", || {
        Some(await_progress(&gateway, &id)).filter(|&part| part > 0.01)
    });

    site.write(
        "channels/news.toml",
        format!("title = \"Renamed\"\n{}", site.text("channels/news.toml")),
    );
    site.write_channel("sport", "flute", &group(), "");
    std::fs::remove_file(site.path("channels/old.toml")).unwrap();
    assert_eq!(gateway.reload(), "");
    assert!(gateway.status(&id)["progress"].as_f64().unwrap() >= before, "the push started again");
    assert_has(&gateway.get("/channels/news/sdp").text(), "s=Renamed");
    gateway.run("push old small").fails_with("there is no channel \"old\"");
    let receiver = gateway.receiver("sport", "--out out --count 1");
    gateway.push("sport small");
    receiver.wait().ok();
}

#[test]
fn a_broken_reload_leaves_everything_running() {
    let group = group();
    let site = Site::with_channel(&group, "");
    let (mut gateway, good) = (site.serve(), site.text("channels/news.toml"));
    let receiver = gateway.receiver("news", "--out out --count 1");
    for (file, text, cause) in [
        ("channels/news.toml", good.clone() + "tsi = 70000", "channels/news.toml:5: tsi 70000"),
        (
            "channels/news.toml",
            good.replace("127.0.0.1", "absent0"),
            "there is no IPv4 interface absent0",
        ),
        ("pushcast.toml", "listen = \"127.0.0.1:1\"".into(), "takes a restart"),
    ] {
        site.write(file, text);
        assert_has(&gateway.reload(), cause);
    }
    gateway.put("a", &[], "still here").is(202);
    receiver.wait().ok();
}

#[test]
fn a_push_and_its_receiver_follow_a_channel_to_another_group() {
    let (site, bytes) = (Site::with_channel(&group(), SLOW), noise(1, 2_000_000));
    site.write("pushcast.toml", "listen = \"127.0.0.1:0\"\nregistration_lifetime = \"2s\"");
    site.write("large", &bytes);
    let mut gateway = site.serve();
    let receiver = gateway.receiver("news", "--out out --count 1");
    await_progress(&gateway, &gateway.push("news large"));
    // Repeated, as the receiver retunes only at its next renewal.
    site.write_channel("news", "mbms", &group(), "rate = \"40Mbit\"\nrepeat = 1000");
    assert_eq!(gateway.reload(), "");
    receiver.wait().ok();
    site.assert_holds("out/large", bytes);
}

#[test]
fn a_push_waits_while_its_channel_is_missing() {
    let group = group();
    let site = Site::with_channel(&group, SLOW);
    site.write("large", noise(1, 1_000_000));
    let mut gateway = site.serve();
    let (receiver, id) =
        (gateway.receiver("news", "--out out --count 1"), gateway.push("news large"));
    std::fs::remove_file(site.path("channels/news.toml")).unwrap();
    gateway.reload();
    assert_has(&gateway.run(&format!("status {id}")).ok().stdout, "its channel is not configured");
    site.write_channel("news", "mbms", &group, "");
    gateway.reload();
    receiver.wait().ok();
}

#[test]
fn a_cancelled_push_stops_for_good_and_a_delivered_one_says_it_is_too_late() {
    let site = Site::with_channel(&group(), SLOW);
    site.write("page", noise(1, 2_000_000));
    let gateway = site.serve();
    let receiver = gateway.receiver("news", "--out out --count 1");
    let mut waiting =
        site.start(PUSHCAST, &format!("push news page --wait --gateway {}", gateway.url));
    let first = eventually("it was accepted", || {
        gateway.get("/api/v1/pushes").json()["pushes"][0]["push_id"].as_str().map(String::from)
    });
    await_progress(&gateway, &first);
    let [second, third] = ["two", "three"]
        .map(|body| gateway.put("page", &[], body).is(202).json()["push_id"].clone());
    for id in [second.as_str().unwrap(), &first, &first] {
        assert_eq!(
            gateway.run(&format!("cancel {id} --json")).ok().json()[0]["state"],
            "cancelled"
        );
    }
    waiting.await_line("cancelled");
    waiting.wait().fails_with("1 of 1 pushes were not delivered");
    receiver.wait().ok();
    site.assert_holds("out/page", "three");

    let third = third.as_str().unwrap();
    eventually("it was delivered", || {
        (gateway.status(third)["state"] == "delivered").then_some(())
    });
    gateway.run(&format!("cancel {third}")).fails_with("too late to cancel: the push is delivered");
    gateway.run("cancel nonsense").fails_with("there is no push");
    drop(gateway);
    assert_eq!(site.serve().status(&first)["state"], "cancelled");
}

#[test]
fn a_push_whose_content_is_gone_ends_as_undeliverable() {
    let site = Site::with_channel(&group(), SLOW);
    site.write("large", noise(1, 2_000_000));
    let id = site.serve().push("news large");
    std::fs::remove_file(site.path(&format!("data/content/{id}"))).unwrap();
    let gateway = site.serve();
    let status = eventually("it ended", || {
        Some(gateway.status(&id)).filter(|status| status["state"] != "pending")
    });
    assert_eq!(status["state"], "undeliverable");
    assert_has(status["reason"].as_str().unwrap(), "cannot read the content");
}

#[test]
fn a_second_gateway_is_kept_out_of_the_data_folder() {
    let site = Site::with_channel(&group(), "");
    let _first = site.serve();
    site.pushcast("serve").fails_with("another gateway is using this data folder");
}
