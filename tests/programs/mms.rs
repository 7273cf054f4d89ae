//! The MMS relay, with the test as the core and as every user agent.

use std::net::TcpListener;

use memchr::memmem;

use crate::support::sip::*;
use crate::support::terminal::Line;
use crate::support::*;

pub const SUBSCRIBERS: &str = "[mms]\nsubscribers = [\"sip:alice@example.org\", \"sip:bob@example.org\", \"sip:carol@example.org\"]";
pub const PDU: &str = "Content-Type: application/vnd.wap.mms-message";
const TEXT: &str = "Content-Type: text/plain\r\n\r\nhello";

fn has(bytes: &[u8], wanted: impl AsRef<[u8]>) -> bool {
    memmem::find(bytes, wanted.as_ref()).is_some()
}

/// The text of a field.
#[track_caller]
fn field(pdu: &[u8], code: u8) -> String {
    let start = memchr::memchr(code, pdu).unwrap() + 1;
    String::from_utf8(pdu[start..].split(|&byte| byte == 0).next().unwrap().into()).unwrap()
}

/// Registers, and returns the URL for uploads.
#[track_caller]
pub fn join(core: &Core, user: &str) -> String {
    assert_eq!(core.register(user, 600), 200);
    let greeting = core.take(&format!("MESSAGE sip:{user}@"), 200);
    assert_eq!(greeting.body, b"Version=0\r\nMsg=Registration\r\nStatus=registered\r\n");
    assert_eq!(
        [greeting.get("Content-Type"), greeting.get("Route")],
        ["application/vnd.3gpp2.mms.sip", "<sip:core.example.org;lr>"]
    );
    assert_has(greeting.get("Call-Info"), ">;purpose=ci-uri;expiration=");
    greeting.between("Call-Info: <", ">")
}

#[track_caller]
pub fn say(core: &Core, user: &str, content_type: &str, body: &[u8]) -> u16 {
    let headers =
        format!("P-Asserted-Identity: <tel:+15550100>, <sip:{user}@example.org>\n{content_type}");
    core.ask(&core.request("MESSAGE", user, &headers), body).code()
}

/// Submits with these fields after the first three, and returns the M-Send.conf.
#[track_caller]
pub fn submit(core: &Core, user: &str, fields: &[u8], content: &str) -> Vec<u8> {
    let body = [
        format!("--b\r\n{PDU}\r\n\r\n").as_bytes(),
        b"\x8c\x80\x98t1\0\x8d\x90",
        fields,
        format!("\r\n--b\r\n{content}\r\n--b--").as_bytes(),
    ]
    .concat();
    assert_eq!(say(core, user, "Content-Type: multipart/related; boundary=b", &body), 200);
    let confirmation = core.take(&format!("MESSAGE sip:{user}@"), 200).body;
    assert!(confirmation.starts_with(b"\x8c\x81\x98t1\0\x8d\x91\x92"), "{confirmation:x?}");
    confirmation
}

fn respond(core: &Core, user: &str, id: &str, fields: &[u8]) -> u16 {
    say(core, user, PDU, &[b"\x8c\x83\x98", id.as_bytes(), b"\0\x8d\x90", fields].concat())
}

#[test]
fn a_small_message_waits_across_a_restart_and_comes_in_its_notification() {
    let (site, core) = Site::with_core(SUBSCRIBERS);
    let gateway = site.serve();
    join(&core, "alice");
    let fields = b"\x89\x01\x81\x97bob@example.org\0\x96Hi\0\x86\x80";
    let id = field(&submit(&core, "alice", fields, TEXT), 0x8b);
    assert_eq!(field(&submit(&core, "alice", fields, TEXT), 0x8b), id, "and it is stored once");
    let ended = |gateway: &Gateway| {
        let pushes = gateway.get("/api/v1/pushes?state=pending").json();
        (pushes["pushes"].as_array().unwrap().len() == 1).then_some(())
    };
    eventually("only the message was pending", || ended(&gateway));
    gateway.crash();
    let _gateway = site.serve();
    join(&core, "bob");
    let notification = core.take("MESSAGE sip:bob@", 200);
    assert_has(notification.get("From"), "<sip:alice@example.org>");
    assert_eq!(
        [notification.get("Subject"), notification.get("P-Asserted-Identity")],
        ["Hi", "<sip:pushcast@example.org>"]
    );
    assert!(
        has(&notification.body, b"\x83cid:mm@pushcast\0")
            && has(&notification.body, "<mm@pushcast>\r\n\r\nhello\r\n")
    );

    assert_eq!(respond(&core, "carol", &id, b"\x95\x82"), 404);
    assert_eq!(respond(&core, "bob", &id, b"\x95\x81"), 200);
    let report = core.take("MESSAGE sip:alice@", 200).body;
    assert!(report.starts_with(b"\x8c\x86") && report.ends_with(b"\x95\x81"));
    assert_eq!([field(&report, 0x8b), field(&report, 0x97)], [&id, "bob@example.org"]);
}

#[test]
fn an_upload_reaches_several_with_no_sender_and_no_blind_copy_shown() {
    let (site, core) = Site::with_core(SUBSCRIBERS);
    let gateway = site.serve();
    let [alices, _, _] = ["alice", "bob", "carol"].map(|user| join(&core, user));
    let put = |url: &str| {
        gateway
            .ask(
                &format!("PUT {}", gateway.path_of(url)),
                &["Content-Type: image/png"],
                noise(1, 2_000_000),
            )
            .status
    };
    assert_eq!([put(&alices), put(&format!("{alices}0"))], [200, 404]);
    let reference = |url: &str| {
        format!("Content-Type: message/external-body; access-type=URL; URL=\"{url}\"\r\n\r\n")
    };
    let fields = b"\x97bob@example.org\0\x81carol@example.org\0\x94\x80\x86\x80\x90\x80";
    assert_eq!(submit(&core, "bob", fields, &reference(&alices))[9], 0xe4, "it is not Bob's");
    assert_eq!(
        submit(&core, "alice", fields, &reference(&format!("{}/healthz", gateway.url)))[9],
        0xe4
    );
    ["bob", "carol"].iter().for_each(|user| _ = core.register(user, 0));
    let id = field(&submit(&core, "alice", fields, &reference(&alices)), 0x8b);

    let urls = ["bob", "carol"].map(|user| {
        join(&core, user);
        let notification = core.take(&format!("MESSAGE sip:{user}@"), 200);
        let url = format!("http{}", notification.between("URL=\"http", "\""));
        let message = gateway.get(gateway.path_of(&url)).is(200).body;
        assert!(
            message.starts_with(b"\x8c\x84")
                && message.ends_with(&noise(1, 2_000_000))
                && has(&message, b"\x97bob@example.org\0")
        );
        assert!(
            !has(&message, "alice")
                && !has(&message, "carol")
                && !notification.text().contains("alice")
        );
        assert_has(notification.get("From"), "<sip:anonymous@");
        url
    });
    assert_ne!(urls[0], urls[1]);
    // Carol allows no delivery report. Bob puts it off, acknowledges it, and reads it twice.
    assert_eq!(
        [
            respond(&core, "carol", &id, b"\x95\x81\x91\x81"),
            respond(&core, "bob", &id, b"\x95\x83")
        ],
        [200, 200]
    );
    assert_eq!(
        say(&core, "bob", PDU, &[b"\x8c\x85\x98", id.as_bytes(), b"\0\x8d\x90"].concat()),
        200
    );
    assert_eq!(field(&core.take("MESSAGE sip:alice@", 200).body, 0x97), "bob@example.org");
    let read = |user| {
        say(&core, user, PDU, &[b"\x8c\x87\x8d\x91\x8b", id.as_bytes(), b"\0\x9b\x80"].concat())
    };
    assert_eq!(["bob", "bob", "alice"].map(read), [200, 200, 404]);
    let report = core.take("MESSAGE sip:alice@", 200).body;
    assert!(
        report.starts_with(b"\x8c\x88")
            && has(&report, b"\x80bob@example.org\0")
            && report.ends_with(b"\x9b\x80")
    );
    assert_eq!(submit(&core, "alice", b"", TEXT)[9], 0xe3, "and no other report came first");
}

#[test]
fn expiry_and_rejection_are_reported() {
    let (site, core) = Site::with_core(SUBSCRIBERS);
    let _gateway = site.serve();
    join(&core, "alice");
    submit(&core, "alice", b"\x97bob@example.org\0\x86\x80\x88\x03\x81\x01\x02", TEXT);
    assert!(core.take("MESSAGE sip:alice@", 200).body.ends_with(b"\x95\x80"));
    let id = field(&submit(&core, "alice", b"\x97bob@example.org\0\x86\x80", TEXT), 0x8b);
    join(&core, "bob");
    core.take("MESSAGE sip:bob@", 200);
    respond(&core, "bob", &id, b"\x95\x82");
    assert!(core.take("MESSAGE sip:alice@", 200).body.ends_with(b"\x95\x82"));
}

#[test]
fn what_a_subscriber_may_not_send_is_refused_with_its_status() {
    let (site, core) =
        Site::with_core(&format!("{SUBSCRIBERS}\nmailbox = 1\nrecipients = 2\nmax_size = 10"));
    let gateway = site.serve();
    let url = join(&core, "alice");
    gateway.ask(&format!("PUT {}", gateway.path_of(&url)), &[], [0; 11]).is(413);
    for (fields, content, status) in [
        (&b"\x89\x13\x80carol@example.org\0\x97bob@example.org\0"[..], TEXT, 0xe1),
        (b"\x97bob@example.org\0\x97dave@example.org\0", TEXT, 0xe3),
        (b"\x97news\0", TEXT, 0xe1),
        (b"\x97a@b\0\x97c@d\0\x97e@f\0", TEXT, 0xe5),
        (b"\x97bob@example.org\0", "\r\neleven bytes", 0xe5),
        (b"\x97bob@example.org\0", TEXT, 0x80),
        (b"\x97bob@example.org\0\x96again\0", TEXT, 0xc0),
    ] {
        assert_eq!(submit(&core, "alice", fields, content)[9], status, "{}", fields.escape_ascii());
    }
    assert_eq!(
        [
            say(&core, "alice", PDU, b"\x8c\x80\x98"),
            say(&core, "alice", PDU, b"\x8c\x84"),
            say(&core, "dave", PDU, b"\x8c\x80")
        ],
        [400, 400, 403]
    );
    assert_eq!(
        core.ask(&core.request("MESSAGE", "alice", PDU), b"\x8c\x80\x98t\0").code(),
        403,
        "From alone is not believed"
    );
}

#[test]
fn others_are_denied_and_a_subscriber_that_is_removed_is_told() {
    let (site, core) = Site::with_core(SUBSCRIBERS);
    let mut gateway = site.serve();
    assert_eq!(core.register("dave", 600), 200);
    assert_has(
        &core.take("MESSAGE sip:dave@", 200).text(),
        "Status=denied\r\nReason=identity_not_known\r\n",
    );
    site.write("a", "x");
    gateway.push("sip:dave@example.org a");
    assert_has(core.take("MESSAGE sip:dave@", 200).get("Accept-Contact"), "omapush");

    let url = join(&core, "alice");
    site.write(
        "pushcast.toml",
        site.text("pushcast.toml").replace("alice", "erin") + "only = true",
    );
    assert_eq!(gateway.reload(), "");
    assert_eq!(
        core.take("MESSAGE sip:alice@", 200).body,
        b"Version=0\r\nMsg=Termination\r\nStatus=terminated\r\nReason=admin\r\n"
    );
    gateway.ask(&format!("PUT {}", gateway.path_of(&url)), &[], "x").is(404);
    let id = gateway.push("sip:dave@example.org a");
    eventually("it waited", || {
        gateway.status(&id)["reason"].as_str()?.contains("MMS alone").then_some(())
    });
    assert_eq!(core.register("dave", 600), 403);
    assert_has(&core.take("MESSAGE sip:dave@", 200).text(), "Status=denied");
}

#[test]
fn a_message_to_a_channel_is_broadcast_and_unpacked() {
    let (site, core) =
        Site::with_core(&format!("{SUBSCRIBERS}\nbroadcasters.news = \"sip:alice@example.org\""));
    site.write_channel("news", "mbms", &group(), "");
    let gateway = site.serve();
    let receiver = gateway.receiver("news", "--out out --count 1 --json");
    ["alice", "bob"].iter().for_each(|user| drop(join(&core, user)));
    assert_eq!(submit(&core, "bob", b"\x97news\0", TEXT)[9], 0xe1);
    let id = field(&submit(&core, "alice", b"\x97news\0\x96Fire drill\0", TEXT), 0x8b);
    assert_has(&receiver.wait().ok().stdout, r#"["Subject","Fire drill"]"#);
    assert_eq!(site.list("out"), [format!("{id}/part-1.txt"), format!("{id}.mms")]);
    site.assert_holds(&format!("out/{id}/part-1.txt"), "hello");
}

#[test]
fn a_subscribers_reference_never_reaches_a_recipient_as_the_relays_link() {
    let (site, core) = Site::with_core(SUBSCRIBERS);
    let gateway = site.serve();
    let (url, _) = (join(&core, "alice"), join(&core, "bob"));
    let other = format!("Message/External-Body; URL=\"{}/healthz\"", gateway.url);
    let send = |uploaded_as: &str, inner: &str| {
        let put = format!("PUT {}", gateway.path_of(&url));
        gateway.ask(&put, &[&format!("Content-Type: {uploaded_as}")], "x").is(200);
        let content = format!("Content-Type: message/external-body; URL=\"{url}\"\r\n\r\n{inner}");
        submit(&core, "alice", b"\x97bob@example.org\0", &content)[9]
    };
    assert_eq!(send("text/plain", &format!("Content-Type: {other}\r\n")), 0xe5);
    assert_eq!(send(&other, ""), 0xe5);
}

#[test]
fn what_was_put_off_is_notified_again_at_each_register_and_options() {
    let (site, core) = Site::with_core(SUBSCRIBERS);
    let gateway = site.serve();
    join(&core, "alice");
    let id = field(&submit(&core, "alice", b"\x97bob@example.org\0", TEXT), 0x8b);
    let defer = || {
        assert!(has(&core.take("MESSAGE sip:bob@", 200).body, &id));
        assert_eq!(respond(&core, "bob", &id, b"\x95\x83"), 200);
        let is_put_off = || {
            let pushes = gateway.get("/api/v1/pushes?state=pending").text();
            pushes.contains("will fetch it later").then_some(())
        };
        eventually("it was put off", is_put_off);
    };
    join(&core, "bob");
    defer();
    let options =
        "P-Asserted-Identity: <sip:bob@example.org>\nAccept-Contact: *;+g.oma.pusheventapp=\"*\"";
    assert_eq!(core.ask(&core.request("OPTIONS", "bob", options), b"").code(), 200);
    defer();
    assert_eq!(core.register("bob", 600), 200);
    let both = [(); 2].map(|()| core.take("MESSAGE sip:bob@", 200));
    assert!(both.iter().any(|request| has(&request.body, &id)), "one is the greeting");
}

/// As the relay, to a user agent.
#[track_caller]
fn tell(core: &Core, headers: &str, body: &[u8]) -> u16 {
    let headers = format!("P-Asserted-Identity: <sip:pushcast@example.org>\n{headers}");
    core.ask(&core.request("MESSAGE", "pushcast", &headers), body).code()
}

/// Of 300,000 bytes, which are kept for an hour.
fn notification(server: &TcpListener) -> Vec<u8> {
    let url = format!("http://{}/m\0", server.local_addr().unwrap());
    [b"\x8c\x82\x98m1\0\x8d\x91\x8e\x03\x04\x93\xe0\x88\x04\x81\x02\x0e\x10\x83", url.as_bytes()]
        .concat()
}

#[test]
fn the_receiver_keeps_trying_to_fetch_and_acknowledge_what_it_has_put_off() {
    let (site, server) = (Site::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (core, _receiver) = Core::admit(&site, RECEIVER, "sip:bob@example.org{} --out out");
    core.take("OPTIONS", 200);
    server.set_nonblocking(true).unwrap();
    let fetch = || {
        let mut line = Line::new(eventually("it fetched", || server.accept().ok()).0);
        line.read();
        line
    };
    assert_eq!(tell(&core, PDU, &notification(&server)), 200);
    assert!(has(&core.take("MESSAGE", 200).body, b"\x95\x83"));
    drop(fetch());
    let mut line = fetch();
    assert_eq!(tell(&core, PDU, &notification(&server)), 200, "and it is not taken up twice");
    line.write(&format!("HTTP/1.1 200 OK\n{PDU}"), b"\x8c\x84\x98m1\0\x8d\x91\x84\x83hello");
    for code in [503, 200] {
        assert!(core.take("MESSAGE", code).body.starts_with(b"\x8c\x85\x98m1\0"));
    }
    site.assert_holds("out/m1/part-1.txt", "hello");
}

#[test]
fn a_push_of_a_pdu_is_not_taken_for_the_relays_word() {
    let (site, server) = (Site::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (core, mut receiver) =
        Core::admit(&site, RECEIVER, "sip:bob@example.org{} --out out --json");
    core.take("OPTIONS", 200);
    let headers = format!("P-Asserted-Service: urn:urn-xxx:3gpp-service.ims.icsi.omapush\n{PDU}");
    assert_eq!(tell(&core, &headers, &notification(&server)), 200);
    receiver.await_line(r#""bearer":"sip""#);
}

#[test]
fn a_notification_is_cut_to_fit_and_its_message_is_whole() {
    let (site, core) = Site::with_core(SUBSCRIBERS);
    let gateway = site.serve();
    join(&core, "alice");
    let (subject, class) = ("s".repeat(1000), "c".repeat(1000));
    let fields =
        [b"\x97bob@example.org\0\x96", subject.as_bytes(), b"\0\x8a", class.as_bytes(), b"\0"];
    submit(&core, "alice", &fields.concat(), TEXT);
    join(&core, "bob");
    let notification = core.take("MESSAGE sip:bob@", 200);
    assert!(notification.head.len() + notification.body.len() <= 1300, "{}", notification.text());
    assert!(notification.get("Subject").starts_with("ssssssss"));
    let message = gateway.get(gateway.path_of(&notification.between("; URL=\"", "\""))).body;
    assert!(has(&message, subject) && has(&message, class));
}

#[test]
fn times_that_leave_no_room_for_delivery_are_refused_in_the_words_of_mms() {
    let (site, core) = Site::with_core(SUBSCRIBERS);
    let _gateway = site.serve();
    join(&core, "alice");
    for (times, words) in [
        (&b"\x88\x03\x81\x01\x00"[..], "it would expire at once"),
        (b"\x87\x06\x81\x04\xff\xff\xff\xff", "later than the relay keeps a message (mms.expiry)"),
        (b"\x87\x03\x81\x01\x09\x88\x03\x81\x01\x05", "delivery time is not before its expiry"),
    ] {
        let answer = submit(&core, "alice", &[b"\x97bob@example.org\0", times].concat(), TEXT);
        assert!(answer[9] == 0xe5 && has(&answer, words), "{}", answer.escape_ascii());
    }
}

#[test]
fn the_sender_is_told_that_a_broadcast_was_sent_and_not_that_it_was_retrieved() {
    let (site, line) =
        (Site::new(), "mms send news --text hi --wait --from sip:alice@example.org{}");
    let (core, sender) = Core::admit(&site, PUSHCAST, line);
    tell(&core, "Content-Type: application/vnd.3gpp2.mms.sip", b"Status=registered");
    let transaction = field(&core.take("MESSAGE", 200).body, 0x98);
    tell(
        &core,
        PDU,
        &[b"\x8c\x81\x98", transaction.as_bytes(), b"\0\x8d\x91\x92\x80\x8bm1\0"].concat(),
    );
    tell(&core, PDU, b"\x8c\x86\x8d\x91\x8bm1\0\x97news\0\x95\x81");
    core.take("REGISTER", 200);
    assert_eq!(sender.wait().ok().stdout, "m1\nnews: sent\n");
}
