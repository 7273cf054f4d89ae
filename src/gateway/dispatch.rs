//! Takes stored pushes to their channel's bearers. Nothing else changes a push's state.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::bearer::{Delivery, Outcome, Progress};
use super::{Bearer, Channel, Setup};
use crate::proto::push::{ChannelName, FileName};
use crate::store::{Push, PushId, PushState, Store};

const STORE_RETRY: Duration = Duration::from_secs(1);

/// A pending push. The tokens other than `cancel` serve as latches.
#[derive(Default)]
struct Flight {
    cancel: CancellationToken,
    /// Its final state is stored.
    ended: CancellationToken,
    /// So are those of all earlier pushes of the same file.
    turn_over: CancellationToken,
    /// The same for each bearer alone: it has finished with this push and all earlier ones.
    turns: Mutex<HashMap<&'static str, CancellationToken>>,
    progress: Progress,
}

impl Flight {
    fn turn_on(&self, bearer: &'static str) -> CancellationToken {
        let mut turns = self.turns.lock().unwrap_or_else(PoisonError::into_inner);
        turns.entry(bearer).or_insert_with(|| self.turn_over.child_token()).clone()
    }

    /// Delivers once `earlier`, the push before it of the same file, has left this bearer.
    async fn fly(
        &self,
        bearer: &dyn Bearer,
        delivery: Delivery<'_>,
        earlier: Option<&Self>,
    ) -> Outcome {
        if let Some(turn) = earlier.map(|earlier| earlier.turn_on(bearer.name()))
            && self.cancel.run_until_cancelled(turn.cancelled()).await.is_none()
        {
            return Outcome::Cancelled;
        }
        let outcome = bearer.deliver(delivery).await;
        if outcome != Outcome::Interrupted {
            self.turn_on(bearer.name()).cancel();
        }
        outcome
    }
}

#[derive(Default)]
struct Board {
    flights: HashMap<PushId, Arc<Flight>>,
    /// The latest push of each file. Each bearer takes a file's versions in their order.
    latest: HashMap<(ChannelName, FileName), Arc<Flight>>,
    pending: HashMap<ChannelName, u32>,
}

pub(super) struct Dispatcher {
    store: Store,
    setup: watch::Receiver<Arc<Setup>>,
    board: Mutex<Board>,
    pub(super) tasks: TaskTracker,
    pub(super) stopping: CancellationToken,
}

impl Dispatcher {
    pub(super) fn new(store: Store, setup: watch::Receiver<Arc<Setup>>) -> Self {
        Self {
            store,
            setup,
            board: Mutex::default(),
            tasks: TaskTracker::new(),
            stopping: CancellationToken::new(),
        }
    }

    fn board(&self) -> MutexGuard<'_, Board> {
        self.board.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn pending(&self, channel: &ChannelName) -> u32 {
        self.board().pending.get(channel).copied().unwrap_or(0)
    }

    pub(super) fn progress(&self, id: &PushId) -> Option<f64> {
        Some(self.board().flights.get(id)?.progress.fraction())
    }

    /// Asks the bearers to stop, and waits for the push's final state, whichever that is.
    pub(super) async fn cancel(&self, id: &PushId) {
        let flight = self.board().flights.get(id).cloned();
        if let Some(flight) = flight {
            flight.cancel.cancel();
            flight.ended.cancelled().await;
        }
    }

    /// Takes charge of a push that is stored as pending.
    pub(super) fn launch(self: &Arc<Self>, push: Push) {
        let flight = Arc::new(Flight::default());
        let file = (push.channel.clone(), push.name.clone());
        let mut board = self.board();
        board.flights.insert(push.id.clone(), Arc::clone(&flight));
        *board.pending.entry(push.channel.clone()).or_default() += 1;
        let earlier = board.latest.insert(file.clone(), Arc::clone(&flight));

        let this = Arc::clone(self);
        self.tasks.spawn(async move {
            if let Some((state, reason)) = this.carry(&push, &flight, earlier.as_deref()).await {
                // Boxed, so that the many pushes that only wait do not each hold room for it.
                Box::pin(this.record(&push, state, reason)).await;
            }
            this.board().land(&push);
            flight.ended.cancel();
            if let Some(earlier) = earlier {
                earlier.turn_over.cancelled().await;
            }
            flight.turn_over.cancel();
            let mut board = this.board();
            if board.latest.get(&file).is_some_and(|latest| Arc::ptr_eq(latest, &flight)) {
                board.latest.remove(&file);
            }
        });
    }

    /// Returns the push's final state, or `None` if the gateway stops first.
    async fn carry(
        &self,
        push: &Push,
        flight: &Flight,
        earlier: Option<&Flight>,
    ) -> Option<(PushState, Option<String>)> {
        let mut setups = self.setup.clone();
        let mut outcomes = Vec::new();
        while !self.stopping.is_cancelled() {
            let setup = Arc::clone(&setups.borrow_and_update());
            if let Some(channel) = setup.channels.get(&push.channel)
                && self.try_bearers(push, flight, earlier, channel, &mut outcomes).await
            {
                return Some(conclude(&outcomes));
            }
            drop(setup);
            // The channel or one of its bearers is gone; a reload may bring it back.
            tokio::select! {
                biased;
                () = flight.cancel.cancelled() => {
                    outcomes.push(("the rest", Outcome::Cancelled));
                    return Some(conclude(&outcomes));
                }
                () = self.stopping.cancelled() => {}
                changed = setups.changed() => changed.ok()?,
            }
        }
        None
    }

    /// Gives the push to each bearer that has no outcome yet. True if all have one afterwards.
    async fn try_bearers(
        &self,
        push: &Push,
        flight: &Flight,
        earlier: Option<&Flight>,
        channel: &Channel,
        outcomes: &mut Vec<(&'static str, Outcome)>,
    ) -> bool {
        flight.progress.clear();
        let delivery = Delivery {
            push,
            content: &self.store.content_path(&push.id),
            channel: &channel.uri,
            progress: &flight.progress,
            cancel: &flight.cancel,
        };
        let owed =
            channel.bearers.iter().filter(|b| outcomes.iter().all(|(name, _)| *name != b.name()));
        let results =
            join_all(owed.map(|b| async { (b.name(), flight.fly(&**b, delivery, earlier).await) }))
                .await;
        let (interrupted, ended): (Vec<_>, _) =
            results.into_iter().partition(|(_, o)| *o == Outcome::Interrupted);
        outcomes.extend(ended);
        interrupted.is_empty()
    }

    async fn record(&self, push: &Push, state: PushState, reason: Option<String>) {
        while let Err(error) = self.store.end_push(&push.id, state, reason.as_deref()).await {
            tracing::error!(push = %push.id, "cannot store that the push is {state}: {error}");
            if self.stopping.run_until_cancelled(tokio::time::sleep(STORE_RETRY)).await.is_none() {
                return;
            }
        }
        tracing::info!(push = %push.id, channel = %push.channel, reason, "{state}");
    }
}

impl Board {
    fn land(&mut self, push: &Push) {
        self.flights.remove(&push.id);
        self.pending.entry(push.channel.clone()).and_modify(|count| *count -= 1);
    }
}

/// A push that any bearer sent whole has been delivered, whatever became of the others.
fn conclude(outcomes: &[(&'static str, Outcome)]) -> (PushState, Option<String>) {
    let any = |wanted: Outcome| outcomes.iter().any(|(_, outcome)| *outcome == wanted);
    let state = match (any(Outcome::Sent), any(Outcome::Cancelled)) {
        (true, _) => PushState::Delivered,
        (false, true) => PushState::Cancelled,
        (false, false) => PushState::Undeliverable,
    };
    let remarks = outcomes.iter().filter_map(|(bearer, outcome)| match outcome {
        Outcome::Failed(cause) => Some(format!("{bearer}: {cause}")),
        Outcome::Cancelled if state == PushState::Delivered => Some(format!("{bearer}: cancelled")),
        _ => None,
    });
    (state, remarks.reduce(|all, remark| format!("{all}; {remark}")))
}
