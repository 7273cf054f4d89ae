//! The last step of acceptance: cancels what is replaced, stores the pushes and launches them.

use std::sync::Arc;

use futures_util::future::Either;

use super::dispatch::Dispatcher;
use super::{Core, Refusal};
use crate::proto::pap::ReplaceMethod;
use crate::store::{Content, NewPush, Push, PushRecord, PushState, Store, StoreError};

/// The pushes that a submission replaces, each on the channel that the two share.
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
    pub(crate) async fn recall(&self, push: &Push) -> Result<bool, StoreError> {
        recall(&self.dispatcher, &self.store, push).await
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
            // A replacement goes alone, so that its name cannot be taken once the old push is cancelled.
            let _turn = match replacement {
                Some(_) => Either::Left(dispatcher.naming.write().await),
                None => Either::Right(dispatcher.naming.read().await),
            };
            if let Some(Replacement { pushes, method }) = replacement {
                if let Some(NewPush { push, ticket: Some(ticket), .. }) = new.first()
                    && !store
                        .submission(push.account.as_deref(), ticket.protocol, &ticket.reference)
                        .await?
                        .is_empty()
                {
                    return Err(StoreError::ReferenceTaken.into());
                }
                let mut freed = Vec::new();
                for old in pushes
                    .iter()
                    .filter(|old| new.iter().any(|new| new.push.channel == old.channel))
                {
                    freed.extend(recall(&dispatcher, &store, old).await?.then_some(&old.channel));
                }
                new.retain(|new| {
                    method == ReplaceMethod::All || freed.contains(&&new.push.channel)
                });
                if new.is_empty() {
                    return Err(Refusal::TooLate(
                        "the push to be replaced can no longer be cancelled".into(),
                    ));
                }
            }
            store.insert_pushes(&new, content).await?;
            new.iter().for_each(|new| dispatcher.launch(new.push.clone().into(), None));
            Ok(new.into_iter().map(|new| new.push.into()).collect())
        });
        let records: Vec<PushRecord> = records.await?;
        for PushRecord { push: Push { id, channel, name, size, .. }, .. } in &records {
            tracing::info!(push = %id, %channel, name = name.as_str(), size, "accepted");
        }
        Ok(records)
    }
}
