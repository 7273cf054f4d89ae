//! Letters between gateways, which need no way to each other but the database.
//!
//! Each gateway says every second which kinds of letter it takes. One that has lost its connection
//! comes back as a new peer, so a letter is lost only if the peers change, and all see that.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::{Notify, oneshot, watch};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::lease::PATIENCE;
use crate::net::{self, lock};

/// Gateways of different versions meet during an upgrade, so a topic keeps its form for good.
pub(crate) trait Letter: Serialize + DeserializeOwned + 'static {
    const TOPIC: &'static str;
    type Answer: Serialize + DeserializeOwned;
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Peer(u64);

#[derive(Serialize, Deserialize)]
pub(super) enum Message {
    Hello { topics: Vec<String> },
    Bye,
    Notice { topic: String, body: Value },
    Question { to: Peer, call: u64, topic: String, body: Value },
    Answer { to: Peer, call: u64, body: Option<[Value; 1]> },
    HangUp { to: Peer, call: u64 },
}

type Handler = Arc<dyn Fn(Value) -> Option<BoxFuture<'static, Value>> + Send + Sync>;

#[derive(Default)]
struct State {
    /// `None` while it has no connection.
    me: Option<Peer>,
    /// With itself. Each has when it was last heard, and its topics.
    peers: HashMap<Peer, (Instant, Vec<String>)>,
    outbox: Vec<Message>,
    handlers: HashMap<&'static str, Handler>,
    calls: u64,
    asked: HashMap<u64, (Peer, oneshot::Sender<Value>)>,
    answering: HashMap<(Peer, u64), AbortOnDropHandle<()>>,
}

#[derive(Default)]
struct Office {
    state: Mutex<State>,
    posted: Notify,
    upsets: watch::Sender<()>,
}

#[derive(Clone, Default)]
pub(crate) struct Post(Arc<Office>);

/// Letters of its kind are taken while it lives.
pub(crate) struct Subscription(Post, &'static str, Handler);

impl Drop for Subscription {
    fn drop(&mut self) {
        let Self(post, topic, handler) = self;
        post.state().handlers.retain(|its, current| its != topic || !Arc::ptr_eq(current, handler));
        post.greet();
    }
}

/// Dropping it tells the other side to stop.
struct Call<'a>(&'a Post, u64);

impl Drop for Call<'_> {
    fn drop(&mut self) {
        let unanswered = self.0.state().asked.remove(&self.1);
        unanswered.inspect(|&(to, _)| self.0.send(Message::HangUp { to, call: self.1 }));
    }
}

impl Post {
    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.0.state)
    }

    fn send(&self, message: Message) {
        let mut state = self.state();
        if state.me.is_some() {
            state.outbox.push(message);
            self.0.posted.notify_one();
        }
    }

    /// It changes with the peers and their topics, which is when a notice may have been missed.
    pub(crate) fn upsets(&self) -> watch::Receiver<()> {
        self.0.upsets.subscribe()
    }

    /// `handler` is called in the order of the letters, and its futures run side by side.
    pub(crate) fn subscribe<L: Letter, F>(
        &self,
        handler: impl Fn(L) -> F + Send + Sync + 'static,
    ) -> Subscription
    where
        F: Future<Output = L::Answer> + Send + 'static,
    {
        let handler: Handler = Arc::new(move |body| {
            Some(handler(serde_json::from_value(body).ok()?).map(|answer| json!(answer)).boxed())
        });
        let _replaced = self.state().handlers.insert(L::TOPIC, Arc::clone(&handler));
        self.greet();
        Subscription(self.clone(), L::TOPIC, handler)
    }

    /// The gateways that take a kind of letter, of which this may be one.
    pub(crate) fn takers<L: Letter>(&self) -> Vec<Peer> {
        let peers = &self.state().peers;
        peers
            .iter()
            .filter(|(_, (_, topics))| topics.iter().any(|topic| topic == L::TOPIC))
            .map(|(&peer, _)| peer)
            .collect()
    }

    pub(crate) fn other_takers<L: Letter>(&self) -> Vec<Peer> {
        let me = self.state().me;
        self.takers::<L>().into_iter().filter(|&peer| Some(peer) != me).collect()
    }

    /// To all that take it, this gateway too.
    pub(crate) fn tell<L: Letter>(&self, letter: &L) {
        self.send(Message::Notice { topic: L::TOPIC.into(), body: json!(letter) });
    }

    /// `None` if the peer goes away first, or does not take the letter.
    pub(crate) async fn ask<L: Letter>(&self, to: Peer, letter: &L) -> Option<L::Answer> {
        let (reply, answer) = oneshot::channel();
        let call = {
            let mut state = self.state();
            state.peers.get(&to)?;
            let call = state.calls;
            state.calls += 1;
            state.asked.insert(call, (to, reply));
            Call(self, call)
        };
        self.send(Message::Question {
            to,
            call: call.1,
            topic: L::TOPIC.into(),
            body: json!(letter),
        });
        serde_json::from_value(answer.await.ok()?).ok()
    }

    /// Returns once the others have been told.
    pub(super) async fn leave(&self) {
        let mut upsets = self.upsets();
        self.send(Message::Bye);
        while self.state().me.is_some() {
            let _ = upsets.changed().await;
        }
    }

    pub(super) fn greet(&self) {
        let mut topics: Vec<_> =
            self.state().handlers.keys().map(|&topic| topic.to_owned()).collect();
        topics.sort();
        self.send(Message::Hello { topics });
    }

    /// For each new connection. Returns the name that it goes by.
    pub(super) fn connect(&self) -> Peer {
        *self.state().me.insert(Peer(u64::from_le_bytes(net::random())))
    }

    pub(super) fn disconnect(&self) {
        let mut state = self.state();
        (state.me, state.outbox) = Default::default();
        drop(state);
        self.forget(|_, _| true);
        self.0.upsets.send_replace(());
    }

    pub(super) fn forget_silent(&self) {
        self.forget(|_, heard| heard.elapsed() > PATIENCE);
    }

    fn forget(&self, is_gone: impl Fn(Peer, Instant) -> bool) {
        let State { peers, asked, answering, .. } = &mut *self.state();
        if peers.extract_if(|&peer, &mut (heard, _)| is_gone(peer, heard)).count() > 0 {
            asked.retain(|_, (peer, _)| peers.contains_key(peer));
            answering.retain(|(peer, _), _| peers.contains_key(peer));
            self.0.upsets.send_replace(());
        }
    }

    /// Waits until there is something to send.
    pub(super) async fn collect(&self) -> Vec<Message> {
        self.0.posted.notified().await;
        std::mem::take(&mut self.state().outbox)
    }

    pub(super) fn receive(&self, from: Peer, message: Message) {
        let me = self.state().me;
        let handle = |topic: &str, body| {
            let handler = self.state().handlers.get(topic).cloned();
            handler?(body)
        };
        match message {
            Message::Hello { topics } => {
                let before = self.state().peers.insert(from, (Instant::now(), topics.clone()));
                if before.is_none() {
                    self.greet();
                }
                self.0.upsets.send_if_modified(|()| before.is_none_or(|(_, old)| old != topics));
            }
            Message::Bye if Some(from) == me => self.disconnect(),
            Message::Bye => self.forget(|peer, _| peer == from),
            Message::Notice { topic, body } => drop(handle(&topic, body).map(tokio::spawn)),
            Message::Question { to, call, topic, body } if Some(to) == me => {
                let (work, post) = (handle(&topic, body), self.clone());
                // Held, so that the task cannot end before it is listed.
                let mut state = self.state();
                let task = tokio::spawn(async move {
                    let body =
                        futures_util::future::OptionFuture::from(work).await.map(|body| [body]);
                    post.send(Message::Answer { to: from, call, body });
                    post.state().answering.remove(&(from, call));
                });
                state.answering.insert((from, call), AbortOnDropHandle::new(task));
            }
            Message::Answer { to, call, body } if Some(to) == me => {
                if let (Some((_, reply)), Some([body])) = (self.state().asked.remove(&call), body) {
                    let _ = reply.send(body); // it may just have hung up
                }
            }
            Message::HangUp { to, call } if Some(to) == me => {
                drop(self.state().answering.remove(&(from, call)))
            }
            _ => {}
        }
    }
}
