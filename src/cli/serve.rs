//! `pushcast serve`.

use std::path::PathBuf;
use std::pin::pin;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

use super::interruption;
use crate::Gateway;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The gateway's file [default: ./pushcast.toml; without one, local defaults and ./channels]
    #[arg(long, value_name = "FILE")]
    pub(super) config: Option<PathBuf>,
}

pub(super) async fn run(arguments: Arguments) -> anyhow::Result<()> {
    // The usual soft limit of 1024 is fewer than the connections that the gateway takes.
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });

    let (mut interrupted, mut hangups) = (pin!(interruption()?), signal(SignalKind::hangup())?);
    let gateway = Gateway::start(arguments.config.as_deref()).await?;
    log_channels(&gateway);
    tracing::info!("listening on {} as {}", gateway.local_addr(), gateway.url());
    loop {
        tokio::select! {
            () = &mut interrupted => break,
            _ = hangups.recv() => match gateway.reload().await {
                Ok(()) => {
                    log_channels(&gateway);
                    tracing::info!("reloaded");
                }
                Err(error) => tracing::error!("not reloaded, and running as before: {error}"),
            },
        }
    }
    gateway.shutdown().await;
    tracing::info!("stopped");
    Ok(())
}

fn log_channels(gateway: &Gateway) {
    let uris = gateway.channel_uris();
    if uris.is_empty() {
        tracing::warn!("there is no channel yet; `pushcast init` writes one");
    }
    uris.iter().for_each(|uri| tracing::info!("channel {uri}"));
}
