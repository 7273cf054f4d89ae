//! What is past a limit is refused by its name, by programs that have little memory and time.
//!
//! A limit is lowered where reaching its default would take a test too long.

mod flute;
mod http;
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
fn each_limit_that_can_be_named_has_a_test_here() {
    let tests = concat!(
        include_str!("mod.rs"),
        include_str!("flute.rs"),
        include_str!("http.rs"),
        include_str!("receiver.rs"),
        include_str!("sip.rs"),
        include_str!("terminals.rs")
    );
    let rows = include_str!("../../../docs/limits.md").lines().filter(|row| !row.contains('†'));
    let keys: Vec<_> = rows.filter_map(|row| row.strip_prefix("| `")?.split('`').next()).collect();
    let is_tested =
        |key| tests.contains(&format!("\"{key}\"")) || tests.contains(&format!("limits.{key}\""));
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
