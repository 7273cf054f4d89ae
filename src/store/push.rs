//! Pushes and their states.

use std::fmt;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use sqlx::sqlite::SqliteRow;
use sqlx::{FromRow, QueryBuilder, Row};

use super::{Content, Store, StoreError, time};
use crate::net;
use crate::proto::flute::fdt::Md5;
use crate::proto::mime::Headers;
use crate::proto::push::{ChannelName, FileName};

/// Opaque and random, so it gives nothing away on the air.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct PushId(String);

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

/// In the words of PAP's `message-state`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, sqlx::Type)]
#[serde(rename_all = "lowercase")]
#[sqlx(rename_all = "lowercase")]
pub(crate) enum PushState {
    Pending,
    Delivered,
    Undeliverable,
    Cancelled,
}

impl fmt::Display for PushState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_ascii_lowercase())
    }
}

/// A push as it was accepted. Nothing in it ever changes.
#[derive(Clone, Debug)]
pub(crate) struct Push {
    pub(crate) id: PushId,
    pub(crate) channel: ChannelName,
    pub(crate) name: FileName,
    pub(crate) content_type: String,
    /// The push headers other than Content-Type.
    pub(crate) headers: Headers,
    pub(crate) size: u64,
    pub(crate) md5: Md5,
    pub(crate) account: Option<String>,
    pub(crate) accepted_at: DateTime<Utc>,
}

#[derive(Debug)]
pub(crate) struct PushRecord {
    pub(crate) push: Push,
    pub(crate) state: PushState,
    pub(crate) reason: Option<String>,
    pub(crate) ended_at: Option<DateTime<Utc>>,
}

impl FromRow<'_, SqliteRow> for PushRecord {
    fn from_row(row: &SqliteRow) -> sqlx::Result<Self> {
        let text = |column| row.try_get::<&str, _>(column);
        let push = Push {
            id: PushId(row.try_get("id")?),
            channel: text("channel")?.parse().map_err(sqlx::Error::decode)?,
            name: text("name")?.parse().map_err(sqlx::Error::decode)?,
            content_type: row.try_get("content_type")?,
            headers: serde_json::from_str(text("headers")?).map_err(sqlx::Error::decode)?,
            size: row.try_get("size")?,
            md5: row.try_get::<&[u8], _>("md5")?.try_into().map_err(sqlx::Error::decode)?,
            account: row.try_get("account")?,
            accepted_at: time(row.try_get("accepted_at")?),
        };
        Ok(Self {
            push,
            state: row.try_get("state")?,
            reason: row.try_get("reason")?,
            ended_at: row.try_get::<Option<_>, _>("ended_at")?.map(time),
        })
    }
}

/// Which pushes to list, the newest first.
#[derive(Default)]
pub(crate) struct PushQuery<'a> {
    pub(crate) account: Option<&'a str>,
    pub(crate) channels: Option<Vec<&'a str>>,
    pub(crate) state: Option<PushState>,
    /// Only those older than the push with this ID.
    pub(crate) before: Option<&'a str>,
    pub(crate) limit: u32,
}

impl Store {
    /// When this returns, the push and its content are on the disk. If it fails, neither is.
    pub(crate) async fn insert_push(
        &self,
        push: &Push,
        mut content: Content,
    ) -> Result<(), StoreError> {
        sqlx::query(
            "INSERT INTO push (id, channel, name, content_type, headers, size, md5, account, state, accepted_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, 'pending', $9)",
        )
        .bind(push.id.as_str())
        .bind(push.channel.as_str())
        .bind(push.name.as_str())
        .bind(&push.content_type)
        .bind(serde_json::json!(push.headers).to_string())
        .bind(push.size.cast_signed())
        .bind(&push.md5[..])
        .bind(&push.account)
        .bind(push.accepted_at.timestamp_millis())
        .execute(&self.writer)
        .await?;
        content.path.disable_cleanup(true);
        Ok(())
    }

    /// Gives a pending push its final state, and frees its content.
    pub(crate) async fn end_push(
        &self,
        id: &PushId,
        state: PushState,
        reason: Option<&str>,
    ) -> Result<(), StoreError> {
        sqlx::query("UPDATE push SET state = $2, reason = $3, ended_at = $4 WHERE id = $1 AND state = 'pending'")
            .bind(id.as_str())
            .bind(state)
            .bind(reason)
            .bind(Utc::now().timestamp_millis())
            .execute(&self.writer)
            .await?;
        // If this fails, the next start removes it.
        let _ = tokio::fs::remove_file(self.content_path(id)).await;
        Ok(())
    }

    pub(crate) async fn push(&self, id: &str) -> Result<Option<PushRecord>, StoreError> {
        let query = sqlx::query_as("SELECT * FROM push WHERE id = $1").bind(id);
        Ok(query.fetch_optional(&self.readers).await?)
    }

    /// In the order of their acceptance.
    pub(crate) async fn pending_pushes(&self) -> Result<Vec<PushRecord>, StoreError> {
        let query = sqlx::query_as("SELECT * FROM push WHERE state = 'pending' ORDER BY serial");
        Ok(query.fetch_all(&self.readers).await?)
    }

    pub(crate) async fn pushes(
        &self,
        query: &PushQuery<'_>,
    ) -> Result<Vec<PushRecord>, StoreError> {
        let mut sql = QueryBuilder::new("SELECT * FROM push WHERE true");
        if let Some(account) = query.account {
            sql.push(" AND account = ").push_bind(account);
        }
        if let Some(channels) = &query.channels {
            let mut list = sql.push(" AND channel IN (").separated(", ");
            for channel in channels {
                list.push_bind(channel);
            }
            sql.push(")");
        }
        if let Some(state) = query.state {
            sql.push(" AND state = ").push_bind(state);
        }
        if let Some(id) = query.before {
            sql.push(" AND serial < (SELECT serial FROM push WHERE id = ").push_bind(id).push(")");
        }
        sql.push(" ORDER BY serial DESC LIMIT ").push_bind(query.limit);
        Ok(sql.build_query_as().fetch_all(&self.readers).await?)
    }
}
