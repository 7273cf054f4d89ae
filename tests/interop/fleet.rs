//! Several gateways on one PostgreSQL, each doing its part.

use std::io::Write;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::servers::{Postgres, S3};
use crate::support::controller::{free_tcp_port, hex};
use crate::support::initiator::*;
use crate::support::terminal::{Line, Radio};
use crate::support::*;

const CARE: &str = "repair = true\nreports = true\nreport_window = \"4s\"";

struct Fleet {
    site: Site,
    postgres: Postgres,
}

impl Fleet {
    fn new(channel_keys: &str) -> Self {
        let site = Site::with_channel(&group(), channel_keys);
        Self { postgres: Postgres::start(&site), site }
    }

    fn configure(&self, name: &str, keys: &str) {
        let head = format!(
            "listen = \"127.0.0.1:0\"\ndata = \"{name}\"\nwebhook_secret = \"s\"\n{}",
            self.postgres.setting("127.0.0.1")
        );
        self.site.write(&format!("{name}.toml"), head + keys);
    }

    fn start(&self, name: &str, keys: &str) -> Gateway {
        self.configure(name, keys);
        self.site.serve_by(&mut self.site.command(PUSHCAST, &format!("serve --config {name}.toml")))
    }

    /// The sender, and one that stands by.
    fn pair(&self, [first, second]: [&str; 2]) -> (Gateway, Gateway) {
        let mut sender = self.start("one", first);
        sender.process.await_line("is the sender");
        let standby = self.start("two", second);
        let is_told =
            |channel: Value| channel["bearers"][0]["sent_bytes"].is_number().then_some(());
        eventually("they had met", || is_told(standby.get("/api/v1/channels/news").json()));
        (sender, standby)
    }
}

const FOLDER: &str = "content = \"content\"\n";

fn id(push: &Value) -> String {
    push["push_id"].as_str().unwrap().into()
}

fn repaired(gateway: &Gateway, push: &str) -> Vec<u8> {
    gateway.get(&format!("/channels/news/repair/mbms/{push}")).is(200).body
}

#[test]
fn a_gateway_that_stands_by_takes_pushes_registrations_repairs_and_reports() {
    let fleet = Fleet::new(CARE);
    let ((sender, standby), listener) = (fleet.pair([FOLDER; 2]), Listener::on(0));
    let _receivers = [(&sender, "near"), (&standby, "far")]
        .map(|(gateway, out)| gateway.receiver("news", &format!("--out {out}")));
    let push = id(&standby
        .put(&format!("a?notify={}", listener.url()), &[], noise(1, 99_000))
        .is(202)
        .json());
    let told: Value = serde_json::from_str(&listener.answer(200, "").1).unwrap();
    assert_eq!((&told["state"], &told["reports"]["confirmed"]), (&json!("delivered"), &json!(2)));
    for out in ["near", "far"] {
        fleet.site.assert_holds(&format!("{out}/a"), noise(1, 99_000));
    }
    assert!(repaired(&standby, &push) == noise(1, 99_000));
    for (gateway, sends) in [(&sender, 1), (&standby, 0)] {
        assert_has(&gateway.get("/metrics").text(), &format!("\npushcast_sender {sends}\n"));
    }

    let waiting = id(&sender.put("b?at=%2B1h", &[], "old").is(202).json());
    let new = standby
        .put(&format!("b?replace={waiting}&replace_method=pending-only"), &[], "new")
        .is(202)
        .json();
    assert_eq!(
        [&sender.status(&waiting)["state"], &standby.ended(&id(&new))["state"]],
        ["cancelled", "delivered"]
    );
    standby
        .put(&format!("b?replace={push}&replace_method=pending-only"), &[], "late")
        .refuses(409, "no longer");
    fleet.site.assert_holds("far/b", "new");
}

#[test]
fn a_session_is_made_changed_and_cancelled_at_any_gateway() {
    let fleet = Fleet::new("");
    let (sender, standby) = fleet.pair([FOLDER; 2]);
    let mut receiver = sender.receiver("news", "--out out");
    let terms = json!({ "channel": "news", "start": "2035-01-02T12:00:00Z", "stop": "2035-01-02T13:00:00Z", "carousel": "1s" });
    let made = standby.ask("POST /api/v1/sessions", &[], terms.to_string()).is(201).json();
    let session = format!("/api/v1/sessions/{}", made["session_id"].as_str().unwrap());
    let announces = |gateway: &Gateway| {
        gateway.get("/channels/news/schedule").is(200).text().contains("2035-01-02")
    };
    eventually("the sender announced it", || announces(&sender).then_some(()));

    let put = |gateway: &Gateway, name, text| {
        id(&gateway.ask(&format!("PUT {session}/files/{name}"), &[], text).is(202).json())
    };
    let (replaced, withdrawn) = (put(&sender, "a", "old"), put(&standby, "b", "never"));
    put(&standby, "a", "new");
    standby.ask(&format!("DELETE {session}/files/b"), &[], "").is(200);
    assert_eq!(
        [&standby.ended(&withdrawn)["state"], &standby.ended(&replaced)["state"]],
        ["cancelled"; 2]
    );
    standby.ask(&format!("PATCH {session}"), &[], r#"{"start": "+1s", "stop": "+1h"}"#).is(200);
    receiver.await_line("out/a");
    fleet.site.assert_holds("out/a", "new");
    assert!(!announces(&standby));

    assert_eq!(
        standby.ask(&format!("DELETE {session}"), &[], "").is(200).json()["state"],
        "cancelled"
    );
    eventually("its content was freed", || {
        (fleet.site.list("content") == ["pushcast-store"]).then_some(())
    });
    assert_eq!(fleet.site.list("out"), ["a"]);
}

#[test]
fn a_push_reaches_a_terminal_that_is_connected_to_another_gateway() {
    let (fleet, ports) = (Fleet::new(""), [(); 2].map(|()| free_tcp_port()));
    let keys = ports.map(|port| format!("{FOLDER}[ota_http]\nlisten = \"127.0.0.1:{port}\"\nterminal_port = 0\n[wsp]\nlisten = \"127.0.0.1:{port}\"\nterminal_port = {}", free_port()));
    let (sender, standby) = fleet.pair([&keys[0], &keys[1]]);
    let push = |gateway: &Gateway, ip, method| {
        let request = format!(
            "PUT /api/v1/files/a.txt?to=WAPPUSH%3D{ip}/TYPE%3DIPv4@ppg&delivery_method={method}"
        );
        id(&gateway.ask(&request, &[], noise(1, 1000)).is(202).json()["pushes"][0])
    };
    let waiting = push(&sender, "127.0.0.2", "confirmed-with-response");
    let mut line = Line::from("127.0.0.2", ports[1]);
    line.answer("OPTIONS", "501\nX-Wap-Push-Accept: */*");
    assert!(line.read().1.ends_with(&noise(1, 1000)));
    line.write("HTTP/1.1 200 OK\nX-Wap-Push-Status: 400\nContent-Type: a/b", &noise(2, 60_000));
    assert_eq!(sender.ended(&waiting)["state"], "delivered");
    assert!(
        sender.get(&format!("/api/v1/pushes/{waiting}/response")).is(200).body == noise(2, 60_000)
    );

    let mut in_session = fleet.site.receiver(&format!(
        "wsp://127.0.0.1:{}?session=127.0.0.1:{} --out out",
        free_port(),
        ports[1]
    ));
    assert_eq!(standby.ended(&push(&standby, "127.0.0.1", "confirmed"))["state"], "delivered");
    in_session.await_line("out/a.txt");

    // Its connection outlasts the change of duty.
    sender.process.stop().ok();
    let later = push(&standby, "127.0.0.2", "confirmed");
    line.answer("POST", "400");
    assert_eq!(standby.ended(&later)["state"], "delivered");
}

#[test]
fn content_is_shared_through_a_bucket_which_may_go_away_for_a_while() {
    let fleet = Fleet::new("rate = \"100Mbit\"\ngzip = true\nrepair = true");
    let (s3, content) = (S3::start(&fleet.site, free_tcp_port()), prose(1, 6_000_000));
    let (mut sender, standby) = fleet.pair([&s3.settings(); 2]);
    let mut receiver = standby.receiver("news", "--out out");
    let push = id(&standby.put("a", &[], &content).is(202).json());
    receiver.await_line("out/a");
    fleet.site.assert_holds("out/a", &content);
    fleet.site.assert_holds(&format!("s3/files/ours/{push}"), &content);
    standby.ended(&push);
    fleet.site.assert_holds(&format!("s3/files/ours/{push}.mbms"), repaired(&standby, &push));

    let (later, port) = (id(&standby.put("b?at=%2B8s", &[], "hi").is(202).json()), s3.port);
    let cancelled = id(&standby.put("c?at=%2B1h", &[], "no").is(202).json());
    drop(s3);
    standby.put("d", &[], "hi").refuses(503, "store");
    sender.process.await_line("the bucket failed");
    let _s3 = S3::start(&fleet.site, port);
    assert_eq!(standby.ended(&later)["state"], "delivered");
    standby.run(&format!("cancel {cancelled}")).ok();
    eventually("its object was removed", || {
        (!fleet.site.path(&format!("s3/files/ours/{cancelled}")).exists()).then_some(())
    });
}

#[test]
fn a_database_that_goes_away_and_comes_back_loses_nothing_and_takes_no_restart() {
    // A report that gets 503 comes again only after ten seconds, so the window is the usual one.
    let mut fleet = Fleet::new("rate = \"4Mbit\"\nrepair = true\nreports = true");
    let mut gateway = fleet.start("one", "");
    let mut receiver = gateway.receiver("news", "--out out");
    for (seed, is_long) in [(1, false), (2, true)] {
        let push = id(&gateway.put(&format!("{seed}"), &[], noise(seed, 500_000)).is(202).json());
        fleet.postgres.halt();
        if is_long {
            gateway.put("refused", &[], "hi").refuses(503, "store");
            assert_has(&gateway.process.await_line("the database does not answer"), "refused");
            gateway.process.await_line("has lost its lease");
            let submission = submission(
                &document("2.0", &push_message("1", "", &user("news"))),
                entity("a", "x"),
            );
            assert_has(&gateway.ask("POST /pap", &[MULTIPART], submission).text(), "\"4001\"");
            assert_has(&gateway.get("/metrics").is(200).text(), "pushcast_sender");
        }
        fleet.postgres.resume();
        eventually("it was ready", || (gateway.get("/readyz").status == 200).then_some(()));
        receiver.await_line(&format!("out/{seed}"));
        assert_eq!(gateway.ended(&push)["state"], "delivered");
    }
    assert_eq!(fleet.site.list("out"), ["1", "2"]);
    assert!(!gateway.process.stop().ok().stderr.contains("sesame"));
}

#[test]
fn one_command_moves_a_store_into_postgresql_and_a_backup_leads_back() {
    let fleet = Fleet::new(CARE);
    let (site, old) = (&fleet.site, fleet.site.serve());
    let receiver = old.receiver("news", "--out out");
    let [ended, waiting] =
        ["a", "b?at=%2B1h"].map(|name| id(&old.put(name, &[], name).is(202).json()));
    old.ended(&ended);
    drop(receiver);
    let all = |gateway: &Gateway| {
        (gateway.status(&ended), gateway.status(&waiting), gateway.members("news"))
    };
    let before = all(&old);
    fleet.configure("data", "");
    site.pushcast("migrate --config data.toml").fails_with("another gateway is using");
    site.pushcast("serve --config data.toml").fails_with("run `pushcast migrate`");
    site.pushcast("migrate").fails_with("has no database");
    old.process.stop().ok();
    assert_has(&site.pushcast("migrate --config data.toml").ok().stdout, "pushes: 2");
    site.pushcast("migrate --config data.toml").fails_with("already");

    let mut moved = fleet.start("data", "");
    moved.process.await_line("is the sender");
    assert_eq!(all(&moved), before);
    site.pushcast("backup copy --config data.toml").ok();
    site.prepend("pushcast.toml", "data = \"copy\"");
    let restored = site.serve();
    assert_eq!(all(&restored), before);
    assert_eq!([repaired(&moved, &ended), repaired(&restored, &ended)], [b"a"; 2]);
}

#[test]
fn a_move_that_fails_leaves_the_database_new_and_lost_content_stops_none() {
    let fleet = Fleet::new("");
    let (site, old) = (&fleet.site, fleet.site.serve());
    let [lost, kept] =
        ["a?at=%2B1h", "b?at=%2B1h"].map(|name| id(&old.put(name, &[], name).is(202).json()));
    old.process.stop().ok();
    fleet.configure("data", "");
    let lost = site.path(&format!("data/content/{lost}"));
    std::fs::remove_file(&lost).and_then(|()| std::fs::create_dir(&lost)).unwrap();
    site.pushcast("migrate --config data.toml").fails_with("cannot move");
    site.pushcast("serve --config data.toml").fails_with("run `pushcast migrate`");

    std::fs::remove_dir(lost).unwrap();
    assert_has(&site.pushcast("backup copy").ok().stderr, "is missing");
    assert_has(&site.pushcast("migrate --config data.toml").ok().stderr, "is missing");
    assert_eq!(fleet.start("data", "").status(&kept)["state"], "pending");
}

#[test]
fn a_push_outlasts_a_server_that_would_commit_it_later() {
    let mut fleet = Fleet::new("");
    fleet.postgres.halt();
    let lazy = "synchronous_commit = off\nwal_writer_delay = 10s\nwal_writer_flush_after = 1GB";
    fleet.site.write("pg/postgresql.auto.conf", lazy);
    fleet.postgres.resume();
    fleet.configure("one", "");
    fleet.site.write(
        "one.toml",
        fleet.site.text("one.toml").replace("/postgres\"", "/postgres?sslpassword=hunter2\""),
    );
    let gateway = fleet.site.serve_by(&mut fleet.site.command(PUSHCAST, "serve --config one.toml"));
    let push = id(&gateway.put("a?at=%2B1h", &[], "x").is(202).json());
    fleet.postgres.halt();
    fleet.postgres.resume();
    eventually("it was ready", || (gateway.get("/readyz").status == 200).then_some(()));
    eventually("it was found", || {
        (gateway.get(&format!("/api/v1/pushes/{push}")).status == 200).then_some(())
    });
    let said = gateway.process.stop().ok().stderr;
    assert!(said.contains("sslpassword") && !said.contains("hunter2"), "{said}");
}

#[test]
fn a_gateway_that_cannot_share_the_store_says_why_and_does_not_start() {
    let fleet = Fleet::new("");
    let refuses = |keys, cause| {
        fleet.configure("other", keys);
        fleet.site.pushcast("serve --config other.toml").fails_with(cause).stderr
    };
    fleet.site.write(&format!("used/{}", "a".repeat(24)), "another store's");
    refuses("content = \"used\"", "another store");
    let _first = fleet.start("one", FOLDER);
    refuses("", "keeps its content elsewhere");
    fleet.site.write("other.toml", fleet.site.text("one.toml").replace("sesame", "hunter2"));
    let said = fleet
        .site
        .pushcast("serve --config other.toml")
        .fails_with("password authentication failed")
        .stderr;
    assert!(said.contains("postgres://127.0.0.1:") && !said.contains("hunter2"), "{said}");
}

#[test]
fn a_sender_that_wakes_after_its_lease_sends_nothing_that_has_fallen_due() {
    let (fleet, port) = (Fleet::new(""), free_port());
    let terminal = Radio::on("127.0.0.1", port);
    let keys = [(); 2].map(|()| {
        format!("{FOLDER}[wsp]\nlisten = \"127.0.0.1:{}\"\nterminal_port = {port}", free_port())
    });
    let (mut sender, mut standby) = fleet.pair([&keys[0], &keys[1]]);
    let push = |gateway: &Gateway, query, text| {
        let request =
            format!("PUT /api/v1/files/a.txt?to=WAPPUSH%3D127.0.0.1/TYPE%3DIPv4@ppg{query}");
        id(&gateway.ask(&request, &[], text).is(202).json()["pushes"][0])
    };
    // The second shows that the first has been taken up.
    push(&sender, "&at=%2B10s", "due");
    sender.ended(&push(&sender, "", "one"));
    sender.process.signal(Signal::STOP);
    standby.process.await_line("is the sender");
    let mut heard = [terminal.hear(), terminal.hear()]
        .map(|datagram| datagram[datagram.len() - 6..].to_owned());
    heard.sort();
    assert_eq!(heard, [hex(b"due"), hex(b"one")]);

    sender.process.signal(Signal::CONT);
    sender.process.await_line("stands by");
    push(&standby, "", "two");
    assert!(terminal.hear().ends_with(&hex(b"two")));
}

#[test]
fn a_push_waits_for_a_mount_that_has_dropped_and_none_is_taken_that_the_sender_cannot_send() {
    let fleet = Fleet::new("");
    let (site, (sender, mut standby)) = (&fleet.site, fleet.pair([FOLDER; 2]));
    let waiting = id(&standby.put("a?at=%2B5s", &[], "hi").is(202).json());
    std::fs::rename(site.path("content"), site.path("away")).unwrap();
    std::fs::create_dir(site.path("content")).unwrap();
    standby.put("b", &[], "hi").refuses(503, "store");
    standby.get("/readyz").is(503);
    eventually("it said why", || {
        sender.status(&waiting)["reason"].as_str()?.contains("mounted").then_some(())
    });
    std::fs::rename(site.path("away"), site.path("content")).unwrap();
    assert_eq!(sender.ended(&waiting)["state"], "delivered");

    site.write_channel("sports", "mbms", &group(), "");
    assert_eq!(standby.reload(), "");
    standby.ask("PUT /api/v1/channels/sports/files/a", &[], "hi").refuses(503, "reload it");
}

#[test]
fn an_upload_that_hangs_on_the_bucket_holds_up_no_change_of_duty() {
    let mut fleet = Fleet::new("");
    let s3 = S3::start(&fleet.site, free_tcp_port());
    let (sender, mut standby) = fleet.pair([&s3.settings(); 2]);
    s3.server.signal(Signal::STOP);
    let mut upload = standby.begin("PUT /api/v1/channels/news/files/a", &[], 2);
    upload.write_all(b"hi").unwrap();
    eventually("it had come", || (fleet.site.list("two/cache").len() == 1).then_some(()));
    sender.process.stop().ok();
    standby.process.await_line("is the sender");
    fleet.postgres.halt();
    standby.process.await_line("has lost its lease");
    upload.set_nonblocking(true).unwrap();
    assert_eq!(upload.peek(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
}
