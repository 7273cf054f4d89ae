//! One large file: how fast it crosses, and in how much memory.

use std::fs::File;
use std::io::Write;

use crate::crossing::{Crossing, Outcome, Tool};
use crate::support::{Lan, noise};
use crate::table;

const MIB: u64 = 256;

struct Case {
    name: &'static str,
    lossy: bool,
    ours: &'static str,
    /// Their fastest settings of those that carry the file.
    theirs: &'static str,
    target: f64,
}

const CASES: [Case; 4] = [
    Case { name: "Null-FEC, with MD5", lossy: false, ours: "", theirs: "", target: 2.5 },
    Case {
        name: "Null-FEC, `--no-md5`",
        lossy: false,
        ours: "--no-md5",
        theirs: "--no-md5",
        target: 4.0,
    },
    Case {
        name: "RaptorQ, 10% loss, 20% repair",
        lossy: true,
        ours: "--fec raptorq --redundancy 20%",
        theirs: "--fec raptorq --source-block-length 760 --parity-symbols 152",
        target: 3.0,
    },
    Case {
        name: "Raptor, 10% loss, 20% repair",
        lossy: true,
        ours: "--fec raptor --redundancy 20%",
        theirs: "--fec raptor --source-block-length 500 --parity-symbols 100",
        target: 2.5,
    },
];

fn link(lossy: bool, mib: u64) -> Lan {
    let lan = Lan::pair();
    lan.site.write("in/file", "");
    let mut file = File::create(lan.site.path("in/file")).expect("the folder is ours");
    (0..mib).for_each(|seed| file.write_all(&noise(seed, 1 << 20)).expect("the disk has room"));
    if lossy {
        lan.drop_at(2, "meta l4proto udp numgen random mod 100 < 10");
    }
    lan
}

fn gbit(outcome: &Outcome, mib: u64) -> f64 {
    (mib << 23) as f64 / outcome.time.as_secs_f64() / 1e9
}

fn cell(outcome: Option<Outcome>) -> String {
    outcome.map_or("never whole".into(), |outcome| {
        let rate =
            outcome.rate.map_or("unpaced".into(), |rate| format!("paced to {:.2}", rate / 1e9));
        format!("{:.2} ({rate})", gbit(&outcome, MIB))
    })
}

pub fn speed() {
    let fastest = |lan, tool, options| Crossing { lan, tool, options }.fastest();
    let (clean, lossy) = (link(false, MIB), link(true, MIB));
    let bare = fastest(&clean, Tool::BareUdp, "").expect("bare UDP crosses");
    table(&["Case", "pushcast, Gbit/s", "`flute`, Gbit/s", "Ratio", "Target", "Of bare UDP"]);
    for Case { name, lossy: is_lossy, ours, theirs, target } in CASES {
        let lan = if is_lossy { &lossy } else { &clean };
        let (ours, theirs) =
            (fastest(lan, Tool::Pushcast, ours), fastest(lan, Tool::Flute, theirs));
        let against = |other: Option<Outcome>| {
            ours.zip(other).map_or(f64::NAN, |(a, b)| b.time.div_duration_f64(a.time))
        };
        let (ratio, share) = (against(theirs), 100.0 * against(Some(bare)));
        println!(
            "| {name} | {} | {} | {ratio:.1} | {target} | {share:.0}% |",
            cell(ours),
            cell(theirs)
        );
    }
    println!();
    table(&["For reference", "Gbit/s"]);
    println!("| Bare UDP loop | {} |", cell(Some(bare)));
    println!(
        "| `uftp`, no loss | {} |",
        cell(fastest(&clean, Tool::Uftp, "-Y none -b 1400 -B 33554432 -r 0.01:0.01:0.1"))
    );
}

pub fn memory() {
    table(&["Case", "File", "Gbit/s", "Sender, MiB", "Receiver, MiB"]);
    for mib in [MIB, 10 * MIB] {
        for lossy in [false, true] {
            let lan = link(lossy, mib);
            for Case { name, ours, .. } in CASES.iter().filter(|case| case.lossy == lossy) {
                let crossing = Crossing { lan: &lan, tool: Tool::Pushcast, options: ours };
                let outcome =
                    crossing.run(None).ok().or_else(|| crossing.fastest()).expect("it crosses");
                let Outcome { sender_memory, receiver_memory, .. } = outcome;
                println!(
                    "| {name} | {mib} MiB | {:.2} | {sender_memory:.0} | {receiver_memory:.0} |",
                    gbit(&outcome, mib)
                );
            }
        }
    }
}
