//! The receiver's limits on what is not FLUTE.

use std::io::Write;
use std::net::{TcpListener, TcpStream};

use super::{assert_names, capped, confined_receiver};
use crate::support::controller::hex;
use crate::support::sip::Core;
use crate::support::terminal::*;
use crate::support::*;

fn listening(site: &Site, line: &str) -> Process {
    let mut receiver = confined_receiver(site, line);
    receiver.await_line("listening to ");
    receiver
}

#[test]
fn what_describes_channels_is_held_to_its_limits() {
    let site = Site::with_channel(&group(), "repair = true");
    site.write_channel(
        "both",
        "mbms",
        &group(),
        &format!("[bcast]\ngroup = \"{}\"\ninterface = \"127.0.0.1\"", group()),
    );
    let gateway = site.serve();
    let bootstrap = gateway.get("/bootstrap.multipart").is(200).text();
    site.write("all.multipart", &bootstrap);
    let (start, rest) = bootstrap.split_once("<serviceURI>").unwrap();
    site.write(
        "two.multipart",
        format!("{start}<serviceURI>http://127.0.0.1:9/</serviceURI><serviceURI>{rest}"),
    );
    site.write("long.sdp", format!("v=0\n{}", "a=x\n".repeat(300_000)));
    let both = format!("{}/channels/both", gateway.url);
    for (source, key, value) in [
        ("long.sdp", "sdp_size", "1MiB"),
        ("all.multipart", "announcement_size", "100"),
        ("all.multipart", "mime_parts", "1"),
        ("all.multipart", "services", "1"),
        ("two.multipart", "servers", "1"),
        (&both, "answer_size", "100"),
        (&both, "profiles", "1"),
    ] {
        let line = format!("{source} --interface 127.0.0.1 --limit {key}={value}");
        confined_receiver(&site, &line).await_line(&format!("limits.{key}"));
    }
}

#[test]
fn a_datagram_is_held_to_the_limits_of_what_it_holds() {
    let (site, port) = (Site::new(), free_port());
    let line =
        format!("wsp://127.0.0.1:{port} --json --limit wbxml_size=20kB --limit mms_size=1kB");
    let mut receiver = listening(&site, &line);
    let (radio, table) = (Radio::on("127.0.0.1", 0), hex(&[b'x'; 999]));
    for push in [
        format!("01 06 8931 83 {}", "af84".repeat(600)),
        format!("02 06 01 ae 02056a00 45 03 {} 00 01", "78".repeat(30_000)),
        format!("03 06 01 ae 02056a 8768 {table}00 45 {} 01", "8300".repeat(2000)),
        format!("04 06 0a be af84 8e612e6d6d7300 8c84 8d90 84 83 {}", "78".repeat(2000)),
        "05 06 0a be af84 8e622e6d6d7300 8c84 8d90 84 a3 8f00".into(),
    ] {
        radio.say(port, &push);
    }
    assert_names(
        &mut receiver,
        ["wsp_headers", "wbxml_size", "wbxml_expansion", "mms_size", "wsp_parts"],
    );
}

#[test]
fn a_linked_push_that_is_too_long_to_check_is_rejected() {
    let (site, ports) = Site::with_unicast([""; 3]);
    let line = format!("wsp://127.0.0.2:{} --out out --limit checked_size=10kB", ports.push);
    let mut receiver = Process::start(capped(&site, RECEIVER, &line).env("PUSHCAST_PIN", "1234"));
    receiver.await_line("listening to ");
    let (gateway, route) =
        (site.serve(), "PUT /api/v1/files/a?to=WAPPUSH=127.0.0.2/TYPE=IPv4&bearer=wsp");
    gateway.ask(route, &["X-Push-Pin: 1234"], noise(1, 100_000)).is(202);
    assert_names(&mut receiver, ["checked_size"]);
    assert_eq!(site.list("out"), [""; 0]);
}

#[test]
fn a_push_by_http_is_rejected_past_its_size() {
    let (site, listener) = (Site::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let mut receiver = listening(
        &site,
        &format!("ota-http://{} --limit held_push=1kB", listener.local_addr().unwrap()),
    );
    let mut line = Line::new(listener.accept().unwrap().0);
    line.write("POST /wappush HTTP/1.1\nHost: \nContent-Type: application/http", &[b'x'; 2000]);
    assert_has(&line.read().0, "x-wap-push-status: 237");
    assert_names(&mut receiver, ["held_push"]);
}

#[test]
fn only_so_many_connections_and_unfinished_messages_are_kept() {
    let (site, port) = (Site::new(), free_port());
    let mut receiver = listening(&site, &format!("smpp://127.0.0.1:{port}"));
    let [mut gateway, _idle @ ..] =
        [(); 17].map(|()| Smsc(TcpStream::connect(("127.0.0.1", port)).unwrap()));
    for reference in 1..=300u16 {
        // To the push port, the first of two segments.
        let [high, low] = reference.to_be_bytes();
        let data = [12, 5, 4, 0x0b, 0x84, 0x23, 0xf0, 8, 4, high, low, 2, 1, 0];
        let submit = [b"\0\0\x001\0\0\x002\0\x40\0\0\0\0\0\0\x04\0\x0e", &data[..]].concat();
        gateway.send(0x04, 0, reference.into(), &submit);
        gateway.expect(0x8000_0004);
    }
    assert_names(&mut receiver, ["receiver_connections", "unfinished_messages"]);
}

#[test]
fn sessions_and_their_chunks_are_bounded() {
    let (site, listener) = (Site::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let core = Core::on("127.0.0.1", ([127, 0, 0, 1], 9).into());
    let line =
        format!("sip:alice@example.org?proxy={} --limit receiver_requests=2", core.address());
    let mut receiver = confined_receiver(&site, &line);
    core.take("REGISTER", 200);
    let offer = format!(
        "v=0\r\nm=message 9 TCP/MSRP *\r\na=path:msrp://{}/s;tcp\r\n",
        listener.local_addr().unwrap()
    );
    let headers = "P-Asserted-Identity: <sip:psa@example.org>\nContact: <sip:psa@example.org>";
    let invite = || core.ask(&core.request("INVITE", "alice", headers), offer.as_bytes()).code();
    assert_eq!([invite(), invite(), invite()], [200, 200, 503]);

    let mut session = listener.accept().unwrap().0;
    session.write_all(b"MSRP endless SEND\r\n").unwrap();
    while session.write_all(&[b'x'; 1 << 16]).is_ok() {}
    assert_names(&mut receiver, ["receiver_requests", "msrp_chunk"]);
}

#[test]
fn the_stand_in_for_a_controller_holds_only_so_many_messages() {
    let address = format!("127.0.0.1:{}", controller::free_tcp_port());
    let site = Site::with_centre(&format!("cbsp = \"{address}\""), "");
    let mut receiver = listening(&site, &format!("cbsp://{address} --limit held_broadcasts=1"));
    let gateway = site.serve();
    for name in ["a", "b"] {
        gateway.put(name, &[], name).is(202);
    }
    assert_names(&mut receiver, ["held_broadcasts"]);
}

#[test]
fn only_the_first_contacts_of_a_sir_are_heeded() {
    let (site, port) = (Site::new(), free_port());
    let mut receiver = listening(&site, &format!("wsp://127.0.0.1:{port} --limit sir_contacts=1"));
    let radios = [(); 2].map(|()| Radio::on("127.0.0.2", 0));
    let contact =
        |radio: &Radio| format!("44 {:04x} 7f000002", radio.0.local_addr().unwrap().port());
    radios[0]
        .say(port, &format!("01 06 01 b4 02 00 0e {}", radios.each_ref().map(contact).concat()));
    assert_eq!(radios[0].hear()[6..12], *"120110");
    assert_names(&mut receiver, ["sir_contacts"]);
}
