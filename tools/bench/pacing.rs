//! How closely a sender keeps to its rate, by the receiving kernel's time of each packet.

use std::thread::sleep;
use std::time::Duration;

use rustix::process::Signal;

use crate::support::{Lan, PUSHCAST, noise};
use crate::udp::GROUP;
use crate::{table, this_program};

const SECONDS: u64 = 5;
const SECOND: u64 = 1_000_000_000;
/// The span in which a burst is looked for.
const MOMENT: u64 = SECOND / 50;

/// Each packet's time in nanoseconds, and its bytes.
fn measure(mbit: u64, stall: bool) -> Vec<(u64, u64)> {
    let lan = Lan::pair();
    lan.site.write("file", noise(1, (mbit * SECONDS * 125_000 * 5 / 6) as usize));
    rustix::fs::sync();
    let mut meter = lan.host(2).start(&this_program(), "udp-meter");
    meter.await_line("listening to");
    let options = format!("--to {GROUP} --interface eth0 --no-md5 --fec raptorq --rate {mbit}Mbit");
    let sender = lan.host(1).start(PUSHCAST, &format!("send file {options}"));
    if stall {
        for (pause, signal) in [(2000, Signal::STOP), (500, Signal::CONT)] {
            sleep(Duration::from_millis(pause));
            sender.signal(signal);
        }
    }
    sender.wait().ok();
    let number = |text: &str| text.parse().expect("the meter prints numbers");
    let report = meter.wait().ok().stdout;
    let mut packets: Vec<_> = report
        .lines()
        .filter_map(|line| line.split_once(' '))
        .map(|(at, len)| (number(at), number(len)))
        .collect();
    packets.sort_unstable();
    packets
}

/// The most bytes in any span of this length.
fn busiest(packets: &[(u64, u64)], span: u64) -> f64 {
    let (mut first, mut sum, mut most) = (0, 0, 0);
    for (at, len) in packets {
        sum += len;
        while packets[first].0 + span <= *at {
            sum -= packets[first].1;
            first += 1;
        }
        most = most.max(sum);
    }
    most as f64
}

/// The time for which a hypervisor has kept this machine from running, which no pacer can help.
pub fn stolen_milliseconds() -> u64 {
    let stat = std::fs::read_to_string("/proc/stat").expect("this is Linux");
    10 * stat
        .split_whitespace()
        .nth(8)
        .and_then(|ticks| ticks.parse::<u64>().ok())
        .expect("it has a steal column")
}

pub fn pacing() {
    table(&["Rate set", "Mean", "Busiest second", "Burst after a stall", "CPU time stolen"]);
    for mbit in [1, 10, 100, 1000] {
        let before = stolen_milliseconds();
        let (bytes_per_second, steady) = (mbit as f64 * 125_000.0, measure(mbit, false));
        let stolen = stolen_milliseconds() - before;
        // Up to the last packet of data; after it the FDT's last copies go at their own pace.
        let data = &steady[..steady.iter().rposition(|&(_, len)| len > 1000).expect("data came")];
        let seconds = (steady[data.len()].0 - steady[0].0) as f64 / SECOND as f64;
        let mean = data.iter().map(|&(_, len)| len as f64).sum::<f64>() / seconds;
        let percent_over = |bytes: f64| 100.0 * (bytes / bytes_per_second - 1.0);
        let burst = 1000.0
            * (busiest(&measure(mbit, true), MOMENT) / bytes_per_second
                - MOMENT as f64 / SECOND as f64);
        println!(
            "| {mbit} Mbit/s | {:+.2}% | {:+.2}% | {burst:.1} ms | {stolen} ms |",
            percent_over(mean),
            percent_over(busiest(&steady, SECOND))
        );
    }
}
