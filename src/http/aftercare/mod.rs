//! What follows a broadcast: repair, reception reports, and the list of what a member has missed.

mod repair;

use std::sync::Arc;

use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::extract::{FromRequestParts, Path, Query, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use chrono::Utc;
use serde::Deserialize;

use super::listener::Peer;
use super::{Caller, Problem, Routes, header_text, read_body};
use crate::config::Aftercare;
use crate::gateway::{Core, Origin};
use crate::proto::flute::fdt::{self, Dialect, FdtInstance};
use crate::proto::limits;
use crate::proto::mbms::procedures::CatchUp;
use crate::proto::mbms::report::Report;
use crate::proto::push::registration::Identity;
use crate::proto::time::NtpSeconds;

const MISSED_PAGE: u32 = 256;

pub(super) fn add_routes(routes: &mut Routes) {
    routes
        .add("POST /channels/{name}/reports", "Report on reception", report)
        .takes("*/*")
        .gives(200, None);
    routes
        .add("GET /channels/{name}/missed/{bearer}", "What a member has not confirmed", missed)
        .query::<Cursor>()
        .gives(200, Some(fdt::MEDIA_TYPE));
    for route in ["GET /channels/{name}/repair", "GET /channels/{name}/repair/{bearer}"] {
        routes
            .add(route, "Repair by symbols, as TS 26.346 §9.3 has it", repair::symbols)
            .gives(200, Some("*/*"));
    }
    routes
        .add("GET /channels/{name}/repair/{bearer}/{push}", "Repair by byte ranges", repair::bytes)
        .gives(206, Some("*/*"));
}

#[derive(Deserialize)]
struct Route {
    name: String,
    bearer: Option<String>,
    push: Option<String>,
}

/// A request that the channel's access rules allow.
struct Listener {
    origin: Origin,
    push: Option<String>,
    /// The bearer that the route names, or else all of the channel's.
    bearers: Vec<(&'static str, Aftercare)>,
}

impl FromRequestParts<Arc<Core>> for Listener {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, core: &Arc<Core>) -> Result<Self, Problem> {
        let caller = Caller::from_request_parts(parts, core).await?;
        let Path(Route { name, bearer, push }) = Path::from_request_parts(parts, core).await?;
        let setup = core.setup();
        let channel = setup.channel(&name)?;
        caller.may_register_on(channel)?;
        let bearers = channel
            .config
            .flute_bearers()
            .map(|flute| (flute.options.flavour.as_str(), flute.aftercare));
        let Peer(peer) = parts.extensions.get().expect("the listener adds it");
        Ok(Self {
            bearers: bearers
                .filter(|(name, _)| bearer.as_ref().is_none_or(|asked| asked == name))
                .collect(),
            origin: Origin {
                channel: name,
                address: peer.ip().to_canonical(),
                account: caller.account().map(|account| account.name.clone()),
                identity: header_text(&parts.headers, Identity::HEADER).map(Identity::from_header),
            },
            push,
        })
    }
}

impl Listener {
    /// The first of its bearers that has something switched on.
    fn bearer_with(
        &self,
        what: &str,
        has: fn(&Aftercare) -> bool,
    ) -> Result<&'static str, Problem> {
        let found = self.bearers.iter().find(|(_, aftercare)| has(aftercare));
        found
            .map(|(name, _)| *name)
            .ok_or_else(|| Problem::not_found(format!("no such bearer of this channel has {what}")))
    }
}

async fn report(
    State(core): State<Arc<Core>>,
    listener: Listener,
    headers: HeaderMap,
    body: Body,
) -> Result<StatusCode, Problem> {
    listener.bearer_with("reports", |aftercare| aftercare.reports.is_some())?;
    let content_type = header_text(&headers, header::CONTENT_TYPE).unwrap_or_default();
    let reports = Report::read_all(
        content_type,
        &read_body(body, "a report (limits.report_size)", limits::REPORT_SIZE.get()).await?,
    )
    .map_err(|error| Problem::bad_request(format!("this is not a reception report: {error}")))?;
    core.report(listener.origin, reports).await?;
    Ok(StatusCode::OK)
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct Cursor {
    after: Option<u64>,
}

/// Every member asks this all the time, so "nothing new" is answered from memory.
async fn missed(
    State(core): State<Arc<Core>>,
    listener: Listener,
    cursor: Result<Query<Cursor>, QueryRejection>,
) -> Result<Response, Problem> {
    let bearer = listener.bearer_with("repair or reports", Aftercare::is_on)?;
    let (Origin { channel, identity, .. }, Query(Cursor { after })) = (&listener.origin, cursor?);
    let latest = core.store.latest_turn(channel);
    let next = |turn: u64| [(CatchUp::NEXT, turn.to_string())];
    if after.unwrap_or(0) == latest {
        return Ok((StatusCode::NO_CONTENT, next(latest)).into_response());
    }
    let client = core.identify(identity.as_ref()).await?;
    let client = client
        .ok_or_else(|| Problem::forbidden("this takes the ID and secret of a registered client"))?;
    // A cursor from the future is of a store that has since been replaced.
    let after = after.filter(|&after| after < latest).unwrap_or(0);
    let objects =
        core.store.missed_objects(channel, bearer, &client.id, after, MISSED_PAGE).await?;
    let Some(last) = objects.last().and_then(|object| object.turn) else {
        return Ok((StatusCode::NO_CONTENT, next(latest)).into_response());
    };
    let instance = FdtInstance {
        expires: Some(NtpSeconds::at(Utc::now().into())),
        files: objects.into_iter().map(|object| (object.toi, object.file)).collect(),
    };
    Ok((next(last), [(header::CONTENT_TYPE, fdt::MEDIA_TYPE)], instance.write(Dialect::V1))
        .into_response())
}
