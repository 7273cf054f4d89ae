//! OTA-WSP over SMS (Push OTA 2.3 §6.2.1.1), through one SMS centre.

mod link;

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use tokio::sync::{Mutex, Semaphore, mpsc, oneshot, watch};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::directory::Directory;
use super::errand::{Attempt, Errand};
use super::hub::Carriers;
use super::parcel::Parcel;
use crate::config::{Carrier, SmsConfig};
use crate::net::Health;
use crate::proto::pap::{Code, Method};
use crate::proto::push::Message;
use crate::proto::push::sia::Sir;
use crate::proto::schedule::Priority;
use crate::proto::smpp::{Fate, Submission};
use crate::proto::time::Time;
use crate::proto::wap::wsp;
use crate::store::{PushState, SmsPart, Timing, Verdict};
use link::{Link, Order};

/// How long nothing is submitted after the centre has said that it gets too much.
const THROTTLE: Duration = Duration::from_secs(1);
const THROTTLED: u32 = 0x58;
/// A system error, a full queue and a temporary error. Each may be about one number alone.
const PASSING: [u32; 3] = [0x08, 0x14, 0x64];
/// How much of the rate that a late timer has lost is made up for.
const SLACK: Duration = Duration::from_millis(20);
/// How long a stopping gateway waits for the answer to its unbind.
const UNBINDING: Duration = Duration::from_secs(1);

pub(super) struct Centre {
    pub(super) config: SmsConfig,
    pub(super) health: Health,
    directory: Arc<Directory>,
    orders: mpsc::Sender<Order>,
    trouble: watch::Receiver<Option<String>>,
    trust: watch::Sender<Option<Arc<rustls::ClientConfig>>>,
    /// A push keeps its place for all its segments, so that they leave together.
    window: Semaphore,
    /// When the next message may be submitted.
    next: Mutex<Instant>,
    reference: AtomicU16,
    leaving: CancellationToken,
    /// `None` at a gateway that does not send, since a centre may allow only one bind.
    task: Option<AbortOnDropHandle<()>>,
}

/// Why a centre has not taken a message.
enum Failure {
    Refused(u32),
    /// With the link, or with the centre's place in the configuration.
    Lost,
}

impl Centre {
    pub(super) fn start(
        config: &SmsConfig,
        trust: Option<Arc<rustls::ClientConfig>>,
        directory: &Arc<Directory>,
        binds: bool,
    ) -> Self {
        let ((orders, queue), (troubles, trouble)) =
            (mpsc::channel(config.window), watch::channel(Some("it is not bound yet".into())));
        let trust = watch::Sender::new(trust);
        let link = Link {
            config: config.clone(),
            trust: trust.subscribe(),
            early: Default::default(),
            health: Health::default(),
            directory: Arc::clone(directory),
            orders: queue,
            trouble: troubles,
            leaving: CancellationToken::new(),
        };
        Self {
            config: config.clone(),
            health: link.health.clone(),
            directory: Arc::clone(directory),
            orders,
            trouble,
            trust,
            window: Semaphore::new(config.window),
            next: Instant::now().into(),
            reference: fastrand::u16(..).into(),
            leaving: link.leaving.clone(),
            task: binds.then(|| AbortOnDropHandle::new(tokio::spawn(link.run()))),
        }
    }

    /// For its next connection.
    pub(super) fn set_trust(&self, trust: Option<Arc<rustls::ClientConfig>>) {
        self.trust.send_replace(trust);
    }

    pub(super) async fn unbind(&self) {
        if self.is_up() {
            self.leaving.cancel();
            let _ = timeout(UNBINDING, self.orders.closed()).await;
        }
    }

    pub(super) fn stop(&self) {
        self.task.iter().for_each(AbortOnDropHandle::abort);
    }

    pub(super) fn is_running(&self) -> bool {
        self.task.as_ref().is_some_and(|task| !task.is_finished())
    }

    pub(super) fn is_up(&self) -> bool {
        self.trouble.borrow().is_none()
    }

    pub(super) fn trouble(&self) -> Option<String> {
        self.trouble
            .borrow()
            .as_ref()
            .map(|trouble| format!("the SMS centre {}: {trouble}", self.config.name))
    }

    fn cut(&self, message: &Message, reference: u16) -> Option<Vec<Vec<u8>>> {
        self.config
            .segmenting
            .cut(&wsp::write_unit_push(reference as u8, message, self.config.version), reference)
    }

    pub(super) fn check(&self, parcel: &Parcel<'_>) -> Result<(), Verdict> {
        if parcel.push.service.method.needs_confirmation() && !self.config.is_transceiver {
            return Err(Verdict::failure(
                Code::METHOD_NOT_POSSIBLE,
                "its SMS centre gives no receipts",
            ));
        }
        parcel.whole(&|message| Ok(self.cut(&parcel.for_wsp(message)?, 0))).map(drop)
    }

    /// Submits one message within the rate, and again if the centre throttles it. `leaving` is called
    /// just before.
    async fn submit(
        &self,
        pdu: rusmpp::Pdu,
        part: Option<SmsPart>,
        leaving: impl Fn(),
    ) -> Result<(), Failure> {
        let mut trouble = self.trouble.clone();
        let submitting = async {
            loop {
                self.keep_rate().await;
                let (reply, answer) = oneshot::channel();
                leaving();
                let order = Order { pdu: pdu.clone(), part: part.clone(), reply };
                self.orders.send(order).await.map_err(|_| Failure::Lost)?;
                match answer.await.map_err(|_| Failure::Lost)? {
                    0 => return Ok(()),
                    THROTTLED => *self.next.lock().await = Instant::now() + THROTTLE,
                    status => return Err(Failure::Refused(status)),
                }
            }
        };
        tokio::select! {
            biased;
            result = submitting, if self.is_up() => result,
            _ = trouble.wait_for(Option::is_some) => Err(Failure::Lost),
        }
    }

    async fn keep_rate(&self) {
        let mut next = self.next.lock().await;
        if *next > Instant::now() {
            sleep_until(*next).await;
        }
        let interval =
            self.config.rate.map_or(Duration::ZERO, |rate| Duration::from_secs(1) / rate.get());
        *next = (*next).max(Instant::now() - SLACK) + interval;
    }

    pub(super) async fn send_sir(&self, to: &str, sir: &Sir, valid_until: Time) -> bool {
        let mut parts = self
            .cut(&sir.message(), self.reference.fetch_add(1, Ordering::Relaxed))
            .unwrap_or_default();
        let Some(data) = parts.pop().filter(|_| parts.is_empty()) else { return false };
        let submission = Submission {
            from: &self.config.sender,
            to,
            data: &data,
            valid_until: Some(valid_until),
            is_urgent: false,
            wants_receipt: false,
        };
        let _place = self.window.acquire().await;
        self.submit(submission.into(), None, || ()).await.is_ok()
    }

    pub(super) async fn carry(&self, errand: &Errand<'_>, carriers: &Carriers) -> Attempt {
        let (Errand { parcel, method, .. }, to) =
            (errand, errand.terminal.number.as_deref().unwrap_or_default());
        let wants_receipt = self.config.is_transceiver
            && (errand.seeks_confirmation()
                || (self.config.receipts && *method == Method::NotSpecified));
        let reference = self.reference.fetch_add(1, Ordering::Relaxed);
        let parts = match parcel
            .pack(carriers, &|message| Ok(self.cut(&parcel.for_wsp(message)?, reference)))
            .await
        {
            Ok(parts) => parts,
            Err(verdict) => return Attempt::Unfit(verdict),
        };
        // After a restart, the centre may have all of it already.
        let is_there = wants_receipt
            && self
                .directory
                .store
                .sms_fates(&parcel.push.id, to)
                .await
                .is_ok_and(|fates| fates.len() == parts.len());
        if let (false, Some(trouble)) = (is_there, self.trouble.borrow().clone()) {
            return Attempt::Absent(trouble);
        }
        if !is_there {
            errand.trail().patience.queued_until = Time::MAX_UTC;
            let submitted = self.submit_all(errand, to, &parts, wants_receipt).await;
            errand.trail().patience.queued_until = chrono::Utc::now();
            if let Err(failure) = submitted {
                return self.failed(errand, failure);
            }
        }
        errand.set_offered(Some((Carrier::Sms, true)));
        match wants_receipt {
            true => self.await_receipts(errand, to).await,
            false => Attempt::done(Carrier::Sms, false),
        }
    }

    async fn submit_all(
        &self,
        errand: &Errand<'_>,
        to: &str,
        parts: &[Vec<u8>],
        wants_receipt: bool,
    ) -> Result<(), Failure> {
        let push = errand.parcel.push;
        let is_urgent = matches!(push.timing, Timing::Own { priority: Priority::High, .. });
        let valid_until = (errand.method != Method::OneShot).then_some(errand.valid_until);
        let _place = self.window.acquire().await;
        for (data, part) in parts.iter().zip(1..=u8::MAX) {
            let submission = Submission {
                from: &self.config.sender,
                to,
                data,
                valid_until,
                is_urgent,
                wants_receipt,
            };
            let part =
                wants_receipt.then(|| SmsPart { push: push.id.clone(), number: to.into(), part });
            let leaving = || errand.set_offered(Some((Carrier::Sms, false)));
            self.submit(submission.into(), part, leaving).await?;
        }
        Ok(())
    }

    fn failed(&self, errand: &Errand<'_>, failure: Failure) -> Attempt {
        // Only a healthy centre's queue is time that the terminal is owed.
        errand.trail().patience.queued_until = Time::MIN_UTC;
        let Failure::Refused(status) = failure else {
            return Attempt::Absent(
                self.trouble.borrow().clone().unwrap_or("the link to the SMS centre broke".into()),
            );
        };
        errand.set_offered(None);
        let reason = format!("the SMS centre refused it with the status {status:#04x}");
        match PASSING.contains(&status) {
            true => Attempt::Absent(reason),
            false => Attempt::Unfit(Verdict::failure(Code::SERVICE_FAILURE, reason)),
        }
    }

    async fn await_receipts(&self, errand: &Errand<'_>, number: &str) -> Attempt {
        errand.explain("waiting for the SMS centre's receipt".into());
        loop {
            let rung = self.directory.bell(&number).notified();
            let fates = self
                .directory
                .store
                .sms_fates(&errand.parcel.push.id, number)
                .await
                .unwrap_or_else(|_| vec![None]);
            let ended = |state: PushState, reason: &str| {
                Attempt::Ended(Verdict { reason: Some(reason.into()), ..state.into() })
            };
            if fates.contains(&Some(Fate::Undeliverable)) {
                return ended(PushState::Undeliverable, "the SMS centre could not deliver it");
            } else if fates.contains(&Some(Fate::Expired)) {
                return ended(PushState::Expired, "it expired at the SMS centre");
            } else if !fates.is_empty() && fates.iter().all(Option::is_some) {
                return Attempt::done(Carrier::Sms, true);
            }
            rung.await;
        }
    }
}
