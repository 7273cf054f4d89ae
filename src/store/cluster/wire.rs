//! Carries the post by LISTEN and NOTIFY.

use std::convert::Infallible;
use std::io;
use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgListener, PgPoolOptions};
use tokio::time::{sleep, timeout};

use super::lease::PATIENCE;
use super::pieces::{Joiner, cut};
use super::{Peer, Post};
use crate::store::sql::{Database, list, query};

const GREETING: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(500);
/// A notification has less than 8,000 bytes. Those of one transaction arrive together and in order.
const PIECE: usize = 7900;

pub(super) async fn carry(
    post: Post,
    options: PgConnectOptions,
    database: Database,
    channel: String,
) {
    loop {
        let connected = async {
            let pool = PgPoolOptions::new()
                .max_connections(1)
                .acquire_timeout(PATIENCE)
                .connect_lazy_with(options.clone());
            let mut listener = PgListener::connect_with(&pool).await?;
            listener.eager_reconnect(false);
            timeout(PATIENCE, listener.listen(&channel)).await.map_err(io::Error::from)??;
            tokio::try_join!(
                send(&post, post.connect(), &database, &channel),
                receive(&post, &mut listener),
                greet(&post)
            )
        };
        let Err(error) = connected.await;
        tracing::debug!("the other gateways cannot be heard: {error}");
        post.disconnect();
        sleep(RETRY).await;
    }
}

async fn greet(post: &Post) -> sqlx::Result<Infallible> {
    loop {
        post.greet();
        sleep(GREETING).await;
        post.forget_silent();
    }
}

async fn send(
    post: &Post,
    me: Peer,
    database: &Database,
    channel: &str,
) -> sqlx::Result<Infallible> {
    loop {
        let pieces = cut(me, &post.collect().await, PIECE);
        let notify = query("SELECT pg_notify($1, value ->> 0) FROM json_each($2)");
        notify.bind(channel).bind(list(pieces)).execute(database).await?;
    }
}

async fn receive(post: &Post, listener: &mut PgListener) -> sqlx::Result<Infallible> {
    let mut joiner = Joiner::default();
    loop {
        // At least its own greeting comes.
        let notification =
            timeout(PATIENCE, listener.try_recv()).await.map_err(io::Error::from)??;
        let notification = notification.ok_or(io::Error::from(io::ErrorKind::ConnectionReset))?;
        if let Some((from, messages)) = joiner.add(notification.payload()) {
            messages.into_iter().for_each(|message| post.receive(from, message));
        }
    }
}
