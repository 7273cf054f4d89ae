//! The rules of the gateway's service, for pushes to several targets and with PAP's qualities.

use crate::http::basic;
use crate::pap::{LATER, assert_code};
use crate::support::initiator::*;
use crate::support::packets::attribute;
use crate::support::*;

fn two_channels() -> Site {
    let site = Site::with_channel(&group(), "");
    site.write_channel("sports", "mbms", &group(), "");
    site
}

impl Gateway {
    /// A push in PAP 2.3, with its answer. `children` are its addresses and its qualities.
    #[track_caller]
    pub fn submit_to(&self, id: &str, attributes: &str, children: &str, content: &[u8]) -> String {
        let control = document("2.3", &push_message(id, attributes, children));
        self.ask("POST /pap", &[MULTIPART], submission(&control, content)).is(202).text()
    }
}

#[test]
fn a_pending_only_replacement_notifies_the_channel_that_it_came_too_late_for() {
    let (gateway, listener) = (two_channels().serve(), Listener::on(0));
    let both = user("news") + &user("sports");
    assert_code(&gateway.submit_to("old", LATER, &user("news"), &entity("a", "x")), 1001);
    let attributes = format!(
        r#"replace-push-id="old" replace-method="pending-only" ppg-notify-requested-to="{}""#,
        listener.url()
    );
    assert_code(&gateway.submit_to("new", &attributes, &both, &entity("a", "y")), 1001);
    let told = [(); 2].map(|()| listener.answer(202, "").1);
    let mut said = told.map(|told| {
        ["address-value", "message-state", "code"].map(|name| attribute(&told, name)).join(" ")
    });
    said.sort();
    assert_eq!(
        said,
        [
            "WAPPUSH=news/TYPE=USER@ppg delivered 1000",
            "WAPPUSH=sports/TYPE=USER@ppg undeliverable 2008"
        ]
    );

    assert_code(&gateway.submit_to("late", &attributes, &both, &entity("a", "z")), 2008);
    assert_code(&gateway.submit_to("late", "", &both, &entity("a", "z")), 1001);
}

#[test]
fn the_json_api_pushes_to_several_channels_for_all_or_none() {
    let gateway = two_channels().serve();
    let put = |query: &str, key| gateway.ask(&format!("PUT /api/v1/files/a?{query}"), key, "x");
    put("", &[]).refuses(400, "?to=news,sports");
    put("to=news,weather", &[]).refuses(404, "weather");
    assert_eq!(gateway.get("/api/v1/pushes").json()["pushes"], serde_json::json!([]));

    let ids = |answer: crate::http::Answer| {
        [0, 1].map(|n| answer.json()["pushes"][n]["push_id"].as_str().unwrap().to_owned())
    };
    let [first, again] =
        [(); 2].map(|()| ids(put("to=news,sports,news&at=+1h", &["Idempotency-Key: k"]).is(202)));
    assert_eq!(first, again);
    put("to=news", &["Idempotency-Key: k"]).refuses(422, "another file");
    let new =
        ids(put(&format!("to=news,sports&source=desk&replace={}", first.join(",")), &[]).is(202));
    for (old, new) in first.iter().zip(new) {
        assert_eq!(gateway.status(old)["state"], "cancelled");
        assert_eq!(gateway.ended(&new)["state"], "delivered");
    }
}

#[test]
fn paps_priority_and_times_are_those_of_the_push() {
    let gateway = Site::with_channel(&group(), "").serve();
    let never = r#"deliver-before-timestamp="9999-12-31T23:59:59Z""#;
    assert_code(&gateway.submit("1", never, r#"priority="high""#, &entity("a", "x")), 1001);
    assert_eq!(gateway.final_state("1"), "delivered");
    assert_eq!(gateway.get("/api/v1/pushes").json()["pushes"][0]["priority"], "high");
}

#[test]
fn a_push_that_expired_cannot_be_cancelled_as_it_is_gone() {
    let site = Site::with_channel(&group(), "rate = \"100kbit\"");
    let gateway = site.serve();
    // It waits behind an earlier version of its file.
    assert_code(&gateway.submit("1", "", "", &entity("a", noise(1, 2_000_000))), 1001);
    let soon = (chrono::Utc::now() + chrono::TimeDelta::seconds(3)).format("%FT%TZ");
    assert_code(
        &gateway.submit(
            "2",
            &format!(r#"deliver-before-timestamp="{soon}""#),
            "",
            &entity("a", "x"),
        ),
        1001,
    );
    assert_eq!((gateway.final_state("2"), gateway.cancel("2")), ("expired".into(), "3003".into()));
}

#[test]
fn confirmed_with_response_is_confirmed_and_tells_the_client() {
    let gateway = Site::with_channel(&group(), "reports = true\nreport_window = \"4s\"").serve();
    let mut receiver = gateway.receiver("news", "--out out --json");
    assert_code(
        &gateway.submit("1", "", r#"delivery-method="confirmed-with-response""#, &entity("a", "x")),
        1001,
    );
    receiver.await_line(r#"["X-Wap-Push-Info","response"]"#);
    assert_eq!(gateway.final_state("1"), "delivered");
}

#[test]
fn an_account_reaches_only_its_addresses() {
    let site = Site::with_channel(&group(), "");
    let account =
        "[[account]]\nname = \"a\"\nsecret = \"s\"\nrole = \"initiator\"\naddresses = [\"+1555*\"]";
    site.write("pushcast.toml", site.text("pushcast.toml") + account);
    let gateway = site.serve();
    // The allowed one gets as far as the want of a bearer.
    for (number, code) in [("+15550100", 2002), ("+16660100", 2001)] {
        let address = format!(r#"<address address-value="WAPPUSH={number}/TYPE=PLMN@ppg"/>"#);
        let body = submission(&document("2.0", &push_message("1", "", &address)), entity("a", "x"));
        assert_code(&gateway.ask("POST /pap", &[MULTIPART, &basic("a", "s")], body).text(), code);
    }
}

#[test]
fn large_content_streams_to_the_disk() {
    let gateway = Site::with_channel(&group(), "").serve();
    let peak_kib = || {
        let status = gateway.process.proc_file("status");
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap()
    };
    let before = peak_kib();
    assert_code(&gateway.submit("1", LATER, "", &entity("a", noise(1, 64 << 20))), 1001);
    assert!(peak_kib() - before < 32 << 10, "from {before} to {} KiB", peak_kib());
}
