//! Reaches a terminal through the gateway that it is connected to.
//!
//! No list of terminals is kept, which could go stale. The sender asks the others, and one that has
//! the terminal makes one attempt on its behalf.

use std::sync::{Arc, Mutex, Weak};

use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::StreamExt;
use futures_util::future::ready;
use futures_util::stream::FuturesUnordered;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::UnicastBearer;
use super::directory::{Directory, Key};
use super::errand::{Attempt, Errand, Trail};
use super::hub::Carriers;
use super::parcel::Parcel;
use crate::config::{Carrier, UnicastConfig};
use crate::gateway::Core;
use crate::gateway::bearer::Cargo;
use crate::net::lock;
use crate::proto::pap::{Address, Method};
use crate::proto::time::Time;
use crate::store::{Carriage, Letter, Post, PushId, Subscription, Verdict};

/// Whether a terminal has a connection or a session there.
#[derive(Serialize, Deserialize)]
struct Locate(Carrier, Vec<Key>);

impl Letter for Locate {
    const TOPIC: &'static str = "locate";
    type Answer = bool;
}

#[derive(Serialize, Deserialize)]
struct Carry {
    carrier: Carrier,
    push: PushId,
    address: String,
    is_only_way: bool,
    method: Method,
    valid_until: Time,
}

impl Letter for Carry {
    const TOPIC: &'static str = "carry";
    type Answer = Option<Account>;
}

/// What came of the attempt.
#[derive(Serialize, Deserialize)]
struct Account {
    result: Ending,
    /// As in a [`Trail`].
    offered: Option<(Carrier, bool)>,
    flaw: Option<String>,
}

/// An [`Attempt`] as it travels.
#[derive(Serialize, Deserialize)]
enum Ending {
    /// The body of the response is in base64.
    Done {
        is_confirmed: bool,
        response: Option<(String, String)>,
    },
    Absent(String),
    Later(Verdict),
    Unfit(Verdict),
    Ended(Verdict),
}

impl From<Attempt> for Ending {
    fn from(attempt: Attempt) -> Self {
        match attempt {
            Attempt::Done(Carriage { is_confirmed, response, .. }) => Self::Done {
                is_confirmed,
                response: response.map(|(kind, body)| (kind, BASE64_STANDARD.encode(body))),
            },
            Attempt::Absent(reason) => Self::Absent(reason),
            Attempt::Later(verdict) => Self::Later(verdict),
            Attempt::Unfit(verdict) => Self::Unfit(verdict),
            Attempt::Ended(verdict) => Self::Ended(verdict),
        }
    }
}

impl Ending {
    fn by(self, carrier: Carrier) -> Attempt {
        match self {
            Self::Done { is_confirmed, response } => {
                let response = response
                    .and_then(|(kind, body)| Some((kind, BASE64_STANDARD.decode(body).ok()?)));
                Attempt::Done(Carriage { bearer: carrier.as_str(), is_confirmed, response })
            }
            Self::Absent(reason) => Attempt::Absent(reason),
            Self::Later(verdict) => Attempt::Later(verdict),
            Self::Unfit(verdict) => Attempt::Unfit(verdict),
            Self::Ended(verdict) => Attempt::Ended(verdict),
        }
    }
}

impl Errand<'_> {
    /// `None` unless the terminal is at another gateway, and not at this one.
    pub(super) async fn through_colleague(
        &self,
        carrier: Carrier,
        carriers: &Carriers,
    ) -> Option<Attempt> {
        let (post, keys) = (&self.bearer.directory.store.cluster()?.post, &self.terminal.keys);
        if carriers.holds(carrier, keys) != Some(false) {
            return None;
        }
        let locate = Locate(carrier, keys.clone());
        let asked = post
            .other_takers::<Locate>()
            .into_iter()
            .map(async |peer| post.ask(peer, &locate).await?.then_some(peer));
        let host = asked.collect::<FuturesUnordered<_>>().filter_map(ready).next().await?;

        let Self { parcel, address, method, valid_until, .. } = *self;
        let letter = Carry {
            carrier,
            push: parcel.push.id.clone(),
            address: address.to_string(),
            is_only_way: parcel.is_only_way,
            method,
            valid_until,
        };
        let before = self.trail().offered;
        self.await_terminal(carrier);
        self.set_offered(Some((carrier, false)));
        Some(match post.ask(host, &letter).await {
            Some(Some(Account { result, offered, flaw })) => {
                self.set_offered(offered.or(before));
                self.trail().flaw = flaw;
                result.by(carrier)
            }
            None if method == Method::OneShot => self.unanswered(),
            _ => Attempt::Absent("the gateway that it was connected to has failed".into()),
        })
    }
}

/// This gateway, as the sender's helper.
#[derive(Clone)]
pub(super) struct Colleague {
    pub(super) directory: Arc<Directory>,
    pub(super) carriers: watch::Receiver<Arc<Carriers>>,
    pub(super) core: watch::Receiver<Weak<Core>>,
}

impl Colleague {
    pub(super) fn serve(self, post: &Post) -> [Subscription; 2] {
        let carriers = self.carriers.clone();
        [
            post.subscribe(move |Locate(carrier, keys)| {
                ready(carriers.borrow().holds(carrier, &keys) == Some(true))
            }),
            post.subscribe(move |letter: Carry| self.clone().carry(letter)),
        ]
    }

    async fn carry(self, letter: Carry) -> Option<Account> {
        let Carry { carrier, is_only_way, method, valid_until, .. } = letter;
        let (setup, store) = (self.core.borrow().upgrade()?.setup(), &self.directory.store);
        let (push, address) = (
            store.push(letter.push.as_str()).await.ok()??.push,
            letter.address.parse::<Address>().ok()?,
        );
        let (channel, content) =
            (setup.outlet(push.channel.as_str())?, store.content(&push).await.ok()?);
        let cargo = Cargo { push: &push, content: &content, channel: &channel.uri, is_only_way };
        let config: &UnicastConfig = channel.config.unicast()?;
        let (trail, carriers) = (Mutex::default(), Arc::clone(&self.carriers.borrow()));
        let errand = Errand {
            bearer: &UnicastBearer::new(config, &self.directory, self.carriers.clone()),
            parcel: &Parcel::new(cargo, &self.directory).await.ok()?,
            address: &address,
            terminal: self.directory.terminal(&address, push.channel.as_str()).await.ok()?,
            method,
            valid_until,
            progress: None,
            trail: &trail,
        };
        let attempt = match carrier {
            Carrier::Wsp => carriers.wsp.as_ref()?.carry(&errand, &carriers).await,
            _ => carriers.http.as_ref()?.carry(&errand, &carriers, false).await,
        };
        let Trail { offered, flaw, .. } = lock(&trail).clone();
        Some(Account { result: attempt.into(), offered, flaw })
    }
}
