//! The caller's clocks, and NTP's 32-bit seconds.

use std::ops::Add;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

/// One reading of both clocks: timers run on `instant`, and expiry on `wall`, which may jump.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Now {
    pub(crate) instant: Instant,
    pub(crate) wall: SystemTime,
}

impl Add<Duration> for Now {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self { instant: self.instant + span, wall: self.wall + span }
    }
}

/// Seconds since 1900, modulo 2^32.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct NtpSeconds(pub(crate) u32);

impl NtpSeconds {
    const AT_UNIX_EPOCH: u64 = 2_208_988_800;

    pub(crate) fn at(time: SystemTime) -> Self {
        Self((unix_seconds(time) + Self::AT_UNIX_EPOCH) as u32)
    }

    /// The time that this value names in the era nearest to `now` (RFC 6726 §3.3).
    pub(crate) fn resolve(self, now: SystemTime) -> SystemTime {
        let ahead = self.0.wrapping_sub(Self::at(now).0).cast_signed();
        UNIX_EPOCH + Duration::from_secs(unix_seconds(now).saturating_add_signed(ahead.into()))
    }
}

fn unix_seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |d| d.as_secs())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn utc(text: &str) -> SystemTime {
        chrono::DateTime::parse_from_rfc3339(text).unwrap().into()
    }

    #[test]
    fn the_rfc_example_crosses_into_the_next_era() {
        let (start, end) = (utc("2036-02-07T00:00:00Z"), utc("2036-02-09T00:00:00Z"));
        assert_eq!(NtpSeconds::at(start).0, 4_294_944_000);
        assert_eq!(NtpSeconds::at(end).0, 149_504);
        assert_eq!(NtpSeconds(149_504).resolve(start), end);
        assert_eq!(NtpSeconds(4_294_944_000).resolve(end), start);
    }
}
