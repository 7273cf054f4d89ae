//! One source's interest in one session.

use std::fmt;
use std::sync::Arc;

use chrono::{TimeDelta, Utc};
use tokio::sync::mpsc;
use url::Url;

use crate::client::bcast::Admission;
use crate::client::care::{Care, Login};
use crate::flute::disk::DiskFile;
use crate::net::Hosts;
use crate::proto::flute::receiver::Received;
use crate::proto::flute::{SessionId, Tuning};
use crate::proto::mbms::directory::Service;
use crate::proto::push::{ApplicationId, ChannelUri};
use crate::proto::time::Time;

/// A window is listened to this much early and late, for clocks that differ and joins that take time.
const SLACK: TimeDelta = TimeDelta::seconds(1);

/// A source, as the tuner knows it.
#[derive(Clone, Default)]
pub(in crate::client) struct Patron {
    pub(in crate::client) number: usize,
    /// If it has registered on a channel.
    pub(in crate::client) login: Option<Arc<Login>>,
    /// If it is an application that has registered for BCAST.
    pub(in crate::client) application: Option<ApplicationId>,
    /// If its files are announcements, where they go.
    pub(in crate::client) announcements: Option<mpsc::Sender<Received<DiskFile>>>,
}

pub(in crate::client) struct Subscription {
    pub(in crate::client) patron: Patron,
    pub(in crate::client) service: Service,
    pub(in crate::client) care: Option<Arc<Care>>,
    pub(super) is_open: bool,
}

/// The channel's URI as its announcement has it, which may not be the one that the client reached.
pub(in crate::client) fn stated_channel(service: &Service) -> Option<ChannelUri> {
    let url = Url::parse(service.id.as_ref()?).ok().filter(Url::has_host)?;
    Some(ChannelUri::from(&url))
}

impl Subscription {
    pub(super) fn covers(&self, session: &SessionId) -> bool {
        let Tuning { destination, filter } = self.service.tuning;
        destination == session.destination && filter.matches(session)
    }

    pub(in crate::client) fn channels(&self) -> impl Iterator<Item = ChannelUri> {
        let registered = self.patron.login.as_ref().map(|login| login.channel.clone());
        registered.into_iter().chain(stated_channel(&self.service))
    }

    /// A session that nothing describes may be BCAST, so a whitelist holds for it too.
    pub(super) fn admission(&self, whitelist: &Hosts) -> Admission {
        let is_bare = self.service.id.is_none()
            && self.patron.login.is_none()
            && self.patron.announcements.is_none();
        match (self.service.bcast, whitelist.is_empty()) {
            (true, true) => Admission::Channels(self.channels().collect()),
            (bcast, false) if bcast || is_bare => Admission::Whitelist(whitelist.clone()),
            _ => Admission::All,
        }
    }

    /// Whether to listen at `now`, and when that next changes.
    pub(super) fn window(&self, now: Time) -> (bool, Option<Time>) {
        match self.service.schedule.next(now - SLACK) {
            Some(window) if window.start - SLACK <= now => {
                (true, window.stop.checked_add_signed(SLACK))
            }
            Some(window) => (false, Some(window.start - SLACK)),
            None => (false, None),
        }
    }
}

/// A session or a port that the client listens to.
#[derive(Clone, Debug)]
pub struct Listening {
    source: String,
    interfaces: Vec<String>,
    /// Unless it is on the air now: when it next is, if that is known.
    opens: Option<Option<Time>>,
}

impl Listening {
    pub(super) fn new(service: &Service, interfaces: Vec<String>) -> Self {
        let start = service.schedule.next(Utc::now()).map(|window| window.start);
        let opens = Some(start).filter(|start| start.is_none_or(|start| start > Utc::now()));
        Self { source: service.tuning.to_string(), interfaces, opens }
    }

    /// For what is no FLUTE session.
    pub(in crate::client) fn to(source: String) -> Self {
        Self { source, interfaces: Vec::new(), opens: None }
    }
}

impl fmt::Display for Listening {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.source)?;
        if !self.interfaces.is_empty() {
            write!(f, " on {}", self.interfaces.join(", "))?;
        }
        match self.opens {
            Some(Some(start)) => write!(f, ", from {}", start.format("%F %T UTC")),
            Some(None) => write!(f, ", once its schedule has a window"),
            None => Ok(()),
        }
    }
}
