//! What is past a limit gets a refusal that names it, from a gateway with little memory and time.

use std::io::{Read, Write};

use crate::support::initiator::*;
use crate::support::*;

/// With 256 MiB of data, and 30 seconds of a processor.
fn confined(site: &Site) -> Gateway {
    let mut command = site.command("sh", "-c");
    command.args(["ulimit -d 262144 && ulimit -t 30 && exec \"$0\" serve", PUSHCAST]);
    site.serve_by(command.env("TOKIO_WORKER_THREADS", "2"))
}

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
    let cases: [Case<'_>; 11] = [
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
fn both_programs_check_a_limit_and_the_receiver_heeds_its_own() {
    let site = Site::with_channel(&group(), "");
    for (line, fault) in [
        (
            "xml_depth = 100000",
            "pushcast.toml:2: \"100000\" is out of range; xml_depth is 1 to 256",
        ),
        ("depth = 1", "unknown key `depth`"),
        ("fdt_size = \"1M\"", "1000s or in 1024s"),
    ] {
        site.write("pushcast.toml", format!("[limits]\n{line}"));
        site.pushcast("check").fails_with(fault);
    }
    site.write(
        "two.sdp",
        "v=0\nc=IN IP4 127.0.0.1\nm=application 1 FLUTE/UDP 0\nm=application 2 FLUTE/UDP 0\n",
    );
    site.run(RECEIVER, "two.sdp --out out --limit sdp_channels=1")
        .fails_with("limits.sdp_channels");
    site.run(RECEIVER, "two.sdp --out out --limit sdp_channels")
        .fails_with("--limit sdp_channels: ");
}
