//! Adds files to a session, replaces them and withdraws them.

use super::admission::Demand;
use super::{Scheduler, check_count};
use crate::gateway::Refusal;
use crate::gateway::dispatch::Stage;
use crate::proto::push::FileName;
use crate::store::{Content, NewPush, Push, PushRecord, SessionState};

impl Scheduler {
    /// Adds a file, or replaces the one of its name. The same file again changes nothing.
    pub(in crate::gateway) async fn add_file(
        &self,
        id: &str,
        push: Push,
        content: Content,
    ) -> Result<PushRecord, Refusal> {
        let mut stages = self.lock().await?;
        let (mut session, setup) = (self.live_session(id).await?, self.setup());
        let mut replaced = self.store.session_file(id, &push.name).await?;
        let is_same = |old: &mut PushRecord| {
            (old.push.md5, &old.push.content_type, &old.push.headers)
                == (push.md5, &push.content_type, &push.headers)
        };
        if let Some(same) = replaced.take_if(is_same) {
            return Ok(same);
        }
        check_count(session.files.count + u64::from(replaced.is_none()))?;
        let (old, is_draft) =
            (replaced.map(|record| record.push), session.state == SessionState::Draft);
        if !is_draft {
            let reckoning = self.reckon(setup.channel(session.channel.as_str())?).await?;
            let old_controls = old.as_ref().and_then(|old| self.dispatcher.controls(&old.id));
            let before = reckoning.demand(&session);
            session.estimate = reckoning.admit(Demand {
                bytes: before.bytes - old.as_ref().map_or(0, |old| old.wire_bytes)
                    + push.wire_bytes,
                unsent: before.unsent.saturating_sub(old_controls.map_or(0, |c| c.unsent_bytes()))
                    + push.wire_bytes,
                ..before
            })?;
        }
        let new = NewPush {
            push: push.clone(),
            ticket: None,
            stamp: None,
            resends: None,
            is_held: false,
        };
        let stored = self.store.insert_pushes(vec![new], content).await?;
        old.inspect(|old| drop(self.dispatcher.cancel(&old.id)));
        self.dispatcher.hand_over(stored.map(Into::into), stages.get(id).map(Stage::slot));
        if !is_draft && let Err(error) = self.save_and_announce(&mut stages, session).await {
            tracing::error!(session = id, "cannot store its new estimate: {error}");
        }
        Ok(push.into())
    }

    /// Takes a file out of a session, and returns once it is off the air. `None` if it has no such file.
    pub(in crate::gateway) async fn withdraw(
        &self,
        id: &str,
        name: &FileName,
    ) -> Result<Option<Push>, Refusal> {
        let mut stages = self.lock().await?;
        let (mut session, setup) = (self.live_session(id).await?, self.setup());
        let Some(PushRecord { push, .. }) = self.store.session_file(id, name).await? else {
            return Ok(None);
        };
        self.store.withdraw(&push.id).await?;
        let grounded = self.dispatcher.cancel(&push.id);
        session.files.wire_bytes -= push.wire_bytes;
        if let Some(channel) = setup.channels.get(&session.channel) {
            let reckoning = self.reckon(channel).await?;
            session.estimate = reckoning.estimate(reckoning.demand(&session));
        }
        self.save_and_announce(&mut stages, session).await?;
        drop(stages);
        tokio::join!(grounded, self.await_sender(id));
        Ok(Some(push))
    }
}
