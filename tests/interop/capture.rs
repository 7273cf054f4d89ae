//! What crosses loopback, as Wireshark reads it.

use std::collections::BTreeSet;

use crate::support::*;

pub struct Capture {
    site: Site,
    /// Tells tshark which protocol is on which port.
    options: String,
    _dumpcap: Process,
}

impl Capture {
    pub fn start(site: &Site, filter: &str, options: &str) -> Self {
        let mut dumpcap =
            Process::start(site.command("dumpcap", "-i lo -B 64 -q -w capture -f").arg(filter));
        dumpcap.await_line("File: capture");
        Self { site: site.clone(), options: options.into(), _dumpcap: dumpcap }
    }

    /// The different values of a field, in the packets so far that a display filter takes.
    pub fn values(&self, filter: &str, field: &str) -> Vec<String> {
        let line = format!("-r capture {} -T fields -E occurrence=f -e {field} -Y", self.options);
        let ended = Process::start(self.site.command("tshark", &line).arg(filter)).wait();
        // The file may end inside a packet.
        assert!(ended.code == Some(0) || ended.stderr.contains("cut short"), "{}", ended.stderr);
        ended.stdout.lines().map(String::from).collect::<BTreeSet<_>>().into_iter().collect()
    }

    #[track_caller]
    pub fn await_packet(&self, filter: &str) {
        eventually(filter, || self.values(filter, "frame.number").pop());
    }

    /// Asserts that each packet of `ours` is read as `protocol`, with no complaint.
    #[track_caller]
    pub fn assert_sound(&self, ours: &str, protocol: &str) {
        assert_ne!(self.values(ours, "frame.number"), [""; 0], "{ours}");
        // On a busy machine TCP repeats segments even on loopback, and those are not read again.
        let filter =
            format!("({ours}) && ((!({protocol}) && !tcp.analysis.flags) || _ws.malformed)");
        assert_eq!(self.values(&filter, "_ws.col.Info"), [""; 0]);
        let mut warnings = self.values(
            &format!("({ours}) && _ws.expert.severity >= warning && !tcp.analysis.flags"),
            "_ws.expert.message",
        );
        // It says this of any binary body that it also shows as text.
        warnings.retain(|warning| warning != "Trailing stray characters");
        // And this of a port that the kernel has happened to choose.
        warnings.retain(|warning| !warning.starts_with("Possible traceroute"));
        assert_eq!(warnings, [""; 0]);
    }
}
