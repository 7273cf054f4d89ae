//! Keeps the files of a carousel in step: a turn begins when all have had the last one, and no
//! sooner than an interval after that one began.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

#[derive(Clone, Copy)]
struct Turn {
    number: u64,
    /// When the turn before it began, and when that one ended.
    after: Option<Instant>,
    ready: Instant,
    interval: Option<Duration>,
}

impl Turn {
    fn begins(&self) -> Instant {
        let due = self.after.zip(self.interval).map(|(after, interval)| after + interval);
        due.map_or(self.ready, |due| due.max(self.ready))
    }
}

#[derive(Default)]
struct Riders {
    all: usize,
    /// Those that have yet to finish the current turn.
    busy: usize,
}

pub(crate) struct Carousel {
    turn: watch::Sender<Turn>,
    riders: Mutex<Riders>,
}

impl Carousel {
    pub(super) fn new() -> Self {
        let turn = Turn { number: 0, after: None, ready: Instant::now(), interval: None };
        Self { turn: watch::Sender::new(turn), riders: Mutex::default() }
    }

    fn riders(&self) -> MutexGuard<'_, Riders> {
        self.riders.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// With `None` there is no further turn.
    pub(super) fn set_interval(&self, interval: Option<Duration>) {
        self.turn.send_modify(|turn| turn.interval = interval);
    }

    /// Joins the current turn, for which the caller sends at once.
    pub(crate) fn ride(&self) -> Rider<'_> {
        let mut riders = self.riders();
        if riders.all == 0 {
            self.turn.send_modify(|turn| (turn.after, turn.ready) = (None, Instant::now()));
        }
        riders.all += 1;
        riders.busy += 1;
        Rider { carousel: self, finished: None }
    }

    fn finish_one(&self, riders: &mut Riders) {
        riders.busy -= 1;
        if riders.busy == 0 {
            riders.busy = riders.all;
            self.turn.send_modify(|turn| {
                let now = Instant::now();
                (turn.number, turn.after, turn.ready) =
                    (turn.number + 1, Some(turn.begins().min(now)), now);
            });
        }
    }
}

/// One file on one bearer.
pub(crate) struct Rider<'a> {
    carousel: &'a Carousel,
    /// The last turn that it finished.
    finished: Option<u64>,
}

impl Rider<'_> {
    /// Finishes this turn, and waits for the next. False if there is none.
    pub(crate) async fn next_turn(&mut self) -> bool {
        let mut turns = self.carousel.turn.subscribe();
        {
            let mut riders = self.carousel.riders();
            self.finished = Some(turns.borrow().number);
            self.carousel.finish_one(&mut riders);
        }
        loop {
            let turn = *turns.borrow_and_update();
            tokio::select! {
                biased;
                () = async {}, if turn.interval.is_none() => return false,
                () = sleep_until(turn.begins()), if Some(turn.number) > self.finished => return true,
                _ = turns.changed() => {}
            }
        }
    }
}

impl Drop for Rider<'_> {
    fn drop(&mut self) {
        let mut riders = self.carousel.riders();
        riders.all -= 1;
        if self.finished != Some(self.carousel.turn.borrow().number) {
            self.carousel.finish_one(&mut riders);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds at which a file that takes `seconds` to send begins its first three turns.
    async fn ride(carousel: &Carousel, seconds: u64) -> Vec<u64> {
        let (start, mut rider, mut begun) = (Instant::now(), carousel.ride(), Vec::new());
        loop {
            begun.push(start.elapsed().as_secs());
            tokio::time::sleep(Duration::from_secs(seconds)).await;
            if begun.len() == 3 || !rider.next_turn().await {
                return begun;
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn turns_keep_to_the_interval_or_to_the_slowest_file() {
        for (interval, expected) in [(10, [0, 10, 20]), (2, [0, 4, 8])] {
            let carousel = Carousel::new();
            carousel.set_interval(Some(Duration::from_secs(interval)));
            let (quick, slow) = tokio::join!(ride(&carousel, 1), ride(&carousel, 4));
            assert_eq!((quick, slow), (expected.into(), expected.into()));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_new_interval_applies_to_the_wait_under_way() {
        let carousel = Carousel::new();
        carousel.set_interval(Some(Duration::from_secs(3600)));
        let operator = async {
            tokio::time::sleep(Duration::from_secs(5)).await;
            carousel.set_interval(Some(Duration::from_secs(7)));
            tokio::time::sleep(Duration::from_secs(5)).await;
            carousel.set_interval(None);
        };
        assert_eq!(tokio::join!(ride(&carousel, 1), operator).0, [0, 7]);
    }
}
