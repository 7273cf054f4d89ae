//! `pushcast push`.

use std::io::Write;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use reqwest::header::{self, HeaderMap, HeaderName, HeaderValue};

use super::api::{self, Api, NoAnswer, UploadOptions};
use super::{files, progress_bar, show};
use crate::http::SECRET_HEADERS;
use crate::http::api::views::{ChannelView, PushList, PushView};
use crate::proto::pap::{Address, Method};
use crate::proto::push::{ApplicationId, ChannelName, envelope};
use crate::proto::schedule::Priority;
use crate::proto::time::{Time, XmlTime, parse_time};
use crate::store::{PushState, RecipientState};

const POLL: Duration = Duration::from_millis(100);
/// A push outlasts a restart of the gateway, and so does waiting for it, if it is no longer than this.
const OUTAGE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// A channel, or an address such as +15550100, 192.0.2.1, sip:alice@example.org or WAPPUSH=CLIENT-ID/TYPE=USER
    target: String,
    /// Files, or folders of them
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Send nothing before this: RFC 3339, now or +10m
    #[arg(long, value_name = "TIME", value_parser = time)]
    at: Option<Time>,
    /// Send nothing after this; a push that is not out by then expires
    #[arg(long, value_name = "TIME", value_parser = time)]
    until: Option<Time>,
    /// low, medium or high: 1, 2 or 4 shares of the channel's rate [default: medium]
    #[arg(long)]
    priority: Option<Priority>,
    /// confirmed, preferconfirmed, unconfirmed, oneshot or confirmed-with-response
    #[arg(long, value_name = "METHOD")]
    delivery_method: Option<Method>,
    /// Wait until each push has ended, and fail unless all are delivered and no member is missing
    #[arg(long)]
    wait: bool,
    /// The media type [default: from each file's extension]
    #[arg(long, value_name = "TYPE")]
    content_type: Option<HeaderValue>,
    /// The application that the push is for [default: the channel's]
    #[arg(long, value_name = "ID")]
    application_id: Option<ApplicationId>,
    /// Have it sent as it is: not compiled, compressed or linked to
    #[arg(long)]
    no_transform: bool,
    /// A push header, such as "Content-Language: fr"; or X-Push-Pin or X-Push-Imsi, for a MAC
    #[arg(long, value_name = "HEADER", value_parser = push_header)]
    header: Vec<(HeaderName, HeaderValue)>,
    #[command(flatten)]
    api: api::Options,
}

fn time(text: &str) -> anyhow::Result<Time> {
    Ok(parse_time(text, chrono::Utc::now())?.to_utc())
}

fn push_header(text: &str) -> anyhow::Result<(HeaderName, HeaderValue)> {
    let (name, value) = text.split_once(':').context("write it as \"Name: value\"")?;
    let is_secret = SECRET_HEADERS.iter().any(|secret| secret.eq_ignore_ascii_case(name.trim()));
    if !is_secret && !envelope::is_push_header(name.trim()) {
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
    let times = [("at", arguments.at), ("until", arguments.until)];
    let times = times.into_iter().filter_map(|(key, time)| Some((key, XmlTime(time?).to_string())));
    let query = times.chain(arguments.priority.map(|priority| ("priority", priority.to_string())));
    // A channel may have a name like an IP address.
    let is_channel = target.parse::<IpAddr>().is_ok()
        && api.get::<ChannelView>(&format!("channels/{target}")).await.is_ok();
    let to = match (target.parse::<IpAddr>(), target.parse::<ChannelName>()) {
        (Ok(ip), _) if !is_channel => {
            format!("WAPPUSH={ip}/TYPE=IPv{}", if ip.is_ipv4() { 4 } else { 6 })
        }
        _ if target.parse::<crate::proto::sip::Aor>().is_ok() => {
            Address { kind: crate::proto::pap::AddressType::Uri, value: target.clone() }.to_string()
        }
        _ if target.starts_with('+') => format!("WAPPUSH={target}/TYPE=PLMN"),
        (_, Ok(channel)) => {
            // A wrong channel or account is better learnt before the upload than after.
            api.get::<ChannelView>(&format!("channels/{channel}")).await?;
            channel.to_string()
        }
        _ => target.parse::<Address>()?.to_string(),
    };
    let options = UploadOptions {
        headers,
        query: query
            .chain([("to", to)])
            .chain(arguments.no_transform.then(|| ("no_transform", "true".into())))
            .chain(arguments.delivery_method.map(|method| ("delivery_method", method.to_string())))
            .collect(),
    };

    let bar = progress_bar(entries.iter().map(|entry| entry.size).sum());
    let mut accepted = Vec::new();
    for entry in &entries {
        bar.set_message(format!("uploading {}", entry.name));
        match api.upload("files", entry, &options, &bar).await {
            Ok(PushList { pushes, .. }) if *wait => accepted.extend(pushes),
            Ok(PushList { pushes, .. }) => {
                bar.suspend(|| pushes.iter().for_each(|push| show::push_line(push, *json)))
            }
            Err(error) => {
                bar.finish_and_clear();
                accepted.iter().for_each(|push| show::push_line(push, *json));
                return Err(error.context(entry.path.display().to_string()));
            }
        }
    }
    drop(bar);

    let mut missed = 0;
    for push in accepted {
        let push = await_end(&api, push).await?;
        show::push_line(&push, *json);
        if !json {
            show::recipients(&push, &[RecipientState::Failed, RecipientState::Silent]);
        }
        missed += usize::from(push.state != PushState::Delivered);
    }
    ensure!(missed == 0, "{missed} of {} pushes were not delivered", entries.len());
    Ok(())
}

async fn await_end(api: &Api, mut push: PushView) -> anyhow::Result<PushView> {
    let bar = progress_bar(push.size);
    let (mut told, mut answered) = ((0, 0), Instant::now());
    loop {
        let unknown = || format!("push {} is accepted, but its state is unknown", push.push_id);
        let named = (push.state == PushState::Pending).then_some(0);
        let latest = match api.push(&push.push_id, named).await {
            Err(error) if error.is::<NoAnswer>() && answered.elapsed() < OUTAGE => {
                bar.set_message("waiting for the gateway");
                tokio::time::sleep(5 * POLL).await;
                continue;
            }
            answer => answer.with_context(unknown)?,
        };
        answered = Instant::now();
        if latest.state != PushState::Pending && (named.is_none() || latest.reports.is_none()) {
            return Ok(latest);
        }
        push = latest;
        let doing = push.reason.clone().unwrap_or_else(|| format!("sending {}", push.name));
        let tally = push.reports.filter(|tally| tally.confirmed + tally.failed > 0);
        bar.set_message(tally.as_ref().map_or(doing, show::tally));
        bar.set_position((push.progress.unwrap_or(0.0) * push.size as f64) as u64);
        // With no terminal to draw on, each change is a line.
        if let Some(tally) = tally.filter(|t| {
            bar.is_hidden() && std::mem::replace(&mut told, (t.confirmed, t.failed)) != told
        }) {
            let _ = writeln!(std::io::stderr(), "{}: {}", push.name, show::tally(&tally));
        }
        if push.state == PushState::Pending {
            tokio::time::sleep(POLL).await;
        }
    }
}
