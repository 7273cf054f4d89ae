//! A connection to SQLite that works on its caller's thread.
//!
//! sqlx gives each connection a thread, and a transaction goes there and back for every statement.
//! On busy processors those journeys take longer than the statements and the sync together.

use std::path::Path;
use std::time::Duration;

use rusqlite::types::{ToSqlOutput, ValueRef};
use rusqlite::{Connection, OpenFlags, ToSql, TransactionBehavior};

use super::{Statement, Value};
use crate::store::StoreError;

/// As sqlx's: for another process, or for our other writer when that was cancelled and has yet to finish.
const PATIENCE: Duration = Duration::from_secs(5);

pub(in crate::store) struct Direct(Connection);

impl Direct {
    /// It keeps so many `statements` prepared.
    pub(in crate::store) fn open(
        path: &Path,
        pragmas: &[(&str, &str)],
        statements: usize,
    ) -> rusqlite::Result<Self> {
        let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let connection = Connection::open_with_flags(path, flags)?;
        connection.busy_timeout(PATIENCE)?;
        connection.set_prepared_statement_cache_capacity(statements);
        pragmas.iter().try_for_each(|(name, value)| connection.pragma_update(None, name, value))?;
        Ok(Self(connection))
    }

    /// All or none, with `last` before the commit. Numbered values must first appear in the order of
    /// their numbers.
    pub(in crate::store) fn run<T>(
        &mut self,
        script: Vec<Statement<'_>>,
        last: impl FnOnce(&Connection) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let transaction = self.0.transaction_with_behavior(TransactionBehavior::Immediate)?;
        for Statement { text, values, .. } in script {
            transaction.prepare_cached(&text)?.execute(rusqlite::params_from_iter(values))?;
        }
        let result = last(&transaction)?;
        transaction.commit()?;
        Ok(result)
    }
}

impl ToSql for Value<'_> {
    fn to_sql(&self) -> rusqlite::Result<ToSqlOutput<'_>> {
        let value = match self {
            Self::Boolean(value) => value.map(|value| ValueRef::Integer(value.into())),
            Self::Integer(value) => value.map(ValueRef::Integer),
            Self::Real(value) => value.map(ValueRef::Real),
            Self::Text(value) => value.as_deref().map(ValueRef::from),
            Self::Bytes(value) => value.as_deref().map(ValueRef::Blob),
        };
        Ok(ToSqlOutput::Borrowed(value.unwrap_or(ValueRef::Null)))
    }
}
