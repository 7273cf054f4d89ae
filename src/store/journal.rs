//! Writes pushes and their changes in groups, so that many share a sync.

use std::sync::Arc;
use std::time::Duration;
use std::{io, slice, thread};

use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};

use super::script::{self, Entry};
use super::sql::Database;
use super::{StoreError, TicketIndex};

const MAX_GROUP: usize = 1024;
/// A group waits for no more entries than these, or the processors would have nothing to do while it
/// is written.
const ENOUGH: usize = 40;
/// How long a group waits for a further entry. A sync takes about as much of a processor's time.
const PAUSE: Duration = Duration::from_micros(200);

type Queued = (Entry, oneshot::Sender<Result<Entry, StoreError>>);

#[derive(Clone)]
pub(super) struct Journal(mpsc::Sender<Queued>);

impl Journal {
    /// Its work ends with the last clone.
    pub(super) fn start(database: Database, tickets: Option<Arc<TicketIndex>>) -> io::Result<Self> {
        let ((sender, queue), writer) = (mpsc::channel(MAX_GROUP), Writer { database, tickets });
        if writer.database.is_shared() {
            tokio::spawn(keep(writer, queue, tokio::task::yield_now));
        } else {
            let (runtime, work) =
                (Handle::current(), keep(writer, queue, || async { thread::sleep(PAUSE) }));
            thread::Builder::new().name("journal".into()).spawn(move || runtime.block_on(work))?;
        }
        Ok(Self(sender))
    }

    /// Gives the entry back once it is on the disk.
    pub(super) async fn write(&self, entry: Entry) -> Result<Entry, StoreError> {
        let (reply, written) = oneshot::channel();
        let closed = || StoreError::from(sqlx::Error::PoolClosed);
        self.0.send((entry, reply)).await.map_err(|_| closed())?;
        written.await.map_err(|_| closed())?
    }
}

async fn keep<F: Future>(writer: Writer, mut queue: mpsc::Receiver<Queued>, pause: impl Fn() -> F) {
    let (mut group, mut is_busy) = (Vec::new(), false);
    while queue.recv_many(&mut group, MAX_GROUP).await > 0 {
        // An entry that comes alone, after another such, does not wait.
        while (is_busy || group.len() > 1) && group.len() < ENOUGH {
            pause().await;
            if queue.is_empty() {
                break;
            }
            queue.recv_many(&mut group, MAX_GROUP).await;
        }
        is_busy = group.len() > 1;
        let (entries, replies): (Vec<_>, Vec<_>) = group.drain(..).unzip();
        let together = writer.write(&entries).await;
        for (entry, reply) in entries.into_iter().zip(replies) {
            let result = match &together {
                Ok(()) => Ok(()),
                // It is the fault of one, which must not fail the others.
                Err(StoreError::ReferenceTaken) => writer.write(slice::from_ref(&entry)).await,
                Err(error) => Err(error.copy()),
            };
            let _ = reply.send(result.and(Ok(entry))); // the caller may be gone
        }
    }
}

struct Writer {
    database: Database,
    tickets: Option<Arc<TicketIndex>>,
}

impl Writer {
    async fn write(&self, entries: &[Entry]) -> Result<(), StoreError> {
        let script = script::of(&self.database, entries);
        if let Some(tickets) = &self.tickets {
            let written =
                self.database.run_directly(script, |connection| tickets.admit(connection));
            return written.await.map(|change| tickets.settle(change));
        }
        match self.database.run(script).await {
            // All else that must be unique is random.
            Err(error) if error.is_duplicate() => Err(StoreError::ReferenceTaken),
            result => result,
        }
    }
}
