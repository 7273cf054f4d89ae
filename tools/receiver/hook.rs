//! `--exec`.

use std::process::Stdio;

use anyhow::ensure;
use pushcast::client::Delivery;
use tokio::process::Command;

/// Runs the user's command. Nothing that a sender wrote becomes part of the command's text, and
/// the path is absolute, so that no name can pass for an option.
pub(crate) async fn run(command: &str, delivery: &Delivery) -> anyhow::Result<()> {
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
        .stdin(Stdio::null())
        // Standard output is kept for the receiver's own results.
        .stdout(std::io::stderr())
        .status()
        .await?;
    ensure!(status.success(), "{status}");
    Ok(())
}
