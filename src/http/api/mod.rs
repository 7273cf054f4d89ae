//! The JSON API, under `/api/v1`.

mod channels;
mod pushes;
pub(crate) mod views;

use std::sync::Arc;

use axum::Router;
use axum::routing::{get, put};

use crate::gateway::Core;

pub(super) fn routes() -> Router<Arc<Core>> {
    Router::new()
        .route("/channels", get(channels::list))
        .route("/channels/{name}", get(channels::show))
        .route("/channels/{name}/clients", get(channels::clients))
        .route("/channels/{name}/files/{*path}", put(pushes::upload))
        .route("/pushes", get(pushes::list))
        .route("/pushes/{id}", get(pushes::show).delete(pushes::cancel))
}

/// How many entries a page of a list holds.
fn page_size(asked: Option<u32>) -> u32 {
    asked.unwrap_or(100).clamp(1, 1000)
}
