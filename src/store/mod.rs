//! What outlasts the process: a database, and the content of pushes in files.

mod audience;
mod backup;
mod cbs;
mod client;
mod cluster;
mod content;
mod enrolment;
mod error;
mod journal;
mod listing;
mod marks;
mod mms;
mod object;
mod push;
mod recipient;
mod retention;
mod schema;
mod script;
mod session;
mod sip;
mod sql;
#[cfg(test)]
mod tests;
mod ticket;
mod ticket_index;
mod transfer;
mod unicast;
mod verdict;

use std::collections::HashMap;
use std::fs::OpenOptions;
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::atomic::AtomicI64;
use std::sync::{Arc, Mutex};

use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions};
use tokio::sync::mpsc;

use crate::config::SharedConfig;
use crate::proto::time::Time;
use crate::proto::units::InvalidValue;
pub(crate) use audience::{Audience, Reach};
pub(crate) use backup::back_up;
pub(crate) use client::{Credentials, Declaration, Member, Registration};
#[cfg(any(test, fuzzing))]
pub(crate) use cluster::fuzz;
pub(crate) use cluster::{Cluster, Letter, Post, SessionLock, Subscription, Term};
pub(crate) use content::Content;
use content::Shelf;
pub(crate) use error::StoreError;
pub(crate) use listing::Listing;
pub(crate) use mms::MmsAnswer;
pub(crate) use object::{SentObject, Wanted};
pub(crate) use push::{NewPush, Push, PushId, PushRecord, PushState, Service, Tally, Timing};
pub(crate) use recipient::{Recipient, RecipientState, Tidings};
pub(crate) use session::{Session, SessionState, Terms, Totals};
use sql::{Database, Direct, Row};
pub(crate) use ticket::{Protocol, Ticket, Ticketed};
use ticket_index::TicketIndex;
pub(crate) use transfer::migrate;
pub(crate) use unicast::{MemberOutcome, SmsPart, Whereabouts};
pub(crate) use verdict::{Carriage, Update, Verdict};

const DATABASE: &str = "pushcast.db";
/// How many each of sqlx's connections keeps prepared.
const STATEMENTS: usize = 200;
/// For every connection to SQLite.
const PRAGMAS: [(&str, &str); 4] = [
    ("synchronous", "full"),
    // In KiB. Members' IDs are random, so a batch touches pages all over.
    ("cache_size", "-16384"),
    ("wal_autocheckpoint", "8192"),
    // In bytes. The log would keep the size that a migration has given it.
    ("journal_size_limit", "67108864"),
];
/// A writer would make and remove a file for the undo log of each statement that changes many rows.
const WRITER_PRAGMA: (&str, &str) = ("temp_store", "memory");
/// Enough for one group. A commit that has split a page walks the whole cache, and for the journal
/// that costs more than a large one saves.
const JOURNAL_PRAGMA: (&str, &str) = ("cache_size", "-512");

#[derive(Clone)]
pub(crate) struct Store {
    writer: Database,
    readers: Database,
    shelf: Arc<Shelf>,
    cluster: Option<Arc<Cluster>>,
    /// The rows of `client`, which a database could count only by reading them.
    clients: Arc<AtomicI64>,
    enrolments: mpsc::Sender<enrolment::Enrolment>,
    journal: journal::Journal,
    /// For SQLite.
    tickets: Option<Arc<TicketIndex>>,
    /// Each channel's highest `object.turn`, which every member keeps asking about.
    turns: Arc<Mutex<HashMap<String, u64>>>,
}

impl Store {
    /// Opens the store in `folder`, making or migrating it, and clears away what a crash left.
    pub(crate) async fn open(folder: &Path) -> Result<Self, StoreError> {
        let shelf = Shelf::own(folder)?;
        // SQLite would let others read it, and gives its further files the mode of this one.
        let path = folder.join(DATABASE);
        if !path.exists() {
            OpenOptions::new().append(true).create(true).mode(0o600).open(&path)?;
        }
        let options = SqliteConnectOptions::new()
            .filename(&path)
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .statement_cache_capacity(STATEMENTS);
        let with = |options: SqliteConnectOptions, (name, value)| options.pragma(name, value);
        let options = PRAGMAS.into_iter().fold(options, with);
        // A file cannot drop a connection, so there is nothing to test before each use.
        let pool = |size| SqlitePoolOptions::new().max_connections(size).test_before_acquire(false);
        let writer = pool(1).connect_with(with(options.clone(), WRITER_PRAGMA)).await?;
        schema::sqlite().run(&writer).await?;
        let pragmas = [&PRAGMAS[..], &[WRITER_PRAGMA, JOURNAL_PRAGMA]].concat();
        let mut direct = Direct::open(&path, &pragmas, script::STATEMENTS)?;
        let tickets = TicketIndex::open(&mut direct)?;
        let databases = [
            Database::sqlite_writer(writer, direct),
            Database::sqlite_reader(pool(4).connect_lazy_with(options)),
        ];
        let store = Self::new(databases, shelf, Some(tickets.into()), None).await?;
        store.sweep_folder().await?;
        Ok(store)
    }

    /// Opens a store that other gateways may be using. `folder` is for this one's own files.
    pub(crate) async fn open_shared(
        folder: &Path,
        config: &SharedConfig,
    ) -> Result<Self, StoreError> {
        Self::join(folder, config, !folder.join(DATABASE).exists()).await
    }

    /// Unless it `may_be_new`, the database must have had a sender, or a whole store moved into it.
    async fn join(
        folder: &Path,
        config: &SharedConfig,
        may_be_new: bool,
    ) -> Result<Self, StoreError> {
        let cluster = Cluster::join(&config.database).await?;
        let (databases, shelf) = (
            [true, false].map(|writes| cluster.database(writes)),
            Shelf::shared(folder, &config.content)?,
        );
        let is_used = sql::query_scalar::<bool>(
            "SELECT term > 0 OR EXISTS (SELECT 1 FROM push) OR EXISTS (SELECT 1 FROM session) OR EXISTS (SELECT 1 FROM client) FROM store",
        );
        if !may_be_new && !is_used.fetch_one(&databases[1]).await? {
            cluster.leave().await;
            return Err(StoreError::NotMigrated);
        }
        shelf.claim(&databases[0], &cluster.store_id).await?;
        Self::new(databases, shelf, None, Some(cluster)).await
    }

    async fn new(
        [writer, readers]: [Database; 2],
        shelf: Shelf,
        tickets: Option<Arc<TicketIndex>>,
        cluster: Option<Cluster>,
    ) -> Result<Self, StoreError> {
        let (clients, turns) = Default::default();
        let store = Self {
            journal: journal::Journal::start(writer.clone(), tickets.clone())?,
            tickets,
            enrolments: enrolment::start(writer.clone(), Arc::clone(&clients)),
            writer,
            readers,
            shelf: shelf.into(),
            cluster: cluster.map(Arc::new),
            clients,
            turns,
        };
        store.count_clients().await?;
        store.read_turns().await?;
        Ok(store)
    }

    pub(crate) async fn close(&self) {
        if let Some(cluster) = &self.cluster {
            cluster.leave().await;
        }
        self.readers.close().await;
        self.writer.close().await;
        let _ = self.shelf.lock.unlock(); // else it is released with the last clone
    }

    /// Fails unless something can be written.
    pub(crate) async fn probe(&self) -> Result<(), StoreError> {
        self.reserve("probes", 1).await?;
        self.shelf.probe().await
    }

    /// A folder for files that need not outlast the process.
    pub(crate) fn scratch(&self) -> PathBuf {
        self.shelf.scratch.clone()
    }

    /// Takes the next `count` numbers of a counter, which starts at 0, for good.
    pub(crate) async fn reserve(
        &self,
        counter: &str,
        count: u32,
    ) -> Result<Range<u64>, StoreError> {
        // With RETURNING the row comes before the commit, so it takes a transaction to wait for that.
        let mut transaction = self.writer.begin().await?;
        let end: u64 = sql::query_scalar(
            "INSERT INTO counter (name, next) VALUES ($1, $2)
             ON CONFLICT (name) DO UPDATE SET next = counter.next + $2 RETURNING next",
        )
        .bind(counter)
        .bind(count)
        .fetch_one(&mut transaction)
        .await?;
        transaction.commit().await?;
        Ok(end - u64::from(count)..end)
    }
}

fn time(millis: i64) -> Time {
    Time::from_timestamp_millis(millis).unwrap_or_default()
}

fn millis(time: Time) -> i64 {
    time.timestamp_millis()
}

fn optional_time(row: &Row, column: &str) -> sqlx::Result<Option<Time>> {
    Ok(row.get::<Option<_>>(column)?.map(time))
}

fn parsed<T: FromStr<Err = InvalidValue>>(row: &Row, column: &str) -> sqlx::Result<T> {
    row.get::<&str>(column)?.parse().map_err(sqlx::Error::decode)
}
