//! What unicast delivery looks up and keeps: addresses, members' outcomes, links, responses and
//! the short messages that wait for receipts.

use std::net::IpAddr;

use chrono::Utc;

use super::sql;
use super::{Push, PushId, PushRecord, RecipientState, Store, StoreError, millis};
use crate::proto::smpp::{Fate, Receipt};
use crate::proto::time::Time;

/// What became of a push for one member.
#[derive(serde::Serialize)]
pub(crate) struct MemberOutcome {
    pub(crate) member: String,
    /// With none, it stays as it is.
    pub(crate) state: Option<RecipientState>,
    pub(crate) bearer: Option<&'static str>,
    pub(crate) reason: Option<String>,
}

/// One segment of a push to one number.
#[derive(Clone)]
pub(crate) struct SmsPart {
    pub(crate) push: PushId,
    pub(crate) number: String,
    pub(crate) part: u8,
}

/// What is known of where a living client is.
#[derive(Debug, PartialEq)]
pub(crate) struct Whereabouts {
    pub(crate) account: Option<String>,
    /// The one that it registered from, unless another has registered from it since that is not on
    /// the channel too.
    pub(crate) address: Option<IpAddr>,
    /// It has no account and keeps no secret, so it is known by that address alone.
    pub(crate) is_anonymous: bool,
}

impl Store {
    pub(crate) async fn whereabouts(
        &self,
        client: &str,
        channel: &str,
    ) -> Result<Option<Whereabouts>, StoreError> {
        let query = sql::query_as::<(Option<String>, bool, Option<String>)>(
            "SELECT account, keeps_secret, iif(EXISTS (
                 SELECT 1 FROM (SELECT id FROM client WHERE address = c.address ORDER BY expires_at DESC LIMIT 1) latest
                 WHERE latest.id = c.id OR EXISTS (SELECT 1 FROM registration WHERE channel = $2 AND client = latest.id)), address, NULL)
             FROM client c WHERE id = $1 AND expires_at > $3",
        );
        let found = query
            .bind(client)
            .bind(channel)
            .bind(millis(Utc::now()))
            .fetch_optional(&self.readers)
            .await?;
        Ok(found.map(|(account, keeps_secret, address)| Whereabouts {
            is_anonymous: account.is_none() && !keeps_secret,
            account,
            address: address.and_then(|address| address.parse().ok()),
        }))
    }

    /// Makes recipients of the addresses that a channel's file lists.
    pub(crate) async fn enrol_listed(
        &self,
        push: &Push,
        members: &[String],
    ) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        let add = sql::query(
            concat!("INSERT INTO recipient (push, client, address, state)
             SELECT p.serial, j.value ->> 0, '', 'silent' FROM push p, json_each($2) j WHERE p.id = $1 AND ", super::audience::is_meant!("j.value ->> 0"), " ON CONFLICT DO NOTHING"),
        );
        let added =
            add.bind(push.id.as_str()).bind(sql::list(members)).execute(&mut transaction).await?;
        let count = sql::query("UPDATE push SET members = coalesce(members, 0) + $2 WHERE id = $1");
        count.bind(push.id.as_str()).bind(added.cast_signed()).execute(&mut transaction).await?;
        Ok(transaction.commit().await?)
    }

    /// Some of the members that lack a push and have not been sent it by unicast, in order.
    pub(crate) async fn unreached(
        &self,
        push: &PushId,
        after: &str,
        limit: u32,
    ) -> Result<Vec<String>, StoreError> {
        let query = sql::query_scalar(
            "SELECT client FROM recipient WHERE push = (SELECT serial FROM push WHERE id = $1)
                 AND state IN ('silent', 'failed') AND bearer IS NULL AND client > $2 ORDER BY client LIMIT $3",
        );
        Ok(query.bind(push.as_str()).bind(after).bind(limit).fetch_all(&self.readers).await?)
    }

    /// A confirmation is final.
    pub(crate) async fn note_members(
        &self,
        push: &PushId,
        outcomes: &[MemberOutcome],
    ) -> Result<(), StoreError> {
        let query = sql::query(
            "UPDATE recipient SET state = coalesce(j.value ->> 'state', state), bearer = j.value ->> 'bearer', reason = j.value ->> 'reason',
                 reported_at = iif(j.value ->> 'state' = 'confirmed', $3, reported_at)
             FROM json_each($2) j WHERE push = (SELECT serial FROM push WHERE id = $1) AND client = j.value ->> 'member' AND state != 'confirmed'",
        );
        query
            .bind(push.as_str())
            .bind(sql::rows(&outcomes))
            .bind(millis(Utc::now()))
            .execute(&self.writer)
            .await?;
        Ok(())
    }

    /// Keeps a push's content until a time, and returns the secret by which it can be had.
    pub(crate) async fn link(&self, push: &PushId, until: Time) -> Result<String, StoreError> {
        let mut transaction = self.writer.begin().await?;
        let query = sql::query_scalar(
            "UPDATE push SET link = coalesce(link, $2), link_until = $3 WHERE id = $1 RETURNING link",
        );
        let link = query
            .bind(push.as_str())
            .bind(crate::net::random_hex::<12>())
            .bind(millis(until))
            .fetch_one(&mut transaction)
            .await?;
        transaction.commit().await?;
        Ok(link)
    }

    pub(crate) async fn linked(&self, link: &str) -> Result<Option<PushRecord>, StoreError> {
        let query = sql::query_as(
            "SELECT * FROM push WHERE link = $1 AND link_until > $2 AND withdrawn = 0 AND state != 'cancelled'",
        );
        Ok(query.bind(link).bind(millis(Utc::now())).fetch_optional(&self.readers).await?)
    }

    /// The Content-Type and the body of what the terminal answered.
    pub(crate) async fn response(
        &self,
        push: &PushId,
    ) -> Result<Option<(String, Vec<u8>)>, StoreError> {
        let query = sql::query_as("SELECT content_type, body FROM response WHERE push = $1");
        Ok(query.bind(push.as_str()).fetch_optional(&self.readers).await?)
    }

    pub(crate) async fn await_receipt(
        &self,
        SmsPart { push, number, part }: &SmsPart,
        centre: &str,
        message_id: &str,
    ) -> Result<(), StoreError> {
        let query =
            sql::query("INSERT INTO sms_part VALUES ($1, $2, $3, $4, $5, NULL)
             ON CONFLICT (push, number, part) DO UPDATE SET centre = $4, message_id = $5, fate = NULL");
        query
            .bind(push.as_str())
            .bind(number)
            .bind(*part)
            .bind(centre)
            .bind(message_id)
            .execute(&self.writer)
            .await?;
        Ok(())
    }

    /// Returns the number that the message was for, if it was waited for.
    pub(crate) async fn take_receipt(
        &self,
        centre: &str,
        receipt: &Receipt,
    ) -> Result<Option<String>, StoreError> {
        let query = sql::query_scalar(
            "UPDATE sms_part SET fate = coalesce(fate, $3) WHERE centre = $1 AND message_id = $2 RETURNING number",
        );
        let query = query.bind(centre).bind(&receipt.message_id).bind(receipt.fate.as_str());
        Ok(query.fetch_all(&self.writer).await?.pop())
    }

    /// Of each segment that a centre has taken.
    pub(crate) async fn sms_fates(
        &self,
        push: &PushId,
        number: &str,
    ) -> Result<Vec<Option<Fate>>, StoreError> {
        let query = sql::query_scalar::<Option<String>>(
            "SELECT fate FROM sms_part WHERE push = $1 AND number = $2",
        );
        let fates = query.bind(push.as_str()).bind(number).fetch_all(&self.readers).await?;
        Ok(fates.into_iter().map(|fate| fate?.parse().ok()).collect())
    }

    pub(crate) async fn remove_unawaited_sms(&self) -> Result<(), StoreError> {
        let query = sql::query(
            "DELETE FROM sms_part WHERE (SELECT state FROM push WHERE id = sms_part.push) IS DISTINCT FROM 'pending'",
        );
        Ok(query.execute(&self.writer).await.map(drop)?)
    }
}
