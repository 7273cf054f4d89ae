//! The gateway's core: it accepts and schedules pushes, dispatches them to bearers, registers
//! clients and takes their reports.

mod accept;
mod announce;
pub(crate) mod bearer;
mod capabilities;
mod chores;
mod commit;
mod dispatch;
mod figures;
mod fleet;
mod progress;
mod register;
mod reports;
mod resend;
mod route;
mod schedule;
mod sealing;
mod service;
mod setup;
mod status;
mod unstoppable;

use std::sync::Arc;

use tokio::sync::{mpsc, watch};
use url::Url;

use crate::proto::limits::Lookout;
use crate::proto::push::{ChannelName, FileName};
use crate::store::{Push, Session, Store, StoreError, Terms};
pub(crate) use accept::Submission;
pub(crate) use announce::{Announcement, Announcements};
pub(crate) use bearer::Bearer;
pub(crate) use commit::Replacement;
use dispatch::{Dispatcher, Order};
pub(crate) use figures::{Counts, Link, LinkStanding};
pub(crate) use fleet::Duty;
pub(crate) use reports::{Origin, RepairPermit};
pub(crate) use route::Target;
pub(crate) use schedule::Proposal;
use schedule::Scheduler;
pub(crate) use service::Wishes;
pub(crate) use setup::{Channel, Setup};
pub(crate) use status::Status;
use unstoppable::Unstoppable;

/// Why the gateway will not do what it was asked. Each way in has its own code for each kind.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("there is no channel {0:?}")]
    UnknownChannel(String),
    /// It is malformed, or no bearer reaches it.
    #[error("{0}")]
    NoAddress(String),
    /// No recipient has the capabilities that the initiator assumes.
    #[error("{0}")]
    Mismatch(String),
    /// No recipient takes content of this type.
    #[error("{0}")]
    Unwanted(String),
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Forbidden(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("{0}")]
    Busy(String),
    #[error("{0}")]
    Untransformable(String),
    /// It cannot be sent in its time.
    #[error("{0}")]
    Unfit(String),
    #[error("{0}")]
    TooLate(String),
    #[error("{0}")]
    TooFast(String),
    #[error("the upload broke off: {0}")]
    BrokenOff(String),
    #[error("{0}")]
    NoNetwork(String),
    #[error("{0}")]
    NoBearer(String),
    /// The delivery method cannot be had.
    #[error("{0}")]
    NoMethod(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Setup {
    pub(crate) fn pap_url(&self) -> String {
        format!("{}/pap", self.url.as_str().trim_end_matches('/'))
    }

    pub(crate) fn notification_url(&self, text: &str) -> Result<Url, Refusal> {
        let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or_else(|| {
            Refusal::Invalid("the address to notify is no http or https URL".into())
        })?;
        match self.config.may_call(&url) {
            true => Ok(url),
            false => Err(Refusal::Forbidden(format!(
                "{} cannot be notified, as it is not among allowed_hosts",
                url.origin().ascii_serialization()
            ))),
        }
    }

    pub(crate) fn channel(&self, name: &str) -> Result<&Channel, Refusal> {
        self.channels.get(name).ok_or_else(|| Refusal::UnknownChannel(name.into()))
    }
}

pub(crate) struct Core {
    pub(crate) store: Store,
    setup: watch::Sender<Arc<Setup>>,
    dispatcher: Arc<Dispatcher>,
    scheduler: Arc<Scheduler>,
    tidings: mpsc::Sender<reports::Tiding>,
    repairs: Arc<()>,
    uploads: Arc<()>,
    profiles: capabilities::Cache,
    throttle: service::Throttle,
    links: watch::Sender<Vec<Link>>,
}

impl Core {
    /// If it is to send, it starts with the sessions and pushes that are unfinished.
    pub(crate) async fn start(
        store: Store,
        setup: Setup,
        duty: Duty,
    ) -> Result<Arc<Self>, StoreError> {
        let (setup, setups) = watch::channel(Arc::new(setup));
        let dispatcher = Arc::new(Dispatcher::new(store.clone(), setups.clone(), duty));
        let scheduler =
            Arc::new(Scheduler::start(store.clone(), setups, Arc::clone(&dispatcher)).await?);
        let (tidings, queue) = mpsc::channel(reports::QUEUE);
        dispatcher.tasks.spawn(reports::record(store.clone(), Arc::clone(&dispatcher), queue));
        let (repairs, profiles, throttle, links) = Default::default();
        let core = Arc::new(Self {
            store,
            setup,
            dispatcher,
            scheduler,
            tidings,
            repairs,
            uploads: Arc::default(),
            profiles,
            throttle,
            links,
        });
        let (sweeper, clock) = (Arc::clone(&core), Arc::clone(&core.scheduler));
        core.run_until_stopped(async move { sweeper.do_chores().await });
        core.run_until_stopped(chores::warn_of_limits(Lookout::new()));
        if duty.sends() {
            core.run_until_stopped(async move { clock.keep_time().await });
        }
        core.join_fleet();
        Ok(core)
    }

    pub(crate) fn duty(&self) -> Duty {
        self.dispatcher.duty
    }

    pub(crate) fn run_until_stopped(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.dispatcher
            .tasks
            .spawn(self.dispatcher.stopping.clone().run_until_cancelled_owned(work));
    }

    pub(crate) fn has_stopped(&self) -> bool {
        self.dispatcher.stopping.is_cancelled()
    }

    /// Runs a change to its end: what is stored must take effect, even if the caller
    /// hangs up and this future is dropped.
    fn see_through<T: Send + 'static>(
        &self,
        change: impl Future<Output = Result<T, Refusal>> + Send + 'static,
    ) -> Unstoppable<Result<T, Refusal>> {
        Unstoppable::new(self.dispatcher.tasks.track_future(change))
    }

    pub(crate) fn announcements(&self) -> watch::Receiver<Announcements> {
        self.scheduler.announcer.current.subscribe()
    }

    pub(crate) fn announcement(&self, channel: &ChannelName) -> Arc<Announcement> {
        self.scheduler.announcer.current.borrow().channels.get(channel).cloned().unwrap_or_default()
    }

    pub(crate) async fn create_session(&self, proposal: Proposal) -> Result<Session, Refusal> {
        let scheduler = Arc::clone(&self.scheduler);
        self.see_through(async move { scheduler.create(proposal).await }).await
    }

    /// Gives a session the terms that `amend` makes of its own. With `release`, a draft goes ahead.
    pub(crate) async fn change_session(
        &self,
        id: String,
        amend: impl FnOnce(Terms) -> Result<Terms, Refusal> + Send + 'static,
        release: bool,
    ) -> Result<Session, Refusal> {
        let scheduler = Arc::clone(&self.scheduler);
        self.see_through(async move { scheduler.change(&id, amend, release).await }).await
    }

    pub(crate) async fn cancel_session(&self, id: String) -> Result<Session, Refusal> {
        let scheduler = Arc::clone(&self.scheduler);
        self.see_through(async move { scheduler.cancel(&id).await }).await
    }

    /// Takes a file out of a session. `None` if it has no such file.
    pub(crate) async fn withdraw(
        &self,
        id: String,
        name: FileName,
    ) -> Result<Option<Push>, Refusal> {
        let scheduler = Arc::clone(&self.scheduler);
        self.see_through(async move { scheduler.withdraw(&id, &name).await }).await
    }

    pub(crate) fn setup(&self) -> Arc<Setup> {
        Arc::clone(&self.setup.borrow())
    }

    /// Pushes on a bearer that `next` does not keep start again on the one that replaces it.
    pub(crate) async fn replace_setup(&self, next: Setup) -> Result<(), StoreError> {
        let next = Arc::new(next);
        let switch = || self.setup.send_replace(Arc::clone(&next));
        self.scheduler.switch_to(&next, switch).await?.close(Some(&next)).await;
        Ok(())
    }

    /// Stops sending. What is unfinished stays pending for the next start.
    pub(crate) async fn stop(&self) {
        self.dispatcher.stopping.cancel();
        self.setup().close(None).await;
    }

    /// After a stop, waits for what is still being stored.
    pub(crate) async fn settled(&self) {
        self.dispatcher.tasks.close();
        self.dispatcher.tasks.wait().await;
    }

    /// Ends when some push has ended since it was last awaited. It is for one caller.
    pub(crate) async fn push_ended(&self) {
        self.dispatcher.ended.notified().await;
    }

    /// Returns once a push that is in no session is off the air. By then it is `cancelled`, unless
    /// it had been sent. True if the network was still repeating it.
    pub(crate) async fn cancel(&self, push: &Push) -> Result<bool, Refusal> {
        self.dispatcher.order(push, Order::Cancel).await
    }
}
