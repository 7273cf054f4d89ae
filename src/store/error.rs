//! What can go wrong with the store.

use std::io::{self, ErrorKind};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use sqlx::migrate::MigrateError;

use crate::net::lock;

/// How long the log keeps silent about a failure that it has told of.
const QUIET: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("another gateway is using this data folder; stop it, or give this one another")]
    InUse,
    #[error("the initiator has used this name for another push")]
    ReferenceTaken,
    #[error(
        "this database keeps its content elsewhere; set content to the folder or the bucket of the other gateways, and see that it is mounted"
    )]
    NotOurPlace,
    #[error("the folder for content has lost its file pushcast-store; is it still mounted?")]
    Unmounted,
    #[error(
        "data holds a store in SQLite, and this database is new; run `pushcast migrate`, or set data to another folder"
    )]
    NotMigrated,
    #[error(
        "the place for content has that of another store, which may be this gateway's in SQLite; set content to an empty one"
    )]
    PlaceTaken,
    #[error(
        "the database has pushes, sessions or clients already, or a gateway is running on it; use a new one"
    )]
    NotEmpty,

    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("{}", words(.0))]
    Database(sqlx::Error),
    #[error("the database says: {0}")]
    Direct(rusqlite::Error),
    #[error("the bucket failed: {0}")]
    Bucket(object_store::Error),
    #[error("cannot bring the database up to date: {0}; {advice}", advice = advice(.0))]
    Migration(MigrateError),
}

/// With `#[from]`, each cause would be told again as the error's source.
macro_rules! causes {
    ($($variant:ident($cause:ty)),+) => {$(
        impl From<$cause> for StoreError {
            fn from(cause: $cause) -> Self {
                Self::$variant(cause)
            }
        }
    )+};
}

causes!(
    Database(sqlx::Error),
    Direct(rusqlite::Error),
    Bucket(object_store::Error),
    Migration(MigrateError)
);

/// Without the line of PostgreSQL's own source, which reads as one of the user's file.
fn words(error: &sqlx::Error) -> String {
    match error.as_database_error() {
        Some(cause) => format!("the database says: {}", cause.message()),
        None => error.to_string(),
    }
}

fn advice(error: &MigrateError) -> &'static str {
    let code = match error {
        MigrateError::Execute(cause) | MigrateError::ExecuteMigration(cause, _) => {
            cause.as_database_error().and_then(|cause| cause.code())
        }
        _ => return "was it written by a later version of pushcast?",
    };
    // PostgreSQL's codes, and then SQLite's.
    match code.as_deref() {
        Some("42501") => "make its user the database's owner",
        Some("42P07" | "42723") => "give pushcast a database of its own",
        Some("11" | "26") => "it is damaged, so restore a backup",
        Some("13" | "53100") => "nothing is lost, so make room and start again",
        _ => "nothing is lost",
    }
}

impl StoreError {
    /// Tells the log, but not for each of the thousands that one cause may fail.
    pub(crate) fn log(&self) {
        static TOLD: Mutex<Vec<(String, Instant)>> = Mutex::new(Vec::new());
        let (cause, mut told) = (self.to_string(), lock(&TOLD));
        told.retain(|(_, at)| at.elapsed() < QUIET);
        if told.iter().all(|(other, _)| *other != cause) {
            tracing::error!("the store failed: {cause}");
            told.push((cause, Instant::now()));
        }
    }

    /// For each of those whose writes failed together.
    pub(super) fn copy(&self) -> Self {
        let kind = match (self.is_disk_full(), self.is_outage()) {
            (true, _) => ErrorKind::StorageFull,
            (_, true) => ErrorKind::NotConnected,
            _ => ErrorKind::Other,
        };
        io::Error::new(kind, self.to_string()).into()
    }

    fn code(&self) -> Option<String> {
        match self {
            Self::Database(error) => error.as_database_error()?.code().map(Into::into),
            Self::Direct(error) => Some(error.sqlite_error()?.extended_code.to_string()),
            _ => None,
        }
    }

    pub(super) fn is_duplicate(&self) -> bool {
        // PostgreSQL's code.
        self.code().as_deref() == Some("23505")
    }

    pub(crate) fn is_disk_full(&self) -> bool {
        match self {
            Self::Io(error) => {
                matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
            }
            // SQLite's code, and PostgreSQL's.
            _ => matches!(self.code().as_deref(), Some("13" | "53100")),
        }
    }

    /// The database or the bucket is away, and may come back. A write that ends so may have been made.
    pub(crate) fn is_outage(&self) -> bool {
        use sqlx::Error::{Io, PoolTimedOut, Protocol, Tls};
        /// PostgreSQL's classes: connection, transaction state, rollback, resources, intervention, system.
        const CLASSES: [&str; 6] = ["08", "25", "40", "53", "57", "58"];
        match self {
            Self::Io(error) => error.kind() == ErrorKind::NotConnected,
            Self::Unmounted
            | Self::Bucket(_)
            | Self::Database(Io(_) | Tls(_) | Protocol(_) | PoolTimedOut) => true,
            _ => self.code().is_some_and(|code| code.len() == 5 && CLASSES.contains(&&code[..2])),
        }
    }
}
