//! The gateway's `[limits]`.

use std::collections::BTreeMap;
use std::str::FromStr;

use super::ConfigError;
use super::document::{Count, Document, Size, Text};
use crate::proto::limits::Setting;
use crate::proto::units::InvalidValue;

#[derive(Clone)]
pub(crate) struct Limits {
    pub(crate) push_size: u64,
    /// For each channel.
    pub(crate) pending_pushes: u32,
    /// In all. Clients cost disk, not memory.
    pub(crate) clients: u32,
    /// Requests being answered at once.
    pub(crate) repairs: u32,
    /// Those under way at once.
    pub(crate) uploads: u32,
    /// The others, which are the process's.
    pub(crate) settings: Vec<Setting>,
}

/// How a value is read depends on its key.
pub(super) struct Unread(String);

impl FromStr for Unread {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        Ok(Self(text.into()))
    }
}

pub(super) type LimitsTable = BTreeMap<String, Text<Unread>>;

impl Limits {
    pub(super) fn check(table: LimitsTable, document: &Document) -> Result<Self, ConfigError> {
        let mut limits = Self {
            push_size: 100 << 30,
            pending_pushes: 100_000,
            clients: 1_000_000,
            repairs: 64,
            uploads: 1024,
            settings: Vec::new(),
        };
        for (key, Text(Unread(text))) in table {
            let count = |limit: &mut u32| text.parse().map(|Count(count)| *limit = count);
            let read = match &*key {
                "push_size" => text.parse().map(|Size(size)| limits.push_size = size),
                "pending_pushes" => count(&mut limits.pending_pushes),
                "clients" => count(&mut limits.clients),
                "repairs" => count(&mut limits.repairs),
                "uploads" => count(&mut limits.uploads),
                "settings_size" | "command_answer" => Err(InvalidValue::new(format!(
                    "this file is not read in time for {key}; use --limit {key}={text}"
                ))),
                _ => Setting::read(&key, &text).map(|setting| limits.settings.push(setting)),
            };
            read.map_err(|error| document.place_of(&["limits", &key]).error(error))?;
        }
        Ok(limits)
    }
}
