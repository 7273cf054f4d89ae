//! The JSON API, under `/api/v1`.

pub(crate) mod cell_view;
mod channels;
mod pushes;
mod sessions;
mod submit;
mod upload;
pub(crate) mod views;

use std::sync::Arc;

use axum::Router;
use axum::routing::{get, post, put};
use serde::Deserialize;

use super::{Caller, Problem};
use crate::gateway::Core;
use crate::store::Listing;

pub(super) fn routes() -> Router<Arc<Core>> {
    Router::new()
        .route("/channels", get(channels::list))
        .route("/channels/{name}", get(channels::show))
        .route("/channels/{name}/announcement", post(channels::announce))
        .route("/channels/{name}/clients", get(channels::clients))
        .route("/channels/{name}/clients/{id}/capabilities", get(channels::capabilities))
        .route("/channels/{name}/files/{*path}", put(submit::to_channel))
        .route("/files/{*path}", put(submit::to_addresses))
        .route("/pushes", get(pushes::list))
        .route("/pushes/{id}", get(pushes::show).delete(pushes::cancel))
        .route("/pushes/{id}/response", get(pushes::response))
        .route("/pushes/{id}/recipients", get(pushes::recipients))
        .route("/sessions", get(sessions::list).post(sessions::create))
        .route(
            "/sessions/{id}",
            get(sessions::show).patch(sessions::change).delete(sessions::cancel),
        )
        .route("/sessions/{id}/files", get(sessions::files))
        .route(
            "/sessions/{id}/files/{*path}",
            put(sessions::add_file).delete(sessions::withdraw_file),
        )
}

/// How many entries a page of a list holds.
fn page_size(asked: Option<u32>) -> u32 {
    asked.unwrap_or(100).clamp(1, 1000)
}

/// An option that this version does not have must not pass for honoured.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NoOptions {}

/// A page of a list in the order of its keys.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct After {
    #[serde(default)]
    after: String,
    limit: Option<u32>,
}

/// A page of a list that has the newest first.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Newest<State> {
    channel: Option<String>,
    state: Option<State>,
    before: Option<String>,
    limit: Option<u32>,
}

impl<State: Copy> Newest<State> {
    /// Held to what the caller may see.
    fn listing<'a>(
        &'a self,
        caller: &'a Caller,
        word: fn(State) -> &'static str,
    ) -> Result<Listing<'a>, Problem> {
        caller.may_use_api()?;
        let allowed = caller.account().and_then(|account| account.channels.as_ref());
        let channels = match &self.channel {
            Some(channel) => caller.may_push_to(channel).map(|()| Some(vec![&**channel]))?,
            None => allowed.map(|names| {
                names.iter().map(|name| name.as_str()).chain(caller.owner().and(Some(""))).collect()
            }),
        };
        let (state, before) = (self.state.map(word), self.before.as_deref());
        Ok(Listing {
            account: caller.owner(),
            channels,
            state,
            before,
            limit: page_size(self.limit),
        })
    }
}
