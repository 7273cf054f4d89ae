//! `pushcast migrate`.

use std::path::PathBuf;

use anyhow::Context;

use super::{say, serve};
use crate::config::Config;
use crate::store;

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Arguments {
    /// A data folder or a backup, which is left as it is [default: the configuration's data]
    #[arg(long, value_name = "DIR")]
    from: Option<PathBuf>,
    #[command(flatten)]
    gateway: serve::Arguments,
}

pub(super) async fn run(Arguments { from, gateway }: Arguments) -> anyhow::Result<()> {
    let Config { data, shared, .. } = Config::load(gateway.config.as_deref())?;
    let shared = shared
        .context("the configuration has no database; set that to the PostgreSQL to move to")?;
    let from = from.as_ref().unwrap_or(&data);
    let pushes = store::migrate(from, &data, &shared)
        .await
        .with_context(|| format!("cannot move {} to {}", from.display(), shared.name()))?;
    say(format_args!("moved {} to {}, pushes: {pushes}", from.display(), shared.name()));
    Ok(())
}
