//! Writes pushes and their changes in groups. Whatever comes while one group is on its way to the
//! disk goes into the next, so that many share a sync.

use std::collections::HashSet;

use chrono::Utc;

use tokio::sync::{mpsc, oneshot};

use super::sql::{self, Builder, Database, Transaction};
use super::{NewPush, PushId, StoreError, Timing, Update, millis, ticket};
use crate::proto::pap::Address;
use crate::proto::schedule::Priority;

const GROUP: usize = 1024;
/// The rows of one statement. There is a prepared statement for each number up to this.
pub(super) const ROWS: usize = 32;

pub(super) enum Entry {
    /// The pushes of one submission.
    Insert(Vec<NewPush>),
    Update(PushId, Update),
}

type Queued = (Entry, oneshot::Sender<Result<(), StoreError>>);

#[derive(Clone)]
pub(super) struct Journal(mpsc::Sender<Queued>);

impl Journal {
    /// Its task ends with the last clone.
    pub(super) fn start(writer: Database) -> Self {
        let (sender, mut queue) = mpsc::channel::<Queued>(GROUP);
        tokio::spawn(async move {
            let mut group = Vec::new();
            while queue.recv_many(&mut group, GROUP).await > 0 {
                // What is only waiting for a processor shares this sync too; but not all of it, or
                // the other processors would have nothing to do meanwhile.
                while group.len() < ROWS && {
                    tokio::task::yield_now().await;
                    !queue.is_empty()
                } {
                    queue.recv_many(&mut group, GROUP).await;
                }
                let (entries, replies): (Vec<_>, Vec<_>) = group.drain(..).unzip();
                let together = write(&writer, &entries).await;
                for (entry, reply) in entries.chunks(1).zip(replies) {
                    let result = match &together {
                        Ok(()) => Ok(()),
                        // It is the fault of one, which must not fail the others.
                        Err(StoreError::ReferenceTaken) => write(&writer, entry).await,
                        Err(error) => Err(error.copy()),
                    };
                    let _ = reply.send(result); // the caller may be gone
                }
            }
        });
        Self(sender)
    }

    pub(super) async fn write(&self, entry: Entry) -> Result<(), StoreError> {
        let (reply, written) = oneshot::channel();
        let closed = || StoreError::from(sqlx::Error::PoolClosed);
        self.0.send((entry, reply)).await.map_err(|_| closed())?;
        written.await.map_err(|_| closed())?
    }
}

async fn write(writer: &Database, entries: &[Entry]) -> Result<(), StoreError> {
    let (mut inserts, mut updates) = (Vec::new(), Vec::new());
    for entry in entries {
        match entry {
            Entry::Insert(pushes) => inserts.extend(pushes.iter().enumerate()),
            Entry::Update(id, update) => updates.push((id, update)),
        }
    }
    let mut transaction = writer.begin().await?;
    // A session's file must see those before it, to withdraw the one of its name.
    for run in inserts.chunk_by(|_, (_, next)| next.push.timing.session().is_none()) {
        for rows in run.chunks(ROWS) {
            insert(&mut transaction, rows).await?;
        }
    }
    let mut updates = &updates[..];
    while !updates.is_empty() {
        // A statement changes a row once.
        let mut seen = HashSet::new();
        let (rows, rest) = updates
            .split_at(updates.iter().take(ROWS).take_while(|(id, _)| seen.insert(id)).count());
        update(&mut transaction, rows).await?;
        updates = rest;
    }
    Ok(transaction.commit().await?)
}

/// Each comes with its place in its submission.
async fn insert(
    connection: &mut Transaction,
    rows: &[(usize, &NewPush)],
) -> Result<(), StoreError> {
    for (_, NewPush { push, stamp, .. }) in rows {
        if let Some(session) = push.timing.session() {
            let query = sql::query(
                "UPDATE push SET withdrawn = 1 WHERE session = $1 AND name = $2 AND withdrawn = 0",
            );
            query.bind(session).bind(push.name.as_str()).execute(&mut *connection).await?;
        }
        if let Some(stamp) = stamp {
            let query = sql::query(
                "INSERT INTO watched VALUES ($1, $2, $3) ON CONFLICT (channel, name) DO UPDATE SET stamp = $3",
            );
            query
                .bind(push.channel.as_str())
                .bind(push.name.as_str())
                .bind(stamp)
                .execute(&mut *connection)
                .await?;
        }
    }
    let mut sql = connection.insert_into("push (state, id, channel, target, name, unnamed, content_type, headers, size, md5, content, account,
             accepted_at, deliver_after, deliver_before, priority, session, listed, wire_bytes, method, bearer, verbatim, smsc, replaces, resends) ",
    );
    sql.push_values(rows, |row, (_, NewPush { push, resends, .. })| {
        let (after, before, priority) = match push.timing {
            Timing::Own { after, before, priority } => (after, before, priority),
            Timing::Session(_) => (None, None, Priority::Medium),
        };
        row.push("'pending',")
            .push_bind(push.id.as_str())
            .push_bind(push.channel.as_str())
            .push_bind(push.address.as_ref().map(Address::to_string));
        row.push_bind(push.name.as_str())
            .push_bind(push.unnamed)
            .push_bind(&push.content_type)
            .push_bind(serde_json::to_string(&push.headers).ok());
        row.push_bind(push.size.cast_signed())
            .push_bind(&push.md5[..])
            .push_bind(push.inline.as_deref())
            .push_bind(&push.account);
        row.push_bind(millis(push.accepted_at))
            .push_bind(after.map(millis))
            .push_bind(before.map(millis))
            .push_bind(priority.as_str());
        row.push_bind(push.timing.session())
            .push_bind(push.timing.session().is_some())
            .push_bind(push.wire_bytes.cast_signed());
        row.push_bind(push.service.method.as_str())
            .push_bind(&push.service.bearer)
            .push_bind(push.service.verbatim)
            .push_bind(&push.service.smsc);
        row.push_bind(push.replaces.as_ref().map(PushId::as_str))
            .push_bind(resends.as_ref().map(PushId::as_str));
    });
    sql.build().execute(&mut *connection).await?;
    let held: Vec<_> =
        rows.iter().filter(|(_, new)| new.is_held).map(|(_, new)| &new.push.id).collect();
    if connection.is_shared() && !held.is_empty() {
        let hold = sql::query(
            "UPDATE push SET term = NULL WHERE id IN (SELECT value ->> 0 FROM json_each($1))",
        );
        hold.bind(sql::list(held)).execute(&mut *connection).await?;
    }
    ticket::insert(connection, rows).await
}

async fn update(
    connection: &mut Transaction,
    rows: &[(&PushId, &Update)],
) -> Result<(), StoreError> {
    let mut sql = Builder::new(
        "WITH v (id, sent_at, bytes, state, code, reason, now, retires, keep, carried_by, acknowledged) AS (",
    );
    let now = millis(Utc::now());
    sql.push_values(
        rows,
        |row, (id, Update { sent_at, broadcast_bytes, verdict, retirement, carriage })| {
            row.push_bind(id.as_str())
                .push_bind(sent_at.map(millis))
                .push_bind(broadcast_bytes.cast_signed());
            row.push_bind(verdict.as_ref().map(|verdict| verdict.state.as_str()))
                .push_bind(verdict.as_ref().and_then(|verdict| Some(verdict.code?.0)));
            row.push_bind(verdict.as_ref().and_then(|verdict| verdict.reason.as_deref()))
                .push_bind(now);
            row.push_bind(retirement.is_some()).push_bind(retirement.flatten().map(millis));
            row.push_bind(carriage.as_ref().map(|carriage| carriage.bearer))
                .push_bind(carriage.as_ref().is_some_and(|carriage| carriage.is_confirmed));
        },
    );
    sql.push(
        ") UPDATE push SET sent_at = v.sent_at, broadcast_bytes = v.bytes, carried_by = v.carried_by, acknowledged = v.acknowledged,
             reason = iif(push.state = 'pending', v.reason, push.reason), code = iif(push.state = 'pending', v.code, push.code),
             ended_at = iif(push.state = 'pending' AND v.state IS NOT NULL, v.now, ended_at),
             state = iif(push.state = 'pending', coalesce(v.state, push.state), push.state),
             listed = listed AND NOT v.retires,
             repair_until = iif(v.retires, v.keep, NULL),
             keep_until = iif(v.retires, nullif(max(coalesce(v.keep, 0), max(coalesce(link_until, 0), coalesce(resend_until, 0))), 0), NULL),
             content = iif(v.retires AND link IS NULL, NULL, content)
         FROM v WHERE push.id = v.id AND (push.state = 'pending' OR listed)",
    );
    sql.build().execute(&mut *connection).await?;
    for (id, update) in rows {
        if let Some((content_type, body)) =
            update.carriage.as_ref().and_then(|carriage| carriage.response.as_ref())
        {
            let query = sql::query(
                "INSERT INTO response VALUES ($1, $2, $3) ON CONFLICT (push) DO UPDATE SET content_type = $2, body = $3",
            );
            query.bind(id.as_str()).bind(content_type).bind(body).execute(&mut *connection).await?;
        }
    }
    Ok(())
}
