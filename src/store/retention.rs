//! Forgetting what has long ended.

use std::mem;

use super::sql::{self, FromRow, Row};
use super::{PushId, Store, StoreError, millis};
use crate::proto::time::Time;

/// Of one transaction. A push with many members counts for more.
const ROWS: i64 = if cfg!(test) { 2 } else { 2000 };

/// Each takes the JSON list of the pushes' IDs.
const REMOVALS: [&str; 6] = [
    "DELETE FROM mms_message WHERE id IN (SELECT reference FROM ticket WHERE protocol = 'mms' AND push IN (SELECT value ->> 0 FROM json_each($1)))",
    "DELETE FROM recipient WHERE push IN (SELECT serial FROM push WHERE id IN (SELECT value ->> 0 FROM json_each($1)))",
    "DELETE FROM object WHERE push IN (SELECT value ->> 0 FROM json_each($1))",
    "DELETE FROM response WHERE push IN (SELECT value ->> 0 FROM json_each($1))",
    "DELETE FROM mms_answer WHERE push IN (SELECT value ->> 0 FROM json_each($1))",
    "DELETE FROM cell_broadcast WHERE push IN (SELECT value ->> 0 FROM json_each($1))",
];

/// A push that may be old enough.
struct Candidate {
    serial: i64,
    id: PushId,
    /// The same for the pushes of one submission, whose serials follow each other.
    submission: String,
    rows: i64,
    is_free: bool,
}

impl FromRow for Candidate {
    fn from_row(row: &Row) -> sqlx::Result<Self> {
        Ok(Self {
            serial: row.get("serial")?,
            id: PushId(row.get("id")?),
            submission: row.get("submission")?,
            rows: 1 + row.get::<Option<i64>>("members")?.unwrap_or(0),
            is_free: row.get::<Option<bool>>("free")? == Some(true),
        })
    }
}

fn is_one_submission(one: &Candidate, next: &Candidate) -> bool {
    one.submission == next.submission
}

impl Store {
    /// Removes the pushes and sessions that ended before a time. One stays while a session, a link,
    /// a cell broadcast or a notification still needs it, and while another of its submission stays.
    pub(crate) async fn remove_ended(&self, before: Time) -> Result<(), StoreError> {
        let (before, now) = (millis(before), millis(chrono::Utc::now()));
        // This spares reading all that is more recent. A push from when the clock was ahead is no bound.
        let recent = sql::query_scalar(
            "SELECT serial FROM push WHERE accepted_at BETWEEN $1 AND $2 ORDER BY serial LIMIT 1",
        );
        let recent = recent.bind(before).bind(now).fetch_optional(&self.readers).await?;
        let (mut after, mut candidates) = (0, Vec::new());
        loop {
            let query = sql::query_as::<Candidate>(
                "SELECT serial, id, members, coalesce(t.account || ' ' || protocol || ' ' || reference, id) AS submission,
                     serial < $2 AND ended_at < $3 AND NOT listed AND coalesce(link_until, 0) < $4 AND notify_at IS NULL
                         AND NOT EXISTS (SELECT 1 FROM cell_broadcast WHERE push = p.id AND open) AS free
                 FROM push p LEFT JOIN ticket t ON t.push = p.id WHERE serial > $1 AND serial <= $2 ORDER BY serial LIMIT $5",
            );
            let query = query.bind(after).bind(recent.unwrap_or(i64::MAX)).bind(before).bind(now);
            let page = query.bind(ROWS).fetch_all(&self.readers).await?;
            let Some(last) = page.last() else { break };
            after = last.serial;
            candidates.extend(page);
            // The last submission may go on in the next page.
            let open = candidates.chunk_by(is_one_submission).next_back().map_or(0, <[_]>::len);
            let open = candidates.split_off(candidates.len() - open);
            self.remove_free(&mem::replace(&mut candidates, open)).await?;
        }
        self.remove_free(&candidates).await?;
        let query = sql::query(
            "DELETE FROM session WHERE due_at IS NULL AND max(created_at, min(counted_until, $2)) < $1
                 AND NOT EXISTS (SELECT 1 FROM push WHERE session = session.id)",
        );
        Ok(query.bind(before).bind(now).execute(&self.writer).await.map(drop)?)
    }

    async fn remove_free(&self, candidates: &[Candidate]) -> Result<(), StoreError> {
        let (mut ids, mut rows) = (Vec::new(), 0);
        for pushes in candidates.chunk_by(is_one_submission) {
            if pushes.iter().all(|push| push.is_free) {
                ids.extend(pushes.iter().map(|push| &push.id));
                rows += pushes.iter().map(|push| push.rows).sum::<i64>();
            }
            if rows >= ROWS {
                self.remove_pushes(&ids).await?;
                (ids, rows) = (Vec::new(), 0);
            }
        }
        if !ids.is_empty() {
            self.remove_pushes(&ids).await?;
        }
        Ok(())
    }

    async fn remove_pushes(&self, ids: &[&PushId]) -> Result<(), StoreError> {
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
