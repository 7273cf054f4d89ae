//! Files both ways with the programs of the `flute` crate.

use crate::support::*;

const GROUP: &str = "239.1.1.1";

fn files(site: &Site) -> [(&'static str, Vec<u8>); 4] {
    let files = [
        ("text.txt", prose(1, 700_000)),
        ("noise.bin", noise(2, 89_601)),
        ("one", vec![7]),
        ("empty", vec![]),
    ];
    files.iter().for_each(|(name, bytes)| site.write(name, bytes));
    files
}

/// Their receiver, on host 2, once it has joined the group.
pub fn their_receiver(lan: &Lan) -> Process {
    std::fs::create_dir(lan.site.path("out")).unwrap();
    let receiver = lan
        .host(2)
        .start("flute-receiver", &format!("--group {GROUP} --interface 198.51.100.2 out"));
    eventually("it joined", || {
        lan.host(2).run("ip", "maddress").stdout.contains(GROUP).then_some(())
    });
    receiver
}

/// Their sender, on host 1. It never exits.
pub fn their_sender(lan: &Lan, line: &str) -> Process {
    lan.host(1).start(
        "flute-sender",
        &format!("--destination {GROUP} --bind 198.51.100.1:0 --bitrate 10000 {line}"),
    )
}

#[test]
fn their_receiver_takes_what_send_sends() {
    for setting in ["", "--gzip", "--flute-version 2", "--tsi 4000000000 --no-md5"] {
        let lan = Lan::new(2);
        let (files, mut receiver) = (files(&lan.site), their_receiver(&lan));
        let line = format!(
            "send text.txt noise.bin one empty --to {GROUP}:3400 --interface eth0 --rate 5Mbit {setting}"
        );
        lan.host(1).pushcast(&line).ok();
        for (name, bytes) in files {
            receiver.await_line(&format!("{name}\") is completed"));
            lan.site.assert_holds(&format!("out/{name}"), bytes);
        }
    }
}

#[test]
fn their_receiver_takes_an_mbms_channels_pushes() {
    for gzip in [false, true] {
        let lan = Lan::new(2);
        let channel = format!(
            "[mbms]\ngroup = \"{GROUP}:3400\"\ninterface = \"eth0\"\nrate = \"5Mbit\"\ngzip = {gzip}"
        );
        lan.site.write("channels/news.toml", channel);
        let (files, mut receiver, gateway) =
            (files(&lan.site), their_receiver(&lan), lan.host(1).serve());
        for (name, bytes) in files {
            gateway.push(&format!("news {name} --wait"));
            receiver.await_line(&format!("{name}\") is completed"));
            lan.site.assert_holds(&format!("out/channels/news/{name}"), bytes);
        }
    }
}

#[test]
fn our_receiver_takes_what_they_send() {
    let settings = [
        "",
        "--cenc gzip",
        "--cenc zlib",
        "--cenc deflate",
        "--fdt-xml-profile ts-126-346-l6",
        "--tsi 281474976710655 --interleave-blocks 4",
    ];
    for setting in settings {
        let lan = Lan::new(2);
        let files = files(&lan.site);
        let receiver = lan.host(2).receiver(&format!("flute://{GROUP}:3400 --out out --count 4"));
        let _sender = their_sender(&lan, &format!("text.txt noise.bin one empty {setting}"));
        receiver.wait().ok();
        files.iter().for_each(|(name, bytes)| lan.site.assert_holds(&format!("out/{name}"), bytes));
    }
}

#[test]
fn their_restarted_sender_delivers_its_new_content() {
    let lan = Lan::new(2);
    let mut receiver = lan.host(2).receiver(&format!("flute://{GROUP}:3400 --out out"));
    for (round, setting) in [(1, ""), (2, ""), (3, "--no-md5"), (4, "--no-md5")] {
        lan.site.write("a", noise(round as u64, 5000));
        let _sender = their_sender(&lan, &format!("a {setting}"));
        receiver.await_nth(round, "out/a");
        lan.site.assert_holds("out/a", noise(round as u64, 5000));
    }
}

/// Every tenth packet of a file is lost, so that no block arrives whole.
const LOSS: &str = "udp length > 1000 @th,144,16 != 0 numgen inc mod 10 == 3";

#[test]
fn their_receiver_repairs_what_we_send_with_each_scheme() {
    for fec in ["raptor", "raptorq", "reed-solomon"] {
        let (lan, bytes) = (Lan::new(2), noise(1, 3_000_001));
        lan.site.write("a", &bytes);
        lan.drop_at(2, LOSS);
        let mut receiver = their_receiver(&lan);
        lan.host(1).pushcast(&format!("send a --to {GROUP}:3400 --interface eth0 --rate 10Mbit --fec {fec} --redundancy 40%")).ok();
        receiver.await_line("is completed");
        lan.site.assert_holds("out/a", bytes);
        assert!(lan.dropped_at(2) > 200);
    }
}

#[test]
fn their_receiver_repairs_mbms_sub_blocks_and_small_files() {
    let lan = Lan::new(2);
    let keys = "interface = \"eth0\"\nrate = \"10Mbit\"\nfec = \"raptor\"\nredundancy = \"40%\"";
    lan.site.write("channels/news.toml", format!("[mbms]\ngroup = \"{GROUP}:3400\"\n{keys}"));
    lan.drop_at(2, "@th,144,16 != 0 numgen inc mod 7 == 0");
    let (mut receiver, gateway) = (their_receiver(&lan), lan.host(1).serve());
    for len in [1, 13, 1000, 20_000, 2_000_001] {
        lan.site.write(&len.to_string(), noise(1, len));
        gateway.push(&format!("news {len} --wait"));
        receiver.await_line(&format!("/{len}\") is completed"));
        lan.site.assert_holds(&format!("out/channels/news/{len}"), noise(1, len));
    }
}

#[test]
fn our_receiver_repairs_what_they_send_with_each_scheme() {
    for (fec, block) in [("raptor", 500), ("raptorq", 500), ("reed-solomon", 150)] {
        let (lan, bytes) = (Lan::new(2), noise(1, 2_000_001));
        lan.site.write("a", &bytes);
        // Their FDT is coded too, and loses its first symbol.
        lan.drop_at(2, "udp length > 100 numgen inc mod 10 == 0");
        let receiver = lan.host(2).receiver(&format!("flute://{GROUP}:3400 --out out --count 1"));
        let _sender = their_sender(
            &lan,
            &format!("a --fec {fec} --source-block-length {block} --parity-symbols 100"),
        );
        assert!(!receiver.wait().ok().stderr.contains(" 0 lost on the way"));
        lan.site.assert_holds("out/a", bytes);
    }
}

#[test]
fn their_receiver_joins_a_carousel_late_on_a_channel_with_repair_and_reports() {
    let lan = Lan::new(2);
    let files = files(&lan.site);
    let keys = "interface = \"eth0\"\nrate = \"10Mbit\"\nrepair = true\nreports = true";
    lan.site.write("channels/news.toml", format!("[mbms]\ngroup = \"{GROUP}:3400\"\n{keys}"));
    let mut gateway = lan.host(1).serve();
    gateway
        .run("schedule news text.txt noise.bin one empty --start now --stop +10m --carousel 1s")
        .ok();
    gateway.process.await_nth(4, "delivered");
    let mut receiver = their_receiver(&lan);
    for (name, _) in files {
        receiver.await_line(&format!("{name}\") is completed"));
    }
}
