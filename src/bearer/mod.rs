//! The bearers, and the one place that knows them all.

mod flute;

use std::sync::Arc;

use crate::config::BearerConfig;
use crate::gateway::Bearer;
use crate::store::Store;
pub(crate) use flute::herald::Herald;
pub(crate) use flute::repair;

/// Opens a bearer's sockets and starts its work. Dropping it undoes that.
pub(crate) fn open(config: &BearerConfig, store: &Store) -> Result<Arc<dyn Bearer>, String> {
    Ok(match config {
        BearerConfig::Flute(config) => Arc::new(flute::FluteBearer::open(config, store)?),
    })
}

/// Says whether this machine could open the bearer, and sends nothing.
pub(crate) fn probe(config: &BearerConfig) -> Result<(), String> {
    match config {
        BearerConfig::Flute(config) => flute::probe(config),
    }
}
