//! The main job: a file pushed to a channel reaches every registered receiver.

use serde_json::json;

use crate::support::*;

#[test]
fn a_pushed_file_reaches_three_registered_receivers_under_its_own_name() {
    let site = Site::with_channel(&group(), "gzip = true");
    let files = [
        ("today/café 100%.txt", prose(1, 200_000)),
        ("today/deep/noise.bin", noise(2, 1_000_000)),
        ("today/empty", Vec::new()),
    ];
    files.iter().for_each(|(name, bytes)| site.write(name, bytes));
    let gateway = site.serve();
    let receivers = ["a", "b", "c"]
        .map(|out| (out, gateway.receiver("news", &format!("--out {out} --count 3 --json"))));
    assert_eq!(gateway.members("news").len(), 3);

    let pushes = gateway.run("push news today --wait --json").ok().json();
    assert!(pushes.len() == 3 && pushes.iter().all(|push| push["state"] == "delivered"));
    for (out, receiver) in receivers {
        let ended = receiver.wait().ok();
        assert_eq!(site.list(out), files.clone().map(|(name, _)| name));
        files.iter().for_each(|(name, bytes)| site.assert_holds(&format!("{out}/{name}"), bytes));
        let expected = json!({
            "path": format!("{out}/today/café 100%.txt"),
            "location": format!("{}/channels/news/today/caf%C3%A9%20100%25.txt", gateway.url),
            "content_type": "text/plain",
            "size": 200_000,
            "bearer": "flute",
            "push_id": pushes[0]["push_id"],
            "application_id": null,
            "headers": [],
            "repaired": false, "xml": null,
            "parts": [],
        });
        assert!(ended.json().contains(&expected), "{}", ended.stdout);
        assert_has(&ended.stderr, "received 3 files");
    }
    assert_eq!(site.list("data/content"), [""; 0], "content is freed once it has gone out");
}

#[test]
fn an_sdp_file_or_a_bare_address_gives_the_same_name_as_registering() {
    let group = group();
    let site = Site::with_channel(&group, "tsi = 7");
    let gateway = site.serve();
    site.write("news.sdp", gateway.get("/channels/news/sdp").is(200).body);
    let by_sdp = site.receiver("news.sdp --out sdp --count 1");
    let by_address = site.listen(&group, "--count 1");
    gateway.put("a.txt", &[], "hello").is(202);
    assert_eq!(by_sdp.wait().ok().stdout, "sdp/a.txt\n");
    assert_eq!(by_address.wait().ok().stdout, "out/a.txt\n");
}

#[test]
fn a_push_on_two_bearers_is_delivered_once() {
    let site = Site::with_channel(&group(), "");
    let second = format!("[flute]\ngroup = \"{}\"\ninterface = \"lo\"\ntsi = 70000\n", group());
    site.write("channels/news.toml", site.text("channels/news.toml") + &second);
    ["a", "b"].iter().for_each(|name| site.write(name, name));
    let gateway = site.serve();
    let mut receiver = gateway.receiver("news", "--out out --count 2");
    receiver.await_nth(2, "listening to");
    gateway.push("news a --wait");
    gateway.push("news b --wait");
    let ended = receiver.wait().ok();
    assert_eq!(ended.stdout, "out/a\nout/b\n");
    assert_has(&ended.stderr, "pushes that had come before: 1");
}

#[test]
fn a_small_push_is_not_stuck_behind_a_large_one() {
    let site = Site::with_channel(&group(), "rate = \"100kbit\"");
    site.write("large", noise(1, 3_000_000));
    site.write("small", "now");
    let gateway = site.serve();
    let receiver = gateway.receiver("news", "--out out --count 1");
    let large = gateway.push("news large");
    gateway.push("news small");
    assert_eq!(receiver.wait().ok().stdout, "out/small\n");
    assert_eq!(gateway.status(&large)["state"], "pending");
}

#[test]
fn the_last_version_pushed_is_the_one_that_stays() {
    let site = Site::with_channel(&group(), "gzip = true");
    let gateway = site.serve();
    let receiver = gateway.receiver("news", "--out out --count 3 --json");
    for version in [prose(1, 1_500_000), b"two".into(), b"three".into()] {
        gateway.put("page", &[], version).is(202);
    }
    let sizes: Vec<_> =
        receiver.wait().ok().json().iter().map(|push| push["size"].clone()).collect();
    assert_eq!(sizes, [1_500_000, 3, 5]);
    assert_eq!(site.list("out"), ["page"]);
    site.assert_holds("out/page", "three");
}

#[test]
fn headers_travel_in_the_envelope_which_the_receiver_removes() {
    let site = Site::with_channel(&group(), "gzip = true");
    site.write(
        "channels/news.toml",
        format!("application_id = \"0x02\"\n{}", site.text("channels/news.toml")),
    );
    let gateway = site.serve();
    let all = gateway.receiver("news", "--out all --count 3 --json");
    let filtered = gateway.receiver("news", "--out mms --count 1 --application-id 4");
    let (looks_wrapped, body) =
        ("Content-Type: text/plain\r\n\r\nthe user's own", prose(1, 50_000));
    site.write("bare", "for the channel's application");
    site.write("wrapped", looks_wrapped);
    site.write("note", &body);
    gateway.push("news bare --wait --application-id x-wap-application:wml.ua");
    gateway.push("news wrapped --wait --content-type application/vnd.oma.push");
    gateway.push("news note --application-id urn:x-wap-application:mms.ua --header X-Wap-Initiator-URI:urn:a");

    let pushes = all.wait().ok().json();
    assert_eq!(
        (&pushes[0]["application_id"], &pushes[0]["headers"]),
        (&json!("x-wap-application:wml.ua"), &json!([]))
    );
    site.assert_holds("all/wrapped", looks_wrapped);
    assert_eq!(
        (&pushes[2]["content_type"], &pushes[2]["size"]),
        (&json!("application/octet-stream"), &json!(50_000))
    );
    assert!(
        pushes[2]["headers"].as_array().unwrap().contains(&json!(["x-wap-initiator-uri", "urn:a"]))
    );
    assert_eq!(filtered.wait().ok().stdout, "mms/note\n");
    site.assert_holds("mms/note", body);
}

#[test]
fn a_plain_file_travels_bare_and_gzip_is_named_in_the_fdt() {
    let tap = packets::Tap::new();
    let site = Site::with_channel(&tap.address(), "gzip = true");
    let gateway = site.serve();
    gateway.put("bare.txt", &["User-Agent: x", "Cookie: secret"], prose(1, 5000)).is(202);
    let (_, fdt) = tap.fdt_with("bare.txt");
    assert_has(
        &fdt,
        &format!(
            r#"Content-Location="{}/channels/news/bare.txt" Content-Length="5000""#,
            gateway.url
        ),
    );
    assert_has(&fdt, r#"Content-Type="text/plain" Content-Encoding="gzip""#);
    gateway.put("wrapped.txt", &["Content-Language: fr"], "salut").is(202);
    assert_eq!(
        packets::attribute(&tap.fdt_with("wrapped.txt").1, "Content-Type"),
        "application/vnd.oma.push"
    );
}

#[test]
fn the_demo_verifies_its_samples_or_the_users_files() {
    let site = Site::new();
    assert_eq!(site.pushcast("demo").ok().stdout.matches("byte for byte").count(), 2);
    site.write("mine.txt", "mine");
    assert_has(&site.pushcast("demo mine.txt").ok().stdout, "verified  mine.txt");
    site.pushcast("demo absent.txt").fails_with("absent.txt: No such file");
}

#[test]
fn the_kept_demo_takes_further_pushes() {
    let site = Site::new();
    site.write("more.txt", "more");
    let mut demo = site.start(PUSHCAST, "demo more.txt --keep");
    let options = demo.await_line("pushcast push demo FILE");
    site.pushcast(&format!("push demo more.txt {options}")).ok();
    site.assert_holds(&demo.await_line("received  "), "more");
    demo.stop().ok();
}
