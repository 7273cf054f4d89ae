//! What the receiver prints: results on standard output, everything else on standard error.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use pushcast::client::{Delivery, Progress, Summary};
use serde_json::json;

const MAX_BARS: usize = 6;

pub(crate) const NOTHING_ARRIVES: &str = "\
no packet has arrived. If something is being sent, check:
  - the group and port, and any source in the address: a wrong source hides the sender
  - the interface: --interface here, and the sender's; one on 127.0.0.1 reaches only its own machine
  - the sender's TTL, which is 1 unless set and does not cross a router
  - a firewall, IGMP snooping on a switch, and the reverse-path filter (sysctl net.ipv4.conf.all.rp_filter)";

/// A reader that has gone, as `head` does, stops no delivery.
pub(crate) fn note(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// Says what to check, given how the run went.
pub(crate) fn advise(summary: &Summary, live: bool, already_advised: bool) {
    if summary.packets == 0 && !live {
        note(
            "the capture holds no whole UDP datagram; was it taken on the right interface, with no snap length?",
        );
    } else if summary.packets == 0 && !already_advised {
        note(NOTHING_ARRIVES);
    } else if summary.heard_only_other_sessions() {
        note(
            "every packet was of another session; check the TSI and the source, or leave them out",
        );
    }
    if summary.saw_expired_fdt() {
        note("some FDTs had expired; check both clocks, or give --ignore-expiry");
    }
    if summary.dropped_by_host > 0 {
        note(
            "this host dropped packets; raise sysctl net.core.rmem_max, or lower the sender's rate",
        );
    }
}

pub(crate) struct Screen {
    json: bool,
    panel: MultiProgress,
    bars: Vec<ProgressBar>,
    terminal: bool,
}

impl Screen {
    pub(crate) fn new(json: bool) -> Self {
        Self {
            json,
            panel: MultiProgress::new(),
            bars: Vec::new(),
            terminal: io::stderr().is_terminal(),
        }
    }

    pub(crate) fn is_terminal(&self) -> bool {
        self.terminal
    }

    pub(crate) fn note(&self, line: impl Display) {
        self.panel.suspend(|| note(line));
    }

    pub(crate) fn announce(&self, delivery: &Delivery) {
        let line = match self.json {
            false => delivery.path.display().to_string(),
            true => json!({
                "path": delivery.path.to_string_lossy(),
                "location": delivery.location,
                "content_type": delivery.content_type,
                "size": delivery.size,
                "bearer": delivery.bearer,
                "push_id": delivery.push_id,
                "application_id": delivery.application_id.as_ref().map(ToString::to_string),
                "headers": delivery.headers,
                "repaired": delivery.repaired,
                "xml": delivery.xml,
                "parts": Vec::from_iter(delivery.parts.iter().map(|path| path.to_string_lossy())),
            })
            .to_string(),
        };
        let _ = self.panel.suspend(|| writeln!(io::stdout(), "{line}"));
    }

    /// Shows a bar for each of the largest files that are arriving.
    pub(crate) fn draw(&mut self, files: &[Progress]) {
        let mut files: Vec<_> = files.iter().collect();
        files.sort_by_key(|file| (std::cmp::Reverse(file.total), &file.location));
        files.truncate(MAX_BARS);
        for bar in self.bars.drain(files.len().min(self.bars.len())..) {
            bar.finish_and_clear();
            self.panel.remove(&bar);
        }
        self.bars.resize_with(files.len(), || {
            let style = ProgressStyle::with_template("{msg:30!} {wide_bar} {bytes}/{total_bytes}");
            self.panel
                .add(ProgressBar::no_length().with_style(style.expect("the template is valid")))
        });
        for (bar, file) in self.bars.iter().zip(files) {
            let name = file.location.rsplit('/').next().unwrap_or_default();
            bar.set_length(file.total);
            bar.set_position(file.received);
            bar.set_message(name.replace(char::is_control, "_"));
        }
    }
}
