//! What the MMS relay keeps beside its pushes.

use chrono::Utc;

use super::sql::{self, FromRow, Row};
use super::{PushId, Store, StoreError, millis};
use crate::proto::limits;
use crate::proto::mms::status;
use crate::proto::pap::Address;
use crate::proto::sip::Aor;
use crate::proto::time::Time;

/// What a recipient has said of its copy.
pub(crate) struct MmsAnswer {
    pub(crate) status: u8,
    pub(crate) may_report: bool,
}

impl FromRow for MmsAnswer {
    fn from_row(row: &Row) -> sqlx::Result<Self> {
        Ok(Self { status: row.get("status")?, may_report: row.get("may_report")? })
    }
}

impl Store {
    pub(crate) async fn put_mms(
        &self,
        id: &str,
        originator: &Aor,
        wants_read: bool,
    ) -> Result<(), StoreError> {
        let query =
            sql::query("INSERT INTO mms_message VALUES ($1, $2, $3) ON CONFLICT DO NOTHING");
        Ok(query
            .bind(id)
            .bind(originator.as_str())
            .bind(wants_read)
            .execute(&self.writer)
            .await
            .map(drop)?)
    }

    /// The originator of a message, if it has asked for read reports.
    pub(crate) async fn awaits_reading(&self, id: &str) -> Result<Option<Aor>, StoreError> {
        let query = sql::query_scalar::<String>(
            "SELECT originator FROM mms_message WHERE id = $1 AND wants_read",
        );
        Ok(query.bind(id).fetch_optional(&self.readers).await?.and_then(|aor| aor.parse().ok()))
    }

    /// How many messages and reports wait for a subscriber.
    pub(crate) async fn mailbox(&self, address: &Address) -> Result<u32, StoreError> {
        let query = sql::query_scalar(
            "SELECT count(*) FROM push WHERE bearer = 'mms' AND state = 'pending' AND target = $1",
        );
        Ok(query.bind(address.to_string()).fetch_one(&self.readers).await?)
    }

    /// Any status but a deferral is final, and so is a denial of reports.
    pub(crate) async fn put_mms_answer(
        &self,
        push: &PushId,
        answer: MmsAnswer,
    ) -> Result<(), StoreError> {
        let query = sql::query(
            "INSERT INTO mms_answer VALUES ($1, $2, $3)
             ON CONFLICT (push) DO UPDATE SET status = $2, may_report = mms_answer.may_report AND $3 WHERE mms_answer.status = $4",
        );
        let query = query
            .bind(push.as_str())
            .bind(answer.status)
            .bind(answer.may_report)
            .bind(status::DEFERRED);
        Ok(query.execute(&self.writer).await.map(drop)?)
    }

    pub(crate) async fn mms_answer(&self, push: &PushId) -> Result<Option<MmsAnswer>, StoreError> {
        let query = sql::query_as("SELECT * FROM mms_answer WHERE push = $1");
        Ok(query.bind(push.as_str()).fetch_optional(&self.readers).await?)
    }

    /// Has a subscriber notified again of what it has put off.
    pub(crate) async fn forget_deferrals(&self, address: &Address) -> Result<(), StoreError> {
        let query = sql::query(
            "DELETE FROM mms_answer WHERE status = $2
                 AND push IN (SELECT id FROM push WHERE bearer = 'mms' AND state = 'pending' AND target = $1)",
        );
        Ok(query
            .bind(address.to_string())
            .bind(status::DEFERRED)
            .execute(&self.writer)
            .await
            .map(drop)?)
    }

    pub(crate) async fn put_upload(
        &self,
        owner: &Aor,
        name: &str,
        until: Time,
        (content_type, body): (&str, &[u8]),
    ) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        let room = sql::query_scalar::<String>(
            "DELETE FROM mms_upload WHERE owner = $1
                 AND name NOT IN (SELECT name FROM mms_upload WHERE owner = $1 AND name != $2 ORDER BY until DESC LIMIT $3)
             RETURNING name",
        );
        let room = room.bind(owner.as_str()).bind(name).bind(limits::MMS_UPLOADS.narrow() - 1);
        if room.fetch_all(&mut transaction).await?.iter().any(|removed| removed != name) {
            limits::MMS_UPLOADS.note();
        }
        let insert = sql::query("INSERT INTO mms_upload VALUES ($1, $2, $3, $4, $5)")
            .bind(owner.as_str())
            .bind(name);
        insert.bind(millis(until)).bind(content_type).bind(body).execute(&mut transaction).await?;
        Ok(transaction.commit().await?)
    }

    /// Its Content-Type and its body.
    pub(crate) async fn upload(
        &self,
        owner: &Aor,
        name: &str,
    ) -> Result<Option<(String, Vec<u8>)>, StoreError> {
        let query = sql::query_as(
            "SELECT content_type, body FROM mms_upload WHERE owner = $1 AND name = $2 AND until > $3",
        );
        Ok(query
            .bind(owner.as_str())
            .bind(name)
            .bind(millis(Utc::now()))
            .fetch_optional(&self.readers)
            .await?)
    }
}
