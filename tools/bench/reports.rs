//! One push to a great many members, each of which reports on it.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::packets::attribute;
use crate::support::{Lan, PUSHCAST, Process};
use crate::{peak_resident, table, this_program};

const CLIENTS: usize = 100_000;
const CONNECTIONS: usize = 512;
const GATEWAY: &str = "127.0.0.1:8080";

pub fn reports() {
    let lan = Lan::pair();
    let site = lan.host(1);
    site.write_channel("news", "mbms", "239.1.1.1:3400", "reports = true\nreport_window = \"10m\"");
    let gateway = site.serve();
    table(&["100,000 clients, a connection for each request", "A second", "Of `/healthz`"]);
    let mut load = site.command(&this_program(), "report-load");
    assert!(load.status().expect("it can be run").success());
    println!(
        "\nThe gateway's peak memory: {:.0} MiB",
        peak_resident(&gateway.process).expect("it is running")
    );
}

async fn ask(head: &str, body: &str) -> String {
    let mut stream = TcpStream::connect(GATEWAY).await.expect("the gateway listens");
    let request = format!(
        "{head}\r\nHost: {GATEWAY}\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
    stream.write_all(request.as_bytes()).await.expect("it takes the request");
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await.expect("it answers");
    assert!(answer.starts_with("HTTP/1.1 20"), "{answer}");
    answer
}

/// Has each client make one request, and returns how many were answered in a second.
async fn rate(request: impl AsyncFn(usize)) -> f64 {
    let (next, started) = (Cell::new(0), Instant::now());
    let connection = async || {
        while let index @ ..CLIENTS = next.replace(next.get() + 1) {
            request(index).await;
        }
    };
    (0..CONNECTIONS).map(|_| connection()).collect::<FuturesUnordered<_>>().count().await;
    CLIENTS as f64 / started.elapsed().as_secs_f64()
}

/// The real command, and how long it took.
fn status(id: &str) -> (Duration, serde_json::Value) {
    let started = Instant::now();
    let ended = Process::start(std::process::Command::new(PUSHCAST).args(["status", id, "--json"]))
        .wait()
        .ok();
    (started.elapsed(), ended.json().remove(0))
}

/// The clients. It runs in the gateway's namespace.
#[tokio::main(flavor = "current_thread")]
pub async fn load() {
    let limit = rate(async |_| drop(ask("GET /healthz HTTP/1.1", "").await)).await;
    let row = |what, rate: f64| println!("| {what} | {rate:.0} | {:.0}% |", 100.0 * rate / limit);
    row("`/healthz`", limit);

    let clients = RefCell::new(Vec::new());
    let register = async |_| {
        let request = r#"<RegistrationRequest xmlns:x="urn:x-pushcast:registration:1" x:KeepsSecret="true"/>"#;
        let answer = ask("POST /channels/news HTTP/1.1", request).await;
        clients
            .borrow_mut()
            .push([attribute(&answer, "pc:ClientId"), attribute(&answer, "pc:Secret")]);
    };
    row("Registrations", rate(register).await);
    let clients = clients.into_inner();
    let shown = |index: usize| format!("Pushcast-Client: {}", clients[index].join(" "));

    let answer = ask("PUT /api/v1/channels/news/files/a HTTP/1.1", "hi").await;
    let id = &answer.split_once("\"push_id\":\"").expect("it is a push").1[..24];
    while status(id).1["sent_at"].is_null() {}
    let catch_up = async |index| {
        drop(
            ask(
                &format!("GET /channels/news/missed/mbms?after=1 HTTP/1.1\r\n{}", shown(index)),
                "",
            )
            .await,
        )
    };
    row("Asking what was missed, with nothing new", rate(catch_up).await);

    let report = async |index: usize| {
        let document = format!(
            r#"<receptionReport xmlns="urn:3gpp:metadata:2008:MBMS:receptionreport" xmlns:pc="urn:x-pushcast:fdt:1">
            <receptionAcknowledgement><fileURI clientId="{}" sessionId="127.0.0.1:1" pc:Push-ID="{id}"
            Content-MD5="SfaKXIST7CwL9ImCHCH8Ow==">http://{GATEWAY}/channels/news/a</fileURI>
            </receptionAcknowledgement></receptionReport>"#,
            clients[index][0]
        );
        ask(&format!("POST /channels/news/reports HTTP/1.1\r\n{}", shown(index)), &document).await;
    };
    let watched = id.to_owned();
    let watcher = std::thread::spawn(move || {
        let mut slowest = Duration::ZERO;
        loop {
            let (took, push) = status(&watched);
            slowest = slowest.max(took);
            if push["state"] != "pending" {
                return (slowest, push);
            }
            std::thread::sleep(Duration::from_secs(1));
        }
    });
    row("Reports, each on disk before it is answered", rate(report).await);
    let (slowest, push) = watcher.join().expect("status works");
    assert!(
        push["state"] == "delivered" && push["reports"]["confirmed"] == CLIENTS,
        "{}",
        push["reports"]
    );
    println!(
        "\nAll are confirmed. The slowest `pushcast status` meanwhile: {} ms",
        slowest.as_millis()
    );
}
