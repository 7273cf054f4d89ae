//! One gateway among several that share a store.
//!
//! One of them, the sender, has every push in flight. All of them accept pushes and change sessions
//! in the store, and then write to the sender.

mod bulletin;
mod intake;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::ready;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::dispatch::{Dispatcher, Order};
use super::{Core, Refusal};
use crate::store::{Letter, Post, PushId, PushRecord, StoreError, Subscription, Term};
pub(super) use bulletin::Bulletin;
use intake::Intake;

/// Longer than it takes another gateway to become the sender.
const TAKEOVER: Duration = Duration::from_secs(10);
/// For what no letter has told of.
const LOOK_AGAIN: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Duty {
    /// It has the store to itself.
    Alone,
    Sender(Term),
    Standby,
}

impl Duty {
    pub(crate) fn sends(self) -> bool {
        self != Self::Standby
    }
}

macro_rules! letters {
    ($($(#[$meta:meta])* $name:ident $fields:tt, $topic:literal -> $answer:ty;)+) => {$(
        $(#[$meta])*
        #[derive(Serialize, Deserialize)]
        pub(super) struct $name $fields;

        impl Letter for $name {
            const TOPIC: &'static str = $topic;
            type Answer = $answer;
        }
    )+};
}

letters! {
    /// There are new pushes in the store.
    Stored(), "stored" -> ();
    /// The answer is `None` if the store has failed.
    Ordered(pub(super) PushId, pub(super) Order), "order" -> Option<bool>;
    Reported(pub(super) Vec<PushId>), "reported" -> ();
    /// The sender answers once the session's withdrawn files are off the air.
    SessionChanged(pub(super) String), "session" -> ();
}

/// Waits for a sender, if need be.
pub(super) async fn ask_sender<L: Letter>(post: &Post, letter: &L) -> Result<L::Answer, Refusal> {
    let (mut upsets, deadline) = (post.upsets(), tokio::time::Instant::now() + TAKEOVER);
    loop {
        for sender in post.takers::<Ordered>() {
            if let Some(answer) = post.ask(sender, letter).await {
                return Ok(answer);
            }
        }
        if tokio::time::timeout_at(deadline, upsets.changed()).await.is_err() {
            return Err(Refusal::Busy("no gateway is sending just now; try again".into()));
        }
    }
}

impl Dispatcher {
    pub(super) fn post(&self) -> Option<&Post> {
        self.store.cluster().map(|cluster| &cluster.post)
    }

    /// Has pushes that were just stored sent, by this gateway or by the sender.
    pub(super) fn hand_over(
        self: &Arc<Self>,
        records: impl Iterator<Item = PushRecord>,
        slot: Option<super::dispatch::Slot>,
    ) {
        match self.post() {
            Some(post) => post.tell(&Stored()),
            None => records.for_each(|record| self.launch(record, slot.clone())),
        }
    }
}

impl Core {
    /// Does this gateway's part among the others, until the core stops.
    pub(super) fn join_fleet(self: &Arc<Self>) {
        let Some(post) = self.dispatcher.post().cloned() else { return };
        let core = Arc::clone(self);
        let changes = post.subscribe(move |SessionChanged(id)| {
            let core = Arc::clone(&core);
            async move { core.scheduler.heed(&id).await }
        });
        let core = Arc::clone(self);
        self.run_until_stopped(async move {
            let _changes = changes;
            let duty = async {
                match core.duty() {
                    Duty::Sender(term) => core.lead(&post, term).await,
                    _ => core.stand_by(&post).await,
                }
            };
            tokio::join!(duty, core.keep_up(&post));
        });
    }

    /// Makes up for the letters that it may have missed.
    async fn keep_up(&self, post: &Post) {
        let mut upsets = post.upsets();
        loop {
            match self.scheduler.heed_all().await {
                Ok(()) => drop(upsets.changed().await),
                Err(error) => pause("cannot read the sessions", &error).await,
            }
        }
    }

    async fn lead(self: &Arc<Self>, post: &Post, term: Term) {
        let (intake, stored) =
            (Arc::new(Intake::new(Arc::clone(self), term)), Arc::new(Notify::new()));
        let _letters = self.take_letters(post, &intake, &stored);
        let take_up = async {
            loop {
                if let Err(error) = intake.take_up().await {
                    pause("cannot take up new pushes", &error).await;
                }
                // Another gateway may have ended a push, whose notification is this one's to send.
                if timeout(LOOK_AGAIN, stored.notified()).await.is_err() {
                    self.dispatcher.ended.notify_one();
                }
            }
        };
        tokio::join!(take_up, self.publish_bulletins(post));
    }

    fn take_letters(
        &self,
        post: &Post,
        intake: &Arc<Intake>,
        stored: &Arc<Notify>,
    ) -> [Subscription; 3] {
        let (intake, stored, dispatcher) =
            (Arc::clone(intake), Arc::clone(stored), Arc::clone(&self.dispatcher));
        [
            post.subscribe(move |Stored()| {
                stored.notify_one();
                ready(())
            }),
            post.subscribe(move |Reported(pushes)| {
                pushes.iter().for_each(|push| dispatcher.note_report(push));
                ready(())
            }),
            post.subscribe(move |Ordered(push, order)| {
                let intake = Arc::clone(&intake);
                async move {
                    intake
                        .obey(&push, order)
                        .await
                        .inspect_err(|error| tracing::error!(%push, "the store failed: {error}"))
                        .ok()
                }
            }),
        ]
    }
}

/// An outage has been logged where it was noticed.
async fn pause(what: &str, error: &StoreError) {
    if !error.is_outage() {
        tracing::error!("{what}: {error}");
    }
    sleep(LOOK_AGAIN).await;
}
