//! The one trait through which the gateway knows every bearer.

use std::future::ready;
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
use crate::store::{Push, PushId, Verdict};

/// One way to a channel's audience.
pub(crate) trait Bearer: Send + Sync {
    /// Its table's name in a channel file. A channel has one bearer of each name at most.
    fn name(&self) -> &'static str;

    /// Its ways to one address, or with none to its channel; or else why it has none.
    fn ways<'a>(
        &'a self,
        address: Option<&'a Address>,
    ) -> BoxFuture<'a, Result<Vec<Way>, Refusal>> {
        let refusal =
            |address| Err(Refusal::NoAddress(format!("{} does not reach {address}", self.name())));
        Box::pin(ready(
            address.map_or_else(|| Ok(vec![Way::broadcast(self.name(), None)]), refusal),
        ))
    }

    /// Whether a push that is held to the bearer or the way of this name goes by it.
    fn answers_to(&self, name: &str) -> bool {
        name == self.name()
    }

    /// How a client listens to it.
    fn describe(&self, channel: &Subject<'_>) -> (Vec<ConnectionProfile>, Vec<Fragment>);

    /// Says why, if content of this size is more than it can carry.
    fn check_size(&self, _size: u64) -> Result<(), String> {
        Ok(())
    }

    /// The same for a push whose content is all there.
    fn check<'a>(&'a self, cargo: Cargo<'a>) -> BoxFuture<'a, Result<(), Refusal>> {
        Box::pin(async move { self.check_size(cargo.push.size).map_err(Refusal::TooLarge) })
    }

    /// For a bearer whose airtime the gateway shares out.
    fn rate(&self) -> Rate {
        Rate::MAX
    }

    /// All that it has sent since it was opened, if it counts that.
    fn sent_bytes(&self) -> Option<u64> {
        None
    }

    /// How many pushes each of its ways has carried to one terminal.
    fn carried(&self) -> Vec<(&'static str, u64)> {
        Vec::new()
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

    /// Whether a reload should open it anew, though its table is the same.
    fn is_stale(&self) -> bool {
        false
    }

    /// What keeps it from sending just now.
    fn trouble(&self) -> Option<String>;

    /// Carries one push. Once `delivery.stop` fires, it ends as soon as it truthfully can.
    fn deliver<'a>(&'a self, delivery: Delivery<'a>) -> BoxFuture<'a, Outcome>;

    /// Carries a push to the members that have not confirmed its broadcast.
    fn follow_up<'a>(&'a self, _delivery: Delivery<'a>) -> BoxFuture<'a, Outcome> {
        Box::pin(ready(Outcome::Idle))
    }

    /// Ends, at a time, the repeats that the network makes of a push. True if there were any.
    fn withdraw<'a>(&'a self, _push: &'a PushId, _at: Time) -> BoxFuture<'a, bool> {
        Box::pin(async { false })
    }

    /// Ends every delivery as [`Outcome::Interrupted`], and frees the bearer's resources.
    fn close(&self) -> BoxFuture<'_, ()>;
}

/// What an initiator can ask for by `bearer` and `network`.
#[derive(Clone, Copy)]
pub(crate) struct Way {
    pub(crate) name: &'static str,
    /// PAP's other names for it, which only a unicast way has.
    pub(crate) aliases: &'static [&'static str],
    pub(crate) network: Option<&'static str>,
    /// The most that a terminal can say by it.
    pub(crate) feedback: Feedback,
}

impl Way {
    /// The alias of every way to one terminal over IP.
    pub(crate) const IP: &str = "ip";

    pub(crate) fn broadcast(name: &'static str, network: Option<&'static str>) -> Self {
        Self { name, aliases: &[], network, feedback: Feedback::None }
    }
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Feedback {
    None,
    Confirmation,
    Response,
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
    /// The store is away. The dispatcher gives it the push again.
    Hindered(String),
    /// For one terminal, which settles the push.
    Ended(Verdict),
    /// The bearer was closed first. Its successor, or the next start, takes the push up again.
    Interrupted,
}

impl From<Refusal> for Outcome {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Store(error) if error.is_outage() => {
                error.log();
                Self::Hindered(error.to_string())
            }
            refusal => Self::Failed(refusal.to_string()),
        }
    }
}
