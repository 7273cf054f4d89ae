//! The life of one push: its windows on the air, the wait for reports, and its final state.

use std::future::pending;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use chrono::Utc;
use tokio::sync::watch;
use tokio::time::Instant;

use super::airing::Outcomes;
use super::verdict::judge;
use super::versions::Place;
use super::{Controls, Dispatcher, Slot};
use crate::config::ChannelConfig;
use crate::gateway::bearer::Outcome;

use crate::proto::time::Time;
use crate::store::{Push, PushRecord, PushState, Update, Verdict};

pub(super) struct Flight {
    pub(super) dispatcher: Arc<Dispatcher>,
    pub(super) push: Push,
    pub(super) controls: Arc<Controls>,
    pub(super) slot: Slot,
    is_pending: AtomicBool,
    sent_at: Mutex<Option<Time>>,
    /// Since when no further sending has been planned.
    pub(super) resting: watch::Sender<Option<Instant>>,
    /// Taken at the launch if the push is due, so that versions keep the order of acceptance.
    place: Option<Place>,
}

impl Flight {
    pub(super) fn new(
        dispatcher: Arc<Dispatcher>,
        record: PushRecord,
        controls: Arc<Controls>,
        slot: Slot,
    ) -> Self {
        let PushRecord { push, state, sent_at, .. } = record;
        sent_at.inspect(|_| controls.progress.note_sent());
        let is_due = push.timing.session().is_none() && sent_at.is_none() && slot.is_open();
        let place = is_due.then(|| dispatcher.versions.join(&push)).flatten();
        let is_pending = (state == PushState::Pending).into();
        Self {
            dispatcher,
            push,
            controls,
            slot,
            is_pending,
            sent_at: sent_at.into(),
            resting: watch::Sender::new(None),
            place,
        }
    }

    /// Boxed, or the future would have room for it twice.
    pub(super) async fn fly(mut self: Box<Self>) {
        let mut place = self.place.take();
        let outcomes = tokio::select! {
            outcomes = self.air_in_each_window(&mut place) => outcomes,
            never = self.judge_while_on_air() => never,
        };
        let leave = async {
            if let Some(place) = place {
                self.dispatcher.versions.leave(place).await;
            }
        };
        let land = async {
            let landed = async { self.conclude(&outcomes?).await }.await;
            if landed.is_none() && self.controls.progress.bytes() > 0 {
                // The next start carries on counting from here.
                let _ = Box::pin(
                    self.dispatcher.store.update_push(&self.push, &self.update(None, None)),
                )
                .await;
            }
            self.dispatcher.board().flights.remove(&self.push.id);
            self.controls.grounded.cancel();
        };
        tokio::join!(leave, land);
    }

    fn sent_at(&self) -> MutexGuard<'_, Option<Time>> {
        self.sent_at.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn setting<T>(&self, pick: impl FnOnce(&ChannelConfig) -> Option<T>) -> Option<T> {
        pick(&self.dispatcher.setup.borrow().outlet(self.push.channel.as_str())?.config)
    }

    /// The outcomes of its last window. `None`, here and below, if the gateway stops first.
    async fn air_in_each_window(&self, place: &mut Option<Place>) -> Option<Outcomes> {
        let in_session = self.push.timing.session().is_some();
        let (mut outcomes, mut failed) = (Vec::new(), None);
        loop {
            let sent = *self.sent_at();
            if !self.await_window(sent, failed).await? {
                return Some(outcomes);
            }
            if !in_session && place.is_none() {
                *place = self.dispatcher.versions.join(&self.push);
            }
            outcomes = Box::pin(self.air(place.as_ref())).await?;
            let any =
                |wanted: fn(&Outcome) -> bool| outcomes.iter().any(|(_, outcome)| wanted(outcome));
            if any(|outcome| *outcome == Outcome::Sent)
                || outcomes.iter().all(|(_, outcome)| *outcome == Outcome::Idle)
            {
                *self.sent_at() = Some(Utc::now());
            }
            if !in_session {
                return Some(outcomes);
            } else if any(|outcome| matches!(outcome, Outcome::Failed(_))) {
                failed = Some(Utc::now());
            }
            if self.slot.carousel().is_some() && !self.controls.cancel.is_cancelled() {
                self.enrol_members().await?; // those who joined while it turned
            }
            self.store(None, None).await?;
        }
    }

    /// As [`Slot::opening`], but false too once the push is cancelled.
    async fn await_window(&self, sent: Option<Time>, failed: Option<Time>) -> Option<bool> {
        let (next, cancel, stopping) =
            (self.slot.next(sent, failed), &self.controls.cancel, &self.dispatcher.stopping);
        let rest =
            |since| self.resting.send_if_modified(|old| std::mem::replace(old, since) != since);
        rest(next.is_none().then(Instant::now));
        let is_open = match next.is_some_and(|start| start <= Utc::now()) {
            true => (!stopping.is_cancelled()).then(|| !cancel.is_cancelled())?,
            false => {
                let opening = cancel.run_until_cancelled(self.slot.opening(sent, failed));
                Box::pin(stopping.run_until_cancelled(opening)).await? == Some(true)
            }
        };
        if is_open {
            rest(None);
        }
        Some(is_open)
    }

    /// A session's file gets its verdict as soon as that is true, though it stays in the session.
    async fn judge_while_on_air<T>(&self) -> T {
        if self.push.timing.session().is_some() && self.is_pending.load(Ordering::Relaxed) {
            self.controls.progress.sent.cancelled().await;
            self.sent_at().get_or_insert_with(Utc::now);
            if self.store(None, None).await.is_some()
                && let Some(timeout) = Box::pin(self.await_reports()).await
            {
                self.store(
                    Some(&timeout.unwrap_or_else(|| {
                        judge(&Vec::new(), &self.controls.progress, true, false)
                    })),
                    None,
                )
                .await;
            }
        }
        pending().await
    }

    async fn conclude(&self, outcomes: &Outcomes) -> Option<()> {
        let Controls { progress, recalled, .. } = &*self.controls;
        let sent = progress.sent.is_cancelled()
            || (recalled.load(Ordering::Relaxed) && progress.may_be_whole());
        let cancelled = self.controls.cancel.is_cancelled();
        let mut verdict = judge(outcomes, progress, sent, cancelled);
        let ended = Utc::now();
        self.resting.send_modify(|since| *since = since.or(Some(Instant::now())));
        if sent {
            self.sent_at().get_or_insert(ended);
            if self.is_pending.load(Ordering::Relaxed) && self.missing_members().await?.is_some() {
                self.store(None, None).await?;
                self.controls.grounded.cancel();
                verdict = Box::pin(self.await_reports()).await?.unwrap_or(verdict);
            }
        }
        if verdict.state == PushState::Delivered {
            verdict = self.lacks_members().await?.unwrap_or(verdict);
        }
        let withdrawn = cancelled && self.push.timing.session().is_some();
        if withdrawn {
            Box::pin(self.dispatcher.withdraw(&self.push, ended)).await;
        }
        let keep = self.setting(ChannelConfig::repair_window).filter(|_| sent && !withdrawn);
        if !withdrawn && !self.push.channel.is_none() {
            Box::pin(self.keep_for_resending()).await?;
        }
        self.store(Some(&verdict), Some(keep.map(|window| ended + window))).await?;
        if !sent
            && !outcomes.is_empty()
            && self
                .setting(|config| config.aftercare().find(|care| care.is_on()).copied())
                .is_some()
        {
            self.dispatcher
                .insist(&self.push.id, || self.dispatcher.store.offer_predecessors(&self.push))
                .await?;
        }
        Some(())
    }

    fn update(&self, verdict: Option<&Verdict>, retirement: Option<Option<Time>>) -> Update {
        let progress = &self.controls.progress;
        Update {
            sent_at: *self.sent_at(),
            broadcast_bytes: progress.bytes(),
            verdict: verdict.cloned(),
            retirement,
            carriage: progress.carriage(),
        }
    }

    async fn store(
        &self,
        verdict: Option<&Verdict>,
        retirement: Option<Option<Time>>,
    ) -> Option<()> {
        let Self { dispatcher, push, .. } = self;
        let update = self.update(verdict, retirement);
        dispatcher.insist(&push.id, || dispatcher.store.update_push(push, &update)).await?;
        if let Some(Verdict { state, reason, .. }) = verdict
            && self.is_pending.swap(false, Ordering::Relaxed)
        {
            dispatcher.board().pending.entry(push.channel.clone()).and_modify(|count| *count -= 1);
            *dispatcher.board().counts.ended.entry((push.channel.clone(), *state)).or_default() +=
                1;
            dispatcher.ended.notify_one();
            // Pushes to single terminals come by the thousand.
            match push.channel.is_none() && *state == PushState::Delivered {
                true => tracing::debug!(push = %push.id, reason, "{state}"),
                false => {
                    tracing::info!(push = %push.id, channel = %push.channel, reason, "{state}")
                }
            }
        }
        Some(())
    }
}
