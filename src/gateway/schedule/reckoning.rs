//! A channel's sessions as they stand, for judging a change against.

use std::collections::HashMap;

use super::admission::{Airtime, Demand};
use super::{Scheduler, Stages};
use crate::gateway::{Channel, Refusal, Setup};
use crate::store::{Session, SessionState, StoreError};

pub(super) struct Reckoning<'a> {
    channel: &'a Channel,
    /// Those that are not over.
    pub(super) sessions: Vec<Session>,
    backlogs: HashMap<String, u64>,
}

impl Reckoning<'_> {
    pub(super) fn demand<'a>(&self, session: &'a Session) -> Demand<'a> {
        let bytes = session.files.wire_bytes;
        let backlog =
            self.backlogs.get(&session.id).filter(|_| session.state == SessionState::Active);
        Demand {
            id: &session.id,
            terms: &session.terms,
            bytes,
            unsent: backlog.copied().unwrap_or(bytes),
        }
    }

    fn beside(&self, id: &str) -> Airtime<'_> {
        let others = self
            .sessions
            .iter()
            .filter(|other| other.id != id && other.state != SessionState::Draft);
        Airtime::new(self.channel, others.map(|other| self.demand(other)).collect())
    }

    pub(super) fn estimate(&self, demand: Demand<'_>) -> f64 {
        self.beside(demand.id).estimate(demand)
    }

    /// Returns its estimate, if it fits.
    pub(super) fn admit(&self, demand: Demand<'_>) -> Result<f64, Refusal> {
        self.beside(demand.id).admit(demand).map(|()| self.estimate(demand))
    }
}

impl Scheduler {
    pub(super) async fn reckon<'a>(
        &self,
        channel: &'a Channel,
    ) -> Result<Reckoning<'a>, StoreError> {
        let sessions = self.store.live_sessions(Some(&channel.config.name)).await?;
        let backlogs =
            if sessions.is_empty() { HashMap::new() } else { self.dispatcher.backlogs() };
        Ok(Reckoning { channel, sessions, backlogs })
    }

    /// For a configuration that may have other rates.
    pub(super) async fn renew_estimates(
        &self,
        stages: &mut Stages,
        setup: &Setup,
    ) -> Result<(), StoreError> {
        for channel in setup.channels.values().filter(|_| self.dispatcher.duty.sends()) {
            let reckoning = self.reckon(channel).await?;
            for session in
                reckoning.sessions.iter().filter(|session| session.state != SessionState::Draft)
            {
                let demand = reckoning.demand(session);
                if let Err(refusal) = reckoning.beside(&session.id).admit(demand) {
                    tracing::warn!(session = session.id, channel = %session.channel, "{refusal}");
                }
                let estimate = reckoning.estimate(demand);
                if estimate != session.estimate {
                    self.save(stages, Session { estimate, ..session.clone() }).await?;
                }
            }
        }
        Ok(())
    }
}
