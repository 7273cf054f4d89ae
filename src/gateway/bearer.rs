//! The one trait through which the gateway knows every bearer.

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use futures_util::future::BoxFuture;
use tokio_util::sync::CancellationToken;

pub(crate) use super::dispatch::Carousel;
use crate::proto::mbms::metadata::Fragment;
use crate::proto::meter::Meter;
use crate::proto::push::ChannelUri;
use crate::proto::push::registration::ConnectionProfile;
use crate::proto::schedule::Share;
use crate::proto::units::Rate;
use crate::store::Push;

/// One way to a channel's audience.
pub(crate) trait Bearer: Send + Sync {
    /// Its table's name in a channel file. A channel has one bearer of each name at most.
    fn name(&self) -> &'static str;

    /// How a client listens to it.
    fn describe(&self, channel: &Subject<'_>) -> (ConnectionProfile, Vec<Fragment>);

    /// Says why, if content of this size is more than it can carry.
    fn check_size(&self, size: u64) -> Result<(), String>;

    fn rate(&self) -> Rate;

    /// About what one sending takes on the wire; with no `content` to look at, the least that it
    /// may. This can block for as long as reading the content takes.
    fn wire_bytes(&self, size: u64, content: Option<&Path>) -> io::Result<u64>;

    /// What keeps it from sending just now.
    fn trouble(&self) -> Option<String>;

    /// Carries one push. Once `delivery.stop` fires, it ends as soon as it truthfully can.
    fn deliver<'a>(&'a self, delivery: Delivery<'a>) -> BoxFuture<'a, Outcome>;

    /// Ends every delivery as [`Outcome::Interrupted`], and frees the bearer's resources.
    fn close(&self) -> BoxFuture<'_, ()>;
}

/// A channel, as its announcement needs it.
pub(crate) struct Subject<'a> {
    pub(crate) uri: &'a ChannelUri,
    pub(crate) title: &'a str,
    /// The location of the channel's schedule.
    pub(crate) schedule: &'a str,
    /// The version of the fragment at a location.
    pub(crate) version: &'a dyn Fn(&str) -> u64,
}

#[derive(Clone, Copy)]
pub(crate) struct Delivery<'a> {
    pub(crate) push: &'a Push,
    pub(crate) content: &'a Path,
    pub(crate) channel: &'a ChannelUri,
    pub(crate) share: &'a Share,
    /// If there is one, the push is sent again at each of its turns.
    pub(crate) carousel: Option<&'a Carousel>,
    pub(crate) progress: &'a Progress,
    pub(crate) stop: &'a CancellationToken,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Outcome {
    /// At least once, whole.
    Sent,
    Stopped,
    Failed(String),
    /// The bearer was closed first. Its successor, or the next start, takes the push up again.
    Interrupted,
}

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
