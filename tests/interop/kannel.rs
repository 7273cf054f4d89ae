//! PAP against Kannel's initiator, the WAP Forum's DTD, and real devices' profiles.

use std::fs;

use crate::reference;
use crate::support::initiator::*;
use crate::support::packets::attribute;
use crate::support::*;

#[test]
fn kannels_test_ppg_pushes_to_a_channel() {
    let site = Site::with_channel(&group(), "");
    let (gateway, content) =
        (site.serve(), fs::read_to_string(reference("push/pap/kannel/si.txt")).unwrap());
    site.write("si.txt", &content);
    for (id, flags) in [("plain", ""), ("encoded", "-e base64")] {
        let receiver = gateway.receiver("news", &format!("--out {id} --count 1"));
        site.write("pap.txt", document("1.0", &push_message(id, "", &user("news"))));
        let line = format!("{flags} {}/wappush si.txt pap.txt", gateway.url);
        assert_has(&site.run("/usr/lib/kannel/test/test_ppg", &line).ok().stderr, "1001");
        receiver.wait().ok();
        let got = site.text(&format!("{id}/{}", site.list(id)[0]));
        assert_eq!(got.trim(), content.trim());
    }
}

pub fn curl(site: &Site, url: &str, header: &str, body: impl AsRef<[u8]>) -> String {
    site.write("body", body);
    let mut command = site.command("curl", &format!("-sS --data-binary @body {url} -H"));
    Process::start(command.arg(header)).wait().ok().stdout
}

#[test]
fn every_pap_document_that_we_write_passes_the_dtd() {
    let (site, listener) = (Site::with_channel(&group(), ""), Listener::on(0));
    let gateway = site.serve();
    let url = format!("{}/pap", gateway.url);
    let attributes =
        format!(r#"progress-notes-requested="true" ppg-notify-requested-to="{}""#, listener.url());
    let children = user("news") + r#"<quality-of-service priority="high" bearer="MBMS"/>"#;
    let push =
        submission(&document("2.0", &push_message("1", &attributes, &children)), entity("a", "x"));
    let mut written = vec![
        curl(&site, &url, MULTIPART, &push),
        curl(&site, &url, MULTIPART, &push),
        listener.answer(202, "").1,
    ];
    for message in [
        r#"<statusquery-message push-id="1"/>"#,
        r#"<statusquery-message push-id="2"/>"#,
        r#"<cancel-message push-id="1"/>"#,
        r#"<cancel-message push-id="2"/>"#,
        &format!(r#"<ccq-message query-id="q">{}</ccq-message>"#, user("news")),
        "<broken",
    ] {
        written.push(curl(&site, &url, "Content-Type: application/xml", document("2.0", message)));
    }
    let judge = |document: &str| {
        site.write("document.xml", document);
        let mut command = site.command("xmllint", "--nonet --noout document.xml --dtdvalid");
        Process::start(command.arg(reference("push/dtd/pap_2.0.dtd"))).wait()
    };
    for document in written {
        assert_has(&document, "PAP 2.0//EN");
        judge(&document).ok();
        assert_has(&judge(&document.replace(" code=", " other=")).stderr, "does not validate");
    }
}

#[test]
fn real_devices_profiles_are_read() {
    let (site, host) = (Site::with_channel(&group(), ""), Listener::on(0));
    let gateway = site.serve();
    for (file, model) in [("nokia-N95.rdf", "N95"), ("siemens-MC60.rdf", "MC60")] {
        let request = r#"<RegistrationRequest xmlns:x="urn:x-pushcast:registration:1"/>"#;
        let profile = format!("X-Wap-Profile: \"{}{file}\"", host.url());
        let registered = curl(&site, &format!("{}/channels/news", gateway.url), &profile, request);
        let query =
            format!("<ccq-message>{}</ccq-message>", user(&attribute(&registered, "pc:ClientId")));
        let rdf = fs::read(reference(&format!("push/uaprof/{file}"))).unwrap();
        let answer = std::thread::scope(|scope| {
            scope.spawn(|| host.answer(200, &String::from_utf8_lossy(&rdf)));
            curl(
                &site,
                &format!("{}/pap", gateway.url),
                "Content-Type: application/xml",
                document("2.0", &query),
            )
        });
        assert_has(&answer, &format!("Model>{model}"));
    }
}
