//! The gateway's limits on SIP and MMS.

use std::net::TcpStream;

use super::{assert_names, limited};
use crate::mms::{PDU, SUBSCRIBERS, join, say, submit};
use crate::sip::{TEXT, accept, options};
use crate::support::terminal::address;
use crate::support::*;
use crate::wsp::CONFIRMED;

#[test]
fn a_long_request_is_refused_by_name() {
    let (site, core) = Site::with_core("");
    let _gateway = limited(&site, "sip_body = 1000");
    let header = format!("Subject: {}", "x".repeat(40_000));
    for (headers, len, key) in [(&*header, 0, "sip_head"), ("", 1001, "sip_body")] {
        let answer = core.ask(&core.request("MESSAGE", "alice", headers), &vec![b'x'; len]);
        assert_eq!(answer.code(), 413);
        assert_has(&answer.head, &format!("limits.{key}"));
    }
}

#[test]
fn a_flood_of_requests_or_connections_is_put_off() {
    let (site, core) = Site::with_core("");
    let mut gateway = limited(&site, "sip_queue = 1\nsip_transactions = 100\nsip_connections = 1");
    let _connection = TcpStream::connect(core.peer.get()).unwrap();
    for user in 0..100 {
        core.send(&core.request("REGISTER", &user.to_string(), "Expires: 600"), b"");
    }
    eventually("it was full", || (core.register("alice", 600) == 503).then_some(()));
    core.register("alice", 600);
    assert_names(&mut gateway.process, ["sip_queue", "sip_transactions", "sip_connections"]);
}

#[test]
fn only_so_much_is_kept_of_users() {
    let (site, core) = Site::with_core("");
    let mut gateway = limited(&site, "sip_terminals = 1\nsip_subscriptions = 1");
    options(&core, "phone", "wml.ua", &format!("Accept: {}", "a/b, ".repeat(300)));
    options(&core, "laptop", "wml.ua", "");
    let bobs = "P-Asserted-Identity: <sip:bob@example.org>\nAccept-Contact: *;+g.oma.pusheventapp=\"wml.ua\"";
    core.ask(&core.request("OPTIONS", "bob", bobs), b"");
    options(&core, "tablet", &"wml.ua,".repeat(33), "");
    let keys = ["sip_value", "sip_terminals", "sip_subscriptions", "terminal_applications"];
    assert_names(&mut gateway.process, keys);
}

#[test]
fn sessions_past_their_number_wait() {
    let (site, core) = Site::with_core("");
    let mut gateway = limited(&site, "sip_sessions = 1\nmsrp_unbound = 1");
    let push = |user: &str| {
        core.register(user, 600);
        let to = address(&format!("sip%3A{user}%40example.org/TYPE=URI")) + CONFIRMED;
        gateway.submit_to(user, "", &to, TEXT);
    };
    push("alice");
    let _unbound = TcpStream::connect(accept(&core, "").between("a=path:msrp://", "/")).unwrap();
    push("bob");
    assert_eq!(gateway.state("bob"), "pending");
    assert_names(&mut gateway.process, ["sip_sessions", "msrp_unbound"]);
}

#[test]
fn a_multimedia_message_is_held_to_its_limits() {
    let (site, core) = Site::with_core(SUBSCRIBERS);
    let mut gateway =
        limited(&site, "mms_uploads = 1\nmms_transfers = 1\nmms_head = 20\nmms_requests = 1");
    let route = format!("PUT {}", gateway.path_of(&join(&core, "alice")));
    let upload = |query: &str| gateway.ask(&format!("{route}?{query}"), &[], "x");
    upload("1").is(200);
    upload("2").is(200);
    eventually("the one place was taken", || {
        let _stalled = gateway.begin(&route, &[], 1);
        Some(upload("3")).filter(|answer| answer.status != 200)
    })
    .refuses(503, "limits.mms_transfers");

    let fields = [b"\x97bob@example.org\0\x96", &[b'x'; 2000][..], b"\0"].concat();
    let refusal = submit(&core, "alice", &fields, "Content-Type: text/plain\r\n\r\nhi");
    assert_has(&String::from_utf8_lossy(&refusal), "limits.mms_text");
    assert_eq!(
        say(&core, "alice", PDU, &[&b"\x8c\x80"[..], &b"\x86\x80".repeat(5000)].concat()),
        400
    );

    let headers = format!("P-Asserted-Identity: <sip:alice@example.org>\n{PDU}");
    let long = [&b"\x8c\x80\x98"[..], &[b'1'; 257], b"\0\x8d\x90"].concat();
    let refusal = core.ask(&core.request("MESSAGE", "alice", &headers), &long);
    assert_has(&refusal.head, "limits.mms_transaction");

    let head = core.request("MESSAGE", "alice", &headers);
    for turn in 0..50 {
        core.send(
            &head.replace("z9hG4bK", &format!("z9hG4bK{turn}-")),
            b"\x8c\x83\x981\0\x8d\x90\x95\x81",
        );
    }
    assert_names(&mut gateway.process, ["mms_uploads", "mms_fields", "mms_requests"]);
}

#[test]
fn a_stored_message_whose_headers_are_too_long_says_so() {
    let (site, core) = Site::with_core(SUBSCRIBERS);
    let gateway = limited(&site, "mms_head = 20\nwhole_size = 100");
    join(&core, "alice");
    submit(
        &core,
        "alice",
        b"\x97bob@example.org\0",
        &format!("Content-Type: a/b\r\n\r\n{}", "x".repeat(5000)),
    );
    join(&core, "bob");
    eventually("it was named", || {
        gateway.get("/api/v1/pushes").text().contains("limits.mms_head").then_some(())
    });
}
