//! Opens and closes receptions as sources ask for sessions, and as their schedules say. Sessions on
//! one address share a socket.

mod post;
mod subscription;

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::io::Read;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use std::time::Duration;

use chrono::Utc;
use tokio::sync::{Notify, mpsc};

use super::ClientOptions;
use super::bcast::Admission;
use super::care::{Care, Desk};
use super::intake::Arrival;
use crate::flute::reception::{Activity, Output, Reception};
use crate::flute::unfinished::Unfinished;
use crate::net::{Hosts, NetError, sleep_until};
use crate::proto::flute::{Filter, SessionId, Toi};
use crate::proto::mbms::directory::Service;
use crate::proto::time::Time;
use post::{Key, Post, Site, key};
pub use subscription::Listening;
pub(super) use subscription::{Patron, Subscription, stated_channel};

const REVIEW_INTERVAL: Duration = Duration::from_secs(1);

pub(super) enum Message {
    Output(Output),
    Arrived(Box<Arrival>),
    /// A socket has closed, after dropping this many packets.
    Dropped(u64),
    Tuned(Listening),
    Warning(String),
}

#[derive(Default)]
struct State {
    subscriptions: Vec<Subscription>,
    posts: HashMap<Key, Post>,
    replays: Vec<Reception>,
    /// Receptions whose ending has yet to be taken from the queue.
    running: usize,
    /// Pushes may come though there is no session now.
    expecting: bool,
    hears_cells: bool,
    stopped: bool,
}

impl State {
    fn receptions(&self) -> impl Iterator<Item = &Reception> {
        self.posts.values().map(|post| &post.reception).chain(&self.replays)
    }
}

/// What came of tuning to each session.
#[derive(Default)]
pub(super) struct Tuned {
    /// Those that the source did not have before.
    pub(super) new: Vec<Listening>,
    pub(super) errors: Vec<NetError>,
}

pub(super) struct Tuner {
    site: Site,
    pub(super) whitelist: Hosts,
    pub(super) desk: Arc<Desk>,
    state: Mutex<State>,
    retuned: Notify,
}

impl Tuner {
    pub(super) fn new(
        options: &ClientOptions,
        whitelist: Hosts,
        unfinished: Unfinished,
        desk: Desk,
    ) -> Self {
        let (config, interface, messages) =
            (options.receiver(), options.interface.clone(), desk.messages.clone());
        let (state, retuned) = Default::default();
        Self {
            site: Site { config, interface, unfinished, messages },
            whitelist,
            desk: Arc::new(desk),
            state,
            retuned,
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn messages(&self) -> &mpsc::Sender<Message> {
        &self.site.messages
    }

    /// Makes `services` the ones that a source listens to. After an error it keeps those it had.
    pub(super) fn tune(
        &self,
        patron: &Patron,
        services: Vec<Service>,
    ) -> Result<Vec<Listening>, NetError> {
        let mut state = self.state();
        let opened = services.iter().try_for_each(|service| self.open(&mut state, service));
        let tuned = opened.map(|()| self.subscribe(&mut state, patron, services));
        self.apply(&mut state);
        tuned
    }

    /// As [`Self::tune`], but with those of `services` that can be had.
    pub(super) fn tune_some(&self, patron: &Patron, mut services: Vec<Service>) -> Tuned {
        let (mut state, mut errors) = (self.state(), Vec::new());
        state.expecting = true;
        services
            .retain(|service| self.open(&mut state, service).map_err(|e| errors.push(e)).is_ok());
        let new = self.subscribe(&mut state, patron, services);
        self.apply(&mut state);
        Tuned { new, errors }
    }

    fn open(&self, state: &mut State, service: &Service) -> Result<(), NetError> {
        if let (false, Entry::Vacant(place)) =
            (state.stopped, state.posts.entry(key(&service.tuning)))
        {
            place.insert(self.site.open(key(&service.tuning))?);
            state.running += 1;
        }
        Ok(())
    }

    fn subscribe(
        &self,
        state: &mut State,
        patron: &Patron,
        services: Vec<Service>,
    ) -> Vec<Listening> {
        if state.stopped {
            return Vec::new();
        }
        let before: Vec<_> =
            state.subscriptions.extract_if(.., |s| s.patron.number == patron.number).collect();
        let mut new = Vec::new();
        for service in services {
            let post = &state.posts[&key(&service.tuning)];
            let old = before.iter().find(|old| old.service.tuning == service.tuning);
            if old.is_none() {
                new.push(Listening::new(&service, post.socket.interfaces()));
            }
            let care = match old.filter(|old| old.service.procedures == service.procedures) {
                Some(old) => old.care.clone(),
                None => {
                    Care::start(&self.desk, &service, patron.login.clone(), post.reception.remote())
                }
            };
            let is_open = old.is_some_and(|old| old.is_open);
            state.subscriptions.push(Subscription {
                patron: patron.clone(),
                service,
                care,
                is_open,
            });
        }
        self.retuned.notify_one();
        new
    }

    /// Sets every socket as the subscriptions want it now, and returns when that next changes.
    /// Outside its windows a reception is kept, with its unfinished files, but its group is left.
    fn apply(&self, state: &mut State) -> Option<Time> {
        let (State { subscriptions, posts, .. }, now) = (state, Utc::now());
        let mut next = None::<Time>;
        posts.retain(|&post_key, post| {
            let (mut used, mut open, mut ended) =
                (false, Vec::<(Filter, Admission)>::new(), Vec::new());
            for subscription in
                subscriptions.iter_mut().filter(|s| key(&s.service.tuning) == post_key)
            {
                let ((is_open, until), filter) =
                    (subscription.window(now), subscription.service.tuning.filter);
                match (std::mem::replace(&mut subscription.is_open, is_open), is_open) {
                    (_, true) => open.push((filter, subscription.admission(&self.whitelist))),
                    (true, false) => ended.push(filter),
                    (false, false) => {}
                }
                (used, next) = (true, next.into_iter().chain(until).min());
            }
            if used && let Err(error) = post.socket.set_joined(!open.is_empty()) {
                let _ = self.site.messages.try_send(Message::Warning(error.to_string()));
            }
            post.reception.remote().tell(move |receiver| {
                ended.into_iter().for_each(|filter| receiver.end_deliveries(filter));
                receiver.set_filters(open.iter().map(|(filter, _)| *filter).collect());
                receiver.set_gate(Box::new(move |session, file| {
                    let mut rules =
                        open.iter().filter(|(filter, _)| filter.matches(session)).peekable();
                    rules.peek().is_none()
                        || rules.any(|(_, admission)| admission.admits(&file.location))
                }));
            });
            used
        });
        next
    }

    /// Follows the schedules, for ever.
    pub(super) async fn keep_windows(&self) {
        loop {
            let next = self.apply(&mut self.state());
            tokio::select! {
                () = sleep_until(next.unwrap_or(Time::MAX_UTC)) => {}
                () = self.retuned.notified() => {}
            }
        }
    }

    /// Follows the interfaces, for ever.
    pub(super) async fn watch_interfaces(&self) {
        loop {
            tokio::time::sleep(REVIEW_INTERVAL).await;
            let changes: BTreeSet<_> = self
                .state()
                .posts
                .values()
                .flat_map(|post| post.socket.review_interfaces())
                .collect();
            for (name, is_running) in changes {
                let news = if is_running {
                    "is up again"
                } else {
                    "is down, or has no carrier; still listening"
                };
                let _ = self.site.messages.try_send(Message::Warning(format!("{name} {news}")));
            }
        }
    }

    pub(super) fn replay(
        self: &Arc<Self>,
        path: PathBuf,
        file: impl Read + Send + 'static,
    ) -> Result<(), NetError> {
        let (tuner, whitelist) = (Arc::downgrade(self), self.whitelist.clone());
        let is_wanted = move || tuner.upgrade().is_some_and(|tuner| !tuner.state().stopped);
        let gate = Box::new(move |_: &_, file: &crate::proto::flute::fdt::File| {
            whitelist.is_empty() || whitelist.has(&file.location)
        });
        let reception = self.site.replay(path, file, gate, is_wanted)?;
        let mut state = self.state();
        state.replays.push(reception);
        state.running += 1;
        Ok(())
    }

    /// What `pick` makes of each subscription that covers a session.
    pub(super) fn of_session<T>(
        &self,
        session: &SessionId,
        pick: impl FnMut(&Subscription) -> Option<T>,
    ) -> Vec<T> {
        self.state().subscriptions.iter().filter(|s| s.covers(session)).filter_map(pick).collect()
    }

    pub(super) fn activity(&self) -> Vec<Activity> {
        self.state().receptions().map(Reception::activity).collect()
    }

    /// Has a file that could not be delivered received again.
    pub(super) fn take_back(&self, session: SessionId, toi: Toi) {
        for reception in self.state().receptions() {
            reception.remote().tell(move |receiver| receiver.take_back(session, toi));
        }
    }

    pub(super) fn expect(&self) {
        self.state().expecting = true;
    }

    pub(super) fn expect_cell_broadcasts(&self) {
        let mut state = self.state();
        (state.expecting, state.hears_cells) = (true, true);
    }

    pub(super) fn hears_cells(&self) -> bool {
        self.state().hears_cells
    }

    pub(super) fn is_running(&self) -> bool {
        let state = self.state();
        state.running > 0 || (state.expecting && !state.stopped)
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

    /// Ends the subscriptions, which has their last reports sent at once.
    pub(super) fn unsubscribe_all(&self) {
        self.state().subscriptions.clear();
    }
}
