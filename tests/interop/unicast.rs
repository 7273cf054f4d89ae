//! WSP, WTP and SMPP against Wireshark, and against Kannel at either end.

use std::fs;
use std::net::TcpListener;

use pushcast::client::{Client, ClientOptions, Event};

use crate::capture::Capture;
use crate::reference;
use crate::support::controller::free_tcp_port;
use crate::support::kannel::Kannel;
use crate::support::terminal::Ports;
use crate::support::*;

const SI: &str =
    r#"<si><indication href="http://www.example.com/" si-id="7">News</indication></si>"#;

fn put(site: &Site, gateway: &Gateway, query: &str, content_type: &str, body: &str) -> String {
    site.write("body", body);
    let url = format!("{}/api/v1/files/a?to=WAPPUSH={query}", gateway.url);
    let line = format!("-fsS -T body -H Content-Type:{content_type} {url}");
    site.run("curl", &line).ok().json()[0]["pushes"][0]["push_id"].as_str().unwrap().into()
}

#[tokio::test(flavor = "multi_thread")]
async fn wireshark_reads_our_wsp_and_wtp() {
    let (site, wsp, push) = (Site::new(), 9201, 2948);
    site.write("pushcast.toml", "listen = \"127.0.0.1:0\"\n[wsp]\nlisten = \"127.0.0.5:9201\"");
    site.write("channels/.keep", "");
    let capture = Capture::start(&site, "udp and host 127.0.0.5", "");
    let gateway = site.serve();
    let mut client = Client::new(ClientOptions::new(site.path("out"))).unwrap();
    client.listen(&format!("wsp://127.0.0.2:{push}")).await.unwrap();
    // With no session; in the one that a SIR asks for; unconfirmed in it; and after a resume.
    for (method, suspends) in
        [("unconfirmed", false), ("confirmed", false), ("oneshot", false), ("confirmed", true)]
    {
        client.set_suspended(suspends);
        let query = format!("127.0.0.2/TYPE=IPv4&bearer=wsp&delivery_method={method}");
        let id = put(&site, &gateway, &query, "text/vnd.wap.si", SI);
        if suspends {
            capture.await_packet("wsp.pdu_type == 8");
            client.set_suspended(false);
        }
        assert!(matches!(client.next().await, Some(Event::Delivered(_))));
        assert_eq!(gateway.ended(&id)["state"], "delivered");
    }
    client.finish().await;
    capture.await_packet("wsp.pdu_type == 5");

    capture.assert_sound("udp", "wsp || wtp");
    assert_eq!(
        capture.values("wsp", "wsp.pdu_type"),
        ["0x01", "0x02", "0x04", "0x05", "0x06", "0x07", "0x08", "0x09"]
    );
    assert_eq!(capture.values("wtp && wsp.pdu_type == 6", "wtp.inv.transaction_class"), ["0x00"]);
    assert_eq!(capture.values("wsp.pdu_type == 7", "wtp.inv.transaction_class"), ["0x01"]);
    assert_eq!(capture.values("wsp.pdu_type == 7", "wbxml.public_id.known"), ["0x00000005"]);
    assert_eq!(capture.values("wap.sir.version", "wap.sir.version"), ["2"]);
    // Wireshark 4.0 shows a contact point's port as 0 whatever its bytes, so those are matched.
    let point =
        format!("wap.sir.version && frame contains c4:00:{:02x}:{:02x}", wsp >> 8, wsp & 0xff);
    assert_eq!(capture.values(&point, "wsp.address.ipv4"), ["127.0.0.5"]);
}

#[test]
fn wireshark_reads_our_smpp_and_the_push_in_its_segments() {
    let (site, Ports { smsc, .. }) = Site::with_unicast(["", "", "enquire_link = \"1s\""]);
    let options = format!(
        "-d tcp.port=={smsc},smpp -o gsm_sms_ud.port_number_udh_means_wsp:TRUE -o smpp.decode_sms_over_smpp:None"
    );
    let capture = Capture::start(&site, &format!("tcp port {smsc}"), &options);
    let _centre = site.receiver(&format!("smpp://127.0.0.1:{smsc} --out out"));
    let gateway = site.serve();
    for text in ["News".into(), "long ".repeat(30)] {
        let query = "%2B15550100/TYPE=PLMN&delivery_method=confirmed";
        let id = put(&site, &gateway, query, "text/vnd.wap.si", &SI.replace("News", &text));
        assert_eq!(gateway.ended(&id)["state"], "delivered");
    }
    capture.await_packet("smpp.command_id == 0x80000015");
    capture.await_packet("gsm_sms_ud.reassembled.length");
    capture.assert_sound("tcp.len > 0", "smpp");
    assert_eq!(capture.values("smpp.command_id == 9", "smpp.interface_version"), ["52"]);
    let submitted = |field| capture.values("smpp.command_id == 4", field);
    assert_eq!(submitted("smpp.destination_addr"), ["15550100"]);
    assert_eq!(submitted("gsm_sms.destination_port"), ["2948"]);
    assert_eq!(capture.values("wsp", "wbxml.public_id.known"), ["0x00000005"]);
    assert_eq!(capture.values("gsm_sms_ud.reassembled.length && wbxml", "frame.number").len(), 1);
}

#[test]
fn kannels_sms_centre_takes_our_submissions() {
    let (site, Ports { smsc, .. }) = Site::with_unicast(["", "", "transmitter = true"]);
    // It ends unless something answers where its bearerbox would be.
    let _bearerbox = TcpListener::bind("127.0.0.1:13001").unwrap();
    let mut centre = site.start(
        "/usr/lib/kannel/test/drive_smpp",
        &format!("-v 0 -p {smsc} -m 1000 -c /usr/lib/kannel/test/drive_smpp.conf"),
    );
    let gateway = site.serve();
    let id = put(&site, &gateway, "%2B15550100/TYPE=PLMN", "text/plain", &"x".repeat(300));
    assert_eq!(gateway.ended(&id)["state"], "delivered");
    centre.await_nth(3, "submit_sm: short_message");
}

#[test]
fn our_client_decodes_what_kannels_gateway_sends_by_udp_and_by_sms() {
    let (site, smsc, ports) = (Site::new(), free_tcp_port(), [(); 3].map(|()| free_tcp_port()));
    let mut receiver = site.receiver(&format!(
        "wsp://127.0.0.1:2948 smpp://127.0.0.1:{smsc} --out out --json --count 3"
    ));
    let _kannel = Kannel::start(&site, ports, Some(smsc));
    let sample = |name| fs::read_to_string(reference(&format!("push/pap/kannel/{name}"))).unwrap();
    let long = "long ".repeat(60);
    site.write("si.txt", sample("si.txt"));
    site.write("sl.txt", sample("sl.txt"));
    site.write(
        "long.txt",
        sample("si.txt").replace("</indication>", &format!("{long}end</indication>")),
    );
    let pushes = [
        ("si", "si", "iptestppg.txt"),
        ("sl", "sl", "smstestppg.txt"),
        ("si", "long", "smstestppg.txt"),
    ];
    for (index, (kind, content, control)) in pushes.into_iter().enumerate() {
        site.write("pap.txt", sample(control).replace("9fjeo", &index.to_string()));
        let line = format!("-c {kind} http://127.0.0.1:{}/wappush {content}.txt pap.txt", ports[2]);
        assert_has(&site.run("/usr/lib/kannel/test/test_ppg", &line).ok().stderr, "1001");
        receiver.await_nth(index + 1, "\"bearer\"");
    }
    let got = receiver.wait().ok().json();
    for (push, (bearer, text)) in
        got.iter().zip([("wsp", "<indication"), ("sms", "<sl "), ("sms", &long)])
    {
        assert_eq!(push["bearer"], bearer);
        assert_has(push["xml"].as_str().unwrap(), text);
    }
}
