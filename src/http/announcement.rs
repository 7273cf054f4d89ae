//! The announcement of each channel, and of all together.

use std::sync::Arc;

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};

use super::registration::{Parameters, admit};
use super::{Caller, Problem};
use crate::gateway::Core;
use crate::proto::mbms::{metadata, procedures, schedule, sdp, usd};

fn document(content_type: &str, body: impl IntoResponse) -> Response {
    ([(header::CONTENT_TYPE, content_type)], body).into_response()
}

pub(super) async fn of_channel(
    State(core): State<Arc<Core>>,
    caller: Caller,
    path: Result<Path<(String, String)>, PathRejection>,
    parameters: Result<Query<Parameters>, QueryRejection>,
) -> Result<Response, Problem> {
    let (Path((name, wanted)), Query(parameters)) = (path?, parameters?);
    let setup = core.setup();
    let channel = setup.channel(&name)?;
    admit(channel, &caller, &parameters)?;
    let announcement = core.announcement(&channel.config.name);
    let media_type = match &*wanted {
        "sdp" => sdp::MEDIA_TYPE,
        "usd" => usd::MEDIA_TYPE,
        "schedule" => schedule::MEDIA_TYPE,
        "adpd" => procedures::MEDIA_TYPE,
        "envelope" => return Ok(document(metadata::ENVELOPE_TYPE, announcement.envelope().text)),
        "announcement" => {
            let (content_type, file) =
                metadata::file(announcement.envelope_location.clone(), &announcement.all());
            return Ok(document(&content_type, file));
        }
        _ => {
            return Err(Problem::not_found(
                "a channel has the documents sdp, usd, schedule, adpd, envelope and announcement",
            ));
        }
    };
    let found = announcement.fragments.iter().find(|(bearer, fragment)| {
        fragment.media_type == media_type
            && bearer.zip(parameters.bearer.as_deref()).is_none_or(|(its, asked)| its == asked)
    });
    let (_, fragment) = found.ok_or_else(|| {
        Problem::not_found(format!("no such bearer of this channel has a {wanted}"))
    })?;
    Ok(document(media_type, fragment.text.clone()))
}

pub(super) async fn bootstrap(State(core): State<Arc<Core>>) -> Response {
    let announcements = core.announcements().borrow().clone();
    let (content_type, file) = announcements.bootstrap();
    document(&content_type, file)
}
