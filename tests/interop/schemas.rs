//! What we send, judged by xmllint against our schemas and 3GPP's.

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
    let site = Site::with_channel(&tap.address(), "gzip = true\nfec = \"raptor\"");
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
    ] {
        let document =
            std::fs::read_to_string(ours(&format!("usd/examples/{example}.xml"))).unwrap();
        assert_valid(&ours(&format!("usd/{schema}.xsd")), &document, needed);
    }
}
