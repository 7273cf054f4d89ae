//! The Push Channel URI.

use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};

use serde::Deserialize;

use super::listener::Peer;
use super::{Caller, Problem, header_text, read_body};
use crate::gateway::{Channel, Core};
use crate::proto::limits;

use crate::proto::push::ApplicationId;
use crate::proto::push::registration::Request;
use crate::proto::text;
use crate::store::Registration;

#[derive(Deserialize)]
pub(super) struct Parameters {
    #[serde(rename = "push-app-id")]
    application: Option<String>,
    pub(super) bearer: Option<String>,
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
    let body = read_body(
        body,
        "a registration (limits.registration_size)",
        limits::REGISTRATION_SIZE.get(),
    )
    .await?;
    let content_type = header_text(&headers, "content-type").unwrap_or_default();
    let request = Request::read(&text::recode(&body, content_type))
        .map_err(|error| Problem::bad_request(format!("this is not a registration: {error}")))?;
    let kept = |name| header_text(&headers, name).map(|text| limits::CLIENT_HEADER.cut(text));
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

pub(super) fn admit(
    channel: &Channel,
    caller: &Caller,
    parameters: &Parameters,
) -> Result<(), Problem> {
    caller.may_register_on(channel)?;
    let asked = parameters.application.as_deref().map(str::parse::<ApplicationId>);
    match (asked.transpose().map_err(Problem::bad_request)?, channel.uri.application()) {
        (Some(asked), Some(ours)) if !asked.accepts(Some(ours)) => Err(Problem::not_found(
            format!("this channel is for {ours}, not {asked}; its URI is {}", channel.uri),
        )),
        _ => Ok(()),
    }
}
