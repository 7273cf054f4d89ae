//! Delivery sessions, and their sets of files.

use std::time::Duration;

use super::sql::{self, Builder, FromRow, Row};
use super::{Listing, PushId, PushRecord, Store, StoreError, millis, optional_time, parsed, time};
use crate::proto::push::{ChannelName, FileName};
use crate::proto::schedule::{Priority, Timetable, Window};
use crate::proto::time::Time;
use crate::proto::units::keywords;

keywords! {
    SessionState, "a state of a session" {
        /// It takes files, and sends nothing until it is released.
        Draft = "draft",
        Scheduled = "scheduled",
        Active = "active",
        Ended = "ended",
        /// It is over, and none of its windows was ever opened.
        Expired = "expired",
        Cancelled = "cancelled",
    }
}

impl SessionState {
    pub(crate) fn is_final(self) -> bool {
        matches!(self, Self::Ended | Self::Expired | Self::Cancelled)
    }
}

/// What an operator chooses, and may change.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Terms {
    pub(crate) timetable: Timetable,
    pub(crate) carousel: Option<Duration>,
    pub(crate) priority: Priority,
}

#[derive(Clone, Debug)]
pub(crate) struct Session {
    pub(crate) id: String,
    pub(crate) channel: ChannelName,
    pub(crate) account: Option<String>,
    pub(crate) created_at: Time,
    pub(crate) state: SessionState,
    pub(crate) terms: Terms,
    /// The seconds that sending every file once takes, as last worked out.
    pub(crate) estimate: f64,
    pub(crate) opened_windows: u32,
    /// Those that passed while the gateway was down.
    pub(crate) missed_windows: u32,
    /// Windows that stop by this time are in one of those counts.
    pub(crate) counted_until: Time,
    pub(crate) files: Totals,
}

impl Session {
    /// It tells the ID of a session from that of a push.
    pub(crate) const ID_PREFIX: &str = "s-";
}

/// Of the files that are not withdrawn.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Totals {
    pub(crate) count: u64,
    pub(crate) size: u64,
    pub(crate) wire_bytes: u64,
}

macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT s.*, (SELECT '[' || count(*) || ',' || coalesce(sum(size), 0) || ',' || coalesce(sum(wire_bytes), 0) || ']'
                 FROM push WHERE session = s.id AND withdrawn != 1) AS totals FROM session s ",
            $rest
        )
    };
}

impl FromRow for Session {
    fn from_row(row: &Row) -> sqlx::Result<Self> {
        let recurrence = row.get::<Option<&str>>("recurrence")?.map(str::parse).transpose();
        let timetable = Timetable {
            first: Window { start: time(row.get("start")?), stop: time(row.get("stop")?) },
            recurrence: recurrence.map_err(sqlx::Error::decode)?,
            zone: parsed(row, "zone")?,
            until: optional_time(row, "recur_until")?,
        };
        let carousel = row.get::<Option<u64>>("carousel")?.map(Duration::from_millis);
        let (count, size, wire_bytes) =
            serde_json::from_str(row.get("totals")?).map_err(sqlx::Error::decode)?;
        Ok(Self {
            id: row.get("id")?,
            channel: parsed(row, "channel")?,
            account: row.get("account")?,
            created_at: time(row.get("created_at")?),
            state: parsed(row, "state")?,
            terms: Terms { timetable, carousel, priority: parsed(row, "priority")? },
            estimate: row.get("estimate")?,
            opened_windows: row.get("opened_windows")?,
            missed_windows: row.get("missed_windows")?,
            counted_until: time(row.get("counted_until")?),
            files: Totals { count, size, wire_bytes },
        })
    }
}

impl Store {
    /// Adds or updates a session. `due_at` is when its state may next change, unless that is final.
    /// A cancelled session's files are withdrawn with it.
    pub(crate) async fn save_session(
        &self,
        session: &Session,
        due_at: Option<Time>,
    ) -> Result<(), StoreError> {
        let Terms { timetable, carousel, priority } = session.terms;
        let mut transaction = self.writer.begin().await?;
        sql::query(
            "INSERT INTO session (id, channel, account, created_at, state, start, stop, recurrence, zone,
                 recur_until, carousel, priority, estimate, opened_windows, missed_windows, counted_until, due_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17)
             ON CONFLICT (id) DO UPDATE SET state = $5, start = $6, stop = $7, recurrence = $8, zone = $9,
                 recur_until = $10, carousel = $11, priority = $12, estimate = $13, opened_windows = $14,
                 missed_windows = $15, counted_until = $16, due_at = $17",
        )
        .bind(&session.id)
        .bind(session.channel.as_str())
        .bind(&session.account)
        .bind(millis(session.created_at))
        .bind(session.state.as_str())
        .bind(millis(timetable.first.start))
        .bind(millis(timetable.first.stop))
        .bind(timetable.recurrence.map(|recurrence| recurrence.as_str()))
        .bind(timetable.zone.to_string())
        .bind(timetable.until.map(millis))
        .bind(carousel.map(|interval| interval.as_millis() as i64))
        .bind(priority.as_str())
        .bind(session.estimate)
        .bind(session.opened_windows)
        .bind(session.missed_windows)
        .bind(millis(session.counted_until))
        .bind(due_at.map(millis))
        .execute(&mut transaction)
        .await?;
        if session.state == SessionState::Cancelled {
            let withdraw =
                sql::query("UPDATE push SET withdrawn = 2 WHERE session = $1 AND withdrawn = 0");
            withdraw.bind(&session.id).execute(&mut transaction).await?;
        }
        Ok(transaction.commit().await?)
    }

    pub(crate) async fn session(&self, id: &str) -> Result<Option<Session>, StoreError> {
        Ok(sql::query_as(select!("WHERE id = $1")).bind(id).fetch_optional(&self.readers).await?)
    }

    /// Those that are not final, of one channel or of all.
    pub(crate) async fn live_sessions(
        &self,
        channel: Option<&ChannelName>,
    ) -> Result<Vec<Session>, StoreError> {
        let query = match channel {
            Some(channel) => sql::query_as(select!("WHERE due_at IS NOT NULL AND channel = $1"))
                .bind(channel.as_str()),
            None => sql::query_as(select!("WHERE due_at IS NOT NULL")),
        };
        let mut sessions: Vec<Session> = query.fetch_all(&self.readers).await?;
        sessions.sort_by(|a, b| (a.created_at, &a.id).cmp(&(b.created_at, &b.id)));
        Ok(sessions)
    }

    /// The session whose state may change first, and when.
    pub(crate) async fn next_due_session(&self) -> Result<Option<(String, Time)>, StoreError> {
        let query = sql::query_as(
            "SELECT id, due_at FROM session WHERE due_at IS NOT NULL ORDER BY due_at LIMIT 1",
        );
        Ok(query.fetch_optional(&self.readers).await?.map(|(id, due)| (id, time(due))))
    }

    pub(crate) async fn sessions(&self, listing: &Listing<'_>) -> Result<Vec<Session>, StoreError> {
        let mut sql = Builder::new(select!("WHERE true"));
        listing.complete(&mut sql, "session");
        Ok(sql.build_query_as().fetch_all(&self.readers).await?)
    }

    /// The files of a session that are not withdrawn, by name, from the one after `after`.
    pub(crate) async fn session_files(
        &self,
        session: &str,
        after: &str,
        limit: u32,
    ) -> Result<Vec<PushRecord>, StoreError> {
        let query = sql::query_as(
            "SELECT * FROM push WHERE session = $1 AND name > $2 AND withdrawn != 1 ORDER BY name LIMIT $3",
        );
        Ok(query.bind(session).bind(after).bind(limit).fetch_all(&self.readers).await?)
    }

    pub(crate) async fn session_file(
        &self,
        session: &str,
        name: &FileName,
    ) -> Result<Option<PushRecord>, StoreError> {
        let query =
            sql::query_as("SELECT * FROM push WHERE session = $1 AND name = $2 AND withdrawn = 0");
        Ok(query.bind(session).bind(name.as_str()).fetch_optional(&self.readers).await?)
    }

    pub(crate) async fn withdraw(&self, id: &PushId) -> Result<(), StoreError> {
        let query = sql::query("UPDATE push SET withdrawn = 1 WHERE id = $1");
        query.bind(id.as_str()).execute(&self.writer).await?;
        Ok(())
    }
}
