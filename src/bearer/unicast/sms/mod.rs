//! OTA-WSP over SMS (Push OTA 2.3 §6.2.1.1), through one SMS centre.

mod link;

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use tokio::sync::{Mutex, Semaphore, mpsc, oneshot, watch};
use tokio::time::{Instant, sleep_until};
use tokio_util::task::AbortOnDropHandle;

use super::directory::Directory;
use super::errand::{Attempt, Errand};
use super::hub::Carriers;
use super::parcel::Parcel;
use crate::config::{Carrier, SmsConfig};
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
/// A system error, a full queue, throttling, and a temporary error.
const PASSING: [u32; 4] = [0x08, 0x14, 0x58, 0x64];

pub(super) struct Centre {
    pub(super) config: SmsConfig,
    directory: Arc<Directory>,
    orders: mpsc::Sender<Order>,
    trouble: watch::Receiver<Option<String>>,
    window: Semaphore,
    /// When the next message may be submitted.
    next: Mutex<Instant>,
    reference: AtomicU16,
    task: AbortOnDropHandle<()>,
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
    ) -> Self {
        let ((orders, queue), (troubles, trouble)) =
            (mpsc::channel(config.window), watch::channel(Some("it is not bound yet".into())));
        let link = Link {
            config: config.clone(),
            trust,
            directory: Arc::clone(directory),
            orders: queue,
            trouble: troubles,
        };
        Self {
            config: config.clone(),
            directory: Arc::clone(directory),
            orders,
            trouble,
            window: Semaphore::new(config.window),
            next: Instant::now().into(),
            reference: fastrand::u16(..).into(),
            task: AbortOnDropHandle::new(tokio::spawn(link.run())),
        }
    }

    pub(super) fn stop(&self) {
        self.task.abort();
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

    /// Submits one message within the window and the rate, and again while the centre is busy.
    /// `leaving` is called just before.
    async fn submit(
        &self,
        pdu: rusmpp::Pdu,
        part: Option<SmsPart>,
        leaving: impl Fn(),
    ) -> Result<(), Failure> {
        let _place = self.window.acquire().await;
        loop {
            {
                let mut next = self.next.lock().await;
                if *next > Instant::now() {
                    sleep_until(*next).await;
                }
                *next = Instant::now()
                    + self
                        .config
                        .rate
                        .map_or(Duration::ZERO, |rate| Duration::from_secs(1) / rate.get());
            }
            self.trouble.clone().wait_for(Option::is_none).await.map_err(|_| Failure::Lost)?;
            let (reply, answer) = oneshot::channel();
            leaving();
            self.orders
                .send(Order { pdu: pdu.clone(), part: part.clone(), reply })
                .await
                .map_err(|_| Failure::Lost)?;
            match answer.await.map_err(|_| Failure::Lost)? {
                0 => return Ok(()),
                status if PASSING.contains(&status) => {
                    *self.next.lock().await = Instant::now() + THROTTLE
                }
                status => return Err(Failure::Refused(status)),
            }
        }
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
        for (data, part) in parts.iter().zip(1..=u8::MAX).filter(|_| !is_there) {
            let is_urgent =
                matches!(parcel.push.timing, Timing::Own { priority: Priority::High, .. });
            let valid_until = (*method != Method::OneShot).then_some(errand.valid_until);
            let pdu = rusmpp::Pdu::from(Submission {
                from: &self.config.sender,
                to,
                data,
                valid_until,
                is_urgent,
                wants_receipt,
            });
            let part = wants_receipt.then(|| SmsPart {
                push: parcel.push.id.clone(),
                number: to.into(),
                part,
            });
            while let Err(failure) = self
                .submit(pdu.clone(), part.clone(), || {
                    errand.set_offered(Some((Carrier::Sms, false)))
                })
                .await
            {
                match failure {
                    Failure::Refused(status) => {
                        errand.set_offered(None);
                        return Attempt::Unfit(Verdict::failure(
                            Code::SERVICE_FAILURE,
                            format!("the SMS centre refused it with the status {status:#04x}"),
                        ));
                    }
                    Failure::Lost if *method == Method::OneShot || self.orders.is_closed() => {
                        return Attempt::Absent("the link to the SMS centre broke".into());
                    }
                    // A terminal drops a segment that it has already.
                    Failure::Lost => {}
                }
            }
        }
        errand.set_offered(Some((Carrier::Sms, true)));
        if wants_receipt {
            self.await_receipts(errand, to).await
        } else {
            Attempt::done(Carrier::Sms, false)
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
