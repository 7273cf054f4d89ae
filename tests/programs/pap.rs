//! The operations of the Push Access Protocol.

use std::io::Write;

use crate::http::basic;
use crate::support::initiator::*;
use crate::support::packets::attribute;
use crate::support::*;

pub const LATER: &str = r#"deliver-after-timestamp="2099-01-01T00:00:00Z""#;

impl Gateway {
    /// A push in PAP 2.3 to `news`, with its answer.
    #[track_caller]
    pub fn submit(&self, id: &str, attributes: &str, quality: &str, content: &[u8]) -> String {
        let children = format!("{}<quality-of-service {quality}/>", user("news"));
        let control = document("2.3", &push_message(id, attributes, &children));
        self.ask("POST /pap", &[MULTIPART], submission(&control, content)).is(202).text()
    }

    #[track_caller]
    pub fn query(&self, message: &str) -> String {
        self.ask("POST /pap", &["Content-Type: application/xml"], document("2.3", message))
            .is(202)
            .text()
    }

    #[track_caller]
    pub fn state(&self, id: &str) -> String {
        attribute(
            &self.query(&format!(r#"<statusquery-message push-id="{id}"/>"#)),
            "message-state",
        )
    }

    #[track_caller]
    pub fn cancel(&self, id: &str) -> String {
        attribute(&self.query(&format!(r#"<cancel-message push-id="{id}"/>"#)), "code")
    }

    #[track_caller]
    pub fn final_state(&self, id: &str) -> String {
        eventually("it ended", || Some(self.state(id)).filter(|state| state != "pending"))
    }
}

#[track_caller]
pub fn assert_code(answer: &str, code: u16) {
    assert_eq!(attribute(answer, "code"), code.to_string(), "{answer}");
}

#[test]
fn content_arrives_byte_for_byte_in_every_form() {
    let site = Site::with_channel(&group(), "");
    let gateway = site.serve();
    let receiver = gateway.receiver("news", "--out out --count 6");
    let nested = b"--c\r\nA: b\r\n\r\nx\r\n--c--\r\n".to_vec();
    let contents = [
        ("binary", noise(1, 300_000)),
        ("empty", vec![]),
        ("break", b"\r\nx\r\n".into()),
        ("nested", nested),
    ];
    for (name, content) in &contents {
        assert_code(&gateway.submit(name, "", "", &entity(name, content)), 1001);
    }
    let encoded =
        [b"Content-Transfer-Encoding: BASE64\r\n", &entity("encoded", "aGVs\r\nbG8=\r\n")[..]]
            .concat();
    assert_code(&gateway.submit("encoded", "", "", &encoded), 1001);
    let control = format!("<pap>{}</pap>", push_message("bare", "", &user("news")));
    let bare =
        String::from_utf8(submission(&control, entity("bare", "x"))).unwrap().replace('\r', "");
    assert_code(&gateway.ask("POST /wappush", &[MULTIPART], bare).is(202).text(), 1001);
    receiver.wait().ok();
    contents.iter().for_each(|(name, content)| site.assert_holds(&format!("out/{name}"), content));
    site.assert_holds("out/encoded", "hello");
    site.assert_holds("out/bare", "x");
}

#[test]
fn content_that_looks_like_a_header_is_kept_and_a_locations_path_names_it() {
    let site = Site::with_channel(&group(), "");
    let gateway = site.serve();
    let receiver = gateway.receiver("news", "--out out --count 4");
    let contents =
        ["http://example.invalid/x", "Alert: flood\r\nLeave now", "  {\"a\":1}", " text"];
    for (n, content) in contents.iter().enumerate() {
        let head =
            format!("Content-Type: text/plain ; a=b\r\nContent-Location: http://h/{n}/a\r\n");
        assert_code(&gateway.submit(&n.to_string(), "", "", (head + content).as_bytes()), 1001);
    }
    receiver.wait().ok();
    (0..).zip(contents).for_each(|(n, content)| site.assert_holds(&format!("out/{n}/a"), content));
}

#[test]
fn after_a_restart_what_may_have_arrived_stays_and_a_waiting_oneshot_is_sent() {
    let site = Site::with_channel(&group(), "rate = \"1Mbit\"\nrepeat = 30");
    let gateway = site.serve();
    let receiver = gateway.receiver("news", "--out out --count 1");
    assert_code(&gateway.submit("1", "", "", &entity("a", noise(1, 15_000))), 1001);
    assert_code(&gateway.submit("2", "", r#"delivery-method="oneshot""#, &entity("a", "x")), 1001);
    receiver.wait().ok();
    gateway.crash();
    let gateway = site.serve();
    assert_eq!(gateway.cancel("1"), "2008");
    assert_eq!(gateway.final_state("2"), "delivered");
}

#[test]
fn a_replacement_whose_id_is_taken_meanwhile_cancels_nothing() {
    let site = Site::with_channel(&group(), "");
    let gateway = site.serve();
    assert_code(&gateway.submit("old", LATER, "", &entity("a", "x")), 1001);
    let control = document("2.0", &push_message("same", r#"replace-push-id="old""#, &user("news")));
    let body = submission(&control, entity("a", noise(1, 200_000)));
    let mut slow = gateway.begin("POST /pap", &[MULTIPART], body.len());
    slow.write_all(&body[..150_000]).unwrap();
    eventually("its content is being stored", || {
        (site.list("data/content").len() == 2).then_some(())
    });
    assert_code(&gateway.submit("same", "", "", &entity("b", "x")), 1001);
    slow.write_all(&body[150_000..]).unwrap();
    assert_code(&std::io::read_to_string(slow).unwrap(), 2007);
    assert_eq!(gateway.state("old"), "pending");
}

#[test]
fn the_habits_of_real_senders_are_accepted() {
    let site = Site::with_channel(&group(), "");
    site.write_channel("push_all", "flute", &group(), "");
    let gateway = site.serve();
    let habits = [
        ("--b\r\nContent-Type: app", "\r\n--b \r\nContent-Type: app"),
        ("--b--\r\n", "--b--"),
        ("xml\r\n\r\n", "xml\r\n"),
        ("ppg\"/>", "ppg\">\n  </address>"),
        ("dtd\">", "dtd\" [<?wap-pap-ver supported-versions=\"2.0\"?>]>"),
        ("-//WAPFORUM//DTD PAP 2.1//EN", "-/WAPFORUM/DTD PAP2.1/EN"),
        ("unconfirmed\"", "UNCONFIRMED\" network=\"gsm\" bearer=\"sms\""),
        ("00Z", "00z"),
        ("WAPPUSH=news/TYPE=USER", "wappush=news/type=user"),
        ("WAPPUSH=news/TYPE=USER@ppg", "push_all"),
        ("Id: 4", "Id: mms.ua"),
        ("Id: 4", "Id: http://app.example:wml.ua"),
    ];
    let headers = [
        "Content-Type: multipart/related; type=application/xml; boundary=b",
        "X-Wap-Application-Id: /",
    ];
    for (id, (usual, habit)) in habits.into_iter().enumerate() {
        let children = user("news") + r#"<quality-of-service delivery-method="unconfirmed"/>"#;
        let control = document("2.1", &push_message(&id.to_string(), LATER, &children));
        let content = "Content-Type: text/plain\r\nX-Wap-Application-Id: 4\r\n\r\nx";
        let body = String::from_utf8(submission(&control, content)).unwrap();
        assert_has(&body, usual);
        assert_code(&gateway.ask("POST /pap", &headers, body.replace(usual, habit)).text(), 1001);
    }
}

#[test]
fn no_transform_forbids_compression() {
    let tap = packets::Tap::new();
    let gateway = Site::with_channel(&tap.address(), "gzip = true").serve();
    for (name, header, is_packed) in
        [("free", "", true), ("kept", "Cache-Control: no-transform\r\n", false)]
    {
        let content = [header.as_bytes(), &entity(name, prose(1, 5000))].concat();
        assert_code(&gateway.submit(name, "", "", &content), 1001);
        let fdt = tap.fdt_with(name).1;
        let file = fdt.split("<File ").find(|file| file.contains(name)).unwrap();
        assert_eq!(file.contains("gzip"), is_packed, "{file}");
    }
}

#[test]
fn of_the_requests_headers_only_the_application_id_travels() {
    let tap = packets::Tap::new();
    let gateway = Site::with_channel(&tap.address(), "").serve();
    let control = document("2.0", &push_message("1", "", &user("news")));
    let headers =
        [MULTIPART, "X-Wap-Application-Id: x-wap-application:mms.ua", "X-Oma-Outer: hidden"];
    let content = [b"X-Oma-Inner: shown\r\n", &entity("a", "the end")[..]].concat();
    assert_code(
        &gateway.ask("POST /pap", &headers, submission(&control, content)).is(202).text(),
        1001,
    );
    let mut packets = std::iter::repeat_with(|| String::from_utf8_lossy(&tap.next()).into_owned());
    let air = packets.find(|packet| packet.contains("the end")).unwrap();
    assert_has(&air, "X-Wap-Application-Id: 4\r\n");
    assert_has(&air, "X-Oma-Inner: shown");
    assert!(!air.contains("hidden"));
}

#[test]
fn each_version_is_answered_in_itself_and_faults_are_named() {
    let gateway = Site::with_channel(&group(), "").serve();
    let post =
        |headers: &[&str], body: &[u8]| gateway.ask("POST /pap", headers, body).is(202).text();
    let control = |version| {
        document(
            version,
            &push_message(version, r#"progress-notes-requested="true""#, &user("news")),
        )
    };
    for version in ["1.0", "2.0", "2.1", "2.2", "2.3"] {
        let answer = post(&[MULTIPART], &submission(&control(version), entity("a", "x")));
        assert_code(&answer, 1001);
        assert_has(&answer, &format!("DTD PAP {version}//EN"));
        assert_has(&answer, "<progress-note stage=\"stored\"");
        assert_eq!(answer.contains("supported-versions"), version != "1.0");
    }
    assert_code(&post(&[], control("3.0").as_bytes()), 3002);
    let cut =
        submission(&document("2.0", &push_message("cut", "", &user("news"))), entity("a", "x"));
    for (answer, cause) in [
        (post(&[], b"<pap><push-message"), "not PAP"),
        (post(&[], b"<pap><a/></pap>"), "no message that an initiator sends"),
        (post(&["Content-Type: multipart/related"], b""), "boundary"),
        (post(&[MULTIPART], &cut[..cut.len() - 9]), "closing boundary"),
    ] {
        assert_has(&answer, "<badmessage-response code=\"2000\"");
        assert_has(&answer, cause);
    }
    assert_eq!(gateway.state("cut"), "unknown");
}

#[test]
fn what_cannot_be_done_is_refused_at_submission() {
    let gateway = Site::with_channel(&group(), "").serve();
    for (attributes, quality, code) in [
        ("", r#"delivery-method="confirmed""#, 3007),
        ("", r#"delivery-method="confirmed-with-response""#, 3007),
        ("", r#"network="GSM" network-required="true""#, 3009),
        ("", r#"bearer="SMS" bearer-required="true""#, 3010),
        ("", r#"priority="urgent""#, 2000),
        (r#"deliver-before-timestamp="2001-01-01T00:00:00Z""#, "", 2000),
        (r#"ppg-notify-requested-to="http://unlisted.invalid/""#, "", 2001),
        (r#"replace-push-id="none" replace-method="pending-only""#, "", 2004),
        ("", r#"bearer="SMS" delivery-method="oneshot""#, 1001),
        ("", "", 2007),
    ] {
        assert_code(&gateway.submit("1", attributes, quality, &entity("a", "x")), code);
    }
    assert_eq!(gateway.final_state("1"), "delivered");
    for other in
        [user("nobody"), user("+123").replace("USER", "PLMN"), user("news").replace("WAPPUSH=", "")]
    {
        let control = document("2.0", &push_message("2", "", &(user("news") + &other)));
        assert_code(
            &gateway.ask("POST /pap", &[MULTIPART], submission(&control, entity("a", "x"))).text(),
            2002,
        );
    }
    assert_eq!(gateway.state("2"), "unknown");
}

#[test]
fn a_push_to_two_channels_is_asked_about_and_cancelled_for_each() {
    let site = Site::with_channel(&group(), "");
    site.write_channel("sport", "flute", &group(), "");
    let gateway = site.serve();
    let odd = r#"<address address-value="wappush=sp%6Frt/type=user@Other"/>"#;
    let control = document("2.0", &push_message("&lt;1", LATER, &(user("news") + odd)));
    assert_code(
        &gateway.ask("POST /pap", &[MULTIPART], submission(&control, entity("a", "x"))).text(),
        1001,
    );
    gateway.crash();
    let gateway = site.serve();
    let about = |operation, address: &str| {
        gateway.query(&format!(
            r#"<{operation}-message push-id="&lt;1">{address}</{operation}-message>"#
        ))
    };
    assert_code(&about("cancel", &user("news")), 1000);
    assert_code(&about("cancel", &user("other")), 2003);
    let all = about("statusquery", "");
    let (news, sport) = all.split_once("</statusquery-result>").unwrap();
    assert_eq!(
        [news, sport].map(|result| attribute(result, "message-state")),
        ["cancelled", "pending"]
    );
    assert_has(sport, "wappush=sp%6Frt/type=user@Other");
    assert_eq!(gateway.cancel("none"), "2004");
}

#[test]
fn pending_only_replaces_what_is_unsent_and_all_replaces_anyway() {
    let gateway = Site::with_channel(&group(), "").serve();
    let replace = |id, old, method| {
        let attributes = format!(r#"replace-push-id="{old}" replace-method="{method}""#);
        gateway.submit(id, &attributes, "", &entity("a", id))
    };
    assert_code(&gateway.submit("1", LATER, "", &entity("a", "1")), 1001);
    assert_code(&replace("2", "1", "pending-only"), 1001);
    assert_eq!([gateway.state("1"), gateway.final_state("2")], ["cancelled", "delivered"]);
    assert_code(&replace("3", "2", "pending-only"), 2008);
    assert_code(&replace("3", "2", "all"), 1001);
    assert_eq!([gateway.state("2"), gateway.final_state("3")], ["delivered", "delivered"]);
}

#[test]
fn a_cancel_that_races_delivery_is_answered_truly() {
    let site = Site::with_channel(&group(), "rate = \"8Mbit\"");
    let gateway = site.serve();
    let mut receiver = gateway.receiver("news", "--out out");
    let mut delivered = Vec::new();
    // Each takes 20 ms to send, and the cancels come from well before that to well after.
    for round in 0..30 {
        let name = format!("{round:02}");
        assert_code(&gateway.submit(&name, "", "", &entity(&name, noise(round, 20_000))), 1001);
        std::thread::sleep(std::time::Duration::from_millis(2 * round));
        match (&*gateway.cancel(&name), &*gateway.final_state(&name)) {
            ("1000", "cancelled") => {}
            ("2008", "delivered") => delivered.push(name),
            other => panic!("{other:?}"),
        }
    }
    assert_code(&gateway.submit("last", "", "", &entity("last", "x")), 1001);
    receiver.await_line("last");
    delivered.push("last".into());
    assert_eq!(site.list("out"), delivered);
}

#[test]
fn initiators_have_their_own_ids_channels_and_rates() {
    let site = Site::with_channel(&group(), "");
    site.prepend(
        "pushcast.toml",
        r#"account = [
        { name = "a", secret = "a", role = "initiator" },
        { name = "b", secret = "b", role = "initiator", pushes_per_second = 1 },
        { name = "c", secret = "c", role = "initiator", channels = [] }]"#,
    );
    let gateway = site.serve();
    let push = |id| {
        submission(&document("2.0", &push_message(id, LATER, &user("news"))), entity("a", "x"))
    };
    let ask = |who, operation| {
        let message = document("2.0", &format!(r#"<{operation}-message push-id="1"/>"#));
        gateway.ask("POST /pap", &[&basic(who, who)], message).is(202).text()
    };
    gateway.ask("POST /pap", &[], "").is(401);
    gateway.ask("POST /pap?username=a&password=b", &[], "").is(401);
    let submit = |who, id| {
        gateway
            .ask(
                &format!("POST /cgi-bin/wap-push.cgi?username={who}&password={who}"),
                &[MULTIPART],
                push(id),
            )
            .is(202)
            .text()
    };
    assert_code(&submit("a", "1"), 1001);
    assert_code(&ask("b", "statusquery"), 2004);
    assert_code(&ask("b", "cancel"), 2004);
    assert_code(&submit("b", "1"), 1001);
    assert!(
        ["2", "3", "4", "5"].into_iter().any(|id| attribute(&submit("b", id), "code") == "4001")
    );
    assert_code(&submit("c", "1"), 2001);
    assert_code(&ask("b", "cancel"), 1000);
    assert_eq!(attribute(&ask("a", "statusquery"), "message-state"), "pending");
}

#[test]
fn capabilities_come_from_a_profile_that_is_fetched_once() {
    let rdf = |accepted| {
        format!(
            r#"<RDF><Description><component><Description ID="PushCharacteristics"><Push-Accept><Bag><li>{accepted}</li></Bag></Push-Accept></Description></component></Description></RDF>"#
        )
    };
    let (gateway, host) = (Site::with_channel(&group(), "").serve(), Listener::on(0));
    let profile = format!("X-Wap-Profile: \"{}\"", host.url());
    let registered = gateway
        .ask(
            "POST /channels/news",
            &[&profile],
            r#"<RegistrationRequest xmlns:x="urn:x-pushcast:registration:1"/>"#,
        )
        .is(200)
        .text();
    let ask = |name: &str| gateway.query(&format!("<ccq-message>{}</ccq-message>", user(name)));
    let server = std::thread::spawn(move || host.answer(200, &rdf("image/png")));
    for _ in 0..2 {
        let answer = ask(&attribute(&registered, "pc:ClientId"));
        assert_code(&answer, 1000);
        assert_has(&answer, "li>image/png<");
    }
    server.join().unwrap();
    let path = format!(
        "/api/v1/channels/news/clients/{}/capabilities",
        attribute(&registered, "pc:ClientId")
    );
    assert_has(&gateway.get(&path).is(200).text(), "image/png");
    gateway.put("a.png?accept=text/plain", &[], "x").refuses(422, "assumed Push-Accept");
    gateway.put("a.txt?accept=image/png", &[], "x").refuses(422, "accepts text/plain");
    gateway.put("a.png?accept=image/png", &[], "x").is(202);
    assert_code(&ask("news"), 3008);
    assert_code(&ask("nobody"), 2002);
    for (assumed, kind, code) in [
        ("text/plain", "image/png", 2005),
        ("image/png", "text/plain", 2006),
        ("image/png", "image/png", 1001),
    ] {
        let entities = format!(
            "Content-Type: {kind}\r\n\r\nx\r\n--b\r\nContent-Type: application/xml\r\n\r\n{}",
            rdf(assumed)
        );
        assert_code(&gateway.submit("1", "", "", entities.as_bytes()), code);
    }
}

#[test]
fn a_replacement_that_races_delivery_lets_exactly_one_of_the_two_arrive() {
    let site = Site::with_channel(&group(), "rate = \"8Mbit\"");
    let gateway = site.serve();
    let mut receiver = gateway.receiver("news", "--out out");
    let mut delivered = Vec::new();
    for round in 0..30 {
        let (old, new) = (format!("{round:02}-old"), format!("{round:02}-new"));
        assert_code(&gateway.submit(&old, "", "", &entity(&old, noise(round, 20_000))), 1001);
        std::thread::sleep(std::time::Duration::from_millis(2 * round));
        let replaces = format!(r#"replace-push-id="{old}" replace-method="pending-only""#);
        let answer = gateway.submit(&new, &replaces, "", &entity(&new, "x"));
        match (&*attribute(&answer, "code"), &*gateway.final_state(&old)) {
            ("1001", "cancelled") => {
                assert_eq!(gateway.final_state(&new), "delivered");
                delivered.push(new);
            }
            ("2008", "delivered") => delivered.push(old),
            other => panic!("{other:?}"),
        }
    }
    assert_code(&gateway.submit("last", "", "", &entity("last", "x")), 1001);
    receiver.await_line("last");
    delivered.push("last".into());
    assert_eq!(site.list("out"), delivered);
}
