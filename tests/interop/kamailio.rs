//! Our gateway, receiver and MMS user agent through a real SIP core, with Wireshark reading along.

use std::process::Command;

use crate::capture::Capture;
use crate::kannel::curl;
use crate::support::controller::free_tcp_port;
use crate::support::initiator::*;
use crate::support::terminal::address;
use crate::support::*;

/// The core of docs/kamailio.cfg and a gateway, on free ports.
struct Network {
    site: Site,
    /// For SIP and for TLS: the core's, and the gateway's.
    ports: [u16; 4],
    core: Option<Process>,
}

impl Network {
    fn new(transport: &str, keys: &str) -> Self {
        let (site, ports) = (Site::new(), [(); 4].map(|()| free_tcp_port()));
        let pairs = [":5070", ":5071", ":5060", ":5061"].into_iter().zip(ports);
        let config = pairs
            .fold(include_str!("../../docs/kamailio.cfg").to_owned(), |config, (usual, port)| {
                config.replace(usual, &format!(":#{port}"))
            });
        site.write("kamailio.cfg", config.replace(":#", ":"));
        let identity =
            rcgen::generate_simple_self_signed(["127.0.0.1".into(), "127.0.0.2".into()]).unwrap();
        site.write("ca.pem", identity.cert.pem());
        site.write("key.pem", identity.signing_key.serialize_pem());
        let is_tls = transport == "tls";
        let tls = format!(
            "tls_listen = \"127.0.0.2:{}\"\nmsrp_tls = true\ncertificate = \"ca.pem\"\nkey = \"key.pem\"\nca_file = \"ca.pem\"",
            ports[3]
        );
        let table = format!(
            "[sip]\nlisten = \"127.0.0.2:{}\"\nproxy = \"127.0.0.1:{}\"\ntransport = \"{transport}\"",
            ports[2],
            ports[usize::from(is_tls)]
        );
        site.write(
            "pushcast.toml",
            format!(
                "listen = \"127.0.0.1:0\"\n{table}\n{}\n{keys}",
                if is_tls { &tls } else { "" }
            ),
        );
        site.write("channels/.keep", "");
        let folder = site.path("").display().to_string();
        let line = format!(
            "-DD -E -f {folder}/kamailio.cfg -w {folder} -Y {folder} {}",
            if is_tls { "-A WITH_TLS" } else { "" }
        );
        let network = Self { core: Some(site.start("/usr/sbin/kamailio", &line)), site, ports };
        eventually("Kamailio listened", || {
            std::net::TcpStream::connect(("127.0.0.1", ports[0])).ok()
        });
        network
    }

    fn uri(&self, user: &str, transport: &str) -> String {
        format!(
            "sip:{user}@example.org?proxy=127.0.0.1:{}&transport={transport}",
            self.ports[usize::from(transport == "tls")]
        )
    }

    fn command(&self, program: &str, line: &str) -> Command {
        let mut command = self.site.command(program, line);
        command.envs([("PUSHCAST_SECRET", "secret"), ("PUSHCAST_CA_FILE", "ca.pem")]);
        command
    }

    fn receiver(&self, user: &str, transport: &str, line: &str) -> Process {
        let mut receiver = Process::start(
            &mut self.command(RECEIVER, &format!("{} --json {line}", self.uri(user, transport))),
        );
        receiver.await_line("listening to ");
        receiver
    }

    /// Of the gateway's address, and of the core's.
    fn capture(&self, msrp: u16) -> Capture {
        let options = self
            .ports
            .map(|port| format!("-d udp.port=={port},sip -d tcp.port=={port},sip"))
            .join(" ");
        let filter = format!("port {} or port {} or port {msrp}", self.ports[0], self.ports[2]);
        Capture::start(&self.site, &filter, &format!("{options} -d tcp.port=={msrp},msrp"))
    }
}

impl Drop for Network {
    /// Only then does it take its children with it.
    fn drop(&mut self) {
        let core = self.core.take().unwrap().stop();
        if std::thread::panicking() {
            eprintln!("--- Kamailio said:\n{}", core.stderr);
        }
    }
}

/// Submits by PAP, and returns the push's state once it has ended.
pub fn push(
    site: &Site,
    gateway: &Gateway,
    attributes: &str,
    method: &str,
    content: &[u8],
) -> String {
    let (url, id) = (format!("{}/pap", gateway.url), fastrand::u64(..).to_string());
    let children = address("sip%3Aalice%40example.org/TYPE=URI")
        + &format!(r#"<quality-of-service delivery-method="{method}"/>"#);
    assert_has(
        &curl(
            site,
            &url,
            MULTIPART,
            submission(&document("2.3", &push_message(&id, attributes, &children)), content),
        ),
        "1001",
    );
    let query = document("2.3", &format!(r#"<statusquery-message push-id="{id}"/>"#));
    let answer = eventually("the push ended", || {
        Some(curl(site, &url, "Content-Type: application/xml", &query))
            .filter(|answer| !answer.contains("\"pending\""))
    });
    ["message-state", "code"].map(|name| packets::attribute(&answer, name)).join(" ")
}

#[test]
fn pushes_reach_our_receiver_in_both_modes_over_each_transport() {
    for transport in ["udp", "tcp", "tls"] {
        let network = Network::new(transport, "");
        let (site, gateway) = (&network.site, network.site.serve());
        let receiver = network.receiver("alice", transport, "--out out --count 5");
        let pushes = [
            ("page", "unconfirmed", b"hi".to_vec()),
            ("packed", "unconfirmed", vec![b'x'; 20_000]),
            ("indirect", "unconfirmed", noise(1, 50_000)),
            ("large", "confirmed", noise(2, 5_000_000)),
            ("again", "confirmed", prose(3, 100_000)),
        ];
        for (name, method, content) in &pushes {
            assert_eq!(
                push(site, &gateway, "", method, &entity(name, content)),
                "delivered 1000",
                "{name} by {transport}"
            );
        }
        assert!(receiver.wait().ok().json().iter().all(|push| push["bearer"] == "sip"));
        pushes
            .iter()
            .for_each(|(name, _, content)| site.assert_holds(&format!("out/{name}"), content));
    }
}

#[test]
fn wireshark_reads_our_sip_and_msrp() {
    let msrp = free_tcp_port();
    let network = Network::new("udp", &format!("msrp_listen = \"127.0.0.2:{msrp}\""));
    let (site, capture, gateway) = (&network.site, network.capture(msrp), network.site.serve());
    site.write("answer.txt", "pong");
    let receiver = network.receiver("alice", "udp", "--out out --count 4 --respond answer.txt");
    for (method, len) in [
        ("unconfirmed", 10),
        ("unconfirmed", 5000),
        ("confirmed", 3000),
        ("confirmed-with-response", 10),
    ] {
        assert_eq!(push(site, &gateway, "", method, &entity("a", prose(1, len))), "delivered 1000");
    }
    receiver.wait().ok();
    capture.await_packet("sip.Method == REGISTER && sip.Expires == 0");
    capture.assert_sound("udp || tcp.len > 0", "sip || msrp");
    assert_eq!(
        capture.values("sip.Method", "sip.Method"),
        ["ACK", "BYE", "INVITE", "MESSAGE", "OPTIONS", "REGISTER"]
    );
    assert_eq!(capture.values("msrp.method", "msrp.method"), ["REPORT", "SEND"]);
    assert_eq!(capture.values("msrp.status", "msrp.status"), ["000 200 OK"]);
    assert_eq!(capture.values("sip.Method == INVITE", "sip.Call-ID").len(), 1, "one session");
    assert_eq!(capture.values("sdp", "sdp.media.proto"), ["TCP/MSRP"]);
}

#[test]
fn each_of_a_users_terminals_is_reached_by_its_gruu_and_a_wrong_secret_is_named() {
    let network = Network::new("udp", "terminals = \"all\"");
    let gateway = network.site.serve();
    let receivers =
        ["a", "b"].map(|out| network.receiver("alice", "udp", &format!("--out {out} --count 1")));
    assert_eq!(
        push(&network.site, &gateway, "", "confirmed", &entity("x", "hi")),
        "delivered 1000"
    );
    receivers.into_iter().for_each(|receiver| drop(receiver.wait().ok()));
    let mut command =
        network.command(RECEIVER, &format!("{} --out c", network.uri("alice", "udp")));
    Process::start(command.env("PUSHCAST_SECRET", "wrong"))
        .wait()
        .fails_with("401 Unauthorized; check the user");
}

#[test]
fn a_picture_reaches_a_subscriber_who_registers_later_and_its_sender_gets_both_reports() {
    let network = Network::new(
        "udp",
        "[mms]\nsubscribers = [\"sip:alice@example.org\", \"sip:bob@example.org\"]",
    );
    let (site, capture, _gateway) = (&network.site, network.capture(9), network.site.serve());
    site.write("cat.jpg", noise(1, 400_000));
    let send = |user, line: &str| {
        Process::start(
            &mut network
                .command(PUSHCAST, &format!("mms send --from {} {line}", network.uri(user, "udp"))),
        )
    };
    let mut sender = send(
        "alice",
        "bob@example.org cat.jpg --subject Café --text Look --read-report --wait --json",
    );
    sender.await_line("message_id");
    let got = network.receiver("bob", "udp", "--out bob --count 1").wait().ok().json().remove(0);
    let said = sender.wait().ok().json();
    let id = said[0]["message_id"].as_str().unwrap();
    site.assert_holds(&format!("bob/{id}/cat.jpg"), noise(1, 400_000));
    site.assert_holds(&format!("bob/{id}/text.txt"), "Look");
    assert_has(
        &got["headers"].to_string(),
        r#"["From","alice@example.org"],["To","bob@example.org"],["Subject","Café"]"#,
    );
    let mut reports: Vec<_> = said[1..]
        .iter()
        .map(|report| format!("{} {}", report["recipient"], report["status"]))
        .collect();
    reports.sort();
    assert_eq!(reports, [r#""bob@example.org" "read""#, r#""bob@example.org" "retrieved""#]);

    // A short one comes in its notification, and its report waits for the sender's own receiver.
    send("alice", "bob@example.org --text Hi --delivery-report").wait().ok();
    let got = network.receiver("bob", "tcp", "--out bob --count 1").wait().ok().json().remove(0);
    site.assert_holds(got["parts"][0].as_str().unwrap(), "Hi");
    assert_has(
        &network.receiver("alice", "udp", "--out alice --count 1").wait().ok().stdout,
        r#"["X-Mms-Status","Retrieved"]"#,
    );
    send("alice", "eve@example.org --text Hi")
        .wait()
        .fails_with("eve@example.org is no subscriber");
    send("eve", "bob@example.org --text Hi").wait().fails_with("denies MMS to sip:eve@example.org");

    capture.await_packet("sip contains \"Status=denied\"");
    capture.assert_sound("udp || tcp.len > 0", "sip");
    assert_eq!(
        capture.values("mmse", "mmse.message_type"),
        ["0x80", "0x81", "0x82", "0x83", "0x85", "0x86", "0x87", "0x88"]
    );
}
