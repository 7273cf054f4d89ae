use super::*;
use crate::proto::time::Time;

fn sample() -> Pdu {
    let mut pdu = Pdu::new(Kind::SEND_REQ, Some("t"))
        .with(Field::From, "")
        .with(Field::To, "b@c")
        .with(Field::Subject, "é")
        .with(Field::Expiry, Value::Delay(256))
        .with(Field::Date, Value::Date(Time::from_timestamp(1, 0).unwrap()))
        .with(Field::ReadReport, YES);
    (pdu.content_type, pdu.body) = (Some("text/plain".into()), b"hi".into());
    pdu
}

#[test]
fn a_pdu_has_the_octets_of_wap_209() {
    let bytes = b"\x8c\x80\x98t\0\x8d\x91\x89\x01\x81\x97b@c\0\x96\x05\xea\x7f\xc3\xa9\0\x88\x04\x81\x02\x01\0\x85\x01\x01\x90\x80\x84\x83hi";
    assert_eq!(sample().write(), bytes);
    assert_eq!(Pdu::read(bytes), Ok(sample()));
    let foreign = Pdu::read(b"\x8c\x80X-Own\0x\0\xa2\x80\x96\x04\x84\x7f\xe9\0").unwrap();
    assert_eq!(foreign.text(Field::Subject), Some("é"));
}

#[test]
fn each_form_of_address_names_its_party() {
    for (text, written) in [
        ("+1-555-0100/TYPE=PLMN", "+15550100/TYPE=PLMN"),
        ("tel:+15550100", "+15550100/TYPE=PLMN"),
        ("Bob <bob@Example.org>", "bob@example.org"),
        ("sip:bob@127.0.0.1:5070", "bob@127.0.0.1:5070"),
        ("news/TYPE=USER", "news"),
    ] {
        let party: Party = text.parse().unwrap();
        assert_eq!((party.to_string(), written.parse()), (written.into(), Ok(party)));
    }
    assert!("bob@".parse::<Party>().is_err());
}

#[test]
fn a_damaged_pdu_is_refused_or_comes_out_as_it_went_in() {
    let (mut rng, mut read) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..10_000 {
        let mut bytes = sample().write();
        let at = rng.usize(..bytes.len());
        bytes.splice(at..(at + rng.usize(..3)).min(bytes.len()), [rng.u8(..)]);
        if let Ok(pdu) = Pdu::read(&bytes) {
            assert_eq!(
                Pdu::read(&pdu.write()).map(|again| again.headers()),
                Ok(pdu.headers()),
                "{bytes:x?}"
            );
            let _ = crate::proto::wap::wsp::multipart::read(&bytes[at..]);
            read += 1;
        }
    }
    assert!(read > 1000);
}
