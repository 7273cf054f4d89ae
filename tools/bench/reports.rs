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
    table(&[
        "Connections",
        "Reports a second",
        "`/healthz` a second",
        "Ratio",
        "Slowest `status`, ms",
    ]);
    let mut load = site.command(&this_program(), "report-load");
    assert!(load.status().expect("it can be run").success());
    println!(
        "The gateway's peak memory: {:.0} MiB",
        peak_resident(&gateway.process).expect("it is running")
    );
}

/// A connection, which is closed after each request unless it is to be kept.
struct Line {
    keep: bool,
    stream: Option<TcpStream>,
}

impl Line {
    async fn ask(&mut self, head: &str, body: &str) -> String {
        let mut stream = match self.stream.take() {
            Some(stream) => stream,
            None => TcpStream::connect(GATEWAY).await.expect("the gateway listens"),
        };
        let close = if self.keep { "" } else { "Connection: close\r\n" };
        let request = format!(
            "{head}\r\nHost: {GATEWAY}\r\n{close}Content-Length: {}\r\n\r\n{body}",
            body.len()
        );
        stream.write_all(request.as_bytes()).await.expect("it takes the request");
        let mut answer = Vec::with_capacity(4096);
        // The answers on a kept connection are short, and are written in one piece.
        while stream.read_buf(&mut answer).await.expect("it answers") > 0 && !self.keep {}
        self.stream = Some(stream).filter(|_| self.keep);
        let answer = String::from_utf8(answer).expect("it is text");
        assert!(answer.starts_with("HTTP/1.1 20"), "{answer}");
        answer
    }
}

/// Has each client make one request, and returns how many were answered in a second.
async fn rate(keep: bool, request: impl AsyncFn(&mut Line, usize)) -> f64 {
    let (next, started) = (Cell::new(0), Instant::now());
    let connection = async || {
        let mut line = Line { keep, stream: None };
        while let index @ ..CLIENTS = next.replace(next.get() + 1) {
            request(&mut line, index).await;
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
    let clients = RefCell::new(Vec::new());
    let register = async |line: &mut Line, _| {
        let request = r#"<RegistrationRequest xmlns:x="urn:x-pushcast:registration:1" x:KeepsSecret="true"/>"#;
        let answer = line.ask("POST /channels/news HTTP/1.1", request).await;
        clients
            .borrow_mut()
            .push([attribute(&answer, "pc:ClientId"), attribute(&answer, "pc:Secret")]);
    };
    let (registrations, clients) = (rate(false, register).await, clients.into_inner());
    for (keep, how) in [(true, "Kept open"), (false, "One for each request")] {
        let limit =
            rate(keep, async |line, _| drop(line.ask("GET /healthz HTTP/1.1", "").await)).await;
        let (reports, slowest) = report_on_a_push(keep, &clients).await;
        println!(
            "| {how} | {reports:.0} | {limit:.0} | {:.0}% | {} |",
            100.0 * reports / limit,
            slowest.as_millis()
        );
    }
    println!("\nRegistrations a second, with a connection for each: {registrations:.0}");
    time_lists().await;
}

/// What the console asks for, about the latest push. No member is missing, so that page reads them all.
async fn time_lists() {
    let get = async |path: &str| {
        Line { keep: false, stream: None }.ask(&format!("GET /api/v1/{path} HTTP/1.1"), "").await
    };
    let id = push_id(&get("pushes?limit=1").await).to_owned();
    for list in ["audience", "recipients?limit=100", "recipients?outcome=missing", "recipients.csv"]
    {
        let started = Instant::now();
        get(&format!("pushes/{id}/{list}")).await;
        println!("`{list}`: {} ms", started.elapsed().as_millis());
    }
}

fn push_id(answer: &str) -> &str {
    &answer.split_once("\"push_id\":\"").expect("it is a push").1[..24]
}

/// Returns the reports a second, and the slowest `pushcast status` meanwhile. None may be lost.
async fn report_on_a_push(keep: bool, clients: &[[String; 2]]) -> (f64, Duration) {
    let answer = Line { keep: false, stream: None }
        .ask("PUT /api/v1/channels/news/files/a HTTP/1.1", "hi")
        .await;
    let id = push_id(&answer);
    while status(id).1["sent_at"].is_null() {}
    let report = async |line: &mut Line, index: usize| {
        let [client, secret] = &clients[index];
        let document = format!(
            r#"<receptionReport xmlns="urn:3gpp:metadata:2008:MBMS:receptionreport" xmlns:pc="urn:x-pushcast:fdt:1">
            <receptionAcknowledgement><fileURI clientId="{client}" sessionId="127.0.0.1:1" pc:Push-ID="{id}"
            Content-MD5="SfaKXIST7CwL9ImCHCH8Ow==">http://{GATEWAY}/channels/news/a</fileURI>
            </receptionAcknowledgement></receptionReport>"#
        );
        line.ask(
            &format!("POST /channels/news/reports HTTP/1.1\r\nPushcast-Client: {client} {secret}"),
            &document,
        )
        .await;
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
    let rate = rate(keep, report).await;
    let (slowest, push) = watcher.join().expect("status works");
    assert!(
        push["state"] == "delivered" && push["reports"]["confirmed"] == CLIENTS,
        "{}",
        push["reports"]
    );
    (rate, slowest)
}
