//! Copies a whole store from one kind of database into the other.

use std::path::Path;

use futures_util::TryStreamExt;

use super::sql::{Builder, Row, Transaction, Value, query, query_as, query_scalar};
use super::{DATABASE, Store, StoreError, content};
use crate::config::SharedConfig;

/// They are filled first: a registration needs its client, and triggers would count recipients again
/// in a push that is there already.
const FIRST: [&str; 2] = ["client", "recipient"];
/// Of one statement.
const ROWS: usize = 256;
const BYTES: usize = 4 << 20;

/// Moves the store in `from` into a PostgreSQL that has no pushes, sessions or clients yet, and
/// removes nothing from it. Returns the number of pushes.
pub(crate) async fn migrate(
    from: &Path,
    data: &Path,
    shared: &SharedConfig,
) -> Result<u64, StoreError> {
    if !from.join(DATABASE).is_file() {
        return Err(std::io::Error::other(format!("there is no {DATABASE} in it")).into());
    }
    let (from, to) = (Store::open(from).await?, Store::join(data, shared, true).await?);
    let copied = copy(&from, &to).await;
    tokio::join!(from.close(), to.close());
    copied
}

/// One of the two has SQLite. The rows appear all at once, after the content.
pub(super) async fn copy(from: &Store, to: &Store) -> Result<u64, StoreError> {
    // With lock 3, no gateway removes content. A lock that is taken by a query comes after the snapshot.
    let mut lock = from.readers.begin_with("BEGIN; SET LOCAL idle_in_transaction_session_timeout = 0; SELECT pg_advisory_xact_lock(3)").await?;
    let snapshot =
        "BEGIN ISOLATION LEVEL REPEATABLE READ; SET LOCAL idle_in_transaction_session_timeout = 0";
    let mut source = from.readers.begin_with(snapshot).await?;
    check_unused(&mut to.readers.begin().await?).await?;
    for (name, is_required) in needed_files(&mut source).await? {
        match from.shelf.find(&name).await? {
            Some(path) => {
                let copy = to.shelf.folder.join(&name);
                // No link, or damage to one would be damage to both.
                tokio::fs::copy(&path, &copy).await?;
                tokio::fs::File::open(&copy).await?.sync_all().await?;
                to.shelf.publish(&copy).await?;
            }
            None if is_required => warn_of_loss(&name),
            None => {}
        }
    }
    to.shelf.sync().await?;

    let mut target = to.writer.begin_with("BEGIN; SET LOCAL idle_in_transaction_session_timeout = 0; SELECT pg_advisory_xact_lock(1)").await?;
    check_unused(&mut target).await?;
    let (sqlite, postgres) =
        if target.is_shared() { (&mut lock, &mut target) } else { (&mut target, &mut lock) };
    for (table, columns) in schema(sqlite, postgres).await? {
        copy_table(&table, &columns, &mut source, &mut target).await?;
    }
    if target.is_shared() {
        // From now on the database is not new, even if there was nothing to copy.
        query("UPDATE store SET term = term + 1").execute(&mut target).await?;
    }
    let pushes = query_scalar("SELECT count(*) FROM push").fetch_one(&mut target).await?;
    target.commit().await?;
    Ok(pushes)
}

/// It must not keep the rest from being copied, least of all from a disk that is failing.
pub(super) fn warn_of_loss(push: &str) {
    tracing::warn!(
        "the content of the push {push} is missing; it is copied without, and cannot be sent"
    );
}

async fn check_unused(target: &mut Transaction) -> Result<(), StoreError> {
    let mut sql = Builder::new(
        "SELECT EXISTS (SELECT 1 FROM push) OR EXISTS (SELECT 1 FROM session) OR EXISTS (SELECT 1 FROM client)",
    );
    if target.is_shared() {
        sql.push(
            " OR (SELECT expires_at > 1000 * extract(epoch FROM clock_timestamp()) FROM store)",
        );
    }
    match sql.build().fetch_one(target).await?.get(0)? {
        true => Err(StoreError::NotEmpty),
        false => Ok(()),
    }
}

/// The names of the files that pushes may need, each with whether it must be there.
pub(super) async fn needed_files(source: &mut Transaction) -> sqlx::Result<Vec<(String, bool)>> {
    let query = query_scalar::<String>(
        "SELECT id FROM push WHERE (state = 'pending' OR listed OR keep_until IS NOT NULL) AND content IS NULL",
    );
    let ids = query.fetch_all(source).await?;
    Ok(ids
        .iter()
        .flat_map(|id| content::names(id).map(|name| (name.clone(), name == *id)))
        .collect())
}

/// Each with its name, and PostgreSQL's name for its type.
type Columns = Vec<(String, String)>;

/// All that SQLite has, so that what only one of the two schemas has gained is an error, not a loss.
/// SQLite's index of tickets is left out, and is made when the store is next opened.
async fn schema(
    sqlite: &mut Transaction,
    postgres: &mut Transaction,
) -> sqlx::Result<Vec<(String, Columns)>> {
    let tables = query_scalar::<String>(
        "SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT LIKE '%sql%' AND name NOT LIKE 'ticket_index%'",
    );
    let (mut tables, mut schema) = (tables.fetch_all(&mut *sqlite).await?, Vec::new());
    tables.sort_by_key(|table| !FIRST.contains(&&**table));
    for table in tables {
        let mut columns = Vec::new();
        for name in query_scalar::<String>("SELECT name FROM pragma_table_info($1)")
            .bind(&table)
            .fetch_all(&mut *sqlite)
            .await?
        {
            let column = query_as(
                "SELECT CAST(attname AS TEXT), format_type(atttypid, NULL) FROM pg_attribute WHERE attrelid = to_regclass($1) AND attname = $2",
            );
            columns.push(column.bind(&table).bind(name).fetch_one(&mut *postgres).await?);
        }
        schema.push((table, columns));
    }
    Ok(schema)
}

async fn copy_table(
    table: &str,
    columns: &Columns,
    source: &mut Transaction,
    target: &mut Transaction,
) -> sqlx::Result<()> {
    let names = columns.iter().map(|(name, _)| &**name).collect::<Vec<_>>().join(", ");
    Builder::new(format!("DELETE FROM {table}")).build().execute(&mut *target).await?;
    let mut rows = Builder::new(format!("SELECT {names} FROM {table}")).build().stream(source);
    loop {
        let (mut page, mut bytes) = (Vec::new(), 0);
        while page.len() < ROWS
            && bytes < BYTES
            && let Some(row) = rows.try_next().await?
        {
            page.push(
                columns
                    .iter()
                    .map(|(name, kind)| value(&row, name, kind, &mut bytes))
                    .collect::<sqlx::Result<Vec<_>>>()?,
            );
        }
        if page.is_empty() {
            break;
        }
        let mut insert = Builder::new(format!("INSERT INTO {table} ({names}) "));
        insert.push_values(page, |row, values| {
            values.into_iter().for_each(|value| _ = row.push_value(value))
        });
        insert.build().execute(&mut *target).await?;
    }
    if target.is_shared() && columns[0].0 == "serial" {
        let last = format!(
            "SELECT setval(pg_get_serial_sequence('{table}', 'serial'), max(serial)) FROM {table}"
        );
        Builder::new(last).build().execute(&mut *target).await?;
    }
    if target.is_shared() {
        Builder::new(format!("ANALYZE {table}")).build().execute(target).await?;
    }
    Ok(())
}

fn value(row: &Row, column: &str, kind: &str, bytes: &mut usize) -> sqlx::Result<Value<'static>> {
    Ok(match kind {
        "boolean" => Value::Boolean(row.get(column)?),
        "bigint" => Value::Integer(row.get(column)?),
        "double precision" => Value::Real(row.get(column)?),
        "bytea" => Value::Bytes(
            row.get::<Option<Vec<u8>>>(column)?
                .inspect(|blob| *bytes += blob.len())
                .map(Into::into),
        ),
        _ => Value::Text(
            row.get::<Option<String>>(column)?.inspect(|text| *bytes += text.len()).map(Into::into),
        ),
    })
}
