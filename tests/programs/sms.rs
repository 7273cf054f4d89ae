//! Pushes through SMS centres.

use std::net::TcpListener;

use crate::pap::assert_code;
use crate::support::controller::{free_tcp_port, hex};
use crate::support::initiator::*;
use crate::support::terminal::*;
use crate::support::*;
use crate::wsp::CONFIRMED;

fn with_centre(keys: &str) -> (Site, TcpListener) {
    let (site, ports) = Site::with_unicast(["", "", keys]);
    (site, TcpListener::bind(("127.0.0.1", ports.smsc)).unwrap())
}

fn text(len: usize) -> Vec<u8> {
    [b"Content-Type: text/plain\r\n\r\n".to_vec(), vec![b'x'; len]].concat()
}

#[test]
fn a_submission_has_its_header_its_validity_and_its_segments() {
    let (site, listener) = with_centre("sender = \"News\"\nreference_bits = 8\nmax_segments = 2");
    let (gateway, mut smsc) = (site.serve(), Smsc::bound(&listener));
    let (to, until) =
        (address("+15550100/TYPE=PLMN"), r#"deliver-before-timestamp="2099-01-02T03:04:05Z""#);
    assert_code(&gateway.submit_to("1", until, &to, &text(200)), 1001);
    let head = hex(b"\0\x05\0News\0\x01\x0115550100\0\x40\0\0\0990102030405000+\0\0\0\x04\0");
    for (len, number) in [("8c", "0201"), ("58", "0202")] {
        let submitted = smsc.take("1");
        let rest =
            submitted.strip_prefix(&format!("{head}{len}0b05040b8423f00003")).expect(&submitted);
        assert_eq!(&rest[2..6], number);
    }
    assert_eq!(gateway.outcome("1"), "delivered 1000");

    assert_code(
        &gateway.submit_to(
            "2",
            "",
            &to,
            &[b"Cache-Control: no-transform\r\n".to_vec(), text(300)].concat(),
        ),
        2001,
    );
    assert_code(&gateway.submit_to("2", "", &to, &text(300)), 1001);
    assert_has(&smsc.take("2"), &hex(b"/link/"));
}

#[test]
fn receipts_decide_a_confirmed_push_even_after_a_restart() {
    let (site, listener) = with_centre("receipt_ids = \"decimal\"");
    let (gateway, mut smsc) = (site.serve(), Smsc::bound(&listener));
    let to = address("+15550100/TYPE=PLMN") + CONFIRMED;
    assert_code(&gateway.submit_to("early", "", &to, &text(1)), 1001);
    let (sequence, _) = smsc.expect(0x04);
    smsc.receipt("16", "DELIVRD");
    smsc.send(0x8000_0004, 0, sequence, b"10\0");
    assert_eq!(gateway.outcome("early"), "delivered 1000");
    for (id, state, outcome) in
        [("1", "UNDELIV", "undeliverable 4000"), ("2", "EXPIRED", "expired 4000")]
    {
        assert_code(&gateway.submit_to(id, "", &to, &text(1)), 1001);
        smsc.take(id);
        smsc.receipt(id, state);
        assert_eq!(gateway.outcome(id), outcome);
    }
    assert_code(&gateway.submit_to("3", "", &to, &text(200)), 1001);
    ["00FF", "16"].iter().for_each(|id| drop(smsc.take(id)));
    smsc.receipt("22", "ENROUTE");
    smsc.receipt("16", "UNDELIV"); // another message, 0x10
    smsc.receipt("255", "DELIVRD");
    assert_eq!((gateway.cancel("3"), gateway.state("3")), ("2008".into(), "pending".into()));
    gateway.crash();
    let (gateway, mut smsc) = (site.serve(), Smsc::bound(&listener));
    smsc.receipt("22", "DELIVRD");
    assert_eq!(gateway.outcome("3"), "delivered 1000");
}

#[test]
fn the_window_holds_and_throttling_and_a_broken_link_lose_nothing() {
    let (site, listener) = with_centre("window = 2");
    let (gateway, mut smsc) = (site.serve(), Smsc::bound(&listener));
    for id in ["1", "2", "3"] {
        assert_code(
            &gateway.submit_to(id, "", &address(&format!("+{id}/TYPE=PLMN")), &text(1)),
            1001,
        );
    }
    let (first, _second) = (smsc.expect(0x04), smsc.expect(0x04));
    smsc.send(0x15, 0, 99, b"");
    assert_eq!(smsc.expect(0x8000_0015).0, 99, "and no third submission");
    smsc.send(0x8000_0004, 0x58, first.0, b"");
    assert_eq!(smsc.expect(0x04).1, first.1);
    drop(smsc);
    let mut smsc = Smsc::bound(&listener);
    (0..2).for_each(|_| drop(smsc.take("1")));
    let (last, _) = smsc.expect(0x04);
    smsc.send(0x8000_0004, 0x0b, last, b"");
    let mut outcomes = ["1", "2", "3"].map(|id| gateway.outcome(id));
    outcomes.sort();
    assert_eq!(outcomes, ["delivered 1000", "delivered 1000", "undeliverable 4000"]);
}

#[test]
fn a_centre_is_chosen_by_prefix_or_by_name_and_one_that_is_down_delays_no_other() {
    let (port, listener) =
        (free_tcp_port(), |port| TcpListener::bind(("127.0.0.1", port)).unwrap());
    let (site, _) = Site::with_unicast([
        "",
        "",
        &format!(
            "[[sms]]\nname = \"uk\"\nsmsc = \"127.0.0.1:{port}\"\nprefixes = \"+44\"\nenquire_link = \"2s\""
        ),
    ]);
    let (listener, gateway) = (listener(port), site.serve());
    let mut uk = Smsc::bound(&listener);
    let submit = |id, number: &str, smsc: &[&str]| {
        let control =
            document("1.0", &push_message(id, "", &address(&format!("{number}/TYPE=PLMN"))));
        gateway
            .ask("POST /wappush", &[&[MULTIPART], smsc].concat(), submission(&control, text(1)))
            .text()
    };
    assert_code(&submit("0", "+1", &["X-Kannel-SMSC: fr"]), 3010);
    assert_code(&submit("1", "+1", &[]), 1001);
    assert_code(&submit("2", "+447700900123", &[]), 1001);
    assert_has(&uk.take("1"), &hex(b"447700900123"));
    assert_code(&submit("3", "+15550100", &["X-Kannel-SMSC: uk"]), 1001);
    assert_has(&uk.take("2"), &hex(b"15550100"));
    uk.expect(0x15);
    eventually("it waited", || {
        gateway
            .query(r#"<statusquery-message push-id="1"/>"#)
            .contains("cannot connect")
            .then_some(())
    });
    assert_eq!(gateway.cancel("1"), "1000");
}

#[test]
fn the_receiver_joins_segments_of_both_kinds() {
    for bits in [8, 16] {
        let (site, ports) = Site::with_unicast(["", "", &format!("reference_bits = {bits}")]);
        site.write("a", noise(1, 1500));
        let receiver =
            site.receiver(&format!("smpp://127.0.0.1:{} --out out --count 1", ports.smsc));
        site.serve().push("+15550100 a --wait --delivery-method confirmed");
        receiver.wait().ok();
        site.assert_holds("out/a", noise(1, 1500));
    }
}

#[test]
fn a_number_whose_queue_is_full_holds_up_no_other() {
    let (site, listener) = with_centre("window = 1");
    let (gateway, mut smsc) = (site.serve(), Smsc::bound(&listener));
    assert_code(&gateway.submit_to("full", "", &address("+111/TYPE=PLMN"), &text(1)), 1001);
    let mut submitted = smsc.expect(0x04);
    assert_code(&gateway.submit_to("other", "", &address("+222/TYPE=PLMN"), &text(1)), 1001);
    eventually("the other had its turn", || {
        smsc.send(0x8000_0004, 0x14, submitted.0, b"");
        submitted = smsc.expect(0x04);
        submitted.1.windows(4).any(|number| number == b"222\0").then_some(())
    });
    smsc.send(0x8000_0004, 0, submitted.0, b"1\0");
    assert_has(&smsc.take("2"), &hex(b"111"));
}

#[test]
fn members_wait_their_turn_at_the_rate_beyond_their_patience() {
    let (site, ports) = Site::with_unicast(["", "", "messages_per_second = 20\nwindow = 2"]);
    let members: Vec<_> = (0..12).map(|n| format!("WAPPUSH=+155501{n:02}/TYPE=PLMN")).collect();
    site.write(
        "channels/news.toml",
        format!("members = {members:?}\n[unicast]\npatience = \"500ms\""),
    );
    site.write("a", noise(1, 250));
    let _centre = site.receiver(&format!("smpp://127.0.0.1:{} --out out", ports.smsc));
    let mut gateway = site.serve();
    gateway.process.await_line("bound");
    let status = gateway.ended(&gateway.push("news a"));
    assert_eq!(status["reports"]["sent"], 12, "{status}");
}

#[test]
fn a_centre_is_reached_by_tls_once_a_reload_brings_its_certificate() {
    let [stranger, keys] =
        [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap());
    let (site, listener) = with_centre("tls = true\nca_file = \"ca.pem\"");
    site.write("ca.pem", stranger.cert.pem());
    let key = rustls::pki_types::PrivateKeyDer::Pkcs8(keys.signing_key.serialize_der().into());
    let identity = rustls::ServerConfig::builder_with_provider(
        rustls::crypto::aws_lc_rs::default_provider().into(),
    )
    .with_safe_default_protocol_versions()
    .unwrap()
    .with_no_client_auth()
    .with_single_cert(vec![keys.cert.der().clone()], key);
    let (identity, mut gateway) = (std::sync::Arc::new(identity.unwrap()), site.serve());
    let bind = || {
        let tls = rustls::ServerConnection::new(identity.clone()).unwrap();
        let mut head = [0; 8];
        std::io::Read::read_exact(
            &mut rustls::StreamOwned::new(tls, listener.accept().unwrap().0),
            &mut head,
        )
        .ok()
        .map(|()| head[7])
    };
    assert_eq!(bind(), None);
    site.write("ca.pem", keys.cert.pem());
    assert_eq!(gateway.reload(), "");
    assert_eq!(eventually("it was trusted", bind), 0x09);
}

#[test]
fn an_alert_gets_no_answer_and_a_stopping_gateway_unbinds() {
    let (site, ports) = Site::with_unicast([""; 3]);
    let listener = TcpListener::bind(("127.0.0.1", ports.smsc)).unwrap();
    let (gateway, mut smsc) = (site.serve(), Smsc::bound(&listener));
    smsc.send(0x0102, 0, 5, b"\x01\x011\0\x01\x012\0");
    smsc.send(0x15, 0, 6, b"");
    assert_eq!(smsc.expect(0x8000_0015).0, 6);
    gateway.process.signal(rustix::process::Signal::TERM);
    let (sequence, _) = smsc.expect(0x06);
    smsc.send(0x8000_0006, 0, sequence, b"");
    gateway.process.wait().ok();
}
