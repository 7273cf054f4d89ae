//! Times files across the link, and finds the highest rate at which they arrive whole.

use std::fs;
use std::time::{Duration, Instant};

use crate::support::{Lan, PUSHCAST, Process, eventually};
use crate::udp::GROUP;
use crate::{cpu_time, peak_resident, this_program};

/// A crossing has failed if the link and the receiver have both been all but idle for this long.
const SILENCE: Duration = Duration::from_millis(500);
const TIME_LIMIT: Duration = Duration::from_secs(40);
/// A rate holds if the files arrive in this many tries; it fails with this many misses.
const HITS: usize = 3;
const MISSES: usize = 4;
const STEP_DOWN: f64 = 0.92;
const LOWEST_RATE: f64 = 20e6;

#[derive(Clone, Copy, PartialEq)]
pub enum Tool {
    Pushcast,
    Flute,
    Uftp,
    BareUdp,
}

/// The files of the folder `in`, sent by one tool with some options.
pub struct Crossing<'a> {
    pub lan: &'a Lan,
    pub tool: Tool,
    pub options: &'a str,
}

#[derive(Clone, Copy)]
pub struct Outcome {
    /// From the sender's start to the last file's arrival.
    pub time: Duration,
    /// The rate that was set, if any.
    pub rate: Option<f64>,
    /// Peak resident MiB.
    pub sender_memory: f64,
    pub receiver_memory: f64,
}

impl Crossing<'_> {
    /// The median of three crossings at the highest rate that holds.
    pub fn fastest(&self) -> Option<Outcome> {
        let mut rate = None;
        while rate.is_none_or(|rate| rate >= LOWEST_RATE) {
            let (mut hits, mut misses) = (Vec::new(), Vec::new());
            // Two misses with no hit are enough: most rates tried are hopeless.
            while hits.len() < HITS && misses.len() < MISSES.min(2 + 2 * hits.len()) {
                match self.run(rate) {
                    Ok(outcome) => hits.push(outcome),
                    Err(reached) => misses.push(reached),
                }
            }
            if hits.len() == HITS {
                hits.sort_by_key(|outcome| outcome.time);
                return Some(hits[HITS / 2]);
            }
            rate = Some(
                STEP_DOWN * misses.into_iter().fold(0.0, f64::max).min(rate.unwrap_or(f64::MAX)),
            );
        }
        None
    }

    /// One crossing. If it fails, returns the bits a second that the sender reached.
    pub fn run(&self, rate: Option<f64>) -> Result<Outcome, f64> {
        let site = &self.lan.site;
        let files = site.list("in");
        let bytes: u64 = files
            .iter()
            .map(|name| site.path("in").join(name).metadata().expect("it was listed").len())
            .sum();
        let _ = fs::remove_dir_all(site.path("out"));
        fs::create_dir(site.path("out")).expect("the folder is ours");
        rustix::fs::sync();

        let receiver = self.receiver(bytes);
        let mut link = Link::watch(&receiver);
        let started = Instant::now();
        let sender = self.sender(&files, bytes, rate);
        let mut sender_memory = 0.0;
        let ended = loop {
            sender_memory = peak_resident(&sender).unwrap_or(sender_memory);
            let ended = match self.tool {
                Tool::Uftp => sender.time_of("RESULT;"),
                _ => receiver.time_of_line(files.len()),
            };
            match ended {
                Some(ended) => break ended,
                None if link.has_fallen_silent(&receiver) => return Err(link.rate()),
                None => std::thread::sleep(Duration::from_millis(20)),
            }
        };
        let receiver_memory = peak_resident(&receiver).unwrap_or(0.0);
        if self.tool != Tool::BareUdp {
            // The `flute` crate's receiver says that it is done just before its last write.
            eventually("the files are the same", || {
                (site.run("diff", "-rq --exclude .pushcast in out").code == Some(0)).then_some(())
            });
        }
        Ok(Outcome { time: ended - started, rate, sender_memory, receiver_memory })
    }

    fn receiver(&self, bytes: u64) -> Process {
        let (host, group) = (self.lan.host(2), GROUP.ip());
        let joined = || host.run("ip", "maddress").stdout.contains(&group.to_string());
        eventually("the last receiver left", || (!joined()).then_some(()));
        let receiver = match self.tool {
            Tool::Pushcast => host.receiver(&format!("flute://{GROUP} --interface eth0 --out out")),
            Tool::Flute => host
                .start("flute-receiver", &format!("--group {group} --interface 198.51.100.2 out")),
            Tool::Uftp => host.start(
                "uftpd",
                &format!(
                    "-d -x 0 -I eth0 -B 33554432 -M {group} -D {}",
                    host.path("out").display()
                ),
            ),
            Tool::BareUdp => host.start(&this_program(), &format!("udp-receive {bytes}")),
        };
        eventually("it joined", || joined().then_some(()));
        receiver
    }

    fn sender(&self, files: &[String], bytes: u64, rate: Option<f64>) -> Process {
        let (host, group, options) = (self.lan.host(1), GROUP.ip(), self.options);
        let kbit = |unlimited: &str, unit: &str| {
            rate.map_or(unlimited.into(), |rate| format!("{:.0}{unit}", rate / 1e3))
        };
        let paths: String = files.iter().map(|name| format!(" in/{name}")).collect();
        match self.tool {
            Tool::Pushcast => host.start(
                PUSHCAST,
                &format!(
                    "send in/. --to {GROUP} --interface eth0 --rate {} {options}",
                    kbit("max", "kbit")
                ),
            ),
            Tool::Flute => host.start(
                "flute-sender",
                &format!(
                    "--destination {group} --bind 198.51.100.1:0 --bitrate {} {options}{paths}",
                    kbit("0", "")
                ),
            ),
            Tool::Uftp => host.start(
                "uftp",
                &format!(
                    "-x 0 -S /dev/stdout -I eth0 -M {group} -H 0xc6336402 -R {} {options}{paths}",
                    kbit("-1", "")
                ),
            ),
            Tool::BareUdp => host.start(&this_program(), &format!("udp-send {bytes}")),
        }
    }
}

/// The bytes that have reached the receiver's interface, and when they were flowing.
struct Link {
    bytes_before: u64,
    bytes: u64,
    busy: Option<(Instant, Instant)>,
    watched: Instant,
    /// The receiver's CPU time when it was last seen to work.
    worked: (Instant, Duration),
}

impl Link {
    fn watch(receiver: &Process) -> Self {
        let bytes = Self::count(receiver).unwrap_or(0);
        Self {
            bytes_before: bytes,
            bytes,
            busy: None,
            watched: Instant::now(),
            worked: (Instant::now(), Duration::ZERO),
        }
    }

    fn count(receiver: &Process) -> Option<u64> {
        receiver.proc_file("net/dev").split_once("eth0:")?.1.split_whitespace().next()?.parse().ok()
    }

    fn has_fallen_silent(&mut self, receiver: &Process) -> bool {
        let (now, bytes) = (Instant::now(), Self::count(receiver).unwrap_or(self.bytes));
        // The `flute` crate's sender goes on repeating its FDT, so a trickle is silence too.
        if bytes - std::mem::replace(&mut self.bytes, bytes) > 20_000 {
            self.busy = Some((self.busy.map_or(now, |(start, _)| start), now));
        }
        let cpu = cpu_time(receiver);
        if cpu > self.worked.1 + SILENCE / 20 {
            self.worked = (now, cpu);
        }
        self.busy.is_some_and(|(_, last)| now > last.max(self.worked.0) + SILENCE)
            || now > self.watched + TIME_LIMIT
    }

    fn rate(&self) -> f64 {
        let span = self.busy.map_or(Duration::ZERO, |(start, last)| last - start);
        8.0 * (self.bytes - self.bytes_before) as f64 / span.as_secs_f64().max(0.02)
    }
}
