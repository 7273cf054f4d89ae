//! Pushes and their states.

use std::fmt;
use std::sync::OnceLock;

use bytes::Bytes;
use chrono::Utc;
use serde::{Deserialize, Serialize};

use super::script::Entry;
use super::sql::{self, Builder, FromRow, Row};
use super::{
    Content, Listing, RecipientState, Store, StoreError, Ticket, Update, optional_time, parsed,
    time,
};
use crate::net;
use crate::proto::flute::fdt::Md5;
use crate::proto::mime::Headers;
use crate::proto::pap::{Address, Code, Method};
use crate::proto::push::{ChannelName, FileName};
use crate::proto::schedule::Priority;
use crate::proto::text;
use crate::proto::time::Time;
use crate::proto::units::keywords;

/// Opaque. It starts with its time, so that an index of millions grows at one end only.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct PushId(pub(super) String);

impl PushId {
    pub(super) const LEN: usize = 24;

    pub(crate) fn random() -> Self {
        let time = (Utc::now().timestamp_millis() / 8).to_be_bytes();
        let mut bytes: [u8; Self::LEN / 2] = net::random();
        bytes[..5].copy_from_slice(&time[3..]);
        Self(text::hex(&bytes))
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
        Timeout = "timeout", Aborted = "aborted",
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
    /// The only SMS centre to use.
    pub(crate) smsc: Option<String>,
}

impl Service {
    /// What stands for the bearer of the MMS relay's own pushes.
    pub(crate) const RELAY: &str = "mms";

    pub(crate) fn is_relayed(&self) -> bool {
        self.bearer.as_deref() == Some(Self::RELAY)
    }
}

/// A push, and what is stored in the same step.
pub(crate) struct NewPush {
    pub(crate) push: Push,
    pub(crate) ticket: Option<Ticket>,
    /// It marks the file of a watched folder as pushed.
    pub(crate) stamp: Option<String>,
    /// It is for the missing members of this one alone.
    pub(crate) resends: Option<PushId>,
    /// No other gateway takes it up before [`Store::mark_taken`] lets it.
    pub(crate) is_held: bool,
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
    /// Its content, if that has no file of its own.
    pub(crate) inline: Option<Bytes>,
    /// That content as WBXML, once some bearer has compiled it. It is not stored.
    pub(crate) compiled: OnceLock<Box<(String, Vec<u8>)>>,
    pub(crate) account: Option<String>,
    pub(crate) accepted_at: Time,
    pub(crate) timing: Timing,
    pub(crate) service: Service,
    /// About what one sending takes, if it has a window to fit.
    pub(crate) wire_bytes: u64,
    pub(crate) replaces: Option<PushId>,
}

/// What a push's members have said.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, schemars::JsonSchema)]
pub(crate) struct Tally {
    pub(crate) members: u64,
    pub(crate) confirmed: u64,
    pub(crate) failed: u64,
    pub(crate) silent: u64,
    /// By a unicast bearer that brought no confirmation.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub(crate) sent: u64,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

impl Tally {
    pub(crate) fn of(&self, state: RecipientState) -> u64 {
        match state {
            RecipientState::Failed => self.failed,
            RecipientState::Silent => self.silent,
            RecipientState::Sent => self.sent,
            RecipientState::Confirmed => self.confirmed,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct PushRecord {
    pub(crate) push: Push,
    pub(crate) state: PushState,
    pub(crate) reason: Option<String>,
    /// Where the state does not imply it.
    pub(crate) code: Option<Code>,
    pub(crate) ended_at: Option<Time>,
    /// When it was last known to have been sent whole.
    pub(crate) sent_at: Option<Time>,
    pub(crate) withdrawn: bool,
    pub(crate) broadcast_bytes: u64,
    pub(crate) repair_bytes: u64,
    /// Once it has gone on the air of a channel with reports.
    pub(crate) tally: Option<Tally>,
    /// For one terminal: the bearer that it came by, and whether that confirmed it.
    pub(crate) carried: Option<(String, bool)>,
}

impl From<Push> for PushRecord {
    fn from(push: Push) -> Self {
        let (
            reason,
            code,
            ended_at,
            sent_at,
            withdrawn,
            broadcast_bytes,
            repair_bytes,
            tally,
            carried,
        ) = Default::default();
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
            carried,
        }
    }
}

impl FromRow for PushRecord {
    fn from_row(row: &Row) -> sqlx::Result<Self> {
        let own = Timing::Own {
            after: optional_time(row, "deliver_after")?,
            before: optional_time(row, "deliver_before")?,
            priority: parsed(row, "priority")?,
        };
        let push = Push {
            id: PushId(row.get("id")?),
            channel: if row.get::<&str>("channel")?.is_empty() {
                ChannelName::NONE
            } else {
                parsed(row, "channel")?
            },
            address: row
                .get::<Option<&str>>("target")?
                .map(|_| parsed(row, "target"))
                .transpose()?,
            name: parsed(row, "name")?,
            unnamed: row.get("unnamed")?,
            content_type: row.get("content_type")?,
            headers: serde_json::from_str(row.get("headers")?).map_err(sqlx::Error::decode)?,
            size: row.get("size")?,
            md5: row.get::<&[u8]>("md5")?.try_into().map_err(sqlx::Error::decode)?,
            inline: row.get::<Option<Vec<u8>>>("content")?.map(Bytes::from),
            compiled: OnceLock::new(),
            account: row.get("account")?,
            accepted_at: time(row.get("accepted_at")?),
            timing: row.get::<Option<_>>("session")?.map_or(own, Timing::Session),
            service: Service {
                method: parsed(row, "method")?,
                bearer: row.get("bearer")?,
                verbatim: row.get("verbatim")?,
                smsc: row.get("smsc")?,
            },
            wire_bytes: row.get("wire_bytes")?,
            replaces: row.get::<Option<_>>("replaces")?.map(PushId),
        };
        let (confirmed, failed, sent) =
            (row.get("confirmed")?, row.get("failed")?, row.get("unconfirmed")?);
        let tally = |members| Tally {
            members,
            confirmed,
            failed,
            sent,
            silent: members - confirmed - failed - sent,
        };
        Ok(Self {
            push,
            state: parsed(row, "state")?,
            reason: row.get("reason")?,
            code: row.get::<Option<_>>("code")?.map(Code),
            ended_at: optional_time(row, "ended_at")?,
            sent_at: optional_time(row, "sent_at")?,
            withdrawn: row.get::<u8>("withdrawn")? != 0,
            broadcast_bytes: row.get("broadcast_bytes")?,
            repair_bytes: row.get("repair_bytes")?,
            tally: row.get::<Option<u64>>("members")?.map(tally),
            carried: row.get::<Option<_>>("carried_by")?.zip(Some(row.get("acknowledged")?)),
        })
    }
}

impl Store {
    /// When this returns, the pushes and their content are on the disk. If it fails, none is, or
    /// after an outage perhaps all.
    pub(crate) async fn insert_pushes(
        &self,
        pushes: Vec<NewPush>,
        content: Content,
    ) -> Result<impl Iterator<Item = Push> + use<>, StoreError> {
        let mut names = Vec::new();
        if content.inline.is_none() {
            let ids = pushes.iter().map(|new| &new.push.id).collect();
            names = Box::pin(self.name_content(content, ids)).await?;
        }
        let written = self.journal.write(Entry::Insert(pushes)).await;
        let may_be_stored = written.as_ref().err().is_none_or(StoreError::is_outage);
        names.iter_mut().for_each(|name| name.disable_cleanup(may_be_stored));
        Ok(written?.into_pushes())
    }

    /// Undoes [`Self::insert_pushes`] for a push that was never launched.
    pub(crate) async fn remove_push(&self, id: &PushId) -> Result<(), StoreError> {
        self.remove_with_tickets(&sql::list([id]), self.writer.begin().await?).await?;
        self.remove_content(id).await;
        Ok(())
    }

    /// True the first time only.
    pub(crate) async fn note_attempt(&self, id: &PushId) -> Result<bool, StoreError> {
        let query = sql::query("UPDATE push SET attempted = true WHERE id = $1 AND NOT attempted");
        Ok(query.bind(id.as_str()).execute(&self.writer).await? == 1)
    }

    pub(crate) async fn update_push(&self, push: &Push, update: &Update) -> Result<(), StoreError> {
        self.journal.write(Entry::Update(push.id.clone(), update.clone())).await?;
        if update.retirement == Some(None) && push.inline.is_none() {
            let is_free = sql::query_scalar("SELECT keep_until IS NULL FROM push WHERE id = $1")
                .bind(push.id.as_str());
            if is_free.fetch_optional(&self.readers).await? == Some(true) {
                self.remove_content(&push.id).await;
            }
        }
        Ok(())
    }

    pub(crate) async fn push(&self, id: &str) -> Result<Option<PushRecord>, StoreError> {
        let query = sql::query_as("SELECT * FROM push WHERE id = $1").bind(id);
        Ok(query.fetch_optional(&self.readers).await?)
    }

    /// Those that are pending or that a session may send again, in the order of their acceptance.
    pub(crate) async fn unfinished_pushes(&self) -> Result<Vec<PushRecord>, StoreError> {
        let query = sql::query_as(
            "SELECT * FROM push WHERE state = 'pending' UNION SELECT * FROM push WHERE listed ORDER BY serial",
        );
        Ok(query.fetch_all(&self.readers).await?)
    }

    pub(crate) async fn pushes(
        &self,
        listing: &Listing<'_>,
    ) -> Result<Vec<PushRecord>, StoreError> {
        let mut sql = Builder::new("SELECT * FROM push WHERE true");
        listing.complete(&mut sql, "push");
        Ok(sql.build_query_as().fetch_all(&self.readers).await?)
    }
}
