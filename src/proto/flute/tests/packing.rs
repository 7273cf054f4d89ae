//! Content encodings and digests.

use super::*;

const TEXT: &[u8] = &[b'x'; 5000];

fn packed_file(encoding: &str, packed: &[u8], len: usize, digest: &str) -> Packets {
    let attributes =
        format!(r#"Content-Encoding="{encoding}" Transfer-Length="{}" {digest}"#, packed.len());
    [fdt(1, &entry_with(1, "a", len, &attributes)), data(1, packed)].concat()
}

#[track_caller]
fn assert_refused(listener: &mut Listener, packets: Packets, fault: Fault) {
    listener.hear(packets).assert_got(&[]);
    assert_eq!(listener.faults, std::slice::from_ref(&fault));
    assert_eq!(listener.incomplete(), [fault]);
}

#[test]
fn files_are_unpacked_and_the_digest_may_cover_either_form() {
    for (format, name) in [
        ("gzip", "gzip"),
        ("gzip", "GZIP"),
        ("zlib", "deflate"),
        ("zlib", "zlib"),
        ("raw", "deflate"),
    ] {
        let packed = compress(format, TEXT);
        for digest in [md5_attribute(TEXT), md5_attribute(&packed), String::new()] {
            Listener::new()
                .hear(packed_file(name, &packed, TEXT.len(), &digest))
                .assert_got(&[("a", TEXT)]);
        }
    }
}

#[test]
fn compressed_fdts_are_read() {
    for (code, format) in [(1, "zlib"), (2, "raw"), (3, "gzip")] {
        let packed = compress(format, document(60, &entry(1, "a", b"hi")).as_bytes());
        let packets = [raw_fdt(1, &[193, code, 0, 0], &packed), data(1, b"hi")];
        Listener::new().hear(packets.concat()).assert_got(&[("a", b"hi")]);
    }
}

#[test]
fn a_wrong_digest_delivers_nothing_and_a_good_pass_then_does() {
    let mut listener = Listener::new();
    let spoiled = [fdt(1, &entry(1, "a", b"good")), data(1, b"evil")].concat();
    assert_refused(&mut listener, spoiled, Fault::WrongDigest);
    listener.hear(data(1, b"good")).assert_got(&[("a", b"good")]);

    let packed = packed_file("gzip", &compress("gzip", TEXT), TEXT.len(), &md5_attribute(b"other"));
    assert_refused(&mut Listener::new(), packed, Fault::WrongDigest);
    assert_refused(
        &mut Listener::new(),
        fdt(1, &entry_with(1, "a", 0, &md5_attribute(b"x"))),
        Fault::WrongDigest,
    );
}

#[test]
fn gzip_never_unpacks_to_more_or_less_than_was_declared() {
    for declared in [0, 4999, 5001] {
        let packets = packed_file("gzip", &compress("gzip", TEXT), declared, "");
        assert_refused(&mut Listener::new(), packets, Fault::WrongLength);
    }
}

#[test]
fn the_size_limit_holds_with_or_without_a_declared_length() {
    let (config, packed) =
        (receiver::Config { max_file_size: 4000, ..Default::default() }, compress("gzip", TEXT));
    let undeclared = format!(
        r#"<File TOI="1" Content-Location="a" Content-Encoding="gzip" Transfer-Length="{}"/>"#,
        packed.len()
    );
    let cases = [
        [fdt(1, &undeclared), data(1, &packed)].concat(),
        packed_file("gzip", &packed, 5000, ""),
        announced(1, 1, "a", TEXT),
    ];
    for packets in cases {
        assert_refused(&mut Listener::with(config), packets, Fault::TooLarge(4000));
    }
}

#[test]
fn damaged_data_and_unknown_encodings_are_named() {
    let packed = compress("gzip", TEXT);
    let cut = packed_file("gzip", &packed[..packed.len() - 5], TEXT.len(), "");
    assert_refused(&mut Listener::new(), cut, Fault::Damaged);
    assert_refused(
        &mut Listener::new(),
        packed_file("br", &packed, TEXT.len(), ""),
        Fault::UnknownEncoding,
    );
}
