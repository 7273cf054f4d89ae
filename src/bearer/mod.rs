//! The bearers, and the one place that knows them all.

mod cbs;
mod flute;
mod integrity;
mod unicast;
mod whole;

use std::sync::Arc;

use crate::config::{BearerConfig, Config, ConfigError};
use crate::gateway::{Bearer, Core, Setup};
use crate::store::{Store, StoreError};
pub(crate) use flute::herald::Herald;
pub(crate) use flute::repair;

/// What bearers share: the gateway's links to networks. Dropping it closes them.
pub(crate) struct Links {
    store: Store,
    centres: cbs::Centres,
    hub: unicast::Hub,
}

/// The links of a configuration, ready to start.
pub(crate) struct Prepared(cbs::Prepared, unicast::Prepared);

impl Links {
    /// Until it takes over, it has no link to a centre: those are for the gateway that sends.
    pub(crate) fn new(store: &Store) -> Self {
        Self {
            hub: unicast::Hub::new(store.clone()),
            store: store.clone(),
            centres: cbs::Centres::idle(store.clone()),
        }
    }

    /// It takes effect at the next start.
    pub(crate) async fn take_over(&mut self) -> Result<(), StoreError> {
        self.centres = cbs::Centres::open(self.store.clone()).await?;
        self.hub.set_sending(true);
        Ok(())
    }

    /// Stands down, after taking leave of the SMS centres.
    pub(crate) async fn close(&mut self) {
        self.hub.unbind().await;
        self.stand_down();
    }

    pub(crate) fn stand_down(&mut self) {
        self.centres = cbs::Centres::idle(self.store.clone());
        self.hub.set_sending(false);
    }

    /// Does all that can fail, and disturbs nothing.
    pub(crate) fn prepare(&self, config: &Config) -> Result<Prepared, ConfigError> {
        Ok(Prepared(self.centres.prepare(config)?, self.hub.prepare(config)?))
    }

    pub(crate) fn start(&mut self, Prepared(centres, carriers): Prepared, setup: &Setup) {
        self.centres.start(centres);
        self.hub.start(carriers, &setup.config, &setup.url);
    }

    /// For each configuration, once the core has taken it up.
    pub(crate) fn attach(&self, core: &Arc<Core>) {
        core.set_links([self.centres.links(), self.hub.links()].concat());
        self.hub.core.send_replace(Arc::downgrade(core));
    }

    /// Opens a bearer's sockets and starts its work. Dropping it undoes that.
    pub(crate) fn bearer(&self, config: &BearerConfig) -> Result<Arc<dyn Bearer>, String> {
        Ok(match config {
            BearerConfig::Flute(config) => Arc::new(flute::FluteBearer::open(config, &self.store)?),
            BearerConfig::Unicast(config) => {
                Arc::new(unicast::UnicastBearer::open(config, &self.hub))
            }
            BearerConfig::Cbs(config) => Arc::new(cbs::CbsBearer::open(config, &self.centres)),
        })
    }
}

/// Says whether this machine could open the bearer, and sends nothing.
pub(crate) fn probe(config: &BearerConfig) -> Result<(), String> {
    match config {
        BearerConfig::Flute(config) => flute::probe(config),
        BearerConfig::Cbs(_) | BearerConfig::Unicast(_) => Ok(()),
    }
}
