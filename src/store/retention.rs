//! Forgetting what has long ended.

use super::sql;
use super::{PushId, Store, StoreError, millis};
use crate::proto::time::Time;

/// Of one transaction. A push with many members counts for more.
const ROWS: i64 = 2000;

/// Each takes the JSON list of the pushes' IDs.
const REMOVALS: [&str; 6] = [
    "DELETE FROM mms_message WHERE id IN (SELECT reference FROM ticket WHERE protocol = 'mms' AND push IN (SELECT value ->> 0 FROM json_each($1)))
         AND NOT EXISTS (SELECT 1 FROM ticket WHERE account = '' AND protocol = 'mms' AND reference = mms_message.id
             AND push NOT IN (SELECT value ->> 0 FROM json_each($1)))",
    "DELETE FROM recipient WHERE push IN (SELECT serial FROM push WHERE id IN (SELECT value ->> 0 FROM json_each($1)))",
    "DELETE FROM object WHERE push IN (SELECT value ->> 0 FROM json_each($1))",
    "DELETE FROM response WHERE push IN (SELECT value ->> 0 FROM json_each($1))",
    "DELETE FROM mms_answer WHERE push IN (SELECT value ->> 0 FROM json_each($1))",
    "DELETE FROM cell_broadcast WHERE push IN (SELECT value ->> 0 FROM json_each($1))",
];

impl Store {
    /// Removes the pushes and sessions that ended before a time. One stays while a session, a link,
    /// a cell broadcast or a notification still needs it.
    pub(crate) async fn remove_ended(&self, before: Time) -> Result<(), StoreError> {
        // This bound keeps the batches from reading all that is more recent.
        let recent = sql::query_scalar(
            "SELECT serial FROM push WHERE accepted_at >= $1 ORDER BY serial LIMIT 1",
        );
        let recent = recent.bind(millis(before)).fetch_optional(&self.readers).await?;
        let (mut after, recent) = (0, recent.unwrap_or(i64::MAX));
        loop {
            let query = sql::query_as::<(i64, String, i64)>(
                "SELECT serial, id, 1 + coalesce(members, 0) FROM push p
                 WHERE serial > $1 AND serial < $5
                     AND ended_at < $2 AND NOT listed AND coalesce(link_until, 0) < $4
                     AND NOT EXISTS (SELECT 1 FROM ticket WHERE push = p.id AND notify_at IS NOT NULL)
                     AND NOT EXISTS (SELECT 1 FROM cell_broadcast WHERE push = p.id AND open)
                 ORDER BY serial LIMIT $3",
            );
            let old = query
                .bind(after)
                .bind(millis(before))
                .bind(ROWS)
                .bind(millis(chrono::Utc::now()))
                .bind(recent)
                .fetch_all(&self.readers)
                .await?;
            let (mut ids, mut rows) = (Vec::new(), 0);
            for (serial, id, weight) in old {
                if rows < ROWS {
                    (after, rows) = (serial, rows + weight);
                    ids.push(PushId(id));
                }
            }
            if ids.is_empty() {
                break;
            }
            self.remove_pushes(ids).await?;
        }
        let query = sql::query(
            "DELETE FROM session WHERE due_at IS NULL AND max(created_at, min(counted_until, $2)) < $1
                 AND NOT EXISTS (SELECT 1 FROM push WHERE session = session.id)",
        );
        Ok(query
            .bind(millis(before))
            .bind(millis(chrono::Utc::now()))
            .execute(&self.writer)
            .await
            .map(drop)?)
    }

    async fn remove_pushes(&self, ids: Vec<PushId>) -> Result<(), StoreError> {
        let (list, mut transaction) = (sql::list(ids), self.writer.begin().await?);
        let kept = sql::query_scalar(
            "SELECT id FROM push WHERE keep_until IS NOT NULL AND id IN (SELECT value ->> 0 FROM json_each($1))",
        );
        let kept = kept.bind(&list).fetch_all(&mut transaction).await?;
        for sql in REMOVALS {
            sql::query(sql).bind(&list).execute(&mut transaction).await?;
        }
        self.remove_with_tickets(&list, transaction).await?;
        for id in kept {
            self.remove_content(&PushId(id)).await;
        }
        Ok(())
    }
}
