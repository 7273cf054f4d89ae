//! `pushcast status` and `pushcast cancel`.

use indicatif::HumanBytes;
use serde_json::json;

use super::{api, say};
use crate::http::api::views::{ChannelList, ChannelView, PushList, PushView};
use crate::proto::text::printable;

#[derive(clap::Args)]
pub(super) struct StatusArguments {
    /// One push to show
    push_id: Option<String>,
    #[command(flatten)]
    api: api::Options,
}

#[derive(clap::Args)]
pub(super) struct CancelArguments {
    /// The push, as `push` or `status` printed it
    push_id: String,
    #[command(flatten)]
    api: api::Options,
}

pub(super) async fn show(arguments: StatusArguments) -> anyhow::Result<()> {
    let (api, json) = (arguments.api.connect()?, arguments.api.json);
    if let Some(id) = arguments.push_id {
        let push = api.push(&id).await?;
        print_line(&push, json);
        if !json {
            say(printable(&format!("  channel {}, {}", push.channel, push.content_type)));
            say(format_args!("  accepted {}", push.accepted_at.format("%F %T UTC")));
            push.ended_at.inspect(|at| say(format_args!("  ended    {}", at.format("%F %T UTC"))));
        }
        return Ok(());
    }
    let ChannelList { channels } = api.get("channels").await?;
    let PushList { pushes, .. } = api.get("pushes?limit=20").await?;
    if json {
        say(json!({ "channels": channels, "pushes": pushes }));
        return Ok(());
    }
    say(if channels.is_empty() { "no channels" } else { "channels:" });
    channels.iter().for_each(print_channel);
    say(if pushes.is_empty() { "no pushes yet" } else { "latest pushes:" });
    pushes.iter().for_each(|push| print_line(push, false));
    Ok(())
}

pub(super) async fn cancel(arguments: CancelArguments) -> anyhow::Result<()> {
    print_line(&arguments.api.connect()?.cancel(&arguments.push_id).await?, arguments.api.json);
    Ok(())
}

fn print_channel(channel: &ChannelView) {
    let ChannelView { name, members, pending, uri, .. } = channel;
    let bearers: Vec<_> = channel.bearers.iter().map(|bearer| &*bearer.name).collect();
    say(printable(&format!(
        "{name}  [{}]  {members} registered, {pending} pending  {uri}",
        bearers.join(", ")
    )));
    for trouble in channel.bearers.iter().filter_map(|bearer| bearer.trouble.as_deref()) {
        say(format_args!("  {}", printable(trouble)));
    }
}

pub(super) fn print_line(push: &PushView, json: bool) {
    if json {
        return say(json!(push));
    }
    let state = match push.progress {
        Some(fraction) if fraction > 0.0 => {
            format!("{} {:.0}%", push.state, (fraction * 100.0).floor())
        }
        _ => push.state.to_string(),
    };
    let reason = push.reason.as_ref().map_or(String::new(), |reason| format!("  ({reason})"));
    let size = HumanBytes(push.size).to_string();
    say(printable(&format!("{}  {state:13} {size:>11}  {}{reason}", push.push_id, push.name)));
}
