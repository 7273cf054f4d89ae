//! Measures pushcast beside its peers, between two network namespaces, and prints Markdown tables.
//! `docs/performance.md` has the method.

mod crossing;
mod overload;
mod pacing;
mod reports;
mod scale;
mod soak;
mod speed;
#[path = "../../tests/support/mod.rs"]
mod support;
mod udp;
mod unicast;

use std::fs;
use std::process::ExitCode;
use std::time::Duration;

const PARTS: [(&str, fn()); 9] = [
    ("speed", speed::speed),
    ("memory", speed::memory),
    ("pacing", pacing::pacing),
    ("files", scale::files),
    ("channels", scale::channels),
    ("reports", reports::reports),
    ("pap", unicast::pap),
    ("terminals", unicast::terminals),
    ("overload", overload::overload),
];

fn main() -> ExitCode {
    let arguments: Vec<_> =
        std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    // The benchmark runs itself inside the namespaces for these.
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["udp-send", bytes] => udp::send(bytes.parse().expect("a number")),
        ["udp-receive", bytes] => udp::receive(bytes.parse().expect("a number")),
        ["report-load"] => reports::load(),
        ["pap-load", count, ids] => {
            unicast::load(count.parse().expect("a number"), ids == "random")
        }
        ["terminal-load"] => unicast::wait(),
        ["udp-meter"] => udp::meter(),
        // It takes too long to be one of the parts.
        ["soak"] => soak::soak(60),
        ["soak", minutes] => soak::soak(minutes.parse().expect("a number of minutes")),
        ref names if names.iter().all(|name| PARTS.iter().any(|(part, _)| part == name)) => {
            for (name, part) in
                PARTS.iter().filter(|(name, _)| names.is_empty() || names.contains(name))
            {
                println!("\n## {name}\n");
                part();
            }
        }
        _ => {
            eprintln!(
                "the parts are: {}; or soak [MINUTES]",
                PARTS.map(|(name, _)| name).join(", ")
            );
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}

fn this_program() -> String {
    std::env::current_exe().expect("it has a path").display().to_string()
}

fn table(columns: &[&str]) {
    println!("| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

/// The most memory that a running process has had resident, in MiB.
fn peak_resident(process: &support::Process) -> Option<f64> {
    resident(process, "VmHWM:")
}

fn resident(process: &support::Process, field: &str) -> Option<f64> {
    let status = process.proc_file("status");
    let kib: f64 = status.split_once(field)?.1.split_whitespace().next()?.parse().ok()?;
    Some(kib / 1024.0)
}

/// The time that the threads of a running process have spent on a CPU.
fn cpu_time(process: &support::Process) -> Duration {
    let stat = process.proc_file("stat");
    let threads =
        fs::read_dir(format!("/proc/{}/task", stat.split(' ').next().unwrap_or_default()));
    let times = threads
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(|thread| fs::read_to_string(thread.path().join("schedstat")).ok());
    Duration::from_nanos(times.filter_map(|text| text.split(' ').next()?.parse::<u64>().ok()).sum())
}
