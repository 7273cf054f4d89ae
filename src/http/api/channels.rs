//! Channels and their registered clients.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::response::Response;
use serde::Serialize;

use super::views::{BearerView, ChannelList, ChannelView};
use super::{After, page_size};
use crate::gateway::{Channel, Core};
use crate::gateway::{Submission, Target, Wishes};
use crate::http::{Caller, Problem};
use crate::proto::mbms::metadata;
use crate::proto::mime::Headers;
use crate::proto::pap::uaprof::Profile;
use crate::proto::push::envelope;
use crate::store::Member;

fn view(core: &Core, channel: &Channel, members: &HashMap<String, u64>) -> ChannelView {
    let config = &channel.config;
    let bearers = channel.bearers.iter().map(|bearer| {
        let standing = core.standing(&config.name, bearer.name());
        BearerView {
            name: bearer.name().into(),
            trouble: standing.trouble,
            rate: bearer.rate().bits_per_second(),
            sent_bytes: standing.sent_bytes,
        }
    });
    ChannelView {
        name: config.name.to_string(),
        title: config.title.clone(),
        uri: channel.uri.to_string(),
        application_id: config.application_id.as_ref().map(ToString::to_string),
        bearers: bearers.collect(),
        members: members.get(config.name.as_str()).copied().unwrap_or(0),
        pending: core.pending(&config.name),
        sessions_only: config.sessions_only,
        needs_account: !config.clients.is_empty(),
    }
}

pub(super) async fn list(
    State(core): State<Arc<Core>>,
    caller: Caller,
) -> Result<Json<ChannelList>, Problem> {
    caller.may_use_api()?;
    let (setup, members) = (core.setup(), core.store.member_counts().await?);
    let allowed =
        setup.channels.iter().filter(|(name, _)| caller.may_push_to(name.as_str()).is_ok());
    let channels = allowed.map(|(_, channel)| view(&core, channel, &members)).collect();
    Ok(Json(ChannelList { channels, at: Some(chrono::Utc::now()) }))
}

pub(super) async fn show(
    State(core): State<Arc<Core>>,
    caller: Caller,
    name: Result<Path<String>, PathRejection>,
) -> Result<Json<ChannelView>, Problem> {
    let Path(name) = name?;
    caller.may_push_to(&name)?;
    let members = core.store.member_counts().await?;
    Ok(Json(view(&core, core.setup().channel(&name)?, &members)))
}

#[derive(Serialize, schemars::JsonSchema)]
pub(super) struct ClientList {
    clients: Vec<Member>,
    /// The `after` of the next page, if there may be one.
    next: Option<String>,
}

pub(super) async fn clients(
    State(core): State<Arc<Core>>,
    caller: Caller,
    name: Result<Path<String>, PathRejection>,
    page: Result<Query<After>, QueryRejection>,
) -> Result<Json<ClientList>, Problem> {
    let (Path(name), Query(page)) = (name?, page?);
    caller.may_list_clients(&name)?;
    core.setup().channel(&name)?;
    let limit = page_size(page.limit);
    let clients = core.store.members(&name, &page.after, limit).await?;
    let next = clients.get(limit as usize - 1).map(|last| last.client_id.clone());
    Ok(Json(ClientList { clients, next }))
}

pub(super) async fn capabilities(
    State(core): State<Arc<Core>>,
    caller: Caller,
    path: Result<Path<(String, String)>, PathRejection>,
) -> Result<Json<Profile>, Problem> {
    let Path((name, id)) = path?;
    caller.may_push_to(&name)?;
    let declaration = core
        .store
        .declarations(&id)
        .await?
        .into_iter()
        .find(|declaration| declaration.channel == name);
    let declaration = declaration
        .ok_or_else(|| Problem::not_found(format!("the channel has no client {id:?}")))?;
    Ok(Json(core.capabilities(&declaration).await))
}

/// Pushes a channel's announcement to each of its members (Push OTA 2.3 §10.2.4).
pub(super) async fn announce(
    State(core): State<Arc<Core>>,
    caller: Caller,
    name: Result<Path<String>, PathRejection>,
) -> Result<Response, Problem> {
    let name = name?.0;
    caller.may_push_to(&name)?;
    let announcement = core.announcement(&core.setup().channel(&name)?.config.name);
    let (content_type, file) =
        metadata::file(announcement.envelope_location.clone(), &announcement.all());
    let submission = Submission {
        content_type,
        headers: Headers::default()
            .with(envelope::APPLICATION_ID, "x-3gpp:mbms.service.announcement.ua"),
        account: caller.account().map(|account| account.name.clone()),
        wishes: Wishes { is_unicast: true, ..Wishes::default() },
        ..Submission::new(
            Target::channel(&name),
            format!("{name}.multipart").parse().map_err(Problem::bad_request)?,
        )
    };
    let content = futures_util::stream::iter([Ok::<_, Infallible>(file.into())]);
    Ok(super::upload::accepted(&core, core.accept(submission, content).await?))
}
