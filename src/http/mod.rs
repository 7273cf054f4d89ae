//! The gateway's routes.

mod access;
mod aftercare;
mod announcement;
pub(crate) mod api;
mod console;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod link;
mod listener;
mod metrics;
mod notify;
mod pap;
mod problem;
mod registration;
mod routes;
mod upload;

use std::convert::Infallible;
use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::http::header::{self, AsHeaderName};
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use hyper::Request;
use hyper::body::Incoming;
use hyper::service::Service;
use hyper_util::service::TowerToHyperService;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use tower_http::compression::CompressionLayer;

use crate::gateway::Core;
use crate::net::http_client::cause;
use crate::proto::push::seal::Secrets;
use access::Caller;
pub(crate) use listener::serve;
use problem::Problem;
use routes::Routes;

/// How long a client may keep silent in the middle of a request, or between two.
const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) const SECRET_HEADERS: [&str; 2] = ["X-Push-Pin", "X-Push-Imsi"];

fn routes(core: Arc<Core>) -> Router {
    const REGISTRATION: &str = crate::proto::push::registration::MEDIA_TYPE;
    let (mut routes, anything, text) = (Routes::new(), Some("*/*"), Some("text/plain"));
    routes
        .add("POST /channels/{name}", "Register or deregister a client", registration::register)
        .takes(REGISTRATION)
        .gives(200, anything);
    routes
        .add(
            "GET /channels/{name}/{document}",
            "A document of a channel's announcement",
            announcement::of_channel,
        )
        .gives(200, anything);
    routes
        .add(
            "GET /bootstrap.multipart",
            "The announcement of all open channels",
            announcement::bootstrap,
        )
        .gives(200, Some("multipart/related"));
    routes.add("GET /", "The console", console::page).gives(200, Some("text/html"));
    routes.add("GET /console/{file}", "A file of the console", console::asset).gives(200, anything);
    routes.router = routes.router.layer(CompressionLayer::new());
    aftercare::add_routes(&mut routes);
    pap::add_routes(&mut routes);
    api::add_routes(&mut routes);
    routes.add("GET /link/{link}", "The content behind a link", link::serve).gives(200, anything);
    routes
        .add("PUT /mms/{secret}", "Upload the content of a multimedia message", upload::put)
        .takes("*/*")
        .gives(200, None);
    routes.add("GET /healthz", "Whether the gateway serves", async || "ok\n").gives(200, text);
    routes.add("GET /readyz", "Whether it can store a push", metrics::ready).gives(200, text);
    routes
        .add("GET /metrics", "Metrics for Prometheus", metrics::serve)
        .gives(200, Some(metrics::MEDIA_TYPE));
    let document = Arc::new(OnceLock::<Bytes>::new());
    let served = Arc::clone(&document);
    let describe = async move || {
        ([(header::CONTENT_TYPE, "application/json")], served.get().cloned().unwrap_or_default())
    };
    routes.add("GET /openapi.json", "This document", describe).gives(200, Some("application/json"));
    document.get_or_init(|| routes.document().to_string().into());
    routes
        .router
        .fallback(async || Problem::not_found("there is no such route"))
        .method_not_allowed_fallback(async |method: Method| {
            Problem::new(
                StatusCode::METHOD_NOT_ALLOWED,
                format!("this route does not take {method}"),
            )
        })
        .with_state(core)
}

/// All that one core serves.
#[derive(Clone)]
struct Site {
    core: Arc<Core>,
    router: TowerToHyperService<Router>,
}

impl Site {
    fn new(core: Arc<Core>) -> Self {
        Self { router: TowerToHyperService::new(routes(Arc::clone(&core))), core }
    }

    /// As layers of the router, these two steps would cost each request a dozen allocations.
    fn answer(
        &self,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response, Infallible>> + use<> {
        let routed = access::refuse_other_sites(&self.core.setup(), request.headers())
            .map(|()| self.router.call(request));
        async {
            Ok(keep_private(match routed {
                Ok(routed) => routed.await?,
                Err(problem) => problem.into_response(),
            }))
        }
    }
}

/// Answers hold secrets and users' text: none is to be cached, sniffed for another type, or taken
/// into another site's page. Only the console has a policy that lets a browser run anything.
fn keep_private(mut response: Response) -> Response {
    static PRIVATE: [(HeaderName, HeaderValue); 4] = [
        (header::CACHE_CONTROL, HeaderValue::from_static("no-store")),
        (header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
        (
            HeaderName::from_static("cross-origin-resource-policy"),
            HeaderValue::from_static("same-origin"),
        ),
        (header::REFERRER_POLICY, HeaderValue::from_static("same-origin")),
    ];
    static INERT: HeaderValue =
        HeaderValue::from_static("sandbox; default-src 'none'; frame-ancestors 'none'");
    let headers = response.headers_mut();
    headers.extend(PRIVATE.iter().cloned());
    headers.entry(header::CONTENT_SECURITY_POLICY).or_insert_with(|| INERT.clone());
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
