//! Delivery sessions: admits and changes them, and keeps their states and announcements true.
//!
//! Each file of a session is a push, which the dispatcher sends in the windows of the session's
//! [`Stage`]. Here nothing is sent.

pub(super) mod admission;
mod clock;

use std::collections::HashMap;
use std::sync::Arc;

use chrono::Utc;
use tokio::sync::{Mutex, Notify, watch};

use super::announce::Announcer;
use super::dispatch::{Dispatcher, Stage};
use super::{Channel, Refusal, Setup};
use crate::net;
use crate::proto::push::FileName;
use crate::store::{
    Content, Push, PushRecord, Session, SessionState, Store, StoreError, Terms, Totals,
};

/// For each channel, of those that are not over.
const MAX_SESSIONS: usize = 256;
const MAX_FILES: u64 = 10_000;

/// The stage of each session that is not over. Whoever changes a session holds its lock.
type Stages = HashMap<String, Stage>;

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
    /// Takes up the sessions and pushes that the last run left unfinished.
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
        let mut stages = this.stages.lock().await;
        for session in this.store.live_sessions(None).await? {
            this.save(&mut stages, session).await?;
        }
        this.announcer.announce_all(&this.setup()).await?;
        for record in this.store.unfinished_pushes().await? {
            let slot = record.push.timing.session().and_then(|id| stages.get(id)).map(Stage::slot);
            this.dispatcher.launch(record, slot);
        }
        drop(stages);
        Ok(this)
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
        let _stages = self.stages.lock().await;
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
        if session.state.is_final() {
            stages.remove(&session.id);
        } else {
            let stage = stages.entry(session.id.clone()).or_insert_with(Stage::new);
            if session.state != SessionState::Draft {
                stage.set(session.terms);
            }
        }
        Ok(session)
    }

    async fn save_and_announce(
        &self,
        stages: &mut Stages,
        session: Session,
    ) -> Result<Session, StoreError> {
        let session = self.save(stages, session).await?;
        self.changed.notify_one();
        if let Some(channel) = self.setup().channels.get(&session.channel)
            && let Err(error) = self.announcer.announce(channel).await
        {
            tracing::error!(channel = %session.channel, "cannot renew the announcement: {error}");
        }
        Ok(session)
    }

    async fn live_session(&self, id: &str) -> Result<Session, Refusal> {
        match self.store.session(id).await? {
            Some(session) if !session.state.is_final() => Ok(session),
            Some(session) => Err(Refusal::TooLate(format!("the session is {}", session.state))),
            None => Err(Refusal::Invalid(format!("there is no session {id:?}"))),
        }
    }

    async fn neighbours(&self, channel: &Channel, id: &str) -> Result<Vec<Session>, StoreError> {
        let mut sessions = self.store.live_sessions(Some(&channel.config.name)).await?;
        sessions.retain(|session| session.id != id);
        Ok(sessions)
    }

    pub(super) async fn create(&self, proposal: Proposal) -> Result<Session, Refusal> {
        let (setup, Proposal { account, terms, draft, sizes, .. }) = (self.setup(), &proposal);
        let channel = setup.channel(&proposal.channel)?;
        admission::check_terms(terms, Utc::now())?;
        check_count(sizes.len() as u64)?;
        sizes.iter().try_for_each(|&size| super::accept::check_size(&setup, channel, size))?;
        let wire_bytes = admission::weigh(channel, sizes.clone(), None).await?;

        let mut stages = self.stages.lock().await;
        let (now, others) = (Utc::now(), self.neighbours(channel, "").await?);
        if others.len() >= MAX_SESSIONS {
            return Err(Refusal::Busy(format!(
                "the channel has {MAX_SESSIONS} sessions; cancel one"
            )));
        }
        let session = Session {
            estimate: admission::fit(channel, (terms, wire_bytes), &others, now, false)?,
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
        let mut stages = self.stages.lock().await;
        let (mut session, setup, now) = (self.live_session(id).await?, self.setup(), Utc::now());
        let (channel, terms) = (setup.channel(session.channel.as_str())?, amend(session.terms)?);
        admission::check_terms(&terms, now)?;
        // What has gone in the open window need not fit into the rest of it.
        let goes_on = session.state == SessionState::Active
            && terms.timetable.first.start == session.terms.timetable.first.start;
        let others = self.neighbours(channel, id).await?;
        session.estimate =
            admission::fit(channel, (&terms, session.files.wire_bytes), &others, now, goes_on)?;
        if terms.timetable != session.terms.timetable || session.state == SessionState::Draft {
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
        let mut stages = self.stages.lock().await;
        let session = Session { state: SessionState::Cancelled, ..self.live_session(id).await? };
        // Held, or files would take the end of their windows for expiry.
        let stage = stages.get(id).map(Stage::hold);
        let session = self.save_and_announce(&mut stages, session).await?;
        let grounded = self.dispatcher.cancel_session(id);
        drop((stage, stages));
        grounded.await;
        Ok(Session { files: Totals::default(), ..session })
    }

    /// Adds a file, or replaces the one of its name. The same file again changes nothing.
    pub(super) async fn add_file(
        &self,
        id: &str,
        push: Push,
        content: Content,
    ) -> Result<PushRecord, Refusal> {
        let mut stages = self.stages.lock().await;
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
        let is_draft = session.state == SessionState::Draft;
        if !is_draft {
            let (channel, now) = (setup.channel(session.channel.as_str())?, Utc::now());
            let total = session.files.wire_bytes + push.wire_bytes
                - replaced.as_ref().map_or(0, |old| old.push.wire_bytes);
            let (others, is_open) =
                (self.neighbours(channel, id).await?, session.state == SessionState::Active);
            session.estimate =
                admission::fit(channel, (&session.terms, total), &others, now, is_open)?;
            admission::fit(channel, (&session.terms, push.wire_bytes), &[], now, false)?;
        }
        self.store.insert_push(&push, content, None).await?;
        replaced.inspect(|old| drop(self.dispatcher.cancel(&old.push.id)));
        self.dispatcher.launch(push.clone().into(), stages.get(id).map(Stage::slot));
        if !is_draft && let Err(error) = self.save_and_announce(&mut stages, session).await {
            tracing::error!(session = id, "cannot store its new estimate: {error}");
        }
        Ok(push.into())
    }

    /// Takes a file out of a session, and returns once it is off the air. `None` if it has no such file.
    pub(super) async fn withdraw(
        &self,
        id: &str,
        name: &FileName,
    ) -> Result<Option<Push>, Refusal> {
        let mut stages = self.stages.lock().await;
        let mut session = self.live_session(id).await?;
        let Some(PushRecord { push, .. }) = self.store.session_file(id, name).await? else {
            return Ok(None);
        };
        self.store.withdraw(&push.id).await?;
        let grounded = self.dispatcher.cancel(&push.id);
        session.estimate *= 1.0 - push.wire_bytes as f64 / session.files.wire_bytes.max(1) as f64;
        self.save_and_announce(&mut stages, session).await?;
        drop(stages);
        grounded.await;
        Ok(Some(push))
    }
}

fn check_count(files: u64) -> Result<(), Refusal> {
    match files {
        ..=MAX_FILES => Ok(()),
        _ => Err(Refusal::TooLarge(format!("a session holds at most {MAX_FILES} files"))),
    }
}
