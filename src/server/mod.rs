//! Puts a gateway together: configuration, store, bearers, core, HTTP and watched folders.

mod running;

use std::fmt;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::sync::{Mutex, watch};
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::config::Config;
use crate::gateway::Core;
use crate::http;
use crate::net::tcp;
use running::Running;

/// Why a gateway could not start or reload. The message names the file, the line and the remedy.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct GatewayError(String);

impl GatewayError {
    fn new(cause: impl fmt::Display) -> Self {
        Self(cause.to_string())
    }
}

/// A running gateway. It needs a tokio runtime. Dropping it stops it without waiting.
pub struct Gateway {
    file: Option<PathBuf>,
    address: SocketAddr,
    core: watch::Receiver<Arc<Core>>,
    /// A reload holds the lock throughout.
    running: Arc<Mutex<Running>>,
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

        let running = Running::start(config, address).await?;
        let (core, running, stop) =
            (running.core.subscribe(), Arc::new(Mutex::new(running)), CancellationToken::new());
        let (cores, served, stopped) = (core.clone(), Arc::clone(&running), stop.clone());
        let task = tokio::spawn(async move {
            tokio::join!(
                http::serve(listener, cores, stopped.clone()),
                running::take_turns(&served, &stopped)
            );
            served.lock().await.stop().await;
        });
        Ok(Self {
            file: file.map(Path::to_owned),
            address,
            core,
            running,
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
        self.core.borrow().setup().url.as_str().trim_end_matches('/').to_owned()
    }

    /// The Push Channel URI of each channel, at which clients register.
    pub fn channel_uris(&self) -> Vec<String> {
        self.core
            .borrow()
            .setup()
            .channels
            .values()
            .map(|channel| channel.uri.to_string())
            .collect()
    }

    /// Reads the files again. Bearers that have not changed carry on undisturbed, and after an
    /// error so does everything.
    pub async fn reload(&self) -> Result<(), GatewayError> {
        let mut running = self.running.lock().await;
        running.reload(Config::load(self.file.as_deref()).map_err(GatewayError::new)?).await
    }

    /// Stops it. Pushes that are unfinished go out after the next start, or from another gateway
    /// of the same database.
    pub async fn shutdown(self) {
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
