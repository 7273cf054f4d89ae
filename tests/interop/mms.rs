//! Real networks' MMS PDUs, as our receiver reads them and as Wireshark does.

use std::collections::BTreeMap;
use std::fs;

use crate::capture::Capture;
use crate::reference;
use crate::support::sip::Core;
use crate::support::*;

/// Our name for each field, and Wireshark's.
const FIELDS: [(&str, &str); 22] = [
    ("X-Mms-Message-Type", "X-Mms-Message-Type"),
    ("X-Mms-Transaction-Id", "X-Mms-Transaction-ID"),
    ("X-Mms-MMS-Version", "X-Mms-MMS-Version"),
    ("Message-ID", "Message-Id"),
    ("Date", "Date"),
    ("From", "From"),
    ("To", "To"),
    ("Subject", "Subject"),
    ("X-Mms-Content-Location", "X-Mms-Content-Location"),
    ("X-Mms-Delivery-Report", "X-Mms-Delivery-Report"),
    ("X-Mms-Expiry", "X-Mms-Expiry"),
    ("X-Mms-Message-Class", "X-Mms-Message-Class"),
    ("X-Mms-Message-Size", "X-Mms-Message-Size"),
    ("X-Mms-Priority", "X-Mms-Priority"),
    ("X-Mms-Read-Status", "X-Mms-Read-Status"),
    ("X-Mms-Report-Allowed", "X-Mms-Report-Allowed"),
    ("X-Mms-Response-Status", "Response-Status"),
    ("X-Mms-Response-Text", "Response-Text"),
    ("X-Mms-Retrieve-Status", "X-Mms-Retrieve-Status"),
    ("X-Mms-Retrieve-Text", "X-Mms-Retrieve-Text"),
    ("X-Mms-Status", "Status"),
    ("X-Mms-Read-Report", "X-Mms-Read-Report"),
];

#[test]
fn every_sample_is_read_as_wireshark_reads_it() {
    let walk = walkdir::WalkDir::new(reference("push/mms"))
        .sort_by_file_name()
        .into_iter()
        .map(Result::unwrap);
    let samples: Vec<_> = walk
        .filter(|entry| entry.file_type().is_file())
        .map(|entry| fs::read(entry.path()).unwrap())
        .collect();
    assert!(samples.len() >= 14);
    let (site, port) = (Site::new(), free_port());
    let mut receiver = site
        .receiver(&format!("wsp://127.0.0.1:{port} --out out --json --count {}", samples.len()));
    let (core, capture) = (
        Core::on("127.0.0.1", ([127, 0, 0, 1], port).into()),
        Capture::start(&site, &format!("udp port {port}"), ""),
    );
    for (index, sample) in samples.iter().enumerate() {
        // A WSP push of the type and the application of MMS, under a name.
        core.send_bytes(&[b"\x01\x06\x0a\xbe\xaf\x84\x8ea.mms\0", &sample[..]].concat());
        receiver.await_nth(index + 1, "\"bearer\"");
    }
    capture.await_packet(&format!("frame.number == {}", samples.len()));
    let line = format!(
        "-r capture -d udp.port=={port},wsp -d udp.port=={},wsp -O mmse",
        core.address().port()
    );
    let theirs = Process::start(site.command("tshark", &line).env("TZ", "UTC")).wait().ok().stdout;
    let theirs: Vec<_> = theirs.split("MMS Message Encapsulation").skip(1).collect();
    let ours = receiver.wait().ok().json();
    assert_eq!(theirs.len(), ours.len());

    for (tree, ours) in theirs.into_iter().zip(ours) {
        let ours: BTreeMap<String, String> =
            serde_json::from_value::<Vec<_>>(ours["headers"].clone())
                .unwrap()
                .into_iter()
                .collect();
        let is_field =
            |name: &&String| !["Content-Location", "X-Wap-Application-Id"].contains(&&***name);
        assert!(
            ours.keys().filter(is_field).all(|name| FIELDS.iter().any(|(known, _)| known == name)),
            "{ours:?}"
        );
        for (name, label) in FIELDS {
            let shown = tree.lines().find_map(|line| {
                line.strip_prefix("    ")?.strip_prefix(label)?.strip_prefix(": ")
            });
            assert!(
                ours.contains_key(name) == shown.is_some()
                    && ours.get(name).zip(shown).is_none_or(|(ours, shown)| agree(ours, shown)),
                "{name}: {ours:?}\n{tree}"
            );
        }
    }
}

fn agree(ours: &str, shown: &str) -> bool {
    let date = chrono::NaiveDateTime::parse_from_str(shown, "%b %e, %Y %H:%M:%S%.f UTC").ok();
    let word = shown.split_once(" (0x").map_or(shown, |(word, _)| word);
    word.replace("ized", "ised").eq_ignore_ascii_case(ours)
        // It heeds no character set, and has a mark for each octet that is not ASCII.
|| shown.strip_prefix("\\177") == Some(&String::from_iter(ours.bytes().map(|b| if b.is_ascii() { b as char } else { '\u{fffd}' })))
|| shown.ends_with(&format!("({ours})"))
        || shown == format!("{ours}.000000000 seconds")
        || (ours.is_empty() && shown == "<insert address>")
        || date.is_some_and(|date| date.format("%a, %d %b %Y %H:%M:%S GMT").to_string() == ours)
}
