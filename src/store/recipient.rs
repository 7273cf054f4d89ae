//! What each member has said of each push.

use std::collections::HashMap;

use chrono::Utc;
use serde::{Deserialize, Serialize};

use super::audience::{is_meant, reach};
use super::sql::{self, FromRow, Row};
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

impl FromRow for Recipient {
    fn from_row(row: &Row) -> sqlx::Result<Self> {
        let state = parsed(row, "state")?;
        Ok(Self {
            client_id: row.get("client")?,
            name: row.get("name")?,
            address: Some(row.get::<String>("address")?).filter(|address| !address.is_empty()),
            state,
            outcome: Some(parsed(row, "reach")?),
            reported_at: optional_time(row, "reported_at")?,
            repair_bytes: row.get("repair_bytes")?,
            bearer: row
                .get::<Option<_>>("bearer")?
                .or_else(|| (state == RecipientState::Confirmed).then(|| "broadcast".into())),
            reason: row.get("reason")?,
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
        let added = sql::query(
            concat!("INSERT INTO recipient (push, client, name, address, state)
             SELECT p.serial, c.id, c.name, c.address, 'silent' FROM push p, registration r JOIN client c ON c.id = r.client
             WHERE p.id = $1 AND r.channel = $2 AND r.expires_at > $3 AND ", is_meant!("c.id"), " ON CONFLICT DO NOTHING"),
        );
        let added =
            added.bind(push.id.as_str()).bind(push.channel.as_str()).bind(millis(Utc::now()));
        let added = added.execute(&mut transaction).await?;
        let count = sql::query("UPDATE push SET members = coalesce(members, 0) + $2 WHERE id = $1");
        count.bind(push.id.as_str()).bind(added.cast_signed()).execute(&mut transaction).await?;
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
                "SELECT push FROM object WHERE channel || '' = $1 AND push = $2 AND ($3 IS NULL OR md5 = $3) LIMIT 1",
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
        let query = sql::query_scalar::<String>(sql).bind(channel).bind(key).bind(md5);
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
            // A statement changes a row once.
            let mut receipts = HashMap::<_, bool>::new();
            for (push, client, has_it) in &tidings.receipts {
                *receipts.entry((push, client)).or_default() |= has_it;
            }
            let state =
                |has_it| if has_it { RecipientState::Confirmed } else { RecipientState::Failed };
            let receipts: Vec<_> = receipts
                .into_iter()
                .map(|((push, client), has_it)| (push, client, state(has_it)))
                .collect();
            let query = sql::query(
                "INSERT INTO recipient (push, client, name, address, state, reported_at)
                 SELECT p.serial, c.id, c.name, c.address, j.value ->> 2, $2 FROM json_each($1) j CROSS JOIN push p CROSS JOIN client c
                 WHERE p.id = j.value ->> 0 AND c.id = j.value ->> 1 AND coalesce(
                     (SELECT true FROM recipient WHERE push = p.serial AND client = c.id),
                     (SELECT j.value ->> 2 = 'confirmed' AND p.resends IS NULL FROM registration WHERE channel = p.channel AND client = c.id))
                 ON CONFLICT (push, client) DO UPDATE SET state = excluded.state, reported_at = $2
                 WHERE recipient.state NOT IN ('confirmed', excluded.state)",
            );
            let query = query.bind(sql::rows(&receipts)).bind(millis(Utc::now()));
            query.execute(&mut transaction).await?;
        }
        if !tidings.repairs.is_empty() {
            for text in [
                "UPDATE push SET repair_bytes = repair_bytes + j.bytes
                 FROM (SELECT value ->> 0 AS id, sum(CAST(value ->> 2 AS BIGINT)) AS bytes FROM json_each($1) GROUP BY 1) j
                 WHERE push.id = j.id",
                "UPDATE recipient SET repair_bytes = repair_bytes + j.bytes
                 FROM (SELECT (SELECT serial FROM push WHERE id = value ->> 0) AS push, value ->> 1 AS client,
                           sum(CAST(value ->> 2 AS BIGINT)) AS bytes FROM json_each($1) GROUP BY 1, 2) j
                 WHERE (recipient.push, recipient.client) = (j.push, j.client)",
            ] {
                sql::query(text).bind(sql::rows(&tidings.repairs)).execute(&mut transaction).await?;
            }
        }
        if !tidings.statistics.is_empty() {
            let query = sql::query(
                "UPDATE registration SET received_objects = CAST(j.value ->> 2 AS BIGINT), lost_objects = CAST(j.value ->> 3 AS BIGINT)
                 FROM json_each($1) j WHERE channel = j.value ->> 0 AND client = j.value ->> 1",
            );
            query.bind(sql::rows(&tidings.statistics)).execute(&mut transaction).await?;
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
        let query = sql::query_as(concat!(
            "SELECT *, ",
            reach!(),
            " AS reach FROM recipient WHERE push = (SELECT serial FROM push WHERE id = $1)
                 AND ($2 IS NULL OR state = $2) AND ($5 IS NULL OR ",
            reach!(),
            " = $5) AND client > $3 ORDER BY client LIMIT $4"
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
