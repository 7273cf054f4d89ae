//! The receiver's limits on FLUTE.

use std::io::Write;
use std::net::UdpSocket;

use super::{assert_names, confined_receiver};
use crate::support::controller::unhex;
use crate::support::packets::*;
use crate::support::*;

/// What the receiver says of these packets, after which a sound file must still arrive.
fn said_of(packets: Packets, line: &str) -> String {
    let site = Site::new();
    site.write("a.pcap", pcap(unix_now(), &[packets, file(65_000, "sound", b"hi")].concat()));
    let ended = confined_receiver(&site, &format!("a.pcap {line}")).wait();
    site.assert_holds("out/sound", "hi");
    ended.stderr
}

fn instance(attributes: &str, files: &str) -> Packets {
    let expires = unix_now().wrapping_add(2_208_989_400);
    fdt(
        1,
        format!(r#"<FDT-Instance Expires="{expires}" {attributes}>{files}</FDT-Instance>"#)
            .as_bytes(),
    )
}

fn entries(count: usize) -> String {
    let entry = |toi| format!(r#"<File TOI="{toi}" Content-Location="{toi}" Content-Length="9"/>"#);
    (1..=count).map(entry).collect()
}

#[test]
fn what_is_past_a_limit_is_named_and_harms_no_other_file() {
    let beginnings = |count| (1..=count).map(|id| fdt(id, &[b' '; 2000]).remove(0)).collect();
    let undescribed = |esi: u32| {
        [&[0x10, 0x10, 3, 0, 0, 0, 0, 0, 0, 1, 0, 1][..], &esi.to_be_bytes(), &[0; 1000]].concat()
    };
    let mut zeros = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    zeros.write_all(&vec![0; 2_000_000]).unwrap();
    let zeros = zeros.finish().unwrap();
    let packed = format!(
        r#"<File TOI="1" Content-Location="a" Content-Encoding="gzip" Transfer-Length="{}"/>"#,
        zeros.len()
    );
    let alternates = "<Alternate-Content-Location>http://a/</Alternate-Content-Location>".repeat(5);
    // One block in 100 sub-blocks, with an alignment of 1.
    let crumbs = r#"<File TOI="1" Content-Location="a" Content-Length="9000" FEC-OTI-FEC-Encoding-ID="6"
        FEC-OTI-Encoding-Symbol-Length="1000" FEC-OTI-Scheme-Specific-Info="AQBkAQ=="/>"#;
    // The first of 9,000 symbols of 4 bytes, in one block of RaptorQ.
    let coded = unhex(
        "10100806 00000000 00010000 c0100001 4004 0000008ca0 00 0004 01 0001 04 0000 00000000 20202020",
    );
    let cases: [(&str, &str, Packets); 12] = [
        ("fdt_block", "", vec![coded]),
        ("fdt_size", "", fdt(1, &vec![b' '; 17_000_000])[..9].into()),
        ("fdt_files", "100", instance("", &entries(101))),
        ("fdt_text", "", file(1, &"a".repeat(9000), b"x")),
        (
            "fdt_alternates",
            "",
            instance("", &entries(1).replace("/>", &format!(">{alternates}</File>"))),
        ),
        ("fdt_defaults", "", instance(&format!(r#"Content-Type="a/{}""#, "b".repeat(300)), "")),
        ("sub_blocks", "", instance("", crumbs)),
        ("undeclared_size", "1MiB", [instance("", &packed), object(1, &[], &zeros)].concat()),
        ("partial_fdts", "", beginnings(300)),
        ("partial_fdt_size", "100kB", beginnings(200)),
        ("held_size", "", (0..17_000).map(undescribed).collect()),
        ("state_size", "100kB", instance("", &entries(1000))),
    ];
    for (key, lowered, packets) in cases {
        let line =
            if lowered.is_empty() { String::new() } else { format!("--limit {key}={lowered}") };
        assert_has(&said_of(packets, &line), &format!("(limits.{key})"));
    }
}

#[test]
fn a_capture_has_only_so_many_interfaces() {
    let block =
        |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let section = block(&[0x0a0d_0d0a, 28, 0x1a2b_3c4d, 1, u32::MAX, u32::MAX, 28]);
    let site = Site::new();
    site.write("a.pcapng", [section, block(&[1, 20, 101, 0, 20]).repeat(4097)].concat());
    assert_names(&mut confined_receiver(&site, "a.pcapng"), ["capture_interfaces"]);
}

#[test]
fn only_so_many_unfinished_files_are_kept_for_the_next_run() {
    let (site, address) = (Site::new(), format!("127.0.0.1:{}", free_port()));
    let (mut receiver, socket) = (
        site.receiver(&format!("flute://{address} --out out")),
        UdpSocket::bind("127.0.0.1:0").unwrap(),
    );
    let digest = r#"Content-MD5="SfaKXIST7CwL9ImCHCH8Ow==""#;
    let files = [1, 2].map(|n| {
        file_until(unix_now() + 600, n, &n.to_string(), digest, &noise(n.into(), 3_000_000))
    });
    eventually("both had been noted", || {
        for packet in files.iter().flat_map(|packets| &packets[..2000]) {
            socket.send_to(packet, &address).unwrap();
        }
        (site.path("out/.pushcast/unfinished").read_dir().ok()?.count() >= 4).then_some(())
    });
    receiver.stop();
    receiver = confined_receiver(&site, &format!("flute://{address} --limit resumable_files=1"));
    assert_names(&mut receiver, ["resumable_files"]);
}
