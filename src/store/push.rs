//! Pushes and their states.

use std::fmt;

use chrono::Utc;
use serde::{Deserialize, Serialize};
use sqlx::sqlite::SqliteRow;
use sqlx::{FromRow, QueryBuilder, Row, SqliteConnection};

use super::{
    Content, Listing, RecipientState, Store, StoreError, Ticket, millis, optional_time, parsed,
    ticket, time,
};
use crate::net;
use crate::proto::flute::fdt::Md5;
use crate::proto::mime::Headers;
use crate::proto::pap::{Address, Code, Method};
use crate::proto::push::{ChannelName, FileName};
use crate::proto::schedule::Priority;
use crate::proto::time::Time;
use crate::proto::units::keywords;

/// Opaque and random, so it gives nothing away on the air.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub(crate) struct PushId(pub(super) String);

impl PushId {
    pub(super) const LEN: usize = 24;

    pub(crate) fn random() -> Self {
        Self(net::random_hex::<{ Self::LEN / 2 }>())
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for PushId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

keywords! {
    /// In the words of PAP's `message-state`.
    PushState, "a state of a push" {
        Pending = "pending",
        Delivered = "delivered",
        Undeliverable = "undeliverable",
        Cancelled = "cancelled",
        Expired = "expired",
        Timeout = "timeout",
    }
}

/// When a push goes out, and how urgently.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Timing {
    Own {
        after: Option<Time>,
        before: Option<Time>,
        priority: Priority,
    },
    /// As the session with this ID says.
    Session(String),
}

impl Default for Timing {
    fn default() -> Self {
        Self::Own { after: None, before: None, priority: Priority::Medium }
    }
}

impl Timing {
    pub(crate) fn session(&self) -> Option<&str> {
        match self {
            Self::Own { .. } => None,
            Self::Session(id) => Some(id),
        }
    }
}

/// How a push is carried, of what its initiator asked for.
#[derive(Clone, Debug)]
pub(crate) struct Service {
    pub(crate) method: Method,
    /// The only one to use.
    pub(crate) bearer: Option<String>,
    /// It must not be compressed.
    pub(crate) verbatim: bool,
}

/// A push, and what is stored in the same step.
pub(crate) struct NewPush {
    pub(crate) push: Push,
    pub(crate) ticket: Option<Ticket>,
    /// It marks the file of a watched folder as pushed.
    pub(crate) stamp: Option<String>,
}

/// A push as it was accepted. Nothing in it ever changes.
#[derive(Clone, Debug)]
pub(crate) struct Push {
    pub(crate) id: PushId,
    pub(crate) channel: ChannelName,
    /// If it is not for the whole channel.
    pub(crate) address: Option<Address>,
    pub(crate) name: FileName,
    /// The gateway made up its name.
    pub(crate) unnamed: bool,
    pub(crate) content_type: String,
    /// The push headers other than Content-Type.
    pub(crate) headers: Headers,
    pub(crate) size: u64,
    pub(crate) md5: Md5,
    pub(crate) account: Option<String>,
    pub(crate) accepted_at: Time,
    pub(crate) timing: Timing,
    pub(crate) service: Service,
    /// About what one sending takes, if it has a window to fit.
    pub(crate) wire_bytes: u64,
    pub(crate) replaces: Option<PushId>,
}

/// What a push's members have said.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub(crate) members: u64,
    pub(crate) confirmed: u64,
    pub(crate) failed: u64,
    pub(crate) silent: u64,
}

impl Tally {
    pub(crate) fn of(&self, state: RecipientState) -> u64 {
        match state {
            RecipientState::Failed => self.failed,
            RecipientState::Silent => self.silent,
            RecipientState::Confirmed => self.confirmed,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct PushRecord {
    pub(crate) push: Push,
    pub(crate) state: PushState,
    pub(crate) reason: Option<String>,
    /// As in [`Verdict`].
    pub(crate) code: Option<Code>,
    pub(crate) ended_at: Option<Time>,
    /// When it was last known to have been sent whole.
    pub(crate) sent_at: Option<Time>,
    pub(crate) withdrawn: bool,
    pub(crate) broadcast_bytes: u64,
    pub(crate) repair_bytes: u64,
    /// Once it has gone on the air of a channel with reports.
    pub(crate) tally: Option<Tally>,
}

impl From<Push> for PushRecord {
    fn from(push: Push) -> Self {
        let (reason, code, ended_at, sent_at, withdrawn, broadcast_bytes, repair_bytes, tally) =
            Default::default();
        Self {
            push,
            state: PushState::Pending,
            reason,
            code,
            ended_at,
            sent_at,
            withdrawn,
            broadcast_bytes,
            repair_bytes,
            tally,
        }
    }
}

impl FromRow<'_, SqliteRow> for PushRecord {
    fn from_row(row: &SqliteRow) -> sqlx::Result<Self> {
        let own = Timing::Own {
            after: optional_time(row, "deliver_after")?,
            before: optional_time(row, "deliver_before")?,
            priority: parsed(row, "priority")?,
        };
        let push = Push {
            id: PushId(row.try_get("id")?),
            channel: parsed(row, "channel")?,
            address: row
                .try_get::<Option<&str>, _>("target")?
                .map(|_| parsed(row, "target"))
                .transpose()?,
            name: parsed(row, "name")?,
            unnamed: row.try_get("unnamed")?,
            content_type: row.try_get("content_type")?,
            headers: serde_json::from_str(row.try_get("headers")?).map_err(sqlx::Error::decode)?,
            size: row.try_get("size")?,
            md5: row.try_get::<&[u8], _>("md5")?.try_into().map_err(sqlx::Error::decode)?,
            account: row.try_get("account")?,
            accepted_at: time(row.try_get("accepted_at")?),
            timing: row.try_get::<Option<_>, _>("session")?.map_or(own, Timing::Session),
            service: Service {
                method: parsed(row, "method")?,
                bearer: row.try_get("bearer")?,
                verbatim: row.try_get("verbatim")?,
            },
            wire_bytes: row.try_get("wire_bytes")?,
            replaces: row.try_get::<Option<_>, _>("replaces")?.map(PushId),
        };
        let (confirmed, failed) = (row.try_get("confirmed")?, row.try_get("failed")?);
        let tally =
            |members| Tally { members, confirmed, failed, silent: members - confirmed - failed };
        Ok(Self {
            push,
            state: parsed(row, "state")?,
            reason: row.try_get("reason")?,
            code: row.try_get::<Option<_>, _>("code")?.map(Code),
            ended_at: optional_time(row, "ended_at")?,
            sent_at: optional_time(row, "sent_at")?,
            withdrawn: row.try_get("withdrawn")?,
            broadcast_bytes: row.try_get("broadcast_bytes")?,
            repair_bytes: row.try_get("repair_bytes")?,
            tally: row.try_get::<Option<u64>, _>("members")?.map(tally),
        })
    }
}

/// How a push ended.
#[derive(Clone, Debug)]
pub(crate) struct Verdict {
    pub(crate) state: PushState,
    /// Where the state does not imply it.
    pub(crate) code: Option<Code>,
    pub(crate) reason: Option<String>,
}

impl Verdict {
    pub(crate) fn failure(code: Code, reason: impl Into<String>) -> Self {
        Self { state: PushState::Undeliverable, code: Some(code), reason: Some(reason.into()) }
    }
}

impl From<PushState> for Verdict {
    fn from(state: PushState) -> Self {
        Self { state, code: None, reason: None }
    }
}

/// What the dispatcher has to say of a push.
pub(crate) struct Update<'a> {
    pub(crate) sent_at: Option<Time>,
    pub(crate) broadcast_bytes: u64,
    /// Only the first counts.
    pub(crate) verdict: Option<&'a Verdict>,
    /// It will not be sent again, and its content is kept until this time, if at all.
    pub(crate) retirement: Option<Option<Time>>,
}

impl Store {
    /// When this returns, the pushes and their content are on the disk. If it fails, none is.
    pub(crate) async fn insert_pushes(
        &self,
        pushes: &[NewPush],
        content: Content,
    ) -> Result<(), StoreError> {
        let mut names =
            self.name_content(content, pushes.iter().map(|new| &new.push.id).collect()).await?;
        let mut transaction = self.writer.begin().await?;
        for (position, new) in pushes.iter().enumerate() {
            insert(&mut transaction, new).await?;
            if let Some(ticket) = &new.ticket {
                ticket::insert(&mut transaction, &new.push, ticket, position).await?;
            }
        }
        transaction.commit().await?;
        names.iter_mut().for_each(|name| name.disable_cleanup(true));
        Ok(())
    }

    /// Undoes [`Self::insert_pushes`] for a push that was never launched.
    pub(crate) async fn remove_push(&self, id: &PushId) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        for sql in ["DELETE FROM ticket WHERE push = $1", "DELETE FROM push WHERE id = $1"] {
            sqlx::query(sql).bind(id.as_str()).execute(&mut *transaction).await?;
        }
        transaction.commit().await?;
        self.remove_content(id).await;
        Ok(())
    }

    /// True the first time only.
    pub(crate) async fn note_attempt(&self, id: &PushId) -> Result<bool, StoreError> {
        let query = sqlx::query("UPDATE push SET attempted = true WHERE id = $1 AND NOT attempted");
        Ok(query.bind(id.as_str()).execute(&self.writer).await?.rows_affected() == 1)
    }

    pub(crate) async fn update_push(
        &self,
        id: &PushId,
        update: &Update<'_>,
    ) -> Result<(), StoreError> {
        sqlx::query(
            "UPDATE push SET sent_at = $2, broadcast_bytes = $3,
                 reason = iif(state = 'pending', $5, reason), code = iif(state = 'pending', $9, code),
                 ended_at = iif(state = 'pending' AND $4 IS NOT NULL, $6, ended_at),
                 state = iif(state = 'pending', coalesce($4, state), state),
                 listed = listed AND NOT $7, keep_until = $8
             WHERE id = $1",
        )
        .bind(id.as_str())
        .bind(update.sent_at.map(millis))
        .bind(update.broadcast_bytes.cast_signed())
        .bind(update.verdict.map(|verdict| verdict.state.as_str())).bind(update.verdict.and_then(|verdict| verdict.reason.as_deref()))
        .bind(millis(Utc::now()))
        .bind(update.retirement.is_some())
        .bind(update.retirement.flatten().map(millis)).bind(update.verdict.and_then(|verdict| Some(verdict.code?.0)))
        .execute(&self.writer)
        .await?;
        if update.retirement == Some(None) {
            self.remove_content(id).await;
        }
        Ok(())
    }

    pub(crate) async fn push(&self, id: &str) -> Result<Option<PushRecord>, StoreError> {
        let query = sqlx::query_as("SELECT * FROM push WHERE id = $1").bind(id);
        Ok(query.fetch_optional(&self.readers).await?)
    }

    /// Those that are pending or that a session may send again, in the order of their acceptance.
    pub(crate) async fn unfinished_pushes(&self) -> Result<Vec<PushRecord>, StoreError> {
        let query = sqlx::query_as(
            "SELECT * FROM push WHERE state = 'pending' UNION SELECT * FROM push WHERE listed ORDER BY serial",
        );
        Ok(query.fetch_all(&self.readers).await?)
    }

    pub(crate) async fn pushes(
        &self,
        listing: &Listing<'_>,
    ) -> Result<Vec<PushRecord>, StoreError> {
        let mut sql = QueryBuilder::new("SELECT * FROM push WHERE true");
        listing.complete(&mut sql, "push");
        Ok(sql.build_query_as().fetch_all(&self.readers).await?)
    }
}

/// A session's file withdraws the one of its name.
async fn insert(
    connection: &mut SqliteConnection,
    NewPush { push, stamp, .. }: &NewPush,
) -> Result<(), StoreError> {
    let (after, before, priority) = match push.timing {
        Timing::Own { after, before, priority } => (after, before, priority),
        Timing::Session(_) => (None, None, Priority::Medium),
    };
    if let Some(session) = push.timing.session() {
        let query = sqlx::query(
            "UPDATE push SET withdrawn = true WHERE session = $1 AND name = $2 AND NOT withdrawn",
        );
        query.bind(session).bind(push.name.as_str()).execute(&mut *connection).await?;
    }
    if let Some(stamp) = stamp {
        let query = sqlx::query(
            "INSERT INTO watched VALUES ($1, $2, $3) ON CONFLICT DO UPDATE SET stamp = $3",
        );
        query
            .bind(push.channel.as_str())
            .bind(push.name.as_str())
            .bind(stamp)
            .execute(&mut *connection)
            .await?;
    }
    sqlx::query(
            "INSERT INTO push (id, channel, name, content_type, headers, size, md5, account, state, accepted_at,
                 deliver_after, deliver_before, priority, session, listed, wire_bytes, method, bearer, verbatim,
                 replaces, target, unnamed)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, 'pending', $9, $10, $11, $12, $13, $13 IS NOT NULL, $14, $15, $16, $17,
                 $18, $19, $20)",
        )
        .bind(push.id.as_str())
        .bind(push.channel.as_str())
        .bind(push.name.as_str())
        .bind(&push.content_type)
        .bind(serde_json::json!(push.headers).to_string())
        .bind(push.size.cast_signed())
        .bind(&push.md5[..])
        .bind(&push.account)
        .bind(millis(push.accepted_at))
        .bind(after.map(millis))
        .bind(before.map(millis))
        .bind(priority.as_str())
        .bind(push.timing.session())
        .bind(push.wire_bytes.cast_signed())
        .bind(push.service.method.as_str())
        .bind(&push.service.bearer)
        .bind(push.service.verbatim)
        .bind(push.replaces.as_ref().map(PushId::as_str))
        .bind(push.address.as_ref().map(Address::to_string))
        .bind(push.unnamed)
        .execute(&mut *connection)
        .await?;
    Ok(())
}
