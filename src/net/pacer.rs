//! Holds a sender to its rate. Broadcast links drop what exceeds it, so no second may.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::proto::units::Rate;

const SECOND: Duration = Duration::from_secs(1);
/// A batch is this much of the rate, within [`MAX_BATCH`].
const QUANTUM: Duration = Duration::from_millis(1);
const MAX_BATCH: usize = 256 << 10;
/// How much lost time is made up for. Timers are late by far less; a longer stall is forfeit.
const CATCH_UP: Duration = Duration::from_millis(4);

pub(crate) struct Pacer {
    bytes_per_second: Option<f64>,
    due: Option<Instant>,
    /// The batches of the last second, and the sum of their sizes.
    window: VecDeque<(Instant, usize)>,
    window_bytes: usize,
}

impl Pacer {
    pub(crate) fn new(rate: Rate) -> Self {
        Self {
            bytes_per_second: rate.bits_per_second().map(|bits| bits as f64 / 8.0),
            due: None,
            window: VecDeque::new(),
            window_bytes: 0,
        }
    }

    pub(crate) fn batch_bytes(&self) -> usize {
        let quantum = self.bytes_per_second.map(|rate| (rate * QUANTUM.as_secs_f64()) as usize);
        quantum.unwrap_or(MAX_BATCH).min(MAX_BATCH)
    }

    /// When the next batch may go.
    pub(crate) fn due(&self) -> Option<Instant> {
        self.due
    }

    /// Counts `bytes`, as on the wire, that went out at `now`.
    pub(crate) fn sent(&mut self, now: Instant, bytes: usize) {
        let Some(rate) = self.bytes_per_second else {
            return;
        };
        let earliest = now.checked_sub(CATCH_UP).unwrap_or(now);
        let start = self.due.map_or(now, |due| due.max(earliest));
        let mut due = start + Duration::from_secs_f64(bytes as f64 / rate);

        // Catching up must not overfill any second by more than 1% or one packet: the next batch
        // waits until the second before it leaves room for that.
        let room = rate.max(rate * 1.009 - bytes.max(self.batch_bytes()) as f64);
        self.window.push_back((now, bytes));
        self.window_bytes += bytes;
        while let Some(&(at, bytes)) = self.window.front()
            && (at + SECOND <= now || self.window_bytes as f64 > room)
        {
            due = due.max(at + SECOND);
            self.window_bytes -= bytes;
            self.window.pop_front();
        }
        self.due = Some(due);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends for ten seconds with late timers, and returns each batch's time and size.
    fn simulate(rate: &str, stall_at: Option<usize>) -> Vec<(Duration, usize)> {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut pacer = Pacer::new(rate.parse().unwrap());
        let (start, mut sent) = (Instant::now(), Vec::new());
        let mut now = start;
        while now < start + 10 * SECOND {
            let packet = if rng.u8(..10) == 0 { 600 } else { 1500 };
            let bytes = (pacer.batch_bytes() / packet).max(1) * packet;
            pacer.sent(now, bytes);
            sent.push((now - start, bytes));
            now = now.max(pacer.due().unwrap()) + Duration::from_micros(rng.u64(20..200));
            if stall_at == Some(sent.len()) {
                now += SECOND / 2;
            }
        }
        sent
    }

    fn busiest(sent: &[(Duration, usize)], span: Duration) -> f64 {
        let from = |i: usize| sent[i..].iter().take_while(move |(at, _)| *at < sent[i].0 + span);
        (0..sent.len()).map(|i| from(i).map(|(_, bytes)| bytes).sum::<usize>()).max().unwrap()
            as f64
    }

    #[test]
    fn the_rate_is_kept_and_no_second_exceeds_it() {
        for (rate, bytes) in
            [("1Mbit", 125e3), ("1.5Mbit", 187.5e3), ("20Mbit", 2.5e6), ("1Gbit", 125e6)]
        {
            let sent = simulate(rate, None);
            let total: usize = sent.iter().map(|(_, bytes)| bytes).sum();
            assert!((total as f64 / (10.0 * bytes) - 1.0).abs() < 0.005, "{rate}: {total}");
            assert!(busiest(&sent, SECOND) <= (bytes * 1.01).max(bytes + 1500.0), "{rate}");
        }
    }

    #[test]
    fn a_stall_is_not_made_up_by_a_burst() {
        let sent = simulate("100Mbit", Some(2000));
        assert!(busiest(&sent, SECOND / 100) <= 12.5e6 * 0.015);
    }
}
