//! Pushes to single terminals, beside Kannel, and the cost of terminals that only wait.

use std::cell::Cell;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream, UdpSocket};

use crate::support::initiator::{MULTIPART, document, push_message, submission};
use crate::support::kannel::Kannel;
use crate::support::terminal::address;
use crate::support::{Lan, Site};
use crate::{peak_resident, table, this_program};

const CONNECTIONS: usize = 64;
const ROUND: usize = 20_000;
const ROUNDS: usize = 9;
const STORED: usize = 1_000_000;
const TERMINALS: u32 = 10_000;
const PORT: u16 = 8080;
const SI: &str = "Content-Type: text/vnd.wap.si\r\nX-Wap-Application-Id: x-wap-application:wml.ua\r\n\r\n\
    <?xml version=\"1.0\"?><!DOCTYPE si PUBLIC \"-//WAPFORUM//DTD SI 1.0//EN\" \"http://www.wapforum.org/DTD/si.dtd\">\
    <si><indication href=\"http://www.example.com/news\" si-id=\"1\">You have news</indication></si>";

/// A gateway's host, and the kind of push-id that it is given: `counted` or `random`.
type Case<'a> = (&'a Site, &'a str);

fn rate((site, ids): Case<'_>, count: usize) -> f64 {
    let output = site.command(&this_program(), &format!("pap-load {count} {ids}")).output();
    let output = output.expect("it can be run");
    let said = String::from_utf8_lossy(&output.stdout);
    said.trim().parse().unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)))
}

/// The medians of rounds that take turns, so that a busy host slows each alike.
fn median_rates<const N: usize>(sites: [Case<'_>; N]) -> [f64; N] {
    let rounds = [(); ROUNDS].map(|()| sites.map(|site| rate(site, ROUND)));
    std::array::from_fn(|site| {
        let mut rates = rounds.map(|round| round[site]);
        rates.sort_by(f64::total_cmp);
        rates[ROUNDS / 2]
    })
}

pub fn pap() {
    let lans = [(); 4].map(|()| Lan::pair());
    let [empty, full, scattered, theirs] = lans.each_ref().map(|lan| lan.host(1));
    let disk = rustix::fs::statfs(empty.path(".")).expect("it is there");
    assert!(disk.f_type != libc::TMPFS_MAGIC, "a sync would cost nothing; set TMPDIR to a disk");
    let _kannel = Kannel::start(&theirs, [13000, 13002, PORT], None);
    let gateways = [&empty, &full, &scattered].map(|site| {
        site.write("pushcast.toml", "[wsp]\n");
        site.write("channels/.keep", "");
        site.serve()
    });
    let cases =
        [(&empty, "counted"), (&full, "counted"), (&scattered, "random"), (&theirs, "counted")];
    for case in &cases[1..3] {
        rate(*case, STORED);
    }
    let [ours @ .., theirs] = median_rates(cases);
    table(&["Store", "pushcast, a second", "Kannel, a second", "Ratio", "Our peak MiB"]);
    let stores = ["Empty at first", "With a million pushes", "The same, with random push-ids"];
    for ((store, ours), gateway) in stores.iter().zip(ours).zip(&gateways) {
        let memory = peak_resident(&gateway.process).expect("it is running");
        println!("| {store} | {ours:.0} | {theirs:.0} | {:.2} | {memory:.0} |", ours / theirs);
    }
}

async fn read_answer(stream: &mut TcpStream, buffer: &mut Vec<u8>) {
    buffer.clear();
    while !buffer.trim_ascii_end().ends_with(b"</pap>") {
        let len = stream.read_buf(buffer).await.expect("it answers");
        assert!(len > 0, "it hung up after {}", String::from_utf8_lossy(buffer));
    }
}

/// The initiator and the terminal. Prints the datagrams a second, up to the last to arrive.
#[tokio::main(flavor = "current_thread")]
pub async fn load(count: usize, has_random_ids: bool) {
    let terminal = UdpSocket::bind("127.0.0.2:2948").await.expect("the port is free");
    nix::sys::socket::setsockopt(&terminal, nix::sys::socket::sockopt::RcvBufForce, &(64 << 20))
        .expect("it runs as root");
    let (run, next, started) = (fastrand::u32(..), Cell::new(0), Instant::now());
    let to =
        address("127.0.0.2/TYPE=IPv4") + r#"<quality-of-service delivery-method="unconfirmed"/>"#;
    let initiator = async || {
        let mut stream =
            TcpStream::connect(("127.0.0.1", PORT)).await.expect("the gateway listens");
        let mut answer = Vec::with_capacity(4096);
        while let index = next.replace(next.get() + 1)
            && index < count
        {
            let run = if has_random_ids { fastrand::u32(..) } else { run };
            let control =
                document("1.0", &push_message(&format!("{run}-{index}@example.com"), "", &to));
            let body = submission(&format!("<?xml version=\"1.0\"?>{control}"), SI);
            let head = format!(
                "POST /wappush HTTP/1.1\r\nHost: 127.0.0.1:{PORT}\r\n{MULTIPART}\r\nContent-Length: {}\r\n\r\n",
                body.len()
            );
            stream
                .write_all(&[head.as_bytes(), &body].concat())
                .await
                .expect("it takes the request");
            read_answer(&mut stream, &mut answer).await;
            let answer = String::from_utf8_lossy(&answer);
            assert!(answer.contains("\"1001\""), "{answer}");
        }
    };
    let submit = (0..CONNECTIONS).map(|_| initiator()).collect::<FuturesUnordered<_>>().count();
    let hear = async {
        let mut datagram = [0; 1500];
        for heard in 0..count {
            let received =
                tokio::time::timeout(Duration::from_secs(30), terminal.recv(&mut datagram));
            let len = received.await.unwrap_or_else(|_| panic!("{heard} of {count} came"));
            assert!(datagram[..len.expect("it can be read")].ends_with(b"You have news\0\x01\x01"));
        }
        started.elapsed()
    };
    println!("{}", count as f64 / tokio::join!(submit, hear).1.as_secs_f64());
}

pub fn terminals() {
    let lan = Lan::pair();
    let site = lan.host(1);
    site.write("pushcast.toml", "[ota_http]\n");
    site.write("channels/.keep", "");
    let gateway = site.serve();
    let memory = || peak_resident(&gateway.process).expect("it is running");
    let before = memory();
    let mut terminals = site.start(&this_program(), "terminal-load");
    terminals.await_line("all are registered");
    table(&["Idle terminals", "The gateway's peak MiB", "KiB for each"]);
    let each = (memory() - before) * 1024.0 / f64::from(TERMINALS);
    println!("| {TERMINALS} | {:.0} | {each:.0} |", memory());
    // The first is still there.
    site.write("a", "x");
    let id = gateway.push("127.1.0.1 a --delivery-method confirmed");
    assert_eq!(gateway.ended(&id)["state"], "delivered");
}

/// Terminals that connect and register. The first then takes a push.
#[tokio::main(flavor = "current_thread")]
pub async fn wait() {
    let mut limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    limit.current = limit.maximum;
    rustix::process::setrlimit(rustix::process::Resource::Nofile, limit).expect("it may be raised");
    let answer = async |stream: &mut TcpStream, status: &str| {
        assert!(stream.read(&mut [0; 2048]).await.expect("it asks") > 0);
        let head = format!("HTTP/1.1 204 No Content\r\nX-Wap-Push-Status: {status}\r\n\r\n");
        stream.write_all(head.as_bytes()).await.expect("it takes the answer");
    };
    let mut streams = Vec::new();
    for index in 1..=TERMINALS {
        let socket = TcpSocket::new_v4().expect("there is a socket");
        socket
            .bind((std::net::Ipv4Addr::from(0x7f01_0000 + index), 0).into())
            .expect("it is loopback");
        let mut stream = socket.connect(([127, 0, 0, 1], 4035).into()).await.expect("it listens");
        answer(&mut stream, "501\r\nX-Wap-CPITag: AAAAAA==\r\nX-Wap-Push-Accept: */*").await;
        streams.push(stream);
    }
    println!("all are registered");
    answer(&mut streams[0], "401").await;
    std::future::pending().await
}
