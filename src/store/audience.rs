//! How a push has reached its members, in sum.

use schemars::JsonSchema;
use serde::Serialize;

use super::sql;
use super::{Push, PushId, Store, StoreError, millis, time};
use crate::proto::time::Time;
use crate::proto::units::keywords;

const POINTS: i64 = 120;

keywords! {
    /// Each member has one: confirmed as it was broadcast, confirmed after repair, reached by
    /// unicast, or none of these.
    Reach, "an outcome for a member" { Confirmed = "confirmed", Repaired = "repaired", Unicast = "unicast", Missing = "missing" }
}

/// The [`Reach`] of a row of `recipient`.
macro_rules! reach {
    () => {
        "CASE WHEN state NOT IN ('confirmed', 'sent') THEN 'missing' WHEN bearer IS NOT NULL THEN 'unicast'
              WHEN repair_bytes > 0 THEN 'repaired' ELSE 'confirmed' END"
    };
}
pub(super) use reach;

/// Whether the push `p` is for a member: one that is sent again is only for those that lacked it.
macro_rules! is_meant {
    ($member:literal) => {
        concat!(
            "(p.resends IS NULL OR EXISTS (SELECT 1 FROM recipient WHERE push = (SELECT serial FROM push WHERE id = p.resends)
                 AND state IN ('silent', 'failed') AND client = ", $member, "))"
        )
    };
}
pub(super) use is_meant;

#[derive(Default, Serialize, JsonSchema)]
pub(crate) struct Audience {
    pub(crate) confirmed: u64,
    pub(crate) repaired: u64,
    pub(crate) unicast: u64,
    pub(crate) missing: u64,
    /// How many had confirmed by each of up to about 120 times.
    curve: Vec<(Time, u64)>,
}

impl Store {
    pub(crate) async fn audience(&self, push: &PushId) -> Result<Audience, StoreError> {
        let query = sql::query_as::<(String, u64, Option<i64>, Option<i64>)>(concat!(
            "SELECT ",
            reach!(),
            ", count(*), min(reported_at), max(reported_at)
             FROM recipient WHERE push = (SELECT serial FROM push WHERE id = $1) GROUP BY 1"
        ));
        let (groups, mut audience) =
            (query.bind(push.as_str()).fetch_all(&self.readers).await?, Audience::default());
        for (reach, count, ..) in &groups {
            *match reach.parse() {
                Ok(Reach::Confirmed) => &mut audience.confirmed,
                Ok(Reach::Repaired) => &mut audience.repaired,
                Ok(Reach::Unicast) => &mut audience.unicast,
                _ => &mut audience.missing,
            } += count;
        }
        let times = || groups.iter().flat_map(|&(_, _, first, last)| [first, last]).flatten();
        let span = times().max().unwrap_or(0) - times().min().unwrap_or(0);
        let query = sql::query_as::<(i64, u64)>(
            "SELECT max(reported_at), CAST(sum(count(*)) OVER (ORDER BY max(reported_at)) AS BIGINT) FROM recipient
             WHERE push = (SELECT serial FROM push WHERE id = $1) AND state = 'confirmed' AND reported_at IS NOT NULL
             GROUP BY reported_at / $2 ORDER BY 1",
        );
        let points =
            query.bind(push.as_str()).bind(1 + span / POINTS).fetch_all(&self.readers).await?;
        Ok(Audience {
            curve: points.into_iter().map(|(at, count)| (time(at), count)).collect(),
            ..audience
        })
    }

    /// The latest push of the same name after it that has gone out, or is due to.
    pub(crate) async fn successor(&self, push: &Push) -> Result<Option<PushId>, StoreError> {
        let query = sql::query_scalar(
            "SELECT id FROM push WHERE channel = $1 AND serial > (SELECT serial FROM push WHERE id = $2) AND name = $3
                 AND (sent_at IS NOT NULL OR state = 'pending' AND coalesce(deliver_after, 0) <= $4) ORDER BY serial DESC LIMIT 1",
        );
        let query =
            query.bind(push.channel.as_str()).bind(push.id.as_str()).bind(push.name.as_str());
        Ok(query.bind(millis(chrono::Utc::now())).fetch_optional(&self.readers).await?.map(PushId))
    }

    /// For a push that is about to end with members missing.
    pub(crate) async fn keep_for_resending(
        &self,
        push: &PushId,
        until: Time,
    ) -> Result<(), StoreError> {
        let query = sql::query("UPDATE push SET resend_until = $2 WHERE id = $1");
        Ok(query.bind(push.as_str()).bind(millis(until)).execute(&self.writer).await.map(drop)?)
    }
}
