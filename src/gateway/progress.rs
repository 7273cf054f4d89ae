//! What bearers tell the gateway while they carry a push.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio_util::sync::CancellationToken;

use super::figures::Glimpse;
use crate::proto::meter::Meter;
use crate::store::Carriage;

/// How far the bearers have come with a push.
#[derive(Default)]
pub(crate) struct Progress {
    counts: Mutex<Counts>,
    /// A latch: some bearer has sent all of it.
    pub(super) sent: CancellationToken,
}

#[derive(Default)]
struct Counts {
    /// Each with the content that one sending takes it to, over all passes.
    meters: Vec<(Arc<Meter>, u64)>,
    /// Each with the content at which a receiver may have all of it.
    wholes: Vec<(Arc<Meter>, u64)>,
    earlier_bytes: u64,
    /// By bearer.
    remarks: BTreeMap<&'static str, String>,
    is_in_doubt: bool,
    carriage: Option<Carriage>,
}

impl Progress {
    pub(super) fn starting_at(earlier_bytes: u64) -> Self {
        Self { counts: Counts { earlier_bytes, ..Counts::default() }.into(), ..Self::default() }
    }

    fn counts(&self) -> MutexGuard<'_, Counts> {
        self.counts.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn track(&self, meter: Arc<Meter>, len: u64, passes: u32) {
        let mut counts = self.counts();
        counts.wholes.push((Arc::clone(&meter), len));
        counts.meters.push((meter, len * u64::from(passes)));
    }

    /// Whether some receiver could have it, though repeats or repair symbols may be still to come.
    pub(super) fn may_be_whole(&self) -> bool {
        self.sent.is_cancelled()
            || self
                .counts()
                .wholes
                .iter()
                .any(|(meter, len)| meter.packets() > 0 && meter.content() >= *len)
    }

    pub(crate) fn note_sent(&self) {
        self.sent.cancel();
    }

    /// Waits until some bearer has sent all of it.
    pub(crate) async fn until_sent(&self) {
        self.sent.cancelled().await;
    }

    /// For a bearer that has no meter.
    pub(crate) fn add_bytes(&self, bytes: u64) {
        self.counts().earlier_bytes += bytes;
    }

    /// Says whether the push may have gone out, though no bearer knows that it has.
    pub(crate) fn set_doubt(&self, is_in_doubt: bool) {
        self.counts().is_in_doubt = is_in_doubt;
    }

    pub(crate) fn note_carriage(&self, carriage: Carriage) {
        self.counts().carriage = Some(carriage);
    }

    pub(super) fn carriage(&self) -> Option<Carriage> {
        self.counts().carriage.clone()
    }

    pub(super) fn is_in_doubt(&self) -> bool {
        self.counts().is_in_doubt
    }

    /// Sets what the push's status says of a bearer.
    pub(crate) fn remark(&self, bearer: &'static str, remark: Option<String>) {
        match remark {
            Some(remark) => self.counts().remarks.insert(bearer, remark),
            None => self.counts().remarks.remove(bearer),
        };
    }

    pub(super) fn remarks(&self) -> Vec<String> {
        self.counts().remarks.iter().map(|(bearer, remark)| format!("{bearer}: {remark}")).collect()
    }

    pub(super) fn glimpse(&self) -> Glimpse {
        Glimpse { fraction: self.fraction(), bytes: self.bytes(), remarks: self.remarks() }
    }

    /// Starts the fraction again from 0.
    pub(super) fn restart(&self) {
        let mut counts = self.counts();
        let bytes: u64 = counts.meters.drain(..).map(|(meter, _)| meter.packets()).sum();
        counts.earlier_bytes += bytes;
        counts.wholes.clear();
    }

    /// From 0 to 1.
    pub(super) fn fraction(&self) -> f64 {
        let meters = &self.counts().meters;
        let sent: u64 = meters.iter().map(|(meter, total)| meter.content().min(*total)).sum();
        match meters.iter().map(|(_, total)| total).sum::<u64>() {
            0 => self.sent.is_cancelled().into(),
            total => sent as f64 / total as f64,
        }
    }

    /// All that has been broadcast of the push.
    pub(super) fn bytes(&self) -> u64 {
        let counts = self.counts();
        counts.earlier_bytes + counts.meters.iter().map(|(meter, _)| meter.packets()).sum::<u64>()
    }
}
