//! Writes registrations in batches, so that a crowd of clients shares each sync to disk.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use chrono::Utc;
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};

use super::sql::{self, Database, Transaction};
use super::{Registration, Store, StoreError, millis};
use crate::proto::text;
use crate::proto::time::Time;

const BATCH: usize = 1024;

/// The values of one registration, and where to say that it is stored.
pub(super) type Enrolment = (Value, oneshot::Sender<Result<(), StoreError>>);

impl Store {
    /// Adds or renews a client and its registration. The caller has checked who it is.
    pub(crate) async fn register(
        &self,
        client: &str,
        secret_digest: &[u8],
        registration: &Registration<'_>,
        expires_at: Time,
    ) -> Result<(), StoreError> {
        let Registration { channel, request, address, account, user_agent, profile } = registration;
        let values = json!({
            "id": client, "digest": text::hex(secret_digest), "expires_at": millis(expires_at),
            "keeps": u8::from(request.keeps_secret || request.identity.is_some()), "name": request.display_name,
            "address": address, "account": account, "agent": user_agent, "profile": profile, "channel": channel,
            "push_application": request.push_application_id, "application": request.application_id, "accept": request.accept,
        });
        let (reply, stored) = oneshot::channel();
        let closed = || StoreError::from(sqlx::Error::PoolClosed);
        self.enrolments.send((values, reply)).await.map_err(|_| closed())?;
        stored.await.map_err(|_| closed())?
    }
}

/// The task ends with the last sender.
pub(super) fn start(writer: Database, clients: Arc<AtomicI64>) -> mpsc::Sender<Enrolment> {
    let (sender, mut queue) = mpsc::channel::<Enrolment>(BATCH);
    tokio::spawn(async move {
        let mut batch = Vec::new();
        while queue.recv_many(&mut batch, BATCH).await > 0 {
            let (values, replies): (Vec<_>, Vec<_>) = batch.drain(..).unzip();
            let result = write(&writer, &values).await;
            clients.fetch_add(*result.as_ref().unwrap_or(&0), Ordering::Relaxed);
            for reply in replies {
                let _ = reply.send(result.as_ref().map(drop).map_err(StoreError::copy)); // the client may be gone
            }
        }
    });
    sender
}

/// Returns the number of new clients.
async fn write(writer: &Database, mut batch: &[Value]) -> Result<i64, StoreError> {
    let (mut transaction, mut new) = (writer.begin().await?, 0);
    while !batch.is_empty() {
        // A statement changes a row once.
        let mut seen = HashSet::new();
        let run;
        (run, batch) = batch
            .split_at(batch.iter().take_while(|values| seen.insert(values["id"].as_str())).count());
        new += enrol(&mut transaction, &sql::rows(&run)).await?;
    }
    transaction.commit().await?;
    Ok(new)
}

async fn enrol(connection: &mut Transaction, batch: &str) -> Result<i64, StoreError> {
    let new = sql::query_scalar(
        "SELECT count(*) FROM json_each($1)
         WHERE NOT EXISTS (SELECT 1 FROM client WHERE client.id = value ->> 'id')",
    );
    let new = new.bind(batch).fetch_one(&mut *connection).await?;
    let clients = sql::query(
        "INSERT INTO client (id, secret_digest, keeps_secret, account, name, address, user_agent, profile, expires_at)
         SELECT value ->> 'id', unhex(value ->> 'digest'), CAST(value ->> 'keeps' AS BIGINT) = 1, value ->> 'account', value ->> 'name',
             value ->> 'address', value ->> 'agent', value ->> 'profile', CAST(value ->> 'expires_at' AS BIGINT)
         FROM json_each($1) WHERE true
         ON CONFLICT (id) DO UPDATE SET keeps_secret = client.keeps_secret OR excluded.keeps_secret, account = excluded.account,
             name = coalesce(excluded.name, client.name), address = excluded.address, user_agent = excluded.user_agent,
             profile = excluded.profile, expires_at = max(client.expires_at, excluded.expires_at)",
    );
    clients.bind(batch).execute(&mut *connection).await?;
    let registrations = sql::query(
        "INSERT INTO registration (channel, client, push_application_id, application_id, accept, registered_at, expires_at)
         SELECT value ->> 'channel', value ->> 'id', value ->> 'push_application', value ->> 'application',
             value ->> 'accept', $2, CAST(value ->> 'expires_at' AS BIGINT)
         FROM json_each($1) WHERE true
         ON CONFLICT (channel, client) DO UPDATE SET push_application_id = excluded.push_application_id,
             application_id = excluded.application_id, accept = excluded.accept, expires_at = excluded.expires_at",
    );
    registrations.bind(batch).bind(millis(Utc::now())).execute(&mut *connection).await?;
    Ok(new)
}
