//! The limits on what comes to the gateway by HTTP.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::{assert_names, confined, limited};
use crate::pap::assert_code;
use crate::support::initiator::*;
use crate::support::packets::attribute;
use crate::support::*;

/// The answer to a request of a terabyte, which begins with `start` and goes on with `filler`.
fn answer_to_endless(
    gateway: &Gateway,
    request: &str,
    headers: &[&str],
    start: &str,
    filler: &str,
) -> String {
    let mut stream = gateway.begin(request, headers, 1 << 40);
    let (mut writer, start, filler) =
        (stream.try_clone().unwrap(), start.to_owned(), filler.repeat(8192));
    let feeder = std::thread::spawn(move || {
        let _ = writer.write_all(start.as_bytes());
        while writer.write_all(filler.as_bytes()).is_ok() {}
    });
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer).unwrap();
    let _ = stream.shutdown(std::net::Shutdown::Both); // unless the gateway has
    feeder.join().unwrap();
    String::from_utf8_lossy(&answer).into()
}

#[test]
fn a_body_that_never_ends_is_refused_by_the_name_of_its_limit() {
    let site = Site::with_channel(&group(), "reports = true");
    let gateway = confined(&site);
    let control = document("2.0", &push_message("1", "", &user("news")));
    let content = format!("--b\r\n\r\n{control}\r\n--b\r\nContent-Type: a/b\r\nX-Wap-A: ");
    for (request, headers, start, filler, key) in [
        ("PUT /api/v1/channels/news/files/a", &[][..], "", "x", "push_size"),
        ("POST /channels/news", &[], "", "<a>", "registration_size"),
        ("POST /channels/news/reports", &[], "", "<a>", "report_size"),
        ("POST /api/v1/sessions", &[], "", "[", "session_request"),
        ("POST /pap", &[MULTIPART], "--b\r\n\r\n", "<a>", "pap_entity"),
        ("POST /pap", &[MULTIPART], &content, "x", "part_head"),
    ] {
        assert_has(
            &answer_to_endless(&gateway, request, headers, start, filler),
            &format!("limits.{key}"),
        );
    }
    gateway.put("a", &[], "still there").is(202);
}

#[test]
fn a_count_or_a_depth_is_refused_by_the_name_of_its_limit_until_that_is_raised() {
    let site = Site::with_channel(&group(), "reports = true");
    let mut gateway = confined(&site);
    let many = |count, each: &dyn Fn(usize) -> String| (0..count).map(each).collect::<Vec<_>>();
    let pap = |gateway: &Gateway, children: &str| {
        let control = document("2.3", &push_message("1", "", children));
        gateway.ask("POST /pap", &[MULTIPART], submission(&control, entity("a", "x"))).text()
    };
    let register = |gateway: &Gateway, rest: String| {
        gateway.ask("POST /channels/news", &[], format!("<RegistrationRequest {rest}")).text()
    };
    let put = |gateway: &Gateway, headers: Vec<String>| {
        gateway.put("a", &headers.iter().map(|header| &**header).collect::<Vec<_>>(), "x").text()
    };
    let session = |gateway: &Gateway| {
        let terms = serde_json::json!({ "channel": "news", "start": "+1h", "stop": "+9h", "sizes": vec![1; 10_001] });
        gateway.ask("POST /api/v1/sessions", &[], terms.to_string()).text()
    };
    let report = |gateway: &Gateway, files: String| {
        let report = format!(
            "<receptionReport><receptionAcknowledgement>{files}</receptionAcknowledgement></receptionReport>"
        );
        gateway.ask("POST /channels/news/reports", &[], report).text()
    };
    type Case<'a> = (&'a str, &'a str, &'a dyn Fn(&Gateway) -> String);
    let cases: [Case<'_>; 14] = [
        ("application_id", "512", &|gateway| {
            put(gateway, vec![format!("X-Wap-Application-Id: x-a:{}", "b".repeat(300))])
        }),
        ("xml_depth", "64", &|gateway| {
            register(
                gateway,
                format!(">{}{}</RegistrationRequest>", "<a>".repeat(40), "</a>".repeat(40)),
            )
        }),
        ("xml_attributes", "300", &|gateway| {
            register(gateway, many(200, &|n| format!("a{n}='' ")).concat() + "/>")
        }),
        ("registration_text", "2000", &|gateway| {
            register(gateway, format!("Accept='{}'/>", "a/b,".repeat(300)))
        }),
        ("xml_elements", "200000", &|gateway| report(gateway, "<a/>".repeat(100_001))),
        ("report_files", "2000", &|gateway| {
            report(gateway, "<fileURI>http://a/</fileURI>".repeat(1001))
        }),
        ("addresses", "2000", &|gateway| pap(gateway, &user("news").repeat(1001))),
        ("content_type", "512", &|gateway| {
            put(gateway, vec![format!("Content-Type: a/b;c={}", "d".repeat(300))])
        }),
        ("push_headers", "80", &|gateway| put(gateway, many(70, &|n| format!("X-Wap-{n}: x")))),
        ("push_head", "32KiB", &|gateway| {
            put(gateway, vec![format!("X-Wap-A: {}", "x".repeat(20_000))])
        }),
        ("idempotency_key", "512", &|gateway| {
            put(gateway, vec![format!("Idempotency-Key: {}", "k".repeat(300))])
        }),
        ("session_files", "20000", &session),
        ("mime_headers", "300", &|gateway| {
            let content = many(200, &|_| "MIME-Version: 1.0\r\n".into()).concat().into_bytes();
            gateway.submit("2", "", "", &[content, entity("a", "x")].concat())
        }),
        ("sealed_size", "2MiB", &|gateway| {
            gateway.put("a", &["X-Push-Pin: 1234"], noise(1, 1_100_000)).text()
        }),
    ];
    let assert_refused = |gateway: &Gateway| {
        cases.iter().for_each(|(key, _, ask)| assert_has(&ask(gateway), &format!("limits.{key}")))
    };
    assert_refused(&gateway);

    let (plain, raised) = (
        site.text("pushcast.toml"),
        cases.map(|(key, value, _)| format!("{key} = \"{value}\"\n")).concat(),
    );
    site.write("pushcast.toml", format!("{plain}[limits]\n{raised}"));
    assert_eq!(gateway.reload(), "");
    for (key, _, ask) in cases {
        let answer = ask(&gateway);
        assert!(!answer.contains("limits."), "{key}: {answer}");
    }
    site.write("pushcast.toml", plain);
    assert_eq!(gateway.reload(), "");
    assert_refused(&gateway);
}

#[test]
fn what_the_gateway_holds_is_refused_past_its_number() {
    let site = Site::with_channel(&group(), "rate = \"max\"\nrepair = true");
    let gateway =
        limited(&site, "pending_pushes = 1\nuploads = 1\nclients = 1\nsessions = 1\nrepairs = 1");
    let refuses = |answer: http::Answer, key: &str| answer.refuses(503, &format!("limits.{key}"));

    let id = gateway.put("a", &[], vec![7; 30_000_000]).is(202).json()["push_id"].take();
    gateway.ended(id.as_str().unwrap());
    let path = format!("/channels/news/repair/mbms/{}", id.as_str().unwrap());
    let mut stalled = gateway.begin(&format!("GET {path}"), &[], 0);
    stalled.read_exact(&mut [0; 100]).unwrap();
    assert_has(&gateway.get(&path).is(503).text(), "limits.repairs");

    let upload = gateway.begin("PUT /api/v1/channels/news/files/b", &[], 1);
    eventually("the upload had begun", || (site.list("data/content").len() > 1).then_some(()));
    refuses(gateway.put("c", &[], "x"), "uploads");
    drop(upload);
    eventually("it had ended", || {
        (gateway.put("c?at=%2B1h", &[], "x").status == 202).then_some(())
    });
    refuses(gateway.put("d", &[], "x"), "pending_pushes");

    let register = || gateway.ask("POST /channels/news", &[], REGISTRATION);
    register().is(200);
    refuses(register(), "clients");

    let terms = r#"{"channel": "news", "start": "+1h", "stop": "+2h"}"#;
    gateway.ask("POST /api/v1/sessions", &[], terms).is(201);
    refuses(gateway.ask("POST /api/v1/sessions", &[], terms), "sessions");

    assert_has(&gateway.submit(&"i".repeat(3000), "", "", &entity("a", "x")), "limits.pap_text");
}

const REGISTRATION: &str = r#"<RegistrationRequest xmlns:x="urn:x-pushcast:registration:1"/>"#;

#[test]
fn a_request_may_have_as_many_headers_as_a_push() {
    let gateway = limited(&Site::with_channel(&group(), ""), "push_headers = 120");
    let headers: Vec<_> = (0..120).map(|n| format!("X-Wap-{n}: x")).collect();
    gateway.put("a", &headers.iter().map(|header| &**header).collect::<Vec<_>>(), "x").is(202);
}

#[test]
fn the_log_names_a_limit_that_no_answer_can() {
    let keys = "reports = true\nreport_window = \"1s\"\nrepair = true\nfec = \"raptor\"";
    let mut gateway = limited(
        &Site::with_channel(&group(), keys),
        "connections = 8\nrepair_encodings = 1\nnotifications = 1\nnotified_recipients = 1",
    );
    let (host, initiator) = (Listener::on(0), Listener::on(0));

    gateway.ask("GET /healthz", &[&format!("A: {}", "x".repeat(300_000))], "").is(431);

    let agent = format!("User-Agent: {}", "x".repeat(2000));
    gateway.ask("POST /channels/news", &[&agent], REGISTRATION).is(200);
    assert_eq!(gateway.members("news")[0]["user_agent"].as_str().unwrap().len(), 1024);

    let profile = format!("X-Wap-Profile: {}", host.url());
    let client = gateway.ask("POST /channels/news", &[&profile], REGISTRATION).is(200).text();
    let server = std::thread::spawn(move || host.answer(200, &" ".repeat(263_000)));
    gateway
        .query(&format!("<ccq-message>{}</ccq-message>", user(&attribute(&client, "pc:ClientId"))));
    server.join().unwrap();

    let notify = format!(r#"ppg-notify-requested-to="{}""#, initiator.url());
    let content = entity("a", noise(1, 3_000_000));
    assert_code(&gateway.submit("1", &notify, r#"delivery-method="confirmed""#, &content), 1001);
    assert_eq!(
        initiator.answer(202, "").1.matches("WAPPUSH=").count(),
        2,
        "its own, and one member's"
    );

    let repair = format!(
        "/channels/news/repair?fileURI={}/channels/news/a&SBN=0;ESI=9000&SBN=1;ESI=9000",
        gateway.url
    );
    assert!(gateway.get(&repair).is(200).body.len() < 2000, "one symbol");

    let address = gateway.url.trim_start_matches("http://");
    let _idle = [(); 9].map(|()| TcpStream::connect(address).unwrap());
    assert_names(
        &mut gateway.process,
        [
            "request_head",
            "client_header",
            "profile_size",
            "notifications",
            "notified_recipients",
            "repair_encodings",
            "connections",
        ],
    );
}

#[test]
fn a_push_is_taken_for_more_kinds_of_member_than_are_looked_at() {
    let mut gateway = limited(&Site::with_channel(&group(), ""), "member_kinds = 1");
    let register = |accept| {
        let request = REGISTRATION.replace("/>", &format!(" Accept='{accept}'/>"));
        gateway.ask("POST /channels/news", &[], request).is(200)
    };
    register("image/png");
    gateway.put("a.txt?accept=text/plain", &[], "x").refuses(422, "no member");
    register("image/gif");
    gateway.put("a.txt?accept=text/plain", &[], "x").is(202);
    assert_names(&mut gateway.process, ["member_kinds"]);
}

#[test]
fn a_page_and_a_reckoning_take_in_only_so_many_sessions() {
    let mut gateway =
        limited(&Site::with_channel(&group(), ""), "page_size = 2\nrival_windows = 1");
    let terms = r#"{"channel": "news", "start": "+1h", "stop": "+2h"}"#;
    for _ in 0..3 {
        let id =
            gateway.ask("POST /api/v1/sessions", &[], terms).is(201).json()["session_id"].take();
        let session = format!("/api/v1/sessions/{}", id.as_str().unwrap());
        gateway.ask(&format!("PUT {session}/files/a"), &[], "x").is(202);
    }
    let page = gateway.get("/api/v1/sessions?limit=3").is(200).json();
    assert!(page["sessions"].as_array().unwrap().len() == 2 && !page["next"].is_null(), "{page}");
    assert_names(&mut gateway.process, ["page_size", "rival_windows"]);
}
