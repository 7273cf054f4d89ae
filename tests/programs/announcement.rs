//! Announcements: their versions, and the receiver that follows them.

use std::net::UdpSocket;

use crate::support::packets::{attribute, file};
use crate::support::*;

fn version(gateway: &Gateway, document: &str) -> u64 {
    let envelope = gateway.get("/channels/news/envelope").is(200).text();
    attribute(envelope.split_once(&format!("/news/{document}\"")).unwrap().1, "version")
        .parse()
        .unwrap()
}

#[test]
fn a_fragments_version_rises_with_each_change_and_outlasts_a_restart() {
    let group = group();
    let site = Site::with_channel(&group, "repair = true");
    site.write(
        "pushcast.toml",
        "listen = \"127.0.0.1:0\"\npublic_url = \"http://push.example.org\"",
    );
    site.write("a", "hi");
    let versions = |gateway: &Gateway| {
        ["usd", "sdp", "adpd", "schedule"].map(|document| version(gateway, document))
    };
    let mut gateway = site.serve();
    assert_eq!(versions(&gateway), [1, 1, 1, 1]);
    let session = gateway.run("schedule news a --start +1h --stop +2h").ok().stdout;
    assert_eq!(versions(&gateway), [1, 1, 1, 2]);
    site.write_channel("news", "mbms", &group, "repair = true\nreports = true\nrate = \"1Mbit\"");
    gateway.reload();
    gateway.run(&format!("cancel {}", &session[..18])).ok();
    gateway.process.stop().ok();
    let gateway = site.serve();
    assert_eq!(versions(&gateway), [1, 2, 2, 3]);
    assert_has(&gateway.get("/channels/news/sdp").text(), "o=- 1 2 IN");
}

#[test]
fn a_receiver_finds_every_channel_from_one_address_and_follows_changes() {
    let (herald, news) = (group(), group());
    let site = Site::with_channel(&news, "repair = true\nreports = true");
    let table = format!(
        "[announcement]\ngroup = \"{herald}\"\ninterface = \"127.0.0.1\"\ncarousel = \"200ms\""
    );
    site.write("pushcast.toml", format!("listen = \"127.0.0.1:0\"\n{table}"));
    site.write_channel("tv", "bcast", &group(), "");
    ["a", "b", "c"].iter().for_each(|name| site.write(name, name));
    let mut gateway = site.serve();
    let mut receiver = site.receiver(&format!(
        "announce://{herald} --interface 127.0.0.1 --out out --one-way --count 3"
    ));
    receiver.await_nth(3, "listening to");
    gateway.push("news a --wait");
    gateway.push("tv b --wait");
    let moved = group();
    site.write_channel("news", "flute", &moved, "");
    gateway.reload();
    receiver.await_line(&format!("listening to flute://{moved}"));
    gateway.push("news c");
    assert_eq!(receiver.wait().ok().stdout, "out/a\nout/b\nout/c\n");
}

#[test]
fn a_receiver_tunes_from_the_url_of_an_announcement_and_follows_a_file() {
    let site = Site::with_channel(&group(), "");
    site.write("a", "hi");
    let mut gateway = site.serve();
    let save = |gateway: &Gateway| site.write("saved", gateway.get("/bootstrap.multipart").body);
    save(&gateway);
    let mut from_file = site.receiver("saved --out file --count 1");
    site.write_channel("more", "mbms", &group(), "");
    gateway.reload();
    save(&gateway);
    from_file.await_nth(2, "listening to");
    let from_url =
        site.receiver(&format!("{}/channels/more/announcement --out url --count 1", gateway.url));
    gateway.push("more a");
    assert_eq!(
        [from_file, from_url].map(|receiver| receiver.wait().ok().stdout),
        ["file/a\n", "url/a\n"]
    );
    site.write("broken", "Content-Type: multipart/related; boundary=b\n\n--b\n\nnothing\n--b--");
    site.run(RECEIVER, "broken --out out").fails_with("announces no service");
}

#[test]
fn a_receiver_listens_only_within_the_scheduled_windows() {
    let address = format!("127.0.0.1:{}", free_port());
    let site = Site::with_channel(&address, "");
    site.prepend("channels/news.toml", "sessions_only = true");
    site.write("a", "hi");
    let gateway = site.serve();
    gateway.run("push news a").fails_with("use `pushcast schedule`");
    gateway.run("schedule news a --start +4s --stop +5s").ok();
    let mut receiver = gateway.receiver("news", "--out out");
    assert_has(&receiver.await_line("listening to"), ", from 20");
    let (stray, mut number) = (UdpSocket::bind("127.0.0.1:0").unwrap(), 900);
    let mut send_stray = || {
        number += 1;
        file(number, "stray", b"x").iter().for_each(|packet| drop(stray.send_to(packet, &address)));
    };
    send_stray();
    receiver.await_line("out/a");
    let closed = std::time::Instant::now() + std::time::Duration::from_millis(2500);
    eventually("the window closed", || (std::time::Instant::now() > closed).then_some(()));
    send_stray();
    assert_eq!(receiver.stop().ok().stdout, "out/a\n");
}

#[test]
fn a_session_that_starts_at_once_waits_for_receivers_to_hear_of_it() {
    let herald = group();
    let site = Site::with_channel(&group(), "");
    site.prepend("channels/news.toml", "sessions_only = true");
    site.prepend(
        "pushcast.toml",
        &format!(
            "announcement = {{group = \"{herald}\", interface = \"lo\", carousel = \"200ms\"}}"
        ),
    );
    site.write("a", "hi");
    let gateway = site.serve();
    let mut receiver =
        site.receiver(&format!("announce://{herald} --interface lo --out out --count 1"));
    receiver.await_line("once its schedule has a window");
    gateway.run("schedule news a --start now --stop +1m").ok();
    assert_eq!(receiver.wait().ok().stdout, "out/a\n");
}
