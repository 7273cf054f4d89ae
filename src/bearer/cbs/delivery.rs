//! One push's way onto the board, and the wait for what controllers make of it.

use std::time::Duration;

use chrono::Utc;
use tokio::time::timeout;

use super::desk::Watch;
use super::{CbsBearer, account};
use crate::config::CbsConfig;
use crate::gateway::bearer::{Delivery, Outcome};
use crate::gateway::{Bearer, Refusal};
use crate::net::sleep_until;
use crate::proto::cbs::{
    Board, Broadcast, Category, CellMessage, Interface, Period, Phase, Serial,
};
use crate::proto::pap::Method;
use crate::proto::schedule::Priority;
use crate::proto::time::Time;
use crate::store::{Push, PushId, Timing};

/// How long an outcome waits for answers that are on their way.
const SETTLING: Duration = Duration::from_secs(1);
const SERIAL_RETRY: Duration = Duration::from_secs(60);

impl CbsBearer {
    fn ends(&self, Delivery { cargo, until, .. }: Delivery<'_>) -> Time {
        let after = if let Timing::Own { after, .. } = cargo.push.timing { after } else { None };
        until.unwrap_or(after.unwrap_or_default().max(cargo.push.accepted_at) + self.config.expiry)
    }

    /// `None` while no serial number is free.
    async fn plan(&self, delivery: Delivery<'_>) -> Result<Option<Broadcast>, Refusal> {
        let (CbsConfig { id, scope, dcs, period, count, category, .. }, push) =
            (self.config.clone(), delivery.cargo.push);
        let (pages, (cells, centres)) =
            (self.pages(delivery.cargo).await?, self.aim(push.address.as_ref())?);
        // An update of what never went out could look to a terminal like one from the past.
        let mut replaces = push.replaces.as_ref();
        if let Some(old) = replaces {
            replaces = self.find(old).await?.filter(Broadcast::may_have_aired).and(replaces);
        }
        let Some((code, update)) =
            self.desk.store.take_serial(id, &push.id, replaces, Utc::now()).await?
        else {
            return Ok(None);
        };
        // osmo-cbc holds one message, so there the files of a carousel take turns.
        let fills = delivery.carousel.is_some()
            && self.config.centres.iter().all(|centre| centre.interface() == Interface::Cbsp);
        let once = push.service.method == Method::OneShot;
        Ok(Some(Broadcast {
            period: Period(period.0.max(pages.len() as u16)),
            message: CellMessage {
                id,
                serial: Serial::new(scope, self.desk.first_code + code, update),
                dcs,
                pages,
            },
            cells,
            category: match delivery.share.priority() {
                Priority::High => Category::High,
                Priority::Medium => category,
                Priority::Low => Category::Background,
            },
            count: if once {
                1
            } else if fills {
                u16::MAX
            } else {
                count
            },
            once,
            centres,
            replaces: replaces.map(PushId::to_string),
            ends: self.ends(delivery),
            is_unattended: false,
            withdrawn: false,
            standings: Default::default(),
        }))
    }

    async fn find(&self, push: &PushId) -> Result<Option<Broadcast>, Refusal> {
        let open = self.desk.state().board.get(push.as_str()).cloned();
        Ok(if open.is_some() { open } else { self.desk.store.broadcast(push).await? })
    }

    /// Puts the push on the board, unless it has been there before and so has an outcome.
    async fn post(&self, delivery: Delivery<'_>) -> Result<Option<Outcome>, Refusal> {
        let Push { id, timing, .. } = delivery.cargo.push;
        let earlier = self
            .find(id)
            .await?
            .filter(|earlier| timing.session().is_none() || Utc::now() < earlier.ends);
        let is_open = self.desk.state().board.get(id.as_str()).is_some();
        match earlier {
            Some(earlier) if is_open && (earlier.may_have_aired() || earlier.is_unattended) => {
                let (_, centres) = self.aim(delivery.cargo.push.address.as_ref())?;
                let resume = |board: &mut Board| {
                    board.set_awaited(id.as_str(), true);
                    board.edit(id.as_str()).map(|broadcast| broadcast.centres = centres)
                };
                self.desk.change(resume).await;
                return Ok(None);
            }
            Some(earlier) if earlier.is_accepted() && delivery.carousel.is_none() => {
                return Ok(Some(Outcome::Sent));
            }
            Some(earlier) if earlier.withdrawn && timing.session().is_none() => {
                return Ok(Some(withdrawn()));
            }
            _ => {}
        }
        loop {
            if Utc::now() >= self.ends(delivery) {
                return Ok(Some(Outcome::Stopped));
            } else if let Some(broadcast) = self.plan(delivery).await? {
                let add = |board: &mut Board| {
                    board.add(id.as_str(), broadcast, Utc::now());
                    board.set_awaited(id.as_str(), true);
                };
                self.desk.change(add).await;
                return Ok(None);
            }
            delivery.progress.remark(
                self.name(),
                Some(
                    "terminals may remember every serial number; waiting for one to come free"
                        .into(),
                ),
            );
            tokio::select! {
                () = delivery.stop.cancelled() => return Ok(Some(Outcome::Stopped)),
                () = self.closed.cancelled() => return Ok(Some(Outcome::Interrupted)),
                () = tokio::time::sleep(SERIAL_RETRY) => {}
            }
        }
    }

    pub(super) async fn send(&self, delivery: Delivery<'_>) -> Outcome {
        let (Push { id, timing, .. }, Delivery { progress, stop, .. }) =
            (delivery.cargo.push, delivery);
        let mut watch = self.desk.watch(id.as_str());
        match Box::pin(self.post(delivery)).await {
            Ok(None) => {}
            Ok(Some(outcome)) => return outcome,
            Err(refusal) => return refusal.into(),
        }
        // A push that another bearer has sent is not held up; its broadcast waits on its own.
        let leave = async {
            progress.until_sent().await;
            self.desk
                .change(|board| {
                    board.edit(id.as_str()).map(|broadcast| broadcast.is_unattended = true)
                })
                .await;
            if timing.session().is_some() {
                std::future::pending().await
            }
        };
        let is_left = tokio::select! {
            biased;
            () = self.closed.cancelled() => return Outcome::Interrupted,
            () = stop.cancelled() => false,
            () = self.follow(&mut watch, delivery) => false,
            () = leave => true,
        };
        let seen = watch.look(|board, broadcast| {
            (broadcast.is_accepted(), board.is_refused(broadcast), broadcast.withdrawn)
        });
        let (is_accepted, is_refused, was_withdrawn) = seen.unwrap_or_default();
        if !(is_accepted || is_left) || delivery.carousel.is_some() || stop.is_cancelled() {
            self.desk.change(|board| board.withdraw(id.as_str(), Utc::now())).await;
        }
        let _ = timeout(SETTLING, watch.until(Board::is_settled)).await;
        let account = self
            .account(id)
            .into_iter()
            .chain(self.trouble())
            .reduce(|all, more| format!("{all}; {more}"));
        progress.remark(self.name(), account.clone());
        match watch
            .look(|_, broadcast| (broadcast.is_accepted(), broadcast.may_have_aired()))
            .unwrap_or_default()
        {
            (true, _) => Outcome::Sent,
            _ if is_refused => Outcome::Failed(account.unwrap_or_default()),
            _ if is_left => {
                progress.remark(
                    self.name(),
                    Some(format!(
                        "not yet taken; {}",
                        account.as_deref().unwrap_or("it is queued")
                    )),
                );
                Outcome::Idle
            }
            _ if was_withdrawn && !stop.is_cancelled() => withdrawn(),
            (_, may_have_aired) => {
                progress.set_doubt(may_have_aired);
                Outcome::Stopped
            }
        }
    }

    /// Until it is accepted, refused or too late. A session can change its times, so a file in one
    /// is followed until it no longer repeats.
    async fn follow(&self, watch: &mut Watch<'_>, Delivery { cargo, progress, .. }: Delivery<'_>) {
        let mut is_counted = false;
        loop {
            progress.remark(self.name(), self.account(&cargo.push.id));
            let seen = watch.look(|board, broadcast| {
                if broadcast.is_accepted() && !std::mem::replace(&mut is_counted, true) {
                    progress.add_bytes(
                        broadcast.message.pages.iter().map(|page| page.len() as u64).sum(),
                    );
                    progress.note_sent();
                }
                let repeats =
                    broadcast.standings.values().any(|standing| standing.phase == Phase::Repeating);
                let goes_on = !is_counted || (repeats && cargo.push.timing.session().is_some());
                (goes_on && !board.is_refused(broadcast)).then_some(broadcast.ends)
            });
            let Some(ends) = seen.flatten() else { return };
            tokio::select! {
                () = watch.changed() => {}
                () = sleep_until(ends) => return,
            }
        }
    }

    fn account(&self, push: &PushId) -> Option<String> {
        let state = self.desk.state();
        account::account(&state.board, state.board.get(push.as_str())?)
    }
}

fn withdrawn() -> Outcome {
    Outcome::Failed("it was cancelled or replaced before a controller took it".into())
}
