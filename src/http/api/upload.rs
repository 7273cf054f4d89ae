//! Uploading a file, as a push of its own or into a session.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use chrono::Utc;
use serde::Deserialize;

use super::views::PushView;
use crate::gateway::{Core, Submission};
use crate::http::{Caller, Problem, chunks, header_text};
use crate::proto::flute::fdt::Md5;
use crate::proto::mime::{self, Headers};
use crate::proto::push::{FileName, envelope};
use crate::proto::schedule::Priority;
use crate::proto::time::{Time, parse_time};
use crate::store::Timing;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Options {
    at: Option<String>,
    until: Option<String>,
    priority: Option<Priority>,
}

pub(super) async fn to_channel(
    State(core): State<Arc<Core>>,
    caller: Caller,
    path: Result<Path<(String, String)>, PathRejection>,
    options: Result<Query<Options>, QueryRejection>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let (Path((channel, name)), Query(Options { at, until, priority })) = (path?, options?);
    let timing = Timing::Own {
        after: at.as_deref().map(time).transpose()?,
        before: until.as_deref().map(time).transpose()?,
        priority: priority.unwrap_or(Priority::Medium),
    };
    let account = caller.account().map(|account| account.name.clone());
    accept(&core, &caller, Target { channel, name, timing, account }, &headers, body).await
}

/// A `+` that was not escaped has become a space.
fn time(text: &str) -> Result<Time, Problem> {
    let read = |text: &str| parse_time(text, Utc::now());
    let mended =
        text.rsplit_once(' ').and_then(|(before, after)| read(&format!("{before}+{after}")).ok());
    Ok(mended.map_or_else(|| read(text), Ok).map_err(Problem::bad_request)?.to_utc())
}

pub(super) struct Target {
    pub(super) channel: String,
    pub(super) name: String,
    pub(super) timing: Timing,
    /// Whose the push is.
    pub(super) account: Option<String>,
}

pub(super) async fn accept(
    core: &Core,
    caller: &Caller,
    Target { channel, name, timing, account }: Target,
    headers: &HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    caller.may_push_to(&channel)?;
    let name: FileName = name.parse().map_err(Problem::bad_request)?;
    refuse_partial_or_packed(headers)?;
    // The form type is what curl and its kind send when told nothing.
    let content_type = header_text(headers, header::CONTENT_TYPE)
        .filter(|given| !mime::is_type(given, "application/x-www-form-urlencoded"));
    let submission = Submission {
        channel,
        content_type: content_type.unwrap_or(name.guess_type()).into(),
        name,
        headers: push_headers(headers)?,
        account,
        timing,
        stamp: None,
        size: header_text(headers, header::CONTENT_LENGTH).and_then(|size| size.parse().ok()),
        md5: header_text(headers, "content-md5").map(digest).transpose()?,
    };
    let record = core.accept(submission, chunks(body)).await?;
    let location = [(header::LOCATION, format!("/api/v1/pushes/{}", record.push.id))];
    Ok((StatusCode::ACCEPTED, location, Json(PushView::from(core.status(record)))).into_response())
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
