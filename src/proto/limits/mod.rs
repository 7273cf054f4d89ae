//! The limits of size, count and nesting that can be set. `docs/limits.md` has what happens past each.
//!
//! They belong to the process, like its limit on descriptors. Parsers at every depth consult them,
//! and what they protect, its memory and its stack, is the process's too.

mod lookout;
mod table;

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use super::units::{InvalidValue, parse_size};
pub(crate) use lookout::Lookout;
pub(crate) use table::*;

/// The keys of `[limits]` that are each gateway's own, and not the process's.
const GATEWAY_KEYS: [&str; 5] = ["push_size", "uploads", "pending_pushes", "clients", "repairs"];

pub(crate) struct Limit {
    /// In capitals.
    name: &'static str,
    is_size: bool,
    /// What it is while no gateway's file sets it.
    usual: AtomicUsize,
    /// Outside of it, the code that it bounds would break or could not be said to be bounded.
    range: RangeInclusive<usize>,
    value: AtomicUsize,
    times_reached: AtomicU64,
}

impl Limit {
    pub(crate) fn get(&self) -> usize {
        self.value.load(Ordering::Relaxed)
    }

    pub(crate) fn wide(&self) -> u64 {
        self.get() as u64
    }

    pub(crate) fn narrow(&self) -> u32 {
        self.get().try_into().unwrap_or(u32::MAX)
    }

    /// For a limit that has had its effect where no refusal can name it, so that a [`Lookout`] does.
    pub(crate) fn note(&self) {
        self.times_reached.fetch_add(1, Ordering::Relaxed);
    }

    /// Whether `amount` is within the limit. If not, that is noted.
    pub(crate) fn admits(&self, amount: usize) -> bool {
        let is_within = amount <= self.get();
        if !is_within {
            self.note();
        }
        is_within
    }

    /// As [`Self::admits`], for one more than `count`.
    pub(crate) fn has_room(&self, count: usize) -> bool {
        self.admits(count.saturating_add(1))
    }

    /// As much of `text` as it admits.
    pub(crate) fn cut<'a>(&self, text: &'a str) -> &'a str {
        match self.admits(text.len()) {
            true => text,
            false => &text[..text.floor_char_boundary(self.get())],
        }
    }

    /// Drops the items at the end that it does not admit.
    pub(crate) fn trim<T>(&self, items: &mut Vec<T>) {
        if !self.admits(items.len()) {
            items.truncate(self.get());
        }
    }

    /// The first of `items`, as many as it admits.
    pub(crate) fn first<T>(&self, items: impl IntoIterator<Item = T>) -> impl Iterator<Item = T> {
        (0..).zip(items).map_while(|(index, item)| self.has_room(index).then_some(item))
    }

    fn key(&self) -> String {
        self.name.to_lowercase()
    }

    fn unit(&self) -> &'static str {
        if self.is_size { " bytes" } else { "" }
    }
}

/// As in "1024 bytes (limits.report_size)".
impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{} (limits.{})", self.get(), self.unit(), self.key())
    }
}

fn unknown(key: &str) -> InvalidValue {
    let given = key.trim().to_lowercase();
    if GATEWAY_KEYS.contains(&&*given) {
        return InvalidValue::new(format!("only a gateway's [limits] can set {given}"));
    }
    let keys = ALL.iter().map(|limit| limit.key()).chain(GATEWAY_KEYS.map(String::from));
    // The first finds a part of a name, and the second a slip of the fingers.
    let measures = [strsim::sorensen_dice, strsim::normalized_damerau_levenshtein];
    let score = |key: &str| measures.iter().map(|alike| alike(&given, key)).fold(0.0, f64::max);
    let scored = keys.map(|key| (score(&key), key));
    let hint = match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((0.6.., nearest)) => format!("is it `{nearest}`?"),
        _ => "docs/limits.md lists the limits".into(),
    };
    InvalidValue::new(format!("unknown key `{key}`; {hint}"))
}

/// A limit with a value that it may have.
#[derive(Clone, Copy)]
pub(crate) struct Setting(&'static Limit, usize);

impl Setting {
    pub(crate) fn read(key: &str, text: &str) -> Result<Self, InvalidValue> {
        let limit = ALL.iter().find(|limit| limit.name.eq_ignore_ascii_case(key.trim()));
        let limit = limit.ok_or_else(|| unknown(key))?;
        let value = if limit.is_size {
            parse_size(text)?.try_into().ok()
        } else {
            text.trim().parse().ok()
        };
        let (unit, range) = (limit.unit(), &limit.range);
        value.filter(|value| range.contains(value)).map(|value| Self(limit, value)).ok_or_else(
            || {
                InvalidValue::new(format!(
                    "{text:?} is out of range; {key} is {} to {}{unit}",
                    range.start(),
                    range.end()
                ))
            },
        )
    }

    /// For the whole process, except while a gateway's file says otherwise.
    pub(crate) fn make_usual(self) {
        self.0.usual.store(self.1, Ordering::Relaxed);
        self.0.value.store(self.1, Ordering::Relaxed);
    }

    /// Puts `new` in the place of `old`. What only `old` has goes back to its usual value.
    pub(crate) fn replace(old: &[Self], new: &[Self]) {
        let dropped = old.iter().filter(|old| new.iter().all(|new| new.0.name != old.0.name));
        let usual = dropped.map(|old| Self(old.0, old.0.usual.load(Ordering::Relaxed)));
        for Self(limit, value) in usual.chain(new.iter().copied()) {
            limit.value.store(value, Ordering::Relaxed);
        }
    }
}

/// Sets one of the limits in `docs/limits.md` for the whole process, as in
/// `set_limit("fdt_size", "64MiB")`. Do so before starting what it bounds.
pub fn set_limit(key: &str, value: &str) -> Result<(), InvalidValue> {
    Setting::read(key, value).map(Setting::make_usual)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_has_each_limit_with_its_default() {
        let manual = include_str!("../../../docs/limits.md");
        for limit in ALL {
            let row = manual.split_once(&format!("| `{}` | `", limit.key())).expect(limit.name).1;
            assert_eq!(
                Setting::read(limit.name, row.split('`').next().unwrap()).unwrap().1,
                limit.usual.load(Ordering::Relaxed),
                "{}",
                limit.name
            );
        }
    }
}
