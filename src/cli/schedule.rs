//! `pushcast schedule`.

use std::collections::HashMap;
use std::io::Write;
use std::path::PathBuf;
use std::pin::pin;

use anyhow::{Context, anyhow, bail, ensure};
use reqwest::Method;
use serde_json::{Map, Value, json};

use super::api::{self, Api, escaped};
use super::files::{self, Entry};
use super::{interruption, progress_bar, show};
use crate::http::api::views::{PushView, SessionList, SessionView};
use crate::proto::push::{ChannelName, FileName};

const USAGE: &str = "pushcast schedule CHANNEL PATH... --start TIME --stop TIME [OPTIONS]
       pushcast schedule --change SESSION [PATH...] [--withdraw NAME]... [OPTIONS]
       pushcast schedule --cancel SESSION
       pushcast schedule --list [CHANNEL]";

#[derive(clap::Args)]
#[command(override_usage = USAGE, after_help = "A TIME is RFC 3339 with its offset, now, or a span from now such as +10m.")]
pub(super) struct Arguments {
    /// The channel, and then files or folders of them
    #[arg(value_name = "CHANNEL PATH", required_unless_present_any = ["list", "change", "cancel"], conflicts_with = "cancel")]
    operands: Vec<PathBuf>,
    /// List the latest sessions
    #[arg(long, conflicts_with_all = ["change", "cancel", "Terms"])]
    list: bool,
    /// Change a session: give it the options here, and add or replace the files
    #[arg(long, value_name = "SESSION")]
    change: Option<String>,
    /// With --change, take this file out of the session; may be repeated
    #[arg(long, value_name = "NAME", requires = "change")]
    withdraw: Vec<FileName>,
    /// Cancel a session
    #[arg(long, value_name = "SESSION", conflicts_with_all = ["change", "Terms"])]
    cancel: Option<String>,
    #[command(flatten)]
    terms: Terms,
    #[command(flatten)]
    api: api::Options,
}

/// The gateway reads the values, and its clock says what "now" is.
#[derive(clap::Args)]
struct Terms {
    /// When the first window opens
    #[arg(long, value_name = "TIME")]
    start: Option<String>,
    /// When it closes
    #[arg(long, value_name = "TIME")]
    stop: Option<String>,
    /// Send the files again at this interval, such as 30s, until the stop; or off
    #[arg(long, value_name = "INTERVAL")]
    carousel: Option<String>,
    /// Open the window again daily, weekly or monthly; or off
    #[arg(long, value_name = "PERIOD")]
    recur: Option<String>,
    /// Open no window after this; or off
    #[arg(long, value_name = "TIME")]
    recur_until: Option<String>,
    /// Follow this zone's clocks, such as Europe/Paris [default: the start's own offset]
    #[arg(long, value_name = "ZONE", visible_alias = "tz")]
    time_zone: Option<String>,
    /// low, medium or high: 1, 2 or 4 shares of the channel's rate [default: medium]
    #[arg(long)]
    priority: Option<String>,
}

impl Terms {
    fn form(self) -> Map<String, Value> {
        let Self { start, stop, carousel, recur, recur_until, time_zone, priority } = self;
        let fixed = [("start", start), ("stop", stop), ("priority", priority)];
        let optional = [
            ("carousel", carousel),
            ("recur", recur),
            ("recur_until", recur_until),
            ("time_zone", time_zone),
        ];
        let fixed = fixed.into_iter().filter_map(|(key, value)| Some((key.into(), value?.into())));
        let off_is_null =
            |value: String| Some(value).filter(|value| !value.eq_ignore_ascii_case("off")).into();
        fixed
            .chain(
                optional
                    .into_iter()
                    .filter_map(|(key, value)| Some((key.into(), off_is_null(value?)))),
            )
            .collect()
    }
}

pub(super) async fn run(arguments: Arguments) -> anyhow::Result<()> {
    let Arguments { operands, list, change, withdraw, cancel, terms, api: options } = arguments;
    let (api, json) = (options.connect()?, options.json);
    let channel = || {
        anyhow::Ok(
            operands
                .first()
                .map(|name| name.to_string_lossy().parse::<ChannelName>())
                .transpose()?,
        )
    };
    let session = match (cancel, change) {
        (Some(id), _) => api.send(Method::DELETE, &path(&id), None).await?,
        (_, Some(id)) => amend(&api, &id, terms.form(), &operands, &withdraw).await?,
        _ if list => {
            ensure!(operands.len() <= 1, "--list takes one channel at most");
            let filter = channel()?.map_or(String::new(), |channel| format!("?channel={channel}"));
            let SessionList { sessions, .. } = api.get(&format!("sessions{filter}")).await?;
            if let Some(channel) = channel()?.filter(|_| sessions.is_empty()) {
                api.get::<Value>(&format!("channels/{channel}")).await?;
            }
            if sessions.is_empty() && !json {
                super::say("no sessions");
            }
            sessions.iter().for_each(|session| show::session_line(session, json));
            return Ok(());
        }
        _ => {
            ensure!(operands.len() > 1, "give the channel, and then the files or folders to send");
            ensure!(
                terms.start.is_some() && terms.stop.is_some(),
                "give --start and --stop, such as --start now --stop +1h"
            );
            create(
                &api,
                &channel()?.context("give the channel")?,
                terms.form(),
                &files::collect(&operands[1..])?,
            )
            .await?
        }
    };
    show::session(&session, json);
    Ok(())
}

pub(super) fn path(id: &str) -> String {
    format!("sessions/{}", escaped(id))
}

/// The session is a draft until every file is there, so it is made whole or not at all.
async fn create(
    api: &Api,
    channel: &ChannelName,
    mut form: Map<String, Value>,
    entries: &[Entry],
) -> anyhow::Result<SessionView> {
    let mut interrupted = pin!(interruption()?);
    let sizes: Vec<_> = entries.iter().map(|entry| entry.size).collect();
    form.extend([
        ("channel".into(), channel.as_str().into()),
        ("draft".into(), true.into()),
        ("sizes".into(), sizes.into()),
    ]);
    let SessionView { session_id, .. } =
        api.send(Method::POST, "sessions", Some(&form.into())).await?;
    let fill = async {
        upload(api, &session_id, entries, drop).await?;
        api.send(Method::PATCH, &path(&session_id), Some(&json!({ "draft": false }))).await
    };
    let result = tokio::select! {
        result = fill => result,
        () = &mut interrupted => Err(anyhow!("interrupted")),
    };
    if result.is_err() {
        // If this fails too, the draft expires unsent.
        let _ = api.send::<SessionView>(Method::DELETE, &path(&session_id), None).await;
    }
    result
}

/// A session takes its changes one by one, so each is told as it is made. Withdrawals go first,
/// as they make room for the rest.
async fn amend(
    api: &Api,
    id: &str,
    form: Map<String, Value>,
    paths: &[PathBuf],
    withdrawn: &[FileName],
) -> anyhow::Result<SessionView> {
    ensure!(
        !(form.is_empty() && paths.is_empty() && withdrawn.is_empty()),
        "give --change an option, a file or --withdraw"
    );
    let entries = if paths.is_empty() { Vec::new() } else { files::collect(paths)? };
    let before: HashMap<_, _> =
        api.session_files(id).await?.into_iter().map(|push| (push.name, push.push_id)).collect();
    if let Some(unknown) = withdrawn.iter().find(|name| !before.contains_key(name.as_str())) {
        bail!("the session has no file {unknown}; `pushcast status {id}` lists those that it has");
    }
    let mut changed = false;
    let mut tell = |change: String| {
        changed = true;
        let _ = writeln!(std::io::stderr(), "{change}");
    };
    let steps = async {
        for name in withdrawn {
            api.send::<PushView>(
                Method::DELETE,
                &format!("{}/files/{}", path(id), name.encoded()),
                None,
            )
            .await?;
            tell(format!("withdrew {name}"));
        }
        if !form.is_empty() {
            let keys: Vec<_> = form.keys().cloned().collect();
            api.send::<SessionView>(Method::PATCH, &path(id), Some(&form.into())).await?;
            tell(format!("changed {}", keys.join(", ")));
        }
        upload(api, id, &entries, |push| match before.get(&push.name) {
            Some(old) if *old == push.push_id => {}
            Some(_) => tell(format!("replaced {}", push.name)),
            None => tell(format!("added {}", push.name)),
        })
        .await
    };
    match steps.await {
        Err(error) if changed => {
            Err(error.context("the changes above stand, and the rest are not made"))
        }
        Err(error) => Err(error),
        Ok(()) => api.get(&path(id)).await,
    }
}

async fn upload(
    api: &Api,
    id: &str,
    entries: &[Entry],
    mut done: impl FnMut(PushView),
) -> anyhow::Result<()> {
    let bar = progress_bar(entries.iter().map(|entry| entry.size).sum());
    for entry in entries {
        bar.set_message(format!("uploading {}", entry.name));
        let uploaded = api.upload(&(path(id) + "/files"), entry, &Default::default(), &bar).await;
        let push = uploaded.with_context(|| entry.path.display().to_string())?;
        bar.suspend(|| done(push));
    }
    Ok(())
}
