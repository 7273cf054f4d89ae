//! The gateway's routes.

mod access;
mod aftercare;
mod announcement;
pub(crate) mod api;
mod link;
mod listener;
mod notify;
mod pap;
mod problem;
mod registration;
mod upload;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::http::header::{self, AsHeaderName};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode};
use axum::middleware::{from_fn_with_state, map_response};
use axum::response::Response;
use axum::routing::{get, post, put};
use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use tower_http::compression::CompressionLayer;

use crate::gateway::Core;
use crate::net::http_client::cause;
use crate::proto::push::seal::Secrets;
use access::Caller;
pub(crate) use listener::serve;
use problem::Problem;

/// How long a client may keep silent in the middle of a request, or between two.
const PATIENCE: Duration = Duration::from_secs(30);

const SECRET_HEADERS: [&str; 2] = ["X-Push-Pin", "X-Push-Imsi"];

fn routes(core: Arc<Core>) -> Router {
    Router::new()
        .route("/channels/{name}", post(registration::register))
        .route("/channels/{name}/{document}", get(announcement::of_channel))
        .route("/bootstrap.multipart", get(announcement::bootstrap))
        .layer(CompressionLayer::new())
        .merge(aftercare::routes())
        .merge(pap::routes())
        .route("/link/{link}", get(link::serve))
        .route("/mms/{secret}", put(upload::put))
        .nest("/api/v1", api::routes())
        .route("/healthz", get(async || "ok\n"))
        .fallback(async || Problem::not_found("there is no such route"))
        .method_not_allowed_fallback(async |method: Method| {
            Problem::new(
                StatusCode::METHOD_NOT_ALLOWED,
                format!("this route does not take {method}"),
            )
        })
        .layer(from_fn_with_state(Arc::clone(&core), access::refuse_other_sites))
        .layer(map_response(keep_private))
        .with_state(core)
}

/// Answers hold secrets and users' text: none is to be cached, or sniffed for another type.
async fn keep_private(mut response: Response) -> Response {
    response.headers_mut().extend([
        (header::CACHE_CONTROL, HeaderValue::from_static("no-store")),
        (header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
    ]);
    response
}

fn header_text(headers: &HeaderMap, name: impl AsHeaderName) -> Option<&str> {
    str::from_utf8(headers.get(name)?.as_bytes()).ok()
}

/// The secrets for a MAC, from the headers that `get` finds.
fn secrets<'a>(get: impl Fn(&'static str) -> Option<&'a str>) -> Secrets {
    let [pin, imsi] = SECRET_HEADERS.map(|name| get(name).map(String::from));
    Secrets { pin, imsi, netwpin: false }
}

/// A request's body, which fails if the client falls silent.
fn chunks(body: Body) -> impl Stream<Item = Result<Bytes, String>> {
    stream::try_unfold(body.into_data_stream(), async |mut data| {
        match tokio::time::timeout(PATIENCE, data.try_next()).await {
            Ok(Ok(chunk)) => Ok(chunk.map(|chunk| (chunk, data))),
            Ok(Err(error)) => Err(cause(&error)),
            Err(_) => Err(format!("nothing came for {PATIENCE:?}")),
        }
    })
}

/// The body of `what`, which is at most `limit` bytes.
async fn read_body(body: Body, what: &str, limit: usize) -> Result<Vec<u8>, Problem> {
    let (mut bytes, mut chunks) = (Vec::new(), pin!(chunks(body)));
    while let Some(chunk) = chunks.try_next().await.map_err(Problem::bad_request)? {
        if bytes.len() + chunk.len() > limit {
            let detail = format!("{what} is at most {limit} bytes");
            return Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail));
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes)
}
