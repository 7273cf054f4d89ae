//! Waits for a time of day, on a clock that may be set meanwhile.

use std::sync::Once;
use std::thread;
use std::time::{Duration, Instant};

use chrono::{TimeDelta, Utc};
use tokio::sync::Notify;

use crate::proto::time::Time;

const WATCH_INTERVAL: Duration = Duration::from_secs(1);
/// A smaller step is noticed when a sleep ends, which is within [`MAX_SLEEP`].
const MIN_JUMP: TimeDelta = TimeDelta::seconds(2);
const MAX_SLEEP: Duration = Duration::from_secs(60);

static JUMPED: Notify = Notify::const_new();

pub(crate) async fn sleep_until(time: Time) {
    static WATCH: Once = Once::new();
    WATCH.call_once(|| drop(thread::Builder::new().name("clock".into()).spawn(watch)));
    loop {
        let jumped = JUMPED.notified();
        match (time - Utc::now()).to_std().ok().filter(|left| !left.is_zero()) {
            Some(left) => drop(tokio::time::timeout(left.min(MAX_SLEEP), jumped).await),
            None => return,
        }
    }
}

/// One thread for the process, so that the many who wait need not each look.
fn watch() {
    let (mut instant, mut time) = (Instant::now(), Utc::now());
    loop {
        thread::sleep(WATCH_INTERVAL);
        let expected = time + instant.elapsed();
        (instant, time) = (Instant::now(), Utc::now());
        if (time - expected).abs() >= MIN_JUMP {
            tracing::warn!(
                "the clock has jumped from {} to {}; schedules and expiry follow it",
                expected.format("%F %T"),
                time.format("%F %T UTC")
            );
            JUMPED.notify_waiters();
        }
    }
}
