//! How pushes, bearers and links stand, as this gateway sees it or the sender has told it.

use chrono::Utc;

use super::figures::{BearerStanding, Glimpse, LinkStanding};
use super::fleet::Ordered;
use super::{Core, Counts, Link};
use crate::proto::push::ChannelName;
use crate::proto::time::XmlTime;
use crate::store::{PushRecord, PushState, Timing};

/// A push's record, with what only the running gateway knows of it.
pub(crate) struct Status {
    pub(crate) record: PushRecord,
    /// From 0 to 1, while it is pending.
    pub(crate) progress: Option<f64>,
}

impl Core {
    pub(crate) fn counts(&self) -> Counts {
        self.dispatcher.counts()
    }

    pub(crate) fn links(&self) -> Vec<LinkStanding> {
        if !self.duty().sends() {
            return self.dispatcher.bulletin.borrow().links.clone();
        }
        let standing = |Link { bearer, name, health }: &Link| LinkStanding {
            bearer: (*bearer).into(),
            name: name.clone(),
            standing: health.standing(),
        };
        self.links.borrow().iter().map(standing).collect()
    }

    pub(crate) fn set_links(&self, links: Vec<Link>) {
        self.links.send_replace(links);
    }

    pub(crate) fn pending(&self, channel: &ChannelName) -> u32 {
        self.dispatcher.pending(channel)
    }

    pub(crate) fn standing(&self, channel: &ChannelName, bearer: &str) -> BearerStanding {
        let own = || {
            let setup = self.setup();
            let bearer =
                setup.outlet(channel.as_str())?.bearers.iter().find(|its| its.name() == bearer)?;
            Some(BearerStanding { sent_bytes: bearer.sent_bytes(), trouble: bearer.trouble() })
        };
        let told = || {
            self.dispatcher
                .bulletin
                .borrow()
                .channels
                .get(channel.as_str())?
                .bearers
                .get(bearer)
                .cloned()
        };
        match self.dispatcher.post().filter(|_| !self.duty().sends()) {
            None => own(),
            Some(post) if post.takers::<Ordered>().is_empty() => Some(BearerStanding {
                sent_bytes: None,
                trouble: Some("no gateway is sending just now".into()),
            }),
            Some(_) => told(),
        }
        .unwrap_or_default()
    }

    pub(crate) fn status(&self, mut record: PushRecord) -> Status {
        let Glimpse { fraction, bytes, remarks } =
            self.dispatcher.glimpse(&record.push.id).unwrap_or_default();
        record.broadcast_bytes = record.broadcast_bytes.max(bytes);
        if record.state != PushState::Pending {
            return Status { record, progress: None };
        }
        record.reason =
            match (self.setup().outlet(record.push.channel.as_str()), &record.push.timing) {
                (None, _) if record.push.channel.is_none() => {
                    Some("the gateway has no unicast bearer any more".into())
                }
                (None, _) => {
                    Some("its channel is not configured; restore the channel, or cancel it".into())
                }
                _ if record.sent_at.is_some() => Some("waiting for reports".into()),
                (_, &Timing::Own { after: Some(after), .. }) if after > Utc::now() => {
                    Some(format!("waiting until {}", XmlTime(after)))
                }
                (Some(channel), _) => {
                    let bearers = channel.bearers_for(&record.push.service);
                    let troubles = bearers.filter_map(|bearer| {
                        self.standing(&channel.config.name, bearer.name()).trouble
                    });
                    let mut all: Vec<_> = remarks.into_iter().chain(troubles).collect();
                    all.dedup();
                    (!all.is_empty()).then(|| all.join("; "))
                }
            };
        Status { record, progress: Some(fraction) }
    }
}
