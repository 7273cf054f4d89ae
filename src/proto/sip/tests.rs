use std::time::{Duration, Instant};

use bytes::BytesMut;

use super::msrp::{Flag, Kind};
use super::offer::Description;
use super::push::{self, Mode};
use super::roster::User;
use super::transaction::{self, Memory, Seen};
use super::*;
use crate::proto::mime::Headers;
use crate::proto::time::Time;

const MESSAGE: &str = "MESSAGE sip:a@b SIP/2.0\r\nv: SIP/2.0/UDP h;branch=z9hG4bK1;rport, SIP/2.0/TCP g\r\n\
    f: \"A, <b>;\" <sip:c@d;x=y>;tag=1\r\nt: sip:a@b\r\ni: x\r\nCSeq: 7\r\n MESSAGE\r\nl: 2\r\n\r\nhi";

fn request(text: &str) -> Request {
    let Ok(Message::Request(request)) = Message::read(text.as_bytes()) else { panic!("{text}") };
    request
}

#[test]
fn compact_and_folded_headers_are_read_and_a_response_retraces_the_vias() {
    let request = request(&format!("{MESSAGE} and padding"));
    assert_eq!((&request.body[..], request.headers.sequence()), (&b"hi"[..], Some((7, "MESSAGE"))));
    assert_eq!(Aor::of(request.headers.get("From").unwrap()).unwrap().as_str(), "sip:c@d");
    assert_eq!(
        String::from_utf8(request.response(200, "192.0.2.1:9".parse().unwrap(), "t").write())
            .unwrap(),
        "SIP/2.0 200 OK\r\nVia: SIP/2.0/UDP h;branch=z9hG4bK1;rport=9;received=192.0.2.1\r\nVia: SIP/2.0/TCP g\r\n\
         From: \"A, <b>;\" <sip:c@d;x=y>;tag=1\r\nTo: sip:a@b;tag=t\r\nCall-ID: x\r\nCSeq: 7 MESSAGE\r\nContent-Length: 0\r\n\r\n"
    );
}

#[test]
fn each_fault_is_owed_its_code() {
    for (from, to, code) in [
        ("l: 2", "l: 3", Some(400)),
        ("l: 2", "l: -1", Some(400)),
        ("l: 2", "l: 999999", Some(413)),
        ("i: x", "nonsense", Some(400)),
        (" MESSAGE\r", " BYE\r", Some(400)),
        ("b SIP/2.0", "b SIP/3.0", Some(505)),
        ("v: ", "w: ", None),
    ] {
        let fault = Message::read(MESSAGE.replace(from, to).as_bytes()).unwrap_err();
        assert_eq!(fault.owed.map(|(_, code)| code), code, "{to}");
    }
}

#[test]
fn a_stream_outlives_a_message_that_is_too_long() {
    let long = MESSAGE.replace("l: 2", "l: 300002") + &"x".repeat(300_000);
    let (mut splitter, mut input, mut read) = (Splitter::default(), BytesMut::new(), Vec::new());
    for piece in format!("\r\n\r\n{long}{MESSAGE}").as_bytes().chunks(97) {
        input.extend(piece);
        while let Some(message) = splitter.next(&mut input).unwrap() {
            read.push(Message::read(&message).is_ok());
        }
    }
    assert_eq!(read, [false, true]);
}

#[test]
fn an_address_has_one_spelling() {
    for (text, usual) in [
        ("SIPS:%61lice@Example.ORG;transport=tls?subject=x", "sip:alice@example.org"),
        ("sip:a%0d%0a>@[::1]:5070", "sip:a%0D%0A%3E@[::1]:5070"),
        ("tel:+1-555-0100;ext=1", "tel:+15550100"),
    ] {
        assert_eq!(text.parse::<Aor>().unwrap().as_str(), usual);
    }
    for bad in ["alice@example.org", "sip:", "sip:a@", "sip:a@b>", "sip:a:secret@b", "tel:555"] {
        assert!(bad.parse::<Aor>().is_err(), "{bad}");
    }
}

/// RFC 2617 §3.5 and RFC 7616 §3.9.1.
#[test]
fn digests_are_those_of_the_rfcs() {
    for (challenge, password, cnonce, digest) in [
        (
            r#"Digest realm="testrealm@host.com", qop="auth,auth-int", nonce="dcd98b7102dd2f0e8b11d0f600bfb0c093""#,
            "Circle Of Life",
            "0a4f113b",
            "6629fae49393a05397450978507c4ef1",
        ),
        (
            r#"Digest realm="http-auth@example.org", qop="auth", algorithm=SHA-256, nonce="7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v""#,
            "Circle of Life",
            "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ",
            "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1",
        ),
    ] {
        let response = Response {
            code: 401,
            headers: Headers::default().with("WWW-Authenticate", challenge),
            body: Vec::new(),
        };
        let answer = digest::Challenge::of(&response, cnonce).unwrap().answer(
            ("Mufasa", password),
            "GET",
            "/dir/index.html",
        );
        assert!(answer.contains(digest), "{answer}");
    }
}

#[test]
fn a_repeat_is_known_for_as_long_as_it_can_come() {
    let pauses = |is_invite| {
        transaction::pauses(transaction::T1, is_invite)
            .take(6)
            .map(|pause| pause.as_millis())
            .collect::<Vec<_>>()
    };
    assert_eq!(
        (pauses(false), pauses(true)),
        (vec![500, 1000, 2000, 4000, 4000, 4000], vec![500, 1000, 2000, 4000, 8000, 16000])
    );
    let (mut memory, now, key) = (
        Memory::new(transaction::T1),
        Instant::now(),
        transaction::key(&request(MESSAGE), "MESSAGE"),
    );
    assert!(matches!(memory.see(key, now), Seen::Never));
    assert!(matches!(memory.see(key, now + Duration::from_secs(32)), Seen::Before(None)));
    assert!(matches!(memory.see(key, now + Duration::from_secs(33)), Seen::Never));
}

#[test]
fn only_what_has_no_header_of_its_own_goes_in_an_envelope() {
    let push = |name| crate::proto::push::Message {
        content_type: "text/plain".into(),
        headers: Headers::default().with(name, "x"),
        body: b"hi".into(),
    };
    assert_eq!(push::embed(push("Content-Language"), Mode::Pager), push("Content-Language"));
    for (name, mode) in [("X-Wap-Initiator-URI", Mode::Pager), ("Content-Encoding", Mode::Session)]
    {
        let outer = push::embed(push(name), mode);
        assert_eq!(
            outer.body,
            format!("Content-Type: text/plain\r\n{name}: x\r\n\r\nhi").as_bytes()
        );
        assert_eq!(
            push::extract(
                &outer.headers.with("Content-Type", &outer.content_type),
                &outer.body,
                mode
            ),
            Ok(push(name))
        );
    }
    let ids = ["2", "x-oma-application:ulp.ua", "urn:example:a,b"].map(|id| id.parse().unwrap());
    assert!(push::tags(&ids).ends_with(r#"pusheventapp="wml.ua,ulp.ua,urn%3Aexample%3Aa%2Cb""#));
    let headers =
        Headers::default().with("a", &format!("*{}", push::tags(&ids).replace("\";", "\", ")));
    assert_eq!(push::applications(&headers, "a").unwrap(), ids);
}

const CHUNKS: &[u8] = b"MSRP ab12 SEND\r\nTo-Path: msrp://h:1/s;tcp\r\nFrom-Path: msrp://g:2/t;tcp\r\nByte-Range: 1-*/30\r\n\
    Content-Type: a/b\r\n\r\n\r\n-------ab12x\r\n\r\n-------ab12+\r\nMSRP cd34 200 OK\r\nTo-Path: x\r\nFrom-Path: y\r\n-------cd34$\r\n";

#[test]
fn msrp_frames_are_exact_however_the_stream_is_cut() {
    for step in 1..CHUNKS.len() {
        let (mut splitter, mut input, mut frames) =
            (msrp::Splitter::new(1000), BytesMut::new(), Vec::new());
        for piece in CHUNKS.chunks(step) {
            input.extend(piece);
            frames.extend(std::iter::from_fn(|| splitter.next(&mut input).unwrap()));
        }
        assert_eq!(
            (&frames[0].body[..], frames[0].flag, frames[0].range()),
            (&b"\r\n-------ab12x\r\n"[..], Flag::More, Some((1, None, Some(30))))
        );
        assert_eq!(frames[1].kind, Kind::Response(200));
        assert_eq!(frames.iter().flat_map(msrp::Frame::write).collect::<Vec<_>>(), CHUNKS);
    }
    assert!(msrp::Splitter::new(100).next(&mut CHUNKS[..130].into()).is_err());
}

const SDP: &str = "v=0\r\nm=audio 1 RTP/AVP 0\r\na=path:no\r\nm=message 7 TCP/MSRP *\r\na=accept-types: text/* a/b\r\n\
    a=path: msrp://h:7/s;tcp\r\na=file-selector: name:\"a size:1\" type:a/b\r\n size:40\r\na=file-date:modification:\"then\"\r\n";

#[test]
fn an_offer_is_read_with_the_spaces_and_folds_of_the_example() {
    let offer = Description::read(SDP.as_bytes()).unwrap();
    assert_eq!(
        (msrp::session(&offer.path), offer.file.size(), offer.file.modified()),
        (Some("s"), Some(40), Some("then"))
    );
    assert!(offer.accepts("text/plain; x=y") && !offer.accepts("image/png"));
}

const REGINFO: &str = r#"<reginfo xmlns="urn:ietf:params:xml:ns:reginfo" xmlns:g="urn:ietf:params:xml:ns:gruuinfo" state="full">
    <registration aor="sip:a@b" state="active"><contact state="active" expires="60"><uri>sip:1</uri><g:pub-gruu uri="sip:a@b;gr=one"/>
    <unknown-param name="+g.oma.pusheventapp">"mms.ua"</unknown-param></contact>
    <contact state="active" expires="9"><uri>sip:2</uri><g:pub-gruu uri="sip:other@b;gr=two"/></contact></registration></reginfo>"#;

#[test]
fn reginfo_adds_and_removes_terminals() {
    let (mut user, aor, now) = (User::default(), "sip:a@b".parse().unwrap(), Time::UNIX_EPOCH);
    user.take_reginfo(&aor, REGINFO.as_bytes(), now).unwrap();
    let gruus =
        |user: &User| user.devices.iter().map(|device| device.gruu.clone()).collect::<Vec<_>>();
    assert_eq!(
        (user.until.timestamp(), gruus(&user)),
        (60, vec![None, Some("sip:a@b;gr=one".into())])
    );
    assert!(
        user.devices[1].has(&"4".parse().unwrap()) && !user.devices[1].has(&"2".parse().unwrap())
    );
    let partial = REGINFO.replace("full", "partial").replace("active\" expires=\"60", "terminated");
    user.take_reginfo(&aor, partial.as_bytes(), now).unwrap();
    assert_eq!(gruus(&user), [None]);
    user.take_reginfo(&aor, REGINFO.replace("active", "terminated").as_bytes(), now).unwrap();
    assert_eq!(user.until, now);
}

#[test]
fn damaged_input_never_panics() {
    let (mut rng, aor, mut read) = (fastrand::Rng::with_seed(1), "sip:a@b".parse().unwrap(), 0);
    for _ in 0..5000 {
        let mut bytes = rng
            .choice([MESSAGE.as_bytes(), CHUNKS, SDP.as_bytes(), REGINFO.as_bytes()])
            .unwrap()
            .to_vec();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..bytes.len());
            bytes.splice(
                at..(at + rng.usize(..3)).min(bytes.len()),
                rng.choice(*b"\r\n \"<>;,:\\9-\xc3"),
            );
        }
        if let Ok(Message::Request(request)) = Message::read(&bytes) {
            read += request.response(200, ([0; 4], 0).into(), "t").write().len().min(1);
            User::default().take_options(&aor, &request, Time::UNIX_EPOCH);
        }
        let _ = Splitter::default().next(&mut bytes[..].into());
        let _ = msrp::Splitter::new(999)
            .next(&mut bytes[..].into())
            .map(|frame| frame.map(|frame| (frame.range(), frame.response(400))));
        let _ = (
            Description::read(&bytes).map(|offer| offer.file.size()),
            User::default().take_reginfo(&aor, &bytes, Time::UNIX_EPOCH),
        );
    }
    assert!(read > 100);
}
