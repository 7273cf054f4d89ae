//! A light load of every common kind for a long time, to see that nothing grows.

use std::fs;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::support::initiator::{
    Listener, MULTIPART, document, entity, push_message, submission, user,
};
use crate::support::packets::attribute;
use crate::support::{Lan, PUSHCAST, Process, RECEIVER, Site, api, prose};
use crate::{resident, table};

/// Everything is kept for so short a time that the store is soon as full as it will get.
const GATEWAY: &str = r#"
retention = "2m"
resend_window = "1m"
registration_lifetime = "1m"
link_lifetime = "1m"
allowed_hosts = ["127.0.0.1"]
webhook_secret = "key"
[wsp]
"#;
const AFTERCARE: &str =
    "repair = true\nreports = true\nreport_window = \"20s\"\nrepair_window = \"1m\"";
const STEP: Duration = Duration::from_millis(250);
const SAMPLES: u32 = 12;
/// Names come round again, so that the receivers' folders do not grow; but not within a
/// report window, as a version that is overtaken is never confirmed.
const NAMES: u64 = 100;

struct Load {
    rng: Rng,
    session: String,
    pushes: u64,
    /// The pushes to channels whose end has yet to be looked at, with when they were made.
    unchecked: Vec<(Instant, String)>,
    delivered: u64,
    other_ends: Vec<String>,
}

impl Load {
    fn step(&mut self) {
        let (name, seed) = ((self.pushes % NAMES) as u8, self.rng.u64(..));
        let bytes =
            prose(seed, if self.rng.u8(..40) == 0 { 1_500_000 } else { self.rng.usize(..60_000) });
        let kind = self.rng.u8(..10);
        self.pushes += u64::from(kind < 8);
        let id = match kind {
            0..3 => {
                api::push(&format!("news/files/n{name}?notify=http://127.0.0.1:8082/"), "", &bytes)
            }
            3 => api::push(&format!("packed/files/p{name}"), "Content-Language: en\r\n", &bytes),
            _ => return self.other_step(kind, name, &bytes[..bytes.len().min(5000)]),
        };
        self.unchecked.push((Instant::now(), id));
        for (_, id) in self.unchecked.extract_if(.., |(at, _)| at.elapsed().as_secs() >= 60) {
            match api::status(&id)["state"].as_str().expect("it has a state") {
                "delivered" => self.delivered += 1,
                other => self.other_ends.push(other.into()),
            }
        }
    }

    fn other_step(&mut self, kind: u8, name: u8, bytes: &[u8]) {
        let ask = |request: &str, headers: &str, body: &[u8]| {
            let reply = api::ask(request, headers, body);
            assert!(reply.status < 300, "{request}: {}", reply.body);
            reply.body
        };
        match kind {
            4 => {
                let control =
                    document("2.0", &push_message(&self.pushes.to_string(), "", &user("news")));
                let body = submission(&control, entity(&format!("pap{name}"), bytes));
                assert_eq!(
                    attribute(&ask("POST /pap", &format!("{MULTIPART}\r\n"), &body), "code"),
                    "1001"
                );
            }
            5 => drop(ask(
                &format!("PUT /api/v1/files/w{name}?to=WAPPUSH%3D127.0.0.2/TYPE%3DIPv4@ppg"),
                "",
                bytes,
            )),
            6 => drop(ask(
                &format!("PUT /api/v1/sessions/{}/files/c{name}", self.session),
                "",
                bytes,
            )),
            7 => drop(ask(
                &format!(
                    "DELETE /api/v1/pushes/{}",
                    api::push("news/files/later?at=%2B1h", "", bytes)
                ),
                "",
                b"",
            )),
            8 => drop(ask("POST /channels/loop", "", b"<RegistrationRequest/>")),
            _ => ["/metrics", "/readyz", "/api/v1/pushes"]
                .iter()
                .for_each(|path| drop(ask(&format!("GET {path}"), "", b""))),
        }
    }
}

fn descriptors(process: &Process) -> usize {
    fs::read_dir(format!("/proc/{}/fd", process.id())).expect("it is running").count()
}

/// In MiB.
fn disk(site: &Site, folder: &str) -> f64 {
    let files = walkdir::WalkDir::new(site.path(folder)).into_iter().flatten();
    files.filter_map(|file| Some(file.metadata().ok()?.len())).sum::<u64>() as f64
        / f64::from(1 << 20)
}

pub fn soak(minutes: u32) {
    let lan = Lan::pair();
    lan.enter(1);
    let site = &lan.site;
    lan.drop_at(1, "udp dport 3400 numgen random mod 100 < 5");
    site.write("pushcast.toml", format!("{}{GATEWAY}", api::ACCOUNT));
    site.write_channel("news", "mbms", "239.1.1.1:3400", AFTERCARE);
    site.write_channel(
        "packed",
        "flute",
        "239.1.1.2:3400",
        &format!("{AFTERCARE}\ngzip = true\nredundancy = \"10%\""),
    );
    site.write_channel("loop", "flute", "239.1.1.3:3400", "");
    // Copies, so that a build meanwhile does not matter.
    let [gateway, receiver] =
        [(PUSHCAST, "gateway"), (RECEIVER, "receiver")].map(|(program, copy)| {
            fs::copy(program, site.path(copy)).expect("there is room");
            site.path(copy).display().to_string()
        });
    let gateway = site.serve_by(&mut site.command(&gateway, "serve")).process;
    let channels = ["news", "packed", "loop"]
        .map(|name| format!("http://{}/channels/{name}", api::ADDRESS))
        .join(" ");
    let receivers = ["wsp://127.0.0.2:2948 --out one", "--out two"].map(|rest| {
        let mut process = site.start(&receiver, &format!("{channels} {rest}"));
        process.await_nth(3, "listening to");
        process
    });
    let initiator = Listener::on(8082);
    thread::spawn(move || {
        loop {
            initiator.answer(204, "");
        }
    });
    let terms = format!(
        r#"{{"channel": "loop", "start": "now", "stop": "+{}m", "carousel": "10s"}}"#,
        minutes + 5
    );
    let session = api::ask("POST /api/v1/sessions", "", terms.as_bytes()).json(201);
    let (pushes, unchecked, delivered, other_ends) = Default::default();
    let session = session["session_id"].as_str().expect("it has an ID").into();
    let mut load =
        Load { rng: Rng::with_seed(1), session, pushes, unchecked, delivered, other_ends };

    table(&[
        "Minute",
        "Pushes",
        "Gateway, MiB",
        "Its descriptors",
        "Its disk, MiB",
        "Receiver, MiB",
        "Its descriptors",
        "Its own folder, MiB",
    ]);
    let (began, mut steps) = (Instant::now(), 0);
    for sample in 1..=SAMPLES {
        while began.elapsed() < Duration::from_secs(60) * minutes * sample / SAMPLES {
            load.step();
            steps += 1;
            sleep((STEP * steps).saturating_sub(began.elapsed()));
        }
        let cells =
            [(&gateway, "data"), (&receivers[0], "one/.pushcast")].map(|(process, folder)| {
                let memory = resident(process, "VmRSS:").expect("it is running");
                format!("{memory:.1} | {} | {:.1}", descriptors(process), disk(site, folder))
            });
        println!(
            "| {:.0} | {} | {} |",
            began.elapsed().as_secs_f64() / 60.0,
            load.pushes,
            cells.join(" | ")
        );
    }
    println!(
        "\nOf the pushes that were looked at a minute later, {} were delivered; the others: {:?}",
        load.delivered, load.other_ends
    );
    let log = gateway.stop().ok().stderr;
    let complaints: Vec<_> =
        log.lines().filter(|line| line.contains(" ERROR ") || line.contains(" WARN ")).collect();
    println!("Warnings and errors in the gateway's log: {}", complaints.len());
    complaints.iter().take(10).for_each(|line| println!("    {line}"));
}
