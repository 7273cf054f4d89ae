//! A channel's push by unicast, to the members that the broadcast does not reach.

use serde_json::Value;

use crate::pap::assert_code;
use crate::support::initiator::*;
use crate::support::packets::attribute;
use crate::support::terminal::*;
use crate::support::*;

const PHONE: &str = "WAPPUSH=+15550100/TYPE=PLMN@ppg";

fn with_broadcast(keys: &str) -> (Site, Ports) {
    let (site, ports) = Site::with_unicast([""; 3]);
    site.write_channel(
        "news",
        "mbms",
        &group(),
        &format!("reports = true\nreport_window = \"3s\"\n[unicast]\n{keys}"),
    );
    (site, ports)
}

fn bearers(status: &Value) -> Vec<String> {
    let recipients = status["recipients"].as_array().unwrap().iter();
    let mut all: Vec<_> =
        recipients.map(|r| format!("{} {}", r["state"], r["bearer"]).replace('"', "")).collect();
    all.sort();
    all
}

#[test]
fn one_push_reaches_a_listener_a_connection_and_a_phone_once_each_with_one_notification() {
    let ((site, ports), listener) = (with_broadcast(""), Listener::on(0));
    site.prepend("channels/news.toml", &format!("members = [\"{PHONE}\"]"));
    let phone = site.receiver(&format!("smpp://127.0.0.1:{} --out phone --json", ports.smsc));
    let gateway = site.serve();
    let near = gateway.receiver("news", "--out near --json");
    // This one registers, and joins no group.
    let registered = gateway
        .ask(
            "POST /channels/news",
            &[],
            r#"<RegistrationRequest xmlns:x="urn:x-pushcast:registration:1"/>"#,
        )
        .text();
    let login = crate::http::basic(
        &attribute(&registered, "pc:ClientId"),
        &attribute(&registered, "pc:Secret"),
    );
    let mut far = Line::from("127.0.0.1", ports.http);
    far.answer("OPTIONS", &format!("501\nX-Wap-{login}\nX-Wap-Push-Accept: */*"));

    let notify = format!(r#"ppg-notify-requested-to="{}""#, listener.url());
    assert_code(
        &gateway.submit("1", &notify, r#"delivery-method="confirmed""#, &entity("a.txt", "hello")),
        1001,
    );
    assert!(far.answer("POST", "400").1.ends_with(b"\r\n\r\nhello"));
    let told = listener.answer(202, "").1;
    assert_eq!(
        [attribute(&told, "message-state"), attribute(&told, "delivery-method")],
        ["delivered", "confirmed"]
    );
    assert!(told.contains(PHONE) && !told.contains("unsuccessful"), "{told}");
    let id =
        gateway.get("/api/v1/pushes").json()["pushes"][0]["push_id"].as_str().unwrap().to_owned();
    assert_eq!(
        bearers(&gateway.status(&id)),
        ["confirmed broadcast", "confirmed ota_http", "confirmed sms"]
    );
    assert_has(
        &gateway.run(&format!("status {id}")).ok().stdout,
        "WAPPUSH=+15550100/TYPE=PLMN  by sms",
    );

    // What comes next to each is the next push, not the first again.
    assert_code(&gateway.submit("2", &notify, "", &entity("b.txt", "again")), 1001);
    assert!(far.answer("POST", "400").1.ends_with(b"again"));
    assert_eq!(attribute(&listener.answer(202, "").1, "push-id"), "2");
    for (receiver, bearer) in [(near, "flute"), (phone, "sms")] {
        assert_eq!(
            receiver.stop().ok().json().iter().map(|push| &push["bearer"]).collect::<Vec<_>>(),
            [bearer; 2]
        );
    }
    site.assert_holds("phone/a.txt", "hello");
}

#[test]
fn a_member_that_nothing_reaches_times_out_with_the_reason() {
    let (site, _) = with_broadcast("bearers = [\"ota_http\"]\npatience = \"1s\"");
    let gateway = site.serve();
    gateway.ask("POST /channels/news", &[], "<RegistrationRequest/>").is(200);
    let status = gateway.ended(&gateway.push("news pushcast.toml"));
    assert_eq!(
        [&status["state"], &status["recipients"][0]["reason"]],
        ["timeout", "ota_http: no connection"]
    );
}

#[test]
fn a_channel_with_no_broadcast_sends_at_once_and_what_is_too_large_goes_as_a_link() {
    let (site, ports) = Site::with_unicast(["max_size = 1400", "", ""]);
    site.write("channels/news.toml", "members = [\"WAPPUSH=127.0.0.2/TYPE=IPv4@ppg\"]\n[unicast]\nbearers = [\"ota_http\", \"wsp\"]");
    site.write("large.bin", noise(1, 3 << 20));
    let gateway = site.serve();
    let connected = gateway.receiver("news", "--out connected --count 2");
    let bare = site.receiver(&format!("wsp://127.0.0.2:{} --out bare --count 2", ports.push));
    assert_eq!(
        bearers(&gateway.status(&gateway.push("news large.bin --wait"))),
        ["confirmed ota_http", "sent wsp"]
    );
    gateway.ask("POST /api/v1/channels/news/announcement", &[], "").is(202);
    for (receiver, folder) in [(connected, "connected"), (bare, "bare")] {
        receiver.wait().ok();
        site.assert_holds(&format!("{folder}/large.bin"), noise(1, 3 << 20));
        assert_has(&site.text(&format!("{folder}/news.multipart")), "/channels/news/schedule");
    }
    gateway.get("/link/0123456789abcdef01234567").refuses(404, "wrong, or has expired");
}

#[test]
fn only_a_receiver_with_a_group_is_given_advice_on_groups() {
    let (site, _) = Site::with_unicast([""; 3]);
    site.write("channels/news.toml", "[unicast]");
    site.write("channels/more.toml", "[unicast]\nbearers = [\"wsp\"]");
    let gateway = site.serve();
    for (channel, source) in [("news", ""), ("more", "wsp://127.0.0.1:0")] {
        let said = gateway.receiver(channel, &format!("{source} --out out")).stop().ok().stderr;
        assert!(!said.contains("IGMP"), "{said}");
    }
    assert_has(&site.listen(&group(), "").stop().stderr, "IGMP");
}

#[test]
fn a_push_that_comes_two_ways_is_delivered_once() {
    let (site, ports) = with_broadcast("");
    site.prepend("channels/news.toml", "members = [\"WAPPUSH=127.0.0.2/TYPE=IPv4@ppg\"]");
    let gateway = site.serve();
    let receiver = gateway.receiver("news", &format!("wsp://127.0.0.2:{} --out out", ports.push));
    gateway.push("news pushcast.toml --wait");
    let ended = receiver.stop().ok();
    assert_eq!(ended.stdout.lines().count(), 1);
    assert_has(&ended.stderr, "pushes that had come before: 1");
}

#[test]
fn check_names_what_is_wrong_with_unicast() {
    for (tables, channel, cause) in [
        ("", "members = [\"WAPPUSH=+1/TYPE=PLMN@p\"]", "add [wsp], [ota_http], [sip] or [sms]"),
        ("[wsp]", "[unicast]\nbearers = [\"sms\"]", "news.toml:2: the gateway has no sms"),
        ("[wsp]", "members = [\"WAPPUSH=x/TYPE=PLMN@p\"]", "no address of type PLMN"),
        ("[wsp]\nlisten = \"0.0.0.0:9201\"", "[unicast]", "add contact"),
        ("[wsp]\nproof_lifetime = \"500ms\"", "[unicast]", "proof_lifetime is out of range"),
        ("[ota_http]\nlisten = \"192.0.2.1:4035\"", "[unicast]", "add an [[account]]"),
        (
            "[ota_http]\ntls_listen = \"127.0.0.1:4036\"",
            "[unicast]",
            "TLS needs certificate and key",
        ),
        ("[sms]\nsmsc = \"host\"", "[unicast]", "pushcast.toml:2: smsc is not a host and a port"),
        (
            "[sms]\nsmsc = \"host:1\"\nsecret = \"123456789\"",
            "[unicast]",
            "at most 8 ASCII characters for secret",
        ),
    ] {
        let site = Site::new();
        site.write("pushcast.toml", tables);
        site.write("channels/news.toml", channel);
        site.pushcast("check").fails_with(cause);
    }
}

#[test]
fn a_member_that_needs_a_link_holds_up_no_other_and_no_write() {
    let (site, ports) = Site::with_unicast([""; 3]);
    site.write(
        "channels/news.toml",
        format!("members = [\"{PHONE}\", \"WAPPUSH=127.0.0.2/TYPE=IPv4\"]\n[unicast]"),
    );
    let mut phone = site.receiver(&format!("smpp://127.0.0.1:{} --out phone", ports.smsc));
    let (mut gateway, radio) = (site.serve(), Radio::on("127.0.0.2", ports.push));
    gateway.process.await_line("bound");
    for name in ["1", "2", "3"] {
        let content = name.repeat(10_000);
        let id = gateway.put(name, &[], &content).is(202).json()["push_id"].take();
        assert!(radio.hear().ends_with(&controller::hex(content.as_bytes())), "each once");
        assert_eq!(gateway.ended(id.as_str().unwrap())["reports"]["sent"], 2);
        phone.await_line(&format!("phone/{name}"));
    }
}

#[test]
fn a_stranger_at_a_members_old_address_gets_only_a_sir_and_the_member_gets_the_push() {
    let (site, ports) = Site::with_unicast([""; 3]);
    site.write("channels/news.toml", "[unicast]\nbearers = [\"wsp\"]\npatience = \"1s\"");
    site.write("a", "private");
    let gateway = site.serve();
    let member = gateway.receiver("news", &format!("wsp://127.0.0.1:{} --out out", ports.push));
    assert_eq!(bearers(&gateway.status(&gateway.push("news a --wait"))), ["confirmed wsp"]);
    site.assert_holds("out/a", "private");
    member.stop();

    let stranger = terminal::Radio::on("127.0.0.1", ports.push);
    gateway.push("news a");
    assert!(stranger.hear()[2..].starts_with("0603b4af81"));
}

#[test]
fn a_member_that_has_nothing_but_its_address_gets_the_push_there() {
    let (site, ports) = Site::with_unicast([""; 3]);
    site.write("channels/news.toml", "[unicast]\nbearers = [\"wsp\"]");
    let (gateway, radio) = (site.serve(), terminal::Radio::on("127.0.0.1", ports.push));
    gateway.ask("POST /channels/news", &[], "<RegistrationRequest/>").is(200);
    gateway.put("a", &[], "public").is(202);
    assert!(radio.hear().ends_with(&controller::hex(b"public")));
}

/// Accounts for a gateway's last table. `ann` has a phone, and `bob` an address of his own.
const ACCOUNTS: &str = r#"
[[account]]
name = "op"
secret = "s"
role = "operator"
[[account]]
name = "ann"
secret = "s"
role = "client"
addresses = ["+15550100"]
[[account]]
name = "bob"
secret = "s"
role = "client"
addresses = ["127.0.0.6"]
"#;

fn push_as_operator(gateway: &Gateway, route: &str, content: &str) {
    gateway.ask(&format!("PUT /api/v1/{route}"), &[&http::basic("op", "s")], content).is(202);
}

/// An OTA-HTTP connection that takes anything, and proves a name if it is given one.
fn connection(ip: &str, ports: Ports, login: Option<(&str, &str)>) -> Line {
    let mut line = Line::from(ip, ports.http);
    let login = login.map(|(name, secret)| format!("\nX-Wap-{}", http::basic(name, secret)));
    line.answer("OPTIONS", &format!("501\nX-Wap-Push-Accept: */*{}", login.unwrap_or_default()));
    line
}

#[test]
fn a_terminal_is_known_by_its_own_address_or_by_its_account_where_it_registered() {
    let (site, ports) = Site::with_unicast(["", "", ACCOUNTS]);
    site.write("channels/news.toml", "[unicast]\nbearers = [\"ota_http\"]");
    let gateway = site.serve();
    gateway
        .ask("POST /channels/news", &[&http::basic("ann", "s")], "<RegistrationRequest/>")
        .is(200);
    let (ann, bob) = (Some(("ann", "s")), Some(("bob", "s")));
    for (route, strangers, (ip, login)) in [
        (
            "channels/news/files/a?",
            [("127.0.0.1", None), ("127.0.0.1", bob), ("127.0.0.2", ann)],
            ("127.0.0.1", ann),
        ),
        (
            "files/a?to=WAPPUSH=bob/TYPE=USER&",
            [("127.0.0.6", ann), ("127.0.0.7", None), ("127.0.0.7", ann)],
            ("127.0.0.6", None),
        ),
    ] {
        let strangers = strangers.map(|(ip, login)| connection(ip, ports, login));
        push_as_operator(&gateway, &format!("{route}delivery_method=confirmed"), ip);
        assert!(connection(ip, ports, login).answer("POST", "400").1.ends_with(ip.as_bytes()));
        for Line(stranger) in strangers {
            stranger.get_ref().set_nonblocking(true).unwrap();
            assert!(stranger.get_ref().peek(&mut [0]).is_err(), "a stranger was sent something");
        }
    }
}

#[test]
fn a_member_with_nothing_but_its_address_confirms_from_there() {
    let (site, ports) = Site::with_unicast([""; 3]);
    site.write("channels/news.toml", "[unicast]");
    let gateway = site.serve();
    gateway.ask("POST /channels/news", &[], "<RegistrationRequest/>").is(200);
    let id = gateway.push("news pushcast.toml --delivery-method confirmed");
    connection("127.0.0.1", ports, None).answer("POST", "400");
    assert_eq!(bearers(&gateway.ended(&id)), ["confirmed ota_http"]);
}

#[test]
fn sms_stands_back_for_a_member_that_heeds_its_sir() {
    let (site, ports) = Site::with_unicast(["", "", ACCOUNTS]);
    site.write("channels/news.toml", "[unicast]\nbearers = [\"wsp\", \"sms\"]");
    let mut phone = site.receiver(&format!("smpp://127.0.0.1:{} --out phone", ports.smsc));
    let mut gateway = site.serve();
    gateway.process.await_line("bound");
    let line = format!("{}/channels/news wsp://127.0.0.1:{} --out out", gateway.url, ports.push);
    let login = [("PUSHCAST_ACCOUNT", "ann"), ("PUSHCAST_SECRET", "s")];
    let mut member = Process::start(site.command(RECEIVER, &line).envs(login));
    member.await_line("listening to ");
    push_as_operator(&gateway, "channels/news/files/a", "by a session");
    member.await_line("out/a");

    // This one leaves it registered.
    member.stop();
    push_as_operator(&gateway, "channels/news/files/b", "by SMS");
    phone.await_line("phone/b");
    assert_eq!(site.list("phone"), ["b"]);
}

#[test]
fn a_session_stands_for_its_client_only_while_that_resumes_it() {
    let (site, ports) = Site::with_unicast(["proof_lifetime = \"2s\"", "", ""]);
    site.write("channels/news.toml", "[unicast]\nbearers = [\"wsp\"]");
    let gateway = site.serve();
    let request =
        r#"<RegistrationRequest xmlns:x="urn:x-pushcast:registration:1" x:KeepsSecret="true"/>"#;
    let registered = gateway.ask("POST /channels/news", &[], request).text();
    let [id, secret] = ["pc:ClientId", "pc:Secret"].map(|name| attribute(&registered, name));
    let (radio, session) = (Radio::on("127.0.0.1", ports.push), Radio::on("127.0.0.1", 0));
    let id = session.connect(ports.wsp, format!("Pushcast-Client\0{id} {secret}\0").as_bytes());
    std::thread::sleep(std::time::Duration::from_secs(3));

    gateway.put("a", &[], "private").is(202);
    assert!(radio.hear()[2..].starts_with("0603b4af81"), "a SIR");
    session.say(ports.wsp, "0e 0002 12 09 01 00");
    assert_eq!(session.hear(), "218002e1", "no content, and no session without its ID");
    session.say(ports.wsp, &format!("0e 0003 12 09 {id} 00"));
    assert_eq!(session.hear(), "168003042000");
    session.say(ports.wsp, "18 0003");
    assert!(session.hear().ends_with(&controller::hex(b"private")));
}

#[test]
fn sms_that_stands_back_is_not_overtaken_and_carries_what_a_connection_does_not_take() {
    let accounts = ACCOUNTS.replace(r#"["+15550100"]"#, r#"["+15550100", "127.0.0.2"]"#);
    let (site, ports) = Site::with_unicast(["", "", &accounts]);
    let channel = r#"members = ["WAPPUSH=ann/TYPE=USER"]
        [unicast]
        bearers = ["ota_http", "sms", "wsp"]"#;
    site.write("channels/news.toml", channel);
    let mut phone = site.receiver(&format!("smpp://127.0.0.1:{} --out phone", ports.smsc));
    let mut gateway = site.serve();
    gateway.process.await_line("bound");
    push_as_operator(&gateway, "channels/news/files/a", "nobody heeds the SIR");
    phone.await_line("phone/a");

    let mut line = Line::from("127.0.0.2", ports.http);
    line.answer("OPTIONS", "501\nX-Wap-Push-Accept: image/png");
    push_as_operator(&gateway, "channels/news/files/b", "it is no image");
    phone.await_line("phone/b");
}

#[test]
fn what_a_connection_does_not_take_waits_for_the_sms_centre() {
    let (site, ports) = Site::with_unicast(["", "", ACCOUNTS]);
    let (gateway, mut line) = (site.serve(), Line::from("127.0.0.2", ports.http));
    let login = http::basic("ann", "s");
    line.answer("OPTIONS", &format!("501\nX-Wap-{login}\nX-Wap-Push-Accept: image/png"));
    push_as_operator(&gateway, "files/a?to=WAPPUSH=ann/TYPE=USER", "it is no image");
    std::thread::sleep(std::time::Duration::from_millis(1500));
    let mut phone = site.receiver(&format!("smpp://127.0.0.1:{} --out phone", ports.smsc));
    phone.await_line("phone/a");
}
