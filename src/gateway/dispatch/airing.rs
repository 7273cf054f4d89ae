//! One push in one window, on every bearer of its channel.

use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;

use chrono::Utc;
use futures_util::future::join_all;
use tokio_util::sync::CancellationToken;

use super::flight::Flight;
use super::versions::Place;
use super::{Dispatcher, STORE_RETRY};
use crate::gateway::bearer::{Delivery, Outcome};
use crate::gateway::{Bearer, Channel};
use crate::proto::pap::Method;
use crate::store::{Push, Timing};

pub(super) type Outcomes = Vec<(&'static str, Outcome)>;

impl Flight {
    /// `None` if the gateway stops first.
    pub(super) async fn air(&self, place: Option<&Place>) -> Option<Outcomes> {
        let stop = self.controls.cancel.child_token();
        let mut carrying = pin!(self.carry(place, &stop));
        tokio::select! {
            biased;
            () = self.slot.closing() => stop.cancel(),
            outcomes = &mut carrying => return outcomes,
        }
        carrying.await
    }

    async fn carry(&self, place: Option<&Place>, stop: &CancellationToken) -> Option<Outcomes> {
        let (mut setups, stopping) = (self.dispatcher.setup.clone(), &self.dispatcher.stopping);
        let mut outcomes = Vec::new();
        while !stopping.is_cancelled() {
            let setup = Arc::clone(&setups.borrow_and_update());
            if let Some(channel) = setup.outlet(self.push.channel.as_str()) {
                if !stop.is_cancelled() {
                    self.enrol_members().await?;
                }
                if self.try_bearers(channel, place, stop, &mut outcomes).await {
                    return Some(outcomes);
                }
            }
            drop(setup);
            // The channel or one of its bearers is gone; a reload may bring it back.
            tokio::select! {
                biased;
                () = stop.cancelled() => {
                    outcomes.push(("the rest", Outcome::Stopped));
                    return Some(outcomes);
                }
                () = stopping.cancelled() => {}
                changed = setups.changed() => changed.ok()?,
            }
        }
        None
    }

    /// It may have to be fetched. `None` inside if `stop` fires during that.
    async fn content(&self, stop: &CancellationToken) -> Option<Option<PathBuf>> {
        let Self { dispatcher, push, controls, .. } = self;
        let fetch = || async {
            let path = dispatcher.store.content(push).await;
            controls.progress.remark(
                "content",
                path.as_ref().err().map(|_| "waiting for the bucket; the log has the cause".into()),
            );
            path
        };
        tokio::select! {
            biased;
            path = dispatcher.insist(&push.id, fetch) => path.map(Some),
            () = stop.cancelled() => Some(None),
            () = dispatcher.stopping.cancelled() => None,
        }
    }

    fn delivery<'a>(
        &'a self,
        channel: &'a Channel,
        content: &'a Path,
        stop: &'a CancellationToken,
    ) -> Delivery<'a> {
        Delivery {
            cargo: channel.cargo(&self.push, content),
            until: self.slot.stop(),
            share: &self.slot.share,
            carousel: self.slot.carousel(),
            progress: &self.controls.progress,
            stop,
        }
    }

    /// Has the bearers reach the members that lack the push, unless its time is over.
    pub(super) async fn follow_up(&self) -> Option<()> {
        let (mut setups, stopping) = (self.dispatcher.setup.clone(), &self.dispatcher.stopping);
        let Some(content) = self.content(&self.controls.cancel).await? else { return Some(()) };
        let until = if let Timing::Own { before, .. } = self.push.timing { before } else { None };
        while until.is_none_or(|until| Utc::now() < until) {
            let setup = Arc::clone(&setups.borrow_and_update());
            let Some(channel) = setup.channels.get(&self.push.channel) else { break };
            let delivery =
                Delivery { until, ..self.delivery(channel, &content, &self.controls.cancel) };
            let outcomes = join_all(channel.bearers_for(&self.push.service).map(|bearer| {
                self.dispatcher.persist(&**bearer, delivery, || bearer.follow_up(delivery))
            }))
            .await;
            if !outcomes.contains(&Outcome::Interrupted) {
                break;
            }
            stopping.run_until_cancelled(setups.changed()).await?.ok()?;
        }
        Some(())
    }

    /// Gives the push to each bearer that has no outcome yet. True if all have one afterwards.
    async fn try_bearers(
        &self,
        channel: &Channel,
        place: Option<&Place>,
        stop: &CancellationToken,
        outcomes: &mut Outcomes,
    ) -> bool {
        let (Push { id, service, .. }, store) = (&self.push, &self.dispatcher.store);
        let chosen = || channel.bearers_for(service);
        if chosen().next().is_none() {
            outcomes.push(("its bearer", Outcome::Failed("the channel no longer has it".into())));
            return true;
        }
        if service.method == Method::OneShot && !chosen().all(|bearer| bearer.keeps_record()) {
            // The wait for its turn is no attempt.
            let turns = place.iter().flat_map(|place| chosen().map(|b| place.turn_on(b.name())));
            let has_turn = stop.run_until_cancelled(join_all(turns)).await.is_some();
            if self.dispatcher.stopping.is_cancelled() {
                return false;
            } else if has_turn
                && self.dispatcher.insist(id, || store.note_attempt(id)).await != Some(true)
            {
                outcomes
                    .push(("oneshot", Outcome::Failed("its one attempt was interrupted".into())));
                return true;
            }
        }
        self.controls.progress.restart();
        let Some(Some(content)) = self.content(stop).await else { return false };
        let delivery = self.delivery(channel, &content, stop);
        let owed = chosen().filter(|b| outcomes.iter().all(|(name, _)| *name != b.name()));
        let results =
            join_all(owed.map(|b| async {
                (b.name(), in_turn(&self.dispatcher, &**b, delivery, place).await)
            }))
            .await;
        let (interrupted, ended): (Vec<_>, _) =
            results.into_iter().partition(|(_, o)| *o == Outcome::Interrupted);
        outcomes.extend(ended);
        interrupted.is_empty()
    }
}

/// Delivers once the push before it of the same name has left this bearer.
async fn in_turn(
    dispatcher: &Dispatcher,
    bearer: &dyn Bearer,
    delivery: Delivery<'_>,
    place: Option<&Place>,
) -> Outcome {
    if let Some(place) = place
        && delivery.stop.run_until_cancelled(place.turn_on(bearer.name())).await.is_none()
    {
        return Outcome::Stopped;
    }
    let outcome = dispatcher.persist(bearer, delivery, || bearer.deliver(delivery)).await;
    if let Outcome::Failed(cause) = &outcome {
        delivery.progress.remark(bearer.name(), Some(cause.clone()));
    }
    if let Some(place) = place
        && outcome != Outcome::Interrupted
    {
        place.pass_on(bearer.name());
    }
    outcome
}

impl Dispatcher {
    /// Tries again for as long as the store is away.
    async fn persist<F: Future<Output = Outcome>>(
        &self,
        bearer: &dyn Bearer,
        delivery: Delivery<'_>,
        attempt: impl Fn() -> F,
    ) -> Outcome {
        loop {
            if self.stopping.run_until_cancelled(self.store.await_lease()).await.is_none() {
                return Outcome::Interrupted;
            }
            let cause = match attempt().await {
                Outcome::Hindered(cause) => cause,
                // Its content may only seem to be gone.
                Outcome::Failed(cause) => match self.store.check_mount().await {
                    Ok(()) => return Outcome::Failed(cause),
                    Err(error) => error.to_string(),
                },
                outcome => return outcome,
            };
            delivery.progress.remark(bearer.name(), Some(cause));
            let waited = delivery.stop.run_until_cancelled(tokio::time::sleep(STORE_RETRY)).await;
            delivery.progress.remark(bearer.name(), None);
            if waited.is_none() {
                return Outcome::Stopped;
            }
        }
    }
}
