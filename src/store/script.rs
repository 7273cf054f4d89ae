//! The statements that store a group of the journal's entries.

use std::collections::HashSet;

use chrono::Utc;

use super::sql::{self, Builder, Database, Statement};
use super::{NewPush, Push, PushId, Timing, Update, millis, ticket};
use crate::proto::pap::Address;
use crate::proto::schedule::Priority;

/// The rows of one statement.
const ROWS: usize = 32;
/// How many different ones there are: three for each number of rows, and a few more.
pub(super) const STATEMENTS: usize = 3 * ROWS + 12;

pub(super) enum Entry {
    /// The pushes of one submission.
    Insert(Vec<NewPush>),
    Update(PushId, Update),
}

impl Entry {
    pub(super) fn into_pushes(self) -> impl Iterator<Item = Push> {
        let pushes = if let Self::Insert(pushes) = self { pushes } else { Vec::new() };
        pushes.into_iter().map(|new| new.push)
    }
}

pub(super) fn of<'a>(writer: &Database, entries: &'a [Entry]) -> Vec<Statement<'a>> {
    let (mut inserts, mut updates, mut script) = (Vec::new(), Vec::new(), Vec::new());
    for entry in entries {
        match entry {
            Entry::Insert(pushes) => inserts.extend(pushes.iter().enumerate()),
            Entry::Update(id, update) => updates.push((id, update)),
        }
    }
    // A session's file must see those before it, to withdraw the one of its name.
    for run in inserts.chunk_by(|_, (_, next)| next.push.timing.session().is_none()) {
        run.chunks(ROWS).for_each(|rows| insert(&mut script, writer, rows));
    }
    let mut updates = &updates[..];
    while !updates.is_empty() {
        // A statement changes a row once.
        let mut seen = HashSet::new();
        let (rows, rest) = updates
            .split_at(updates.iter().take(ROWS).take_while(|(id, _)| seen.insert(id)).count());
        update(&mut script, rows);
        updates = rest;
    }
    script
}

/// Each comes with its place in its submission.
fn insert<'a>(script: &mut Vec<Statement<'a>>, writer: &Database, rows: &[(usize, &'a NewPush)]) {
    for (_, NewPush { push, stamp, .. }) in rows {
        if let Some(session) = push.timing.session() {
            let query = sql::query(
                "UPDATE push SET withdrawn = 1 WHERE session = $1 AND name = $2 AND withdrawn = 0",
            );
            script.push(query.bind(session).bind(push.name.as_str()));
        }
        if let Some(stamp) = stamp {
            let query = sql::query(
                "INSERT INTO watched VALUES ($1, $2, $3) ON CONFLICT (channel, name) DO UPDATE SET stamp = $3",
            );
            script.push(query.bind(push.channel.as_str()).bind(push.name.as_str()).bind(stamp));
        }
    }
    let mut sql = writer.insert_into("push (state, id, channel, target, name, unnamed, content_type, headers, size, md5, content, account,
             accepted_at, deliver_after, deliver_before, priority, session, listed, wire_bytes, method, bearer, verbatim, smsc, replaces, resends) ",
    );
    sql.push_values(rows, |row, &(_, NewPush { push, resends, .. })| {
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
    script.push(sql.build());
    let held: Vec<_> =
        rows.iter().filter(|(_, new)| new.is_held).map(|(_, new)| &new.push.id).collect();
    if writer.is_shared() && !held.is_empty() {
        let hold = sql::query(
            "UPDATE push SET term = NULL WHERE id IN (SELECT value ->> 0 FROM json_each($1))",
        );
        script.push(hold.bind(sql::list(held)));
    }
    script.extend(ticket::insertion(writer, rows));
}

fn update<'a>(script: &mut Vec<Statement<'a>>, rows: &[(&'a PushId, &'a Update)]) {
    let mut sql = Builder::new(
        "WITH v (id, sent_at, bytes, state, code, reason, now, retires, keep, carried_by, acknowledged) AS (",
    );
    let now = millis(Utc::now());
    sql.push_values(
        rows,
        |row, &(id, Update { sent_at, broadcast_bytes, verdict, retirement, carriage })| {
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
    script.push(sql.build());
    for (id, update) in rows {
        if let Some((content_type, body)) =
            update.carriage.as_ref().and_then(|carriage| carriage.response.as_ref())
        {
            let query = sql::query(
                "INSERT INTO response VALUES ($1, $2, $3) ON CONFLICT (push) DO UPDATE SET content_type = $2, body = $3",
            );
            script.push(query.bind(id.as_str()).bind(content_type).bind(body));
        }
    }
}
