//! Where an MMS subscriber puts the content of a large message (X.S0016-312 §3.2.3.2).

use std::sync::{Arc, LazyLock};

use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, RawQuery, State};
use axum::http::{HeaderMap, StatusCode, header};
use chrono::{TimeDelta, Utc};

use super::{Problem, header_text, read_body};
use crate::gateway::Core;
use crate::net::Places;
use crate::proto::limits;

const LIFETIME: TimeDelta = TimeDelta::hours(1);
static UNDER_WAY: LazyLock<Places> = LazyLock::new(|| Places::new(&limits::MMS_TRANSFERS));

/// A query tells one upload from another.
pub(super) async fn put(
    State(core): State<Arc<Core>>,
    secret: Result<Path<String>, PathRejection>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
    body: Body,
) -> Result<(), Problem> {
    let (setup, owner) = (core.setup(), core.store.uploader(&secret?).await?);
    let Some((config, owner)) =
        setup.config.mms.as_ref().zip(owner).filter(|(config, owner)| config.has(owner))
    else {
        return Err(Problem::not_found("this URL is wrong, or its registration has ended"));
    };
    let _place = UNDER_WAY.try_take().ok_or_else(|| {
        Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            format!("the uploads under way are {}; try again", limits::MMS_TRANSFERS),
        )
    })?;
    let body = read_body(body, "a multimedia message (mms.max_size)", config.max_size).await?;
    let content_type =
        header_text(&headers, header::CONTENT_TYPE).unwrap_or("application/octet-stream");
    let name = query.map_or(String::new(), |query| format!("?{query}"));
    Ok(core.store.put_upload(&owner, &name, Utc::now() + LIFETIME, (content_type, &body)).await?)
}
