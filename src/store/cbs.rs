//! Cell broadcasts, and the serial numbers that terminals may remember.

use serde_json::json;

use super::sql::{self, Transaction};
use super::{PushId, Store, StoreError, millis};
use crate::proto::cbs::terminal::MEMORY;
use crate::proto::cbs::{Broadcast, MessageId, Serial};
use crate::proto::time::Time;

/// A message code and an update number.
type Numbers = (u16, u16);

fn read(record: &str) -> Result<Broadcast, StoreError> {
    Ok(serde_json::from_str(record).map_err(sqlx::Error::decode)?)
}

impl Store {
    /// A push keeps its numbers. One that replaces another gets the next update of that one's code,
    /// and any other the code that has rested longest. No terminal can remember what it gets; if
    /// they may remember all, it gets none.
    pub(crate) async fn take_serial(
        &self,
        id: MessageId,
        push: &PushId,
        replaces: Option<&PushId>,
        now: Time,
    ) -> Result<Option<Numbers>, StoreError> {
        let mut transaction = self.writer.begin().await?;
        let own = sql::query_as(
            "SELECT code, update_number FROM cell_serial WHERE +message_id = $1 AND push = $2 AND turn IS NOT NULL",
        );
        let mut numbers: Option<Numbers> =
            own.bind(id.0).bind(push.as_str()).fetch_optional(&mut transaction).await?;
        if numbers.is_none() && replaces.is_some() {
            numbers = next_update(&mut transaction, id, replaces, now).await?;
        }
        if numbers.is_none() {
            let unused = sql::query_scalar(
                "SELECT coalesce(max(code) + 1, 0) FROM cell_serial WHERE message_id = $1",
            );
            numbers = match unused.bind(id.0).fetch_one(&mut transaction).await? {
                code @ ..Serial::CODES => Some((code, 0)),
                _ => next_update(&mut transaction, id, None, now).await?,
            };
        }
        let Some((code, update)) = numbers else { return Ok(None) };
        let query = sql::query(
            "INSERT INTO cell_serial (message_id, code, update_number, push, turn)
             SELECT $1, $2, $3, $4, coalesce(max(turn) + 1, 0) FROM cell_serial WHERE message_id = $1 AND turn IS NOT NULL
             ON CONFLICT (message_id, code, update_number) DO UPDATE SET push = $4, turn = excluded.turn, ended_at = NULL",
        );
        query
            .bind(id.0)
            .bind(code)
            .bind(update)
            .bind(push.as_str())
            .execute(&mut transaction)
            .await?;
        let query = sql::query(
            "UPDATE cell_serial SET turn = NULL WHERE message_id = $1 AND code = $2 AND update_number != $3",
        );
        query.bind(id.0).bind(code).bind(update).execute(&mut transaction).await?;
        transaction.commit().await?;
        Ok(numbers)
    }

    /// Each comes with its push's ID, and whether it is open.
    pub(crate) async fn put_broadcasts(
        &self,
        broadcasts: &[(String, Broadcast, bool)],
        now: Time,
    ) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        for (push, broadcast, is_open) in broadcasts {
            let query = sql::query(
                "INSERT INTO cell_broadcast (push, open, record) VALUES ($1, $2, $3) ON CONFLICT (push) DO UPDATE SET open = $2, record = $3",
            );
            query
                .bind(push)
                .bind(*is_open)
                .bind(json!(broadcast).to_string())
                .execute(&mut transaction)
                .await?;
            if !is_open {
                let query = sql::query("UPDATE cell_serial SET ended_at = $2 WHERE push = $1");
                query.bind(push).bind(millis(now)).execute(&mut transaction).await?;
            }
        }
        Ok(transaction.commit().await?)
    }

    pub(crate) async fn broadcast(&self, push: &PushId) -> Result<Option<Broadcast>, StoreError> {
        let query =
            sql::query_scalar::<String>("SELECT record FROM cell_broadcast WHERE push = $1");
        query
            .bind(push.as_str())
            .fetch_optional(&self.readers)
            .await?
            .as_deref()
            .map(read)
            .transpose()
    }

    /// For a start: the open ones, in their order. It frees the numbers that a crash left with none.
    pub(crate) async fn recover_broadcasts(
        &self,
        now: Time,
    ) -> Result<Vec<(String, Broadcast)>, StoreError> {
        let query = sql::query(
            "UPDATE cell_serial SET ended_at = $1 WHERE ended_at IS NULL AND push NOT IN (SELECT push FROM cell_broadcast WHERE open)",
        );
        query.bind(millis(now)).execute(&self.writer).await?;
        let query = sql::query_as::<(String, String)>(
            "SELECT push, record FROM cell_broadcast WHERE open ORDER BY serial",
        );
        query
            .fetch_all(&self.readers)
            .await?
            .into_iter()
            .map(|(push, record)| Ok((push, read(&record)?)))
            .collect()
    }
}

/// Of the code that `push` has, or of any.
async fn next_update(
    connection: &mut Transaction,
    id: MessageId,
    push: Option<&PushId>,
    now: Time,
) -> sqlx::Result<Option<Numbers>> {
    let query = sql::query_as(
        "SELECT code, (update_number + 1) % 16 FROM cell_serial s
         WHERE message_id = $1 AND turn IS NOT NULL AND ($2 IS NULL OR push = $2) AND NOT EXISTS (
             SELECT 1 FROM cell_serial WHERE message_id = $1 AND code = s.code
                 AND update_number = (s.update_number + 1) % 16 AND coalesce(ended_at > $3, true))
         ORDER BY ended_at IS NULL, turn LIMIT 1",
    );
    query
        .bind(id.0)
        .bind(push.map(PushId::as_str))
        .bind(millis(now - MEMORY))
        .fetch_optional(connection)
        .await
}
