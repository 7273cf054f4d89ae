//! Every FDT and SDP that other makers' programs left in the reference folder.

use crate::reference;
use crate::support::packets::{fdt, pcap, unix_now};
use crate::support::*;

fn texts_with(mark: &str) -> Vec<String> {
    let files = walkdir::WalkDir::new(reference("flute"))
        .sort_by_file_name()
        .into_iter()
        .map(Result::unwrap);
    let samples =
        files.filter(|file| file.path().extension().is_some_and(|e| e != "md" && e != "xsd"));
    let texts = samples
        .map(|file| String::from_utf8_lossy(&std::fs::read(file.path()).unwrap()).into_owned());
    texts.filter(|text| text.contains(mark)).collect()
}

#[test]
fn every_fdt_gives_the_files_that_xmllint_finds_in_it() {
    let documents = texts_with("<FDT-Instance");
    assert!(documents.len() >= 4);
    for document in documents {
        let site = Site::new();
        site.write("fdt.xml", &document);
        site.write("fdt.pcap", pcap(unix_now(), &fdt(1, document.as_bytes())));
        let found = site
            .run("xmllint", "--nonet fdt.xml --xpath //*[local-name()='File']/@Content-Location")
            .stdout;
        let expected: Vec<_> = found.split('"').skip(1).step_by(2).collect();
        assert_eq!(expected.len(), document.matches("<File ").count());

        let report = site.run(RECEIVER, "fdt.pcap --out out --ignore-expiry").stderr;
        let announced = report.lines().filter_map(|line| {
            line.strip_prefix("  incomplete: ")?
                .strip_suffix(": it was announced, but none of its data arrived")
        });
        assert_eq!(announced.collect::<Vec<_>>(), expected);
        assert!(report.contains("0 lost") && !report.contains("passed over"), "{report}");
    }
}

/// The receiver only listens, and on the loopback of a namespace of its own.
#[test]
fn every_sdp_tunes_the_receiver() {
    let lan = Lan::new(1);
    let mut tunings = Vec::new();
    for text in texts_with("FLUTE/UDP") {
        // Some stand alone, and some are parts of an announcement.
        let sdp = &text[text.find("v=0").unwrap()..];
        lan.site.write("sample.sdp", sdp.split("\n--").next().unwrap());
        tunings.push(
            lan.host(1)
                .start(RECEIVER, "sample.sdp --out out --interface lo")
                .await_line("listening to "),
        );
    }
    let rohde_schwarz = "flute://238.1.1.111:40101?tsi=0 on lo";
    let mad = "flute://226.10.40.1:4001?tsi=1&source=10.20.30.40 on lo";
    assert_eq!(tunings, [rohde_schwarz, rohde_schwarz, rohde_schwarz, mad]);
}
