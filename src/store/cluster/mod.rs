//! What makes several gateways on one PostgreSQL a whole: a lease for the one that sends, and
//! letters between all.

#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod lease;
mod pieces;
mod post;
mod wire;

use std::time::Duration;

use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, Connection};
use tokio::sync::watch;
use tokio::time::{Instant, timeout};
use tokio_util::task::AbortOnDropHandle;
use url::Url;

use super::sql::{Access, Database, list, query, query_as, query_scalar};
use super::{PushId, PushRecord, Store, StoreError, millis};
use lease::Keeper;
pub(crate) use lease::Term;
pub(crate) use post::{Letter, Peer, Post, Subscription};

const CONNECTING: Duration = Duration::from_secs(10);
const LEAVING: Duration = Duration::from_secs(1);
/// A push is held back while what it replaces is cancelled. After this, its gateway must have died.
const MAX_HOLD: chrono::TimeDelta = chrono::TimeDelta::seconds(60);

pub(crate) struct Cluster {
    pub(crate) post: Post,
    pub(super) store_id: String,
    access: Access,
    terms: watch::Receiver<Option<Term>>,
    deadline: watch::Receiver<Option<Instant>>,
    stands: watch::Sender<bool>,
    tasks: [AbortOnDropHandle<()>; 2],
}

/// sqlx would log each parameter that it does not know with its value, which may be a secret.
fn connect_options(url: &Url) -> sqlx::Result<PgConnectOptions> {
    const KNOWN: &str = "sslmode ssl-mode sslrootcert ssl-root-cert ssl-ca sslcert ssl-cert sslkey ssl-key \
        statement-cache-capacity host hostaddr port dbname user password application_name options";
    let (known, unknown): (Vec<_>, Vec<_>) = url
        .query_pairs()
        .partition(|(key, _)| KNOWN.split(' ').any(|known| key.split('[').next() == Some(known)));
    for (key, _) in unknown {
        tracing::warn!("the database's URL has {key:?}, which is not heeded");
    }
    let mut url = url.clone();
    url.query_pairs_mut().clear().extend_pairs(known);
    PgConnectOptions::from_url(&url)
}

impl Cluster {
    /// Makes or migrates the schema.
    pub(super) async fn join(url: &Url) -> Result<Self, StoreError> {
        // A gateway that is cut off in mid-transaction must not hold the others up past its lease.
        let mut options = connect_options(url)?
            .application_name("pushcast")
            .disable_statement_logging()
            .statement_cache_capacity(super::STATEMENTS)
            .options([
                ("idle_in_transaction_session_timeout", "5s"),
                ("tcp_user_timeout", "5s"),
                ("jit", "off"),
            ]);
        let connecting = timeout(CONNECTING, options.connect()).await;
        let mut connection = connecting.map_err(std::io::Error::from)??;
        let settings = sqlx::query_as(
            "SELECT current_setting('synchronous_commit'), current_setting('server_encoding')",
        );
        let (commits, encoding): (String, String) = settings.fetch_one(&mut connection).await?;
        // An answer must mean that the push is on the disk. What else the server may have says so too.
        if matches!(&*commits, "off" | "on") {
            options = options.options([("synchronous_commit", "on")]);
        }
        if !matches!(&*encoding, "UTF8" | "SQL_ASCII") {
            tracing::warn!(
                "the database is in {encoding}, so a push with other characters fails; make it with `createdb -E UTF8`"
            );
        }
        super::schema::postgres().run_direct(None, &mut connection, false).await?;
        let store_id: String =
            sqlx::query_scalar("SELECT id FROM store").fetch_one(&mut connection).await?;
        connection.close().await?;

        let (keeper, stands, post) =
            (Keeper::new(options.clone()), watch::Sender::new(false), Post::default());
        let (access, terms) = (Access(keeper.pools.subscribe()), keeper.term.subscribe());
        let deadline = keeper.deadline.subscribe();
        let readers = Database::Postgres { access: access.clone(), writes: false };
        let carrying = wire::carry(post.clone(), options, readers, format!("pushcast_{store_id}"));
        let tasks = [tokio::spawn(keeper.run(stands.subscribe())), tokio::spawn(carrying)]
            .map(AbortOnDropHandle::new);
        Ok(Self { post, store_id, access, terms, deadline, stands, tasks })
    }

    pub(super) fn database(&self, writes: bool) -> Database {
        Database::Postgres { access: self.access.clone(), writes }
    }

    /// The term for which this gateway is the one to send. It must fall silent as soon as that ends.
    pub(crate) fn terms(&self) -> watch::Receiver<Option<Term>> {
        self.terms.clone()
    }

    /// Whether it asks for the lease. If not, it gives that up.
    pub(crate) fn stand(&self, stands: bool) {
        self.stands.send_replace(stands);
    }

    /// Spares the others the wait for its lease to run out.
    pub(super) async fn leave(&self) {
        self.stand(false);
        let mut terms = self.terms();
        let _ = timeout(LEAVING, async {
            tokio::join!(self.post.leave(), async { terms.wait_for(Option::is_none).await.is_ok() })
        })
        .await;
        self.tasks.iter().for_each(AbortOnDropHandle::abort);
    }
}

/// While it lives, no other gateway changes a session.
pub(crate) struct SessionLock {
    _held: Option<super::sql::Transaction>,
}

impl Store {
    /// `None` with SQLite.
    pub(crate) fn cluster(&self) -> Option<&Cluster> {
        self.cluster.as_deref()
    }

    /// For just before something is sent. A process that has been stopped for a while finds its timers
    /// due before it finds its lease gone; this holds it back until its work has been ended.
    pub(crate) async fn await_lease(&self) {
        let Some(cluster) = &self.cluster else { return };
        let mut deadline = cluster.deadline.clone();
        if deadline
            .wait_for(|deadline| deadline.is_some_and(|end| Instant::now() < end))
            .await
            .is_err()
        {
            std::future::pending::<()>().await;
        }
    }

    pub(crate) async fn lock_sessions(&self) -> Result<SessionLock, StoreError> {
        Ok(SessionLock {
            _held: match self.cluster {
                Some(_) => {
                    Some(self.readers.begin_with("BEGIN; SELECT pg_advisory_xact_lock(2)").await?)
                }
                None => None,
            },
        })
    }

    /// The first unfinished pushes that have not been taken up in this term.
    pub(crate) async fn untaken_pushes(
        &self,
        term: Term,
        limit: u32,
    ) -> Result<Vec<PushRecord>, StoreError> {
        // Apart, or the planner would walk through all pushes in order, hoping to meet enough.
        let query = query_as(
            "WITH untaken AS MATERIALIZED (SELECT serial FROM push
                 WHERE (state = 'pending' OR listed) AND (term < $1 OR term IS NULL AND accepted_at < $2))
             SELECT * FROM push WHERE serial IN (SELECT serial FROM untaken ORDER BY serial LIMIT $3) ORDER BY serial",
        );
        Ok(query
            .bind(term.0)
            .bind(millis(chrono::Utc::now() - MAX_HOLD))
            .bind(limit)
            .fetch_all(&self.readers)
            .await?)
    }

    /// With no term, it lets pushes that were held back be taken up.
    pub(crate) async fn mark_taken(
        &self,
        pushes: &[PushId],
        term: Option<Term>,
    ) -> Result<(), StoreError> {
        let query = query(
            "UPDATE push SET term = $2 WHERE id IN (SELECT value ->> 0 FROM json_each($1)) AND coalesce(term < $2, true)",
        );
        query.bind(list(pushes)).bind(term.map_or(0, |term| term.0)).execute(&self.writer).await?;
        Ok(())
    }

    /// Those of a session's files that have been withdrawn, and may still be on the air.
    pub(crate) async fn withdrawn_files(&self, session: &str) -> Result<Vec<PushId>, StoreError> {
        let query =
            query_scalar("SELECT id FROM push WHERE session = $1 AND withdrawn != 0 AND listed");
        Ok(query.bind(session).fetch_all(&self.readers).await?.into_iter().map(PushId).collect())
    }
}
