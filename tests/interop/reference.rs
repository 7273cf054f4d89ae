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

#[test]
fn the_announcements_of_5g_mag_tune_the_receiver_plain_and_gzipped() {
    let lan = Lan::new(1);
    for name in ["legacy.dash", "seamlessswitching.hls"] {
        let sample = reference(&format!("flute/announce/bootstrap.multipart.{name}"));
        lan.site.write(name, std::fs::read(sample).unwrap());
        lan.site.run("gzip", &format!("-k {name}")).ok();
        for file in [name, &format!("{name}.gz")] {
            let mut receiver =
                lan.host(1).start(RECEIVER, &format!("{file} --out out --interface lo"));
            assert_eq!(
                receiver.await_line("listening to "),
                "flute://238.1.1.111:40101?tsi=0 on lo"
            );
            assert!(!receiver.stop().stderr.contains("warning"));
        }
    }
}

/// Their sender brings the fragments one by one, each under its own location.
#[test]
fn the_receiver_tunes_from_fragments_in_a_session_of_the_flute_crate() {
    let lan = Lan::new(2);
    let mut receiver = lan.host(2).receiver("announce://239.1.1.1:3400 --out out --interface eth0");
    let mut names = String::new();
    for entry in
        reference("flute/announce/parts-legacy-dash").read_dir().unwrap().map(Result::unwrap)
    {
        let name = entry.file_name().into_string().unwrap();
        lan.site.write(&name, std::fs::read(entry.path()).unwrap());
        names += &format!(" {name}");
    }
    let _sender = crate::flute_crate::their_sender(&lan, &names);
    receiver.await_line("listening to flute://238.1.1.111:40101?tsi=0");
}

#[test]
fn the_reports_of_the_specification_are_taken() {
    let site = Site::with_channel(&group(), "reports = true");
    let (gateway, examples) = (site.serve(), texts_with("<receptionReport").concat());
    let documents: Vec<_> =
        examples.split_inclusive("</receptionReport>").filter(|text| text.contains('<')).collect();
    assert_eq!(documents.len(), 2);
    for document in documents {
        site.write("report.xml", document);
        site.run(
            "curl",
            &format!(
                "-fsS --noproxy * --data-binary @report.xml {}/channels/news/reports",
                gateway.url
            ),
        )
        .ok();
    }
}

/// All of them lie in 2012. Moved to 2112, each names the start of its first window.
#[test]
fn the_schedules_of_the_specification_are_followed() {
    let site = Site::with_channel(&group(), "");
    let gateway = site.serve();
    let ours = site
        .run("curl", &format!("-fsS --noproxy * {}/channels/news/announcement", gateway.url))
        .stdout;
    let own = ours.lines().find(|line| line.starts_with("<scheduleDescription")).unwrap();
    for (number, start) in
        [(2, "2112-03-07 23:00"), (3, "2112-03-01 23:00"), (4, "2112-03-01 23:00")]
    {
        let sample =
            std::fs::read_to_string(reference(&format!("flute/xml/schedule-example{number}.xml")))
                .unwrap();
        site.write(
            "news",
            ours.replace(own, sample.split_once("?>").unwrap().1).replace(">2012-", ">2112-"),
        );
        assert_has(&site.start(RECEIVER, "news --out out").await_line("listening to"), start);
    }
}
