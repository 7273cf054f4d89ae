//! The lease that makes one gateway the sender, and the watch on the database that goes with it.
//!
//! The server counts a lease from when it grants it, and the holder, for a shorter time, from when
//! it asked. So the holder is silent before another can start, and no two clocks need agree.

use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{ConnectOptions, PgConnection};
use tokio::sync::watch;
use tokio::time::{Instant, timeout, timeout_at};

use crate::net;
use crate::store::sql::Pools;

const BEAT: Duration = Duration::from_millis(500);
/// With no answer for this long, the database counts as gone.
pub(super) const PATIENCE: Duration = Duration::from_secs(4);
const LEASE_MILLIS: i64 = 6000;

/// One gateway's unbroken hold on the lease. A later one is greater, even after the database has
/// been restored, since it is about the time at which it began.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Term(pub(super) i64);

pub(super) struct Keeper {
    name: String,
    options: PgConnectOptions,
    connection: Option<PgConnection>,
    pub(super) pools: watch::Sender<Option<Pools>>,
    pub(super) term: watch::Sender<Option<Term>>,
    /// Until when that term is sure to last.
    pub(super) deadline: watch::Sender<Option<Instant>>,
}

fn pools(options: &PgConnectOptions) -> Pools {
    let pool = |size| PgPoolOptions::new().max_connections(size).connect_lazy_with(options.clone());
    Pools { writers: pool(2), readers: pool(6) }
}

impl Keeper {
    pub(super) fn new(options: PgConnectOptions) -> Self {
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        Self {
            name: format!("{host} {} {}", std::process::id(), net::random_hex::<4>()),
            connection: None,
            pools: watch::Sender::new(Some(pools(&options))),
            term: watch::Sender::new(None),
            deadline: watch::Sender::new(None),
            options,
        }
    }

    pub(super) async fn run(mut self, mut stands: watch::Receiver<bool>) {
        let (mut confirmed, mut refusal) = (Instant::now(), None);
        loop {
            let (asked, was_there, is_standing) =
                (Instant::now(), self.pools.borrow().is_some(), *stands.borrow_and_update());
            let deadline = if was_there { confirmed } else { asked } + PATIENCE;
            let answer = timeout_at(deadline, self.beat(is_standing)).await;
            // The last try is cut short by the deadline, but one before it may have been told why.
            match answer.unwrap_or_else(|late| {
                Err(refusal.take().unwrap_or(std::io::Error::from(late).into()))
            }) {
                Ok(term) => {
                    if !was_there {
                        tracing::info!("the database answers again");
                        self.pools.send_replace(Some(pools(&self.options)));
                    }
                    (confirmed, refusal) = (asked, None);
                    self.deadline.send_replace(term.map(|_| asked + PATIENCE));
                    self.term.send_if_modified(|ours| std::mem::replace(ours, term) != term);
                }
                Err(error) if was_there && Instant::now() >= deadline => {
                    tracing::error!(
                        "the database does not answer, so nothing is accepted or sent until it does: {error}"
                    );
                    self.term.send_if_modified(|ours| ours.take().is_some());
                    self.pools.send_replace(None);
                }
                Err(error) => {
                    tracing::debug!("the database does not answer: {error}");
                    refusal = Some(error);
                }
            }
            let _ = timeout(BEAT, stands.changed()).await;
        }
    }

    /// Takes, renews or gives up the lease.
    async fn beat(&mut self, is_standing: bool) -> sqlx::Result<Option<Term>> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.options.connect().await?,
        };
        let held = self.term.borrow().map(|term| term.0);
        let term = if is_standing {
            let bid = sqlx::query_scalar(
                "UPDATE store SET sender = $1, expires_at = now + $3, term = iif(term = $2, term, max(term + 1, now))
                 FROM (SELECT CAST(1000 * extract(epoch FROM clock_timestamp()) AS BIGINT) AS now) clock
                 WHERE sender = $1 OR expires_at < now RETURNING term",
            );
            bid.bind(&self.name)
                .bind(held)
                .bind(LEASE_MILLIS)
                .fetch_optional(&mut connection)
                .await?
        } else {
            let resign =
                sqlx::query("UPDATE store SET sender = NULL, expires_at = 0 WHERE sender = $1");
            resign.bind(&self.name).execute(&mut connection).await.and(Ok(None))?
        };
        self.connection = Some(connection);
        Ok(term.map(Term))
    }
}
