//! The MMS relay, with the test as the core and as every user agent.

use memchr::memmem;

use crate::support::sip::*;
use crate::support::*;

const SUBSCRIBERS: &str = "[mms]\nsubscribers = [\"sip:alice@example.org\", \"sip:bob@example.org\", \"sip:carol@example.org\"]";
const PDU: &str = "Content-Type: application/vnd.wap.mms-message";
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
fn join(core: &Core, user: &str) -> String {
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
fn say(core: &Core, user: &str, content_type: &str, body: &[u8]) -> u16 {
    let headers =
        format!("P-Asserted-Identity: <tel:+15550100>, <sip:{user}@example.org>\n{content_type}");
    core.ask(&core.request("MESSAGE", user, &headers), body).code()
}

/// Submits with these fields after the first three, and returns the M-Send.conf.
#[track_caller]
fn submit(core: &Core, user: &str, fields: &[u8], content: &str) -> Vec<u8> {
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
