//! Puts a gateway together: configuration, store, bearers, core, HTTP and watched folders.

use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::sync::Mutex;
use tokio::task::{JoinHandle, JoinSet};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::bearer::{Herald, Links};
use crate::config::{Config, ConfigError};
use crate::gateway::{Core, Setup};
use crate::http;
use crate::net::tcp;
use crate::store::Store;
use crate::watch::WatchedFolder;

/// Why a gateway could not start or reload. The message names the file, the line and the remedy.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct GatewayError(String);

impl GatewayError {
    fn new(cause: impl fmt::Display) -> Self {
        Self(cause.to_string())
    }
}

/// What works beside the core, and starts afresh with each configuration.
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
        let mut tasks: JoinSet<_> =
            self.folders.into_iter().map(|folder| folder.run(Arc::clone(core))).collect();
        tasks.extend(self.herald.map(|herald| herald.run(core.announcements())));
        tasks
    }
}

/// A running gateway. It needs a tokio runtime. Dropping it stops it without waiting.
pub struct Gateway {
    file: Option<PathBuf>,
    address: SocketAddr,
    core: Arc<Core>,
    /// A reload holds the lock throughout.
    companions: Mutex<(JoinSet<()>, Links)>,
    task: JoinHandle<()>,
    stop: DropGuard,
}

impl Gateway {
    /// Starts from a configuration file; with none, from `./pushcast.toml` or else the defaults.
    pub async fn start(file: Option<&Path>) -> Result<Self, GatewayError> {
        let config = Config::load(file).map_err(GatewayError::new)?;
        let cannot_listen = |error| {
            let remedy = "stop what is listening there, or set listen";
            GatewayError::new(
                config
                    .listen_place
                    .error(format_args!("cannot listen on {}: {error}; {remedy}", config.listen)),
            )
        };
        let listener = tcp::listen(config.listen).map_err(cannot_listen)?;
        let address = listener.local_addr().map_err(cannot_listen)?;

        let data = config.data.clone();
        let store_failed = |error| GatewayError(format!("{}: {error}", data.display()));
        let store = Store::open(&data).await.map_err(store_failed)?;
        let companions = Companions::open(&config, &store).map_err(GatewayError::new)?;
        let mut links = Links::open(&store).await.map_err(store_failed)?;
        let prepared = links.prepare(&config).map_err(GatewayError::new)?;
        let setup = Setup::new(config, address, None, |config| links.bearer(config))
            .map_err(GatewayError::new)?;
        links.start(prepared, &setup);
        let core = Core::start(store, setup).await;
        let core = Arc::new(core.map_err(store_failed)?);
        links.attach(&core);

        let stop = CancellationToken::new();
        let (served, stopped) = (Arc::clone(&core), stop.clone());
        let task = tokio::spawn(async move {
            http::serve(listener, Arc::clone(&served), stopped).await;
            served.stop().await;
        });
        Ok(Self {
            file: file.map(Path::to_owned),
            address,
            companions: Mutex::new((companions.start(&core), links)),
            core,
            task,
            stop: stop.drop_guard(),
        })
    }

    /// The address that it listens on.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// The root of its URIs, with no final slash.
    pub fn url(&self) -> String {
        self.core.setup().url.as_str().trim_end_matches('/').to_owned()
    }

    /// The Push Channel URI of each channel, at which clients register.
    pub fn channel_uris(&self) -> Vec<String> {
        self.core.setup().channels.values().map(|channel| channel.uri.to_string()).collect()
    }

    /// Reads the files again. Bearers that have not changed carry on undisturbed, and after an
    /// error so does everything.
    pub async fn reload(&self) -> Result<(), GatewayError> {
        let (tasks, links) = &mut *self.companions.lock().await;
        let (config, running) =
            (Config::load(self.file.as_deref()).map_err(GatewayError::new)?, self.core.setup());
        if (config.listen, &config.data) != (running.config.listen, &running.config.data) {
            let message = "a change to listen or data takes a restart";
            return Err(GatewayError::new(config.listen_place.error(message)));
        }
        let companions = Companions::open(&config, &self.core.store).map_err(GatewayError::new)?;
        let prepared = links.prepare(&config).map_err(GatewayError::new)?;
        let next = Setup::new(config, self.address, Some(&running), |config| links.bearer(config))
            .map_err(GatewayError::new)?;

        links.start(prepared, &next);
        self.core.replace_setup(next).await.map_err(GatewayError::new)?;
        links.attach(&self.core);
        tasks.shutdown().await;
        *tasks = companions.start(&self.core);
        Ok(())
    }

    /// Stops it. Pushes that are unfinished go out after the next start.
    pub async fn shutdown(self) {
        let (mut companions, _links) = self.companions.into_inner();
        companions.shutdown().await;
        drop(self.stop);
        if let Err(error) = self.task.await {
            tracing::error!("the gateway did not stop cleanly: {error}");
        }
    }
}

impl fmt::Debug for Gateway {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Gateway").field("address", &self.address).finish_non_exhaustive()
    }
}
