//! Reception reports, and who is known to have a push.

use serde_json::{Value, json};

use crate::http::Answer;
use crate::support::packets::attribute;
use crate::support::*;

/// The Content-MD5 of "hi".
const MD5: &str = "SfaKXIST7CwL9ImCHCH8Ow==";

/// Registers by hand, and returns the ID and the secret.
fn register(gateway: &Gateway, attributes: &str) -> (String, String) {
    let request =
        format!(r#"<RegistrationRequest xmlns:x="urn:x-pushcast:registration:1" {attributes}/>"#);
    let answer = gateway.ask("POST /channels/news", &[], request).is(200).text();
    (attribute(&answer, "pc:ClientId"), attribute(&answer, "pc:Secret"))
}

fn rack(gateway: &Gateway, name: &str, attributes: &str) -> String {
    let file = format!("<fileURI {attributes}>{}/channels/news/{name}</fileURI>", gateway.url);
    format!(
        "<receptionReport><receptionAcknowledgement>{file}</receptionAcknowledgement></receptionReport>"
    )
}

fn report(gateway: &Gateway, headers: &[&str], body: &str) -> Answer {
    gateway.ask("POST /channels/news/reports", headers, body)
}

fn push_and_await_sending(gateway: &Gateway, name: &str, content: &str) -> String {
    let id = gateway.put(name, &[], content).is(202).json()["push_id"].as_str().unwrap().to_owned();
    eventually("it was sent", || gateway.status(&id)["sent_at"].as_str().map(drop));
    id
}

fn states(status: &Value) -> Vec<String> {
    let named = status["recipients"].as_array().unwrap().iter();
    let mut states: Vec<_> = named
        .map(|r| format!("{} {}", r["name"].as_str().unwrap(), r["state"].as_str().unwrap()))
        .collect();
    states.sort();
    states
}

#[test]
fn status_names_who_confirmed_who_failed_and_who_is_silent() {
    let site = Site::with_channel(&group(), "reports = true\nreport_window = \"3s\"");
    site.write("a", noise(1, 50_000));
    let gateway = site.serve();
    // It exits with its file, before its back-off is over.
    let brief = gateway.receiver("news", "--out brief --name brief --count 1");
    let _steady = gateway.receiver("news", "--out steady --name steady");
    let ended = gateway.run("push news a --wait").ok();
    assert_has(&ended.stdout, "delivered");
    assert_has(&ended.stderr, "a: 2 of 2 confirmed");
    brief.wait().ok();

    let _small = gateway.receiver("news", "--out small --name small --max-size 1kB");
    let ended = gateway.run("push news a --wait").fails_with("1 of 1 pushes were not delivered");
    assert_has(
        &ended.stdout,
        "1 of 3 confirmed, 1 failed  (2 of 3 members did not confirm in time)",
    );
    assert!(
        ended.stdout.contains("brief")
            && ended.stdout.contains("small")
            && !ended.stdout.contains("steady")
    );
    let status = gateway.status(&ended.stdout[..24]);
    assert_eq!(states(&status), ["brief silent", "small failed", "steady confirmed"]);
    assert_eq!([&status["state"], &status["repair_bytes"]], [&json!("timeout"), &json!(0)]);
    assert!((50_000..52_000).contains(&status["broadcast_bytes"].as_u64().unwrap()));
}

#[test]
fn a_push_with_no_members_or_no_way_to_confirm_is_delivered_once_sent() {
    let site = Site::with_channel(&group(), "reports = true\nreport_window = \"1h\"");
    site.write_channel(
        "stats",
        "flute",
        &group(),
        "reports = \"StaR-only\"\nreport_window = \"1h\"",
    );
    site.write("a", "hi");
    let gateway = site.serve();
    gateway.run("push news a --wait").ok();
    let receiver = gateway.receiver("stats", "--out out --count 1");
    assert_eq!(gateway.run("push stats a --wait --json").ok().json()[0]["reports"], Value::Null);
    receiver.wait().ok();
    let member = &gateway.members("stats")[0];
    assert_eq!([&member["received_objects"], &member["lost_objects"]], [1, 0]);
}

#[test]
fn a_report_that_is_malformed_repeated_unknown_or_for_another_changes_nothing() {
    let gateway = Site::with_channel(&group(), "reports = true\nreport_window = \"1h\"").serve();
    let (ann, ann_secret) = register(&gateway, r#"x:Name="ann" x:KeepsSecret="true""#);
    let (bob, _) = register(&gateway, r#"x:Name="bob" x:KeepsSecret="true""#);
    let push = push_and_await_sending(&gateway, "a", "hi");
    let as_ann = format!("Pushcast-Client: {ann} {ann_secret}");
    let of =
        |client: &str| rack(&gateway, "a", &format!(r#"clientId="{client}" Content-MD5="{MD5}""#));

    report(&gateway, &[&as_ann], &of(&ann)[..100]).refuses(400, "not a reception report");
    report(&gateway, &[&as_ann], &of(&ann).replace(MD5, "short")).refuses(400, "Content-MD5");
    report(&gateway, &[&as_ann], "<other/>").refuses(400, "receptionReport");
    report(&gateway, &[&format!("Pushcast-Client: {bob} {ann_secret}")], &of(&bob))
        .refuses(403, "secret");
    report(&gateway, &[&as_ann], &of(&bob)).is(200);
    report(&gateway, &[], &of(&bob)).is(200);
    report(&gateway, &[&as_ann], &rack(&gateway, "unknown", "")).is(200);
    report(&gateway, &[&as_ann], &of(&ann).replace("Sfa", "AAA")).is(200);
    assert_eq!(states(&gateway.status(&push)), ["ann silent", "bob silent"]);

    report(&gateway, &[&as_ann], &of(&ann)).is(200);
    let once = gateway.status(&push);
    assert_eq!(once["reports"], json!({"members": 2, "confirmed": 1, "failed": 0, "silent": 1}));
    report(&gateway, &[&as_ann], &of(&ann)).is(200);
    report(&gateway, &[&as_ann], &rack(&gateway, "a", r#"receptionSuccess="false""#)).is(200);
    assert_eq!(gateway.status(&push), once);
    gateway.run(&format!("cancel {push}")).fails_with("waiting for reports");
}

#[test]
fn a_client_with_no_secret_reports_by_its_address_in_any_form() {
    let gateway =
        Site::with_channel(&group(), "reports = \"StaR-all\"\nreport_window = \"1h\"").serve();
    let (first, _) = register(&gateway, r#"x:Name="first""#);
    let [a, b] = ["a", "b"].map(|name| push_and_await_sending(&gateway, name, "hi"));
    let star = format!(
        r#"<receptionReport><statisticalReport clientId="+15550100"><fileURI receptionSuccess="0">{}/channels/news/b</fileURI>
        </statisticalReport></receptionReport>"#,
        gateway.url
    );
    let bundle =
        format!("--x\r\n\r\n{}\r\n--x\r\n\r\n{star}\r\n--x--\r\n", rack(&gateway, "a", ""));
    report(&gateway, &["Content-Type: multipart/mixed; boundary=x"], &bundle).is(200);
    assert_eq!(gateway.ended(&a)["state"], "delivered");
    assert_eq!(states(&gateway.status(&b)), ["first failed"]);

    // With two at one address it takes the ID, and with two versions the digest.
    register(&gateway, r#"x:Name="second""#);
    report(&gateway, &[], &rack(&gateway, "b", "")).is(200);
    let newer = push_and_await_sending(&gateway, "b", "other");
    report(&gateway, &[], &rack(&gateway, "b", &format!(r#"clientId="{first}""#))).is(200);
    assert_eq!(states(&gateway.status(&b)), ["first failed"]);
    report(
        &gateway,
        &[],
        &rack(&gateway, "b", &format!(r#"clientId="{first}" Content-MD5="{MD5}""#)),
    )
    .is(200);
    assert_eq!(gateway.ended(&b)["state"], "delivered");
    assert_eq!(states(&gateway.status(&newer)), ["first silent", "second silent"]);
}

#[test]
fn a_crash_in_the_report_window_loses_no_report_and_sends_nothing_again() {
    let site = Site::with_channel(&group(), "reports = true\nreport_window = \"1h\"");
    let gateway = site.serve();
    let clients = ["ann", "bob"].map(|name| register(&gateway, &format!(r#"x:Name="{name}""#)).0);
    let push = push_and_await_sending(&gateway, "a", "hi");
    let [ann, bob] = clients.map(|id| rack(&gateway, "a", &format!(r#"clientId="{id}""#)));
    report(&gateway, &[], &ann).is(200);
    let before = gateway.status(&push);
    gateway.crash();
    let gateway = site.serve();
    assert_eq!(gateway.status(&push), before);
    report(&gateway, &[], &bob).is(200);
    let after = gateway.ended(&push);
    assert_eq!(
        [&after["state"], &after["broadcast_bytes"]],
        [&json!("delivered"), &before["broadcast_bytes"]]
    );
}

#[test]
fn a_file_of_a_carousel_is_delivered_when_all_have_it_and_late_members_are_listed_too() {
    let site = Site::with_channel(&group(), "reports = true\nreport_window = \"1s\"");
    site.write("a", "hi");
    let gateway = site.serve();
    let _early = gateway.receiver("news", "--out early --name early");
    gateway.run("schedule news a --start now --stop +10m --carousel 100ms").ok();
    let push =
        gateway.get("/api/v1/pushes").json()["pushes"][0]["push_id"].as_str().unwrap().to_owned();
    assert_eq!(gateway.ended(&push)["state"], "delivered");
    gateway.receiver("news", "--out late --name late --count 1").wait().ok();
    assert_eq!(states(&gateway.status(&push)), ["early confirmed", "late confirmed"]);
}

#[test]
fn with_no_digest_a_repeated_report_does_not_confirm_the_next_version() {
    let gateway =
        Site::with_channel(&group(), "md5 = false\nreports = true\nreport_window = \"1h\"").serve();
    register(&gateway, r#"x:Name="ann""#);
    for (content, state) in [("first", "ann confirmed"), ("second", "ann silent")] {
        let push = push_and_await_sending(&gateway, "a", content);
        report(&gateway, &[], &rack(&gateway, "a", "")).is(200);
        assert_eq!(states(&gateway.status(&push)), [state]);
    }
}

#[test]
fn a_sessions_file_times_out_once_no_further_sending_is_planned() {
    let site = Site::with_channel(&group(), "reports = true\nreport_window = \"1s\"");
    site.write("a", "hi");
    let gateway = site.serve();
    register(&gateway, "");
    gateway.run("schedule news a --start now --stop +1h --recur daily").ok();
    gateway.run("schedule news a --start +1s --stop +1h").ok();
    let pushes = gateway.get("/api/v1/pushes").json();
    let [once, daily] = [0, 1].map(|index| pushes["pushes"][index]["push_id"].as_str().unwrap());
    assert_eq!(gateway.ended(once)["state"], "timeout");
    assert_eq!(gateway.status(daily)["reason"], "waiting for reports");
}

#[test]
fn waiting_for_a_push_outlasts_a_restart_of_the_gateway() {
    let site = Site::with_channel(&group(), "reports = true\nreport_window = \"1h\"");
    site.write("a", "hi");
    let gateway = site.serve();
    let [ann, bob] =
        ["ann", "bob"].map(|name| register(&gateway, &format!(r#"x:Name="{name}""#)).0);
    let mut waiting =
        site.start(PUSHCAST, &format!("push news a --wait --gateway {}", gateway.url));
    eventually("it was sent", || {
        gateway.get("/api/v1/pushes").json()["pushes"][0]["sent_at"].as_str().map(drop)
    });
    report(&gateway, &[], &rack(&gateway, "a", &format!(r#"clientId="{ann}""#))).is(200);
    waiting.await_line("1 of 2 confirmed");
    gateway.crash();
    let gateway = site.serve();
    report(&gateway, &[], &rack(&gateway, "a", &format!(r#"clientId="{bob}""#))).is(200);
    assert_has(&waiting.wait().ok().stdout, "2 of 2 confirmed");
}
