//! One gateway takes over from another, on hosts of their own.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::servers::Postgres;
use crate::support::*;

const GROUP: &str = "239.1.1.1:3400";

/// Gateways on hosts 1 and 2, of which the first sends. Host 3 has the database and the receivers.
fn two_gateways(lan: &Lan) -> (Postgres, Gateway, Gateway) {
    let postgres = Postgres::start(&lan.host(3));
    lan.site.write("channels/news.toml", format!("[mbms]\ngroup = \"{GROUP}\"\ninterface = \"eth0\"\ntsi = 7\nrate = \"8Mbit\"\nreports = true\nreport_window = \"4s\""));
    let start = |n| {
        let account = "[[account]]\nname = \"op\"\nsecret = \"s\"\nrole = \"operator\"";
        lan.site.write(
            &format!("{n}.toml"),
            format!(
                "listen = \"198.51.100.{n}:8080\"\n{}{account}",
                postgres.setting("198.51.100.3")
            ),
        );
        lan.site.serve_by(&mut lan.host(n).command(PUSHCAST, &format!("serve --config {n}.toml")))
    };
    let mut first = start(1);
    first.process.await_line("is the sender");
    let second = start(2);
    (postgres, first, second)
}

fn login() -> String {
    http::basic("op", "s")
}

fn status(gateway: &Gateway, id: &str) -> serde_json::Value {
    gateway.ask(&format!("GET /api/v1/pushes/{id}"), &[&login()], "").is(200).json()
}

/// Returns once the file is part of the way out.
fn begin(gateway: &Gateway, content: &[u8]) -> String {
    let id = gateway.put("a", &[&login()], content).is(202).json()["push_id"]
        .as_str()
        .unwrap()
        .to_owned();
    eventually("it had begun", || {
        status(gateway, &id)["progress"].as_f64().filter(|&done| done > 0.02)
    });
    id
}

/// When a packet came, from which host, and its TSI and TOI.
type Heard = (Instant, u8, u16, u16);

/// Listens until the second gateway has sent some of a file.
fn overhear() -> std::thread::JoinHandle<Vec<Heard>> {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::DGRAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind(&GROUP.parse::<std::net::SocketAddr>().unwrap().into()).unwrap();
    socket.join_multicast_v4(&[239, 1, 1, 1].into(), &[198, 51, 100, 3].into()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let socket = std::net::UdpSocket::from(socket);
    std::thread::spawn(move || {
        let (mut heard, mut packet, mut left) = (Vec::new(), [0; 1500], 1000);
        while left > 0 {
            let std::net::IpAddr::V4(from) = socket.recv_from(&mut packet).unwrap().1.ip() else {
                unreachable!()
            };
            let [tsi, toi] = [8, 10].map(|at| u16::from_be_bytes([packet[at], packet[at + 1]]));
            heard.push((Instant::now(), from.octets()[3], tsi, toi));
            left -= u32::from(from.octets()[3] == 2);
        }
        heard
    })
}

#[track_caller]
fn assert_handed_over(heard: &[Heard], fault: Instant) {
    let (before, after) = heard.split_at(heard.iter().position(|packet| packet.1 == 2).unwrap());
    assert!(after.iter().all(|packet| packet.1 == 2), "both were sending at once");
    assert!(heard.iter().all(|packet| packet.2 == 7));
    let tois = |packets: &[Heard]| {
        packets.iter().map(|packet| packet.3).filter(|&toi| toi != 0).collect::<HashSet<_>>()
    };
    assert!(tois(before).len() == 1 && tois(after).len() == 1 && tois(before) != tois(after));
    let gap = after[0].0 - fault;
    println!("the second gateway was on the air {gap:.1?} after the fault");
    assert!(gap < Duration::from_secs(10), "{gap:?}");
}

#[test]
fn a_receiver_gets_its_file_though_the_sender_is_killed_in_the_middle_of_it() {
    let lan = Lan::new(3);
    let ((_postgres, first, second), content) = (two_gateways(&lan), noise(1, 5_000_000));
    lan.enter(3);
    let (air, mut receiver) = (overhear(), second.receiver("news", "--interface eth0 --out out"));
    let id = begin(&second, &content);
    first.process.signal(Signal::KILL);
    let fault = Instant::now();
    assert_eq!(lan.site.list("out"), [""; 0]);

    assert_handed_over(&air.join().unwrap(), fault);
    receiver.await_line("out/a");
    lan.site.assert_holds("out/a", content);
    let ended = eventually("it ended", || {
        Some(status(&second, &id)).filter(|push| push["state"] != "pending")
    });
    assert_eq!((&ended["state"], &ended["reports"]["confirmed"]), (&"delivered".into(), &1.into()));
}

#[test]
fn a_sender_that_is_cut_off_falls_silent_before_another_starts_and_stands_by_when_it_is_back() {
    let lan = Lan::new(3);
    let (postgres, mut first, second) = two_gateways(&lan);
    lan.enter(3);
    let (air, id) = (overhear(), begin(&first, &noise(1, 20_000_000)));
    lan.drop_at(3, &format!("ip saddr 198.51.100.1 tcp dport {}", postgres.port));
    let fault = Instant::now();
    assert_handed_over(&air.join().unwrap(), fault);
    first.process.await_line("the database does not answer");
    first.put("b", &[&login()], "hi").refuses(503, "store");
    first.get("/readyz").is(503);

    lan.host(3).run("nft", "flush ruleset").ok();
    first.process.await_line("stands by");
    let cancelled =
        first.ask(&format!("DELETE /api/v1/pushes/{id}"), &[&login()], "").is(200).json();
    assert_eq!(cancelled["state"], "cancelled");

    // One that is stopped hands the lease on.
    second.process.stop().ok();
    first.process.await_nth(2, "is the sender");
}
