//! What only the sender knows, told to the others every second so that any gateway can give a status.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Ordered;
use crate::gateway::figures::{BearerStanding, Glimpse, LinkStanding};
use crate::gateway::{Channel, Core, Refusal};
use crate::net::LinkState;
use crate::store::{Letter, Post, PushId, Service};

const INTERVAL: Duration = Duration::from_secs(1);
/// Further pushes in flight show no progress at other gateways.
const MAX_FLIGHTS: usize = 1000;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::gateway) struct Bulletin {
    pub(in crate::gateway) flights: HashMap<PushId, Glimpse>,
    pub(in crate::gateway) channels: HashMap<String, ChannelNews>,
    /// By session.
    pub(in crate::gateway) backlogs: HashMap<String, u64>,
    pub(in crate::gateway) links: Vec<LinkStanding>,
}

#[derive(Serialize, Deserialize)]
pub(in crate::gateway) struct ChannelNews {
    pub(in crate::gateway) pending: u32,
    pub(in crate::gateway) bearers: HashMap<String, BearerStanding>,
    turn: u64,
}

impl Letter for Bulletin {
    const TOPIC: &'static str = "bulletin";
    type Answer = ();
}

impl Core {
    /// This gateway may have been reloaded before the sender, which would then fail the push.
    pub(in crate::gateway) fn check_sender_has(
        &self,
        channel: &Channel,
        service: &Service,
    ) -> Result<(), Refusal> {
        let told = &self.dispatcher.bulletin.borrow().channels;
        let has = |news: &ChannelNews| {
            channel.bearers_for(service).any(|bearer| news.bearers.contains_key(bearer.name()))
        };
        match told.is_empty() || told.get(channel.config.name.as_str()).is_some_and(has) {
            true => Ok(()),
            false => Err(Refusal::Busy("the gateway that sends lacks this channel or its bearer; give it the same files, and reload it".into())),
        }
    }

    pub(super) async fn publish_bulletins(&self, post: &Post) {
        loop {
            if !post.takers::<Bulletin>().is_empty() {
                post.tell(&self.bulletin());
            }
            tokio::time::sleep(INTERVAL).await;
        }
    }

    fn bulletin(&self) -> Bulletin {
        let setup = self.setup();
        let channels = setup.outlets().map(|channel| {
            let name = &channel.config.name;
            let bearers = channel
                .bearers
                .iter()
                .map(|bearer| (bearer.name().into(), self.standing(name, bearer.name())));
            let news = ChannelNews {
                pending: self.pending(name),
                bearers: bearers.collect(),
                turn: self.store.latest_turn(name.as_str()),
            };
            (name.to_string(), news)
        });
        Bulletin {
            flights: self.dispatcher.glimpses(MAX_FLIGHTS),
            channels: channels.collect(),
            backlogs: self.dispatcher.backlogs(),
            links: self.links(),
        }
    }

    pub(super) async fn stand_by(self: &Arc<Self>, post: &Post) {
        let core = Arc::clone(self);
        let _bulletins = post.subscribe(move |bulletin: Bulletin| {
            bulletin
                .channels
                .iter()
                .for_each(|(name, news)| core.store.note_turn(name, Some(news.turn)));
            core.dispatcher.bulletin.send_replace(bulletin);
            std::future::ready(())
        });
        let mut upsets = post.upsets();
        while upsets.changed().await.is_ok() {
            if post.takers::<Ordered>().is_empty() {
                self.dispatcher.bulletin.send_modify(|bulletin| {
                    *bulletin = Bulletin {
                        links: std::mem::take(&mut bulletin.links),
                        ..Bulletin::default()
                    };
                    bulletin
                        .links
                        .iter_mut()
                        .for_each(|link| link.standing.state = LinkState::Unknown);
                });
            }
        }
    }
}
