//! Delivery sessions: admits and changes them, and keeps their states and announcements true.
//!
//! Each file of a session is a push, which the dispatcher sends in the windows of the session's
//! [`Stage`]. Here nothing is sent.

pub(super) mod admission;
mod clock;
mod files;
mod heeding;
mod reckoning;

use std::collections::HashMap;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use chrono::{TimeDelta, Utc};
use tokio::sync::{Mutex, MutexGuard, Notify, watch};

use super::announce::Announcer;
use super::dispatch::{Dispatcher, Stage};
use super::fleet::SessionChanged;
use super::{Duty, Refusal, Setup};
use crate::net;
use crate::proto::limits;

use crate::store::{Session, SessionLock, SessionState, Store, StoreError, Terms, Totals};
use admission::Demand;

/// Where receivers listen only in the windows, they need this long to hear of a new one and join.
const LEAD: TimeDelta = TimeDelta::milliseconds(500);

/// The stage of each session that is not over. Whoever changes a session holds its lock.
type Stages = HashMap<String, Stage>;

/// The right to change sessions, among all gateways of the store.
struct Locked<'a> {
    _shared: SessionLock,
    stages: MutexGuard<'a, Stages>,
}

impl Deref for Locked<'_> {
    type Target = Stages;

    fn deref(&self) -> &Stages {
        &self.stages
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut Stages {
        &mut self.stages
    }
}

pub(crate) struct Scheduler {
    store: Store,
    setup: watch::Receiver<Arc<Setup>>,
    dispatcher: Arc<Dispatcher>,
    pub(super) announcer: Announcer,
    stages: Mutex<Stages>,
    changed: Notify,
}

/// A session as an operator asks for it.
pub(crate) struct Proposal {
    pub(crate) channel: String,
    pub(crate) account: Option<String>,
    pub(crate) terms: Terms,
    pub(crate) draft: bool,
    /// Of the files to come, so that a session that cannot fit is refused before they are uploaded.
    pub(crate) sizes: Vec<u64>,
}

impl Scheduler {
    /// If the gateway sends, it takes up the sessions that are unfinished; if alone, the pushes too.
    pub(super) async fn start(
        store: Store,
        setup: watch::Receiver<Arc<Setup>>,
        dispatcher: Arc<Dispatcher>,
    ) -> Result<Self, StoreError> {
        let announcer = Announcer::new(store.clone());
        let this = Self {
            store,
            setup,
            dispatcher,
            announcer,
            stages: Mutex::default(),
            changed: Notify::new(),
        };
        let (mut stages, duty) = (this.lock().await?, this.dispatcher.duty);
        if duty.sends() {
            this.store.recover_turns().await?;
            for session in this.store.live_sessions(None).await? {
                this.save(&mut stages, session).await?;
            }
        }
        this.announcer.announce_all(&this.setup()).await?;
        if duty == Duty::Alone {
            for record in this.store.unfinished_pushes().await? {
                let slot =
                    record.push.timing.session().and_then(|id| stages.get(id)).map(Stage::slot);
                this.dispatcher.launch(record, slot);
            }
        }
        this.renew_estimates(&mut stages, &this.setup()).await?;
        drop(stages);
        Ok(this)
    }

    async fn lock(&self) -> Result<Locked<'_>, StoreError> {
        Ok(Locked { stages: self.stages.lock().await, _shared: self.store.lock_sessions().await? })
    }

    fn setup(&self) -> Arc<Setup> {
        Arc::clone(&self.setup.borrow())
    }

    /// Announces `next`, and has `switch` put it in force before any session can change.
    pub(super) async fn switch_to<T>(
        &self,
        next: &Setup,
        switch: impl FnOnce() -> T,
    ) -> Result<T, StoreError> {
        let mut stages = self.lock().await?;
        self.renew_estimates(&mut stages, next).await?;
        self.announcer.announce_all(next).await?;
        Ok(switch())
    }

    /// Brings a session's state up to date, stores it, and tells its files.
    async fn save(&self, stages: &mut Stages, mut session: Session) -> Result<Session, StoreError> {
        let before = session.state;
        let due_at = clock::advance(&mut session, Utc::now());
        self.store.save_session(&session, due_at).await?;
        if session.state != before {
            tracing::info!(session = session.id, channel = %session.channel, "{}", session.state);
        }
        self.set_stage(stages, &session);
        Ok(session)
    }

    fn set_stage(&self, stages: &mut Stages, session: &Session) {
        if session.state.is_final() || !self.dispatcher.duty.sends() {
            stages.remove(&session.id);
        } else {
            let stage = stages.entry(session.id.clone()).or_insert_with(Stage::new);
            if session.state != SessionState::Draft {
                let waits = self
                    .setup()
                    .channels
                    .get(&session.channel)
                    .is_some_and(|c| c.config.sessions_only);
                stage.set(session.terms, if waits { LEAD } else { TimeDelta::zero() });
            }
        }
    }

    async fn save_and_announce(
        &self,
        stages: &mut Stages,
        session: Session,
    ) -> Result<Session, StoreError> {
        let session = self.save(stages, session).await?;
        self.changed.notify_one();
        self.dispatcher.post().inspect(|post| post.tell(&SessionChanged(session.id.clone())));
        self.announce(&session).await;
        Ok(session)
    }

    async fn announce(&self, session: &Session) {
        if let Some(channel) = self.setup().channels.get(&session.channel)
            && let Err(error) = self.announcer.announce(channel).await
        {
            tracing::error!(channel = %session.channel, "cannot renew the announcement: {error}");
        }
    }

    async fn live_session(&self, id: &str) -> Result<Session, Refusal> {
        match self.store.session(id).await? {
            Some(session) if !session.state.is_final() => Ok(session),
            Some(session) => Err(Refusal::TooLate(format!("the session is {}", session.state))),
            None => Err(Refusal::Invalid(format!("there is no session {id:?}"))),
        }
    }

    pub(super) async fn create(&self, proposal: Proposal) -> Result<Session, Refusal> {
        let (setup, Proposal { account, terms, draft, sizes, .. }) = (self.setup(), &proposal);
        let channel = setup.channel(&proposal.channel)?;
        admission::check_terms(terms, Utc::now())?;
        check_count(sizes.len() as u64)?;
        sizes.iter().try_for_each(|&size| super::accept::check_size(&setup, channel, size))?;
        let wire_bytes = admission::weigh(channel, sizes.clone(), None).await?;

        let mut stages = self.lock().await?;
        let (now, reckoning) = (Utc::now(), self.reckon(channel).await?);
        if reckoning.sessions.len() >= limits::SESSIONS.get() {
            return Err(Refusal::Busy(format!(
                "the channel has {} sessions (limits.sessions); cancel one",
                limits::SESSIONS.get()
            )));
        }
        let session = Session {
            estimate: reckoning.admit(Demand::new(terms, wire_bytes))?,
            id: format!("{}{}", Session::ID_PREFIX, net::random_hex::<8>()),
            channel: channel.config.name.clone(),
            account: account.clone(),
            created_at: now,
            state: if *draft { SessionState::Draft } else { SessionState::Scheduled },
            terms: *terms,
            opened_windows: 0,
            missed_windows: 0,
            counted_until: now,
            files: Totals::default(),
        };
        Ok(self.save_and_announce(&mut stages, session).await?)
    }

    /// Gives a session the terms that `amend` makes of its own, and may release a draft.
    pub(super) async fn change(
        &self,
        id: &str,
        amend: impl FnOnce(Terms) -> Result<Terms, Refusal>,
        release: bool,
    ) -> Result<Session, Refusal> {
        let mut stages = self.lock().await?;
        let (mut session, setup, now) = (self.live_session(id).await?, self.setup(), Utc::now());
        let (channel, terms) = (setup.channel(session.channel.as_str())?, amend(session.terms)?);
        admission::check_terms(&terms, now)?;
        let reckoning = self.reckon(channel).await?;
        session.estimate =
            reckoning.admit(Demand { terms: &terms, ..reckoning.demand(&session) })?;
        if terms.timetable != session.terms.timetable || session.state == SessionState::Draft {
            // The window that is open has been counted already.
            let goes_on = session.state == SessionState::Active;
            let open =
                terms.timetable.after(now).next().filter(|window| goes_on && window.start <= now);
            session.counted_until = open.map_or(now, |window| window.stop);
        }
        if release && session.state == SessionState::Draft {
            session.state = SessionState::Scheduled;
        }
        session.terms = terms;
        Ok(self.save_and_announce(&mut stages, session).await?)
    }

    /// Returns once its files are off the air.
    pub(super) async fn cancel(&self, id: &str) -> Result<Session, Refusal> {
        let mut stages = self.lock().await?;
        let session = Session { state: SessionState::Cancelled, ..self.live_session(id).await? };
        // Held, or files would take the end of their windows for expiry.
        let stage = stages.get(id).map(Stage::hold);
        let session = self.save_and_announce(&mut stages, session).await?;
        let grounded = self.dispatcher.cancel_session(id);
        drop((stage, stages));
        tokio::join!(grounded, self.await_sender(id));
        Ok(session)
    }
}

fn check_count(files: u64) -> Result<(), Refusal> {
    match files <= limits::SESSION_FILES.wide() {
        true => Ok(()),
        false => Err(Refusal::TooLarge(format!(
            "a session holds at most {} files (limits.session_files)",
            limits::SESSION_FILES.get()
        ))),
    }
}
