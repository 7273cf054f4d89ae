//! `pushcast status` and `pushcast cancel`.

use reqwest::Method;
use serde_json::json;

use super::api::{self, Api};
use super::{say, schedule, show};
use crate::http::api::views::{ChannelList, PushList, SessionList, SessionView};
use crate::store::Session;

#[derive(clap::Args)]
pub(super) struct StatusArguments {
    /// One push or session to show
    id: Option<String>,
    #[command(flatten)]
    api: api::Options,
}

#[derive(clap::Args)]
pub(super) struct CancelArguments {
    /// The push or session, as `push`, `schedule` or `status` printed it
    id: String,
    #[command(flatten)]
    api: api::Options,
}

pub(super) async fn show(arguments: StatusArguments) -> anyhow::Result<()> {
    let (api, json) = (arguments.api.connect()?, arguments.api.json);
    match arguments.id {
        Some(id) if id.starts_with(Session::ID_PREFIX) => show_session(&api, &id, json).await?,
        Some(id) => show::push(&api.push(&id, None).await?, json),
        None => show_all(&api, json).await?,
    }
    Ok(())
}

async fn show_all(api: &Api, json: bool) -> anyhow::Result<()> {
    let ChannelList { channels, .. } = api.get("channels").await?;
    let SessionList { sessions, .. } = api.get("sessions?limit=20").await?;
    let PushList { pushes, .. } = api.get("pushes?limit=20").await?;
    if json {
        say(json!({ "channels": channels, "sessions": sessions, "pushes": pushes }));
        return Ok(());
    }
    say(if channels.is_empty() { "no channels" } else { "channels:" });
    channels.iter().for_each(show::channel);
    if !sessions.is_empty() {
        say("latest sessions:");
        sessions.iter().for_each(|session| show::session_line(session, false));
    }
    say(if pushes.is_empty() { "no pushes yet" } else { "latest pushes:" });
    pushes.iter().for_each(|push| show::push_line(push, false));
    Ok(())
}

/// The session, and then each of its files.
async fn show_session(api: &Api, id: &str, json: bool) -> anyhow::Result<()> {
    show::session(&api.get(&schedule::path(id)).await?, json);
    api.session_files(id).await?.iter().for_each(|push| show::push_line(push, json));
    Ok(())
}

pub(super) async fn cancel(
    CancelArguments { id, api: options }: CancelArguments,
) -> anyhow::Result<()> {
    let (api, json) = (options.connect()?, options.json);
    if id.starts_with(Session::ID_PREFIX) {
        show::session_line(
            &api.send::<SessionView>(Method::DELETE, &schedule::path(&id), None).await?,
            json,
        );
    } else {
        show::push_line(
            &api.send(Method::DELETE, &format!("pushes/{}", api::escaped(&id)), None).await?,
            json,
        );
    }
    Ok(())
}
