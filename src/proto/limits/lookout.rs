//! Says which limits have been reached where there was nobody to refuse.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::{ALL, Limit};

/// How long it keeps silent about a limit that it has named.
const QUIET: Duration = Duration::from_secs(60);

struct Post {
    limit: &'static Limit,
    told: u64,
    told_at: Option<Instant>,
}

pub(crate) struct Lookout(Vec<Post>);

impl Lookout {
    /// How often it should be asked.
    pub(crate) const INTERVAL: Duration = Duration::from_secs(1);

    /// What has happened before now is no news to it.
    pub(crate) fn new() -> Self {
        Self::over(ALL)
    }

    fn over(limits: &[&'static Limit]) -> Self {
        let post = |&limit: &&'static Limit| Post {
            limit,
            told: limit.times_reached.load(Ordering::Relaxed),
            told_at: None,
        };
        Self(limits.iter().map(post).collect())
    }

    /// The next warning, if there is one.
    pub(crate) fn poll(&mut self, now: Instant) -> Option<String> {
        self.0.iter_mut().find_map(|Post { limit, told, told_at }| {
            let reached = limit.times_reached.load(Ordering::Relaxed);
            if reached == *told || told_at.is_some_and(|at| now < at + QUIET) {
                return None;
            }
            let times = match reached - std::mem::replace(told, reached) {
                1 => "once".into(),
                times => format!("{times} times"),
            };
            *told_at = Some(now);
            Some(format!("the limit of {limit} has been reached {times}"))
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, AtomicUsize};

    use super::*;

    #[test]
    fn a_limit_is_named_at_once_and_then_once_a_minute() {
        static NOTE: Limit = Limit {
            name: "NOTE",
            is_size: true,
            usual: AtomicUsize::new(3),
            range: 3..=3,
            value: AtomicUsize::new(3),
            times_reached: AtomicU64::new(7),
        };
        let (mut lookout, start) = (Lookout::over(&[&NOTE]), Instant::now());
        assert_eq!(NOTE.cut("abc"), "abc");
        assert_eq!(lookout.poll(start), None);

        assert_eq!(NOTE.cut("abé"), "ab");
        let said = "the limit of 3 bytes (limits.note) has been reached";
        assert_eq!(lookout.poll(start), Some(format!("{said} once")));
        assert_eq!([2, 3, 4].map(|count| NOTE.has_room(count)), [true, false, false]);
        assert_eq!(lookout.poll(start + QUIET / 2), None);
        assert_eq!(lookout.poll(start + QUIET), Some(format!("{said} 2 times")));
        assert_eq!(lookout.poll(start + 3 * QUIET), None);
    }
}
