//! Uploads, and what the API refuses.

use std::io::Write;

use crate::support::*;

#[track_caller]
fn assert_nothing_stored(site: &Site, gateway: &Gateway) {
    eventually("the content was removed", || site.list("data/content").is_empty().then_some(()));
    assert_eq!(gateway.get("/api/v1/pushes").json()["pushes"], serde_json::json!([]));
}

#[test]
fn a_put_is_answered_with_202_and_a_push_that_can_be_looked_up() {
    let gateway = Site::with_channel(&group(), "").serve();
    assert_eq!(gateway.get("/healthz").is(200).text(), "ok\n");
    let headers = [
        "Content-Type: application/x-www-form-urlencoded",
        "Content-MD5: SfaKXIST7CwL9ImCHCH8Ow==",
    ];
    let answer = gateway.put("a%20b/c.html", &headers, "hi").is(202);
    let path = format!("/api/v1/pushes/{}", answer.json()["push_id"].as_str().unwrap());
    assert_has(&answer.head, &format!("location: {path}"));
    let push = eventually("it was delivered", || {
        Some(gateway.get(&path).json()).filter(|p| p["state"] == "delivered")
    });
    assert_eq!([&push["name"], &push["content_type"]], ["a b/c.html", "text/html"]);
    assert_has(&gateway.run("status").ok().stdout, "a b/c.html");
}

#[test]
fn bad_requests_are_refused_with_the_cause_and_leave_nothing() {
    let site = Site::with_channel(&group(), "");
    site.write("pushcast.toml", "listen = \"127.0.0.1:0\"\n[limits]\npush_size = \"1MB\"");
    let gateway = site.serve();
    for name in ["a/../b", "%2e%2e/b", "a//b", "a/"] {
        gateway.put(name, &[], "x").refuses(400, "has a part that is empty");
    }
    gateway.put("a%0Ab", &[], "x").refuses(400, "control character");
    gateway.put("%ff", &[], "x").refuses(400, "UTF-8");
    gateway.put(&"x".repeat(256), &[], "x").refuses(400, "longer than");
    gateway.put("a?at=tomorrow", &[], "x").refuses(400, "not a time");
    gateway.put("a?when=now", &[], "x").refuses(400, "unknown field `when`");
    gateway.put("a", &["Content-Type: nonsense"], "x").refuses(400, "not a media type");
    gateway.put("a", &["X-Wap-Application-Id: my app"], "x").refuses(400, "not an application ID");
    gateway
        .put("a", &["Content-MD5: SfaKXIST7CwL9ImCHCH8Ow=="], "x")
        .refuses(400, "does not match");
    gateway.put("a", &["Content-Encoding: gzip"], "x").refuses(415, "as it is");
    gateway.put("a", &["Content-Range: bytes 0-0/9"], "x").refuses(400, "whole file");
    gateway.ask("PUT /api/v1/channels/nwes/files/a", &[], "x").refuses(404, "no channel \"nwes\"");
    gateway.ask("POST /api/v1/pushes", &[], "").refuses(405, "POST");
    gateway.get("/channels/news").refuses(405, "GET");
    gateway.get("/nowhere").refuses(404, "no such route");
    site.write("large", noise(1, 20_000_000));
    gateway.run("push news large").fails_with("over 1000000 bytes (limits.push_size)");
    assert_nothing_stored(&site, &gateway);
}

#[test]
fn an_upload_cut_off_by_the_client_or_by_a_crash_leaves_no_half_push() {
    let site = Site::with_channel(&group(), "");
    let begin = |gateway: &Gateway| {
        let mut stream = gateway.begin("PUT /api/v1/channels/news/files/a", &[], 1_000_000);
        stream.write_all(&[0; 500_000]).unwrap();
        eventually("the upload began", || site.list("data/content").pop());
        stream
    };
    let gateway = site.serve();
    drop(begin(&gateway));
    assert_nothing_stored(&site, &gateway);
    let _open = begin(&gateway);
    drop(gateway);
    assert_nothing_stored(&site, &site.serve());
}

#[test]
fn a_channel_takes_only_so_many_pending_pushes() {
    let site = Site::with_channel(&group(), "rate = \"10kbit\"");
    site.write("pushcast.toml", "listen = \"127.0.0.1:0\"\n[limits]\npending_pushes = 1");
    let gateway = site.serve();
    let first = gateway.put("a", &[], noise(1, 500_000)).is(202).json();
    assert_has(
        &gateway.put("b", &[], "x").refuses(503, "limits.pending_pushes").head,
        "retry-after",
    );
    gateway.run(&format!("cancel {}", first["push_id"].as_str().unwrap())).ok();
    gateway.put("b", &[], "x").is(202);
}

#[test]
fn pushes_are_listed_newest_first_a_page_at_a_time() {
    let gateway = Site::with_channel(&group(), "").serve();
    for name in ["a", "b", "c"] {
        gateway.put(name, &[], "x").is(202);
    }
    let first = gateway.get("/api/v1/pushes?limit=2&channel=news").json();
    let rest = gateway
        .get(&format!("/api/v1/pushes?limit=2&before={}", first["next"].as_str().unwrap()))
        .json();
    assert_eq!(
        [&first["pushes"][0]["name"], &first["pushes"][1]["name"], &rest["pushes"][0]["name"]],
        ["c", "b", "a"]
    );
    assert!(rest["next"].is_null());
    assert!(gateway.get("/api/v1/pushes?state=cancelled").json()["pushes"][0].is_null());
}

#[test]
fn the_commands_say_what_is_wrong_before_they_push_anything() {
    let site = Site::with_channel(&group(), "");
    ["a/same", "b/same"].iter().for_each(|name| site.write(name, name));
    let gateway = site.serve();
    gateway.run("push news a/same absent").fails_with("absent: No such file");
    gateway.run("push news a/same b/same").fails_with("would both arrive as same");
    assert_nothing_stored(&site, &gateway);
    let url = gateway.url.clone();
    drop(gateway);
    site.pushcast(&format!("status --gateway {url}")).fails_with("is `pushcast serve` running");
}
