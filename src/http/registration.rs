//! The Push Channel URI, and the announcement under it.

use std::pin::pin;
use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::TryStreamExt;
use serde::Deserialize;

use super::listener::Peer;
use super::{Caller, Problem, chunks, header_text};
use crate::gateway::{Channel, Core};
use crate::proto::mbms::{sdp, usd};
use crate::proto::push::ApplicationId;
use crate::proto::push::registration::{ConnectionProfile, Fragment, Request};
use crate::store::Registration;

const MAX_BODY: usize = 64 << 10;
/// Of User-Agent and X-Wap-Profile, this much is kept.
const MAX_HEADER: usize = 1024;

#[derive(Deserialize)]
pub(super) struct Parameters {
    #[serde(rename = "push-app-id")]
    application: Option<String>,
    bearer: Option<String>,
}

pub(super) async fn register(
    State(core): State<Arc<Core>>,
    Extension(Peer(peer)): Extension<Peer>,
    caller: Caller,
    name: Result<Path<String>, PathRejection>,
    parameters: Result<Query<Parameters>, QueryRejection>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let name = name?.0;
    admit(core.setup().channel(&name)?, &caller, &parameters?.0)?;
    let request = Request::read(&read_body(body).await?)
        .map_err(|error| Problem::bad_request(format!("this is not a registration: {error}")))?;
    let kept = |name| {
        header_text(&headers, name).map(|text| &text[..text.floor_char_boundary(MAX_HEADER)])
    };
    let registration = Registration {
        channel: &name,
        request: &request,
        address: peer.ip().to_canonical(),
        account: caller.account().map(|account| &*account.name),
        user_agent: kept("user-agent"),
        profile: kept("x-wap-profile").map(|uri| uri.trim_matches('"')),
    };
    let (content_type, body) = core.register(&registration).await?.write();
    Ok(([(header::CONTENT_TYPE, content_type)], body).into_response())
}

fn admit(channel: &Channel, caller: &Caller, parameters: &Parameters) -> Result<(), Problem> {
    caller.may_register_on(channel)?;
    let asked = parameters.application.as_deref().map(str::parse::<ApplicationId>);
    match (asked.transpose().map_err(Problem::bad_request)?, channel.uri.application()) {
        (Some(asked), Some(ours)) if !asked.accepts(Some(ours)) => Err(Problem::not_found(
            format!("this channel is for {ours}, not {asked}; its URI is {}", channel.uri),
        )),
        _ => Ok(()),
    }
}

async fn read_body(body: Body) -> Result<Vec<u8>, Problem> {
    let (mut bytes, mut chunks) = (Vec::new(), pin!(chunks(body)));
    while let Some(chunk) = chunks.try_next().await.map_err(Problem::bad_request)? {
        if bytes.len() + chunk.len() > MAX_BODY {
            let detail = format!("a registration is at most {MAX_BODY} bytes");
            return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail));
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes)
}

pub(super) async fn announcement(
    State(core): State<Arc<Core>>,
    caller: Caller,
    path: Result<Path<(String, String)>, PathRejection>,
    parameters: Result<Query<Parameters>, QueryRejection>,
) -> Result<Response, Problem> {
    let (Path((name, document)), Query(parameters)) = (path?, parameters?);
    let setup = core.setup();
    let channel = setup.channel(&name)?;
    admit(channel, &caller, &parameters)?;
    let (media_type, fragment): (_, fn(ConnectionProfile) -> Option<Fragment>) = match &*document {
        "sdp" => (sdp::MEDIA_TYPE, |profile| profile.sdp),
        "usd" => (usd::MEDIA_TYPE, |profile| profile.usd),
        _ => return Err(Problem::not_found("a channel has the documents sdp and usd")),
    };
    let profiles = channel.bearers.iter().zip(channel.profiles());
    let mut chosen = profiles
        .filter(|(bearer, _)| parameters.bearer.as_ref().is_none_or(|name| name == bearer.name()));
    let fragment = chosen.find_map(|(_, profile)| fragment(profile));
    let fragment = fragment.ok_or_else(|| {
        Problem::not_found(format!("no such bearer of this channel has a {document}"))
    })?;
    Ok(([(header::CONTENT_TYPE, media_type)], fragment.text).into_response())
}
