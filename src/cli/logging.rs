//! The log, on standard error.

use std::io::{self, IsTerminal, Write};

use tracing_subscriber::EnvFilter;

/// The fewest digits that are taken for a phone number, and how many of them are shown.
const NUMBER: (usize, usize) = (7, 3);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(super) enum Format {
    Text,
    Json,
}

pub(super) fn start(format: Format, level: &str) {
    let log = tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::try_from_env("PUSHCAST_LOG").unwrap_or_else(|_| level.into()))
        .with_writer(|| Discreet)
        .with_target(false);
    match format {
        Format::Text => log.with_ansi(io::stderr().is_terminal()).init(),
        Format::Json => log.json().flatten_event(true).init(),
    }
}

/// A number can be in any file's name or any peer's words, so it is masked here, in each whole line.
struct Discreet;

impl Write for Discreet {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        io::stderr().write_all(&masked(line)).and(Ok(line.len()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn masked(line: &[u8]) -> Vec<u8> {
    let mut line = line.to_vec();
    for at in 0..line.len() {
        if [&b"+"[..], b"%2B", b"%2b", b"sip:", b"WAPPUSH="]
            .iter()
            .any(|mark| line[..at].ends_with(mark))
        {
            let digits = line[at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
            if digits >= NUMBER.0 {
                line[at + NUMBER.1..at + digits].fill(b'*');
            }
        }
    }
    line
}
