//! Opens and closes receptions as sources ask for sessions. Sessions on one address share a socket.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fmt;
use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::mpsc;

use super::capture;
use crate::flute::reception::{Activity, Clock, Feed, Output, Reception, Setup};
use crate::net::{Interface, NetError, ReceiveSocket};
use crate::proto::flute::receiver::Config;
use crate::proto::flute::{Filter, SessionId, Toi, Tuning};
use crate::proto::push::ChannelUri;

pub(super) enum Message {
    Output(Output),
    /// A socket has closed, after dropping this many packets.
    Dropped(u64),
    Warning(String),
}

/// A session that the client has begun to listen to.
#[derive(Clone, Debug)]
pub struct Listening {
    tuning: Tuning,
    interfaces: Vec<String>,
}

impl fmt::Display for Listening {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.tuning)?;
        if self.interfaces.is_empty() {
            Ok(())
        } else {
            write!(f, " on {}", self.interfaces.join(", "))
        }
    }
}

/// The address, and the source of a source-specific join.
type Key = (SocketAddr, Option<IpAddr>);

fn key(Tuning { destination, filter }: &Tuning) -> Key {
    (*destination, filter.source.filter(|_| destination.ip().is_multicast()))
}

struct Subscription {
    source: usize,
    tuning: Tuning,
    channel: Option<ChannelUri>,
}

struct Post {
    socket: Arc<ReceiveSocket>,
    reception: Reception,
}

impl Drop for Post {
    fn drop(&mut self) {
        self.socket.stop();
    }
}

#[derive(Default)]
struct State {
    subscriptions: Vec<Subscription>,
    posts: HashMap<Key, Post>,
    replays: Vec<Reception>,
    /// Receptions whose ending has yet to be taken from the queue.
    running: usize,
    stopped: bool,
}

impl State {
    fn receptions(&self) -> impl Iterator<Item = &Reception> {
        self.posts.values().map(|post| &post.reception).chain(&self.replays)
    }
}

pub(super) struct Tuner {
    config: Config,
    interface: Option<Interface>,
    folder: PathBuf,
    messages: mpsc::Sender<Message>,
    state: Mutex<State>,
}

impl Tuner {
    pub(super) fn new(
        config: Config,
        interface: Option<Interface>,
        folder: PathBuf,
        messages: mpsc::Sender<Message>,
    ) -> Self {
        let state = Mutex::default();
        Self { config, interface, folder, messages, state }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) async fn warn(&self, warning: String) {
        let _ = self.messages.send(Message::Warning(warning)).await; // the client may be gone
    }

    /// Makes `sessions` the ones that `source` listens to. After an error it keeps those it had.
    pub(super) fn tune(
        &self,
        source: usize,
        sessions: &[Tuning],
        channel: Option<&ChannelUri>,
    ) -> Result<Vec<Listening>, NetError> {
        let mut state = self.state();
        if state.stopped {
            return Ok(Vec::new());
        }
        let listening = sessions.iter().map(|&tuning| {
            if let Entry::Vacant(place) = state.posts.entry(key(&tuning)) {
                place.insert(self.open(&tuning)?);
                state.running += 1;
            }
            let interfaces = state.posts[&key(&tuning)].socket.joined().to_vec();
            Ok(Listening { tuning, interfaces })
        });
        let listening = listening.collect::<Result<Vec<_>, NetError>>();

        let State { subscriptions, posts, .. } = &mut *state;
        if listening.is_ok() {
            subscriptions.retain(|subscription| subscription.source != source);
            subscriptions.extend(sessions.iter().map(|&tuning| Subscription {
                source,
                tuning,
                channel: channel.cloned(),
            }));
        }
        posts.retain(|post_key, post| {
            let here =
                subscriptions.iter().map(|s| s.tuning).filter(|tuning| key(tuning) == *post_key);
            let filters: Vec<_> = here.map(|tuning| tuning.filter).collect();
            let wanted = !filters.is_empty();
            post.reception.set_filters(filters);
            wanted
        });
        listening
    }

    fn open(&self, tuning: &Tuning) -> Result<Post, NetError> {
        let (address, source) = key(tuning);
        let socket = Arc::new(ReceiveSocket::open(address, self.interface.as_ref(), source)?);
        let (reader, messages) = (Arc::clone(&socket), self.messages.clone());
        let reception = self.start(Clock::System, tuning.filter, move |feed| {
            let mut sent = reader.parcels().map(|parcel| parcel.map(|parcel| feed.send(parcel)));
            let end = sent.find(|sent| !matches!(sent, Ok(true))).transpose();
            let _ = messages.blocking_send(Message::Dropped(reader.dropped()));
            end.map(drop).map_err(|error| format!("cannot read from {address}: {error}"))
        })?;
        Ok(Post { socket, reception })
    }

    pub(super) fn replay(
        self: &Arc<Self>,
        path: PathBuf,
        file: impl Read + Send + 'static,
    ) -> Result<(), NetError> {
        let tuner = Arc::downgrade(self);
        let reception = self.start(Clock::Parcels, Filter::default(), move |feed| {
            let is_wanted = || tuner.upgrade().is_some_and(|tuner| !tuner.state().stopped);
            let replayed = capture::replay(file, |parcel| is_wanted() && feed.send(parcel));
            replayed.map_err(|error| format!("{}: {error}", path.display()))
        })?;
        let mut state = self.state();
        state.replays.push(reception);
        state.running += 1;
        Ok(())
    }

    fn start(
        &self,
        clock: Clock,
        filter: Filter,
        input: impl FnOnce(&Feed) -> Result<(), String> + Send + 'static,
    ) -> Result<Reception, NetError> {
        let setup = Setup {
            config: self.config,
            clock,
            filters: vec![filter],
            folder: self.folder.clone(),
        };
        let messages = self.messages.clone();
        Reception::start(setup, input, move |output| {
            messages.blocking_send(Message::Output(output)).is_ok()
        })
    }

    /// The registered channel that a session belongs to.
    pub(super) fn channel_of(&self, session: &SessionId) -> Option<ChannelUri> {
        let state = self.state();
        let mut matching = state.subscriptions.iter().filter(|Subscription { tuning, .. }| {
            tuning.destination == session.destination && tuning.filter.matches(session)
        });
        matching.find_map(|subscription| subscription.channel.clone())
    }

    pub(super) fn activity(&self) -> Vec<Activity> {
        self.state().receptions().map(Reception::activity).collect()
    }

    /// Has a file that could not be delivered received again.
    pub(super) fn take_back(&self, session: SessionId, toi: Toi) {
        self.state().receptions().for_each(|reception| reception.take_back(session, toi));
    }

    pub(super) fn is_running(&self) -> bool {
        self.state().running > 0
    }

    pub(super) fn note_ending(&self) {
        self.state().running -= 1;
    }

    /// Every reception finishes what it has, and then ends.
    pub(super) fn stop(&self) {
        let mut state = self.state();
        state.stopped = true;
        state.posts.clear();
    }
}
