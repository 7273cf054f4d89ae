//! The times at which a push may be on the air, which its session can change at any moment.

use std::sync::Arc;

use chrono::{TimeDelta, Utc};
use tokio::sync::watch;

use super::Carousel;
use crate::net::sleep_until;
use crate::proto::mbms::schedule::ALWAYS;
use crate::proto::schedule::{Priority, Share, Window};
use crate::proto::time::Time;
use crate::store::Terms;

/// Sending ends this long before a stop, so that what is under way is out by then.
pub(crate) const MARGIN: TimeDelta = TimeDelta::milliseconds(100);

#[derive(Clone, Copy)]
struct Plan {
    terms: Terms,
    /// Nothing starts before this, whatever the terms.
    ready: Time,
}

/// A session's hold on its files. Dropping it tells them that no window will be added.
pub(crate) struct Stage {
    terms: watch::Sender<Option<Plan>>,
    slot: Slot,
}

impl Stage {
    /// It has no window until [`Self::set`].
    pub(crate) fn new() -> Self {
        let (terms, watched) = watch::channel(None);
        let (share, carousel) = (Share::new(Priority::Medium), Some(Arc::new(Carousel::new())));
        Self { terms, slot: Slot { terms: watched, share, carousel } }
    }

    /// After a change of the timetable, nothing starts for `lead`.
    pub(crate) fn set(&self, terms: Terms, lead: TimeDelta) {
        let old = *self.terms.borrow();
        if old.is_none_or(|old| old.terms != terms) {
            let kept = old.filter(|old| old.terms.timetable == terms.timetable);
            self.slot.share.set(terms.priority);
            self.slot.carousel.iter().for_each(|carousel| carousel.set_interval(terms.carousel));
            self.terms.send_replace(Some(Plan {
                terms,
                ready: kept.map_or(Utc::now() + lead, |old| old.ready),
            }));
        }
    }

    /// Keeps the files waiting, as the stage itself does, for as long as the result lives.
    pub(crate) fn hold(&self) -> impl Send + use<> {
        self.terms.clone()
    }

    pub(crate) fn slot(&self) -> Slot {
        self.slot.clone()
    }
}

#[derive(Clone)]
pub(crate) struct Slot {
    terms: watch::Receiver<Option<Plan>>,
    pub(super) share: Share,
    carousel: Option<Arc<Carousel>>,
}

impl Slot {
    /// For a push in no session.
    pub(super) fn fixed(terms: Terms, share: Share) -> Self {
        Self {
            terms: watch::channel(Some(Plan { terms, ready: Time::UNIX_EPOCH })).1,
            share,
            carousel: None,
        }
    }

    pub(super) fn carousel(&self) -> Option<&Carousel> {
        self.carousel
            .as_deref()
            .filter(|_| self.terms.borrow().is_some_and(|plan| plan.terms.carousel.is_some()))
    }

    /// The first window that has time left, and that starts after `done`.
    fn window(&self, done: Option<Time>) -> Option<Window> {
        let mut windows = self.terms.borrow().as_ref()?.terms.timetable.after(Utc::now() + MARGIN);
        windows.find(|window| Some(window.start) > done)
    }

    /// The end of the window that is open or next, if it has one.
    pub(super) fn stop(&self) -> Option<Time> {
        self.window(None).map(|window| window.stop).filter(|&stop| stop <= ALWAYS.stop)
    }

    pub(super) fn is_open(&self) -> bool {
        self.window(None).is_some_and(|window| window.start <= Utc::now())
    }

    /// When a push may next start. A window that had begun at `sent` is passed over unless there is
    /// a carousel, and one that had begun at `failed` always.
    pub(super) fn next(&self, sent: Option<Time>, failed: Option<Time>) -> Option<Time> {
        let window = self.window(failed.max(sent.filter(|_| self.carousel().is_none())))?;
        Some(window.start.max(self.terms.borrow().as_ref()?.ready))
    }

    /// Waits for [`Self::next`]. False if no window is to come.
    pub(super) async fn opening(&self, sent: Option<Time>, failed: Option<Time>) -> bool {
        let mut changes = self.terms.clone();
        loop {
            changes.mark_unchanged();
            match self.next(sent, failed) {
                Some(start) if start <= Utc::now() => return true,
                Some(start) => tokio::select! {
                    () = sleep_until(start) => {}
                    Ok(()) = changes.changed() => {}
                },
                None if changes.changed().await.is_err() => return false,
                None => {}
            }
        }
    }

    /// Waits until no window is open.
    pub(super) async fn closing(&self) {
        let mut changes = self.terms.clone();
        changes.mark_unchanged();
        while let Some(window) = self.window(None).filter(|window| window.start <= Utc::now()) {
            let has_end = window.stop < Time::MAX_UTC;
            tokio::select! {
                () = sleep_until(window.stop - MARGIN), if has_end => {}
                Ok(()) = changes.changed() => {}
                else => std::future::pending().await,
            }
        }
    }
}
