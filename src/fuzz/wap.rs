//! WAP's formats, and SMS, cell broadcast and OTA-HTTP, which carry them.

use rusmpp::{Command, CommandStatus};

use super::*;
use crate::proto::cbs::cbsp::{Frame, Kind, PeriodCoding};
use crate::proto::cbs::terminal::Terminal;
use crate::proto::cbs::{Category, Cell, CellMessage, Dcs, Form, Period, Ports, Serial, StandIn};
use crate::proto::limits;
use crate::proto::mime::Headers;
use crate::proto::ota_http::auth::{self, Challenge, Claim};
use crate::proto::ota_http::{self, Cpi};
use crate::proto::push::seal::Secrets;
use crate::proto::push::sia::Sir;
use crate::proto::push::{Message, link};
use crate::proto::smpp::{self as sms_centre, Receipt, ReceiptIds, Submission};
use crate::proto::wap::sms::{Reassembly, Segmenting};
use crate::proto::wap::wbxml::{self as binary_xml, Language};
use crate::proto::wap::wsp::session::{Capabilities, Pdu};
use crate::proto::wap::wsp::{self, Version, multipart};
use crate::proto::wap::wtp::{Class, Event, Wtp};

const SI: &str = "text/vnd.wap.si";
const INDICATION: &str = "<si><indication href='http://www.a.com/' si-id='pushcast-link:1' created='2027-01-15T08:00:00Z' action='delete' x='y'>é<b/></indication></si>";

pub(super) const ALL: &[Target] = &[
    target!(
        wbxml_source,
        [INDICATION, documents::PROVISIONING, "<sl href='https://a.org/' action='cache'/>"]
    ),
    target!(
        wbxml,
        [
            compiled(SI, INDICATION),
            compiled("text/vnd.wap.connectivity-xml", documents::PROVISIONING),
            b"\x01\x05\x04\x02\xe9\0\x45\x83\0\x02\x81\x20\x01"
        ]
    ),
    target!(wsp_push, [datagram(), wsp::write_unit_push(1, &message(), Version::V1_6)]),
    target!(wsp_session, || {
        let (capabilities, headers) = (
            || Capabilities {
                client_sdu: 1400,
                options: 0xe0,
                outstanding_pushes: 2,
                lists: [true, false],
            },
            || message().headers,
        );
        let all = [
            Pdu::Connect(capabilities(), headers()),
            Pdu::ConnectReply(300, capabilities(), headers()),
            Pdu::Resume(1, headers()),
            Pdu::Suspend(1),
            Pdu::Reply(true),
            Pdu::Push { is_confirmed: true, message: message() },
        ];
        all.iter().map(Pdu::write).collect()
    }),
    target!(
        wsp_multipart,
        [multipart::write(&[
            message(),
            Message { content_type: "a/b".into(), ..Message::default() }
        ])]
    ),
    target!(
        wtp,
        [
            join([
                &b"\x0e\0\x01\x12\x01\x10"[..],
                b"\x18\0\x01",
                b"\x98\x80\x01\x0a\x01\x02",
                b"\x21\x80\x02\xed"
            ]),
            join([
                &b"\x0c\0\x05\x11a"[..],
                b"\x2a\0\x05\x01b",
                b"\0\x03\x18\x80\x01\x05\x0e\0\x06\0c",
                b"\x38\x80\x01\x01\0"
            ]),
        ]
    ),
    target!(
        sir,
        [Sir {
            wsp: vec![([192, 0, 2, 1], 9201).into()],
            http: vec![([1u16; 8], 80).into()],
            sip: vec!["sip:a@b".into()]
        }
        .message()
        .body]
    ),
    target!(sms, || [true, false]
        .map(|is_wide| join(Segmenting { is_wide, most: 9 }.cut(&datagram(), 1).expect("it fits")))
        .into()),
    target!(smpp, smpp_samples),
    target!(cell_broadcast, || [Form::Gsm, Form::Umts]
        .map(|form| join(cell_message().write(form)))
        .into()),
    target!(cbsp, cbsp_samples),
    target!(ota_http_entity, || {
        let mut packed = Message { body: vec![b'x'; 200], ..message() };
        packed.deflate();
        let chunked = "HTTP/1.1 200 OK\r\nContent-Type: a/b\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n";
        vec![ota_http::write_entity(&message()), ota_http::write_entity(&packed), chunked.into()]
    }),
    target!(
        ota_http_header,
        [
            r#"Digest realm="r", nonce="n", username="u", response="00", x-wap-auth-status=failed_retry"#,
            "Basic dTpw",
            "Basic realm=\"r\"",
            "2.0, 1.*",
            "400 Accepted",
        ]
    ),
];

pub(super) fn compiled(content_type: &str, source: &str) -> Vec<u8> {
    let language = Language::of_source(content_type).expect("a language");
    language.compile(source.as_bytes(), "").expect("a sound sample")
}

/// With a header of each form.
pub(super) fn message() -> Message {
    let headers = [
        ("X-Wap-Application-Id", "x-wap-application:wml.ua"),
        ("Date", "Tue, 31 Jul 2001 10:13:00 GMT"),
        ("Content-Language", "en"),
        ("Cache-Control", "max-age=5, no-cache"),
        ("Push-Flag", "3"),
        ("Content-Disposition", "attachment; filename=a.txt"),
        ("Content-MD5", "AAAAAAAAAAAAAAAAAAAAAA=="),
        ("Accept", "text/*;q=0.5"),
        ("Content-ID", "<a>"),
        ("X-Other", "b"),
    ];
    Message {
        content_type: "text/plain; charset=utf-8; sec=1; mac=00FF; name=\"a b\"".into(),
        headers: headers
            .iter()
            .fold(Headers::default(), |all, (name, value)| all.with(name, value)),
        body: b"hello".into(),
    }
}

fn datagram() -> Vec<u8> {
    wsp::write_unit_push(1, &message(), Version::ASSUMED)
}

fn wbxml_source(input: &[u8]) -> Option<()> {
    let languages =
        [SI, "text/vnd.wap.sl", "text/vnd.wap.connectivity-xml"].map(Language::of_source);
    let compiled =
        languages.iter().flatten().find_map(|language| language.compile(input, "").ok())?;
    wbxml(&compiled)
}

fn wbxml(input: &[u8]) -> Option<()> {
    let language = Language::of_source(SI)?;
    link::read(&Message {
        content_type: language.compiled_type.into(),
        body: input.into(),
        ..Message::default()
    });
    binary_xml::decompile(input, language).ok().map(|xml| is_xml(&xml))
}

fn wsp_push(input: &[u8]) -> Option<()> {
    let read = |input: &[u8]| wsp::read_unit_push(input).ok();
    let mut message = read(input)?;
    for version in [Version::V1_1, Version::V1_6] {
        let again = read(&wsp::write_unit_push(1, &message, version));
        assert_eq!(again.as_ref().map(|again| &again.body), Some(&message.body), "{message:?}");
    }
    let _ =
        Secrets { pin: Some("1234".into()), imsi: Some("001010123456789".into()), netwpin: true }
            .verify(&message);
    message.inflate(&limits::RESPONSE_SIZE).ok()
}

fn wsp_session(input: &[u8]) -> Option<()> {
    let pdu = Pdu::read(input).ok()?;
    let again = Pdu::read(&pdu.write());
    assert_eq!(
        again.as_ref().ok().map(std::mem::discriminant),
        Some(std::mem::discriminant(&pdu)),
        "{pdu:?}"
    );
    Some(())
}

fn wsp_multipart(input: &[u8]) -> Option<()> {
    let parts = multipart::read(input).ok()?;
    let bodies = |parts: Vec<Message>| parts.into_iter().map(|part| part.body).collect::<Vec<_>>();
    assert_eq!(multipart::read(&multipart::write(&parts)).ok().map(bodies), Some(bodies(parts)));
    Some(())
}

/// Whatever has come, every transaction ends.
fn wtp(input: &[u8]) -> Option<()> {
    let (mut wtp, now, mut is_invoked) = (Wtp::new(1), now().instant, false);
    (0..2).for_each(|_| _ = wtp.invoke(Class::Acknowledged, b"push", now));
    for datagram in datagrams(input) {
        for event in wtp.receive(datagram, now).into_iter().flatten() {
            if let Event::Invoked(tid, class, _) = event {
                wtp.answer(tid, (class == Class::WithResult).then_some(b"result"), now);
                is_invoked = true;
            }
        }
    }
    assert!((0..1000).any(|_| wtp.deadline().map(|due| wtp.tick(due)).is_none()));
    is_invoked.then_some(())
}

fn sir(input: &[u8]) -> Option<()> {
    let read = |input: &[u8]| Sir::read(input).ok();
    read(input).map(|sir| settles(&sir, |sir| sir.message().body, read))
}

fn sms(input: &[u8]) -> Option<()> {
    let mut reassembly = Reassembly::default();
    datagrams(input)
        .filter_map(|data| reassembly.add("1", data, now().instant).ok()?)
        .last()
        .map(drop)
}

fn smpp_samples() -> Vec<Vec<u8>> {
    let submission = Submission {
        from: "News",
        to: "+15550100",
        data: b"\x06\x05\x04\x0b\x84\x23\xf0hi",
        valid_until: Some(time()),
        is_urgent: true,
        wants_receipt: true,
    };
    let pdus = [
        sms_centre::bind("a", "b", "c", true),
        submission.into(),
        Receipt::delivered("16", &Default::default()),
    ];
    let write = |pdu| {
        let mut out = BytesMut::new();
        sms_centre::put(&mut out, &Command::new(CommandStatus::EsmeRok, 1, pdu));
        out.to_vec()
    };
    pdus.map(write).into()
}

fn smpp(input: &[u8]) -> Option<()> {
    let commands = frames(input, || {
        |stream: &mut BytesMut| sms_centre::take(stream).map(|taken| taken.map(Result::ok))
    });
    for pdu in commands.iter().flatten().filter_map(Command::pdu) {
        match pdu {
            rusmpp::Pdu::SubmitSm(submit) => {
                drop((sms_centre::user_data(submit), Receipt::delivered("1", submit)))
            }
            rusmpp::Pdu::DeliverSm(deliver) => drop(
                [ReceiptIds::Decimal, ReceiptIds::Hexadecimal]
                    .map(|ids| Receipt::read(deliver, ids)),
            ),
            _ => {}
        }
    }
    commands.into_iter().next()?.map(drop)
}

fn cell_message() -> CellMessage {
    let id = "1001".parse().expect("a message ID");
    CellMessage {
        id,
        serial: Serial(0x4010),
        dcs: Dcs::DEFAULT,
        pages: Ports::EveryPage.paginate(&datagram()),
    }
}

fn cell_broadcast(input: &[u8]) -> Option<()> {
    let mut terminal = Terminal::default();
    datagrams(input).filter_map(|unit| terminal.hear(unit, now().instant).ok()?).last().map(drop)
}

fn cbsp_samples() -> Vec<Vec<u8>> {
    let CellMessage { id, serial, dcs, pages } = cell_message();
    let cell: Cell = "901-70-0017-002A".parse().expect("a cell");
    let request = Frame {
        id: Some(id),
        new_serial: Some(serial),
        cells: vec![cell],
        category: Some(Category::Normal),
        period: Some(Period::DEFAULT),
        count: Some(3),
        dcs: Some(dcs),
        pages,
        ..Frame::new(Kind::WRITE)
    };
    let kill = Frame {
        id: Some(id),
        old_serial: Some(serial),
        cells: vec![cell],
        ..Frame::new(Kind::KILL)
    };
    let keep_alive =
        Frame { keep_alive: Some(Duration::from_secs(30)), ..Frame::new(Kind::KEEP_ALIVE) };
    let requests = [kill.clone(), request, kill, keep_alive];
    let mut controller = StandIn::default();
    let answers: Vec<_> = requests
        .iter()
        .filter_map(|request| controller.handle(request, now().instant).0)
        .chain([StandIn::greeting()])
        .collect();
    [&requests[..], &answers]
        .map(|all| all.iter().flat_map(|frame| frame.write(PeriodCoding::Plain)).collect())
        .into()
}

fn cbsp(input: &[u8]) -> Option<()> {
    let (frames, mut controller) = (frames(input, || Frame::take), StandIn::default());
    for frame in &frames {
        let (answer, broadcast) = controller.handle(frame, now().instant);
        broadcast.map(|message| [Form::Gsm, Form::Umts].map(|form| message.write(form)));
        if let Some(answer) = answer {
            settles(
                &answer,
                |frame| frame.write(PeriodCoding::Plain),
                |bytes| Frame::take(&mut bytes.into()).ok()?,
            );
        }
    }
    frames.first().map(drop)
}

fn ota_http_entity(input: &[u8]) -> Option<()> {
    let message = ota_http::read_entity(input, &limits::RESPONSE_SIZE).ok()?;
    assert!(message.body.len() <= input.len().max(1 << 16));
    Some(())
}

fn ota_http_header(input: &[u8]) -> Option<()> {
    let header = text(input)?;
    let names = Cpi::read(&Headers::default()).headers();
    let cpi =
        Cpi::read(&names.iter().fold(Headers::default(), |all, (name, _)| all.with(name, header)));
    let _ = (cpi.tag(), cpi.accepts("a/b"), cpi.has_application(None), auth::failure(header));
    let (challenge, claim) = (Challenge::read(header), Claim::read(header));
    if let Some(challenge) = &challenge {
        claim.as_ref().map(|claim| claim.proves(challenge, "p", "POST"));
        challenge.answer("u", "p", "POST");
    }
    let is_known = challenge.is_some() || claim.is_some() || ota_http::speaks_ours(header);
    ota_http::status(header).map(drop).or(is_known.then_some(()))
}
