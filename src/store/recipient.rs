//! What each member has said of each push.

use chrono::Utc;
use serde::{Deserialize, Serialize};
use serde_json::json;
use sqlx::sqlite::SqliteRow;
use sqlx::{FromRow, Row};

use super::audience::{is_meant, reach};
use super::{Push, PushId, Reach, Store, StoreError, millis, optional_time, parsed};
use crate::proto::mbms::report::FileReport;
use crate::proto::time::Time;
use crate::proto::units::keywords;

keywords! {
    RecipientState, "a state of a recipient" { Failed = "failed", Silent = "silent", Sent = "sent", Confirmed = "confirmed" }
}

#[derive(Serialize, Deserialize, schemars::JsonSchema)]
pub(crate) struct Recipient {
    pub(crate) client_id: String,
    pub(crate) name: Option<String>,
    pub(crate) address: Option<String>,
    pub(crate) state: RecipientState,
    pub(crate) outcome: Option<Reach>,
    pub(crate) reported_at: Option<Time>,
    pub(crate) repair_bytes: u64,
    /// The unicast one that it was sent by, or `broadcast` if it has confirmed without.
    pub(crate) bearer: Option<String>,
    /// Why unicast did not reach it.
    pub(crate) reason: Option<String>,
}

impl FromRow<'_, SqliteRow> for Recipient {
    fn from_row(row: &SqliteRow) -> sqlx::Result<Self> {
        let state = parsed(row, "state")?;
        Ok(Self {
            client_id: row.try_get("client")?,
            name: row.try_get("name")?,
            address: Some(row.try_get::<String, _>("address")?)
                .filter(|address| !address.is_empty()),
            state,
            outcome: Some(parsed(row, "reach")?),
            reported_at: optional_time(row, "reported_at")?,
            repair_bytes: row.try_get("repair_bytes")?,
            bearer: row
                .try_get::<Option<_>, _>("bearer")?
                .or_else(|| (state == RecipientState::Confirmed).then(|| "broadcast".into())),
            reason: row.try_get("reason")?,
        })
    }
}

/// What clients have said and fetched, to be stored together. Each client has been identified.
#[derive(Default)]
pub(crate) struct Tidings {
    /// The push, the client, and whether it has the file.
    pub(crate) receipts: Vec<(PushId, String, bool)>,
    /// The push, the client if it is known, and the bytes.
    pub(crate) repairs: Vec<(PushId, Option<String>, u64)>,
    /// The channel, the client, and its counts of objects received and lost.
    pub(crate) statistics: Vec<(String, String, u32, u32)>,
}

impl Store {
    /// Makes the channel's members, as they are now, recipients of a push.
    pub(crate) async fn enrol_members(&self, push: &Push) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        let added = sqlx::query(
            concat!("INSERT OR IGNORE INTO recipient (push, client, name, address, state)
             SELECT p.serial, c.id, c.name, c.address, 'silent' FROM push p, registration r JOIN client c ON c.id = r.client
             WHERE p.id = $1 AND r.channel = $2 AND r.expires_at > $3 AND ", is_meant!("c.id")),
        );
        let added =
            added.bind(push.id.as_str()).bind(push.channel.as_str()).bind(millis(Utc::now()));
        let added = added.execute(&mut *transaction).await?.rows_affected();
        let count =
            sqlx::query("UPDATE push SET members = coalesce(members, 0) + $2 WHERE id = $1");
        count.bind(push.id.as_str()).bind(added.cast_signed()).execute(&mut *transaction).await?;
        Ok(transaction.commit().await?)
    }

    /// The pushes on a channel that a report is about. With no push ID or digest to go by, it is
    /// about none if the location has had several.
    pub(crate) async fn reported_pushes(
        &self,
        channel: &str,
        file: &FileReport,
    ) -> Result<Vec<PushId>, StoreError> {
        let md5 = file.md5.as_ref().map(|md5| &md5[..]);
        let (sql, key) = match (&file.push_id, md5) {
            (Some(id), _) => (
                "SELECT push FROM object WHERE +channel = $1 AND push = $2 AND ($3 IS NULL OR md5 = $3) LIMIT 1",
                id,
            ),
            (None, Some(_)) => (
                "SELECT push FROM object WHERE channel = $1 AND location = $2 AND md5 = $3 ORDER BY serial DESC LIMIT 8",
                &file.uri,
            ),
            (None, None) => (
                "SELECT push FROM object WHERE channel = $1 AND location = $2 AND $3 IS NULL ORDER BY serial DESC LIMIT 4",
                &file.uri,
            ),
        };
        let query = sqlx::query_scalar::<_, String>(sql).bind(channel).bind(key).bind(md5);
        let mut found = query.fetch_all(&self.readers).await?;
        if md5.is_none() && found.iter().any(|push| *push != found[0]) {
            found.clear();
        }
        Ok(found.into_iter().map(PushId).collect())
    }

    /// One transaction, and one statement for each kind, however many there are. A confirmation
    /// is final. One from a member that joined after the sending makes it a recipient.
    pub(crate) async fn record_tidings(&self, tidings: &Tidings) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        if !tidings.receipts.is_empty() {
            let query = sqlx::query(
                "INSERT INTO recipient (push, client, name, address, state, reported_at)
                 SELECT p.serial, c.id, c.name, c.address, iif(j.value ->> 2, 'confirmed', 'failed'), $2
                 FROM json_each($1) j CROSS JOIN push p ON p.id = j.value ->> 0 CROSS JOIN client c ON c.id = j.value ->> 1
                 WHERE EXISTS (SELECT 1 FROM recipient WHERE push = p.serial AND client = c.id)
                     OR j.value ->> 2 AND p.resends IS NULL AND EXISTS (SELECT 1 FROM registration WHERE channel = p.channel AND client = c.id)
                 ON CONFLICT DO UPDATE SET state = excluded.state, reported_at = $2
                 WHERE state NOT IN ('confirmed', excluded.state)",
            );
            let query = query.bind(json!(tidings.receipts).to_string()).bind(millis(Utc::now()));
            query.execute(&mut *transaction).await?;
        }
        if !tidings.repairs.is_empty() {
            for sql in [
                "UPDATE push SET repair_bytes = repair_bytes + j.bytes
                 FROM (SELECT value ->> 0 AS id, sum(value ->> 2) AS bytes FROM json_each($1) GROUP BY 1) j
                 WHERE push.id = j.id",
                "UPDATE recipient SET repair_bytes = repair_bytes + j.bytes
                 FROM (SELECT (SELECT serial FROM push WHERE id = value ->> 0) AS push, value ->> 1 AS client,
                           sum(value ->> 2) AS bytes FROM json_each($1) GROUP BY 1, 2) j
                 WHERE (recipient.push, recipient.client) = (j.push, j.client)",
            ] {
                sqlx::query(sql).bind(json!(tidings.repairs).to_string()).execute(&mut *transaction).await?;
            }
        }
        if !tidings.statistics.is_empty() {
            let query = sqlx::query(
                "UPDATE registration SET received_objects = j.value ->> 2, lost_objects = j.value ->> 3
                 FROM json_each($1) j WHERE channel = j.value ->> 0 AND client = j.value ->> 1",
            );
            query.bind(json!(tidings.statistics).to_string()).execute(&mut *transaction).await?;
        }
        Ok(transaction.commit().await?)
    }

    /// A push's recipients in the order of their IDs, from the one after `after`.
    pub(crate) async fn recipients(
        &self,
        push: &PushId,
        state: Option<RecipientState>,
        after: &str,
        limit: u32,
    ) -> Result<Vec<Recipient>, StoreError> {
        self.reached(push, (state, None), after, limit).await
    }

    /// The same, but also held to an outcome.
    pub(crate) async fn reached(
        &self,
        push: &PushId,
        (state, outcome): (Option<RecipientState>, Option<Reach>),
        after: &str,
        limit: u32,
    ) -> Result<Vec<Recipient>, StoreError> {
        let query = sqlx::query_as(concat!(
            "SELECT *, ", reach!(), " AS reach FROM recipient WHERE push = (SELECT serial FROM push WHERE id = $1)
                 AND ($2 IS NULL OR state = $2) AND ($5 IS NULL OR reach = $5) AND client > $3 ORDER BY client LIMIT $4"
));
        let query = query.bind(push.as_str()).bind(state.map(RecipientState::as_str));
        Ok(query
            .bind(after)
            .bind(limit)
            .bind(outcome.map(Reach::as_str))
            .fetch_all(&self.readers)
            .await?)
    }
}
