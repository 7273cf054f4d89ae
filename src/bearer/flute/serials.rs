//! Keeps a session's TOIs and FDT instance IDs rising across restarts.
//!
//! Numbers are stored as used before any of them goes on the air, so a crash can skip some but
//! never repeat one.

use std::sync::Weak;
use std::time::Duration;

use tokio::sync::mpsc;

use crate::flute::transmitter::Transmitter;
use crate::proto::flute::sender::Counter;
use crate::store::Store;

const BATCH: u32 = 512;
const RETRY: Duration = Duration::from_secs(1);

/// Answers the transmitter's requests until it ends.
pub(super) async fn supply(
    session: String,
    store: Store,
    transmitter: Weak<Transmitter>,
    mut requests: mpsc::UnboundedReceiver<Counter>,
) {
    while let Some(counter) = requests.recv().await {
        // These names are stored.
        let name = match counter {
            Counter::Objects => format!("flute objects {session}"),
            Counter::Instances => format!("flute instances {session}"),
        };
        while !requests.is_closed() {
            match (store.reserve(&name, BATCH).await, transmitter.upgrade()) {
                (Ok(serials), Some(transmitter)) => {
                    transmitter.grant(counter, serials);
                    break;
                }
                (Ok(_), None) => return,
                (Err(error), _) => {
                    tracing::error!("{session}: cannot store its next numbers: {error}")
                }
            }
            tokio::time::sleep(RETRY).await;
        }
    }
}
