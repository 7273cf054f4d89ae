//! The ways to stop a push, at this gateway or at the one that sends.

use chrono::Utc;
use serde::{Deserialize, Serialize};

use super::Dispatcher;
use crate::gateway::Refusal;
use crate::gateway::fleet::{Ordered, ask_sender};
use crate::proto::time::Time;
use crate::store::{Push, PushState, StoreError};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(in crate::gateway) enum Order {
    /// It ends once the push is off the air. True if the network was still repeating it.
    Cancel,
    /// Cancels it only if no receiver can have it. True if it is cancelled by this.
    Recall,
    /// Ends the network's repeats of it at a time. True if there were any.
    Withdraw(Time),
}

impl Dispatcher {
    pub(in crate::gateway) async fn order(
        &self,
        push: &Push,
        order: Order,
    ) -> Result<bool, Refusal> {
        let Some(post) = self.post() else { return Ok(self.obey(push, order).await?) };
        let answer = ask_sender(post, &Ordered(push.id.clone(), order)).await?;
        answer.ok_or_else(|| Refusal::Busy("the sending gateway's store failed; try again".into()))
    }

    pub(in crate::gateway) async fn obey(
        &self,
        push: &Push,
        order: Order,
    ) -> Result<bool, StoreError> {
        Ok(match order {
            Order::Cancel => {
                let grounded = self.cancel(&push.id);
                let was_repeating = self.withdraw(push, Utc::now()).await;
                grounded.await;
                was_repeating
            }
            Order::Recall => {
                self.recall(push).await
                    && self
                        .store
                        .push(push.id.as_str())
                        .await?
                        .is_some_and(|record| record.state == PushState::Cancelled)
            }
            Order::Withdraw(at) => self.withdraw(push, at).await,
        })
    }
}
