//! The members of a push: who they are, the wait for their reports, and unicast for the rest.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::flight::Flight;
use crate::proto::pap::Code;
use crate::store::{PushState, Tally, Verdict};

impl Flight {
    fn report_window(&self) -> Option<Duration> {
        self.setting(|config| config.report_window(self.push.service.bearer.as_deref()))
    }

    /// `None`, here and below, if the gateway stops first.
    pub(super) async fn enrol_members(&self) -> Option<()> {
        if self.report_window().is_none() {
            return Some(());
        }
        self.dispatcher
            .insist(&self.push.id, || self.dispatcher.store.enrol_members(&self.push))
            .await
    }

    async fn tally(&self) -> Option<Option<Tally>> {
        let id = &self.push.id;
        let record = self.dispatcher.insist(id, || self.dispatcher.store.push(id.as_str())).await?;
        Some(record.and_then(|record| record.tally))
    }

    /// How many keep the push from being delivered, and of how many; `None` inside if none does.
    /// One that cannot report has been reached once it is sent the push, unless that must be confirmed.
    pub(super) async fn missing_members(&self) -> Option<Option<(u64, u64)>> {
        let method = self.push.service.method;
        let counts = method.needs_confirmation()
            || (method.takes_confirmation() && self.report_window().is_some());
        if !counts || self.push.channel.is_none() {
            return Some(None);
        }
        let missing = |Tally { members, confirmed, sent, .. }| {
            (members - confirmed - if method.needs_confirmation() { 0 } else { sent }, members)
        };
        Some(self.tally().await?.map(missing).filter(|&(missing, _)| missing > 0))
    }

    /// The verdict on a push that had to be confirmed, if it has no member to do that.
    pub(super) async fn lacks_members(&self) -> Option<Option<Verdict>> {
        let lacks = self.push.service.method.needs_confirmation()
            && !self.push.channel.is_none()
            && self.tally().await?.is_none_or(|tally| tally.members == 0);
        Some(lacks.then(|| {
            Verdict::failure(
                Code::METHOD_NOT_POSSIBLE,
                "it was sent, but by then no member could confirm it",
            )
        }))
    }

    /// Has the content kept if some member that could have it does not.
    pub(super) async fn keep_for_resending(&self) -> Option<()> {
        let has_members = self.report_window().is_some()
            || self.setting(|config| config.unicast().map(drop)).is_some();
        if self.controls.cancel.is_cancelled()
            || !has_members
            || self.tally().await?.is_none_or(|tally| tally.failed + tally.silent == 0)
        {
            return Some(());
        }
        let until = chrono::Utc::now() + self.dispatcher.setup.borrow().config.resend_window;
        self.dispatcher
            .insist(&self.push.id, || {
                self.dispatcher.store.keep_for_resending(&self.push.id, until)
            })
            .await
    }

    async fn all_confirmed(&self) -> Option<()> {
        while self.missing_members().await?.is_some() {
            self.dispatcher.stopping.run_until_cancelled(self.controls.reported.notified()).await?;
        }
        Some(())
    }

    /// The verdict if some member is still missing a report window after the last sending, and
    /// after the fallback. After a restart the window starts again, since no report could come in
    /// the meantime.
    pub(super) async fn await_reports(&self) -> Option<Option<Verdict>> {
        let (window, mut resting) = (self.report_window(), self.resting.subscribe());
        let deadline = async {
            loop {
                let since = resting.wait_for(Option::is_some).await.ok().and_then(|since| *since);
                let end = since.unwrap_or_else(Instant::now) + window.unwrap_or_default();
                if timeout_at(end, resting.changed()).await.is_err() {
                    break;
                }
            }
        };
        tokio::select! {
            confirmed = self.all_confirmed() => return confirmed.map(|()| None),
            () = deadline => {}
        }
        if window.is_some() {
            Box::pin(self.follow_up()).await?;
        }
        Some(self.missing_members().await?.map(|(missing, members)| {
            let reason = format!("{missing} of {members} members did not confirm in time");
            Verdict { reason: Some(reason), ..PushState::Timeout.into() }
        }))
    }
}
