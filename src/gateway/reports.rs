//! Ties reception reports to clients and pushes, and stores them.
//!
//! Whatever arrives while one batch is being written goes into the next, so the cost of a query and
//! of a sync to disk is shared by up to a thousand reports.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};

use super::dispatch::Dispatcher;
use super::fleet::Reported;
use super::register::{is_ours, is_secret_of};
use super::{Core, Refusal};
use crate::proto::limits;
use crate::proto::mbms::report::{Report, Statistics};
use crate::proto::push::registration::Identity;
use crate::store::{Credentials, PushId, Store, StoreError, Tidings};

/// More than there can be connections, so only repairs that have ended add to those.
pub(super) const QUEUE: usize = 8192;
const BATCH: usize = 1024;

/// What a request shows of who made it.
#[derive(Clone)]
pub(crate) struct Origin {
    pub(crate) channel: String,
    pub(crate) address: IpAddr,
    pub(crate) account: Option<String>,
    pub(crate) identity: Option<Identity>,
}

pub(super) enum Tiding {
    Reports(Origin, Vec<Report>, oneshot::Sender<Result<(), Refusal>>),
    Repair(Origin, PushId, u64),
}

/// Counts as one repair under way while it lives.
pub(crate) struct RepairPermit {
    _count: Arc<()>,
}

impl Core {
    pub(crate) fn admit_repair(&self) -> Result<RepairPermit, Refusal> {
        let (permit, limit) = (
            RepairPermit { _count: Arc::clone(&self.repairs) },
            self.setup().config.limits.repairs,
        );
        match Arc::strong_count(&self.repairs) - 1 <= limit as usize {
            true => Ok(permit),
            false => Err(Refusal::Busy(format!("{limit} repairs are under way (limits.repairs)"))),
        }
    }

    /// Returns once the reports are on disk. Those that speak for no member or about no push of
    /// the channel are passed over.
    pub(crate) async fn report(&self, origin: Origin, reports: Vec<Report>) -> Result<(), Refusal> {
        if reports.iter().map(|report| report.files.len().max(1)).sum::<usize>()
            > limits::REPORT_FILES.get()
        {
            return Err(Refusal::TooLarge(format!(
                "a request reports on at most {} files (limits.report_files)",
                limits::REPORT_FILES.get()
            )));
        }
        let busy = || Refusal::Busy("the report could not be stored; send it again".into());
        let (reply, stored) = oneshot::channel();
        self.tidings.try_send(Tiding::Reports(origin, reports, reply)).map_err(|_| busy())?;
        stored.await.map_err(|_| busy())?
    }

    pub(crate) async fn count_repair(&self, origin: Origin, push: PushId, bytes: u64) {
        let _ = self.tidings.send(Tiding::Repair(origin, push, bytes)).await; // unless it is stopping
    }
}

pub(super) async fn record(
    store: Store,
    dispatcher: Arc<Dispatcher>,
    mut queue: mpsc::Receiver<Tiding>,
) {
    let mut batch = Vec::new();
    loop {
        tokio::select! {
            biased;
            1.. = queue.recv_many(&mut batch, BATCH) => {}
            () = dispatcher.stopping.cancelled() => return,
        }
        // After a failure the replies are dropped, and the clients told to come back.
        match store_batch(&store, std::mem::take(&mut batch)).await {
            Ok(pushes) => {
                match dispatcher.post().filter(|_| !dispatcher.duty.sends() && !pushes.is_empty()) {
                    Some(post) => post.tell(&Reported(pushes.into_iter().collect())),
                    None => pushes.iter().for_each(|push| dispatcher.note_report(push)),
                }
            }
            Err(error) => tracing::error!("cannot store reports: {error}"),
        }
    }
}

/// Returns the pushes that were reported on.
async fn store_batch(store: &Store, batch: Vec<Tiding>) -> Result<HashSet<PushId>, StoreError> {
    let mut ids = Vec::new();
    for tiding in &batch {
        match tiding {
            Tiding::Reports(Origin { identity: Some(shown), .. }, ..)
            | Tiding::Repair(Origin { identity: Some(shown), .. }, ..) => ids.push(&*shown.id),
            Tiding::Reports(_, reports, _) => {
                ids.extend(reports.iter().filter_map(|r| r.client_id.as_deref()))
            }
            Tiding::Repair(..) => {}
        }
    }
    let known =
        store.credentials(&ids).await?.into_iter().map(|client| (client.id.clone(), client));
    let mut sorter = Sorter {
        store,
        known: known.collect(),
        pushes: HashMap::new(),
        tidings: Tidings::default(),
    };
    let mut replies = Vec::new();
    for tiding in batch {
        match tiding {
            Tiding::Reports(origin, _, reply) if sorter.proven(&origin).is_err() => {
                let _ = reply.send(sorter.proven(&origin).map(drop));
            }
            Tiding::Reports(origin, reports, reply) => {
                for report in reports {
                    sorter.add(&origin, report).await?;
                }
                replies.push(reply);
            }
            Tiding::Repair(origin, push, bytes) => {
                let client = sorter.speaker(&origin, None).await?;
                sorter.tidings.repairs.push((push, client, bytes));
            }
        }
    }
    store.record_tidings(&sorter.tidings).await?;
    replies.into_iter().for_each(|reply| drop(reply.send(Ok(()))));
    Ok(sorter.tidings.receipts.into_iter().map(|(push, ..)| push).collect())
}

type FileKey = (String, String, Option<[u8; 16]>, Option<String>);

struct Sorter<'a> {
    store: &'a Store,
    known: HashMap<String, Credentials>,
    pushes: HashMap<FileKey, Vec<PushId>>,
    tidings: Tidings,
}

impl Sorter<'_> {
    /// The client whose secret the request shows.
    fn proven(&self, origin: &Origin) -> Result<Option<&Credentials>, Refusal> {
        let shown = origin.identity.as_ref();
        let claim = shown.and_then(|shown| Some((shown, self.known.get(&shown.id)?)));
        claim.map(|(shown, client)| is_secret_of(client, shown).map(|()| client)).transpose()
    }

    /// The client that a request speaks for, when its report names `named`.
    async fn speaker(
        &self,
        origin: &Origin,
        named: Option<&str>,
    ) -> Result<Option<String>, StoreError> {
        let client = match named.filter(|named| is_ours(named)) {
            _ if origin.identity.is_some() => self
                .proven(origin)
                .ok()
                .flatten()
                .filter(|client| named.is_none_or(|id| id == client.id)),
            Some(id) => self.known.get(id).filter(|client| {
                !client.keeps_secret
                    && client.address == origin.address.to_string()
                    && client.account == origin.account
            }),
            // Other makers' clients go by names of their own.
            None => {
                return self
                    .store
                    .sole_member_at(&origin.channel, origin.address, origin.account.as_deref())
                    .await;
            }
        };
        Ok(client.map(|client| client.id.clone()))
    }

    async fn add(&mut self, origin: &Origin, report: Report) -> Result<(), StoreError> {
        let Some(client) = self.speaker(origin, report.client_id.as_deref()).await? else {
            return Ok(());
        };
        for file in report.files {
            let pushes = match self.pushes.entry((
                origin.channel.clone(),
                file.uri.clone(),
                file.md5,
                file.push_id.clone(),
            )) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => {
                    new.insert(self.store.reported_pushes(&origin.channel, &file).await?)
                }
            };
            let receipts = pushes.iter().map(|push| (push.clone(), client.clone(), file.received));
            self.tidings.receipts.extend(receipts);
        }
        if let Some(Statistics { received, lost }) = report.statistics {
            self.tidings.statistics.push((origin.channel.clone(), client, received, lost));
        }
        Ok(())
    }
}
