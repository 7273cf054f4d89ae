//! Clients and their registrations on channels.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::Ordering;

use chrono::{DateTime, Utc};

use super::sql::{self, FromRow, Row};
use super::{Store, StoreError, time};
use crate::proto::push::registration::Request;

/// A registration or deregistration, with what HTTP tells of the client.
pub(crate) struct Registration<'a> {
    pub(crate) channel: &'a str,
    pub(crate) request: &'a Request,
    pub(crate) address: IpAddr,
    pub(crate) account: Option<&'a str>,
    pub(crate) user_agent: Option<&'a str>,
    pub(crate) profile: Option<&'a str>,
}

/// A client as one channel knows it.
#[derive(serde::Serialize, schemars::JsonSchema)]
pub(crate) struct Member {
    pub(crate) client_id: String,
    name: Option<String>,
    address: String,
    account: Option<String>,
    user_agent: Option<String>,
    profile: Option<String>,
    push_application_id: Option<String>,
    application_id: Option<String>,
    accept: Option<String>,
    registered_at: DateTime<Utc>,
    expires_at: DateTime<Utc>,
    /// From its latest statistical report.
    received_objects: Option<u32>,
    lost_objects: Option<u32>,
}

/// What a client has said that it can do, on one channel.
pub(crate) struct Declaration {
    pub(crate) channel: String,
    pub(crate) accept: Option<String>,
    pub(crate) profile: Option<String>,
}

/// What tells whether a request speaks for a client.
pub(crate) struct Credentials {
    pub(crate) id: String,
    pub(crate) secret_digest: Vec<u8>,
    pub(crate) keeps_secret: bool,
    pub(crate) address: String,
    pub(crate) account: Option<String>,
}

impl FromRow for Declaration {
    fn from_row(row: &Row) -> sqlx::Result<Self> {
        Ok(Self {
            channel: row.get("channel")?,
            accept: row.get("accept")?,
            profile: row.get("profile")?,
        })
    }
}

impl FromRow for Credentials {
    fn from_row(row: &Row) -> sqlx::Result<Self> {
        Ok(Self {
            id: row.get("id")?,
            secret_digest: row.get("secret_digest")?,
            keeps_secret: row.get("keeps_secret")?,
            address: row.get("address")?,
            account: row.get("account")?,
        })
    }
}

impl FromRow for Member {
    fn from_row(row: &Row) -> sqlx::Result<Self> {
        Ok(Self {
            client_id: row.get("client")?,
            name: row.get("name")?,
            address: row.get("address")?,
            account: row.get("account")?,
            user_agent: row.get("user_agent")?,
            profile: row.get("profile")?,
            push_application_id: row.get("push_application_id")?,
            application_id: row.get("application_id")?,
            accept: row.get("accept")?,
            registered_at: time(row.get("registered_at")?),
            expires_at: time(row.get("expires_at")?),
            received_objects: row.get("received_objects")?,
            lost_objects: row.get("lost_objects")?,
        })
    }
}

fn now() -> i64 {
    Utc::now().timestamp_millis()
}

impl Store {
    pub(crate) fn client_count(&self) -> i64 {
        self.clients.load(Ordering::Relaxed)
    }

    /// Other gateways' clients count only from then on.
    pub(crate) async fn count_clients(&self) -> Result<(), StoreError> {
        let count =
            sql::query_scalar("SELECT count(*) FROM client").fetch_one(&self.readers).await?;
        self.clients.store(count, Ordering::Relaxed);
        Ok(())
    }

    /// Of those of these clients that are known and have not expired.
    pub(crate) async fn credentials(
        &self,
        clients: &[&str],
    ) -> Result<Vec<Credentials>, StoreError> {
        let query = sql::query_as(
            "SELECT id, secret_digest, keeps_secret, address, account FROM client
             WHERE id IN (SELECT value ->> 0 FROM json_each($1)) AND expires_at > $2",
        );
        Ok(query.bind(sql::list(clients)).bind(now()).fetch_all(&self.readers).await?)
    }

    /// The member at an address that has no secret to show, unless there are several.
    pub(crate) async fn sole_member_at(
        &self,
        channel: &str,
        address: IpAddr,
        account: Option<&str>,
    ) -> Result<Option<String>, StoreError> {
        let query = sql::query_scalar(
            "SELECT c.id FROM client c CROSS JOIN registration r
             WHERE r.client = c.id AND r.channel = $1 AND NOT c.keeps_secret AND c.address = $2 AND c.account IS NOT DISTINCT FROM $3 AND r.expires_at > $4 LIMIT 2",
        );
        let query = query.bind(channel).bind(address.to_string()).bind(account).bind(now());
        let mut found = query.fetch_all(&self.readers).await?;
        Ok(found.pop().filter(|_| found.is_empty()))
    }

    /// The latest client that has never shown a secret and that registered just as this one asks.
    pub(crate) async fn find_by_looks(
        &self,
        registration: &Registration<'_>,
    ) -> Result<Option<String>, StoreError> {
        let query = sql::query_scalar(
            "SELECT c.id FROM client c JOIN registration r ON r.client = c.id
             WHERE NOT c.keeps_secret AND c.address = $1 AND c.account IS NOT DISTINCT FROM $2 AND c.user_agent IS NOT DISTINCT FROM $3
                 AND r.channel = $4 AND r.expires_at > $5
                 AND ($6 IS NULL OR r.push_application_id = $6) AND ($7 IS NULL OR r.application_id = $7)
             ORDER BY r.registered_at DESC LIMIT 1",
        )
        .bind(registration.address.to_string())
        .bind(registration.account)
        .bind(registration.user_agent)
        .bind(registration.channel)
        .bind(now())
        .bind(&registration.request.push_application_id)
        .bind(&registration.request.application_id);
        Ok(query.fetch_optional(&self.readers).await?)
    }

    pub(crate) async fn deregister(&self, channel: &str, client: &str) -> Result<(), StoreError> {
        let query = sql::query("DELETE FROM registration WHERE channel = $1 AND client = $2");
        query.bind(channel).bind(client).execute(&self.writer).await?;
        Ok(())
    }

    /// Frees the rows of what has expired. No query counts them in the meantime.
    pub(crate) async fn remove_expired_clients(&self) -> Result<(), StoreError> {
        let registrations = sql::query("DELETE FROM registration WHERE expires_at <= $1");
        registrations.bind(now()).execute(&self.writer).await?;
        let clients = sql::query("DELETE FROM client WHERE expires_at <= $1");
        let removed = clients.bind(now()).execute(&self.writer).await?;
        self.clients.fetch_sub(removed.cast_signed(), Ordering::Relaxed);
        Ok(())
    }

    pub(crate) async fn has_members(&self, channel: &str) -> Result<bool, StoreError> {
        let query = sql::query_scalar(
            "SELECT EXISTS (SELECT 1 FROM registration WHERE channel = $1 AND expires_at > $2)",
        );
        Ok(query.bind(channel).bind(now()).fetch_one(&self.readers).await?)
    }

    pub(crate) async fn declarations(&self, client: &str) -> Result<Vec<Declaration>, StoreError> {
        let query = sql::query_as(
            "SELECT channel, accept, profile FROM registration r JOIN client c ON c.id = r.client
             WHERE r.client = $1 AND r.expires_at > $2 ORDER BY registered_at DESC",
        );
        Ok(query.bind(client).bind(now()).fetch_all(&self.readers).await?)
    }

    /// The different things that a channel's members have said.
    pub(crate) async fn kinds_of_member(
        &self,
        channel: &str,
        limit: u32,
    ) -> Result<Vec<Declaration>, StoreError> {
        let query = sql::query_as(
        "SELECT DISTINCT channel, accept, profile FROM registration r JOIN client c ON c.id = r.client
             WHERE channel = $1 AND r.expires_at > $2 LIMIT $3",
    );
        Ok(query.bind(channel).bind(now()).bind(limit).fetch_all(&self.readers).await?)
    }

    pub(crate) async fn member_counts(&self) -> Result<HashMap<String, u64>, StoreError> {
        let query = sql::query_as(
            "SELECT channel, count(*) FROM registration WHERE expires_at > $1 GROUP BY channel",
        );
        Ok(query.bind(now()).fetch_all(&self.readers).await?.into_iter().collect())
    }

    /// A channel's members in the order of their IDs, from the one after `after`.
    pub(crate) async fn members(
        &self,
        channel: &str,
        after: &str,
        limit: u32,
    ) -> Result<Vec<Member>, StoreError> {
        let query = sql::query_as(
            "SELECT r.*, c.name, c.address, c.account, c.user_agent, c.profile
             FROM registration r JOIN client c ON c.id = r.client
             WHERE r.channel = $1 AND r.client > $2 AND r.expires_at > $3 ORDER BY r.client LIMIT $4",
        );
        Ok(query.bind(channel).bind(after).bind(now()).bind(limit).fetch_all(&self.readers).await?)
    }
}
