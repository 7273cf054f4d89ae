//! The interop suite has Wireshark read every kind of header that we write.

use super::*;
use crate::proto::mime::Headers;
use crate::proto::text::hex;

fn message(content_type: &str, headers: &[(&str, &str)]) -> Message {
    let headers =
        headers.iter().fold(Headers::default(), |all, (name, value)| all.with(name, value));
    Message { content_type: content_type.into(), headers, body: Vec::new() }
}

#[test]
fn codes_are_used_from_the_version_that_has_them() {
    let head = |message: &Message, version| hex(&write_unit_push(1, message, version)[3..]);
    for (content_type, version, expected) in [
        ("application/vnd.wap.sic; charset=UTF-8", Version::V1_2, "03ae81ea".into()),
        ("application/vnd.wap.mms-message", Version::V1_4, "be".into()),
        ("text/css", Version::V1_3, hex(b"text/css\0")),
        ("application/vnd.omaloc-supl-init", Version::V1_6, "03020312".into()),
    ] {
        assert_eq!(head(&message(content_type, &[]), version), expected);
    }
    let cached = message(
        "text/plain",
        &[("cache-control", "no-transform"), ("X-Wap-Application-Id", "9056")],
    );
    let heads = [Version::V1_2, Version::V1_3, Version::V1_4].map(|version| head(&cached, version));
    assert_eq!(heads, ["838888af029056", "83bd88af029056", "83c788af029056"]);
}

fn varied() -> Message {
    message(
        "a/b; charset=utf-8; sec=1; mac=0A; x=\"y; z\"",
        &[
            ("Content-Disposition", "attachment; filename=\"é b.txt\""),
            ("Content-Disposition", "inline"),
            ("Content-Language", "fr"),
            ("Content-Language", "fr-CA"),
            ("Cache-Control", "max-age=300"),
            ("Expires", "Fri, 15 Jan 2027 08:00:00 GMT"),
            ("Expires", "0"),
            ("ETag", "\"1\""),
            ("Content-Location", "é"),
            ("X-Wap-Application-Id", "x-wap-application:mms.ua"),
            ("X-Wap-Application-Id", "x-a:b"),
            ("Push-Flag", "101"),
            ("Content-ID", "<a@b>"),
            ("X-Empty", ""),
            ("Encoding-Version", "1.4"),
            ("Warning", "199 a \"b\""),
        ],
    )
}

#[test]
fn every_header_keeps_its_meaning_in_every_version() {
    for version in [Version::V1_1, Version::V1_2, Version::V1_6] {
        assert_eq!(read_unit_push(&write_unit_push(1, &varied(), version)), Ok(varied()));
    }
}

#[test]
fn unknown_headers_and_other_code_pages_are_passed_over() {
    let pdu = b"\x01\x06\x0d\x83\xf0\x02ab\x7f\x10\x8d\x81\x01\x8d\x82\x01bodies";
    assert_eq!(
        read_unit_push(pdu),
        Ok(Message { body: b"bo".into(), ..message("text/plain", &[("Content-Length", "2")]) })
    );
}

#[test]
fn damaged_pushes_never_give_a_header_a_line_break() {
    let (whole, mut random) =
        (write_unit_push(1, &varied(), Version::V1_6), fastrand::Rng::with_seed(1));
    for _ in 0..20_000 {
        let mut damaged = whole.clone();
        (0..random.usize(1..4)).for_each(|_| damaged[random.usize(..whole.len())] = random.u8(..));
        if let Ok(Message { content_type, headers, .. }) = read_unit_push(&damaged) {
            assert!(
                !format!(
                    "{content_type}{}",
                    headers.iter().flat_map(|(n, v)| [n, v]).collect::<String>()
                )
                .contains('\n')
            );
        }
    }
}
