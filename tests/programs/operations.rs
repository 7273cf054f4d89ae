//! What an operator's tools see: metrics, readiness, logs, the API's description, and backups.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::http::basic;
use crate::support::terminal::Smsc;
use crate::support::*;

const OPERATOR: &str =
    "[[account]]\nname = \"op\"\nsecret = \"hunter2hunter2\"\nrole = \"operator\"";

#[test]
fn metrics_count_by_channel_and_bearer_on_both_sides() {
    let site =
        Site::with_channel(&group(), "rate = \"8Mbit\"\nreports = true\nreport_window = \"2s\"");
    site.write("a", noise(1, 50_000));
    let gateway = site.serve();
    let mut receiver = gateway.receiver("news", "--out out --metrics 127.0.0.1:0");
    gateway.run("push news a --wait").ok();
    let answer = gateway.get("/metrics").is(200);
    assert_has(&answer.head, "application/openmetrics-text");
    for line in [
        r#"pushcast_pushes_accepted_total{channel="news"} 1"#,
        r#"pushcast_members{channel="news"} 1"#,
        r#"pushcast_rate_limit_bits_per_second{channel="news",bearer="mbms"} 8000000"#,
        r#"pushcast_bearer_up{channel="news",bearer="mbms"} 1"#,
    ] {
        assert_has(&answer.text(), &format!("\n{line}\n"));
    }
    let sent = answer.text().lines().find_map(|line| {
        line.strip_prefix(r#"pushcast_sent_bytes_total{channel="news",bearer="mbms"} "#)?
            .parse()
            .ok()
    });
    assert!((50_000..60_000).contains(&sent.unwrap_or(0)), "{sent:?}");
    let ended = r#"pushcast_pushes_ended_total{channel="news",state="delivered"} 1"#;
    eventually("it counted the end", || {
        gateway.get("/metrics").text().contains(ended).then_some(())
    });
    assert_eq!(gateway.get("/readyz").is(200).text(), "ready\n");

    let url = receiver.await_line("metrics at ");
    let text = crate::http::get(url.trim_end_matches("/metrics"), "/metrics").is(200).text();
    assert_has(&text, "\npushcast_receiver_bytes_total{bearer=\"flute\"} 50000\n");
}

#[test]
fn a_link_shows_its_state_and_keeps_its_last_error() {
    let (site, ports) = Site::with_unicast(["", "", "name = 'a\"} 1\\'"]);
    let gateway = site.serve();
    let link = |state: &str| {
        eventually(state, || {
            let link = gateway.get("/api/v1/links").is(200).json()["links"][0].clone();
            Some(link).filter(|link| link["state"] == state && link["last_error"].is_string())
        })
    };
    let up =
        |value| format!("\npushcast_link_up{{bearer=\"sms\",name=\"a\\\"}} 1\\\\\"}} {value}\n");
    link("down");
    assert_has(&gateway.get("/metrics").text(), &up(0));
    let _smsc = Smsc::bound(&std::net::TcpListener::bind(("127.0.0.1", ports.smsc)).unwrap());
    assert_has(link("up")["last_error"].as_str().unwrap(), "refused");
    assert_has(&gateway.get("/metrics").text(), &up(1));
}

#[test]
fn the_whole_gateway_is_for_operators_to_see() {
    let site = Site::with_channel(&group(), "");
    let initiator = "[[account]]\nname = \"in\"\nsecret = \"0123456789ab\"\nrole = \"initiator\"";
    site.write("pushcast.toml", format!("listen = \"127.0.0.1:0\"\n{OPERATOR}\n{initiator}"));
    let gateway = site.serve();
    for request in ["GET /metrics", "GET /api/v1/links"] {
        gateway.ask(request, &[], "").is(401);
        gateway.ask(request, &[&basic("in", "0123456789ab")], "").is(403);
        gateway.ask(request, &[&basic("op", "hunter2hunter2")], "").is(200);
    }
    for path in ["/", "/console/app.js", "/readyz", "/openapi.json"] {
        gateway.get(path).is(200);
    }
}

#[test]
fn a_log_in_json_has_the_push_id_and_no_secret_or_whole_number() {
    let (site, _) = Site::with_unicast([""; 3]);
    site.write("pushcast.toml", site.text("pushcast.toml") + OPERATOR);
    let mut command = site.command(PUSHCAST, "serve --log-format json");
    let mut gateway = site.serve_by(command.env("PUSHCAST_LOG", "pushcast=trace"));
    let (login, to) =
        (basic("op", "hunter2hunter2"), "to=WAPPUSH%3D%2B491701234567/TYPE%3DPLMN@ppg");
    let request = format!("PUT /api/v1/files/for%20+491701234567?{to}&until=%2B1s");
    let pushes = gateway.ask(&request, &[&login], "hi").is(202).json();
    gateway.ask("POST /pap?username=op&password=hunter2hunter2", &[], "x");
    gateway.process.await_line("expired");
    let log = gateway.process.stop().ok().stderr;
    let lines: Vec<Value> =
        log.lines().map(|line| serde_json::from_str(line).expect(line)).collect();
    let about_it = lines.iter().filter(|line| line["push"] == pushes["pushes"][0]["push_id"]);
    let messages: Vec<_> = about_it.map(|line| line["message"].as_str().unwrap()).collect();
    assert!(messages.contains(&"accepted") && messages.contains(&"expired"), "{log}");
    for private in ["1234567", "hunter2", login.rsplit(' ').next().unwrap()] {
        assert!(!log.contains(private), "{private} is in {log}");
    }
}

#[test]
fn the_description_has_the_methods_of_each_route_and_the_fields_of_each_answer() {
    let site = Site::with_channel(&group(), "");
    let gateway = site.serve();
    let document = gateway.get("/openapi.json").is(200).json();
    let paths = document["paths"].as_object().unwrap();
    for (path, operations) in paths {
        let refusal = gateway.ask(&format!("TRACE {}", path.replace(['{', '}'], "")), &[], "");
        let head = refusal.is(405).head;
        let allowed = head.lines().find_map(|line| line.strip_prefix("allow: ")).unwrap();
        let served: BTreeSet<_> = allowed.split(',').filter(|method| *method != "head").collect();
        assert_eq!(
            served,
            operations.as_object().unwrap().keys().map(|key| &**key).collect(),
            "{path}"
        );
    }
    // A route that is added in another way would be left out.
    let sources = walkdir::WalkDir::new(concat!(env!("CARGO_MANIFEST_DIR"), "/src/http"));
    for path in sources.into_iter().map(|entry| entry.unwrap().into_path()) {
        let text = std::fs::read_to_string(&path).unwrap_or_default();
        assert_eq!(
            text.contains(".route(path") || text.contains(".route(\""),
            path.ends_with("routes.rs"),
            "{path:?}"
        );
    }

    let id = gateway.put("a", &[], "hi").is(202).json()["push_id"].as_str().unwrap().to_owned();
    for path in
        ["me", "channels", "channels/{name}", "pushes", "pushes/{id}/audience", "links", "sessions"]
    {
        let path = format!("/api/v1/{path}");
        let answer =
            gateway.get(&path.replace("{name}", "news").replace("{id}", &id)).is(200).json();
        let schema =
            &paths[&path]["get"]["responses"]["200"]["content"]["application/json"]["schema"];
        let schema = document.pointer(&schema["$ref"].as_str().unwrap()[1..]).unwrap();
        let keys =
            |value: &Value| value.as_object().unwrap().keys().cloned().collect::<BTreeSet<_>>();
        assert_eq!(keys(&answer), keys(&schema["properties"]), "{path}");
    }
}

#[test]
fn another_sites_page_gets_nothing_and_only_the_console_may_run() {
    let (site, _) = Site::with_unicast([""; 3]);
    let gateway = site.serve();
    let page = gateway.get("/").is(200).head;
    assert_has(&page, "content-security-policy: default-src 'none'; script-src 'self';");
    assert_has(&page, "frame-ancestors 'none'");
    for path in ["/api/v1/channels", "/link/x", "/console/icon.svg"] {
        assert_has(&gateway.get(path).head, "content-security-policy: sandbox;");
    }
    let from_afar = |kind| gateway.ask("GET /", &["Sec-Fetch-Site: same-site", kind], "");
    from_afar("Sec-Fetch-Dest: iframe").refuses(403, "another site");
    from_afar("Sec-Fetch-Dest: document").is(200);
}

#[test]
fn a_backup_that_is_taken_under_load_is_a_whole_store() {
    let site = Site::with_channel(&group(), "");
    let gateway = site.serve();
    let put = |name: &str, seed| gateway.put(name, &[], noise(seed, 20_000)).is(202).json();
    let waiting = put("waiting?at=%2B1h", 1)["push_id"].as_str().unwrap().to_owned();
    let mut copying = site.start(PUSHCAST, "backup copy");
    let mut count = 0;
    while !site.path("copy").exists() {
        count += 1;
        put(&format!("{count}"), count);
    }
    copying.await_line("wrote copy");
    gateway.process.stop().ok();
    site.pushcast("backup copy").fails_with("exists already");

    std::fs::remove_dir_all(site.path("data")).unwrap();
    std::fs::rename(site.path("copy"), site.path("data")).unwrap();
    site.assert_holds(&format!("data/content/{waiting}"), noise(1, 20_000));
    let gateway = site.serve();
    let pushes = gateway.get("/api/v1/pushes?limit=1000").json();
    for push in pushes["pushes"].as_array().unwrap().iter().filter(|push| push["name"] != "waiting")
    {
        assert_eq!(gateway.ended(push["push_id"].as_str().unwrap())["state"], "delivered");
    }
    assert_eq!(gateway.status(&waiting)["state"], "pending");
}

#[test]
fn what_has_ended_is_removed_after_its_retention_and_not_without_one() {
    let site =
        Site::with_channel(&group(), "repair = true\nreports = true\nreport_window = \"1s\"");
    site.write("a", noise(1, 20_000));
    let gateway = site.serve();
    let _receiver = gateway.receiver("news", "--out out");
    let (old, waiting) = (gateway.push("news a"), gateway.push("news a --at +1h"));
    gateway.ended(&old);
    gateway.crash();
    let gateway = site.serve();
    assert_eq!(gateway.status(&old)["reports"]["members"], 1);
    gateway.crash();

    site.prepend("pushcast.toml", "retention = \"1s\"");
    let gateway = site.serve();
    let is_gone = || gateway.get(&format!("/api/v1/pushes/{old}")).status == 404;
    eventually("it was removed", || {
        (is_gone() && site.list("data/content") == [&*waiting]).then_some(())
    });
    assert_eq!(gateway.status(&waiting)["state"], "pending");
}
