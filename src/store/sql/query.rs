//! Statements with their values.

use std::borrow::Cow;
use std::fmt::{Display, Write};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use sqlx::postgres::PgArguments;
use sqlx::sqlite::SqliteArguments;
use sqlx::{AssertSqlSafe, Either, Postgres, SqlSafeStr, SqlStr, Sqlite};

use super::value::{Decode, Encode};
use super::{Database, Executor, FromRow, Row, Transaction, Value};

#[must_use]
pub(in crate::store) struct Query<'a, T> {
    pub(super) text: Cow<'static, str>,
    pub(super) values: Vec<Value<'a>>,
    read: fn(Row) -> sqlx::Result<T>,
}

/// A query whose rows are taken as they are, if at all.
pub(in crate::store) type Statement<'a> = Query<'a, Row>;

pub(in crate::store) fn query<'a>(text: &'static str) -> Statement<'a> {
    Query { text: text.into(), values: Vec::new(), read: Ok }
}

pub(in crate::store) fn query_as<'a, T: FromRow>(text: &'static str) -> Query<'a, T> {
    Query { text: text.into(), values: Vec::new(), read: |row| T::from_row(&row) }
}

pub(in crate::store) fn query_scalar<'a, T: for<'r> Decode<'r>>(
    text: &'static str,
) -> Query<'a, T> {
    Query { text: text.into(), values: Vec::new(), read: |row| row.get(0) }
}

/// What a statement has returned, and how many rows it has changed.
type Results = (Vec<Row>, u64);

impl<'a, T> Query<'a, T> {
    pub(in crate::store) fn bind(mut self, value: impl Encode<'a>) -> Self {
        self.values.push(Encode::encode(Some(value)));
        self
    }

    /// Returns how many rows it has changed.
    pub(in crate::store) async fn execute(
        self,
        executor: impl Into<Executor<'_>>,
    ) -> sqlx::Result<u64> {
        Ok(run(self.text, self.values, executor.into()).await?.1)
    }

    pub(in crate::store) async fn fetch_all(
        self,
        executor: impl Into<Executor<'_>>,
    ) -> sqlx::Result<Vec<T>> {
        run(self.text, self.values, executor.into()).await?.0.into_iter().map(self.read).collect()
    }

    pub(in crate::store) async fn fetch_optional(
        self,
        executor: impl Into<Executor<'_>>,
    ) -> sqlx::Result<Option<T>> {
        Ok(self.fetch_all(executor).await?.pop())
    }

    pub(in crate::store) async fn fetch_one(
        self,
        executor: impl Into<Executor<'_>>,
    ) -> sqlx::Result<T> {
        self.fetch_optional(executor).await?.ok_or(sqlx::Error::RowNotFound)
    }

    /// For more rows than memory should hold.
    pub(in crate::store) fn stream(
        self,
        transaction: &mut Transaction,
    ) -> BoxStream<'_, sqlx::Result<Row>> {
        match transaction {
            Transaction::Sqlite(within, _) => {
                for_sqlite(self.text, self.values).fetch(&mut **within).map_ok(Row::Sqlite).boxed()
            }
            Transaction::Postgres(within, _) => for_postgres(self.text, self.values)
                .fetch(&mut **within)
                .map_ok(Row::Postgres)
                .boxed(),
        }
    }
}

/// Boxed, or every future that may come to a query would hold room for one.
fn run<'a>(
    text: Cow<'static, str>,
    values: Vec<Value<'a>>,
    executor: Executor<'a>,
) -> BoxFuture<'a, sqlx::Result<Results>> {
    Box::pin(async move {
        match executor {
            Executor::Alone(database @ Database::Sqlite(pool, _)) => {
                let _turn = database.turn().await?;
                on_sqlite(pool, text, values).await
            }
            Executor::Within(Transaction::Sqlite(within, _)) => {
                on_sqlite(&mut **within, text, values).await
            }
            Executor::Within(Transaction::Postgres(within, access)) => {
                access.guard(on_postgres(&mut **within, text, values)).await
            }
            Executor::Alone(Database::Postgres { access, writes: false }) => {
                let mut access = access.clone();
                let pool = access.pools()?.readers;
                access.guard(on_postgres(&pool, text, values)).await
            }
            Executor::Alone(writer) => {
                let mut transaction = writer.begin().await?;
                let results = run(text, values, Executor::Within(&mut transaction)).await?;
                transaction.commit().await.and(Ok(results))
            }
        }
    })
}

/// The same for each database, but for what their types are called.
macro_rules! driver {
    ($run:ident, $prepare:ident, $database:ident, $arguments:ty, $statement:expr, $text:expr) => {
        fn $prepare(
            text: Cow<'static, str>,
            values: Vec<Value<'_>>,
        ) -> sqlx::query::Query<'static, $database, $arguments> {
            values.into_iter().fold(sqlx::query($statement(text)), |query, value| match value {
                Value::Boolean(value) => query.bind(value),
                Value::Integer(value) => query.bind(value),
                Value::Real(value) => query.bind(value),
                Value::Text(value) => query.bind(value.map($text)),
                Value::Bytes(value) => query.bind(value.map(Arc::<[u8]>::from)),
            })
        }

        fn $run<'e>(
            executor: impl sqlx::Executor<'e, Database = $database> + 'e,
            text: Cow<'static, str>,
            values: Vec<Value<'_>>,
        ) -> BoxFuture<'e, sqlx::Result<Results>> {
            let mut steps = executor.fetch_many($prepare(text, values));
            Box::pin(async move {
                let (mut rows, mut changed) = (Vec::new(), 0);
                while let Some(step) = steps.try_next().await? {
                    match step {
                        Either::Left(end) => changed += end.rows_affected(),
                        Either::Right(row) => rows.push(Row::$database(row)),
                    }
                }
                Ok((rows, changed))
            })
        }
    };
}

driver!(on_sqlite, for_sqlite, Sqlite, SqliteArguments, statement, Arc::<str>::from);
driver!(on_postgres, for_postgres, Postgres, PgArguments, numbered, |text| text
    .replace('\0', "\u{fffd}"));

/// No value is ever part of a text.
fn statement(text: Cow<'static, str>) -> SqlStr {
    match text {
        Cow::Borrowed(text) => text.into_sql_str(),
        Cow::Owned(text) => AssertSqlSafe(text).into_sql_str(),
    }
}

/// A [`Builder`] writes `?`, because SQLite takes quadratic time over hundreds of numbered values.
fn numbered(text: Cow<'static, str>) -> SqlStr {
    let Cow::Owned(text) = text else { return statement(text) };
    let mut pieces = text.split('?');
    let mut numbered = pieces.next().unwrap_or_default().to_owned();
    for (number, piece) in (1..).zip(pieces) {
        let _ = write!(numbered, "${number}{piece}");
    }
    statement(numbered.into())
}

/// A statement whose shape depends on its values.
pub(in crate::store) struct Builder<'a> {
    text: String,
    values: Vec<Value<'a>>,
}

impl<'a> Builder<'a> {
    pub(in crate::store) fn new(text: impl Into<String>) -> Self {
        Self { text: text.into(), values: Vec::new() }
    }

    pub(in crate::store) fn push(&mut self, text: impl Display) -> &mut Self {
        let _ = write!(self.text, "{text}");
        self
    }

    /// Values that follow each other get commas.
    pub(in crate::store) fn push_value(&mut self, value: Value<'a>) -> &mut Self {
        if self.text.ends_with('?') {
            self.text.push(',');
        }
        self.text.push('?');
        self.values.push(value);
        self
    }

    pub(in crate::store) fn push_bind(&mut self, value: impl Encode<'a>) -> &mut Self {
        self.push_value(Encode::encode(Some(value)))
    }

    /// `VALUES`, with a row for each item.
    pub(in crate::store) fn push_values<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        mut row: impl FnMut(&mut Self, T),
    ) {
        for (index, item) in items.into_iter().enumerate() {
            self.text.push_str(if index == 0 { "VALUES (" } else { ",(" });
            row(self, item);
            self.text.push(')');
        }
    }

    pub(in crate::store) fn build(self) -> Statement<'a> {
        Query { text: self.text.into(), values: self.values, read: Ok }
    }

    pub(in crate::store) fn build_query_as<T: FromRow>(self) -> Query<'a, T> {
        Query { text: self.text.into(), values: self.values, read: |row| T::from_row(&row) }
    }
}
