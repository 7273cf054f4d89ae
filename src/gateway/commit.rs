//! The last step of acceptance: stores the pushes, cancels what they replace, and launches them.

use std::sync::Arc;

use chrono::{TimeDelta, Utc};

use super::dispatch::Dispatcher;
use super::{Core, Refusal, Target};
use crate::proto::pap::{Code, ReplaceMethod};
use crate::store::{Content, NewPush, Push, PushRecord, PushState, Store, StoreError, Verdict};

/// How long the repeats of a push go on, for the one that replaces it to take their place.
const HANDOVER: TimeDelta = TimeDelta::seconds(2);
const TOO_LATE: &str = "the push to be replaced can no longer be cancelled";

/// The pushes that a submission replaces, each at the target that the two share.
pub(crate) struct Replacement {
    pub(crate) pushes: Vec<Push>,
    pub(crate) method: ReplaceMethod,
}

/// Cancels a push only if no receiver can have it, and says whether it is cancelled by this.
async fn recall(dispatcher: &Dispatcher, store: &Store, push: &Push) -> Result<bool, StoreError> {
    Ok(dispatcher.recall(push).await
        && store
            .push(push.id.as_str())
            .await?
            .is_some_and(|record| record.state == PushState::Cancelled))
}

impl Core {
    /// Whatever it returns, the network makes no more repeats of the push.
    pub(crate) async fn recall(&self, push: &Push) -> Result<bool, StoreError> {
        let recalled = recall(&self.dispatcher, &self.store, push).await;
        self.dispatcher.withdraw(push, Utc::now()).await;
        recalled
    }

    pub(super) async fn commit(
        &self,
        mut new: Vec<NewPush>,
        content: Content,
        replacement: Option<Replacement>,
    ) -> Result<Vec<PushRecord>, Refusal> {
        let (store, dispatcher, scheduler) =
            (self.store.clone(), Arc::clone(&self.dispatcher), Arc::clone(&self.scheduler));
        let records = self.see_through(async move {
            if let Some((session, push)) =
                new.first().and_then(|first| Some((first.push.timing.session()?, &first.push)))
            {
                return Ok(vec![scheduler.add_file(session, push.clone(), content).await?]);
            }
            for NewPush { push, .. } in &mut new {
                let mut old = replacement.iter().flat_map(|replacement| &replacement.pushes);
                push.replaces =
                    old.find(|old| Target::of(old) == Target::of(push)).map(|old| old.id.clone());
            }
            // First, so that a failure to store them leaves the old ones as they were.
            let pushes = new.iter().map(|new| new.push.clone()).collect::<Vec<_>>().into_iter();
            store.insert_pushes(new, content).await?;
            let records = match replacement {
                Some(replacement) => replace(&dispatcher, &store, pushes, replacement).await?,
                None => pushes.map(PushRecord::from).collect(),
            };
            for record in records.iter().filter(|record| record.state == PushState::Pending) {
                dispatcher.launch(record.clone(), None);
            }
            Ok(records)
        });
        let records: Vec<PushRecord> = records.await?;
        for PushRecord { push: Push { id, channel, name, size, .. }, .. } in &records {
            match channel.is_none() {
                true => tracing::debug!(push = %id, size, "accepted"),
                false => {
                    tracing::info!(push = %id, %channel, name = name.as_str(), size, "accepted")
                }
            }
        }
        Ok(records)
    }
}

/// WAP-247 §8.2. With `pending-only`, a push whose forerunner has gone out ends at once; if that
/// is so for all, the submission is undone.
async fn replace(
    dispatcher: &Dispatcher,
    store: &Store,
    pushes: impl Iterator<Item = Push>,
    Replacement { pushes: old, method }: Replacement,
) -> Result<Vec<PushRecord>, Refusal> {
    let stopping = || Refusal::Busy("the gateway is stopping".into());
    let mut fates = Vec::new();
    for push in pushes {
        let is_freed = match old.iter().find(|old| Some(&old.id) == push.replaces.as_ref()) {
            Some(old) => {
                let is_freed = recall(dispatcher, store, old).await.unwrap_or(false);
                if method == ReplaceMethod::All {
                    dispatcher.withdraw(old, Utc::now() + HANDOVER).await;
                }
                is_freed
            }
            None => false,
        };
        fates.push((push, is_freed || method == ReplaceMethod::All));
    }
    if fates.iter().all(|(_, goes)| !goes) {
        for (Push { id, .. }, _) in &fates {
            dispatcher.insist(id, || store.remove_push(id)).await.ok_or_else(stopping)?;
        }
        return Err(Refusal::TooLate(TOO_LATE.into()));
    }
    let mut records = Vec::new();
    for (push, goes) in fates {
        let verdict = Verdict::failure(Code::CANCELLATION_NOT_POSSIBLE, TOO_LATE);
        records.push(match goes {
            true => push.into(),
            false => dispatcher.reject(push, verdict).await.ok_or_else(stopping)?,
        });
    }
    Ok(records)
}
