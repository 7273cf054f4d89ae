//! Connections and transactions.

use std::io;
use std::sync::Arc;

use sqlx::{PgPool, Postgres, Sqlite, SqlitePool};
use tokio::sync::{Mutex, OwnedMutexGuard, watch};
use tokio::time::timeout;

use super::{Builder, Direct, Statement};
use crate::store::StoreError;

/// PostgreSQL's advisory lock 1 makes the writers of all gateways take turns.
const BEGIN_WRITING: &str = "BEGIN; SELECT pg_advisory_xact_lock(1)";

#[derive(Clone)]
pub(in crate::store) struct Pools {
    pub(in crate::store) writers: PgPool,
    pub(in crate::store) readers: PgPool,
}

/// The connections to PostgreSQL, for as long as it answers.
#[derive(Clone)]
pub(in crate::store) struct Access(pub(in crate::store) watch::Receiver<Option<Pools>>);

impl Access {
    pub(super) fn pools(&mut self) -> sqlx::Result<Pools> {
        self.0.borrow_and_update().clone().ok_or_else(gone)
    }

    /// Breaks `work` off if the server falls silent, which TCP would take many minutes to notice.
    pub(super) async fn guard<T>(
        &mut self,
        work: impl Future<Output = sqlx::Result<T>>,
    ) -> sqlx::Result<T> {
        tokio::select! {
            biased;
            () = async { _ = self.0.changed().await } => Err(gone()),
            result = work => result,
        }
    }
}

fn gone() -> sqlx::Error {
    io::Error::new(io::ErrorKind::NotConnected, "PostgreSQL does not answer").into()
}

/// SQLite has one writer at a time, and waiting for it here is fair. It is empty once closed.
type Turns = Arc<Mutex<Option<Direct>>>;
type Turn = OwnedMutexGuard<Option<Direct>>;

#[derive(Clone)]
pub(in crate::store) enum Database {
    /// With turns if it writes.
    Sqlite(SqlitePool, Option<Turns>),
    Postgres {
        access: Access,
        writes: bool,
    },
}

impl Database {
    pub(in crate::store) fn sqlite_reader(pool: SqlitePool) -> Self {
        Self::Sqlite(pool, None)
    }

    pub(in crate::store) fn sqlite_writer(pool: SqlitePool, direct: Direct) -> Self {
        Self::Sqlite(pool, Some(Arc::new(Some(direct).into())))
    }

    pub(in crate::store) fn is_shared(&self) -> bool {
        matches!(self, Self::Postgres { .. })
    }

    /// It waits as long as the pool would.
    pub(super) async fn turn(&self) -> sqlx::Result<Option<Turn>> {
        let Self::Sqlite(pool, Some(turns)) = self else { return Ok(None) };
        let turn = timeout(pool.options().get_acquire_timeout(), Arc::clone(turns).lock_owned());
        turn.await.map(Some).map_err(|_| sqlx::Error::PoolTimedOut)
    }

    /// For SQLite's writer: [`Direct::run`], which blocks the thread.
    pub(in crate::store) async fn run_directly<T>(
        &self,
        script: Vec<Statement<'_>>,
        last: impl FnOnce(&rusqlite::Connection) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let mut turn = self.turn().await?;
        let direct = turn.as_mut().and_then(|turn| turn.as_mut());
        direct.ok_or(sqlx::Error::PoolClosed)?.run(script, last)
    }

    /// Runs the statements as one transaction.
    pub(in crate::store) async fn run(&self, script: Vec<Statement<'_>>) -> Result<(), StoreError> {
        let mut transaction = self.begin().await?;
        for statement in script {
            statement.execute(&mut transaction).await?;
        }
        Ok(transaction.commit().await?)
    }

    /// Begins an insert of many rows, for a script. SQLite is spared the log with which it
    /// could undo that one statement.
    pub(in crate::store) fn insert_into<'a>(&self, table: &str) -> Builder<'a> {
        Builder::new(
            [if self.is_shared() { "INSERT INTO " } else { "INSERT OR FAIL INTO " }, table]
                .concat(),
        )
    }

    pub(in crate::store) async fn begin(&self) -> sqlx::Result<Transaction> {
        let writes = matches!(self, Self::Postgres { writes: true, .. });
        self.begin_with(if writes { BEGIN_WRITING } else { "BEGIN" }).await
    }

    /// `opening` is for PostgreSQL alone.
    pub(in crate::store) async fn begin_with(
        &self,
        opening: &'static str,
    ) -> sqlx::Result<Transaction> {
        match self {
            Self::Sqlite(pool, _) => {
                let turn = self.turn().await?;
                Ok(Transaction::Sqlite(Box::pin(pool.begin()).await?, turn))
            }
            Self::Postgres { access, writes } => {
                let mut access = access.clone();
                let Pools { writers, readers } = access.pools()?;
                let pool = if *writes { writers } else { readers };
                Ok(Transaction::Postgres(
                    access.guard(Box::pin(pool.begin_with(opening))).await?,
                    access,
                ))
            }
        }
    }

    pub(in crate::store) async fn close(&self) {
        if let Self::Sqlite(pool, turns) = self {
            // First, so that the pool's own thread is the one to write the last checkpoint.
            if let Some(turns) = turns {
                turns.lock().await.take();
            }
            pool.close().await;
        }
    }
}

/// Dropping it undoes it.
pub(in crate::store) enum Transaction {
    Sqlite(sqlx::Transaction<'static, Sqlite>, Option<Turn>),
    Postgres(sqlx::Transaction<'static, Postgres>, Access),
}

impl Transaction {
    pub(in crate::store) fn is_shared(&self) -> bool {
        matches!(self, Self::Postgres(..))
    }

    pub(in crate::store) async fn commit(self) -> sqlx::Result<()> {
        self.commit_then(|| ()).await
    }

    /// In SQLite, no other writer comes between the commit and `then`.
    pub(in crate::store) async fn commit_then(self, then: impl FnOnce()) -> sqlx::Result<()> {
        match self {
            Self::Sqlite(transaction, _turn) => transaction.commit().await.map(|()| then()),
            Self::Postgres(transaction, mut access) => {
                access.guard(transaction.commit()).await.map(|()| then())
            }
        }
    }
}

/// Where a query runs.
pub(in crate::store) enum Executor<'a> {
    Alone(&'a Database),
    Within(&'a mut Transaction),
}

impl<'a> From<&'a Database> for Executor<'a> {
    fn from(database: &'a Database) -> Self {
        Self::Alone(database)
    }
}

impl<'a> From<&'a mut Transaction> for Executor<'a> {
    fn from(transaction: &'a mut Transaction) -> Self {
        Self::Within(transaction)
    }
}
