//! Watching and cancelling pushes.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use schemars::JsonSchema;
use serde::Deserialize;

use super::cell_view::BroadcastView;
use super::views::{PushList, PushView, RecipientList};
use super::{Newest, page_size};
use crate::config::CbsConfig;
use crate::gateway::{Core, Refusal};
use crate::http::{Caller, Problem};
use crate::store::{Push, PushRecord, PushState, Reach, Recipient, RecipientState};

const CANCEL_PATIENCE: Duration = Duration::from_secs(10);

/// Another's push is as unknown as one that does not exist.
pub(super) async fn find(core: &Core, caller: &Caller, id: &str) -> Result<PushRecord, Problem> {
    caller.may_use_api()?;
    let record = core.store.push(id).await?;
    let record =
        record.filter(|record| caller.sees(&record.push.channel, record.push.account.as_deref()));
    record.ok_or_else(|| Problem::not_found(format!("there is no push {id:?}")))
}

/// Addresses are for those who may list the channel's clients.
pub(super) fn discreetly(
    mut recipients: Vec<Recipient>,
    push: &Push,
    caller: &Caller,
) -> Vec<Recipient> {
    if caller.may_list_clients(push.channel.as_str()).is_err() {
        recipients.iter_mut().for_each(|recipient| recipient.address = None);
    }
    recipients
}

#[derive(Deserialize, JsonSchema)]
pub(super) struct Detail {
    /// How many to name of those in each state.
    recipients: Option<u32>,
}

pub(super) async fn show(
    State(core): State<Arc<Core>>,
    caller: Caller,
    id: Result<Path<String>, PathRejection>,
    detail: Result<Query<Detail>, QueryRejection>,
) -> Result<Json<PushView>, Problem> {
    let (record, Query(Detail { recipients: most })) = (find(&core, &caller, &id?).await?, detail?);
    let mut named = None;
    if let Some(tally) = record.tally.filter(|_| most != Some(0)) {
        let mut found = Vec::new();
        for state in [
            RecipientState::Failed,
            RecipientState::Silent,
            RecipientState::Sent,
            RecipientState::Confirmed,
        ] {
            let limit = tally.of(state).min(page_size(most).into()) as u32;
            found.extend(core.store.recipients(&record.push.id, Some(state), "", limit).await?);
        }
        named = Some(discreetly(found, &record.push, &caller));
    }
    let broadcast = core.store.broadcast(&record.push.id).await?;
    let cbs = broadcast.map(|broadcast| BroadcastView {
        trouble: core.standing(&record.push.channel, CbsConfig::NAME).trouble,
        ..broadcast.into()
    });
    Ok(Json(PushView { recipients: named, cbs, ..core.status(record).into() }))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Page {
    state: Option<RecipientState>,
    outcome: Option<Reach>,
    #[serde(default)]
    after: String,
    limit: Option<u32>,
}

pub(super) async fn recipients(
    State(core): State<Arc<Core>>,
    caller: Caller,
    id: Result<Path<String>, PathRejection>,
    page: Result<Query<Page>, QueryRejection>,
) -> Result<Json<RecipientList>, Problem> {
    let (PushRecord { push, .. }, Query(page)) = (find(&core, &caller, &id?).await?, page?);
    let limit = page_size(page.limit);
    let found =
        core.store.reached(&push.id, (page.state, page.outcome), &page.after, limit).await?;
    let next = found.get(limit as usize - 1).map(|last| last.client_id.clone());
    Ok(Json(RecipientList { recipients: discreetly(found, &push, &caller), next }))
}

/// What the terminal answered to a push that was confirmed with a response.
pub(super) async fn response(
    State(core): State<Arc<Core>>,
    caller: Caller,
    id: Result<Path<String>, PathRejection>,
) -> Result<Response, Problem> {
    let found = core.store.response(&find(&core, &caller, &id?).await?.push.id).await?;
    let (content_type, body) =
        found.ok_or_else(|| Problem::not_found("the push has no response"))?;
    Ok(([(header::CONTENT_TYPE, &*content_type)], body).into_response())
}

pub(super) async fn cancel(
    State(core): State<Arc<Core>>,
    caller: Caller,
    id: Result<Path<String>, PathRejection>,
) -> Result<Json<PushView>, Problem> {
    let PushRecord { push, withdrawn, .. } = find(&core, &caller, &id?).await?;
    if let Some(session) = push.timing.session() {
        if !withdrawn {
            core.withdraw(session.into(), push.name).await?;
        }
        return Ok(Json(core.status(find(&core, &caller, push.id.as_str()).await?).into()));
    }
    // The store has the answer, whether or not this runs out.
    let was_repeating =
        tokio::time::timeout(CANCEL_PATIENCE, core.cancel(&push)).await.unwrap_or(Ok(false))?;
    let repeats =
        if was_repeating { "; its repeats by cell broadcast are being stopped" } else { "" };
    let record = find(&core, &caller, push.id.as_str()).await?;
    let too_late = |why: &dyn std::fmt::Display| {
        Err(Refusal::TooLate(format!("too late to cancel: the push is {why}{repeats}")).into())
    };
    match record.state {
        PushState::Cancelled => Ok(Json(core.status(record).into())),
        PushState::Pending if record.sent_at.is_some() => {
            too_late(&"sent, and waiting for reports")
        }
        PushState::Pending => Err(Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "the push has not stopped yet; ask again",
        )),
        state => too_late(&state),
    }
}

pub(super) async fn list(
    State(core): State<Arc<Core>>,
    caller: Caller,
    page: Result<Query<Newest<PushState>>, QueryRejection>,
) -> Result<Json<PushList>, Problem> {
    let Query(page) = page?;
    let listing = page.listing(&caller, PushState::as_str)?;
    let records = core.store.pushes(&listing).await?;
    Ok(Json(PushList {
        next: records.get(listing.limit as usize - 1).map(|last| last.push.id.to_string()),
        pushes: records.into_iter().map(|record| core.status(record).into()).collect(),
    }))
}
