//! Finds tickets by their references in SQLite, and refuses a reference that is taken.
//!
//! In an index of SQLite's own, each random reference, such as a UUID, would change another page,
//! which every sync would then have to write. Here a new entry waits in memory, and is filed together
//! with its neighbours: as pushes come, a sweep goes round the digests, slice by slice. After a
//! start, the entries that were waiting are read from the tickets again.
//!
//! An entry only says where to look. It is the ticket that decides, so digests may collide.

use std::collections::BTreeSet;
use std::sync::Mutex;

use rusqlite::Connection;
use sha2::{Digest as _, Sha256};

use super::sql::{self, Direct, Transaction};
use super::{Store, StoreError};
use crate::net::lock;

/// So many pushes come between one slice and the next.
const STEP: i64 = if cfg!(test) { 3 } else { 1024 };
const SLICES: i64 = if cfg!(test) { 4 } else { 128 };
/// The pushes of one sweep. About half as many entries wait, or up to twice as many after a start.
const SWEEP: i64 = STEP * SLICES;
/// SQLite stores these in six bytes.
const DIGEST_BITS: u32 = 47;

/// It is part of the stored format.
pub(super) fn digest(account: &str, protocol: &str, reference: &str) -> i64 {
    let parts = [account, protocol, reference].into_iter();
    let hash = parts.fold(Sha256::new(), |hash, part| hash.chain_update(part).chain_update([0]));
    let hash = hash.finalize();
    (u64::from_be_bytes(std::array::from_fn(|at| hash[at])) >> (64 - DIGEST_BITS)).cast_signed()
}

/// A digest, and the serial of a push.
type Entry = (i64, i64);

#[derive(Default)]
pub(super) struct TicketIndex(Mutex<Memory>);

#[derive(Default)]
struct Memory {
    waiting: BTreeSet<Entry>,
    /// The serial of the last push that has been read.
    last: i64,
}

/// What a transaction has done, for [`TicketIndex::settle`] once it is committed.
#[must_use]
pub(super) struct Change {
    /// With their positions, in the order of digest and then position.
    new: Vec<(Entry, i64)>,
    /// How many pushes were read, with a ticket or not.
    pushes: i64,
    last: i64,
    filed: Vec<Entry>,
}

impl TicketIndex {
    /// After a migration, or in a backup of PostgreSQL, this files most of the store.
    pub(super) fn open(direct: &mut Direct) -> Result<Self, StoreError> {
        let index = Self::default();
        lock(&index.0).last = direct.run(Vec::new(), |connection| {
            Ok(connection.query_one("SELECT push FROM ticket_index_mark", (), |row| row.get(0))?)
        })?;
        loop {
            let change = direct.run(Vec::new(), |connection| {
                let mut change = index.read(connection, Some(2 * SWEEP))?;
                if change.pushes == 2 * SWEEP {
                    change.filed = change.new.drain(..).map(|(entry, _)| entry).collect();
                    file(connection, &change.filed, change.last)?;
                }
                Ok(change)
            })?;
            let is_done = change.pushes < 2 * SWEEP;
            index.settle(change);
            if is_done {
                return Ok(index);
            }
        }
    }

    /// Takes in the tickets that this transaction has inserted, and files the slices that are due.
    pub(super) fn admit(&self, connection: &Connection) -> Result<Change, StoreError> {
        let mut change = self.read(connection, None)?;
        for submission in change.new.chunk_by(|((one, _), _), ((other, _), _)| one == other) {
            // Two that only collide are refused as well, but the journal then tries each alone.
            let is_repeated = submission.windows(2).any(|pair| pair[0].1 == pair[1].1);
            if is_repeated || self.is_taken(connection, submission[submission.len() - 1].0)? {
                return Err(StoreError::ReferenceTaken);
            }
        }
        let memory = lock(&self.0);
        let steps = memory.last / STEP..change.last / STEP;
        if steps.is_empty() {
            return Ok(change);
        }
        let slice = |(digest, _): &Entry| (digest * SLICES) >> DIGEST_BITS;
        let is_due = |entry: &Entry| {
            (slice(entry) - steps.start).rem_euclid(SLICES) < steps.end - steps.start
        };
        let mut mark = memory.last;
        for entry in &memory.waiting {
            match is_due(entry) {
                true => change.filed.push(*entry),
                false => mark = mark.min(entry.1 - 1),
            }
        }
        drop(memory);
        file(connection, &change.filed, mark)?;
        Ok(change)
    }

    pub(super) fn settle(&self, Change { new, last, filed, .. }: Change) {
        let mut memory = lock(&self.0);
        memory.waiting.extend(new.into_iter().map(|(entry, _)| entry));
        filed.iter().for_each(|entry| _ = memory.waiting.remove(entry));
        memory.last = last;
    }

    /// The serials that are not filed yet. Ask for these before the others, or one may slip between.
    pub(super) fn waiting(&self, digest: i64) -> Vec<i64> {
        lock(&self.0).waiting.range((digest, 0)..(digest + 1, 0)).map(|entry| entry.1).collect()
    }

    /// The pushes after the last that was read.
    fn read(&self, connection: &Connection, limit: Option<i64>) -> rusqlite::Result<Change> {
        let last = lock(&self.0).last;
        let mut change = Change { new: Vec::new(), pushes: 0, last, filed: Vec::new() };
        let mut query = connection.prepare_cached(
            "SELECT serial, position, t.account, protocol, reference FROM push p LEFT JOIN ticket t ON t.push = p.id
             WHERE serial > $1 ORDER BY serial",
        )?;
        let mut rows = query.query([last])?;
        while Some(change.pushes) != limit
            && let Some(row) = rows.next()?
        {
            (change.last, change.pushes) = (row.get(0)?, change.pushes + 1);
            if let Some(position) = row.get(1)? {
                let text = |column| Ok::<_, rusqlite::Error>(row.get_ref(column)?.as_str()?);
                change.new.push(((digest(text(2)?, text(3)?, text(4)?), change.last), position));
            }
        }
        change.new.sort_unstable_by_key(|&((digest, _), position)| (digest, position));
        Ok(change)
    }

    /// Whether an earlier ticket has the reference of this one, which is its submission's last.
    fn is_taken(&self, connection: &Connection, (digest, push): Entry) -> rusqlite::Result<bool> {
        let mut earlier = self.waiting(digest);
        let mut filed =
            connection.prepare_cached("SELECT push FROM ticket_index WHERE digest = $1")?;
        for serial in filed.query_map([digest], |row| row.get(0))? {
            earlier.push(serial?);
        }
        if earlier.is_empty() {
            return Ok(false);
        }
        let mut same = connection.prepare_cached(
            "SELECT 1 FROM push p CROSS JOIN ticket t ON t.push = p.id CROSS JOIN push q CROSS JOIN ticket u ON u.push = q.id
             WHERE p.serial = $1 AND q.serial IN (SELECT value ->> 0 FROM json_each($2))
                 AND (u.account, u.protocol, u.reference) = (t.account, t.protocol, t.reference) AND u.position <= t.position",
        )?;
        same.exists((push, sql::list(earlier)))
    }
}

/// `mark` is the serial up to which none waits any more.
fn file(connection: &Connection, entries: &[Entry], mark: i64) -> rusqlite::Result<()> {
    // What was read again after a start may be there already.
    let mut insert =
        connection.prepare_cached("INSERT OR IGNORE INTO ticket_index VALUES ($1, $2)")?;
    entries.iter().try_for_each(|&entry| insert.execute(entry).map(drop))?;
    connection.execute("UPDATE ticket_index_mark SET push = $1", [mark]).map(drop)
}

impl Store {
    /// Removes pushes and their tickets, and commits. `ids` is a JSON list.
    pub(super) async fn remove_with_tickets(
        &self,
        ids: &str,
        mut transaction: Transaction,
    ) -> sqlx::Result<()> {
        let mut entries: Vec<Entry> = Vec::new();
        if self.tickets.is_some() {
            let tickets = sql::query_as::<(i64, String, String, String)>(
                "SELECT serial, t.account, protocol, reference FROM push p JOIN ticket t ON t.push = p.id
                 WHERE p.id IN (SELECT value ->> 0 FROM json_each($1))",
            );
            for (serial, account, protocol, reference) in
                tickets.bind(ids).fetch_all(&mut transaction).await?
            {
                entries.push((digest(&account, &protocol, &reference), serial));
            }
            let unfile = sql::query(
                "DELETE FROM ticket_index WHERE (digest, push) IN (SELECT value ->> 0, value ->> 1 FROM json_each($1))",
            );
            unfile.bind(sql::rows(&entries)).execute(&mut transaction).await?;
        }
        for sql in [
            "DELETE FROM ticket WHERE push IN (SELECT value ->> 0 FROM json_each($1))",
            "DELETE FROM push WHERE id IN (SELECT value ->> 0 FROM json_each($1))",
        ] {
            sql::query(sql).bind(ids).execute(&mut transaction).await?;
        }
        // Before the journal has its turn, or it might file them.
        transaction
            .commit_then(|| {
                if let Some(index) = &self.tickets {
                    let mut memory = lock(&index.0);
                    entries.iter().for_each(|entry| _ = memory.waiting.remove(entry));
                }
            })
            .await
    }
}
