//! Many files, and many channels.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::crossing::{Crossing, Tool};
use crate::support::{Lan, RECEIVER, eventually, noise};
use crate::{cpu_time, peak_resident, table};

const IDLE: Duration = Duration::from_secs(5);

pub fn files() {
    table(&["Files of 10 kB", "pushcast, s", "For each file, µs", "`flute`, s"]);
    for count in [1000, 10_000] {
        let lan = Lan::pair();
        (0..count).for_each(|index| lan.site.write(&format!("in/{index}"), noise(index, 10_000)));
        let crossing = |tool| Crossing { lan: &lan, tool, options: "" };
        let ours = crossing(Tool::Pushcast).fastest().expect("they cross").time.as_secs_f64();
        // Their one FDT for 10,000 files never stops repeating, so no failure could be told.
        let theirs = (count <= 1000).then(|| crossing(Tool::Flute).fastest()).flatten();
        let theirs =
            theirs.map_or("-".into(), |outcome| format!("{:.2}", outcome.time.as_secs_f64()));
        println!("| {count} | {ours:.2} | {:.0} | {theirs} |", ours * 1e6 / count as f64);
    }
}

pub fn channels() {
    table(&[
        "Channels at 1 Mbit/s",
        "Pushing 10 s of data to each, s",
        "Then until all have it, s",
        "Gateway's CPU, s",
        "Its memory, MiB",
        "Its CPU in 5 idle s, ms",
    ]);
    for count in [20, 200] {
        let lan = Lan::pair();
        let (site, bytes) = (lan.host(1), noise(1, 1_200_000));
        let group = |index: usize| format!("239.1.2.{}:3400", index % 10);
        for index in 0..count {
            let keys = format!("interface = \"eth0\"\ntsi = {index}\nrate = \"1Mbit\"");
            site.write(
                &format!("channels/c{index}.toml"),
                format!("[mbms]\ngroup = \"{}\"\n{keys}", group(index)),
            );
            site.write(&format!("in/{index}"), &bytes);
        }
        let gateway = site.serve();
        let sources: String = (0..10).map(|index| format!("flute://{} ", group(index))).collect();
        let mut receiver =
            lan.host(2).start(RECEIVER, &format!("{sources} --interface eth0 --out out"));
        receiver.await_nth(10, "listening to");
        sleep(Duration::from_secs(1));
        let before = cpu_time(&gateway.process);
        sleep(IDLE);
        let (idle, started) = (cpu_time(&gateway.process), Instant::now());

        (0..count).for_each(|index| drop(gateway.push(&format!("c{index} in/{index}"))));
        let pushed = Instant::now();
        let time = eventually("all arrived", || receiver.time_of_line(count)) - pushed;
        (0..count).for_each(|index| site.assert_holds(&format!("out/{index}"), &bytes));
        println!(
            "| {count} | {:.1} | {:.1} | {:.2} | {:.0} | {:.1} |",
            (pushed - started).as_secs_f64(),
            time.as_secs_f64(),
            (cpu_time(&gateway.process) - idle).as_secs_f64(),
            peak_resident(&gateway.process).expect("it is running"),
            idle.saturating_sub(before).as_secs_f64() * 1e3,
        );
    }
}
