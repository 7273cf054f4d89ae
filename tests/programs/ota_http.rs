//! OTA-HTTP, with a test on one end of the connection or our programs on both.

use std::io::Read;
use std::net::TcpListener;

use sha1::{Digest, Sha1};

use crate::http::basic;
use crate::pap::assert_code;
use crate::support::controller::{free_tcp_port, hex};
use crate::support::initiator::*;
use crate::support::packets::attribute;
use crate::support::terminal::*;
use crate::support::*;
use crate::wsp::CONFIRMED;

const ACCOUNTS: &str = "[[account]]\nname = \"t1\"\nsecret = \"s\"\nrole = \"client\"\naddresses = [\"+15550100\"]\n[[account]]\nname = \"o\"\nsecret = \"s\"\nrole = \"operator\"";
const SI: &str =
    r#"<si><indication href="http://www.example.com/mail">You have mail</indication></si>"#;

impl Gateway {
    /// As the operator, and with the push's ID for a result.
    fn push_to(&self, query: &str, body: &str) -> String {
        let answer = self
            .ask(&format!("PUT /api/v1/files/a.txt?to={query}"), &[&basic("o", "s")], body)
            .is(202)
            .json();
        answer["pushes"][0]["push_id"].as_str().unwrap().into()
    }

    fn state_of(&self, id: &str) -> serde_json::Value {
        let status = || {
            self.ask(&format!("GET /api/v1/pushes/{id}"), &[&basic("o", "s")], "").json()["state"]
                .take()
        };
        eventually("it ended", || Some(status()).filter(|state| state != "pending"))
    }
}

fn quoted<'a>(head: &'a str, name: &str) -> &'a str {
    head.split_once(&format!("{name}=\"")).unwrap().1.split('"').next().unwrap()
}

fn digest(user: &str, realm: &str, password: &str, nonce: &str, method: &str) -> String {
    let sha1 = |text: String| hex(&Sha1::digest(text));
    sha1(format!(
        "{}:{nonce}:{}",
        sha1(format!("{user}:{realm}:{password}")),
        sha1(format!("{method}:/wappush"))
    ))
}

/// Push OTA 2.3, figure 9 and §7.4.3.
#[test]
fn the_gateway_registers_a_terminal_and_pushes_as_the_example_has_it() {
    let (site, ports) = Site::with_unicast([""; 3]);
    let (gateway, mut line) = (site.serve(), Line::from("127.0.0.2", ports.http));
    let (head, _) = line.answer("OPTIONS", "501\nX-Wap-Terminal-Id: phone\nX-Wap-CPITag: AAAAAA==");
    ["host: \r\n", "x-wap-push-ota-version: 1.0"]
        .iter()
        .for_each(|header| assert_has(&head, header));
    let submit = |id, content: String| {
        assert_code(
            &gateway.submit_to(
                id,
                "",
                &(address("127.0.0.2/TYPE=IPv4") + CONFIRMED),
                content.as_bytes(),
            ),
            1001,
        )
    };
    submit("1", format!("Content-Type: text/vnd.wap.si\r\nContent-Language: en\r\n\r\n{SI}"));
    let (head, body) = line.answer("POST", "400 Accepted");
    ["content-type: application/http", "x-wap-cpitag: AAAAAA=="]
        .iter()
        .for_each(|header| assert_has(&head, header));
    let body = String::from_utf8(body).unwrap();
    assert!(
        body.starts_with("HTTP/1.1 200 OK\r\nContent-Type: text/vnd.wap.si\r\n")
            && body.contains("Content-Language: en")
            && body.ends_with(SI)
    );
    assert_eq!(gateway.outcome("1"), "delivered 1000");
    submit("2", "Content-Type: text/plain\r\n\r\nx".into());
    assert_eq!(
        gateway.outcome("2"),
        "undeliverable 2006",
        "by default a terminal takes SI and SIA alone"
    );
}

#[test]
fn every_push_status_has_its_effect() {
    let (site, ports) = Site::with_unicast([""; 3]);
    let (gateway, mut line) = (site.serve(), Line::from("127.0.0.2", ports.http));
    let cpi = "501\nX-Wap-Push-Accept: text/*\nX-Wap-Push-Accept-Encoding: deflate\nX-Wap-CPITag:";
    line.answer("OPTIONS", "300");
    line.answer("OPTIONS", &format!("{cpi} one"));
    let submit = |id: &str| {
        assert_code(
            &gateway.submit_to(
                id,
                "",
                &(address("127.0.0.2/TYPE=IPv4") + CONFIRMED),
                &entity("a", [b'x'; 900]),
            ),
            1001,
        )
    };
    for status in ["235", "236", "238", "257"] {
        submit(status);
        line.answer("POST", status);
        assert_eq!(gateway.outcome(status), format!("aborted 5{status}"));
    }
    submit("patient");
    ["234", "237", "256"].iter().for_each(|status| drop(line.answer("POST", status)));
    line.answer("OPTIONS", &format!("{cpi} two"));
    let (head, body) = line.answer("POST", "401");
    assert_has(&head, "x-wap-cpitag: two");
    let (at, mut unpacked) =
        (body.windows(4).position(|end| end == b"\r\n\r\n").unwrap() + 4, Vec::new());
    flate2::read::ZlibDecoder::new(&body[at..]).read_to_end(&mut unpacked).unwrap();
    assert_eq!((unpacked, gateway.outcome("patient")), (vec![b'x'; 900], "delivered 1000".into()));

    submit("again");
    line.answer("OPTIONS", &format!("{cpi} three"));
    line.read();
    drop(line);
    for refusal in ["301", "302", "600", "501\nX-Wap-Push-OTA-Version: 2.0"] {
        let mut line = Line::from("127.0.0.2", ports.http);
        line.answer("OPTIONS", refusal);
        assert_eq!(line.read().0, "", "it is closed after {refusal}");
    }
    let mut line = Line::from("127.0.0.2", ports.http);
    line.answer("OPTIONS", &format!("{cpi} three"));
    line.answer("POST", "400");
    assert_eq!(gateway.outcome("again"), "delivered 1000");
}

/// Figures 10 and 11.
#[test]
fn each_side_proves_itself_by_digest_or_basic() {
    for scheme in ["digest", "basic"] {
        let (site, ports) = Site::with_unicast([
            "",
            &format!("id = \"ppg\"\nsecret = \"g\"\nauthentication = \"{scheme}\""),
            ACCOUNTS,
        ]);
        let (gateway, mut line) = (site.serve(), Line::from("127.0.0.2", ports.http));
        let (head, _) = line.read();
        let (proof, challenge, expected) = match scheme {
            "digest" => (
                format!(
                    r#"Authorization: Digest username="t1", response="{}""#,
                    digest("t1", "ppg", "s", quoted(&head, "nonce"), "OPTIONS")
                ),
                r#"Digest realm="t1", domain="/wappush", nonce="n""#,
                digest("ppg", "t1", "g", "n", "OPTIONS"),
            ),
            _ => (basic("t1", "s"), r#"Basic realm="t1""#, basic("ppg", "g")[15..].into()),
        };
        line.write(&format!("HTTP/1.1 401 Unauthorized\nX-Wap-{proof}\nWWW-Authenticate: {challenge}\nX-Wap-Push-Status: 300"), b"");
        assert_has(&line.answer("OPTIONS", "501\nX-Wap-Push-Accept: */*").0, &expected);
        let id = gateway.push_to("WAPPUSH=%2B15550100/TYPE=PLMN", "x");
        assert_has(&line.answer("POST", "400").0, "authorization: ");
        assert_eq!(gateway.state_of(&id), "delivered");
    }
}

#[test]
fn a_terminal_gets_anothers_pushes_neither_by_its_id_nor_by_its_address() {
    let (site, ports) = Site::with_unicast(["", "secret = \"g\"", ACCOUNTS]);
    site.write("channels/news.toml", "[unicast]");
    let gateway = site.serve();
    let register = |keeps_secret| {
        let request = format!(
            r#"<RegistrationRequest xmlns:x="urn:x-pushcast:registration:1" x:KeepsSecret="{keeps_secret}"/>"#
        );
        gateway.ask("POST /channels/news", &[], request).text()
    };
    // The first has nothing but its address, and loses that to the second.
    let (former, owner) = (register(false), register(true));
    let (name, radio) = (attribute(&owner, "pc:ClientId"), Radio::on("127.0.0.1", ports.push));
    let mut claimer = Line::from("127.0.0.1", ports.http);
    claimer.answer("OPTIONS", &format!("501\nX-Wap-Push-Accept: */*\nX-Wap-Terminal-Id: {name}"));
    let mut guesser = Line::from("127.0.0.1", ports.http);
    let heads = [(); 3]
        .map(|()| guesser.answer("OPTIONS", &format!("501\nX-Wap-{}", basic(&name, "guess"))).0);
    assert!(
        heads[1].contains("x-wap-auth-status=failed_retry")
            && heads[2].contains("failed_noretry")
            && guesser.read().0.is_empty()
    );
    let mut fisher = Line::from("127.0.0.1", ports.http);
    fisher.read();
    fisher.write("HTTP/1.1 401 Unauthorized\nWWW-Authenticate: Basic realm=\"t1\"", b"");
    assert_eq!(fisher.read().0, "", "a stranger is not shown the gateway's secret");

    let id = gateway.push_to(&name, "private");
    gateway.push_to(&attribute(&former, "pc:ClientId"), "private too");
    gateway.push_to("WAPPUSH=127.0.0.1/TYPE=IPv4&bearer=ota_http", "by connection");
    assert!(claimer.answer("POST", "400").1.ends_with(b"by connection"));
    gateway.push_to("WAPPUSH=127.0.0.1/TYPE=IPv4&bearer=wsp", "by datagram");
    let is_no_sir = |datagram: &String| !datagram[2..].starts_with("0603b4af81");
    assert!(
        eventually("a push came", || Some(radio.hear()).filter(is_no_sir))
            .ends_with(&hex(b"by datagram"))
    );
    let mut line = Line::from("127.0.0.9", ports.http);
    line.answer(
        "OPTIONS",
        &format!(
            "501\nX-Wap-Push-Accept: */*\nX-Wap-{}",
            basic(&name, &attribute(&owner, "pc:Secret"))
        ),
    );
    assert!(line.answer("POST", "400").1.ends_with(b"private"));
    assert_eq!(gateway.state_of(&id), "delivered");
}

#[test]
fn the_gateway_calls_a_terminal_and_its_response_is_in_the_notification() {
    let ((site, ports), listener) = (Site::with_unicast([""; 3]), Listener::on(0));
    site.write("answer.json", "{\"seen\":true}");
    let (gateway, _receiver) = (
        site.serve(),
        site.receiver(&format!(
            "ota-http://127.0.0.2:{}?listen --out out --respond answer.json",
            ports.call
        )),
    );
    let (notify, quality) = (
        format!(r#"ppg-notify-requested-to="{}""#, listener.url()),
        r#"<quality-of-service delivery-method="confirmed-with-response"/>"#,
    );
    assert_code(
        &gateway.submit_to("0", "", &(address("+1/TYPE=PLMN") + quality), &entity("a", "x")),
        3007,
    );
    assert_code(
        &gateway.submit_to(
            "1",
            &notify,
            &(address("127.0.0.2/TYPE=IPv4") + quality),
            &entity("a", prose(1, 50_000)),
        ),
        1001,
    );
    let (head, told) = listener.answer(202, "");
    assert!(
        head.contains("multipart/related")
            && told.contains("Content-Type: application/json\r\n\r\n{\"seen\":true}"),
        "{told}"
    );
    site.assert_holds("out/a", prose(1, 50_000));
}

#[test]
fn our_two_ends_speak_tls_and_digest_and_a_sir_goes_by_sms() {
    let (port, keys) =
        (free_tcp_port(), rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap());
    let tables = format!(
        "tls_listen = \"127.0.0.1:{port}\"\ncertificate = \"ca.pem\"\nkey = \"key.pem\"\nsecret = \"g\"\nauthentication = \"digest\"\nanonymous = false"
    );
    let (site, ports) = Site::with_unicast(["", &tables, ACCOUNTS]);
    site.write("ca.pem", keys.cert.pem());
    site.write("key.pem", keys.signing_key.serialize_pem());
    let gateway = site.serve();
    for source in
        [format!("ota-https://127.0.0.1:{port}"), format!("smpp://127.0.0.1:{}", ports.smsc)]
    {
        let mut command = site.command(
            RECEIVER,
            &format!("{source} --out out --json --count 1 --account t1 --ca-file ca.pem"),
        );
        let receiver = Process::start(
            command.envs([("PUSHCAST_SECRET", "s"), ("PUSHCAST_GATEWAY_SECRET", "g")]),
        );
        let id = gateway.push_to("WAPPUSH=%2B15550100/TYPE=PLMN&delivery_method=confirmed", "x");
        assert_eq!(
            (&receiver.wait().ok().json()[0]["bearer"], gateway.state_of(&id)),
            (&"ota_http".into(), "delivered".into())
        );
    }
    let line = format!("ota-https://127.0.0.1:{port} --out out --account t1 --ca-file ca.pem");
    let secrets = [("PUSHCAST_SECRET", "s"), ("PUSHCAST_GATEWAY_SECRET", "wrong")];
    Process::start(site.command(RECEIVER, &line).envs(secrets)).await_line("did not prove");
}

/// §7.2.2: the gateway is the TLS server though it has called.
#[test]
fn the_gateway_calls_a_terminal_with_tls_and_is_held_to_its_certificate() {
    let tables = "terminal_tls = true\ncertificate = \"ca.pem\"\nkey = \"key.pem\"";
    let (site, ports) = Site::with_unicast(["", tables, ACCOUNTS]);
    let [keys, others] =
        [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap());
    site.write("ca.pem", keys.cert.pem());
    site.write("key.pem", keys.signing_key.serialize_pem());
    site.write("other.pem", others.cert.pem());
    let gateway = site.serve();
    let listen = |trusted: &str| {
        site.receiver(&format!(
            "ota-https://127.0.0.2:{}?listen --out out --json --count 1 --ca-file {trusted}",
            ports.call
        ))
    };
    let mut doubter = listen("other.pem");
    let id = gateway
        .push_to("WAPPUSH=127.0.0.2/TYPE=IPv4&delivery_method=confirmed&bearer=ota_http", "x");
    assert_has(&doubter.await_line("the gateway at "), "certificate");
    assert_eq!(doubter.stop().stdout, "");
    assert_eq!(listen("ca.pem").wait().ok().json()[0]["bearer"], "ota_http");
    assert_eq!(gateway.state_of(&id), "delivered");
    site.assert_holds("out/a.txt", "x");
}

/// §7.2.5, §7.4.3 and §7.5, with the test as the gateway.
#[test]
fn the_receiver_registers_validates_its_tag_and_takes_the_examples_push() {
    let (site, listener) = (Site::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let _receiver = site
        .receiver(&format!("ota-http://{} --out out --app-id 2", listener.local_addr().unwrap()));
    let mut line = Line::new(listener.accept().unwrap().0);
    let mut ask = |method: &str, headers: &str, body: &str| {
        line.write(
            &format!(
                "{method} /wappush HTTP/1.1\nHost: \nContent-Type: application/http\n{headers}"
            ),
            body.as_bytes(),
        );
        line.read().0
    };
    let status = |head: String| header(&head, "x-wap-push-status").unwrap().to_owned();
    assert_eq!(status(ask("OPTIONS", "X-Wap-Push-OTA-Version: 2.0, 3.*", "")), "600");
    assert!(
        ask("OPTIONS", "X-Wap-Authenticate: Basic realm=\"p\"", "").starts_with("HTTP/1.1 412")
    );
    let head = ask("OPTIONS", "X-Wap-Push-OTA-Version: 2.0, 1.*", "");
    [
        "x-wap-terminal-id: ",
        "x-wap-bearer-indication: 00",
        "x-wap-push-ota-version: 1.0",
        "x-wap-push-status: 501",
    ]
    .iter()
    .for_each(|line| assert_has(&head, line));
    let tag = format!("X-Wap-CPITag: {}", header(&head, "x-wap-cpitag").unwrap());
    assert_eq!(status(ask("OPTIONS", &tag, "")), "500");
    let push = |application| {
        format!(
            "HTTP/1.1 200 OK\r\nContent-Language: en\r\nContent-Type: text/vnd.wap.si\r\nX-Wap-Application-Id: x-wap-application:{application}.ua\r\n\r\n{SI}"
        )
    };
    let statuses = [
        ask("POST", "X-Wap-CPITag: other", &push("wml")),
        ask("POST", &tag, &push("mms")),
        ask("POST", &tag, "noise"),
        ask("POST", &tag, &push("wml")),
    ];
    assert_eq!(statuses.map(status), ["256", "236", "238", "400"]);
    site.assert_holds(&format!("out/{}", site.list("out").concat()), SI);
}

#[test]
fn a_waiting_push_goes_to_whoever_has_the_number_by_then() {
    let (site, ports) = Site::with_unicast(["", "", ACCOUNTS]);
    let mut gateway = site.serve();
    let id = gateway
        .push_to("WAPPUSH=%2B15550100/TYPE=PLMN&delivery_method=confirmed&bearer=ota_http", "x");
    let moved = site.text("pushcast.toml").replace("+15550100", "+1")
        + "[[account]]\nname = \"t9\"\nsecret = \"s\"\nrole = \"client\"\naddresses = [\"+15550100\"]";
    site.write("pushcast.toml", moved);
    assert_eq!(gateway.reload(), "");
    let line = format!("ota-http://127.0.0.1:{} --out out --count 1 --account t9", ports.http);
    Process::start(site.command(RECEIVER, &line).env("PUSHCAST_SECRET", "s")).wait().ok();
    assert_eq!(gateway.state_of(&id), "delivered");
}

#[test]
fn a_malformed_status_confirms_nothing_and_a_response_that_is_dropped_is_named() {
    let (site, ports) = Site::with_unicast([""; 3]);
    let gateway = site.serve();
    for (ip, status, len, state, reason) in [
        ("127.0.0.2", "banana", 0, "timeout", "malformed"),
        ("127.0.0.3", "400", 70_000, "delivered", "limits.response_size"),
    ] {
        let mut line = Line::from(ip, ports.http);
        line.answer("OPTIONS", "501\nX-Wap-Push-Accept: */*");
        let route = format!(
            "PUT /api/v1/files/a?to=WAPPUSH={ip}/TYPE=IPv4&delivery_method=confirmed-with-response"
        );
        let push = gateway.ask(&route, &[], "x").is(202).json();
        line.read();
        line.write(&format!("HTTP/1.1 200 OK\nX-Wap-Push-Status: {status}"), &vec![0; len]);
        let ended = gateway.ended(push["pushes"][0]["push_id"].as_str().unwrap());
        assert_eq!(ended["state"], state);
        assert_has(ended["reason"].as_str().unwrap(), reason);
    }
}
