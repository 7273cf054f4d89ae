//! Pushes as FLUTE bearers sent them, which is what repair serves and what reports name.

use chrono::Utc;

use super::sql::{self, FromRow, Row};
use super::{Push, PushId, Store, StoreError, millis};
use crate::net::lock;
use crate::proto::flute::Toi;
use crate::proto::flute::fdt::{Dialect, FdtInstance, File, Md5};
use crate::proto::flute::sender::Numbers;

/// An object that has been sent whole, and whose content is still kept.
pub(crate) struct SentObject {
    pub(crate) push: PushId,
    pub(crate) bearer: String,
    pub(crate) toi: Toi,
    pub(crate) file: File,
    pub(crate) head: Vec<u8>,
    /// Its place among the channel's deliveries that have ended.
    pub(crate) turn: Option<u64>,
}

impl FromRow for SentObject {
    fn from_row(row: &Row) -> sqlx::Result<Self> {
        let entry = FdtInstance::read(row.get::<&str>("entry")?.as_bytes());
        let file = entry.map_err(sqlx::Error::decode)?.0.files.pop();
        Ok(Self {
            push: PushId(row.get("push")?),
            bearer: row.get("bearer")?,
            toi: Toi(row.get::<u64>("toi")?.into()),
            file: file.ok_or_else(|| sqlx::Error::decode("an object has no FDT entry"))?.1,
            head: row.get("head")?,
            turn: row.get("turn")?,
        })
    }
}

/// `$1` is the channel, `$2` the bearer, and `$3` the time.
macro_rules! select_sent {
    ($rest:literal) => {
        concat!(
            "SELECT o.* FROM object o JOIN push p ON p.id = o.push
             WHERE o.channel = $1 AND o.bearer = $2 AND o.toi IS NOT NULL AND p.withdrawn = 0
                 AND (p.state = 'pending' OR p.listed OR p.repair_until > $3) ",
            $rest
        )
    };
}

/// What a repair request names.
#[derive(Clone, Copy)]
pub(crate) enum Wanted<'a> {
    Push(&'a str),
    /// The latest version with this digest, or with none given the latest of all.
    File(&'a str, Option<Md5>),
    Instance(u32),
}

impl Store {
    /// Notes how a push is about to go out. If it went out just so before, that still counts.
    pub(crate) async fn begin_object(
        &self,
        push: &Push,
        bearer: &str,
        file: &File,
        head: &[u8],
    ) -> Result<(), StoreError> {
        let entry = FdtInstance { expires: None, files: vec![(Toi(1), file.clone())] };
        sql::query(
            "INSERT INTO object (push, bearer, channel, name, location, md5, entry, head)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
             ON CONFLICT (push, bearer) DO UPDATE SET location = $5, md5 = $6, entry = $7, head = $8, toi = NULL WHERE object.entry != $7",
        )
        .bind(push.id.as_str())
        .bind(bearer)
        .bind(push.channel.as_str())
        .bind(push.name.as_str())
        .bind(&file.location)
        .bind(file.md5.as_ref().map(|md5| &md5[..]))
        .bind(entry.write(Dialect::V1))
        .bind(head)
        .execute(&self.writer)
        .await?;
        Ok(())
    }

    /// Notes that an object has been sent whole, and whether its delivery has `ended` with that.
    pub(crate) async fn note_object(
        &self,
        push: &Push,
        bearer: &str,
        numbers: Numbers,
        ended: bool,
    ) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        let turn: Option<u64> = sql::query_scalar(
            "UPDATE object SET toi = $3, instance = $4, ended_at = iif($5, $6, NULL),
                 turn = iif($5, (SELECT coalesce(max(turn), 0) + 1 FROM object WHERE channel = $7), turn)
             WHERE push = $1 AND bearer = $2 RETURNING turn",
        )
        .bind(push.id.as_str())
        .bind(bearer)
        .bind(numbers.toi.0 as i64)
        .bind(numbers.instance.get())
        .bind(ended)
        .bind(millis(Utc::now()))
        .bind(push.channel.as_str())
        .fetch_one(&mut transaction)
        .await?;
        transaction.commit().await?;
        self.note_turn(push.channel.as_str(), turn);
        Ok(())
    }

    /// Takes a channel's latest turn from this gateway or from the one that sends.
    pub(crate) fn note_turn(&self, channel: &str, turn: Option<u64>) {
        let mut turns = lock(&self.turns);
        let latest = turns.entry(channel.into()).or_default();
        *latest = turn.unwrap_or(0).max(*latest);
    }

    /// Offers the earlier versions of a push anew, as members were not told of them while it was
    /// expected to replace them.
    pub(crate) async fn offer_predecessors(&self, push: &Push) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        let query = sql::query_scalar(
        "UPDATE object SET turn = (SELECT max(turn) FROM object WHERE channel = $1) + 1
             WHERE serial IN (SELECT max(serial) FROM object WHERE channel = $1 AND name = $2 AND ended_at IS NOT NULL GROUP BY bearer)
             RETURNING turn",
    );
        let turns = query
            .bind(push.channel.as_str())
            .bind(push.name.as_str())
            .fetch_all(&mut transaction)
            .await?;
        transaction.commit().await?;
        self.note_turn(push.channel.as_str(), turns.into_iter().max());
        Ok(())
    }

    /// The turn of the channel's latest delivery to have ended. It takes no query.
    pub(crate) fn latest_turn(&self, channel: &str) -> u64 {
        lock(&self.turns).get(channel).copied().unwrap_or(0)
    }

    pub(crate) async fn sent_objects(
        &self,
        channel: &str,
        bearer: &str,
        wanted: Wanted<'_>,
    ) -> Result<Vec<SentObject>, StoreError> {
        let select = |sql: &'static str| {
            sql::query_as(sql).bind(channel).bind(bearer).bind(millis(Utc::now()))
        };
        let query = match wanted {
            Wanted::Push(id) => {
                select(select_sent!("AND o.push = $4 ORDER BY o.serial LIMIT 1")).bind(id)
            }
            Wanted::File(location, Some(md5)) => select(select_sent!(
                "AND o.location = $4 AND o.md5 = $5 ORDER BY o.serial DESC LIMIT 1"
            ))
            .bind(location)
            .bind(md5.to_vec()),
            Wanted::File(location, None) => {
                select(select_sent!("AND o.location = $4 ORDER BY o.serial DESC LIMIT 1"))
                    .bind(location)
            }
            Wanted::Instance(id) => {
                select(select_sent!("AND o.instance = $4 ORDER BY o.serial DESC LIMIT 16")).bind(id)
            }
        };
        Ok(query.fetch_all(&self.readers).await?)
    }

    /// What has ended since turn `after` and since the client registered, less what it has confirmed
    /// and what a later version has replaced. A push's members count even if the clock was set back.
    pub(crate) async fn missed_objects(
        &self,
        channel: &str,
        bearer: &str,
        client: &str,
        after: u64,
        limit: u32,
    ) -> Result<Vec<SentObject>, StoreError> {
        let query = sql::query_as(select_sent!(
            "AND o.turn > $4
             AND (o.ended_at >= (SELECT registered_at FROM registration WHERE channel = $1 AND client = $5)
                 OR EXISTS (SELECT 1 FROM recipient WHERE push = p.serial AND client = $5))
             AND NOT EXISTS (SELECT 1 FROM recipient WHERE push = p.serial AND client = $5 AND state = 'confirmed')
             AND NOT EXISTS (SELECT 1 FROM object n WHERE n.channel = $1 AND n.name = o.name
                 AND n.serial > o.serial AND n.bearer = o.bearer 
                 AND (n.toi IS NOT NULL OR (SELECT state FROM push WHERE id = n.push) = 'pending'))
             ORDER BY o.turn LIMIT $6"
        ));
        let query =
            query.bind(channel).bind(bearer).bind(millis(Utc::now())).bind(after.cast_signed());
        Ok(query.bind(client).bind(limit).fetch_all(&self.readers).await?)
    }

    /// For when a gateway starts to send: ends the deliveries that a crash cut short after a whole turn.
    pub(crate) async fn recover_turns(&self) -> Result<(), StoreError> {
        let end = sql::query(
            "UPDATE object SET ended_at = $1, turn = (SELECT coalesce(max(turn), 0) FROM object) + serial
             WHERE toi IS NOT NULL AND ended_at IS NULL",
        );
        end.bind(millis(Utc::now())).execute(&self.writer).await?;
        self.read_turns().await
    }

    pub(super) async fn read_turns(&self) -> Result<(), StoreError> {
        let turns =
            sql::query_as("SELECT channel, coalesce(max(turn), 0) FROM object GROUP BY channel");
        let turns = turns.fetch_all(&self.readers).await?;
        *lock(&self.turns) = turns.into_iter().collect();
        Ok(())
    }
}
