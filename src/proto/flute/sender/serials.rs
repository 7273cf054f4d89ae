//! Hands out TOIs and FDT instance IDs, never one that a receiver could still take for older
//! content (RFC 6726 §3.4.1, TS 26.346 §7.2.9).

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::time::Instant;

/// The number space is tracked in this many slices, which bounds the memory that it takes.
const SLICES: u64 = 256;
/// More serials are asked for when fewer than this are left.
const LOW_WATER: u64 = 256;

/// Serials only ever rise, and the caller grants them, so it can make them outlast a restart.
/// The number on the wire is the serial modulo the size of the space.
#[derive(Debug)]
pub(super) struct Serials {
    space: u64,
    granted: VecDeque<Range<u64>>,
    asked: bool,
    /// The slice that numbers are being taken from, counted without wrapping.
    current: Option<u64>,
    slices: HashMap<u64, Slice>,
}

#[derive(Debug, Default)]
struct Slice {
    in_use: u32,
    live_until: Option<Instant>,
}

/// No number can be had now.
#[derive(Debug, PartialEq)]
pub(super) enum Exhausted {
    /// It takes a grant.
    Spent,
    /// It takes a release.
    InUse,
    Until(Instant),
}

impl Serials {
    pub(super) fn new(space: u64) -> Self {
        Self {
            space,
            granted: VecDeque::new(),
            asked: false,
            current: None,
            slices: HashMap::new(),
        }
    }

    pub(super) fn grant(&mut self, serials: Range<u64>) {
        self.granted.push_back(serials);
        self.asked = false;
    }

    /// True once each time that the grant runs low.
    pub(super) fn should_ask(&mut self) -> bool {
        let left: u64 = self.granted.iter().map(|range| range.end - range.start).sum();
        left < LOW_WATER && !std::mem::replace(&mut self.asked, true)
    }

    pub(super) fn take(&mut self, now: Instant) -> Result<u64, Exhausted> {
        let width = self.space / SLICES;
        let is_closed = |slice| self.slices.get(&slice).is_some_and(|slice| slice.in_use > 0);
        let next =
            self.granted.iter().find(|range| !range.is_empty()).map(|range| range.start / width);
        if next != self.current && (0..SLICES).all(is_closed) {
            return Err(Exhausted::InUse);
        }
        // A slice that a long transfer still uses is passed over; one that only waits for an
        // FDT to expire is waited for, as those after it are younger still.
        for _ in 0..=SLICES {
            self.granted.retain(|range| !range.is_empty());
            let Some(range) = self.granted.front_mut() else {
                return Err(Exhausted::Spent);
            };
            let lap_slice = range.start / width;
            let slice = self.slices.entry(lap_slice % SLICES).or_default();
            if self.current != Some(lap_slice) {
                if slice.in_use > 0 {
                    range.start = ((lap_slice + 1) * width).min(range.end);
                    continue;
                }
                if let Some(until) = slice.live_until.filter(|&until| until > now) {
                    return Err(Exhausted::Until(until));
                }
                self.current = Some(lap_slice);
            }
            slice.in_use += 1;
            range.start += 1;
            return Ok((range.start - 1) % self.space);
        }
        Err(Exhausted::InUse)
    }

    /// Gives a number back. It stays out of use while an FDT that names it is live.
    pub(super) fn release(&mut self, number: u64, live_until: Option<Instant>) {
        if let Some(slice) = self.slices.get_mut(&(number / (self.space / SLICES))) {
            slice.in_use -= 1;
            slice.live_until = slice.live_until.max(live_until);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_number_returns_only_when_released_and_expired() {
        let start = Instant::now();
        let expiry = start + Duration::from_secs(60);
        let mut serials = Serials::new(512);
        serials.grant(0..u64::MAX);
        for expected in 0..512 {
            assert_eq!(serials.take(start), Ok(expected));
            if expected != 1 {
                serials.release(expected, Some(expiry));
            }
        }
        let until = expiry;
        assert_eq!(serials.take(start), Err(Exhausted::Until(until)));
        assert_eq!(serials.take(expiry), Ok(2), "1 is in use, and 0 shares its slice");
    }

    #[test]
    fn only_granted_serials_are_used() {
        let now = Instant::now();
        let mut serials = Serials::new(65_536);
        assert!(serials.should_ask() && !serials.should_ask());
        assert_eq!(serials.take(now), Err(Exhausted::Spent));
        serials.grant(65_537..65_538);
        serials.grant(70_000..70_001);
        assert_eq!([serials.take(now), serials.take(now)], [Ok(1), Ok(4464)]);
        assert!(serials.take(now).is_err() && serials.should_ask());
    }
}
