//! Ten times the pushes that the gateway can take, while another channel is on the air.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use crate::pacing::stolen_milliseconds;
use crate::support::{Lan, api, noise};
use crate::udp::GROUP;
use crate::{peak_resident, table, this_program};

const PUSH_BYTES: usize = 10_000;
const MBIT: usize = 10;
/// The pushes that the loaded channel can carry in a second, and the rate that this takes.
const CARRIED: (f64, &str) = (10.0, "900kbit");
const MAX_CONNECTIONS: usize = 10_240;
const SPAN: Duration = Duration::from_secs(30);
const RETRY_AFTER: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
enum Load {
    /// So many pushes a second, whatever the answers.
    Rate(f64),
    /// So many that each push as fast as they are answered, and wait when they are told to.
    Initiators(usize),
}

#[derive(Default)]
struct Tally {
    /// By status; 0 for no answer.
    statuses: BTreeMap<u16, usize>,
    waits: Vec<Duration>,
    /// Those that were due while every connection was waiting.
    unsent: usize,
}

impl Tally {
    fn add(&mut self, (status, wait): (u16, Duration)) {
        *self.statuses.entry(status).or_default() += 1;
        self.waits.push(wait);
    }
}

async fn put(number: usize, body: Arc<[u8]>) -> (u16, Duration) {
    let (began, head) = (
        Instant::now(),
        api::head(&format!("PUT /api/v1/channels/bulk/files/{number}"), "", body.len()),
    );
    let exchange = async {
        let (mut stream, mut start) = (TcpStream::connect(api::ADDRESS).await.ok()?, [0; 12]);
        stream.write_all(&[head.as_bytes(), &body].concat()).await.ok()?;
        stream.read_exact(&mut start).await.ok()?;
        str::from_utf8(&start[9..]).ok()?.parse().ok()
    };
    let status = tokio::time::timeout(Duration::from_secs(60), exchange).await;
    (status.ok().flatten().unwrap_or(0), began.elapsed())
}

#[tokio::main(flavor = "current_thread")]
async fn offer(load: Load) -> Tally {
    let (began, body) = (Instant::now(), Arc::<[u8]>::from(noise(1, PUSH_BYTES)));
    let (mut tasks, mut tally, mut made) = (JoinSet::new(), Tally::default(), 0);
    // Until when each refused initiator waits.
    let mut resting = VecDeque::new();
    while began.elapsed() < SPAN {
        while resting.pop_front_if(|until| *until <= Instant::now()).is_some() {}
        let due = match load {
            Load::Rate(rate) => (rate * began.elapsed().as_secs_f64()) as usize,
            Load::Initiators(count) => made + count - tasks.len() - resting.len(),
        };
        let possible = due.min(made + MAX_CONNECTIONS - tasks.len());
        (made..possible).for_each(|number| drop(tasks.spawn(put(number, Arc::clone(&body)))));
        (made, tally.unsent) = (due, tally.unsent + due - possible);
        tokio::time::sleep(Duration::from_millis(1)).await;
        for answer in std::iter::from_fn(|| tasks.try_join_next()).flatten() {
            resting.extend((answer.0 != 202).then(|| Instant::now() + RETRY_AFTER));
            tally.add(answer);
        }
    }
    tasks.join_all().await.into_iter().for_each(|answer| tally.add(answer));
    tally
}

/// Prints a row, and returns the pushes that were taken in a second.
fn measure(name: &str, limits: &str, load: Load) -> f64 {
    let lan = Lan::pair();
    lan.enter(1);
    let site = &lan.site;
    site.write("pushcast.toml", format!("{}\n{limits}", api::ACCOUNT));
    site.write("channels/live.toml", format!("[flute]\ngroup = \"{GROUP}\"\ninterface = \"eth0\"\nrate = \"{MBIT}Mbit\"\nrepeat = 100"));
    site.write_channel("bulk", "flute", "239.1.1.2:3400", &format!("rate = \"{}\"", CARRIED.1));
    let gateway = site.serve();
    let mut meter = lan.host(2).start(&this_program(), "udp-meter");
    meter.await_line("listening to");
    let live = api::push("live/files/a", "", &noise(1, 100_000_000));
    let (began, before) = (Instant::now(), stolen_milliseconds());
    let mut tally = offer(load);
    let stolen = stolen_milliseconds() - before;
    let (seconds, memory) =
        (began.elapsed().as_secs_f64(), peak_resident(&gateway.process).expect("it is running"));
    api::ask(&format!("DELETE /api/v1/pushes/{live}"), "", b"").json(200);

    let report = meter.wait().ok().stdout;
    let number = |text: &str| text.parse::<usize>().expect("the meter prints numbers");
    let packets: Vec<_> = report
        .lines()
        .filter_map(|line| line.split_once(' '))
        .map(|(at, len)| (number(at), number(len)))
        .collect();
    let mut shares = vec![0.0; SPAN.as_secs() as usize];
    for (at, len) in &packets {
        if let Some(share) = shares.get_mut(at.saturating_sub(packets[0].0) / 1_000_000_000) {
            *share += 100.0 * *len as f64 / (MBIT * 125_000) as f64;
        }
    }
    tally.waits.sort();
    let count = |statuses: &[u16]| {
        statuses.iter().filter_map(|status| tally.statuses.get(status)).sum::<usize>()
    };
    let (offered, taken, refused) = (tally.waits.len(), count(&[202]), count(&[429, 503]));
    println!(
        "| {name} | {taken} | {refused} | {} | {} | {:.1} | {memory:.0} | {:.1}% | {:.1}% | {stolen} ms |",
        offered - taken - refused,
        tally.unsent,
        tally.waits[offered * 99 / 100].as_secs_f64(),
        shares.iter().sum::<f64>() / shares.len() as f64,
        shares.iter().copied().fold(f64::MAX, f64::min),
    );
    taken as f64 / seconds
}

pub fn overload() {
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).expect("it may be raised");
    table(&[
        "Load for 30 s",
        "Taken",
        "Refused",
        "Failed",
        "Not sent",
        "99% answered in, s",
        "Peak MiB",
        "Rate on the air",
        "Its worst second",
        "CPU time stolen",
    ]);
    measure("What the channel carries", "", Load::Rate(CARRIED.0));
    measure(
        "Ten times that, 1,000 may wait",
        "limits.pending_pushes = 1000",
        Load::Rate(10.0 * CARRIED.0),
    );
    measure("Ten times `limits.uploads` initiators", "", Load::Initiators(MAX_CONNECTIONS));
    let intake = measure("What it can store, from 64 initiators", "", Load::Initiators(64));
    measure("Ten times that", "", Load::Rate(10.0 * intake));
}
