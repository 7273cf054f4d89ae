//! WSP, WBXML and pages against Wireshark, libwbxml, and other people's bytes.

use std::fs;
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};

use pushcast::client::{Client, ClientOptions, Event};

use crate::kannel::curl;
use crate::reference;
use crate::support::controller::*;
use crate::support::initiator::*;
use crate::support::*;

/// A gateway, and the controller that it writes to.
struct Rig {
    site: Site,
    gateway: Gateway,
    controller: Controller,
}

impl Rig {
    fn new(keys: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let site =
            Site::with_centre(&format!("cbsp = \"{}\"", listener.local_addr().unwrap()), keys);
        Self { gateway: site.serve(), controller: Controller::accept(&listener), site }
    }

    /// The write for a PAP push of this entity.
    #[track_caller]
    fn write(&mut self, headers: &str, body: &[u8]) -> Request {
        let control =
            document("2.0", &push_message(&fastrand::u64(..).to_string(), "", &user("news")));
        let submission =
            submission(&control, [format!("{headers}\r\n\r\n").as_bytes(), body].concat());
        assert_has(
            &curl(&self.site, &format!("{}/pap", self.gateway.url), MULTIPART, submission),
            "1001",
        );
        self.controller.grant(0x01)
    }

    /// The WSP in it.
    #[track_caller]
    fn datagram(&mut self, headers: &str, body: &[u8]) -> Vec<u8> {
        let write = unhex(&self.write(headers, body).body);
        write[24..]
            .chunks(84)
            .flat_map(|page| &page[9..2 + usize::from(page[1])])
            .copied()
            .collect()
    }

    #[track_caller]
    fn compiled(&mut self, content_type: &str, source: &Path) -> Vec<u8> {
        let datagram =
            self.datagram(&format!("Content-Type: {content_type}"), &fs::read(source).unwrap());
        datagram[3 + usize::from(datagram[2])..].into()
    }
}

fn vector(name: &str) -> String {
    let all = fs::read_to_string(reference("push/constructed/push-over-cbs.tsv")).unwrap();
    all.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('\t')).unwrap().into()
}

/// The source and compiled types of a sample, by the start of its name.
fn types(sample: &Path) -> (&'static str, &'static str) {
    match &sample.file_name().unwrap().to_str().unwrap()[..2] {
        "si" => ("text/vnd.wap.si", "application/vnd.wap.sic"),
        "sl" => ("text/vnd.wap.sl", "application/vnd.wap.slc"),
        "co" => ("text/vnd.wap.co", "application/vnd.wap.coc"),
        "em" => ("text/vnd.wap.emn+xml", "application/vnd.wap.emn+wbxml"),
        _ => ("text/vnd.wap.connectivity-xml", "application/vnd.wap.connectivity-wbxml"),
    }
}

fn samples(extension: &str) -> Vec<PathBuf> {
    let all = ["spec", "libwbxml"]
        .map(|folder| fs::read_dir(reference(&format!("push/wbxml/{folder}"))).unwrap());
    let found: Vec<_> = all
        .into_iter()
        .flatten()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().unwrap() == extension)
        .collect();
    assert!(found.len() > 30);
    found
}

/// In canonical form, less the white space around text and the DOCTYPE.
fn canonical(site: &Site, xml: &str) -> String {
    let root = xml
        .match_indices('<')
        .find(|(at, _)| xml[at + 1..].starts_with(char::is_alphabetic))
        .unwrap()
        .0;
    site.write("document.xml", &xml[root..]);
    let canonical = site.run("xmllint", "--nonet --c14n document.xml").ok().stdout;
    let pieces = canonical.split('<').filter(|piece| !piece.starts_with("!--"));
    pieces
        .flat_map(|piece| piece.split_inclusive('>'))
        .map(str::trim)
        .filter(|piece| !piece.is_empty())
        .collect::<Vec<_>>()
        .join(" ")
}

fn by_libwbxml(site: &Site, compiled: &[u8]) -> String {
    site.write("document.wbxml", compiled);
    assert_has(&site.run("wbxml2xml", "-o decoded.xml document.wbxml").ok().stderr, "succeeded");
    canonical(site, &site.text("decoded.xml"))
}

#[test]
fn libwbxml_decodes_our_wbxml_to_the_same_documents() {
    let mut rig = Rig::new("");
    for source in samples("xml") {
        let ours = rig.compiled(types(&source).0, &source);
        assert_eq!(
            by_libwbxml(&rig.site, &ours),
            canonical(&rig.site, &fs::read_to_string(&source).unwrap()),
            "{source:?}"
        );
        if source.parent().unwrap().ends_with("spec") {
            assert_eq!(hex(&ours), hex(&fs::read(source.with_extension("wbxml")).unwrap()));
        }
    }
    let kannels = fs::read(reference("push/pap/kannel/si.kannel.wbxml")).unwrap();
    assert_eq!(rig.compiled("text/vnd.wap.si", &reference("push/pap/kannel/si.txt")), kannels);
}

#[test]
fn we_decode_the_wbxml_of_libwbxml_the_specifications_and_gecko() {
    let (site, group) = (Site::new(), group());
    let mut cases: Vec<_> = samples("wbxml")
        .iter()
        .map(|path| {
            (
                types(path).1,
                fs::read(path).unwrap(),
                fs::read_to_string(path.with_extension("xml")).unwrap(),
            )
        })
        .collect();
    for line in
        fs::read_to_string(reference("push/wbxml/gecko-si-vectors.tsv")).unwrap().lines().skip(1)
    {
        let [_, compiled, xml] = line.split('\t').collect::<Vec<_>>()[..] else { panic!("{line}") };
        cases.push(("application/vnd.wap.sic", unhex(compiled), xml.into()));
    }
    site.write("pushcast.toml", "listen = \"127.0.0.1:0\"");
    site.write_channel("news", "flute", &group, "");
    let gateway = site.serve();
    let receiver = gateway.receiver("news", &format!("--out out --json --count {}", cases.len()));
    for (content_type, compiled, _) in &cases {
        site.write("sample", compiled);
        gateway.push(&format!("news sample --wait --content-type {content_type}"));
    }
    for (push, (_, _, xml)) in receiver.wait().ok().json().iter().zip(&cases) {
        assert_eq!(canonical(&site, push["xml"].as_str().expect(xml)), canonical(&site, xml));
    }
}

#[test]
fn our_write_is_the_constructed_one_but_for_its_serial_and_the_stand_in_takes_that() {
    let mut rig = Rig::new("period = \"19s\"");
    let ours = rig.write(
        "Content-Type: text/vnd.wap.sl",
        &fs::read(reference("push/wbxml/spec/sl.xml")).unwrap(),
    );
    assert_eq!(ours.body[12..], vector("WRITE-REPLACE")[20..]);

    let address = format!("127.0.0.1:{}", free_tcp_port());
    let mut receiver = rig.site.receiver(&format!("cbsp://{address} --out out --json"));
    let mut centre = Controller(TcpStream::connect(address).unwrap());
    assert_eq!(centre.expect(0x13).body, vector("RESTART")[8..]);
    for (name, answer) in [
        ("RESET", 0x11),
        ("KEEP-ALIVE", 0x17),
        ("WRITE-REPLACE", 0x02),
        ("STATUS-QUERY", 0x0b),
        ("KILL", 0x05),
        ("KILL", 0x06),
    ] {
        centre.0.write_all(&unhex(&vector(name))).unwrap();
        centre.expect(answer);
    }
    receiver.await_line("http://www.xyz.com/ppaid/123/abc.wml");
}

#[test]
fn a_real_controllers_failure_is_read_cell_by_cell() {
    let mut rig = Rig::new("");
    let id = rig.gateway.push("news pushcast.toml");
    let (write, sample) = (
        rig.controller.expect(0x01),
        fs::read_to_string(reference("push/cbs/cbsp-write-replace-failure.hex")).unwrap(),
    );
    rig.controller.fail(&write, &sample[20..]);
    let status = rig.gateway.ended(&id);
    let cells = status["cbs"]["controllers"][0]["cells"].as_array().unwrap().iter();
    let cells: Vec<_> = cells
        .map(|cell| format!("{} {}", cell["cell"], cell["failure"]).replace('"', ""))
        .collect();
    assert_eq!(
        cells,
        [
            "901-70-0017-002A null",
            "901-70-0018-002A null",
            "901-70-0018-0030 invalid cell (cause 3)",
            "*-*-2711-C351 invalid location area (cause 15)"
        ]
    );
}

#[tokio::test]
async fn real_pages_of_text_are_passed_over_and_the_constructed_page_is_delivered() {
    let site = Site::new();
    let mut client = Client::new(ClientOptions::new(site.path("out"))).unwrap();
    let modem = client.modem();
    for page in fs::read_to_string(reference("push/cbs/text-pages.hex"))
        .unwrap()
        .lines()
        .chain([&*vector("cbs-page")])
    {
        modem.hear(&unhex(page)).await;
    }
    let Some(Event::Delivered(push)) = client.next().await else { panic!("a push came") };
    assert_eq!(
        fs::read(push.path).unwrap(),
        fs::read(reference("push/wbxml/spec/sl.wbxml")).unwrap()
    );
    assert_has(&client.finish().await.to_string(), "pages of text: 4");
}

/// Wireshark's full reading of connectionless WSP.
fn by_wireshark(site: &Site, datagrams: &[Vec<u8>]) -> String {
    let line = |datagram: &Vec<u8>| {
        format!("0000{}\n", datagram.iter().map(|byte| format!(" {byte:02x}")).collect::<String>())
    };
    site.write("datagrams", datagrams.iter().map(line).collect::<String>());
    site.run("text2pcap", "-q -u 9200,2948 datagrams capture").ok();
    let reading = site.run("tshark", "-r capture -O wsp").ok().stdout;
    assert!(
        !["Malformed", "Expert Info", "Error", "Invalid"]
            .iter()
            .any(|fault| reading.contains(fault)),
        "{reading}"
    );
    reading
}

#[test]
fn wireshark_reads_our_wsp_headers_in_each_version() {
    let headers = [
        ("Content-Language: fr", "Content-Language: French (fr)"),
        ("Content-Language: zu, eo", "Content-Language: Esperanto (eo)"),
        ("Content-Encoding: gzip", "Content-Encoding: gzip"),
        ("Cache-Control: max-age=300, no-transform", "max-age=300"),
        ("Expires: Fri, 15 Jan 2027 08:00:00 GMT", "Expires: Jan 15, 2027 08:00:00"),
        ("ETag: \"a\"", "ETag: \"a\""),
        ("Content-Disposition: attachment; filename=a.txt", "attachment; Filename=a.txt"),
        (
            "X-Wap-Application-Id: x-wap-application:mms.ua",
            "X-Wap-Application-Id: x-wap-application:mms.ua",
        ),
        ("X-Wap-Initiator-URI: http://example.com/", "Initiator-Uri: http://example.com/"),
        ("Push-Flag: 100", "Last push message"),
        ("X-Own: a b", "X-Own: a b"),
    ];
    let all: String = headers.iter().map(|(header, _)| format!("\r\n{header}")).collect();
    for version in ["1.2", "1.4"] {
        let mut rig = Rig::new(&format!("wsp_version = \"{version}\""));
        let datagram = rig.datagram(
            &format!("Content-Type: text/css; charset=utf-8; SEC=USERPIN; MAC=0A{all}"),
            b"x",
        );
        let reading = by_wireshark(&rig.site, &[datagram]);
        headers.iter().for_each(|(_, shown)| assert_has(&reading, shown));
        ["text/css", "Charset: UTF-8", "SEC: USERPIN", "MAC: 0A", "Content-Length: 1"]
            .iter()
            .for_each(|shown| assert_has(&reading, shown));
    }
}
