//! SIP, MSRP and MMS.

use super::*;
use crate::proto::mms::carriage::{self, Standing};
use crate::proto::mms::{Field, Kind, Pdu, Value};
use crate::proto::sip::dialog::Dialog;
use crate::proto::sip::digest::Challenge;
use crate::proto::sip::offer::Description;
use crate::proto::sip::push::{self, Mode, Reference};
use crate::proto::sip::roster::User;
use crate::proto::sip::{Aor, Message, Request, Splitter, msrp as relay};

const REQUEST: &str = "MESSAGE sip:a@b SIP/2.0\r\nVia: SIP/2.0/UDP [::1]:5;branch=z9hG4bK1;rport, SIP/2.0/TCP c\r\nf: \"A, B\" <sip:c@d>;tag=1\r\n\
    To: sip:a@b\r\ni: 1\r\nCSeq: 1 MESSAGE\r\nContact: <sip:a@b;gr=1>;expires=5;+g.oma.pusheventapp=\"wml.ua,0x9\"\r\nRecord-Route: <sip:e;lr>\r\n\
    a: *;+g.oma.pusheventapp=\"*\"\r\nP-Asserted-Identity: <tel:+1555>,\r\n <sip:a@b>\r\nExpires: 60\r\nAccept-Encoding: deflate;q=0.5\r\n\
    c: message/vnd.oma.push\r\nl: 23\r\n\r\nContent-Type: a/b\r\n\r\nhi";
const RESPONSE: &str = "SIP/2.0 401 No\r\nVia: SIP/2.0/UDP a;branch=z9hG4bK1\r\nFrom: <sip:a@b>;tag=1\r\nTo: <sip:a@b>;tag=2\r\nCall-ID: 1\r\nCSeq: 1 REGISTER\r\n\
    WWW-Authenticate: Digest realm=\"r\", nonce=\"n\", qop=\"auth,auth-int\", algorithm=SHA-256, opaque=\"o\"\r\nContent-Length: 0\r\n\r\n";
const FRAMES: &str = "MSRP abcd SEND\r\nTo-Path: msrp://a:1/s;tcp\r\nFrom-Path: msrp://b:2/t;tcp\r\nMessage-ID: 1\r\nByte-Range: 1-2/*\r\nContent-Type: a/b\r\n\r\nhi\r\n-------abcd+\r\n\
    MSRP efgh REPORT\r\nTo-Path: a\r\nFrom-Path: b\r\nStatus: 000 200 OK\r\n-------efgh$\r\nMSRP abcd 200 OK\r\nTo-Path: a\r\nFrom-Path: b\r\n-------abcd$\r\n";

pub(super) const ALL: &[Target] = &[
    target!(sip, [REQUEST, RESPONSE]),
    target!(sip_stream, [format!("\r\n\r\n{REQUEST}{RESPONSE}")]),
    target!(msrp, [FRAMES]),
    target!(
        msrp_offer,
        [
            "v=0\r\nm=message 9 TCP/MSRP *\r\na=accept-types:text/* a/b\r\na=path:msrp://a:1/s;tcp\r\n\
        a=file-selector:name:\"a b\" type:a/b size:5\r\na=file-transfer-id:1\r\na=file-date:modification:\"Tue, 31 Jul 2001 10:13:00 GMT\"\r\n"
        ]
    ),
    target!(
        reginfo,
        [
            "<reginfo state='full'><registration aor='sip:a@b' state='active'><contact state='active' expires='60'><uri>sip:192.0.2.1</uri>\
        <pub-gruu uri='sip:a@b;gr=1'/><unknown-param name='+g.oma.pusheventapp'>\"wml.ua\"</unknown-param></contact></registration></reginfo>"
        ]
    ),
    target!(
        mms,
        [
            [&pdu().write()[..], b"\x84\x06\xb3\x89a/b\0hi"].concat(),
            b"\x8c\x84\x8d\x90\x96\x05\x84\x7f\xe9a\0\x89\x01\x81X-A\0b\0\x84\x83hi"
        ]
    ),
    target!(
        mms_carriage,
        [
            with_head(carriage::write(&pdu(), &wap::message())),
            with_head(Standing::Denied("why".into()).write()),
            "message/external-body; access-type=URL; URL=\"http://a/\"\nContent-Type: a/b\r\n",
        ]
    ),
];

fn user() -> Aor {
    "sip:a@b".parse().expect("an address")
}

fn sip(input: &[u8]) -> Option<()> {
    let source = ([192, 0, 2, 1], 5060).into();
    let request = match Message::read(input) {
        Ok(Message::Request(request)) => request,
        Ok(Message::Response(response)) => {
            Challenge::of(&response, "c")
                .map(|mut challenge| challenge.answer(("u", "p"), "BYE", "sip:b"));
            Dialog::opened(&Request::new("INVITE", "sip:a@b", &user(), "1"), &response)
                .request("BYE")
                .write("v");
            return Some(());
        }
        Err(faulty) => {
            faulty.owed.map(|(request, code)| request.response(code, source, "t").write());
            return None;
        }
    };
    let response = request.response(200, source, "t");
    let answer = Message::read(&response.write());
    assert!(
        matches!(&answer, Ok(Message::Response(again)) if again.headers.call_id() == request.headers.call_id()),
        "{answer:?}"
    );
    Dialog::accepted(&request, &response).request("BYE").write("v");
    let mut record = User::default();
    record.take_register(&request, time());
    record.take_options(&user(), &request, time());
    let _ = (request.headers.asserted().count(), push::is_marked(&request.headers));
    [Mode::Pager, Mode::Session]
        .map(|mode| push::extract(&request.headers, &request.body, mode).ok())[0]
        .take()
        .map(drop)
}

fn sip_stream(input: &[u8]) -> Option<()> {
    let splitter = || {
        let mut splitter = Splitter::default();
        move |input: &mut BytesMut| splitter.next(input)
    };
    frames(input, splitter).first().map(drop)
}

fn msrp(input: &[u8]) -> Option<()> {
    let splitter = || {
        let mut splitter = relay::Splitter::new(1 << 20);
        move |input: &mut BytesMut| splitter.next(input)
    };
    let all = frames(input, splitter);
    for frame in &all {
        let _ = (frame.range(), frame.status(), frame.headers.get("To-Path").map(relay::session));
        if let Some(response) = frame.response(200) {
            settles(&response, relay::Frame::write, |bytes| frames(bytes, splitter).pop());
        }
    }
    all.first().map(drop)
}

fn msrp_offer(input: &[u8]) -> Option<()> {
    let offer = Description::read(input)?;
    let _ = (offer.accepts("a/b"), offer.file.size(), offer.file.modified());
    Some(())
}

fn reginfo(input: &[u8]) -> Option<()> {
    let mut record = User::default();
    record.take_reginfo(&user(), input, time()).ok()?;
    agrees(
        &record,
        |record| serde_json::to_vec(record).expect("JSON"),
        |json| serde_json::from_slice(json).ok(),
    );
    Some(())
}

fn pdu() -> Pdu {
    Pdu::new(Kind::SEND_REQ, Some("t"))
        .with(Field::From, "a@b")
        .with(Field::To, "+1555/TYPE=PLMN")
        .with(Field::Subject, "é")
        .with(Field::Class, 0)
        .with(Field::Date, Value::Date(time()))
        .with(Field::Expiry, Value::Delay(60))
        .with(Field::DeliveryTime, Value::Date(time()))
        .with(Field::Size, Value::Number(70_000))
}

fn mms(input: &[u8]) -> Option<()> {
    let pdu = Pdu::read(input).ok()?;
    let _ = (pdu.headers(), pdu.time(Field::Expiry, time()), pdu.time(Field::DeliveryTime, time()));
    let essence = |pdu: &Pdu| (pdu.kind(), pdu.body.clone());
    assert_eq!(Pdu::read(&pdu.write()).ok().as_ref().map(essence), Some(essence(&pdu)), "{pdu:?}");
    Some(())
}

fn mms_carriage(input: &[u8]) -> Option<()> {
    let (content_type, body) = headed(input)?;
    let read = [
        carriage::read(content_type, body).is_ok(),
        Standing::read(body).is_some(),
        Reference::read(content_type, body).is_some(),
    ];
    read.contains(&true).then_some(())
}
