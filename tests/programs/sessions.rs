//! Scheduled pushes, delivery sessions and carousels.

use chrono::{DateTime, TimeDelta, Utc};

use serde_json::{Value, json};

use crate::support::packets::Tap;
use crate::support::*;

fn time(value: &Value) -> DateTime<Utc> {
    value.as_str().unwrap().parse().unwrap()
}

fn await_time(time: DateTime<Utc>) {
    eventually("the time came", || (Utc::now() >= time).then_some(()));
}

impl Gateway {
    fn schedule(&self, line: &str) -> (String, Value) {
        let session = self.run(&format!("schedule {line} --json")).ok().json().remove(0);
        (session["session_id"].as_str().unwrap().into(), session)
    }

    fn files_of(&self, session: &str) -> Vec<Value> {
        self.run(&format!("status {session} --json")).ok().json().split_off(1)
    }
}

#[test]
fn nothing_is_sent_before_the_start_or_after_the_stop() {
    let tap = Tap::new();
    let site = Site::with_channel(&tap.address(), "rate = \"1Mbit\"");
    site.write("a", noise(1, 30_000));
    let gateway = site.serve();
    let (id, session) = gateway.schedule("news a --start +1s --stop +3s --carousel 100ms");
    assert_eq!(session["state"], "scheduled");
    assert!((0.24..0.28).contains(&session["estimate"].as_f64().unwrap()), "{session}");
    // A push that is due later marks the end of the silence, and is told by its name.
    site.write("marker", "x");
    gateway.push("news marker --at +4s");
    let packets =
        tap.stamped().take_while(|(_, packet)| !String::from_utf8_lossy(packet).contains("marker"));
    let times: Vec<DateTime<Utc>> = packets.map(|(at, _)| at.into()).collect();
    let (start, stop) = (time(&session["start"]), time(&session["stop"]));
    assert!(times[0] >= start && *times.last().unwrap() <= stop, "{times:?}");
    assert!(times.len() > 2 * 24, "it turned");
    assert_eq!(gateway.status(&id)["state"], "ended");
    assert_eq!(gateway.files_of(&id)[0]["state"], "delivered");
    eventually("the content was freed", || site.list("data/content").is_empty().then_some(()));
}

#[test]
fn a_late_receiver_gets_every_file_of_a_carousel_and_each_version_once() {
    let site = Site::with_channel(&group(), "");
    for name in ["set/a", "set/b", "set/deep/c"] {
        site.write(name, noise(name.len() as u64, 20_000));
    }
    let gateway = site.serve();
    let (id, _) = gateway.schedule("news set/. --start now --stop +10m --carousel 200ms");
    eventually("a turn was over", || {
        gateway.files_of(&id).iter().all(|f| f["state"] == "delivered").then_some(())
    });
    let mut receiver = gateway.receiver("news", "--out out");
    receiver.await_nth(3, "out/");

    site.write("set/a", "second");
    site.write("set/d", "new");
    let changed =
        gateway.run(&format!("schedule --change {id} --withdraw deep/c set/a set/b set/d")).ok();
    assert_eq!(changed.stderr, "withdrew deep/c\nreplaced a\nadded d\n");
    receiver.await_nth(5, "out/");
    let mut later = gateway.receiver("news", "--out later");
    later.await_nth(3, "later/");
    // By the time that a third has all, the first two have heard everything again.
    gateway.receiver("news", "--out last --count 3").wait().ok();
    assert_eq!(receiver.stop().ok().stdout.lines().count(), 5);
    assert_eq!(later.stop().ok().stdout.lines().count(), 3);
    assert_eq!(site.list("later"), ["a", "b", "d"]);
    site.assert_holds("out/a", "second");
    site.assert_holds("out/deep/c", noise(10, 20_000));

    assert_has(&gateway.run(&format!("cancel {id}")).ok().stdout, "cancelled");
    assert_eq!((site.list("data/content").len(), gateway.files_of(&id).len()), (0, 3));
    gateway.run(&format!("schedule --change {id} set/a")).fails_with("the session is cancelled");
}

#[test]
fn sessions_outlast_a_crash_and_a_window_that_passed_meanwhile_is_not_sent_late() {
    let group = group();
    let site = Site::with_channel(&group, "");
    ["missed", "late", "daily", "turning"].iter().for_each(|name| site.write(name, name));
    let gateway = site.serve();
    let (turning, _) = gateway.schedule("news turning --start now --stop +10m --carousel 200ms");
    let (start, stop) = (Utc::now() + TimeDelta::seconds(3), Utc::now() + TimeDelta::seconds(4));
    let window = format!("--start {} --stop {}", start.to_rfc3339(), stop.to_rfc3339());
    let (missed, _) = gateway.schedule(&format!("news missed {window}"));
    let (daily, _) = gateway.schedule(&format!("news daily {window} --recur daily"));
    let late = gateway
        .push(&format!("news late {}", window.replace("start", "at").replace("stop", "until")));
    gateway.crash();
    await_time(stop);

    let mut receiver = site.listen(&group, "");
    let gateway = site.serve();
    receiver.await_line("out/turning");
    assert_eq!(gateway.status(&turning)["state"], "active");
    assert_eq!(gateway.status(&missed)["state"], "expired");
    for push in [late, gateway.files_of(&missed)[0]["push_id"].as_str().unwrap().into()] {
        assert_eq!(gateway.ended(&push)["state"], "expired");
    }
    let daily = gateway.status(&daily);
    assert_eq!([&daily["state"], &daily["missed_windows"]], [&json!("scheduled"), &json!(1)]);
    assert_eq!(time(&daily["window"]["start"]) - time(&daily["start"]), TimeDelta::days(1));
    assert_eq!(receiver.stop().ok().stdout, "out/turning\n");
}

#[test]
fn what_cannot_be_done_is_refused_with_the_cause_and_leaves_nothing() {
    let site = Site::with_channel(&group(), "rate = \"1Mbit\"");
    site.write("a", noise(1, 1_200_000));
    let gateway = site.serve();
    for (line, cause) in [
        ("schedule news a --start +1h --stop +10m", "is not after the start"),
        ("schedule news a nowhere --start now --stop +1h", "nowhere: No such file"),
        ("schedule news a --start 2020-01-01T00:00:00Z --stop 2020-01-02T00:00:00Z", "has passed"),
        ("schedule news a --start 2030-01-01T00:00:00 --stop +1h", "with its offset"),
        ("schedule news a --start now", "give --start and --stop"),
        ("schedule nwes a --start now --stop +1h", "no channel \"nwes\""),
        ("schedule news a --start now --stop +2d --recur daily", "longer than its recurrence"),
        ("schedule news a --start now --stop +1h --recur hourly", "daily, weekly, monthly"),
        (
            "schedule news a --start now --stop +1h --recur daily --time-zone Mars/Olympus",
            "not a time zone",
        ),
        ("schedule news a --start now --stop +1h --carousel 0s", "too short"),
        (
            "schedule news a --start +60s --stop +65s",
            "window of 5s: it needs 11s at 1Mbit, or a rate of 2.03Mbit",
        ),
        ("push news a --at +60s --until +65s", "it needs 11s at 1Mbit, or a rate of"),
        ("push news a --at +1h --until +1m", "is not after the start"),
        ("push news a --until 2020-01-01T00:00:00Z", "has passed"),
    ] {
        gateway.run(line).fails_with(cause);
    }
    assert_eq!(gateway.run("schedule --list").ok().stdout, "no sessions\n");
    assert_eq!(site.list("data/content"), [""; 0]);
}

#[test]
fn a_session_is_judged_beside_the_others_and_by_its_compressed_size() {
    let site = Site::with_channel(&group(), "rate = \"1Mbit\"\ngzip = true");
    site.write("a", noise(1, 1_200_000));
    site.write("zeros", vec![0; 5_000_000]);
    let gateway = site.serve();
    let at = |seconds: u32| {
        format!("--start 2040-01-01T09:00:00+09:00 --stop 2040-01-01T00:00:{seconds}Z")
    };
    gateway.schedule(&format!("news zeros {}", at(15)));
    let (first, _) = gateway.schedule(&format!("news a {}", at(15)));
    gateway
        .run(&format!("schedule news a {} --priority high", at(59)))
        .fails_with(&format!("session {first} would no longer fit"));
    gateway
        .run(&format!("schedule news a {} --priority low", at(15)))
        .fails_with("shared with other sessions");
    let (_, second) = gateway
        .schedule(&format!("news a {} --priority low", at(59).replace("09:00:00", "09:00:01")));
    assert!((18.0..19.5).contains(&second["estimate"].as_f64().unwrap()), "{second}");
    gateway
        .run(&format!("schedule --change {first} --stop 2040-01-01T00:00:09Z"))
        .fails_with("does not fit");
    assert_eq!(
        gateway.get("/api/v1/sessions?state=scheduled").json()["sessions"]
            .as_array()
            .unwrap()
            .len(),
        3
    );
    eventually("the refused ones were freed", || {
        (site.list("data/content").len() == 3).then_some(())
    });
}

#[test]
fn the_api_makes_changes_and_cancels_a_session() {
    let site = Site::with_channel(&group(), "");
    let gateway = site.serve();
    let receiver = gateway.receiver("news", "--out out --count 1");
    let form = json!({"channel": "news", "start": "2040-03-24T08:00:00+01:00", "stop": "2040-03-24T09:00:00+01:00",
        "recur": "daily", "time_zone": "Europe/Paris", "carousel": 30});
    let session = gateway.ask("POST /api/v1/sessions", &[], form.to_string()).is(201).json();
    let path = format!("/api/v1/sessions/{}", session["session_id"].as_str().unwrap());
    let schedule = gateway.get("/channels/news/schedule").text();
    assert_has(&schedule, "<start>2040-03-24T07:00:00Z</start>");
    assert_has(&schedule, "<start>2040-03-25T06:00:00Z</start>");

    let push = gateway.ask(&format!("PUT {path}/files/a"), &[], "hi").is(202).json();
    assert_eq!(
        gateway.ask(&format!("PUT {path}/files/a"), &[], "hi").is(202).json()["push_id"],
        push["push_id"]
    );
    let unsent = gateway.ask(&format!("PUT {path}/files/b"), &[], "no").is(202).json();
    assert_eq!(
        gateway
            .ask(&format!("DELETE /api/v1/pushes/{}", unsent["push_id"].as_str().unwrap()), &[], "")
            .is(200)
            .json()["state"],
        "cancelled"
    );
    gateway.ask(&format!("DELETE {path}/files/b"), &[], "").refuses(404, "no file \"b\"");
    let patch = |body: &str| gateway.ask(&format!("PATCH {path}"), &[], body);
    patch(r#"{"strat": "now"}"#).refuses(400, "unknown field `strat`");
    patch(r#"{"stop": "now"}"#).refuses(400, "is not after the start");
    let changed = patch(
        r#"{"start": "now", "stop": "+1m", "recur": null, "carousel": null, "priority": "high"}"#,
    )
    .is(200)
    .json();
    assert_eq!(
        [&changed["state"], &changed["recur"], &changed["files"]],
        [&json!("active"), &Value::Null, &json!(1)]
    );
    assert_eq!(receiver.wait().ok().stdout, "out/a\n");
    assert_eq!(
        gateway.ask(&format!("DELETE {path}"), &[], "").is(200).json()["state"],
        "cancelled"
    );
    patch("{}").refuses(409, "cancelled");
}

#[test]
fn a_push_for_later_holds_up_no_newer_version_and_one_that_runs_out_of_time_expires() {
    let site = Site::with_channel(&group(), "rate = \"400kbit\"");
    let gateway = site.serve();
    let later = gateway.put("a?at=2040-01-01T00:00:00+02:00", &[], "later").is(202).json();
    assert_eq!(later["reason"], "waiting until 2039-12-31T22:00:00Z");
    site.write("a", "now");
    gateway.run("push news a --wait").ok();
    // It fits alone, but not behind the other.
    site.write("first", noise(1, 200_000));
    site.write("second", noise(2, 70_000));
    gateway.push("news first");
    assert_has(
        &gateway.run("push news second --until +3s --wait").fails_with("not delivered").stdout,
        "expired",
    );
}

#[test]
fn a_file_must_fit_into_what_is_left_of_an_open_window() {
    let group = group();
    let site = Site::with_channel(&group, "rate = \"1Mbit\"");
    site.write("small", "x");
    ["a", "b"].iter().for_each(|name| site.write(name, noise(1, 4_000_000)));
    let mut gateway = site.serve();
    let hour_ago = (Utc::now() - TimeDelta::hours(1)).to_rfc3339();
    let (id, _) = gateway.schedule(&format!("news small --start {hour_ago} --stop +60s"));
    let refused =
        gateway.run(&format!("schedule --change {id} a b")).fails_with("b: it does not fit");
    assert!(
        refused.stderr.starts_with("added a\nerror: the changes above stand"),
        "{}",
        refused.stderr
    );

    site.write_channel("news", "mbms", &group, "rate = \"100kbit\"");
    gateway.reload();
    assert_has(&gateway.process.await_line("it does not fit"), &id);
    assert!((320.0..340.0).contains(&gateway.status(&id)["estimate"].as_f64().unwrap()));
}
