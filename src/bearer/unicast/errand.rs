//! One push on its way to one terminal, by the first bearer that reaches it.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use chrono::{TimeDelta, Utc};
use futures_util::future::select_all;
use tokio::time::{Instant, timeout_at};

use super::UnicastBearer;
use super::directory::{Key, Terminal};
use super::hub::Carriers;
use super::parcel::Parcel;
use crate::config::Carrier;
use crate::gateway::Bearer;
use crate::gateway::bearer::Progress;
use crate::proto::pap::{Address, Code, Method};
use crate::proto::push::Rejection;
use crate::proto::push::sia::Sir;
use crate::proto::time::Time;
use crate::store::{Carriage, PushState, Verdict};

const MAX_PAUSE: Duration = Duration::from_secs(300);
/// How long a terminal has to heed a SIR before the next, or before SMS carries the push itself.
const SIR_PATIENCE: Duration = Duration::from_secs(30);
/// The same, for a push that can do without a session and a terminal that has the SIR by UDP.
const BRIEF_PATIENCE: Duration = Duration::from_secs(3);
const MAX_SIRS: u32 = 3;
/// Longer than any bearer takes to find a terminal silent, unless the push is large.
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
    /// Until when it stood in the gateway's own queue, which is no time that the terminal had.
    pub(super) queued_until: Time,
    /// The bearers that have been given their own time to find the terminal silent, and until when the last had it.
    awaited: Vec<Carrier>,
    awaited_until: Time,
}

impl Trail {
    /// When a member's `patience` last began afresh. It lies ahead while that does not run.
    pub(super) fn patient_since(&self) -> Time {
        self.queued_until.max(self.awaited_until)
    }

    fn stop_awaiting(&mut self) {
        self.awaited_until = self.awaited_until.min(Utc::now());
    }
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
        self.progress.inspect(|progress| progress.set_doubt(offered.is_some()));
    }

    /// For when the push joins the queue of a terminal that seems to be there. Once for each bearer,
    /// `patience` waits for the result, or a dead connection would use up the time of all others.
    pub(super) fn await_terminal(&self, carrier: Carrier) {
        let mut trail = self.trail();
        if !trail.awaited.contains(&carrier) {
            trail.awaited.push(carrier);
            trail.awaited_until = Utc::now() + LONGEST_WAIT;
        }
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
        let is_single = self.parcel.push.address.is_some();
        match (is_single && self.method.needs_confirmation()) || self.method == Method::OneShot {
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
            let is_due =
                sirs < MAX_SIRS && last_sir.is_none_or(|sent| sent.elapsed() >= SIR_PATIENCE);
            if let Some(sir) =
                self.sir(&carriers).filter(|_| is_due && self.trail().rejection.is_none())
                && Box::pin(self.summon(&carriers, &sir)).await
            {
                (sirs, last_sir) = (sirs + 1, Some(Instant::now()));
            }
            drop(carriers);
            let next = Instant::now() + pause;
            let next = if holds_sms { next.min(sms_due) } else { next };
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
        let (mut reasons, mut unfit) = (Vec::new(), None);
        for (index, &carrier) in order.iter().enumerate() {
            self.bearer.directory.store.await_lease().await;
            let may_dial =
                self.seeks_confirmation() || self.progress.is_none() || index + 1 == order.len();
            let centre = || {
                carriers.centre(
                    self.terminal.number.as_ref()?,
                    self.parcel.push.service.smsc.as_deref(),
                )
            };
            let elsewhere = match self.bearer.directory.store.cluster() {
                Some(_) => Box::pin(self.through_colleague(carrier, carriers)).await,
                None => None,
            };
            let attempt = if let Some(attempt) = elsewhere {
                attempt
            } else {
                match (carrier, &carriers.http, &carriers.wsp, &carriers.sip) {
                    (Carrier::Sip, .., Some(sip)) => Box::pin(sip.carry(self, carriers)).await,
                    (Carrier::OtaHttp, Some(http), ..) => {
                        http.carry(self, carriers, may_dial).await
                    }
                    (Carrier::Wsp, _, Some(wsp), _) => wsp.carry(self, carriers).await,
                    (Carrier::Sms, ..) if holds_sms && unfit.is_none() => break,
                    _ => match centre() {
                        Some(centre) => Box::pin(centre.carry(self, carriers)).await,
                        None => continue,
                    },
                }
            };
            self.trail().stop_awaiting();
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
        match unfit {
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

    /// How long SMS stands back, so that the terminal can heed a SIR for a bearer that comes before it.
    fn sms_delay(&self, carriers: &Carriers) -> Duration {
        if self.terminal.number.is_none() || self.sir(carriers).is_none() {
            return Duration::ZERO;
        }
        let first = self.bearer.order(self.parcel.push, &self.terminal, carriers).first().copied();
        if self.progress.is_some() && self.method.needs_confirmation() {
            SIR_PATIENCE
        } else if first != Some(Carrier::Sms) && self.takes_datagrams(carriers) {
            BRIEF_PATIENCE.min(self.bearer.config.patience / 2)
        } else {
            Duration::ZERO
        }
    }

    fn takes_datagrams(&self, carriers: &Carriers) -> bool {
        carriers.wsp.as_ref().zip(self.terminal.ip).is_some_and(|(wsp, ip)| wsp.reaches(ip))
    }

    /// What would have the terminal open a session that the push can use (Push OTA 2.3 §9).
    fn sir(&self, carriers: &Carriers) -> Option<Sir> {
        let order = self.bearer.order(self.parcel.push, &self.terminal, carriers);
        let waits_for_sms = !self.method.needs_confirmation()
            && self.progress.is_some()
            && order.contains(&Carrier::Sms)
            && !self.takes_datagrams(carriers);
        if self.method == Method::OneShot || waits_for_sms || self.parcel.push.service.is_relayed()
        {
            return None;
        }
        let has_v4 = || carriers.wsp.as_ref().is_none_or(|wsp| wsp.contact(true).is_some());
        let is_v4 = self.terminal.ip.map_or_else(has_v4, |ip| ip.is_ipv4());
        let wsp = carriers.wsp.iter().filter(|_| order.contains(&Carrier::Wsp));
        let wsp: Vec<_> = wsp.filter_map(|wsp| wsp.contact(is_v4)).collect();
        // A terminal takes OTA-HTTP if it is offered. By the other family it would come from another
        // address, if it can come at all, so that is a last resort for one that has a name to prove.
        let has_name = self.terminal.keys.iter().any(|key| !matches!(key, Key::Address(_)));
        let suits = |contact: &SocketAddr| {
            self.terminal.ip.is_none() || contact.is_ipv4() == is_v4 || (has_name && wsp.is_empty())
        };
        let http = carriers.http.iter().filter(|_| order.contains(&Carrier::OtaHttp));
        let sir = Sir {
            http: http.map(|http| http.contact()).filter(suits).collect(),
            wsp,
            sip: carriers
                .sip
                .iter()
                .filter(|_| order.contains(&Carrier::Sip))
                .map(|sip| sip.config().identity(self.terminal.user.as_ref()).to_string())
                .collect(),
        };
        (sir != Sir::default()).then_some(sir)
    }

    /// Whether it has gone out.
    async fn summon(&self, carriers: &Carriers, sir: &Sir) -> bool {
        // A terminal that has left a push by SIP unanswered would do the same with this.
        let was_silent = matches!(self.trail().offered, Some((Carrier::Sip, _)));
        if let Some(sip) = carriers.sip.as_ref().filter(|_| !was_silent)
            && sip.send_sir(self, sir).await
        {
            return true;
        }
        if let Some((wsp, ip)) = carriers.wsp.as_ref().zip(self.terminal.ip)
            && wsp.send_sir(ip, sir).await
        {
            return true;
        }
        let Some(number) = &self.terminal.number else { return false };
        match carriers
            .centre(number, self.parcel.push.service.smsc.as_deref())
            .filter(|centre| centre.is_up())
        {
            Some(centre) => {
                centre
                    .send_sir(number, sir, self.valid_until.min(Utc::now() + TimeDelta::days(1)))
                    .await
            }
            None => false,
        }
    }
}
