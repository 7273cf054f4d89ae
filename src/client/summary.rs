//! What a client has seen, for a person to read at the end.

use std::collections::BTreeMap;
use std::fmt;

use indicatif::HumanBytes;

use super::Delivery;
use crate::flute::reception::Ending;
use crate::proto::flute::receiver::{self, Dropped};
use crate::proto::text::printable;

/// So many incomplete files are kept by name; the rest are counted.
const MAX_LISTED: usize = 1000;
const MAX_SHOWN: usize = 20;

/// A file that was heard of and not delivered.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Incomplete {
    /// Its Content-Location, or else its TOI and session.
    pub name: String,
    /// Why, in words.
    pub reason: String,
}

impl From<receiver::Incomplete> for Incomplete {
    fn from(receiver::Incomplete { session, toi, location, fault }: receiver::Incomplete) -> Self {
        Self {
            name: location.unwrap_or_else(|| format!("object {} of {session}", toi.0)),
            reason: fault.to_string(),
        }
    }
}

impl fmt::Display for Incomplete {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", printable(&self.name), self.reason)
    }
}

/// The totals of a client's run. Its `Display` is a report of a few lines.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Summary {
    /// The pushes that were delivered.
    pub delivered: u64,
    /// How many of them needed file repair.
    pub repaired: u64,
    /// The bytes of all that were delivered.
    pub bytes: u64,
    /// How many files were heard of and not delivered.
    pub incomplete_count: u64,
    /// The first thousand of them.
    pub incomplete: Vec<Incomplete>,
    /// The datagrams that arrived, useful or not.
    pub packets: u64,
    /// The packets of files' data that did not arrive when first sent, wherever they were lost.
    pub lost: u64,
    /// At least this many packets reached this host and found a socket's buffer full.
    pub dropped_by_host: u64,
    /// Why sources ended early, such as a capture that is cut short.
    pub errors: Vec<String>,
    resumed: u64,
    passed_over: BTreeMap<&'static str, u64>,
}

impl Summary {
    pub(super) fn add_delivery(&mut self, delivery: &Delivery) {
        self.delivered += 1;
        self.repaired += u64::from(delivery.repaired);
        self.bytes += delivery.size;
        self.withdraw(&delivery.location);
    }

    /// Forgets earlier failures of a file, which a later attempt has overtaken.
    pub(super) fn withdraw(&mut self, name: &str) {
        self.incomplete_count -=
            self.incomplete.extract_if(.., |file| file.name == name).count() as u64;
    }

    pub(super) fn add_incomplete(&mut self, incomplete: Incomplete) {
        self.incomplete_count += 1;
        if self.incomplete.len() < MAX_LISTED {
            self.incomplete.push(incomplete);
        }
    }

    pub(super) fn pass_over(&mut self, what: &'static str, count: u64) {
        *self.passed_over.entry(what).or_default() += count;
    }

    pub(super) fn add_ending(&mut self, Ending { counts, incomplete, error }: Ending) {
        self.packets += counts.packets;
        self.lost += counts.lost;
        self.resumed += counts.resumed;
        counts
            .dropped
            .into_iter()
            .for_each(|(reason, count)| self.pass_over(reason.describe(), count));
        incomplete.into_iter().for_each(|incomplete| self.add_incomplete(incomplete.into()));
        self.errors.extend(error);
    }

    /// Whether any session's FDT was refused as expired.
    pub fn saw_expired_fdt(&self) -> bool {
        self.passed_over.contains_key(Dropped::ExpiredFdt.describe())
    }

    /// Whether packets came, but every one was of a session that was not asked for.
    pub fn heard_only_other_sessions(&self) -> bool {
        self.passed_over.get(Dropped::OtherSession.describe()) == Some(&self.packets)
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let files = if self.delivered == 1 { "file" } else { "files" };
        writeln!(
            f,
            "received {} {files}, {}; {} incomplete",
            self.delivered,
            HumanBytes(self.bytes),
            self.incomplete_count
        )?;
        if self.repaired > 0 {
            writeln!(f, "  completed by repair: {}", self.repaired)?;
        }
        if self.resumed > 0 {
            writeln!(f, "  taken up from an earlier run: {}", HumanBytes(self.resumed))?;
        }
        for incomplete in self.incomplete.iter().take(MAX_SHOWN) {
            writeln!(f, "  incomplete: {incomplete}")?;
        }
        if let more @ 1.. = self.incomplete_count.saturating_sub(MAX_SHOWN as u64) {
            writeln!(f, "  and {more} more")?;
        }
        let on_the_way = self.lost.saturating_sub(self.dropped_by_host);
        write!(
            f,
            "packets: {} arrived, {on_the_way} lost on the way, {} dropped by this host",
            self.packets, self.dropped_by_host
        )?;
        self.passed_over
            .iter()
            .try_for_each(|(what, count)| write!(f, "\n  passed over, {what}: {count}"))
    }
}
