//! Keeps up with sessions that other gateways change.

use std::collections::HashSet;

use futures_util::future::join_all;

use super::{Scheduler, Stages};
use crate::gateway::dispatch::Stage;
use crate::gateway::fleet::{Ordered, SessionChanged};
use crate::store::{PushId, PushRecord, Session, StoreError};

impl Scheduler {
    /// Sets a session's stage as the store has it, and cancels the withdrawn files that it returns.
    async fn read_anew(
        &self,
        stages: &mut Stages,
        id: &str,
    ) -> Result<(Option<Session>, Vec<PushId>), StoreError> {
        let (session, withdrawn) =
            (self.store.session(id).await?, self.store.withdrawn_files(id).await?);
        // First, or they would take the end of their windows for expiry.
        withdrawn.iter().for_each(|push| drop(self.dispatcher.cancel(push)));
        match &session {
            Some(session) => self.set_stage(stages, session),
            None => drop(stages.remove(id)),
        }
        self.changed.notify_one();
        Ok((session, withdrawn))
    }

    /// Returns once its withdrawn files are off the air.
    pub(in crate::gateway) async fn heed(&self, id: &str) {
        let mut stages = self.stages.lock().await;
        let read = self.read_anew(&mut stages, id).await;
        let Ok((Some(session), withdrawn)) =
            read.inspect_err(|error| tracing::error!(session = id, "cannot read it: {error}"))
        else {
            return;
        };
        self.announce(&session).await;
        drop(stages);
        join_all(withdrawn.iter().map(|push| self.dispatcher.cancel(push))).await;
    }

    pub(in crate::gateway) async fn heed_all(&self) -> Result<(), StoreError> {
        let mut stages = self.stages.lock().await;
        if self.dispatcher.duty.sends() {
            let live = self.store.live_sessions(None).await?.into_iter().map(|session| session.id);
            for id in live.chain(stages.keys().cloned()).collect::<HashSet<_>>() {
                self.read_anew(&mut stages, &id).await?;
            }
        }
        self.announcer.announce_all(&self.setup()).await
    }

    /// Launches all of them, or none.
    pub(in crate::gateway) async fn launch(
        &self,
        records: Vec<PushRecord>,
    ) -> Result<(), StoreError> {
        let sessions: HashSet<_> =
            records.iter().filter_map(|record| record.push.timing.session()).collect();
        if sessions.is_empty() {
            records.into_iter().for_each(|record| self.dispatcher.launch(record, None));
            return Ok(());
        }
        let (mut stages, mut withdrawn) = (self.stages.lock().await, HashSet::new());
        for id in sessions {
            withdrawn.extend(self.read_anew(&mut stages, id).await?.1);
        }
        for mut record in records {
            record.withdrawn |= withdrawn.contains(&record.push.id);
            let slot = record.push.timing.session().and_then(|id| stages.get(id)).map(Stage::slot);
            self.dispatcher.launch(record, slot);
        }
        Ok(())
    }

    /// Waits until the sender has heeded a change. One that is yet to start finds it in the store.
    pub(super) async fn await_sender(&self, session: &str) {
        let Some(post) = self.dispatcher.post() else { return };
        for sender in post.takers::<Ordered>() {
            post.ask(sender, &SessionChanged(session.into())).await;
        }
    }
}
