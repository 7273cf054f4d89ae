//! Cell broadcasts, and the serial numbers that terminals may remember.

use serde_json::json;
use sqlx::SqliteConnection;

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
        let own = sqlx::query_as(
            "SELECT code, update_number FROM cell_serial WHERE +message_id = $1 AND push = $2 AND turn IS NOT NULL",
        );
        let mut numbers: Option<Numbers> =
            own.bind(id.0).bind(push.as_str()).fetch_optional(&mut *transaction).await?;
        if numbers.is_none() && replaces.is_some() {
            numbers = next_update(&mut transaction, id, replaces, now).await?;
        }
        if numbers.is_none() {
            let unused = sqlx::query_scalar(
                "SELECT coalesce(max(code) + 1, 0) FROM cell_serial WHERE message_id = $1",
            );
            numbers = match unused.bind(id.0).fetch_one(&mut *transaction).await? {
                code @ ..Serial::CODES => Some((code, 0)),
                _ => next_update(&mut transaction, id, None, now).await?,
            };
        }
        let Some((code, update)) = numbers else { return Ok(None) };
        let query = sqlx::query(
            "INSERT OR REPLACE INTO cell_serial SELECT $1, $2, $3, $4, coalesce(max(turn) + 1, 0), NULL
             FROM cell_serial WHERE message_id = $1 AND turn IS NOT NULL",
        );
        query
            .bind(id.0)
            .bind(code)
            .bind(update)
            .bind(push.as_str())
            .execute(&mut *transaction)
            .await?;
        let query = sqlx::query(
            "UPDATE cell_serial SET turn = NULL WHERE message_id = $1 AND code = $2 AND update_number != $3",
        );
        query.bind(id.0).bind(code).bind(update).execute(&mut *transaction).await?;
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
            let query = sqlx::query(
                "INSERT INTO cell_broadcast (push, open, record) VALUES ($1, $2, $3) ON CONFLICT DO UPDATE SET open = $2, record = $3",
            );
            query
                .bind(push)
                .bind(is_open)
                .bind(json!(broadcast).to_string())
                .execute(&mut *transaction)
                .await?;
            if !is_open {
                let query = sqlx::query("UPDATE cell_serial SET ended_at = $2 WHERE push = $1");
                query.bind(push).bind(millis(now)).execute(&mut *transaction).await?;
            }
        }
        Ok(transaction.commit().await?)
    }

    pub(crate) async fn broadcast(&self, push: &PushId) -> Result<Option<Broadcast>, StoreError> {
        let query =
            sqlx::query_scalar::<_, String>("SELECT record FROM cell_broadcast WHERE push = $1");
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
        let query = sqlx::query(
            "UPDATE cell_serial SET ended_at = $1 WHERE ended_at IS NULL AND push NOT IN (SELECT push FROM cell_broadcast WHERE open)",
        );
        query.bind(millis(now)).execute(&self.writer).await?;
        let query = sqlx::query_as::<_, (String, String)>(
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
    connection: &mut SqliteConnection,
    id: MessageId,
    push: Option<&PushId>,
    now: Time,
) -> sqlx::Result<Option<Numbers>> {
    let query = sqlx::query_as(
        "SELECT code, (update_number + 1) % 16 FROM cell_serial s INDEXED BY cell_serial_by_turn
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

#[cfg(test)]
mod tests {
    use super::*;

    const ID: MessageId = MessageId(1);
    const START: Time = Time::UNIX_EPOCH;

    #[tokio::test]
    async fn a_chain_of_replacements_leaves_its_code_before_it_repeats_a_serial() {
        let folder = tempfile::tempdir().unwrap();
        let (store, mut last, mut taken) =
            (Store::open(folder.path()).await.unwrap(), None, Vec::new());
        for _ in 0..18 {
            let push = PushId::random();
            taken.push(store.take_serial(ID, &push, last.as_ref(), START).await.unwrap().unwrap());
            assert_eq!(
                store.take_serial(ID, &push, None, START).await.unwrap().as_ref(),
                taken.last()
            );
            last = Some(push);
        }
        assert_eq!(
            taken,
            (0..16).map(|update| (0, update)).chain([(1, 0), (1, 1)]).collect::<Vec<_>>()
        );
    }

    #[tokio::test]
    async fn after_a_wrap_a_serial_rests_for_a_day() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path()).await.unwrap();
        // All but the last update of the codes 5 and 3, of which 5 has rested longer.
        let used = sqlx::query(
            "WITH RECURSIVE n (i) AS (SELECT 0 UNION SELECT i + 1 FROM n WHERE i < 16383)
             INSERT INTO cell_serial SELECT 1, i / 16, i % 16, '', CASE WHEN i % 16 = 15 THEN i WHEN i IN (94, 62) THEN -i END, 0
             FROM n WHERE i NOT IN (95, 63)",
        );
        used.execute(&store.writer).await.unwrap();
        let take = async |now| store.take_serial(ID, &PushId::random(), None, now).await.unwrap();
        assert_eq!([take(START).await, take(START).await], [Some((5, 15)), Some((3, 15))]);
        assert_eq!(take(START + MEMORY / 2).await, None);
        assert_eq!(take(START + MEMORY).await, Some((0, 0)));
    }
}
