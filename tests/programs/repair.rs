//! File repair: the server by hand, and our client against it.

use std::net::UdpSocket;

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::{Digest, Md5};

use crate::http::basic;
use crate::support::packets::{Tap, attribute};
use crate::support::*;

/// Null-FEC over MBMS at the usual MTU.
const SYMBOL: usize = 1456;

fn pushed(keys: &str, bytes: &[u8]) -> (Site, Gateway, String) {
    let site = Site::with_channel(&group(), keys);
    site.write("a", bytes);
    let gateway = site.serve();
    let id = gateway.push("news a --wait");
    (site, gateway, id)
}

#[test]
fn symbols_come_in_the_container_of_the_specification_and_faults_with_their_codes() {
    let bytes = noise(1, 99 * SYMBOL + 7);
    let (_site, gateway, id) = pushed("repair = true", &bytes);
    let (channel, md5) =
        (format!("{}/channels/news", gateway.url), BASE64_STANDARD.encode(Md5::digest(&bytes)));
    let ask = |query: &str| gateway.get(&format!("/channels/news/repair?{query}"));
    let answer =
        ask(&format!("fileURI={channel}/a&Content-MD5={md5}&SBN=0;ESI=3&SBN=1;ESI=48+2")).is(200);
    assert_has(&answer.head, "content-type: application/simplesymbolcontainer");
    let expected = [
        &[0, 1, 0, 0, 0, 3],
        &bytes[3 * SYMBOL..4 * SYMBOL],
        &[0, 2, 0, 1, 0, 48],
        &bytes[98 * SYMBOL..],
    ]
    .concat();
    assert!(answer.body == expected);
    eventually("it was counted", || {
        (gateway.status(&id)["repair_bytes"] == expected.len()).then_some(())
    });
    assert_eq!(ask(&format!("fileURI={channel}/a")).is(200).body.len(), bytes.len() + 2 * 6);
    let instance = ask(&format!("serviceId={channel}&fdtInstanceId=0")).is(200);
    assert!(
        instance.head.contains("multipart/related")
            && instance.body.windows(bytes.len()).any(|part| part == bytes)
    );

    for (query, code) in [
        (format!("fileURI={channel}/b"), "0001"),
        (format!("fileURI={channel}/../../../pushcast.toml"), "0001"),
        (String::new(), "0001"),
        (format!("fileURI={channel}/a&Content-MD5=SfaKXIST7CwL9ImCHCH8Ow=="), "0002"),
        (format!("fileURI={channel}/a&SBN=2"), "0003"),
        (format!("fileURI={channel}/a&SBN=1;ESI=50"), "0003"),
        ("serviceId=urn:other&fdtInstanceId=0".into(), "0004"),
        (format!("serviceId={channel}&fdtInstanceId=77"), "0005"),
        (format!("serviceId={channel}&fdtGroupId=1"), "0006"),
    ] {
        let answer = ask(&query).is(400);
        assert!(
            answer.head.contains("content-type: text/plain") && answer.text().starts_with(code),
            "{query}"
        );
    }
    assert_has(&ask(&format!("fileURI={channel}/a&colour=red")).is(501).head, "server: mbms/6");
}

#[test]
fn byte_ranges_follow_http() {
    let (_site, gateway, id) = pushed("repair = \"byte-ranges\"", b"0123456789");
    let ask = |headers: &[&str]| {
        gateway.ask(&format!("GET /channels/news/repair/mbms/{id}"), headers, "")
    };
    let tag = format!("\"{}\"", BASE64_STANDARD.encode(Md5::digest("0123456789")));
    let one = ask(&["Range: bytes=2-4", &format!("If-Match: {tag}")]).is(206);
    assert!(one.text() == "234" && one.head.contains("content-range: bytes 2-4/10"));
    let several = ask(&["Range: bytes=0-0,-2", &format!("If-Range: {tag}")]).is(206);
    assert_has(&several.head, "multipart/byteranges; boundary=");
    assert_has(&several.text(), "Content-Range: bytes 8-9/10\r\n\r\n89\r\n--");
    assert_eq!(ask(&["Range: bytes=2-4", "If-Range: \"old\""]).is(200).text(), "0123456789");
    ask(&["Range: bytes=2-4", "If-Match: \"old\""]).is(412);
    assert_has(&ask(&["Range: bytes=10-"]).is(416).head, "content-range: bytes */10");
}

#[test]
fn repair_reads_only_what_was_sent_on_the_channel_and_under_its_rules() {
    let site = Site::with_channel(&group(), "repair = true");
    let accounts = r#"account = [{name = "boss", secret = "b", role = "operator"}, {name = "kiosk", secret = "k", role = "client"}]"#;
    site.prepend("pushcast.toml", accounts);
    site.write_channel("private", "mbms", &group(), "repair = true\nreports = true");
    site.prepend("channels/private.toml", "clients = [\"kiosk\"]");
    site.write_channel("bare", "mbms", &group(), "");
    let (gateway, boss) = (site.serve(), basic("boss", "b"));
    let put = |target: &str| {
        let push = gateway
            .ask(&format!("PUT /api/v1/channels/{target}"), &[&boss], "secret")
            .is(202)
            .json();
        push["push_id"].as_str().unwrap().to_owned()
    };
    let (private, unsent, bare) =
        (put("private/files/a"), put("news/files/later?at=+1h"), put("bare/files/a"));
    let own = format!("GET /channels/private/repair/mbms/{private}");
    eventually("it was sent", || {
        (gateway.ask(&own, &[&basic("kiosk", "k")], "").status == 200).then_some(())
    });

    for request in [
        &own,
        "GET /channels/private/repair",
        "POST /channels/private/reports",
        "GET /channels/private/missed/mbms",
        "GET /channels/private/announcement",
    ] {
        gateway.ask(request, &[], "").is(401);
    }
    for id in [&private, &unsent, &bare] {
        gateway.get(&format!("/channels/news/repair/mbms/{id}")).is(404);
        gateway.get(&format!("/channels/news/repair?fileURI=x&pushId={id}")).is(400);
    }
    gateway
        .get(&format!("/channels/news/repair?fileURI={}/channels/private/a", gateway.url))
        .is(400);
    gateway.get(&format!("/channels/bare/repair/mbms/{bare}")).refuses(404, "has repair");
    let bootstrap = gateway.get("/bootstrap.multipart").is(200).text();
    assert!(bootstrap.contains("channels/news/sdp") && !bootstrap.contains("private"));
}

#[test]
fn a_busy_server_says_when_to_come_back_and_the_client_does() {
    let site =
        Site::with_channel(&group(), "repair = true\nreport_window = \"1s\"\nrate = \"max\"");
    site.prepend("pushcast.toml", "limits.repairs = 1");
    site.write("a", vec![7; 30_000_000]);
    let gateway = site.serve();
    gateway.receiver("news", "--out out").stop().ok();
    let path = format!("/channels/news/repair/mbms/{}", gateway.push("news a --wait"));
    let mut stalled = gateway.begin(&format!("GET {path}"), &[], 0);
    std::io::Read::read_exact(&mut stalled, &mut [0; 100]).unwrap();
    assert_has(&gateway.get(&path).refuses(503, "limits.repairs").head, "retry-after: ");
    let receiver = gateway.receiver("news", "--out out --count 1");
    gateway.get(&path).is(503);
    drop(stalled);
    receiver.wait().ok();
    site.assert_holds("out/a", vec![7; 30_000_000]);
}

#[test]
fn a_member_that_saw_nothing_fetches_what_it_missed_even_across_a_restart() {
    for (bearer, keys) in
        [("mbms", "gzip = true\nreports = \"StaR\""), ("bcast", "fec = \"raptor\"\nreports = true")]
    {
        let site = Site::new();
        site.write("pushcast.toml", "listen = \"127.0.0.1:0\"");
        site.write_channel(
            "news",
            bearer,
            &group(),
            &format!("repair = true\nreport_window = \"1s\"\n{keys}"),
        );
        let files = [
            ("in/text é.txt", prose(1, 300_000)),
            ("in/noise", noise(2, 70_001)),
            ("in/empty", vec![]),
        ];
        files.iter().for_each(|(name, bytes)| site.write(name, bytes));
        site.write("old/in/noise", "replaced");
        site.write("before", "not for it");
        let gateway = site.serve();
        gateway.push("news before --wait");
        gateway.receiver("news", "--out out").stop().ok();
        gateway.push("news old/in");
        let pushes = gateway
            .run("push news in --wait --json --header X-Oma-Note:1")
            .fails_with("3 of 3")
            .json();
        gateway.crash();

        let gateway = site.serve();
        let ended = gateway.receiver("news", "--out out --count 3 --json").wait().ok();
        assert!(
            ended.json().iter().all(|line| line["headers"].to_string().contains("x-oma-note")),
            "{}",
            ended.stdout
        );
        files.iter().for_each(|(name, bytes)| site.assert_holds(&format!("out/{name}"), bytes));
        for push in pushes {
            let status = gateway.status(push["push_id"].as_str().unwrap());
            assert_eq!(status["recipients"][0]["state"], "confirmed", "{status}");
            assert_eq!(status["recipients"][0]["repair_bytes"], status["repair_bytes"]);
        }
    }
}

#[test]
fn a_restarted_receiver_fetches_nothing_that_it_has_had() {
    let site = Site::with_channel(&group(), "repair = true\nreport_window = \"1s\"");
    ["a", "b"].iter().for_each(|name| site.write(name, name));
    let gateway = site.serve();
    let receiver = gateway.receiver("news", "--out out --count 1");
    gateway.push("news a --wait");
    receiver.wait().ok();
    gateway.push("news b --wait");
    assert_eq!(gateway.receiver("news", "--out out --count 1").wait().ok().stdout, "out/b\n");
}

/// The receiver tunes from an announcement, and so is no member: the close flag alone prompts it.
#[test]
fn a_listener_repairs_what_a_lossy_link_dropped_and_no_more() {
    for (keys, most) in [
        ("repair = true", 0.26),
        ("repair = \"byte-ranges\"\ngzip = true", 0.30),
        ("repair = true\nfec = \"raptor\"\nredundancy = \"10%\"", 0.2),
    ] {
        let (tap, port) = (Tap::new(), free_port());
        let site = Site::with_channel(
            &tap.address(),
            &format!("{keys}\nreport_window = \"4s\"\nrate = \"10Mbit\""),
        );
        site.write("a", prose(1, 500_000));
        let gateway = site.serve();
        let tapped = format!("m=application {} ", tap.address().split_once(':').unwrap().1);
        site.write(
            "news.multipart",
            gateway
                .get("/channels/news/announcement")
                .text()
                .replace(&tapped, &format!("m=application {port} ")),
        );
        let receiver = site.receiver("news.multipart --out out --count 1 --json");
        let id = gateway.push("news a");
        let (relay, mut fdt) = (UdpSocket::bind("127.0.0.1:0").unwrap(), String::new());
        for index in 0.. {
            let packet = tap.next();
            let (is_fdt, is_last) = (packet[10..12] == [0, 0], packet[1] & 1 == 1);
            if is_fdt || is_last || index % 4 != 0 {
                relay.send_to(&packet, ("127.0.0.1", port)).unwrap();
            }
            if is_fdt {
                fdt = String::from_utf8_lossy(&packet).into();
            } else if is_last {
                break;
            }
        }
        assert_eq!(receiver.wait().ok().json()[0]["repaired"], true);
        site.assert_holds("out/a", prose(1, 500_000));
        assert_eq!(fdt.contains("Alternate-Content-Location"), keys.contains("ranges"));
        let len: f64 = attribute(
            &fdt,
            if keys.contains("gzip") { "Transfer-Length" } else { "Content-Length" },
        )
        .parse()
        .unwrap();
        let repaired = eventually("it was counted", || {
            gateway.status(&id)["repair_bytes"].as_f64().filter(|&bytes| bytes > 0.0)
        });
        assert!(repaired / len < most, "{keys}: {repaired} of {len}");
    }
}

#[test]
fn a_carousel_that_a_crash_cut_short_can_be_caught_up_with() {
    let site = Site::with_channel(&group(), "repair = true\nreport_window = \"1s\"");
    site.write("a", "hi");
    let mut gateway = site.serve();
    gateway.receiver("news", "--out out").stop().ok();
    gateway.run("schedule news a --start now --stop +3s --carousel 100ms").ok();
    let over = std::time::Instant::now() + std::time::Duration::from_secs(3);
    gateway.process.await_line("delivered");
    gateway.crash();
    eventually("the window was over", || (std::time::Instant::now() > over).then_some(()));
    let gateway = site.serve();
    assert_eq!(
        gateway.receiver("news", "--out out --count 1 --json").wait().ok().json()[0]["repaired"],
        true
    );
}

#[test]
fn a_missed_version_is_offered_once_its_successor_is_cancelled() {
    let site =
        Site::with_channel(&group(), "repair = true\nreport_window = \"1s\"\nrate = \"100kbit\"");
    site.write("a", "first");
    site.write("b", "marker");
    let gateway = site.serve();
    gateway.receiver("news", "--out out").stop().ok();
    gateway.push("news a b --wait");
    site.write("a", noise(1, 5_000_000));
    let successor = gateway.push("news a");
    eventually("it was on the air", || {
        gateway.status(&successor)["progress"].as_f64().filter(|&done| done > 0.0)
    });
    let mut receiver = gateway.receiver("news", "--out out --count 2");
    receiver.await_line("out/b");
    gateway.run(&format!("cancel {successor}")).ok();
    assert_eq!(receiver.wait().ok().stdout, "out/b\nout/a\n");
    site.assert_holds("out/a", "first");
}

#[test]
fn a_member_that_is_told_no_source_catches_up_too() {
    let site = Site::with_channel(
        &group(),
        "repair = true\nreport_window = \"1s\"\nsource_filter = false",
    );
    site.write("a", noise(1, 50_000));
    let gateway = site.serve();
    assert!(!gateway.get("/channels/news/sdp").is(200).text().contains("source-filter"));
    gateway.receiver("news", "--out out").stop().ok();
    gateway.push("news a --wait");
    gateway.receiver("news", "--out out --count 1").wait().ok();
    site.assert_holds("out/a", noise(1, 50_000));
}
