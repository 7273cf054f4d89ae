//! The content of a push that was too large for its bearer, for whoever has its link.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, HeaderName, HeaderValue};
use axum::response::{IntoResponse, Response};
use tokio_util::io::ReaderStream;

use super::Problem;
use crate::gateway::Core;
use crate::proto::flute::fdt::show_md5;
use crate::proto::push::envelope;

pub(super) async fn serve(
    State(core): State<Arc<Core>>,
    link: Result<Path<String>, PathRejection>,
) -> Result<Response, Problem> {
    let gone = || Problem::not_found("this link is wrong, or has expired");
    let push = core.store.linked(&link?).await?.ok_or_else(gone)?.push;
    let path = core.store.content(&push).await?;
    let body = match push.inline {
        Some(content) => Body::from(content),
        None => {
            let file = tokio::fs::File::open(path).await.map_err(|_| gone())?;
            Body::from_stream(ReaderStream::with_capacity(file, 64 << 10))
        }
    };
    let own = [
        ("Content-Type", push.content_type),
        ("Content-Length", push.size.to_string()),
        ("Content-MD5", show_md5(push.md5)),
        (envelope::LOCATION, push.name.encoded().to_string()),
    ];
    let travelling = push.headers.iter().filter(|(name, _)| {
        envelope::is_push_header(name) || name.eq_ignore_ascii_case("Content-Encoding")
    });
    let all = own.iter().map(|(name, value)| (*name, &**value)).chain(travelling);
    let headers = all.filter_map(|(name, value)| {
        Some((HeaderName::try_from(name).ok()?, HeaderValue::from_bytes(value.as_bytes()).ok()?))
    });
    Ok((HeaderMap::from_iter(headers), body).into_response())
}
