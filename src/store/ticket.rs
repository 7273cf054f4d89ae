//! What initiators call their pushes, and the notifications that they are owed.

use url::Url;

use super::sql::{self, Database, FromRow, Row, Statement};
use super::{NewPush, PushId, PushRecord, Store, StoreError, millis, parsed, ticket_index, time};
use crate::proto::pap::Dialect;
use crate::proto::time::Time;
use crate::proto::units::keywords;

keywords! {
    Protocol, "a protocol" { Pap = "pap", Json = "json", Mms = "mms" }
}

#[derive(Clone, Debug)]
pub(crate) struct Ticket {
    pub(crate) protocol: Protocol,
    /// It is unique among those of one account and protocol.
    pub(crate) reference: String,
    /// As the initiator wrote it.
    pub(crate) address: String,
    pub(crate) dialect: Dialect,
    pub(crate) has_quality: bool,
    pub(crate) notify: Option<Url>,
}

/// A push with its ticket.
#[derive(Clone)]
pub(crate) struct Ticketed {
    pub(crate) record: PushRecord,
    pub(crate) ticket: Ticket,
    /// At notifying.
    pub(crate) attempts: u32,
}

impl FromRow for Ticketed {
    fn from_row(row: &Row) -> sqlx::Result<Self> {
        let notify = row.get::<Option<&str>>("notify")?.map(Url::parse).transpose();
        let ticket = Ticket {
            protocol: parsed(row, "protocol")?,
            reference: row.get("reference")?,
            address: row.get("address")?,
            dialect: serde_json::from_str(row.get("dialect")?).map_err(sqlx::Error::decode)?,
            has_quality: row.get("quality")?,
            notify: notify.map_err(sqlx::Error::decode)?,
        };
        Ok(Self { record: PushRecord::from_row(row)?, ticket, attempts: row.get("attempts")? })
    }
}

macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT p.*, protocol, reference, address, dialect, quality, notify, attempts, notify_at
             FROM ticket t JOIN push p ON p.id = t.push ",
            $rest
        )
    };
}

/// The tickets of those of these pushes that have one. Each comes with its place in its submission.
pub(super) fn insertion<'a>(
    writer: &Database,
    pushes: &[(usize, &'a NewPush)],
) -> Option<Statement<'a>> {
    let rows: Vec<_> = pushes
        .iter()
        .filter_map(|&(position, new)| Some((position, &new.push, new.ticket.as_ref()?)))
        .collect();
    if rows.is_empty() {
        return None;
    }
    let mut sql = writer.insert_into("ticket (push, account, protocol, reference, position, address, dialect, quality, notify, origin) ",
    );
    sql.push_values(rows, |row, (position, push, ticket)| {
        row.push_bind(push.id.as_str())
            .push_bind(push.account.as_deref().unwrap_or_default())
            .push_bind(ticket.protocol.as_str());
        row.push_bind(&ticket.reference).push_bind(position as i64).push_bind(&ticket.address);
        row.push_bind(serde_json::to_string(&ticket.dialect).ok()).push_bind(ticket.has_quality);
        row.push_bind(ticket.notify.as_ref().map(Url::as_str))
            .push_bind(ticket.notify.as_ref().map(|url| url.origin().ascii_serialization()));
    });
    Some(sql.build())
}

impl Store {
    /// The pushes of one submission, in the order of its addresses.
    pub(crate) async fn submission(
        &self,
        account: Option<&str>,
        protocol: Protocol,
        reference: &str,
    ) -> Result<Vec<Ticketed>, StoreError> {
        let (account, protocol) = (account.unwrap_or_default(), protocol.as_str());
        let query = sql::query_as(match self.tickets {
            None => select!("WHERE t.account = $1 AND protocol = $2 AND reference = $3 ORDER BY position"),
            Some(_) => select!(
                "WHERE t.account = $1 AND protocol = $2 AND reference = $3
                     AND serial IN (SELECT push FROM ticket_index WHERE digest = $4 UNION SELECT value ->> 0 FROM json_each($5))
                 ORDER BY position"
            ),
        });
        let mut query = query.bind(account).bind(protocol).bind(reference);
        if let Some(index) = &self.tickets {
            let digest = ticket_index::digest(account, protocol, reference);
            query = query.bind(digest).bind(sql::list(index.waiting(digest)));
        }
        Ok(query.fetch_all(&self.readers).await?)
    }

    /// The notification that is due first, and when, leaving out some pushes and some origins.
    pub(crate) async fn next_notification(
        &self,
        pushes: &[&PushId],
        origins: &[&str],
    ) -> Result<Option<(Ticketed, Time)>, StoreError> {
        let query = sql::query(select!(
            "WHERE notify_at IS NOT NULL AND push NOT IN (SELECT value ->> 0 FROM json_each($1))
                 AND origin NOT IN (SELECT value ->> 0 FROM json_each($2)) ORDER BY notify_at LIMIT 1"
        ));
        let row = query
            .bind(sql::list(pushes))
            .bind(sql::list(origins))
            .fetch_optional(&self.readers)
            .await?;
        Ok(row
            .map(|row| {
                Ok::<_, sqlx::Error>((Ticketed::from_row(&row)?, time(row.get("notify_at")?)))
            })
            .transpose()?)
    }

    /// Counts an attempt. With no time for the next, there is none.
    pub(crate) async fn note_notification(
        &self,
        push: &PushId,
        next: Option<Time>,
    ) -> Result<(), StoreError> {
        let query =
            sql::query("UPDATE ticket SET attempts = attempts + 1, notify_at = $2 WHERE push = $1");
        query.bind(push.as_str()).bind(next.map(millis)).execute(&self.writer).await?;
        Ok(())
    }
}
