//! OTA-SIP, with the test as the core and all that is behind it.

use std::io::Read;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::pap::assert_code;
use crate::support::sip::*;
use crate::support::terminal::*;
use crate::support::*;
use crate::wsp::CONFIRMED;

pub const TEXT: &[u8] = b"Content-Type: text/plain\r\n\r\nhi";
const TAGS: &str = r#";+g.3gpp.icsi-ref="urn%3Aurn-xxx%3A3gpp-service.ims.icsi.omapush";+g.oma.pusheventapp="wml.ua""#;

impl Gateway {
    #[track_caller]
    fn push_alice(&self, id: &str, quality: &str, content: &[u8]) {
        assert_code(
            &self.submit_to(
                id,
                "",
                &(address("sip%3Aalice%40example.org/TYPE=URI") + quality),
                content,
            ),
            1001,
        );
    }

    /// For a URL of this gateway's.
    pub fn path_of<'a>(&self, url: &'a str) -> &'a str {
        url.strip_prefix(&self.url).expect(url)
    }
}

pub fn options(core: &Core, terminal: &str, application: &str, more: &str) -> Sip {
    let headers = format!(
        "P-Asserted-Identity: <sip:alice@example.org>\nContact: <sip:alice@example.org;gr={terminal}>\nAccept-Contact: *;+g.oma.pusheventapp=\"{application}\"\n{more}"
    );
    core.ask(&core.request("OPTIONS", "alice", &headers), b"")
}

#[test]
fn a_page_waits_stored_for_its_user_and_is_sent_until_it_is_answered() {
    let (site, core) = Site::with_core("");
    let gateway = site.serve();
    gateway.push_alice("1", "", b"Content-Type: text/plain\r\nContent-Language: en\r\n\r\nhi");
    gateway.crash();
    let gateway = site.serve();
    assert_eq!(core.register("alice", 600), 200);
    let page = core.expect("MESSAGE sip:alice@example.org SIP/2.0");
    core.await_repeat(&page);
    assert_eq!(page.get("Accept-Contact"), format!("*{TAGS}"));
    let asserted =
        ["P-Asserted-Identity", "P-Asserted-Service", "Content-Type", "Content-Language"]
            .map(|name| page.get(name));
    assert_eq!(
        asserted,
        [
            "<sip:pushcast@example.org>",
            "urn:urn-xxx:3gpp-service.ims.icsi.omapush",
            "text/plain",
            "en"
        ]
    );
    assert_eq!((&page.body[..], gateway.state("1")), (&b"hi"[..], "pending".into()));
    core.answer(&page, 200, "", "");
    assert_eq!(gateway.outcome("1"), "delivered 1000");

    // The registration outlasts a restart, and ends with its time.
    gateway.crash();
    let gateway = site.serve();
    gateway.push_alice(
        "2",
        "",
        b"Content-Type: text/plain\r\nX-Wap-Content-URI: http://a/\r\n\r\nhi",
    );
    let page = core.take("MESSAGE", 200);
    assert_eq!(page.get("Content-Type"), "message/vnd.oma.push");
    assert_has(
        &page.text(),
        "\r\n\r\nContent-Type: text/plain\r\nX-Wap-Content-URI: http://a/\r\n",
    );
    assert_eq!(core.register("alice", 0), 200);
    gateway.push_alice("3", "", TEXT);
    eventually("it waited", || {
        gateway
            .query(r#"<statusquery-message push-id="3"/>"#)
            .contains("sip: not registered")
            .then_some(())
    });
}

#[test]
fn a_user_who_registers_just_as_its_push_is_tried_gets_no_sir() {
    let (site, core) = Site::with_core("");
    let gateway = site.serve();
    for user in (0..40).map(|n| format!("u{n}")) {
        let to = address(&format!("sip%3A{user}%40example.org/TYPE=URI"));
        std::thread::scope(|scope| {
            scope.spawn(|| assert_code(&gateway.submit_to(&user, "", &to, TEXT), 1001));
            core.register(&user, 600);
        });
        assert_eq!(core.take("MESSAGE", 200).body, b"hi");
    }
}

#[test]
fn each_answer_to_a_page_has_its_effect() {
    let (site, core) = Site::with_core("");
    let gateway = site.serve();
    core.register("alice", 600);
    for (codes, outcome) in [
        (&[480, 202][..], "delivered 1000"),
        (&[403], "aborted 5235"),
        (&[415], "aborted 5238"),
        (&[604], "undeliverable 2003"),
    ] {
        gateway.push_alice(outcome, "", TEXT);
        codes.iter().for_each(|&code| drop(core.take("MESSAGE", code)));
        assert_eq!(gateway.outcome(outcome), outcome);
    }
}

#[test]
fn what_is_too_large_for_a_page_goes_by_a_url_that_expires() {
    for lifetime in ["1h", "1s"] {
        let (site, core) = Site::with_core("");
        site.prepend("pushcast.toml", &format!("link_lifetime = \"{lifetime}\""));
        let gateway = site.serve();
        core.register("alice", 600);
        gateway.push_alice(
            "1",
            "",
            &[b"Content-Type: image/png\r\n\r\n".to_vec(), noise(1, 1301)].concat(),
        );
        let page = core.take("MESSAGE", 200);
        assert_has(
            page.get("Content-Type"),
            "message/external-body; access-type=\"URL\"; expiration=\"",
        );
        assert!(page.body.starts_with(b"Content-Type: image/png\r\n"));
        let url = page.between("URL=\"http", "\"");
        let fetch = || gateway.get(gateway.path_of(&format!("http{url}")));
        match lifetime {
            "1h" => assert_eq!(fetch().is(200).body, noise(1, 1301)),
            _ => eventually("it expired", || (fetch().status == 404).then_some(())),
        }
    }
}

#[test]
fn options_lead_to_a_subscription_which_follows_the_users_terminals() {
    let (site, core) = Site::with_core("");
    let gateway = site.serve();
    assert_has(options(&core, "phone", "wml.ua", "Accept-Encoding: deflate").get("Contact"), TAGS);
    let subscribe = core.expect("SUBSCRIBE sip:alice@example.org");
    assert_eq!(
        [subscribe.get("Event"), subscribe.get("Accept")],
        ["reg", "application/reginfo+xml"]
    );
    core.answer(&subscribe, 200, "Expires: 3600", "");
    options(&core, "laptop", "emn.ua", "");

    gateway.push_alice(
        "1",
        "",
        &[b"Content-Type: text/plain\r\n\r\n".to_vec(), vec![b'x'; 5000]].concat(),
    );
    let (page, mut plain) = (core.take("MESSAGE sip:alice@example.org;gr=phone ", 200), Vec::new());
    flate2::read::ZlibDecoder::new(&page.body[..]).read_to_end(&mut plain).unwrap();
    assert_eq!((page.get("Content-Encoding"), plain), ("deflate", vec![b'x'; 5000]));
    let to_laptop = address("sip%3Aalice%40example.org%3Bgr%3Dlaptop/TYPE=URI");
    assert_code(&gateway.submit_to("2", "", &to_laptop, TEXT), 1001);
    core.take("MESSAGE sip:alice@example.org;gr=laptop ", 200);

    let notify = |body: &str| {
        let headers = format!(
            "To: {}\nCall-ID: {}\nEvent: reg\nSubscription-State: active",
            subscribe.get("From"),
            subscribe.get("Call-ID")
        );
        core.ask(&core.request("NOTIFY", "alice", &headers), body.as_bytes()).code()
    };
    assert_eq!(notify("<reginfo"), 400);
    let laptop_alone = r#"<reginfo state="full"><registration aor="sip:alice@example.org" state="active">
        <contact state="active"><uri>sip:10.0.0.1</uri><pub-gruu uri="sip:alice@example.org;gr=laptop"/></contact></registration></reginfo>"#;
    assert_eq!(notify(laptop_alone), 200);
    // No terminal is known to have the application now, so a SIR asks.
    gateway.push_alice("3", "", TEXT);
    let sir = core.take("MESSAGE", 200);
    assert_has(sir.get("Accept-Contact"), "pusheventapp=\"push.sia\"");
    assert!(sir.body.ends_with(b"\x18sip:pushcast@example.org\x01\x02\0\0"), "{:x?}", sir.body);
    options(&core, "laptop", "wml.ua", "");
    core.take("MESSAGE sip:alice@example.org;gr=laptop ", 200);
    assert_eq!(gateway.outcome("3"), "delivered 1000");
}

#[test]
fn a_push_goes_to_the_latest_terminal_that_is_there_or_to_all() {
    let (_site, core, gateway) = with_two_terminals("terminals = \"latest\"");
    gateway.push_alice("1", "", TEXT);
    core.take(LAPTOP, 480);
    core.take(PHONE, 200);
    assert_eq!(gateway.outcome("1"), "delivered 1000");

    let (_site, core, gateway) = with_two_terminals("terminals = \"all\"");
    gateway.push_alice("1", "", TEXT);
    core.take_each(&[(LAPTOP, 200), (PHONE, 200)]);
    assert_eq!(gateway.outcome("1"), "delivered 1000");
}

const LAPTOP: &str = "MESSAGE sip:alice@example.org;gr=laptop ";
const PHONE: &str = "MESSAGE sip:alice@example.org;gr=phone ";

/// The laptop is the later one.
fn with_two_terminals(keys: &str) -> (Site, Core, Gateway) {
    let (site, core) = Site::with_core(keys);
    let gateway = site.serve();
    core.register("alice", 600);
    ["phone", "laptop"].iter().for_each(|terminal| drop(options(&core, terminal, "*", "")));
    (site, core, gateway)
}

#[test]
fn a_silent_terminal_is_passed_over_until_it_is_heard_from() {
    let (site, core, gateway) = with_two_terminals("");
    gateway.push_alice("1", "", TEXT);
    let unanswered = core.expect(LAPTOP);
    gateway.push_alice("2", "", TEXT);
    core.answer(&unanswered, 408, "", "");
    // The second has stood in line for the laptop, and does not wait there for an answer.
    let began = Instant::now();
    (0..2).for_each(|_| core.answer(&core.expect_past(LAPTOP, PHONE), 200, "", ""));
    assert_eq!(["1", "2"].map(|id| gateway.outcome(id)), ["delivered 1000"; 2]);
    assert!(began.elapsed() < Duration::from_secs(30));

    gateway.crash();
    let gateway = site.serve();
    gateway.push_alice("3", "", TEXT);
    core.take(PHONE, 200);
    assert_eq!(gateway.outcome("3"), "delivered 1000");
    options(&core, "laptop", "*", "");
    gateway.push_alice("4", "", TEXT);
    core.take(LAPTOP, 200);
}

#[test]
fn a_confirmed_push_goes_on_from_a_silent_terminal_to_the_next() {
    let (_site, core, gateway) = with_two_terminals("");
    gateway.push_alice("1", CONFIRMED, TEXT);
    core.take("INVITE sip:alice@example.org;gr=laptop ", 408);
    core.expect("ACK");
    let invite = accept(&core, "");
    assert_has(&invite.head, "INVITE sip:alice@example.org;gr=phone ");
    let (mut msrp, _) = Msrp::open(&invite.between("a=path:", "\r"));
    msrp.take(200, "");
    assert_eq!(gateway.outcome("1"), "delivered 1000");
}

#[test]
fn a_push_to_all_terminals_does_not_wait_out_one_that_has_been_silent() {
    let (_site, core, gateway) = with_two_terminals("terminals = \"all\"");
    gateway.push_alice("1", "", TEXT);
    core.take_each(&[(LAPTOP, 408), (PHONE, 200)]);
    assert_eq!(gateway.outcome("1"), "delivered 1000");
    let began = Instant::now();
    gateway.push_alice("2", "", TEXT);
    // A provisional answer is as good as none.
    core.take_each(&[(PHONE, 200), (LAPTOP, 100)]);
    assert_eq!(gateway.outcome("2"), "delivered 1000");
    assert!(began.elapsed() < Duration::from_secs(30));
}

#[test]
fn an_initiators_reference_is_content_and_no_link_of_the_gateways() {
    let (site, core) = Site::with_core("");
    let gateway = site.serve();
    core.register("alice", 600);
    let content_type = format!("Message/External-Body; URL=\"{}/healthz\"", gateway.url);
    gateway.push_alice("1", "", format!("Content-Type: {content_type}\r\n\r\nhi").as_bytes());
    let page = core.take("MESSAGE", 200);
    assert!(!page.get("Content-Type").contains("healthz"), "{}", page.text());

    let line = "sip:alice@example.org{} --out out --json --count 1";
    let (own, receiver) = Core::admit(&site, RECEIVER, line);
    own.take("OPTIONS", 200);
    let headers = format!(
        "P-Asserted-Identity: <sip:pushcast@example.org>\nContent-Type: {}",
        page.get("Content-Type")
    );
    assert_eq!(own.ask(&own.request("MESSAGE", "alice", &headers), &page.body).code(), 200);
    own.take("REGISTER", 200);
    receiver.wait().ok();
    site.assert_holds(&format!("out/{}", site.list("out").concat()), "hi");
}

#[test]
fn a_link_leaves_long_headers_to_its_fetch() {
    let (site, core) = Site::with_core("");
    let gateway = site.serve();
    core.register("alice", 600);
    let uri = format!("http://a/{}", "x".repeat(900));
    let content = format!("Content-Type: text/plain\r\nX-Wap-Content-URI: {uri}\r\n\r\nhi");
    gateway.push_alice("1", "", content.as_bytes());
    let page = core.take("MESSAGE", 200);
    assert!(page.head.len() + page.body.len() <= 1300, "{}", page.text());
    assert_has(&gateway.get(gateway.path_of(&page.between("; URL=\"", "\""))).head, &uri);
}

#[test]
fn the_receiver_repeats_its_options_until_the_gateway_answers() {
    for (code, has_advice) in [(200, false), (403, false), (404, true)] {
        let site = Site::new();
        let (core, mut receiver) =
            Core::admit(&site, RECEIVER, "sip:alice@example.org{} --out out");
        [408, 503, code].iter().for_each(|&code| drop(core.take("OPTIONS", code)));
        receiver.await_line("; trying again");
        if code != 200 {
            receiver.await_line("does not take the client's capabilities");
        }
        receiver.signal(Signal::TERM);
        core.take("REGISTER", 200);
        assert_eq!(receiver.wait().stderr.contains("?gateway="), has_advice, "{code}");
    }
}

pub fn accept(core: &Core, timer: &str) -> Sip {
    let invite = core.expect("INVITE");
    let headers = format!(
        "Contact: <sip:terminal>\nRecord-Route: <sip:b;lr>, <sip:a;lr>\nContent-Type: application/sdp\n{timer}"
    );
    core.answer(&invite, 200, &headers, &sdp_answer(9));
    assert_has(
        &core.expect("ACK sip:terminal ").head,
        "Route: <sip:a;lr>\r\nRoute: <sip:b;lr>\r\n",
    );
    invite
}

#[test]
fn one_session_carries_push_after_push_and_is_refreshed_and_ended() {
    let (site, core) = Site::with_core("session_idle = \"10m\"");
    let gateway = site.serve();
    core.register("alice", 600);
    let date = "Tue, 31 Jul 2001 10:13:00 GMT";
    let head = format!(
        "Content-Type: image/png\r\nContent-Location: a.png\r\nLast-Modified: {date}\r\n\r\n"
    );
    gateway.push_alice("1", CONFIRMED, &[head.into_bytes(), noise(1, 2_000_000)].concat());
    core.answer(&core.expect("INVITE"), 422, "Min-SE: 7200", "");
    core.expect("ACK");
    let invite = accept(&core, "");
    assert_has(&invite.head, "Supported: timer\r\nSession-Expires: 7200;refresher=uac\r\n");
    assert_has(invite.get("Contact"), TAGS);
    for line in [
        "setup:passive",
        "sendonly",
        "accept-types:message/vnd.oma.push *",
        "file-selector:name:\"a.png\" type:image/png size:2000000",
        &format!("file-date:modification:\"{date}\""),
    ] {
        assert_has(&invite.text(), &format!("\r\na={line}\r\n"));
    }
    let path = invite.between("a=path:", "\r");
    assert_eq!(Msrp::open(&path.replace(";tcp", "0;tcp")).1, 481);
    let (mut msrp, status) = Msrp::open(&path);
    assert_eq!((status, Msrp::open(&path).1), (200, 506));
    let push = msrp.take(200, "");
    assert!(push.body == noise(1, 2_000_000) && push.get("Success-Report") == "yes");
    assert_eq!(gateway.outcome("1"), "delivered 1000");

    let route = "PUT /api/v1/files/b?to=WAPPUSH=sip%253Aalice%2540example.org/TYPE=URI&delivery_method=confirmed-with-response";
    let id = gateway.ask(route, &[], "ping").is(202).json()["pushes"][0]["push_id"]
        .as_str()
        .unwrap()
        .to_owned();
    let again = accept(&core, "Session-Expires: 2;refresher=uac");
    assert_eq!(
        (again.get("Call-ID"), again.between("a=path:", "\r")),
        (invite.get("Call-ID"), path)
    );
    assert_ne!(again.between("transfer-id:", "\r"), invite.between("transfer-id:", "\r"));
    let push = msrp.take(200, "Content-Type: text/plain\r\n\r\npong\r\n");
    assert_eq!(push.get("Content-Type"), "message/vnd.oma.push");
    assert_has(&push.text().to_lowercase(), "x-wap-push-info: response\r\n\r\nping");
    gateway.ended(&id);
    assert_eq!(gateway.get(&format!("/api/v1/pushes/{id}/response")).text(), "pong");
    assert_eq!(accept(&core, "").body, again.body, "a refresh changes nothing");
    core.take("INVITE", 481);
    core.expect("ACK");
    core.take("BYE sip:terminal ", 200);
}

#[test]
fn a_session_ends_when_it_is_idle_whatever_became_of_its_push() {
    let (site, core) = Site::with_core("session_idle = \"1s\"");
    let gateway = site.serve();
    core.register("alice", 600);
    gateway.push_alice("3", CONFIRMED, TEXT);
    Msrp::open(&accept(&core, "").between("a=path:", "\r")).0.take(415, "");
    assert_eq!(gateway.outcome("3"), "aborted 5238");
    core.take("BYE", 200);
    gateway.push_alice("4", CONFIRMED, TEXT);
    let (mut msrp, _) = Msrp::open(&accept(&core, "").between("a=path:", "\r"));
    msrp.take(200, "");
    core.take("BYE", 200);
}

#[test]
fn a_terminal_with_no_sessions_is_paged_if_confirmation_is_only_preferred() {
    let (site, core) = Site::with_core("");
    let gateway = site.serve();
    core.register("alice", 600);
    gateway.push_alice("1", r#"<quality-of-service delivery-method="preferconfirmed"/>"#, TEXT);
    let invite = core.take("INVITE", 488);
    let ack = core.expect("ACK");
    core.take("MESSAGE", 200);
    assert_eq!(
        (ack.get("Via"), gateway.outcome("1")),
        (invite.get("Via"), "delivered 1000".into())
    );
    core.answer(&invite, 488, "", "");
    core.await_repeat(&ack);
}

#[test]
fn only_the_core_is_believed_and_what_is_malformed_gets_its_error() {
    let (site, core) = Site::with_core("");
    let gateway = site.serve();
    assert_eq!(Core::on("127.0.0.1", core.peer.get()).register("alice", 600), 403);
    let mut stranger = Line::from("127.0.0.3", core.peer.get().port());
    assert_eq!(stranger.0.read(&mut [0]).unwrap(), 0);
    for (method, headers, code) in [
        ("REGISTER", "To: nobody", 400),
        ("REGISTER", "no header", 400),
        ("OPTIONS", "Accept-Contact: *;+g.oma.pusheventapp=\"*\"", 403),
        ("OPTIONS", "Require: 100rel", 420),
        ("OPTIONS", "", 200),
        ("MESSAGE", "Content-Type: text/plain", 415),
        ("BYE", "", 481),
        ("PUBLISH", "", 405),
    ] {
        assert_eq!(
            core.ask(&core.request(method, "alice", headers), b"").code(),
            code,
            "{method} {headers}"
        );
    }
    gateway.push_alice("1", "", TEXT);
    eventually("it waited", || {
        gateway
            .query(r#"<statusquery-message push-id="1"/>"#)
            .contains("not registered")
            .then_some(())
    });

    // A REGISTER that comes again after the deregistration registers nobody.
    let register = core.request("REGISTER", "bob", "Expires: 600");
    let first = core.ask(&register, b"");
    core.register("bob", 0);
    assert_eq!(core.ask(&register, b"").head, first.head);
    site.write("a", "x");
    let id = gateway.push("sip:bob@example.org a");
    eventually("it waited", || {
        gateway.status(&id)["reason"].as_str()?.contains("not registered").then_some(())
    });
}

#[test]
fn the_receiver_registers_when_a_sir_asks_and_holds_pages_to_its_whitelist() {
    let (site, core, port) =
        (Site::new(), Core::on("127.0.0.1", ([127, 0, 0, 1], 9).into()), free_port());
    let line = format!(
        "sip:alice@example.org?proxy={}&wait wsp://127.0.0.1:{port} --out out --json --count 1 --whitelist sip:psa@example.org --whitelist 127.0.0.1",
        core.address()
    );
    let mut receiver = Process::start(site.command(RECEIVER, &line).env("PUSHCAST_SECRET", "s"));
    receiver.await_nth(2, "listening to");
    Radio::on("127.0.0.1", 0).say(port, "01 06 03 b4af81 02 00 00 0100 0102 00 00");
    core.answer(
        &core.expect("REGISTER sip:example.org "),
        401,
        r#"WWW-Authenticate: Digest realm="r", nonce="n""#,
        "",
    );
    let register = core.expect("REGISTER");
    // By `md5sum`, from "alice:r:s", "n" and "REGISTER:sip:example.org".
    assert_has(register.get("Authorization"), "66e905ec27f727674ea1ae0353168cb2");
    let tags = TAGS.replace("wml.ua", "*,wml.ua,push.sia");
    assert_has(register.get("Contact"), &tags);
    core.answer(&register, 423, "Min-Expires: 700000", "");
    let register = core.expect("REGISTER");
    assert_eq!([register.get("Expires"), register.get("CSeq")], ["700000", "3 REGISTER"]);
    core.answer(
        &register,
        200,
        &format!(
            "Contact: {};pub-gruu=\"sip:alice@example.org;gr=1\"\nService-Route: <sip:s;lr>",
            register.get("Contact")
        ),
        "",
    );
    let options = core.take("OPTIONS sip:psa@example.org ", 200);
    assert_eq!(options.get("Accept-Contact"), format!("*{tags}"));
    assert_eq!(
        [options.get("Contact"), options.get("Route")],
        ["<sip:alice@example.org;gr=1>", "<sip:s;lr>"]
    );

    let page = |asserted: &str| {
        let headers = format!(
            "From: <sip:psa@example.org>;tag=1\n{asserted}Accept-Contact: *; +g.3gpp.icsi-ref=\"x\", +g.oma.pusheventapp=\"emn.ua\"\nContent-Type: text/plain"
        );
        core.ask(&core.request("MESSAGE", "alice", &headers), b"hi").code()
    };
    assert_eq!(
        [
            "",
            "P-Asserted-Identity: sip:eve@example.org\n",
            "P-Asserted-Identity: sip:psa@example.org\n"
        ]
        .map(page),
        [403, 403, 200]
    );
    assert_eq!(core.take("REGISTER", 200).get("Expires"), "0");
    let got = receiver.wait().ok().json().remove(0);
    assert_eq!([&got["bearer"], &got["application_id"]], ["sip", "x-wap-application:emn.ua"]);
}

#[test]
fn check_names_what_is_wrong_with_sip_and_mms() {
    for (tables, fault) in [
        ("[sip]", "`proxy` is missing"),
        ("[sip]\nproxy = \"5070\"", ":2: this is no SIP core"),
        (
            "[sip]\nproxy = \"127.0.0.1:5070\"\ntransport = \"tls\"",
            "TLS needs both certificate and key",
        ),
        ("[mms]", "add a [sip] table"),
        (
            "[sip]\nproxy = \"127.0.0.1:5070\"\n[mms]\nsubscribers = [\"alice\"]",
            ":4: \"alice\" is not an address like sip:",
        ),
        (
            "[sip]\nproxy = \"127.0.0.1:5070\"\n[mms]\nbroadcasters.news = \"sip:a@b\"",
            "there is no channel \"news\"",
        ),
    ] {
        let site = Site::new();
        site.write("pushcast.toml", tables);
        site.write("channels/.keep", "");
        site.pushcast("check").fails_with(fault);
    }
}
