//! OTA-WSP over UDP, with and without a session, and what guards it.

use pushcast::client::{Client, ClientOptions, Event};

use crate::http::basic;
use crate::pap::assert_code;
use crate::support::controller::hex;
use crate::support::packets::attribute;
use crate::support::terminal::*;
use crate::support::*;

pub const CONFIRMED: &str = r#"<quality-of-service delivery-method="confirmed"/>"#;
const TEXT: &[u8] = b"Content-Type: text/plain\r\n\r\nhi";

impl Gateway {
    /// The state and the code of a PAP push, once it has ended.
    #[track_caller]
    pub fn outcome(&self, id: &str) -> String {
        let state = self.final_state(id);
        format!(
            "{state} {}",
            attribute(&self.query(&format!(r#"<statusquery-message push-id="{id}"/>"#)), "code")
        )
    }
}

#[test]
fn a_connectionless_push_goes_to_ipv4_and_ipv6_with_no_file_of_its_own() {
    let (site, ports) = Site::with_unicast([""; 3]);
    let gateway = site.serve();
    let si = b"Content-Type: text/vnd.wap.si\r\nX-Wap-Application-Id: x-wap-application:wml.ua\r\nPush-Flag: 111\r\n\r\n<si/>";
    let kannels = r#"<quality-of-service bearer="CSD" bearer-required="true" network="GSM" network-required="true"/>"#;
    for (ip, kind) in [("127.0.0.2", "IPv4"), ("::1", "IPv6")] {
        let radio = Radio::on(ip, ports.push);
        assert_code(
            &gateway.submit_to(ip, "", &(address(&format!("{ip}/TYPE={kind}")) + kannels), si),
            1001,
        );
        assert_eq!(
            radio.hear()[2..],
            *"0605aeaf82b48402056a0005",
            "an initiator may say only that it is the last"
        );
        assert_eq!(gateway.outcome(ip), "delivered 1000");
    }
    let by_sms = r#"<quality-of-service bearer="SMS" bearer-required="true"/>"#;
    assert_code(
        &gateway.submit_to("3", "", &(address("127.0.0.2/TYPE=IPv4") + by_sms), TEXT),
        3010,
    );
    assert_code(&gateway.submit_to("3", "", &address("12345678/TYPE=MAN"), TEXT), 2002);
    assert_code(
        &gateway.submit_to(
            "3",
            "",
            &address("127.0.0.2/TYPE=IPv4"),
            b"Content-Type: text/vnd.wap.si\r\n\r\n<",
        ),
        3006,
    );
    assert_code(
        &gateway.submit_to("3", crate::pap::LATER, &address("127.0.0.2/TYPE=IPv4"), TEXT),
        1001,
    );
    assert_eq!(site.list("data/content"), [""; 0]);
}

#[test]
fn of_many_at_once_a_repeated_id_fails_alone() {
    let (site, _) = Site::with_unicast([""; 3]);
    let gateway = site.serve();
    let submit = |n: usize| {
        attribute(
            &gateway.submit_to(&(n / 2).to_string(), "", &address("127.0.0.2/TYPE=IPv4"), TEXT),
            "code",
        )
    };
    let codes: Vec<_> = std::thread::scope(|scope| {
        (0..80)
            .map(|n| scope.spawn(move || submit(n)))
            .collect::<Vec<_>>()
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .collect()
    });
    assert!(
        codes.chunks(2).all(|pair| pair == ["1001", "2007"] || pair == ["2007", "1001"]),
        "{codes:?}"
    );
}

#[test]
fn a_confirmed_push_waits_stored_for_the_session_that_its_sir_asks_for() {
    let (site, ports) = Site::with_unicast([""; 3]);
    let (gateway, radio) = (site.serve(), Radio::on("127.0.0.2", ports.push));
    let submit = |gateway: &Gateway, id| {
        assert_code(
            &gateway.submit_to(id, "", &(address("127.0.0.2/TYPE=IPv4") + CONFIRMED), TEXT),
            1001,
        )
    };
    submit(&gateway, "1");
    let (wsp, http) = (ports.wsp, ports.http);
    assert_eq!(
        radio.hear()[2..],
        format!("0603b4af810202af8008c400{wsp:04x}7f00000108c400{http:04x}7f00000101000000")
    );
    gateway.crash();
    let (gateway, session) = (site.serve(), Radio::on("127.0.0.2", 0));

    // An Invoke or a Result comes again whenever this test is slow to answer it.
    let news = || {
        eventually("news came", || {
            Some(session.hear()).filter(|pdu| !matches!(&pdu[..2], "0f" | "17"))
        })
    };
    session.say(wsp, "ff");
    let id = session.connect(wsp, b"");
    let answer = |first: &str, rest: &str| {
        let push = news();
        assert!(
            push.starts_with("0e") && push[6..].starts_with("1107") && push.ends_with(&hex(b"hi")),
            "{push}"
        );
        session.say(
            wsp,
            &format!(
                "{first} {:04x} {rest}",
                u16::from_str_radix(&push[2..6], 16).unwrap() | 0x8000
            ),
        );
    };
    // The first is not answered, and comes again.
    let lost = news();
    let again = format!("0f{}", &lost[2..]);
    eventually("it came again", || (session.hear() == again).then_some(()));
    session.say(wsp, &format!("18 {:04x}", u16::from_str_radix(&lost[2..6], 16).unwrap() | 0x8000));
    assert_eq!(gateway.outcome("1"), "delivered 1000");

    submit(&gateway, "2");
    answer("21", "ed");
    answer("21", "ee");
    assert_eq!(gateway.outcome("2"), "aborted 5238");

    session.say(wsp, &format!("0e 0002 00 08 {id}"));
    let thief = Radio::on("127.0.0.3", 0);
    thief.say(wsp, &format!("0e 0001 12 09 {id} 00"));
    assert_eq!(thief.hear(), "218001e1");
    submit(&gateway, "3");
    session.say(wsp, &format!("0e 0003 12 09 {id} 00"));
    assert_eq!(news(), "168003042000");
    session.say(wsp, "18 0003");
    answer("18", "");
    assert_eq!(gateway.outcome("3"), "delivered 1000");
}

#[test]
fn the_receiver_heeds_a_sir_by_either_protocol() {
    for (bearer, name) in [("wsp", "wsp"), ("ip", "ota_http")] {
        let (site, ports) = Site::with_unicast([""; 3]);
        let gateway = site.serve();
        let receiver =
            site.receiver(&format!("wsp://127.0.0.2:{} --out out --json --count 1", ports.push));
        let push = gateway.ask(&format!("PUT /api/v1/files/a?to=WAPPUSH=127.0.0.2/TYPE=IPv4&delivery_method=confirmed&bearer={bearer}"), &[], "x").is(202).json();
        assert_eq!(receiver.wait().ok().json()[0]["bearer"], name);
        let status = gateway.ended(push["pushes"][0]["push_id"].as_str().unwrap());
        assert_eq!(
            (&status["state"], &status["bearer"], &status["confirmed"]),
            (&"delivered".into(), &name.into(), &true.into())
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_library_suspends_and_resumes_its_session() {
    let (site, ports) = Site::with_unicast([""; 3]);
    let (gateway, mut client) =
        (site.serve(), Client::new(ClientOptions::new(site.path("out"))).unwrap());
    client.listen(&format!("wsp://127.0.0.2:0?session=127.0.0.1:{}", ports.wsp)).await.unwrap();
    let push = || gateway.push("127.0.0.2 pushcast.toml --delivery-method confirmed");
    let first = push();
    assert!(matches!(client.next().await, Some(Event::Delivered(_))));
    assert_eq!(gateway.ended(&first)["state"], "delivered");
    client.set_suspended(true);
    let second = push();
    eventually("it waited", || {
        gateway.status(&second)["reason"].as_str()?.contains("wsp: no session").then_some(())
    });
    client.set_suspended(false);
    assert!(matches!(client.next().await, Some(Event::Delivered(_))));
    assert_eq!(gateway.ended(&second)["state"], "delivered");
}

#[test]
fn the_receiver_holds_pushes_to_its_whitelist_and_locks_out_a_second_sir() {
    let (site, port) = (Site::new(), free_port());
    site.write("trusted.xml", r#"<wap-provisioningdoc><characteristic type="APPLICATION"><parm name="APPID" value="urn:oma:mo:oma-push:1.0"/><parm name="ADDR" value="127.0.0.2"/></characteristic></wap-provisioningdoc>"#);
    let receiver = site.receiver(&format!(
        "wsp://127.0.0.1:{port} --out out --count 1 --provisioning trusted.xml"
    ));
    let (trusted, stranger) = (Radio::on("127.0.0.2", 0), Radio::on("127.0.0.3", 0));
    let sir =
        format!("01 06 01 b4 02 00 07 44 {:04x} 7f000002", trusted.0.local_addr().unwrap().port());
    stranger.say(port, "01 06 01 83 6e6f");
    [&*sir, &sir, "01 06 7f"].iter().for_each(|datagram| trusted.say(port, datagram));
    assert_eq!(trusted.hear()[6..12], *"120110");
    trusted.say(port, "01 06 01 83 6f6b");
    let ended = receiver.wait().ok();
    site.assert_holds(ended.stdout.trim(), "ok");
    ["outside the whitelist: 1", "locked out: 1", "malformed pushes: 1"]
        .iter()
        .for_each(|line| assert_has(&ended.stderr, line));
}

#[test]
fn the_gateway_makes_a_mac_and_the_receiver_checks_it() {
    let (site, ports) = Site::with_unicast([""; 3]);
    let gateway = site.serve();
    let mut command = site.command(
        RECEIVER,
        &format!("wsp://127.0.0.2:{} --out out --json --count 4 --require-mac", ports.push),
    );
    let mut receiver = Process::start(
        command.envs([("PUSHCAST_PIN", "12345"), ("PUSHCAST_IMSI", "001010123456789")]),
    );
    receiver.await_line("listening to ");
    let submit = |id: &str, parameters: &str, headers: &str, code| {
        let content = format!("Content-Type: text/vnd.wap.si{parameters}\r\n{headers}\r\n<si/>");
        assert_code(
            &gateway.submit_to(id, "", &address("127.0.0.2/TYPE=IPv4"), content.as_bytes()),
            code,
        );
        (code == 1001).then(|| gateway.final_state(id))
    };
    submit("none", "", "", 1001);
    submit("wrong", "", "X-Push-Pin: 54321\r\n", 1001);
    submit("netwpin", "; SEC=NETWPIN", "X-Push-Imsi: 001010123456789\r\n", 2000);
    for method in ["USERPIN", "2", "USERPINMAC"] {
        submit(
            method,
            &format!("; SEC={method}"),
            "X-Push-Pin: 12345\r\nX-Push-Imsi: 001010123456789\r\n",
            1001,
        );
    }
    // From `printf '<si/>' | openssl dgst -sha1 -hmac 12345`.
    submit("own", "; sec=1; mac=19FDBE021C77EA0E989A5786E9C660336E313308", "", 1001);
    let ended = receiver.wait().ok();
    assert!(ended.json()[..3].iter().all(|push| {
        push["content_type"].as_str().unwrap().starts_with("application/vnd.wap.sic; sec=")
    }));
    site.assert_holds(ended.json()[3]["path"].as_str().unwrap(), "<si/>");
    assert!(
        ended.stderr.contains("with a wrong MAC: 1")
            && ended.stderr.contains("with no MAC: 1")
            && !ended.stdout.contains("X-Push-Pin")
    );
}

#[test]
fn an_account_is_vouched_for_as_its_settings_say() {
    let (site, ports) = Site::with_unicast([
        "",
        "",
        "[[account]]\nname = \"a\"\nsecret = \"s\"\nrole = \"initiator\"\nchannels = []\ninitiator_uri = \"a:\"\ntrusted = true",
    ]);
    let (gateway, radio) = (site.serve(), Radio::on("127.0.0.2", ports.push));
    gateway
        .ask(
            "PUT /api/v1/files/a.txt?to=WAPPUSH=127.0.0.2/TYPE=IPv4",
            &[&basic("a", "s"), "X-Wap-Initiator-URI: b:"],
            "",
        )
        .is(202);
    assert!(radio.hear().ends_with("b1613a00b483"));
    assert_eq!(
        gateway.ask("GET /api/v1/pushes", &[&basic("a", "s")], "").json()["pushes"][0]["address"],
        "WAPPUSH=127.0.0.2/TYPE=IPv4"
    );
}

#[test]
fn the_mac_of_a_push_that_comes_as_a_link_is_checked() {
    let (site, ports) = Site::with_unicast(["max_size = 300", "", ""]);
    let gateway = site.serve();
    let line = format!("wsp://127.0.0.2:{} --out out --require-mac", ports.push);
    let mut receiver = Process::start(site.command(RECEIVER, &line).env("PUSHCAST_PIN", "1234"));
    receiver.await_line("listening to");
    for (name, pin, state) in [("wrong", "9999", "aborted"), ("right", "1234", "delivered")] {
        let route = format!(
            "PUT /api/v1/files/{name}?to=WAPPUSH=127.0.0.2/TYPE=IPv4&delivery_method=confirmed&bearer=wsp"
        );
        let push =
            gateway.ask(&route, &[&format!("X-Push-Pin: {pin}")], noise(1, 100_000)).is(202).json();
        assert_eq!(gateway.ended(push["pushes"][0]["push_id"].as_str().unwrap())["state"], state);
    }
    assert_eq!(site.list("out"), ["right"]);
}

#[test]
fn an_application_gets_only_its_own_pushes() {
    let (site, port) = (Site::new(), free_port());
    let receiver =
        site.receiver(&format!("wsp://127.0.0.1:{port} --out out --json --count 1 --app-id 9"));
    let radio = Radio::on("127.0.0.1", 0);
    ["01 06 01 83 61", "02 06 03 83 af84 62", "03 06 03 83 af89 63"]
        .iter()
        .for_each(|push| radio.say(port, push));
    site.assert_holds(receiver.wait().ok().json()[0]["path"].as_str().unwrap(), "c");
}

#[test]
fn the_command_asks_for_a_mac_and_for_no_transformation() {
    let (site, ports) = Site::with_unicast([""; 3]);
    let (gateway, radio) = (site.serve(), Radio::on("127.0.0.2", ports.push));
    site.write("a.si", "<si/>");
    gateway.push("127.0.0.2 a.si --no-transform --header X-Push-Pin:12345");
    // From `printf '<si/>' | openssl dgst -sha1 -hmac 12345`.
    let (datagram, mac) = (radio.hear(), hex(b"19FDBE021C77EA0E989A5786E9C660336E313308"));
    assert!(datagram.contains(&mac) && datagram.ends_with(&hex(b"<si/>")), "{datagram}");
}

#[test]
fn what_cannot_work_as_it_is_set_up_says_so() {
    let (site, ports) = Site::with_unicast([""; 3]);
    let line = format!(
        "wsp://127.0.0.1:{} --out out --whitelist 127.0.0.0/8 --whitelist 2130706433",
        ports.push
    );
    let mut receiver = site.receiver(&line);
    receiver.await_line("is no range");
    receiver.await_line("without its +");

    site.write("a", "x");
    let gateway = site.serve();
    let id = gateway.push("192.0.2.1 a");
    eventually("it said why", || {
        gateway.status(&id)["reason"].as_str()?.contains("on loopback").then_some(())
    });
}

#[test]
fn a_sir_names_no_contact_of_the_other_family() {
    let (site, ports) = Site::with_unicast([""; 3]);
    let gateway = site.serve();
    let receiver = site.receiver(&format!("wsp://[::1]:{} --out out --json --count 1", ports.push));
    let id = gateway.push("::1 pushcast.toml --delivery-method confirmed");
    assert_eq!(receiver.wait().ok().json()[0]["bearer"], "wsp");
    assert_eq!(gateway.ended(&id)["state"], "delivered");
}

#[test]
fn a_reply_grants_the_push_options_and_turns_down_methods_and_code_pages() {
    let (site, ports) = Site::with_unicast([""; 3]);
    let (_gateway, session) = (site.serve(), Radio::on("127.0.0.2", 0));
    session.say(ports.wsp, "0e 0001 12 01 10 0d 00 0282f8 0485504100 0486104200");
    assert_has(&session.hear(), "03808a780282e002840101850186");
}

#[test]
fn a_session_that_was_silent_until_its_push_was_cancelled_is_closed() {
    let (site, ports) = Site::with_unicast([""; 3]);
    let (gateway, session) = (site.serve(), Radio::on("127.0.0.2", 0));
    let id = session.connect(ports.wsp, b"");
    let push = gateway.push("127.0.0.2 pushcast.toml --delivery-method confirmed");
    session.hear();
    gateway.run(&format!("cancel {push}")).fails_with("too late");
    eventually("it disconnected", || session.hear().ends_with(&format!("0005{id}")).then_some(()));
}

#[test]
fn a_datagram_that_follows_an_unanswered_push_carries_its_id() {
    let (site, ports) = Site::with_unicast([""; 3]);
    let (gateway, radio) = (site.serve(), Radio::on("127.0.0.2", ports.push));
    let session = Radio::on("127.0.0.2", 0);
    let session_id = session.connect(ports.wsp, b"");
    site.write("a", "x");
    let id = hex(gateway.push("127.0.0.2 a").as_bytes());
    assert_has(&session.hear(), &id);
    session.say(ports.wsp, &format!("0e 0002 00 05 {session_id}"));
    assert_has(&radio.hear(), &id);
}
