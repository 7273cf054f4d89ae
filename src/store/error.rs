//! What can go wrong with the store.

use std::io::{self, ErrorKind};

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
    #[error("the place for content has that of another store; empty it, or set content to another")]
    PlaceTaken,
    #[error(
        "the database has pushes, sessions or clients already, or a gateway is running on it; use a new one"
    )]
    NotEmpty,
    #[error("the content of the push {0} is missing")]
    NoContent(String),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Database(#[from] sqlx::Error),
    #[error("the bucket failed: {0}")]
    Bucket(#[from] object_store::Error),
    #[error(
        "cannot bring the database up to date: {0}; was it written by a later version of pushcast?"
    )]
    Migration(#[from] sqlx::migrate::MigrateError),
}

impl StoreError {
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
        let Self::Database(error) = self else { return None };
        error.as_database_error()?.code().map(Into::into)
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
