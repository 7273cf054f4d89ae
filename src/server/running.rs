//! The parts of a gateway that a reload changes, and that a change of duty replaces.
//!
//! A gateway that becomes the sender, or stops being it, gets a new core. So taking over is the same
//! as starting after a crash. Its listeners and its terminals' connections stay.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, watch};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::GatewayError;
use crate::bearer::{Herald, Links};
use crate::config::{Config, ConfigError};
use crate::gateway::{Core, Duty, Setup};
use crate::proto::limits::Setting;
use crate::store::{Store, StoreError};
use crate::watch::WatchedFolder;

/// How long a gateway that could not start to send leaves the lease to the others.
const STEPPING_BACK: Duration = Duration::from_secs(2);

/// How long a gateway that falls silent has to store how far it has come.
const PARKING: Duration = Duration::from_secs(1);

/// What works beside the core of a gateway that sends, and starts afresh with each configuration.
struct Companions {
    herald: Option<Herald>,
    folders: Vec<WatchedFolder>,
}

impl Companions {
    fn open(config: &Config, store: &Store) -> Result<Self, ConfigError> {
        Ok(Self {
            herald: config
                .announcement
                .as_ref()
                .map(|config| Herald::open(config, store))
                .transpose()?,
            folders: config
                .channels
                .iter()
                .filter_map(WatchedFolder::open)
                .collect::<Result<_, _>>()?,
        })
    }

    fn start(self, core: &Arc<Core>) -> JoinSet<()> {
        if !core.duty().sends() {
            return JoinSet::new();
        }
        let mut tasks: JoinSet<_> =
            self.folders.into_iter().map(|folder| folder.run(Arc::clone(core))).collect();
        tasks.extend(self.herald.map(|herald| herald.run(core.announcements())));
        tasks
    }
}

pub(super) struct Running {
    address: SocketAddr,
    links: Links,
    companions: JoinSet<()>,
    pub(super) core: watch::Sender<Arc<Core>>,
}

fn store_failed(config: &Config) -> impl Fn(StoreError) -> GatewayError + use<> {
    let name = config
        .shared
        .as_ref()
        .map_or_else(|| config.data.display().to_string(), |shared| shared.name());
    move |error| GatewayError(format!("{name}: {error}"))
}

async fn start_core(
    config: Config,
    address: SocketAddr,
    duty: Duty,
    store: &Store,
    links: &mut Links,
) -> Result<(Arc<Core>, JoinSet<()>), GatewayError> {
    let store_failed = store_failed(&config);
    let companions = Companions::open(&config, store).map_err(GatewayError::new)?;
    if duty.sends() {
        links.take_over().await.map_err(&store_failed)?;
    }
    let prepared = links.prepare(&config).map_err(GatewayError::new)?;
    let setup = Setup::new(config, address, None, |config| links.bearer(config))
        .map_err(GatewayError::new)?;
    links.start(prepared, &setup);
    let core = Core::start(store.clone(), setup, duty).await.map_err(store_failed)?;
    links.attach(&core);
    let companions = companions.start(&core);
    Ok((core, companions))
}

impl Running {
    pub(super) async fn start(config: Config, address: SocketAddr) -> Result<Self, GatewayError> {
        Setting::replace(&[], &config.limits.settings);
        let (opened, duty) = match &config.shared {
            Some(shared) => (Store::open_shared(&config.data, shared).await, Duty::Standby),
            None => (Store::open(&config.data).await, Duty::Alone),
        };
        let store = opened.map_err(store_failed(&config))?;
        let mut links = Links::new(&store);
        let (core, companions) = start_core(config, address, duty, &store, &mut links).await?;
        Ok(Self { address, links, companions, core: watch::Sender::new(core) })
    }

    fn core(&self) -> Arc<Core> {
        Arc::clone(&self.core.borrow())
    }

    pub(super) async fn reload(&mut self, config: Config) -> Result<(), GatewayError> {
        let (core, links) = (self.core(), &mut self.links);
        let running = core.setup();
        if (config.listen, &config.data, &config.shared)
            != (running.config.listen, &running.config.data, &running.config.shared)
        {
            let message =
                "a change to listen or data takes a restart, as does one to database or content";
            return Err(GatewayError::new(config.listen_place.error(message)));
        }
        // The new announcements are stored only once the links have changed.
        core.store.reserve("probes", 0).await.map_err(store_failed(&config))?;
        let companions = Companions::open(&config, &core.store).map_err(GatewayError::new)?;
        let prepared = links.prepare(&config).map_err(GatewayError::new)?;
        let next = Setup::new(config, self.address, Some(&running), |config| links.bearer(config))
            .map_err(GatewayError::new)?;

        links.start(prepared, &next);
        core.replace_setup(next).await.map_err(GatewayError::new)?;
        Setting::replace(&running.config.limits.settings, &core.setup().config.limits.settings);
        links.attach(&core);
        self.companions.shutdown().await;
        if !core.has_stopped() {
            self.companions = companions.start(&core);
        }
        Ok(())
    }

    /// It waits neither for the database nor for a bucket.
    async fn fall_silent(&mut self) {
        let core = self.core();
        self.companions.abort_all();
        let _ = timeout(PARKING, core.stop()).await; // it takes effect before it waits
        self.links.stand_down();
    }

    /// After a failure it sends nothing, and the old core still answers requests as best it can.
    async fn change_duty(&mut self, duty: Duty) -> Result<(), GatewayError> {
        let old = self.core();
        if old.duty().sends() && !old.has_stopped() {
            self.fall_silent().await;
            tracing::warn!("this gateway has lost its lease, and is silent");
        }
        let started =
            start_core(old.setup().config.clone(), self.address, duty, &old.store, &mut self.links)
                .await;
        let core;
        (core, self.companions) = started.inspect_err(|_| self.links.stand_down())?;
        self.core.send_replace(core);
        tokio::spawn(async move { old.stop().await });
        tracing::info!("this gateway {}", if duty.sends() { "is the sender" } else { "stands by" });
        Ok(())
    }

    pub(super) async fn stop(&mut self) {
        let core = self.core();
        self.companions.shutdown().await;
        core.stop().await;
        self.links.close().await;
        if let Some(cluster) = core.store.cluster() {
            // An upload to a bucket must not keep the others from sending.
            let _ = timeout(PARKING, core.settled()).await;
            cluster.stand(false);
        }
        core.settled().await;
        core.store.close().await;
    }
}

/// Has a gateway of a shared store send for as long as it holds the lease, until `stop` fires.
pub(super) async fn take_turns(running: &Mutex<Running>, stop: &CancellationToken) {
    let store = running.lock().await.core().store.clone();
    let Some(cluster) = store.cluster() else { return };
    let (mut terms, mut current) = (cluster.terms(), Some(Duty::Standby));
    cluster.stand(true);
    loop {
        let duty = terms.borrow_and_update().map_or(Duty::Standby, Duty::Sender);
        if current != Some(duty) {
            current = Some(duty);
            if let Err(error) = running.lock().await.change_duty(duty).await {
                current = None;
                if duty.sends() {
                    tracing::error!("this gateway cannot start to send: {error}");
                    cluster.stand(false);
                    stop.run_until_cancelled(tokio::time::sleep(STEPPING_BACK)).await;
                    cluster.stand(true);
                }
            }
        }
        let retry = timeout(STEPPING_BACK / 4, terms.changed());
        if stop.run_until_cancelled(retry).await.is_none() {
            return;
        }
    }
}
