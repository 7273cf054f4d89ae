//! `pushcast backup`.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use indicatif::HumanBytes;

use super::{say, serve};
use crate::config::Config;
use crate::store;

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Arguments {
    /// The folder to make. To restore it, stop the gateway and put it in the place of its data folder, or give it to `migrate --from`
    dir: PathBuf,
    #[command(flatten)]
    gateway: serve::Arguments,
}

pub(super) async fn run(Arguments { dir, gateway }: Arguments) -> anyhow::Result<()> {
    let Config { data, shared, .. } = Config::load(gateway.config.as_deref())?;
    ensure!(dir.symlink_metadata().is_err(), "{} exists already; name a new folder", dir.display());
    ensure!(
        shared.is_some() || data.is_dir(),
        "{} is not there, so no gateway has run with this configuration; --config names another",
        data.display()
    );
    let size = store::back_up(&data, shared.as_ref(), &dir)
        .await
        .with_context(|| format!("cannot copy the store to {}", dir.display()))?;
    say(format_args!("wrote {} ({})", dir.display(), HumanBytes(size)));
    Ok(())
}
