//! The one trait through which the gateway knows every bearer.

use std::io;
use std::path::Path;

use futures_util::future::BoxFuture;
use tokio_util::sync::CancellationToken;

use super::Refusal;
pub(crate) use super::dispatch::Carousel;
pub(crate) use super::progress::Progress;
use crate::proto::mbms::metadata::Fragment;
use crate::proto::pap::Address;
use crate::proto::push::ChannelUri;
use crate::proto::push::registration::ConnectionProfile;
use crate::proto::schedule::Share;
use crate::proto::time::Time;
use crate::proto::units::Rate;
use crate::store::{Push, PushId};

/// One way to a channel's audience.
pub(crate) trait Bearer: Send + Sync {
    /// Its table's name in a channel file. A channel has one bearer of each name at most.
    fn name(&self) -> &'static str;

    /// As PAP names it, if it is always on one.
    fn network(&self) -> Option<&'static str> {
        None
    }

    /// How a client listens to it.
    fn describe(&self, channel: &Subject<'_>) -> (ConnectionProfile, Vec<Fragment>);

    /// Says why, if content of this size is more than it can carry.
    fn check_size(&self, size: u64) -> Result<(), String>;

    /// The same for a push whose content is all there.
    fn check<'a>(&'a self, cargo: Cargo<'a>) -> BoxFuture<'a, Result<(), Refusal>> {
        Box::pin(async move { self.check_size(cargo.push.size).map_err(Refusal::TooLarge) })
    }

    /// Says why, if it cannot carry a push to this address alone.
    fn check_address(&self, address: &Address) -> Result<(), Refusal> {
        Err(Refusal::NoAddress(format!("{} does not reach {address}", self.name())))
    }

    /// For a bearer whose airtime the gateway shares out.
    fn rate(&self) -> Rate {
        Rate::MAX
    }

    /// About what one sending takes of that airtime; with no `content` to look at, the least that
    /// it may. This can block for as long as reading the content takes.
    fn wire_bytes(&self, _size: u64, _content: Option<&Path>) -> io::Result<u64> {
        Ok(0)
    }

    /// Whether it knows after a crash what it may have sent.
    fn keeps_record(&self) -> bool {
        false
    }

    /// What keeps it from sending just now.
    fn trouble(&self) -> Option<String>;

    /// Carries one push. Once `delivery.stop` fires, it ends as soon as it truthfully can.
    fn deliver<'a>(&'a self, delivery: Delivery<'a>) -> BoxFuture<'a, Outcome>;

    /// Ends, at a time, the repeats that the network makes of a push. True if there were any.
    fn withdraw<'a>(&'a self, _push: &'a PushId, _at: Time) -> BoxFuture<'a, bool> {
        Box::pin(async { false })
    }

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
pub(crate) struct Cargo<'a> {
    pub(crate) push: &'a Push,
    pub(crate) content: &'a Path,
    pub(crate) channel: &'a ChannelUri,
    /// No other bearer carries it.
    pub(crate) is_only_way: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Delivery<'a> {
    pub(crate) cargo: Cargo<'a>,
    /// When `stop` is due to fire.
    pub(crate) until: Option<Time>,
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
    /// It has sent nothing so far, and the push need not wait for it.
    Idle,
    Failed(String),
    /// The bearer was closed first. Its successor, or the next start, takes the push up again.
    Interrupted,
}
