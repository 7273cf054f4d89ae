//! The gateway as a whole: who is asking, and how its links stand.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::Serialize;

use crate::gateway::{Core, LinkStanding};
use crate::http::{Caller, Problem};
use crate::net::LinkState;
use crate::proto::time::Time;

#[derive(Serialize, JsonSchema)]
pub(super) struct CallerView {
    /// None in local mode.
    account: Option<String>,
    /// `operator` or `initiator`.
    role: &'static str,
    version: &'static str,
}

pub(super) async fn caller(caller: Caller) -> Result<Json<CallerView>, Problem> {
    caller.may_use_api()?;
    Ok(Json(CallerView {
        account: caller.account().map(|account| account.name.clone()),
        role: if caller.owner().is_some() { "initiator" } else { "operator" },
        version: env!("CARGO_PKG_VERSION"),
    }))
}

#[derive(Serialize, JsonSchema)]
pub(super) struct LinkList {
    links: Vec<LinkView>,
}

#[derive(Serialize, JsonSchema)]
struct LinkView {
    /// `cbs`, `sms` or `sip`.
    bearer: String,
    name: String,
    state: LinkState,
    last_error: Option<String>,
    last_error_at: Option<Time>,
}

pub(super) async fn links(
    State(core): State<Arc<Core>>,
    caller: Caller,
) -> Result<Json<LinkList>, Problem> {
    caller.may_oversee()?;
    let view = |LinkStanding { bearer, name, standing }| {
        let (last_error_at, last_error) = standing.last_error.unzip();
        LinkView { bearer, name, state: standing.state, last_error, last_error_at }
    };
    Ok(Json(LinkList { links: core.links().into_iter().map(view).collect() }))
}
