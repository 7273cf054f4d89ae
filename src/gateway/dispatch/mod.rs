//! Takes stored pushes to their channel's bearers. Nothing else changes a push's state.

mod airing;
mod carousel;
mod flight;
mod orders;
mod slot;
mod tally;
mod verdict;
mod versions;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::bearer::Progress;
use super::figures::Glimpse;
use super::fleet::Bulletin;
use super::{Bearer, Counts, Duty, Setup};
use crate::proto::push::ChannelName;
use crate::proto::schedule::{Priority, Share, Timetable, Window};
use crate::proto::time::Time;
use crate::store::{
    Push, PushId, PushRecord, PushState, Store, StoreError, Terms, Timing, Update, Verdict,
};
pub(crate) use carousel::Carousel;
use flight::Flight;
pub(super) use orders::Order;
pub(super) use slot::{MARGIN, Slot, Stage};
use versions::Versions;

const STORE_RETRY: Duration = Duration::from_secs(1);

/// What others see of a push in flight, and tell it.
#[derive(Default)]
pub(super) struct Controls {
    cancel: CancellationToken,
    /// A latch: it will not be sent again, and a cancel has had its effect.
    grounded: CancellationToken,
    /// The cancel counts only if no receiver can have the push.
    recalled: AtomicBool,
    reported: Notify,
    pub(super) progress: Progress,
    session: Option<String>,
    wire_bytes: u64,
}

impl Controls {
    /// What is left of one sending, in the window that is open.
    pub(super) fn unsent_bytes(&self) -> u64 {
        (self.wire_bytes as f64 * (1.0 - self.progress.fraction())) as u64
    }
}

#[derive(Default)]
struct Board {
    flights: HashMap<PushId, Arc<Controls>>,
    pending: HashMap<ChannelName, u32>,
    counts: Counts,
    /// The pushes that are in no session share one claim for each priority.
    shares: HashMap<Priority, Share>,
}

pub(super) struct Dispatcher {
    pub(super) store: Store,
    pub(super) duty: Duty,
    /// On standby, it stands for the board.
    pub(super) bulletin: watch::Sender<Bulletin>,
    setup: watch::Receiver<Arc<Setup>>,
    board: Mutex<Board>,
    versions: Versions,
    started_at: Time,
    pub(super) ended: Notify,
    pub(super) tasks: TaskTracker,
    pub(super) stopping: CancellationToken,
}

impl Dispatcher {
    pub(super) fn new(store: Store, setup: watch::Receiver<Arc<Setup>>, duty: Duty) -> Self {
        let (bulletin, board, versions, ended, tasks, stopping) = Default::default();
        Self {
            store,
            duty,
            bulletin,
            setup,
            board,
            versions,
            started_at: chrono::Utc::now(),
            ended,
            tasks,
            stopping,
        }
    }

    fn board(&self) -> MutexGuard<'_, Board> {
        self.board.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn pending(&self, channel: &ChannelName) -> u32 {
        let told = || Some(self.bulletin.borrow().channels.get(channel.as_str())?.pending);
        self.board().pending.get(channel).copied().or_else(told).unwrap_or(0)
    }

    pub(super) fn counts(&self) -> Counts {
        self.board().counts.clone()
    }

    pub(super) fn controls(&self, id: &PushId) -> Option<Arc<Controls>> {
        self.board().flights.get(id).cloned()
    }

    pub(super) fn glimpse(&self, id: &PushId) -> Option<Glimpse> {
        let own = self.controls(id).map(|controls| controls.progress.glimpse());
        own.or_else(|| self.bulletin.borrow().flights.get(id).cloned())
    }

    /// Of the pushes that have anything to show.
    pub(super) fn glimpses(&self, most: usize) -> HashMap<PushId, Glimpse> {
        let board = self.board();
        let all = board.flights.iter().map(|(id, controls)| (id, controls.progress.glimpse()));
        all.filter(|(_, glimpse)| *glimpse != Glimpse::default())
            .take(most)
            .map(|(id, glimpse)| (id.clone(), glimpse))
            .collect()
    }

    /// Asks the bearers to stop. The future ends when they have; unless the push had been sent by
    /// then, its final state is stored too.
    pub(super) fn cancel(&self, id: &PushId) -> impl Future<Output = ()> + use<> {
        ground(self.controls(id).into_iter().collect())
    }

    /// As [`Self::cancel`], but it leaves alone a push that a receiver may have already, or that
    /// another is cancelling, and then returns false.
    async fn recall(&self, push: &Push) -> bool {
        // How far a push had got before a restart, not every bearer knows.
        let after = if let Timing::Own { after, .. } = push.timing { after } else { None };
        let is_resumed = after.unwrap_or_default().max(push.accepted_at) < self.started_at
            && !self
                .bearers(push)
                .is_some_and(|all| all.iter().all(|bearer| bearer.keeps_record()));
        let controls = self.controls(&push.id).filter(|controls| {
            !is_resumed && !controls.progress.may_be_whole() && !controls.progress.is_in_doubt()
        });
        let Some(controls) = controls else { return false };
        let is_first = !controls.recalled.swap(true, Ordering::Relaxed);
        ground(vec![controls]).await;
        is_first
    }

    fn bearers(&self, push: &Push) -> Option<Vec<Arc<dyn Bearer>>> {
        Some(
            self.setup
                .borrow()
                .outlet(push.channel.as_str())?
                .bearers_for(&push.service)
                .cloned()
                .collect(),
        )
    }

    /// As [`Bearer::withdraw`], on all of a push's bearers.
    async fn withdraw(&self, push: &Push, at: Time) -> bool {
        let bearers = self.bearers(push).unwrap_or_default();
        join_all(bearers.iter().map(|bearer| bearer.withdraw(&push.id, at))).await.contains(&true)
    }

    pub(super) fn cancel_session(&self, session: &str) -> impl Future<Output = ()> + use<> {
        let board = self.board();
        ground(
            board
                .flights
                .values()
                .filter(|c| c.session.as_deref() == Some(session))
                .cloned()
                .collect(),
        )
    }

    /// [`Controls::unsent_bytes`] for each session.
    pub(super) fn backlogs(&self) -> HashMap<String, u64> {
        let mut backlogs = self.bulletin.borrow().backlogs.clone();
        for controls in
            self.board().flights.values().filter(|controls| !controls.cancel.is_cancelled())
        {
            if let Some(session) = &controls.session {
                *backlogs.entry(session.clone()).or_default() += controls.unsent_bytes();
            }
        }
        backlogs
    }

    pub(super) fn note_report(&self, id: &PushId) {
        self.controls(id).inspect(|controls| controls.reported.notify_one());
    }

    /// Takes charge of a stored push. One in a session comes with its slot.
    pub(super) fn launch(self: &Arc<Self>, record: PushRecord, slot: Option<Slot>) {
        let push = &record.push;
        let controls = Arc::new(Controls {
            progress: Progress::starting_at(record.broadcast_bytes),
            session: push.timing.session().map(String::from),
            wire_bytes: push.wire_bytes,
            ..Controls::default()
        });
        if record.withdrawn {
            controls.cancel.cancel();
        }
        let mut board = self.board();
        board.flights.insert(push.id.clone(), Arc::clone(&controls));
        *board.pending.entry(push.channel.clone()).or_default() +=
            u32::from(record.state == PushState::Pending);
        *board.counts.accepted.entry(push.channel.clone()).or_default() +=
            u64::from(push.accepted_at >= self.started_at);
        let slot = match push.timing {
            Timing::Own { after, before, priority } => {
                let window = Window {
                    start: after.unwrap_or_default(),
                    stop: before.unwrap_or(Time::MAX_UTC),
                };
                let terms = Terms { timetable: Timetable::once(window), carousel: None, priority };
                Slot::fixed(
                    terms,
                    board.shares.entry(priority).or_insert_with(|| Share::new(priority)).clone(),
                )
            }
            Timing::Session(_) => slot.unwrap_or_else(|| Stage::new().slot()),
        };
        self.tasks.spawn(Box::new(Flight::new(Arc::clone(self), record, controls, slot)).fly());
    }

    /// Ends a stored push in place of launching it.
    pub(super) async fn reject(&self, push: Push, verdict: Verdict) -> Option<PushRecord> {
        let update = Update { verdict: Some(verdict), retirement: Some(None), ..Update::default() };
        self.insist(&push.id, || self.store.update_push(&push, &update)).await?;
        self.ended.notify_one();
        self.insist(&push.id, || self.store.push(push.id.as_str())).await?
    }

    /// Tries until the store works. `None` if the gateway stops first.
    pub(super) async fn insist<T, F>(&self, id: &PushId, attempt: impl Fn() -> F) -> Option<T>
    where
        F: Future<Output = Result<T, StoreError>>,
    {
        let remark = |remark: Option<&str>| {
            self.controls(id)
                .inspect(|controls| controls.progress.remark("store", remark.map(String::from)));
        };
        loop {
            // Boxed, so that the many pushes that only wait do not each hold room for it.
            match Box::pin(attempt()).await {
                Ok(value) => return Some(value),
                Err(error) => {
                    error.log();
                    remark(Some(match error.is_disk_full() {
                        true => "waiting for room on the gateway's disk",
                        false => "waiting for it to work again; the log has the cause",
                    }));
                }
            }
            self.stopping.run_until_cancelled(tokio::time::sleep(STORE_RETRY)).await?;
            remark(None);
        }
    }
}

fn ground(flights: Vec<Arc<Controls>>) -> impl Future<Output = ()> {
    flights.iter().for_each(|controls| controls.cancel.cancel());
    async move {
        for controls in flights {
            controls.grounded.cancelled().await;
        }
    }
}
