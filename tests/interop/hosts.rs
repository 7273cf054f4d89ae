//! Our own programs on separate hosts, and on hosts that misbehave.

use rustix::process::Signal;

use crate::support::*;

const ACCOUNT: &str = "[[account]]\nname = \"boss\"\nsecret = \"boss\"\nrole = \"operator\"\n";

fn story(gateway_address: &str, channel: &str) {
    let lan = Lan::new(4);
    let (site, bytes) = (lan.host(1), noise(1, 3_000_000));
    site.write("pushcast.toml", format!("listen = \"{gateway_address}:8080\"\n{ACCOUNT}"));
    site.write("channels/news.toml", format!("{channel}\ninterface = \"eth0\"\nrate = \"50Mbit\""));
    site.write("café 1.bin", &bytes);
    let gateway = site.serve();
    let listen =
        |n| lan.host(n).receiver(&format!("{}/channels/news --out out{n} --count 1", gateway.url));
    let receivers = [2, 3, 4].map(|n| (n, listen(n)));
    let mut push = site
        .command(PUSHCAST, &format!("push --wait --account boss --gateway {} news", gateway.url));
    Process::start(push.arg("café 1.bin").env("PUSHCAST_SECRET", "boss")).wait().ok();
    for (n, receiver) in receivers {
        receiver.wait().ok();
        site.assert_holds(&format!("out{n}/café 1.bin"), &bytes);
    }
}

#[test]
fn a_push_reaches_three_hosts_over_ipv4() {
    story("198.51.100.1", "[mbms]\ngroup = \"232.1.1.1:3400\"");
}

#[test]
fn a_push_reaches_three_hosts_over_ipv6() {
    story("[2001:db8::1]", "[mbms]\ngroup = \"[ff3e::8000:1]:3400\"");
    story("[2001:db8::1]", "[flute]\ngroup = \"[ff12::1234]:3400\"\nflute_version = 2");
}

#[test]
fn two_sources_share_a_tsi_and_a_source_specific_join_hears_one() {
    for (group, second_source) in
        [("239.1.1.1:3400", "198.51.100.2"), ("[ff15::1]:3400", "2001:db8::2")]
    {
        let lan = Lan::new(3);
        let any = lan.host(3).receiver(&format!("flute://{group} --out any --count 2"));
        let one = lan
            .host(3)
            .receiver(&format!("flute://{group}?source={second_source} --out one --count 1"));
        let senders = [1, 2].map(|n| {
            lan.site.write(&format!("from{n}"), noise(n as u64, 400_000 * n));
            lan.host(n).start(PUSHCAST, &format!("send from{n} --to {group} --interface eth0"))
        });
        for program in senders.into_iter().chain([any]) {
            program.wait().ok();
        }
        assert!(
            !one.wait().ok().stderr.contains("another TSI or source"),
            "the kernel should filter"
        );
        lan.site.assert_holds("any/from1", noise(1, 400_000));
        lan.site.assert_holds("any/from2", noise(2, 800_000));
        assert_eq!(lan.site.list("one"), ["from2"]);
    }
}

#[test]
fn two_ipv6_groups_share_a_port_and_unicast_crosses_a_link() {
    let lan = Lan::new(2);
    let addresses = [
        "[ff12::1]:3400",
        "[ff12::2]:3400",
        "[ff15::1]:3400",
        "[2001:db8::2]:3401",
        "198.51.100.2:3402",
    ];
    let listen =
        |(n, address)| lan.host(2).receiver(&format!("flute://{address} --out out{n} --count 1"));
    let receivers: Vec<_> = addresses.iter().enumerate().map(listen).collect();
    for (n, (address, receiver)) in addresses.iter().zip(receivers).enumerate() {
        lan.site.write("a", address);
        lan.host(1).pushcast(&format!("send a --to {address} --interface eth0")).ok();
        receiver.wait().ok();
        lan.site.assert_holds(&format!("out{n}/a"), address);
    }
}

#[test]
fn an_mtu_above_the_links_falls_back_from_segmentation_offload() {
    let lan = Lan::new(2);
    lan.site.write("a", noise(1, 500_000));
    let receiver = lan.host(2).receiver("flute://239.1.1.1:3400 --out out --count 1");
    let sent = lan
        .host(1)
        .pushcast("send a --to 239.1.1.1:3400 --interface eth0 --mtu 4000 --rate 300Mbit");
    assert_has(&sent.ok().stderr, "without segmentation offload");
    receiver.wait().ok();
    lan.site.assert_holds("out/a", noise(1, 500_000));
}

#[test]
fn with_no_route_the_sender_asks_for_an_interface() {
    let lan = Lan::new(1);
    lan.site.write("a", "a");
    lan.host(1).pushcast("send a --to 239.1.1.1:3400").fails_with("name an interface");
}

#[test]
fn packets_lost_on_the_way_are_counted_exactly() {
    let lan = Lan::new(2);
    lan.site.write("a", noise(1, 1_000_000));
    lan.site.write("end", "end");
    lan.drop_at(2, "udp length > 1400 numgen inc mod 50 == 7");
    let receiver = lan.host(2).receiver("flute://239.1.1.1:3400 --out out --count 1");
    lan.host(1).pushcast("send a --to 239.1.1.1:3400 --interface eth0").ok();
    lan.host(1).pushcast("send end --to 239.1.1.1:3400 --interface eth0 --tsi 2").ok();
    assert_eq!(lan.dropped_at(2), 14);
    assert_has(&receiver.wait().ok().stderr, "14 lost on the way, 0 dropped by this host");
}

#[test]
fn packets_that_a_stalled_host_drops_are_blamed_on_it() {
    let lan = Lan::new(2);
    lan.site.write("a", vec![0; 100 << 20]);
    let receiver = lan.host(2).receiver("flute://239.1.1.1:3400 --out out");
    receiver.signal(Signal::STOP);
    lan.host(1).pushcast("send a --to 239.1.1.1:3400 --interface eth0 --rate max --no-md5").ok();
    receiver.signal(Signal::CONT);
    assert_has(&receiver.stop().stderr, "this host dropped packets; raise");
}

#[test]
fn a_push_waits_out_an_interface_that_is_down() {
    let lan = Lan::new(2);
    let site = lan.host(1);
    site.write(
        "channels/news.toml",
        "[mbms]\ngroup = \"239.1.1.1:3400\"\ninterface = \"eth0\"\nrepeat = 1000",
    );
    site.write("a", noise(1, 100_000));
    let mut gateway = site.serve();
    let receiver = lan.host(2).receiver("flute://239.1.1.1:3400 --out out --count 1");
    site.run("ip", "link set eth0 down").ok();
    let id = gateway.push("news a");
    gateway.process.await_line("will keep trying");
    assert_has(&gateway.run(&format!("status {id}")).ok().stdout, "cannot send to 239.1.1.1:3400");
    site.run("ip", "link set eth0 up").ok();
    receiver.wait().ok();
}

/// Runs a program with a disk of 2 MiB mounted on `folder`, which no other process sees.
fn on_small_disk(site: &Site, folder: &str, program: &str, line: &str) -> std::process::Command {
    std::fs::create_dir(site.path(folder)).unwrap();
    let mut command = site.command("unshare", "--mount sh -c");
    command.arg(format!("mount -t tmpfs -o size=2m small {folder} && exec {program} {line}"));
    command
}

#[test]
fn a_full_disk_on_either_side_is_named_and_leaves_nothing_half_done() {
    let site = Lan::new(1);
    let site = site.host(1);
    site.write_channel("news", "mbms", "239.1.1.1:3400", "");
    site.write("large", noise(1, 3_000_000));
    site.write("fits", noise(2, 1_000_000));
    let gateway = site.serve_by(&mut on_small_disk(&site, "data", PUSHCAST, "serve"));
    let mut receiver = Process::start(&mut on_small_disk(
        &site,
        "out",
        RECEIVER,
        "flute://239.1.1.1:3400 --out out --count 1",
    ));
    receiver.await_line("listening to");

    gateway.run("push news large").fails_with("the gateway's disk is full (507");
    assert_has(&gateway.run("status").ok().stdout, "no pushes yet");
    site.send("239.1.1.1:3400", "large --tsi 2").ok();
    receiver.await_line("file:///large: it cannot be stored: No space left");
    gateway.push("news fits");
    assert_eq!(receiver.wait().ok().stdout, "out/fits\n");
}

#[test]
fn a_bearer_that_is_down_holds_up_neither_the_start_nor_the_other_bearers_versions() {
    let lan = Lan::new(1);
    let site = lan.host(1);
    site.write_channel(
        "news",
        "mbms",
        "239.1.1.1:3400",
        "[flute]\ngroup = \"239.1.1.2:3400\"\ninterface = \"eth0\"",
    );
    site.run("ip", "link set eth0 down").ok();
    let (gateway, receiver) = (site.serve(), site.listen("239.1.1.1:3400", "--count 2"));
    for version in ["one", "two"] {
        site.write("a", version);
        gateway.push("news a");
    }
    receiver.wait().ok();
    site.assert_holds("out/a", "two");
}

#[test]
fn two_senders_on_one_host_and_tsi_do_not_mix_their_files() {
    let lan = Lan::new(2);
    let receiver = lan.host(2).receiver("flute://239.1.1.1:3400 --out out --count 2");
    let senders = [1, 2].map(|n| {
        lan.site.write(&n.to_string(), noise(n, 1_500_000 * n as usize));
        lan.host(1).start(PUSHCAST, &format!("send {n} --to 239.1.1.1:3400 --interface eth0"))
    });
    senders.into_iter().chain([receiver]).for_each(|program| drop(program.wait().ok()));
    (1..=2)
        .for_each(|n| lan.site.assert_holds(&format!("out/{n}"), noise(n, 1_500_000 * n as usize)));
}

#[test]
fn unpaced_a_large_file_is_hashed_while_it_is_sent_and_still_verified() {
    let (lan, bytes) = (Lan::pair(), noise(1, 32 << 20));
    lan.site.write("a", &bytes);
    // The first time round, every FDT but the first is lost, and with them the digest.
    lan.drop_at(2, "udp length < 1000 @th,144,16 0 @th,184,8 != 0");
    let mut receiver = lan.host(2).receiver("flute://239.1.1.1:3400 --out out --count 2");
    lan.host(1).pushcast("send a --to 239.1.1.1:3400 --interface eth0 --rate max").ok();
    lan.host(2).run("nft", "flush ruleset").ok();
    lan.site.write("b", &bytes);
    lan.host(1).pushcast("send b --to 239.1.1.1:3400 --interface eth0 --rate max").ok();
    receiver.await_line("out/b");
    assert_has(&receiver.stop().stderr, "file:///a: its digest never arrived");
    lan.site.assert_holds("out/b", bytes);
}
