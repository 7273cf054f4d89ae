//! What outlasts the process: a SQLite database, and the content of pushes in files.

mod audience;
mod backup;
mod cbs;
mod client;
mod content;
mod enrolment;
mod journal;
mod listing;
mod marks;
mod mms;
mod object;
mod push;
mod recipient;
mod retention;
mod session;
mod sip;
#[cfg(test)]
mod tests;
mod ticket;
mod unicast;
mod verdict;

use std::collections::HashMap;
use std::fs::{DirBuilder, File, TryLockError};
use std::io;
use std::ops::Range;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::atomic::AtomicI64;
use std::sync::{Arc, Mutex};

use sqlx::sqlite::{
    SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteRow, SqliteSynchronous,
};
use sqlx::{Row, SqlitePool};
use tokio::sync::mpsc;

use crate::proto::time::Time;
use crate::proto::units::InvalidValue;
pub(crate) use audience::{Audience, Reach};
pub(crate) use backup::back_up;
pub(crate) use client::{Credentials, Declaration, Member, Registration};
pub(crate) use content::Content;
pub(crate) use listing::Listing;
pub(crate) use mms::MmsAnswer;
pub(crate) use object::{SentObject, Wanted};
pub(crate) use push::{NewPush, Push, PushId, PushRecord, PushState, Service, Tally, Timing};
pub(crate) use recipient::{Recipient, RecipientState, Tidings};
pub(crate) use session::{Session, SessionState, Terms, Totals};
pub(crate) use ticket::{Protocol, Ticket, Ticketed};
pub(crate) use unicast::{MemberOutcome, SmsPart};
pub(crate) use verdict::{Carriage, Update, Verdict};

const DATABASE: &str = "pushcast.db";

#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("another gateway is using this data folder; stop it, or give this one another")]
    InUse,
    #[error("the initiator has used this name for another push")]
    ReferenceTaken,
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Database(#[from] sqlx::Error),
    #[error("{0}; was the database written by a later version of pushcast?")]
    Migration(#[from] sqlx::migrate::MigrateError),
}

impl StoreError {
    /// For each of those whose writes failed together.
    fn copy(&self) -> Self {
        let kind =
            if self.is_disk_full() { io::ErrorKind::StorageFull } else { io::ErrorKind::Other };
        io::Error::new(kind, self.to_string()).into()
    }

    pub(crate) fn is_disk_full(&self) -> bool {
        const SQLITE_FULL: &str = "13";
        match self {
            Self::Io(error) => {
                matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
            }
            Self::Database(sqlx::Error::Database(error)) => {
                error.code().as_deref() == Some(SQLITE_FULL)
            }
            _ => false,
        }
    }
}

#[derive(Clone)]
pub(crate) struct Store {
    /// One connection: SQLite has one writer at a time, and waiting for it here is fair.
    writer: SqlitePool,
    readers: SqlitePool,
    folder: Arc<Path>,
    /// The rows of `client`, which SQLite could count only by reading them.
    clients: Arc<AtomicI64>,
    enrolments: mpsc::Sender<enrolment::Enrolment>,
    journal: journal::Journal,
    /// Each channel's highest `object.turn`, which every member keeps asking about.
    turns: Arc<Mutex<HashMap<String, u64>>>,
    lock: Arc<File>,
    removals: Arc<content::Removals>,
}

impl Store {
    /// Opens the store in `folder`, making or migrating it, and clears away what a crash left.
    pub(crate) async fn open(folder: &Path) -> Result<Self, StoreError> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder.join(content::FOLDER))?;
        let lock = File::create(folder.join("lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StoreError::InUse,
            TryLockError::Error(error) => error.into(),
        })?;
        let options = SqliteConnectOptions::new()
            .filename(folder.join(DATABASE))
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full)
            // In KiB, for each connection. Members' IDs are random, so a batch touches pages all over.
            .pragma("cache_size", "-16384")
            .statement_cache_capacity(100 + 3 * journal::ROWS)
            .pragma("wal_autocheckpoint", "8192");
        // A file cannot drop a connection, so there is nothing to test before each use.
        let pool = |size| SqlitePoolOptions::new().max_connections(size).test_before_acquire(false);
        let writer = pool(1).connect_with(options.clone()).await?;
        sqlx::migrate!("src/store/migrations").run(&writer).await?;
        let clients: i64 =
            sqlx::query_scalar("SELECT count(*) FROM client").fetch_one(&writer).await?;
        let turns = object::recover_turns(&writer).await?;
        let clients = Arc::new(AtomicI64::new(clients));
        let store = Self {
            journal: journal::Journal::start(writer.clone()),
            enrolments: enrolment::start(writer.clone(), Arc::clone(&clients)),
            writer,
            readers: pool(4).connect_lazy_with(options),
            folder: folder.into(),
            clients,
            turns: Arc::new(Mutex::new(turns)),
            lock: Arc::new(lock),
            removals: content::Removals::new(folder)?.into(),
        };
        store.remove_leftovers().await?;
        Ok(store)
    }

    pub(crate) async fn close(&self) {
        self.readers.close().await;
        self.writer.close().await;
        let _ = self.lock.unlock(); // else it is released with the last clone
    }

    /// Fails unless something can be written.
    pub(crate) async fn probe(&self) -> Result<(), StoreError> {
        self.reserve("probes", 1).await.map(drop)
    }

    /// A folder for files that need not outlast the process.
    pub(crate) fn scratch(&self) -> PathBuf {
        self.folder.join("scratch")
    }

    /// Takes the next `count` numbers of a counter, which starts at 0, for good.
    pub(crate) async fn reserve(
        &self,
        counter: &str,
        count: u32,
    ) -> Result<Range<u64>, StoreError> {
        // With RETURNING the row comes before the commit, so it takes a transaction to wait for that.
        let mut transaction = self.writer.begin().await?;
        let end: u64 = sqlx::query_scalar(
            "INSERT INTO counter (name, next) VALUES ($1, $2)
             ON CONFLICT (name) DO UPDATE SET next = counter.next + $2 RETURNING next",
        )
        .bind(counter)
        .bind(count)
        .fetch_one(&mut *transaction)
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

fn optional_time(row: &SqliteRow, column: &str) -> sqlx::Result<Option<Time>> {
    Ok(row.try_get::<Option<_>, _>(column)?.map(time))
}

fn parsed<T: FromStr<Err = InvalidValue>>(row: &SqliteRow, column: &str) -> sqlx::Result<T> {
    row.try_get::<&str, _>(column)?.parse().map_err(sqlx::Error::decode)
}
