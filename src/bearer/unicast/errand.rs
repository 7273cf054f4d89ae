//! One push on its way to one terminal, by the first bearer that reaches it.

use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::future::select_all;
use tokio::time::{Instant, timeout, timeout_at};

use super::UnicastBearer;
use super::directory::{Key, Terminal};
use super::hub::Carriers;
use super::parcel::Parcel;
use super::patience::Patience;
use super::summons::{MAX_SIRS, SIR_PATIENCE};
use crate::config::Carrier;
use crate::gateway::Bearer;
use crate::gateway::bearer::Progress;
use crate::proto::pap::{Address, Code, Method};
use crate::proto::push::Rejection;
use crate::proto::time::Time;
use crate::store::{Carriage, PushState, Verdict};

const MAX_PAUSE: Duration = Duration::from_secs(300);
/// How long a bearer has for a member before the next is tried, unless `patience` is longer.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// What comes of one try by one bearer.
pub(super) enum Attempt {
    Done(Carriage),
    /// The terminal cannot be reached this way now, and why.
    Absent(String),
    /// It may take the push later; if not, this is the end.
    Later(Verdict),
    /// This bearer will never carry it.
    Unfit(Verdict),
    Ended(Verdict),
}

impl Attempt {
    pub(super) fn done(carrier: Carrier, is_confirmed: bool) -> Self {
        Self::Done(Carriage { bearer: carrier.as_str(), is_confirmed, response: None })
    }

    pub(super) fn rejected(rejection: Rejection) -> Self {
        let verdict = rejection.into();
        if rejection.allows_retry() { Self::Later(verdict) } else { Self::Ended(verdict) }
    }
}

pub(super) fn unconfirmed(reason: &str) -> Verdict {
    Verdict { reason: Some(reason.into()), ..PushState::Timeout.into() }
}

/// How far a push has come.
#[derive(Clone, Default)]
pub(super) struct Trail {
    /// The bearer by which it may have arrived, and whether it has surely left by it.
    pub(super) offered: Option<(Carrier, bool)>,
    pub(super) rejection: Option<Verdict>,
    pub(super) reason: Option<String>,
    /// What went wrong though it was delivered.
    pub(super) flaw: Option<String>,
    pub(super) patience: Patience,
    /// SMS has stood back, and is not kept waiting for another call.
    is_sms_next: bool,
}

pub(super) struct Errand<'a> {
    pub(super) bearer: &'a UnicastBearer,
    pub(super) parcel: &'a Parcel<'a>,
    pub(super) address: &'a Address,
    /// What the address stands for just now.
    pub(super) terminal: Terminal,
    pub(super) method: Method,
    /// Until when the network should keep it.
    pub(super) valid_until: Time,
    /// If the push is for this terminal alone.
    pub(super) progress: Option<&'a Progress>,
    pub(super) trail: &'a Mutex<Trail>,
}

impl Errand<'_> {
    pub(super) fn trail(&self) -> MutexGuard<'_, Trail> {
        self.trail.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// For just before it leaves; with `None`, once it is known not to have arrived.
    pub(super) fn set_offered(&self, offered: Option<(Carrier, bool)>) {
        self.trail().offered = offered;
        if offered.is_some_and(|(carrier, _)| carrier != Carrier::Sms) {
            self.parcel.expect_repeats();
        }
        self.progress.inspect(|progress| progress.set_doubt(offered.is_some()));
    }

    /// For when the push joins the queue of a terminal that seems to be there.
    pub(super) fn await_terminal(&self, carrier: Carrier) {
        self.trail().patience.await_answer(carrier, self.longest_wait());
    }

    fn longest_wait(&self) -> Duration {
        LONGEST_WAIT.max(self.bearer.config.patience)
    }

    pub(super) fn is_for_member(&self) -> bool {
        self.parcel.push.address.is_none()
    }

    pub(super) fn explain(&self, reason: String) {
        self.progress.inspect(|progress| progress.remark(self.bearer.name(), Some(reason.clone())));
        self.trail().reason = Some(reason);
    }

    pub(super) fn seeks_confirmation(&self) -> bool {
        self.method.needs_confirmation() || self.method == Method::PreferConfirmed
    }

    /// What silence from a terminal comes to. A member is tried further.
    pub(super) fn unanswered(&self) -> Attempt {
        match (self.method.needs_confirmation() && !self.is_for_member())
            || self.method == Method::OneShot
        {
            true => Attempt::Ended(unconfirmed("the terminal did not answer")),
            false => Attempt::Absent("the terminal did not answer".into()),
        }
    }

    /// It ends only with a result.
    pub(super) async fn run(mut self) -> Result<Carriage, Verdict> {
        let directory = &self.bearer.directory;
        let (mut pause, mut sirs, mut last_sir) = (Duration::from_secs(1), 0, None::<Instant>);
        let mut waits_since = None::<Instant>;
        loop {
            // Before the round, so that no terminal comes unnoticed. Every change rings the first.
            let mut bells = vec![Box::pin(directory.bell(&None::<Key>).notified())];
            let Ok(terminal) =
                directory.terminal(self.address, self.parcel.push.channel.as_str()).await
            else {
                tokio::time::sleep(pause).await;
                continue;
            };
            self.terminal = terminal;
            bells.extend(
                self.terminal.keys.iter().map(|key| Box::pin(directory.bell(key).notified())),
            );
            bells.extend(
                self.terminal.user.iter().map(|user| Box::pin(directory.bell(user).notified())),
            );
            let carriers = Arc::clone(&self.bearer.carriers.borrow());
            let sms_delay = self.sms_delay(&carriers);
            let holds_sms = waits_since.map_or(Duration::ZERO, |since| since.elapsed()) < sms_delay;
            if let Some(result) = self.round(&carriers, holds_sms).await {
                return result;
            }
            let sms_due = *waits_since.get_or_insert_with(Instant::now) + sms_delay;
            let mut next = Instant::now() + pause;
            if holds_sms {
                next = next.min(sms_due);
                let left = sms_due.saturating_duration_since(Instant::now());
                self.trail().patience.pause(left);
            }
            let is_due =
                sirs < MAX_SIRS && last_sir.is_none_or(|sent| sent.elapsed() >= SIR_PATIENCE);
            if let Some(sir) =
                self.sir(&carriers).filter(|_| is_due && self.trail().rejection.is_none())
            {
                let summons = Box::pin(self.summon(&carriers, &sir));
                let is_out = match holds_sms {
                    true => timeout_at(sms_due, summons).await.unwrap_or(true),
                    false => summons.await,
                };
                if is_out {
                    (sirs, last_sir) = (sirs + 1, Some(Instant::now()));
                }
            }
            drop(carriers);
            if timeout_at(next, select_all(bells)).await.is_err() {
                pause = MAX_PAUSE.min(2 * pause);
            }
        }
    }

    /// Tries each bearer once. `None` if one may yet carry it.
    async fn round(
        &self,
        carriers: &Carriers,
        holds_sms: bool,
    ) -> Option<Result<Carriage, Verdict>> {
        let order = self.bearer.order(self.parcel.push, &self.terminal, carriers);
        let (mut reasons, mut unfit, mut awaits_centre) = (Vec::new(), None, false);
        let awaited = self.trail().patience.awaited_bearers();
        for (index, &carrier) in order.iter().enumerate() {
            // There is no use in a SIR for a terminal that was there, and did not take the push.
            let was_there = unfit.is_some() || self.trail().patience.awaited_bearers() > awaited;
            if carrier == Carrier::Sms {
                let stands_back = holds_sms && !was_there;
                self.trail().is_sms_next = stands_back;
                if stands_back {
                    break;
                }
            }
            self.bearer.directory.store.await_lease().await;
            let is_last = index + 1 == order.len();
            let attempt = pin!(self.attempt(carrier, carriers, is_last));
            let attempt = match self.is_for_member() && !is_last && carrier != Carrier::Sms {
                true => timeout(self.longest_wait(), attempt)
                    .await
                    .unwrap_or_else(|_| Some(self.unanswered())),
                false => attempt.await,
            };
            self.trail().patience.resume();
            let Some(attempt) = attempt else { continue };
            awaits_centre |= carrier == Carrier::Sms && matches!(attempt, Attempt::Absent(_));
            match attempt {
                Attempt::Done(carriage) => return Some(Ok(carriage)),
                Attempt::Ended(verdict) => return Some(Err(verdict)),
                Attempt::Later(verdict) if self.method == Method::OneShot => {
                    return Some(Err(verdict));
                }
                Attempt::Absent(reason) => reasons.push(format!("{carrier}: {reason}")),
                Attempt::Unfit(verdict) => unfit = Some(verdict),
                Attempt::Later(verdict) => {
                    reasons.extend(verdict.reason.clone());
                    self.trail().rejection = Some(verdict);
                }
            }
        }
        let reason = reasons.join(", ");
        match unfit.filter(|_| !awaits_centre) {
            // A terminal that has said what it takes is not waited for on another bearer.
            Some(verdict) => Some(Err(verdict)),
            None if order.is_empty() => {
                Some(Err(Verdict::failure(Code::BEARER_NOT_AVAILABLE, "no bearer reaches it")))
            }
            None if self.method == Method::OneShot => {
                Some(Err(Verdict::failure(Code::SERVICE_FAILURE, reason)))
            }
            None => {
                self.explain(reason);
                None
            }
        }
    }

    /// `None` if the gateway no longer has this bearer.
    async fn attempt(
        &self,
        carrier: Carrier,
        carriers: &Carriers,
        is_last: bool,
    ) -> Option<Attempt> {
        if self.bearer.directory.store.cluster().is_some()
            && let Some(attempt) = Box::pin(self.through_colleague(carrier, carriers)).await
        {
            return Some(attempt);
        }
        Some(match carrier {
            Carrier::Sip => Box::pin(carriers.sip.as_ref()?.carry(self, carriers)).await,
            Carrier::OtaHttp => {
                let may_dial = match self.is_for_member() {
                    true => {
                        self.trail().patience.await_call(self.longest_wait());
                        !self.trail().is_sms_next
                    }
                    false => self.seeks_confirmation() || is_last,
                };
                carriers.http.as_ref()?.carry(self, carriers, may_dial).await
            }
            Carrier::Wsp => carriers.wsp.as_ref()?.carry(self, carriers).await,
            Carrier::Sms => {
                let (number, name) =
                    (self.terminal.number.as_ref()?, &self.parcel.push.service.smsc);
                Box::pin(carriers.centre(number, name.as_deref())?.carry(self, carriers)).await
            }
        })
    }
}
