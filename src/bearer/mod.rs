//! The bearers, and the one place that knows them all.

mod cbs;
mod flute;
mod wsp_push;

use std::sync::Arc;

use crate::config::{BearerConfig, Config, ConfigError};
use crate::gateway::Bearer;
use crate::store::{Store, StoreError};
pub(crate) use flute::herald::Herald;
pub(crate) use flute::repair;

/// What bearers share: the gateway's links to networks. Dropping it closes them.
pub(crate) struct Links {
    store: Store,
    centres: cbs::Centres,
}

/// The links of a configuration, ready to start.
pub(crate) struct Prepared(cbs::Prepared);

impl Links {
    pub(crate) async fn open(store: &Store) -> Result<Self, StoreError> {
        Ok(Self { store: store.clone(), centres: cbs::Centres::open(store.clone()).await? })
    }

    /// Does all that can fail, and disturbs nothing.
    pub(crate) fn prepare(&self, config: &Config) -> Result<Prepared, ConfigError> {
        self.centres.prepare(config).map(Prepared)
    }

    pub(crate) fn start(&mut self, Prepared(centres): Prepared) {
        self.centres.start(centres);
    }

    /// Opens a bearer's sockets and starts its work. Dropping it undoes that.
    pub(crate) fn bearer(&self, config: &BearerConfig) -> Result<Arc<dyn Bearer>, String> {
        Ok(match config {
            BearerConfig::Flute(config) => Arc::new(flute::FluteBearer::open(config, &self.store)?),
            BearerConfig::Cbs(config) => Arc::new(cbs::CbsBearer::open(config, &self.centres)),
        })
    }
}

/// Says whether this machine could open the bearer, and sends nothing.
pub(crate) fn probe(config: &BearerConfig) -> Result<(), String> {
    match config {
        BearerConfig::Flute(config) => flute::probe(config),
        BearerConfig::Cbs(_) => Ok(()),
    }
}
