//! `pushcast push`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use reqwest::header::{self, HeaderMap, HeaderName, HeaderValue};

use super::api::{self, Api};
use super::{files, progress_bar, status};
use crate::http::api::views::{ChannelView, PushView};
use crate::proto::push::{ApplicationId, ChannelName, envelope};
use crate::store::PushState;

const POLL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The channel
    target: ChannelName,
    /// Files, or folders of them
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Wait until each push has ended, and fail unless all are delivered
    #[arg(long)]
    wait: bool,
    /// The media type [default: from each file's extension]
    #[arg(long, value_name = "TYPE")]
    content_type: Option<HeaderValue>,
    /// The application that the push is for [default: the channel's]
    #[arg(long, value_name = "ID")]
    application_id: Option<ApplicationId>,
    /// A push header, such as "Content-Language: fr"
    #[arg(long, value_name = "HEADER", value_parser = push_header)]
    header: Vec<(HeaderName, HeaderValue)>,
    #[command(flatten)]
    api: api::Options,
}

fn push_header(text: &str) -> anyhow::Result<(HeaderName, HeaderValue)> {
    let (name, value) = text.split_once(':').context("write it as \"Name: value\"")?;
    if !envelope::is_push_header(name.trim()) {
        bail!(
            "only X-Wap-*, X-Oma-* and {} travel with a push",
            envelope::DESCRIPTIVE_HEADERS.join(", ")
        );
    }
    Ok((name.trim().parse()?, value.trim().parse()?))
}

pub(super) async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let Arguments { target, wait, api: api::Options { json, .. }, .. } = &arguments;
    let (entries, api) = (files::collect(&arguments.files)?, arguments.api.connect()?);
    let mut headers: HeaderMap = arguments.header.iter().cloned().collect();
    headers.extend(arguments.content_type.clone().map(|value| (header::CONTENT_TYPE, value)));
    if let Some(id) = &arguments.application_id {
        headers.insert(HeaderName::try_from(envelope::APPLICATION_ID)?, id.to_string().parse()?);
    }
    // A wrong channel or account is better learnt before the upload than after.
    api.get::<ChannelView>(&format!("channels/{target}")).await?;

    let bar = progress_bar(entries.iter().map(|entry| entry.size).sum());
    let mut accepted = Vec::new();
    for entry in &entries {
        bar.set_message(format!("uploading {}", entry.name));
        match api.upload(target, entry, &headers, &bar).await {
            Ok(push) if *wait => accepted.push(push),
            Ok(push) => bar.suspend(|| status::print_line(&push, *json)),
            Err(error) => {
                bar.finish_and_clear();
                accepted.iter().for_each(|push| status::print_line(push, *json));
                return Err(error.context(entry.path.display().to_string()));
            }
        }
    }
    drop(bar);

    let mut missed = 0;
    for push in accepted {
        let push = await_end(&api, push).await?;
        status::print_line(&push, *json);
        missed += usize::from(push.state != PushState::Delivered);
    }
    ensure!(missed == 0, "{missed} of {} pushes were not delivered", entries.len());
    Ok(())
}

async fn await_end(api: &Api, mut push: PushView) -> anyhow::Result<PushView> {
    let bar = progress_bar(push.size);
    loop {
        push = api.push(&push.push_id).await.with_context(|| {
            format!("push {} is accepted, but its state is unknown", push.push_id)
        })?;
        if push.state != PushState::Pending {
            return Ok(push);
        }
        bar.set_message(push.reason.clone().unwrap_or_else(|| format!("sending {}", push.name)));
        bar.set_position((push.progress.unwrap_or(0.0) * push.size as f64) as u64);
        tokio::time::sleep(POLL).await;
    }
}
