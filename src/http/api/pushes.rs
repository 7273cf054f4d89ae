//! Uploading, watching and cancelling pushes.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::Body;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;

use super::page_size;
use super::views::{PushList, PushView};
use crate::gateway::{Core, Submission};
use crate::http::{Caller, Problem, chunks, header_text};
use crate::proto::flute::fdt::Md5;
use crate::proto::mime::{self, Headers};
use crate::proto::push::{FileName, envelope};
use crate::store::{PushQuery, PushRecord, PushState};

const CANCEL_PATIENCE: Duration = Duration::from_secs(10);

/// An option that this version does not have must not pass for honoured.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct NoOptions {}

pub(super) async fn upload(
    State(core): State<Arc<Core>>,
    caller: Caller,
    path: Result<Path<(String, String)>, PathRejection>,
    options: Result<Query<NoOptions>, QueryRejection>,
    headers: HeaderMap,
    body: Body,
) -> Result<impl IntoResponse, Problem> {
    let (Path((channel, name)), _) = (path?, options?);
    caller.may_push_to(&channel)?;
    let name: FileName = name.parse().map_err(Problem::bad_request)?;
    refuse_partial_or_packed(&headers)?;
    // The form type is what curl and its kind send when told nothing.
    let content_type = header_text(&headers, header::CONTENT_TYPE)
        .filter(|given| !mime::is_type(given, "application/x-www-form-urlencoded"));
    let submission = Submission {
        channel,
        content_type: content_type.unwrap_or(name.guess_type()).into(),
        name,
        headers: push_headers(&headers)?,
        account: caller.account().map(|account| account.name.clone()),
        size: header_text(&headers, header::CONTENT_LENGTH).and_then(|size| size.parse().ok()),
        md5: header_text(&headers, "content-md5").map(digest).transpose()?,
    };
    let push = core.accept(submission, chunks(body)).await?;
    let location = [(header::LOCATION, format!("/api/v1/pushes/{}", push.id))];
    let record = PushRecord { push, state: PushState::Pending, reason: None, ended_at: None };
    Ok((StatusCode::ACCEPTED, location, Json(PushView::from(core.status(record)))))
}

fn refuse_partial_or_packed(headers: &HeaderMap) -> Result<(), Problem> {
    if headers.contains_key(header::CONTENT_RANGE) {
        return Err(Problem::bad_request("send the whole file, with no Content-Range"));
    }
    match headers.get(header::CONTENT_ENCODING) {
        Some(encoding) if encoding != "identity" => Err(Problem::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "send the file as it is; gzip = true in the channel compresses it for the air",
        )),
        _ => Ok(()),
    }
}

fn push_headers(all: &HeaderMap) -> Result<Headers, Problem> {
    let mut headers = Headers::default();
    for (name, value) in all.iter().filter(|(name, _)| envelope::is_push_header(name.as_str())) {
        let value = str::from_utf8(value.as_bytes());
        headers.add(
            name.as_str(),
            value.map_err(|_| Problem::bad_request(format!("{name} is not UTF-8")))?,
        );
    }
    Ok(headers)
}

fn digest(text: &str) -> Result<Md5, Problem> {
    let digest = BASE64_STANDARD.decode(text).ok().and_then(|bytes| bytes.try_into().ok());
    digest.ok_or_else(|| Problem::bad_request("Content-MD5 is not 16 bytes in base64"))
}

/// Another's push is as unknown as one that does not exist.
async fn find(core: &Core, caller: &Caller, id: &str) -> Result<PushRecord, Problem> {
    caller.may_use_api()?;
    let record = core.store.push(id).await?.filter(|record| caller.sees(&record.push));
    record.ok_or_else(|| Problem::not_found(format!("there is no push {id:?}")))
}

pub(super) async fn show(
    State(core): State<Arc<Core>>,
    caller: Caller,
    id: Result<Path<String>, PathRejection>,
) -> Result<Json<PushView>, Problem> {
    Ok(Json(core.status(find(&core, &caller, &id?).await?).into()))
}

pub(super) async fn cancel(
    State(core): State<Arc<Core>>,
    caller: Caller,
    id: Result<Path<String>, PathRejection>,
) -> Result<Json<PushView>, Problem> {
    let id = find(&core, &caller, &id?).await?.push.id;
    // The store has the answer, whether or not this runs out.
    let _ = tokio::time::timeout(CANCEL_PATIENCE, core.cancel(&id)).await;
    let record = find(&core, &caller, id.as_str()).await?;
    match record.state {
        PushState::Cancelled => Ok(Json(core.status(record).into())),
        PushState::Pending => Err(Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "the push has not stopped yet; ask again",
        )),
        state => Err(Problem::new(
            StatusCode::CONFLICT,
            format!("too late to cancel: the push is {state}"),
        )),
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Page {
    channel: Option<String>,
    state: Option<PushState>,
    before: Option<String>,
    limit: Option<u32>,
}

pub(super) async fn list(
    State(core): State<Arc<Core>>,
    caller: Caller,
    page: Result<Query<Page>, QueryRejection>,
) -> Result<Json<PushList>, Problem> {
    caller.may_use_api()?;
    let Query(page) = page?;
    let allowed = caller.account().and_then(|account| account.channels.as_ref());
    let channels = match &page.channel {
        Some(channel) => caller.may_push_to(channel).map(|()| Some(vec![&**channel]))?,
        None => allowed.map(|names| names.iter().map(|name| name.as_str()).collect()),
    };
    let query = PushQuery {
        account: caller.owner(),
        channels,
        state: page.state,
        before: page.before.as_deref(),
        limit: page_size(page.limit),
    };
    let records = core.store.pushes(&query).await?;
    Ok(Json(PushList {
        next: records.get(query.limit as usize - 1).map(|last| last.push.id.to_string()),
        pushes: records.into_iter().map(|record| core.status(record).into()).collect(),
    }))
}
