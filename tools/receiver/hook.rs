//! `--exec`.

use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{anyhow, ensure};
use futures_util::FutureExt;
use futures_util::future::{Fuse, FusedFuture, LocalBoxFuture};
use pushcast::client::Delivery;
use tokio::process::Command;
use tokio::time::{Instant, timeout_at};

/// How long commands may still take, in all, once the receiver has been told to stop.
const GRACE: Duration = Duration::from_secs(2);

/// Runs the command for one push at a time.
pub(crate) struct Hooks {
    command: Option<String>,
    path: PathBuf,
    running: Fuse<LocalBoxFuture<'static, anyhow::Result<()>>>,
    deadline: Option<Instant>,
}

impl Hooks {
    pub(crate) fn new(command: Option<String>) -> Self {
        Self { command, path: PathBuf::new(), running: Fuse::terminated(), deadline: None }
    }

    pub(crate) fn start(&mut self, delivery: Delivery) {
        if let Some(command) = self.command.clone() {
            self.path.clone_from(&delivery.path);
            self.running = async move { run(&command, &delivery).await }.boxed_local().fuse();
        }
    }

    pub(crate) fn is_running(&self) -> bool {
        !self.running.is_terminated()
    }

    pub(crate) fn wind_down(&mut self) {
        self.deadline = Some(Instant::now() + GRACE);
    }

    /// Waits for the running command. It is safe to drop the future.
    pub(crate) async fn wait(&mut self) -> (PathBuf, anyhow::Result<()>) {
        let result = match self.deadline {
            None => Some((&mut self.running).await),
            Some(deadline) if Instant::now() < deadline => {
                timeout_at(deadline, &mut self.running).await.ok()
            }
            Some(_) => None,
        };
        self.running = Fuse::terminated();
        (self.path.clone(), result.unwrap_or_else(|| Err(anyhow!("the receiver stopped first"))))
    }
}

/// Runs the user's command. Nothing that a sender wrote becomes part of the command's text, and
/// the path is absolute, so that no name can pass for an option.
async fn run(command: &str, delivery: &Delivery) -> anyhow::Result<()> {
    let path = std::path::absolute(&delivery.path)?;
    let application_id = delivery.application_id.as_ref().map(ToString::to_string);
    let status = Command::new("sh")
        .args(["-c", command, "sh"])
        .arg(&path)
        .env("PUSHCAST_PATH", &path)
        .env("PUSHCAST_LOCATION", &delivery.location)
        .env("PUSHCAST_CONTENT_TYPE", &delivery.content_type)
        .env("PUSHCAST_SIZE", delivery.size.to_string())
        .env("PUSHCAST_PUSH_ID", delivery.push_id.as_deref().unwrap_or_default())
        .env("PUSHCAST_APPLICATION_ID", application_id.unwrap_or_default())
        .env_remove("PUSHCAST_SECRET")
        .kill_on_drop(true)
        .stdin(Stdio::null())
        // Standard output is kept for the receiver's own results.
        .stdout(std::io::stderr())
        .status()
        .await?;
    ensure!(status.success(), "{status}");
    Ok(())
}
