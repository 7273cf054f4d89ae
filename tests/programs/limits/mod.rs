//! What is past a limit is refused by its name, by programs that have little memory and time.
//!
//! A limit is lowered where reaching its default would take a test too long.

mod flute;
mod http;
mod pacing;
mod receiver;
mod sip;
mod terminals;

use std::process::Command;

use crate::support::*;

/// With 256 MiB of data, and 30 seconds of a processor.
fn capped(site: &Site, program: &str, line: &str) -> Command {
    let mut command = site.command("sh", "-c");
    command.args(["ulimit -d 262144 && ulimit -t 30 && exec \"$0\" \"$@\"", program]);
    command.args(line.split_whitespace()).env("TOKIO_WORKER_THREADS", "2");
    command
}

fn confined(site: &Site) -> Gateway {
    site.serve_by(&mut capped(site, PUSHCAST, "serve"))
}

/// With these lines in its `[limits]`.
fn limited(site: &Site, keys: &str) -> Gateway {
    site.write("pushcast.toml", format!("{}\n[limits]\n{keys}\n", site.text("pushcast.toml")));
    confined(site)
}

fn confined_receiver(site: &Site, line: &str) -> Process {
    Process::start(&mut capped(site, RECEIVER, &format!("{line} --out out")))
}

#[track_caller]
fn assert_names<'a>(program: &mut Process, keys: impl IntoIterator<Item = &'a str>) {
    for key in keys {
        program.await_line(&format!("(limits.{key})"));
    }
}

#[test]
fn each_limit_has_a_test() {
    let tests = concat!(
        include_str!("mod.rs"),
        include_str!("flute.rs"),
        include_str!("http.rs"),
        include_str!("pacing.rs"),
        include_str!("receiver.rs"),
        include_str!("sip.rs"),
        include_str!("terminals.rs"),
        include_str!("../../faults/disks.rs")
    );
    let rows = include_str!("../../../docs/limits.md").lines();
    let keys: Vec<_> = rows.filter_map(|row| row.strip_prefix("| `")?.split('`').next()).collect();
    let marks = [("\"", "\""), ("limits.", "\""), ("\"", " = "), ("--limit ", "=")];
    let ways = |key| marks.map(|(before, after)| format!("{before}{key}{after}"));
    let is_tested = |key| ways(key).iter().any(|way| tests.contains(way));
    assert!(keys.contains(&"push_size"));
    assert_eq!(keys.into_iter().filter(|&key| !is_tested(key)).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn both_programs_check_a_limit_and_the_receiver_heeds_its_own() {
    let site = Site::with_channel(&group(), "");
    for (line, fault) in [
        (
            "xml_depth = 100000",
            "pushcast.toml:2: \"100000\" is out of range; xml_depth is 1 to 256",
        ),
        ("depth = 1", "unknown key `depth`; is it `xml_depth`?"),
        ("pending = 1", "is it `pending_pushes`?"),
        ("uplaods = 1", "is it `uploads`?"),
        ("settings_size = 9", "use --limit settings_size=9"),
        ("colour = 1", "docs/limits.md lists the limits"),
        ("fdt_size = \"1M\"", "1000s or in 1024s"),
    ] {
        site.write("pushcast.toml", format!("[limits]\n{line}"));
        site.pushcast("check").fails_with(fault);
    }
    site.write(
        "two.sdp",
        "v=0\nc=IN IP4 127.0.0.1\nm=application 1 FLUTE/UDP 0\nm=application 2 FLUTE/UDP 0\n",
    );
    site.run(RECEIVER, "two.sdp --out out --limit sdp_channels=1")
        .fails_with("limits.sdp_channels");
    site.run(RECEIVER, "two.sdp --out out --limit sdp_channels")
        .fails_with("--limit sdp_channels: ");
    site.run(RECEIVER, "two.sdp --out out --limit uploads=1").fails_with("only a gateway's");
}

#[test]
fn a_command_takes_the_limits_that_no_file_can_set() {
    let site = Site::with_channel(&group(), "");
    let gateway = site.serve();
    let run = |line: &str| Process::start(&mut capped(&site, PUSHCAST, line)).wait();
    let status = format!("status --gateway {}", gateway.url);
    run(&status).ok();
    run(&format!("{status} --limit command_answer=10")).fails_with("limits.command_answer");

    site.prepend("pushcast.toml", &format!("#{}", " ".repeat(17 << 20)));
    run("check").fails_with("limits.settings_size");
    run("check --limit settings_size=20MiB").ok();
    run("--limit settings_size=20MiB check --limit addresses=5").ok();
    run("check --limit setings_size=20MiB").fails_with("is it `settings_size`?");
}

#[test]
fn a_limit_that_leaves_the_file_goes_back_to_that_of_the_command() {
    let site = Site::with_channel(&group(), "");
    let plain = site.text("pushcast.toml");
    site.write("pushcast.toml", format!("{plain}\n[limits]\ncontent_type = 100"));
    let mut gateway = site.serve_by(&mut capped(&site, PUSHCAST, "serve --limit content_type=5"));
    gateway.put("a", &["Content-Type: text/plain"], "x").is(202);
    site.write("pushcast.toml", plain);
    assert_eq!(gateway.reload(), "");
    gateway.put("a", &["Content-Type: text/plain"], "x").refuses(400, "5 (limits.content_type)");
}
