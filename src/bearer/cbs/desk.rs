//! The board of broadcasts, as bearers and links share it, and its copy in the store.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use chrono::Utc;
use tokio::sync::watch;

use crate::proto::cbs::cbsp::Frame;
use crate::proto::cbs::{Agenda, Board, Broadcast, Step};
use crate::store::{Store, StoreError};

const SWEEP: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct State {
    pub(super) board: Board,
    /// By centre.
    pub(super) healths: HashMap<String, crate::net::Health>,
    /// For each push that waits for its broadcast: a signal that the store has news of that.
    watchers: HashMap<String, watch::Sender<()>>,
}

pub(super) struct Desk {
    pub(super) store: Store,
    /// It is added to every message code.
    pub(super) first_code: u16,
    state: Mutex<State>,
    /// A signal for the links.
    work: watch::Sender<()>,
    /// What the store has yet to take, each with whether it is open. Held while storing.
    unsaved: tokio::sync::Mutex<Vec<(String, Broadcast, bool)>>,
}

impl Desk {
    pub(super) async fn open(store: Store) -> Result<Self, StoreError> {
        let (mut state, now) = (State::default(), Utc::now());
        for (key, broadcast) in store.recover_broadcasts(now).await? {
            state.board.add(&key, broadcast, now);
        }
        let first_code = store.reserve("first cell code", 0).await?.start as u16;
        Ok(Self { first_code, state: state.into(), ..Self::empty(store) })
    }

    pub(super) fn empty(store: Store) -> Self {
        let (first_code, state, work, unsaved) = Default::default();
        Self { store, first_code, state, work, unsaved }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Changes the board, stores that, and tells those whom it concerns.
    pub(super) async fn change<T>(&self, change: impl FnOnce(&mut Board) -> T) -> T {
        let result = change(&mut self.state().board);
        self.work.send_replace(());
        self.save(false).await;
        result
    }

    /// A failing store holds nothing up: a KILL must go out, and the next call tries again.
    async fn save(&self, sweep: bool) {
        let mut unsaved = self.unsaved.lock().await;
        let (changed, over) = {
            let (board, now) = (&mut self.state().board, Utc::now());
            (board.changes(), if sweep { board.sweep(now) } else { Vec::new() })
        };
        let was_failing = !unsaved.is_empty();
        for (list, is_open) in [(changed, true), (over, false)] {
            if was_failing {
                unsaved.retain(|(key, ..)| list.iter().all(|(newer, _)| newer != key));
            }
            unsaved.extend(list.into_iter().map(|(key, broadcast)| (key, broadcast, is_open)));
        }
        if unsaved.is_empty() {
            return;
        }
        let result = self.store.put_broadcasts(&unsaved, Utc::now()).await;
        let state = self.state();
        unsaved
            .iter()
            .filter_map(|(key, ..)| state.watchers.get(key))
            .for_each(|watcher| watcher.send_replace(()));
        match result {
            Ok(()) => unsaved.clear(),
            Err(error) if !was_failing => {
                tracing::error!("cannot store the state of cell broadcasts: {error}")
            }
            Err(_) => {}
        }
    }

    /// Runs for ever.
    pub(super) async fn sweep(&self) {
        loop {
            tokio::time::sleep(SWEEP).await;
            self.save(true).await;
        }
    }

    /// Once the result is dropped, the broadcast is no longer awaited.
    pub(super) fn watch<'a>(&'a self, key: &'a str) -> Watch<'a> {
        let (sender, news) = watch::channel(());
        self.state().watchers.insert(key.into(), sender);
        Watch { desk: self, key, news }
    }

    /// Waits for what a controller should be asked next. It is safe to drop the future.
    pub(super) async fn next_request(&self, agenda: &mut Agenda) -> (String, Box<Frame>) {
        let mut work = self.work.subscribe();
        loop {
            let step = agenda.next(&mut self.state().board, Utc::now());
            match step {
                Step::Ask(key, frame) => return (key, frame),
                Step::Wait(until) => tokio::select! {
                    () = crate::net::sleep_until(until) => {}
                    _ = work.changed() => {}
                },
            }
        }
    }

    /// For before a request is sent, so that no crash hides a write that may have had its effect.
    pub(super) async fn flush(&self) {
        self.save(false).await;
    }

    /// Logs a trouble that is new, and its end.
    pub(super) fn set_trouble(&self, centre: &str, trouble: Option<String>) {
        let mut state = self.state();
        state.healths.get(centre).inspect(|health| health.set_trouble(trouble.clone()));
        let Some(known) =
            state.board.centres.get_mut(centre).filter(|known| known.trouble != trouble)
        else {
            return;
        };
        match &trouble {
            Some(trouble) => tracing::warn!(centre, "{trouble}"),
            None => tracing::info!(centre, "the link is up"),
        }
        known.trouble = trouble;
        state.watchers.values().for_each(|watcher| watcher.send_replace(()));
    }
}

pub(super) struct Watch<'a> {
    desk: &'a Desk,
    key: &'a str,
    news: watch::Receiver<()>,
}

impl Watch<'_> {
    pub(super) fn look<T>(&self, look: impl FnOnce(&Board, &Broadcast) -> T) -> Option<T> {
        let board = &self.desk.state().board;
        board.get(self.key).map(|broadcast| look(board, broadcast))
    }

    pub(super) async fn changed(&mut self) {
        let _ = self.news.changed().await; // the sender lives as long as this
    }

    pub(super) async fn until(&mut self, holds: impl Fn(&Board, &Broadcast) -> bool) {
        while self.look(&holds) == Some(false) {
            self.changed().await;
        }
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        let mut state = self.desk.state();
        state.watchers.remove(self.key);
        state.board.set_awaited(self.key, false);
    }
}
