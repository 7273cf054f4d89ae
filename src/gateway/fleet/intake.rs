//! How the sender takes up pushes: those that any gateway has just stored, and those that the sender
//! before it left unfinished.

use std::sync::Arc;

use tokio::sync::Mutex;

use crate::gateway::Core;
use crate::gateway::dispatch::Order;
use crate::store::{PushId, StoreError, Term};

const PAGE: u32 = 4096;

pub(super) struct Intake {
    core: Arc<Core>,
    term: Term,
    /// Those that are in flight, though the store may not say so yet. No more are read until it does.
    unmarked: Mutex<Vec<PushId>>,
}

impl Intake {
    pub(super) fn new(core: Arc<Core>, term: Term) -> Self {
        Self { core, term, unmarked: Mutex::default() }
    }

    /// It launches each push once, wherever it fails or is dropped.
    pub(super) async fn take_up(&self) -> Result<(), StoreError> {
        let (mut unmarked, store) = (self.unmarked.lock().await, &self.core.store);
        let mut is_last = false;
        loop {
            if !unmarked.is_empty() {
                store.mark_taken(&unmarked, Some(self.term)).await?;
                unmarked.clear();
            }
            if is_last {
                return Ok(());
            }
            let records = store.untaken_pushes(self.term, PAGE).await?;
            let ids: Vec<_> = records.iter().map(|record| record.push.id.clone()).collect();
            self.core.scheduler.launch(records).await?;
            (is_last, *unmarked) = (ids.len() < PAGE as usize, ids);
        }
    }

    pub(super) async fn obey(&self, push: &PushId, order: Order) -> Result<bool, StoreError> {
        self.take_up().await?;
        match self.core.store.push(push.as_str()).await? {
            Some(record) => self.core.dispatcher.obey(&record.push, order).await,
            None => Ok(false),
        }
    }
}
