//! A push's members in sum and as a table, and sending again to those that are missing.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::pushes::{discreetly, find};
use crate::gateway::Core;
use crate::http::{Caller, Problem};
use crate::proto::time::XmlTime;
use crate::store::{Audience, Reach, Recipient, StoreError};

const COLUMNS: &str =
    "\u{feff}client_id,name,address,outcome,state,bearer,reported_at,repair_bytes,reason\r\n";
const PAGE: u32 = 2000;

#[derive(Serialize, JsonSchema)]
pub(super) struct AudienceView {
    #[serde(flatten)]
    audience: Audience,
    /// What sending the file to each member that has it would take.
    one_by_one_bytes: u64,
    /// What broadcast, repair and unicast have taken.
    spent_bytes: u64,
}

pub(super) async fn show(
    State(core): State<Arc<Core>>,
    caller: Caller,
    id: Result<Path<String>, PathRejection>,
) -> Result<Json<AudienceView>, Problem> {
    let record = core.status(find(&core, &caller, &id?).await?).record;
    let (audience, size) = (core.store.audience(&record.push.id).await?, record.push.size);
    Ok(Json(AudienceView {
        one_by_one_bytes: size
            .saturating_mul(audience.confirmed + audience.repaired + audience.unicast),
        spent_bytes: record.broadcast_bytes
            + record.repair_bytes
            + size.saturating_mul(audience.unicast),
        audience,
    }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Filter {
    outcome: Option<Reach>,
}

pub(super) async fn table(
    State(core): State<Arc<Core>>,
    caller: Caller,
    id: Result<Path<String>, PathRejection>,
    filter: Result<Query<Filter>, QueryRejection>,
) -> Result<Response, Problem> {
    let (push, Query(Filter { outcome })) = (find(&core, &caller, &id?).await?.push, filter?);
    let disposition = format!("attachment; filename=\"{}.csv\"", push.id);
    let pages = stream::try_unfold(
        (core, caller, push, String::new()),
        move |(core, caller, push, after)| async move {
            let page = core.store.reached(&push.id, (None, outcome), &after, PAGE).await?;
            let Some(last) = page.last().map(|last| last.client_id.clone()) else {
                return Ok::<_, StoreError>(None);
            };
            Ok(Some((
                discreetly(page, &push, &caller).into_iter().map(row).collect::<String>(),
                (core, caller, push, last),
            )))
        },
    );
    let headers = [
        (header::CONTENT_TYPE, "text/csv; charset=utf-8"),
        (header::CONTENT_DISPOSITION, &disposition),
    ];
    Ok((headers, Body::from_stream(stream::iter([Ok(COLUMNS.into())]).chain(pages)))
        .into_response())
}

fn row(recipient: Recipient) -> String {
    let Recipient {
        client_id,
        name,
        address,
        outcome,
        state,
        reported_at,
        repair_bytes,
        bearer,
        reason,
    } = recipient;
    let cells = [
        Some(client_id),
        name,
        address,
        outcome.map(|outcome| outcome.to_string()),
        Some(state.to_string()),
        bearer,
        reported_at.map(|time| XmlTime(time).to_string()),
        Some(repair_bytes.to_string()),
        reason,
    ];
    cells.map(|text| cell(&text.unwrap_or_default())).join(",") + "\r\n"
}

/// A spreadsheet takes what starts with one of these signs for a formula, even in quotes.
fn cell(text: &str) -> String {
    let guard =
        if text.trim_start().starts_with(['=', '+', '-', '@']) || text.starts_with(['\t', '\r']) {
            "'"
        } else {
            ""
        };
    format!("\"{guard}{}\"", text.replace('"', "\"\""))
}

pub(super) async fn resend(
    State(core): State<Arc<Core>>,
    caller: Caller,
    id: Result<Path<String>, PathRejection>,
) -> Result<Response, Problem> {
    let record = find(&core, &caller, &id?).await?;
    caller.may_push_to(record.push.channel.as_str())?;
    Ok(super::upload::accepted(&core, core.resend(record).await?))
}
