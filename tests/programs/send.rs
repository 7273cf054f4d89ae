//! `pushcast send`, and sessions that share a host.

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::{Digest, Md5};

use crate::support::packets::{Tap, attribute};
use crate::support::*;

#[test]
fn files_and_folders_cross_with_each_setting() {
    let site = Site::new();
    let files =
        [("tree/a/b.txt", prose(1, 300_000)), ("tree/empty", Vec::new()), ("z", noise(2, 100_000))];
    files.iter().for_each(|(name, bytes)| site.write(name, bytes));
    let settings = [
        "",
        "--gzip --md5 compressed",
        "--gzip --no-md5",
        "--flute-version 2 --tsi 281474976710655",
        "--mtu 256 --repeat 2",
        "--mtu 9000 --dscp 46 --ttl 0",
    ];
    for setting in settings {
        let group = group();
        let receiver = site.listen(&group, "--count 3");
        assert_has(
            &site.send(&group, &format!("tree z {setting}")).ok().stdout,
            "sent tree/a/b.txt",
        );
        receiver.wait().ok();
        files.iter().for_each(|(name, bytes)| site.assert_holds(&format!("out/{name}"), bytes));
        std::fs::remove_dir_all(site.path("out")).unwrap();
    }
}

#[test]
fn unicast_serves_a_one_way_link_and_needs_no_listener() {
    let (site, address) = (Site::new(), format!("127.0.0.1:{}", free_port()));
    site.write("a", noise(1, 100_000));
    site.pushcast(&format!("send a --to {address}")).ok();
    let receiver = site.receiver(&format!("flute://{address} --out out --count 1"));
    site.pushcast(&format!("send a --to {address}")).ok();
    receiver.wait().ok();
    site.assert_holds("out/a", noise(1, 100_000));
}

#[test]
fn gzip_is_used_only_where_it_shrinks_and_the_digest_covers_what_was_asked() {
    let site = Site::new();
    site.write("text", prose(1, 2000));
    site.write("noise", noise(1, 2000));
    let sent = |line: &str| {
        let tap = Tap::new();
        site.pushcast(&format!("send --gzip --to {} {line}", tap.address())).ok();
        (tap.fdt_with("File").1, tap.next().split_off(16))
    };
    let digest = |bytes: &[u8]| BASE64_STANDARD.encode(Md5::digest(bytes));
    assert!(!sent("noise").0.contains("gzip"));
    assert!(!sent("text --no-md5").0.contains("Content-MD5"));
    let (fdt, packed) = sent("text");
    assert_eq!(attribute(&fdt, "Transfer-Length"), packed.len().to_string());
    assert_eq!(attribute(&fdt, "Content-MD5"), digest(&prose(1, 2000)));
    assert_eq!(attribute(&sent("text --md5 compressed").0, "Content-MD5"), digest(&packed));
}

#[test]
fn a_sender_that_is_run_again_delivers_its_new_content() {
    let (site, group) = (Site::new(), group());
    let mut receiver = site.listen(&group, "--count 4");
    for (index, (content, setting)) in
        [("one", ""), ("two", ""), ("tri", "--no-md5"), ("for", "--no-md5")].iter().enumerate()
    {
        site.write("a", content);
        site.send(&group, &format!("a {setting}")).ok();
        receiver.await_nth(index + 1, "out/a");
        site.assert_holds("out/a", content);
    }
    receiver.wait().ok();
}

#[test]
fn a_receiver_hears_only_its_own_group_tsi_and_source() {
    let (site, ours) = (Site::new(), group());
    let neighbour = format!("239.254.0.1:{}", ours.split_once(':').unwrap().1);
    ["wanted", "other-group", "other-tsi"].iter().for_each(|name| site.write(name, name));
    let start = |source: &str, out: &str| {
        site.receiver(&format!("flute://{source} --interface lo --out {out}"))
    };
    let mut exact = start(&format!("{ours}?tsi=70000&source=127.0.0.1"), "exact");
    let other_source = start(&format!("{ours}?source=127.0.0.2"), "none");
    let mut both =
        start(&format!("{neighbour} flute://{ours}?tsi=4464 flute://{ours}?tsi=70000"), "both");
    both.await_nth(3, "listening to");
    site.send(&neighbour, "other-group --tsi 70000").ok();
    site.send(&ours, "other-tsi --tsi 4464").ok();
    site.send(&ours, "wanted --tsi 70000").ok();
    exact.await_line("exact/wanted");
    both.await_nth(3, "both/");
    assert_eq!(site.list("exact"), ["wanted"]);
    assert_eq!(site.list("both"), ["other-group", "other-tsi", "wanted"]);
    assert_has(&other_source.stop().ok().stderr, "packets: 0 arrived");
}

#[test]
fn ten_thousand_small_files_cross_back_to_back() {
    let (site, group) = (Site::new(), group());
    (0..10_000).for_each(|index| site.write(&format!("many/{index}"), format!("file {index}")));
    let receiver = site.listen(&group, "--count 10000");
    site.send(&group, "many").ok();
    receiver.wait().ok();
    (0..10_000)
        .for_each(|index| site.assert_holds(&format!("out/many/{index}"), format!("file {index}")));
}

#[test]
fn mistakes_are_refused_with_the_cause() {
    let (site, group) = (Site::new(), group());
    site.write("a", "a");
    std::fs::create_dir(site.path("hollow")).unwrap();
    site.send(&group, "absent").fails_with("absent: No such file");
    site.send(&group, "hollow").fails_with("there is no file to send");
    site.send(&group, "/dev/null").fails_with("not a regular file");
    site.send(&group, "a --rate 20MB").fails_with("could be bits or bytes");
    site.send(&group, "a --repeat 0").fails_with("repeat 0 would send nothing");
    site.send("239.255.0.1", "a").fails_with("is not an IP address with a port");
    site.pushcast(&format!("send a --to {group} --interface absent0"))
        .fails_with("this machine has: lo (127.0.0.1)");
}

#[test]
fn every_fec_scheme_crosses_by_send_and_by_a_channel() {
    let schemes = [
        ("flute", "raptor", 1),
        ("flute", "raptorq", 6),
        ("flute", "reed-solomon", 5),
        ("mbms", "raptor", 1),
    ];
    for (bearer, fec, id) in schemes {
        let (group, site) = (group(), Site::new());
        let files = [("one", vec![7]), ("symbol", noise(1, 1452)), ("large", noise(2, 1_600_000))];
        files.iter().for_each(|(name, bytes)| site.write(&format!("in/{name}"), bytes));
        site.write("pushcast.toml", "listen = \"127.0.0.1:0\"");
        site.write_channel(
            "news",
            bearer,
            &group,
            &format!("tsi = 2\nrate = \"40Mbit\"\nfec = \"{fec}\"\nredundancy = \"30%\""),
        );
        let (gateway, receiver) = (site.serve(), site.listen(&group, "--count 6"));
        let declaration =
            format!("encoding-id={id}\r\na=FEC-redundancy-level:0 redundancy-level=30\r\n");
        assert_has(&gateway.get("/channels/news/sdp").text(), &declaration);
        gateway.push("news in/. --wait");
        site.send(&group, &format!("in --rate 40Mbit --fec {fec} --redundancy 30%")).ok();
        receiver.wait().ok();
        for (name, bytes) in files {
            site.assert_holds(&format!("out/{name}"), &bytes);
            site.assert_holds(&format!("out/in/{name}"), &bytes);
        }
    }
}
