//! What we send, judged by xmllint against our schemas and 3GPP's.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::path::{Path, PathBuf};

use crate::reference;
use crate::support::packets::Tap;
use crate::support::*;

fn ours(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn judge(schema: &Path, document: &str) -> Ended {
    let site = Site::new();
    site.write("document.xml", document);
    Process::start(site.command("xmllint", "--nonet --noout document.xml --schema").arg(schema))
        .wait()
}

/// Also shows that the schema can fail: it must refuse the document once `needed` is renamed.
#[track_caller]
fn assert_valid(schema: &Path, document: &str, needed: &str) {
    judge(schema, document).ok();
    assert_has(&judge(schema, &document.replace(needed, "Other")).stderr, "fails to validate");
}

#[test]
fn mbms_fdts_pass_our_schema_and_3gpps() {
    let tap = Tap::new();
    let site = Site::with_channel(
        &tap.address(),
        "gzip = true\nfec = \"raptor\"\nrepair = \"byte-ranges\"",
    );
    site.write(
        "channels/news.toml",
        format!("application_id = \"0x02\"\n{}", site.text("channels/news.toml")),
    );
    site.write("in/packed & <odd> é.txt", prose(1, 5000));
    site.write("empty", "");
    site.write("wrapped", "hi");
    let gateway = site.serve();
    for (line, mark) in
        [("in", "gzip"), ("empty", "empty"), ("wrapped --header X-Oma-Note:1", "vnd.oma.push")]
    {
        gateway.push(&format!("news {line}"));
        let (_, fdt) = tap.fdt_with(mark);
        for schema in
            [ours("fdt-schemas/mbms.xsd"), reference("flute/xsd/fdt/FLUTE-FDT-3GPP-Main.xsd")]
        {
            assert_valid(&schema, &fdt, "Content-Location");
        }
    }
}

#[test]
fn plain_fdts_pass_the_schema_of_their_version() {
    let site = Site::new();
    (0..20).for_each(|index| site.write(&format!("in/{index}.txt"), prose(index, 500)));
    for (version, setting) in
        [(1, ""), (1, "--fec reed-solomon"), (2, "--gzip --no-md5 --fec raptorq")]
    {
        let tap = Tap::new();
        let _sender = site.start(
            PUSHCAST,
            &format!(
                "send in --to {} --flute-version {version} --rate 1Mbit {setting}",
                tap.address()
            ),
        );
        assert_valid(
            &ours(&format!("fdt-schemas/flute-v{version}.xsd")),
            &tap.fdt_with("in/2.txt").1,
            "Expires",
        );
    }
}

/// `cargo test` holds these examples to what the programs write.
#[test]
fn registration_documents_and_the_usd_pass_their_schemas() {
    for (example, schema, needed) in [
        ("request", "registration", "PushApplicationId"),
        ("response", "registration", "Bearer"),
        ("bundle", "bundle", "serviceId"),
        ("bcast-bundle", "bundle", "sessionDescriptionURI"),
        ("envelope", "envelope", "metadataURI"),
    ] {
        let document =
            std::fs::read_to_string(ours(&format!("usd/examples/{example}.xml"))).unwrap();
        assert_valid(&ours(&format!("usd/{schema}.xsd")), &document, needed);
    }
}

fn fetch(site: &Site, url: &str) -> String {
    site.run("curl", &format!("-fsS --noproxy * {url}")).ok().stdout
}

#[test]
fn our_schedule_and_procedure_description_pass_3gpps_schemas() {
    let site = Site::with_channel(&group(), "repair = true\nreports = \"StaR-all\"");
    site.write("a", "hi");
    let gateway = site.serve();
    for more in ["", "--recur weekly --recur-until +90d", "--recur monthly --time-zone Asia/Tehran"]
    {
        gateway.run(&format!("schedule news a --start +1h --stop +2h {more}")).ok();
    }
    let document = |name| fetch(&site, &format!("{}/channels/news/{name}", gateway.url));
    assert_has(&document("schedule"), "weekly");
    assert_valid(
        &reference("flute/xsd/mbms/Schedule-Description-Main.xsd"),
        &document("schedule"),
        "stop",
    );
    assert_valid(
        &reference("flute/xsd/adpd-loadable/associatedprocedure.xsd"),
        &document("adpd"),
        "randomTimePeriod",
    );
}

/// The body of the next request, which is answered with 200.
fn next_post(listener: &TcpListener) -> String {
    let mut reader = BufReader::new(listener.accept().unwrap().0);
    let head: Vec<_> =
        reader.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let mut body = vec![
        0;
        head.iter()
            .find_map(|line| line.strip_prefix("content-length: "))
            .unwrap()
            .parse()
            .unwrap()
    ];
    reader.read_exact(&mut body).unwrap();
    reader.get_mut().write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n").unwrap();
    String::from_utf8(body).unwrap()
}

#[test]
fn each_type_of_report_that_our_client_writes_passes_3gpps_schema() {
    for (kind, file, mark) in [
        ("RAck", "small", "<receptionAcknowledgement><fileURI sessionId=\"127.0.0.1:1\""),
        ("StaR", "small", "small</fileURI><qoeMetrics"),
        ("StaR-all", "large", "receptionSuccess=\"false\""),
        ("StaR-only", "small", "news\"><qoeMetrics"),
    ] {
        let site =
            Site::with_channel(&group(), &format!("reports = {kind:?}\nreport_window = \"1s\""));
        site.write("small", "hi");
        site.write("large", [0; 5000]);
        let (gateway, listener) = (site.serve(), TcpListener::bind("127.0.0.1:0").unwrap());
        let (channel, ours) =
            (format!("{}/channels/news", gateway.url), listener.local_addr().unwrap());
        let announcement = fetch(&site, &format!("{channel}/announcement"));
        site.write(
            "news",
            announcement.replace(&format!("{channel}/reports"), &format!("http://{ours}/")),
        );
        let _receiver = site.receiver("news --out out --max-size 1kB");
        gateway.push(&format!("news {file}"));
        let report = next_post(&listener);
        assert_has(&report, mark);
        assert_valid(
            &reference("flute/xsd/mbms/TS26346_ReceptionReport.xsd"),
            &report,
            "receptionReport",
        );
    }
}
