//! The last step of acceptance: stores the pushes, cancels what they replace, and launches them.

use std::sync::Arc;

use chrono::{TimeDelta, Utc};

use super::dispatch::{Dispatcher, Order};
use super::{Core, Refusal, Target};
use crate::proto::pap::{Code, ReplaceMethod};
use crate::store::{Content, NewPush, Push, PushRecord, PushState, Store, Verdict};

/// How long the repeats of a push go on, for the one that replaces it to take their place.
const HANDOVER: TimeDelta = TimeDelta::seconds(2);
const TOO_LATE: &str = "the push to be replaced can no longer be cancelled";

/// The pushes that a submission replaces, each at the target that the two share.
pub(crate) struct Replacement {
    pub(crate) pushes: Vec<Push>,
    pub(crate) method: ReplaceMethod,
}

impl Core {
    /// As [`Order::Recall`]. Whatever it returns, the network makes no more repeats of the push.
    pub(crate) async fn recall(&self, push: &Push) -> Result<bool, Refusal> {
        let recalled = self.dispatcher.order(push, Order::Recall).await?;
        self.dispatcher.order(push, Order::Withdraw(Utc::now())).await.and(Ok(recalled))
    }

    pub(super) async fn commit(
        &self,
        mut new: Vec<NewPush>,
        mut content: Content,
        replacement: Option<Replacement>,
    ) -> Result<Vec<PushRecord>, Refusal> {
        self.store.publish(&mut content).await?;
        let (store, dispatcher, scheduler) =
            (self.store.clone(), Arc::clone(&self.dispatcher), Arc::clone(&self.scheduler));
        let records = self.see_through(async move {
            if let Some((session, push)) =
                new.first().and_then(|first| Some((first.push.timing.session()?, &first.push)))
            {
                return Ok(vec![
                    Box::pin(scheduler.add_file(session, push.clone(), content)).await?,
                ]);
            }
            for NewPush { push, is_held, .. } in &mut new {
                *is_held = replacement.is_some();
                let mut old = replacement.iter().flat_map(|replacement| &replacement.pushes);
                push.replaces =
                    old.find(|old| Target::of(old) == Target::of(push)).map(|old| old.id.clone());
            }
            // First, so that a failure to store them leaves the old ones as they were.
            let pushes = store.insert_pushes(new, content).await?;
            let records = match replacement {
                Some(replacement) => {
                    Box::pin(replace(&dispatcher, &store, pushes, replacement)).await?
                }
                None => pushes.map(PushRecord::from).collect(),
            };
            dispatcher.hand_over(
                records.iter().filter(|record| record.state == PushState::Pending).cloned(),
                None,
            );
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
    let (mut fates, mut refusal, mut is_first) = (Vec::new(), None, true);
    for push in pushes {
        let is_freed = match old
            .iter()
            .find(|old| refusal.is_none() && Some(&old.id) == push.replaces.as_ref())
        {
            Some(old) => {
                match (dispatcher.order(old, Order::Recall).await, std::mem::take(&mut is_first)) {
                    // No gateway is sending, and nothing has changed yet.
                    (Err(busy @ Refusal::Busy(_)), true) => {
                        refusal = Some(busy);
                        false
                    }
                    (recalled, _) => {
                        if method == ReplaceMethod::All {
                            let _ =
                                dispatcher.order(old, Order::Withdraw(Utc::now() + HANDOVER)).await; // or they run out
                        }
                        recalled.unwrap_or(false)
                    }
                }
            }
            None => false,
        };
        fates.push((push, is_freed || method == ReplaceMethod::All));
    }
    if refusal.is_some() || fates.iter().all(|(_, goes)| !goes) {
        for (Push { id, .. }, _) in &fates {
            dispatcher.insist(id, || store.remove_push(id)).await.ok_or_else(stopping)?;
        }
        return Err(refusal.unwrap_or(Refusal::TooLate(TOO_LATE.into())));
    }
    let mut records = Vec::new();
    for (push, goes) in fates {
        let verdict = Verdict::failure(Code::CANCELLATION_NOT_POSSIBLE, TOO_LATE);
        records.push(match goes {
            true => push.into(),
            false => dispatcher.reject(push, verdict).await.ok_or_else(stopping)?,
        });
    }
    if store.cluster().is_some() {
        let held: Vec<_> =
            records.iter().map(|record: &PushRecord| record.push.id.clone()).collect();
        let _ = store.mark_taken(&held, None).await; // or their hold runs out
    }
    Ok(records)
}
