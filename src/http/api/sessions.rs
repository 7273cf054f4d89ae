//! Making, changing and cancelling delivery sessions, and their files.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::Body;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use chrono::Utc;
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer};

use super::views::{FileList, PushView, SessionList, SessionView};
use super::{After, Newest, NoOptions, page_size, upload};
use crate::gateway::{Core, Proposal, Refusal, Submission, Target};
use crate::http::{Caller, Problem, chunks, read_body};
use crate::proto::limits;
use crate::proto::schedule::{Priority, Timetable, Window, Zone};
use crate::proto::text;
use crate::proto::time::parse_time;
use crate::proto::units::{InvalidValue, parse_duration};
use crate::store::{Session, SessionState, Terms, Timing};

/// A key that may be absent, `null` or set.
type Change<T> = Option<Option<T>>;

fn present<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    input: D,
) -> Result<Change<T>, D::Error> {
    Option::deserialize(input).map(Some)
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "carousel is a duration like \"30s\", or a number of seconds")]
enum Interval {
    Seconds(f64),
    Text(String),
}

impl Interval {
    fn read(self) -> Result<Duration, InvalidValue> {
        match self {
            Self::Seconds(seconds) => parse_duration(&seconds.to_string()),
            Self::Text(text) => parse_duration(&text),
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "SessionTerms")]
pub(in crate::http) struct Form {
    channel: Option<String>,
    sizes: Option<Vec<u64>>,
    draft: Option<bool>,
    start: Option<String>,
    stop: Option<String>,
    priority: Option<String>,
    #[serde(default, deserialize_with = "present")]
    recur: Change<String>,
    #[serde(default, deserialize_with = "present")]
    recur_until: Change<String>,
    #[serde(default, deserialize_with = "present")]
    time_zone: Change<String>,
    #[serde(default, deserialize_with = "present")]
    carousel: Change<Interval>,
}

impl Form {
    async fn read(body: Body) -> Result<Self, Problem> {
        let what = "a session (limits.session_request)";
        Self::parse(&read_body(body, what, limits::SESSION_REQUEST.get()).await?)
            .map_err(|cause| Problem::bad_request(format!("this is not a session: {cause}")))
    }

    pub(in crate::http) fn parse(bytes: &[u8]) -> Result<Self, String> {
        let text = text::decode(bytes).map_err(|error| error.to_string())?;
        serde_json::from_str(&text).map_err(|error| error.to_string())
    }

    pub(in crate::http) fn amend(self, mut terms: Terms) -> Result<Terms, InvalidValue> {
        let (now, timetable) = (Utc::now(), &mut terms.timetable);
        let time = |text: String| parse_time(&text, now);
        let start = self.start.map(time).transpose()?;
        timetable.first.start = start.map_or(timetable.first.start, |start| start.to_utc());
        timetable.first.stop =
            self.stop.map(time).transpose()?.map_or(timetable.first.stop, |stop| stop.to_utc());
        // With no zone named, days are those of the start's own offset.
        let offset = start.map(|start| Zone::Fixed(*start.offset()));
        timetable.zone = match (self.time_zone, timetable.zone) {
            (Some(Some(name)), _) => name.parse()?,
            (Some(None), _) => offset.unwrap_or_else(Zone::utc),
            (None, Zone::Fixed(_)) => offset.unwrap_or(timetable.zone),
            (None, named) => named,
        };
        if let Some(recurrence) = self.recur {
            timetable.recurrence = recurrence.map(|text| text.parse()).transpose()?;
            timetable.until = timetable.until.filter(|_| timetable.recurrence.is_some());
        }
        if let Some(until) = self.recur_until {
            timetable.until = until.map(time).transpose()?.map(|until| until.to_utc());
        }
        if let Some(carousel) = self.carousel {
            terms.carousel = carousel.map(Interval::read).transpose()?;
        }
        terms.priority = self.priority.map_or(Ok(terms.priority), |text| text.parse())?;
        Ok(terms)
    }
}

pub(super) async fn create(
    State(core): State<Arc<Core>>,
    caller: Caller,
    body: Body,
) -> Result<Response, Problem> {
    caller.may_use_api()?;
    let mut form = Form::read(body).await?;
    let (Some(channel), Some(_), Some(_)) = (form.channel.take(), &form.start, &form.stop) else {
        return Err(Problem::bad_request("a session needs channel, start and stop"));
    };
    caller.may_push_to(&channel)?;
    let timetable = Timetable::once(Window { start: Default::default(), stop: Default::default() });
    let proposal = Proposal {
        channel,
        account: caller.account().map(|account| account.name.clone()),
        draft: form.draft.unwrap_or(false),
        sizes: form.sizes.take().unwrap_or_default(),
        terms: form
            .amend(Terms { timetable, carousel: None, priority: Priority::Medium })
            .map_err(Problem::bad_request)?,
    };
    let session = core.create_session(proposal).await?;
    let location = [(header::LOCATION, format!("/api/v1/sessions/{}", session.id))];
    Ok((StatusCode::CREATED, location, Json(SessionView::from(session))).into_response())
}

/// Another's session is as unknown as one that does not exist.
async fn find(core: &Core, caller: &Caller, id: &str) -> Result<Session, Problem> {
    caller.may_use_api()?;
    let session =
        core.store.session(id).await?.filter(|s| caller.sees(&s.channel, s.account.as_deref()));
    session.ok_or_else(|| Problem::not_found(format!("there is no session {id:?}")))
}

pub(super) async fn show(
    State(core): State<Arc<Core>>,
    caller: Caller,
    id: Result<Path<String>, PathRejection>,
) -> Result<Json<SessionView>, Problem> {
    Ok(Json(find(&core, &caller, &id?).await?.into()))
}

pub(super) async fn list(
    State(core): State<Arc<Core>>,
    caller: Caller,
    page: Result<Query<Newest<SessionState>>, QueryRejection>,
) -> Result<Json<SessionList>, Problem> {
    let Query(page) = page?;
    let listing = page.listing(&caller, SessionState::as_str)?;
    let sessions = core.store.sessions(&listing).await?;
    let next = sessions.get(listing.limit as usize - 1).map(|last| last.id.clone());
    Ok(Json(SessionList { sessions: sessions.into_iter().map(Into::into).collect(), next }))
}

pub(super) async fn change(
    State(core): State<Arc<Core>>,
    caller: Caller,
    id: Result<Path<String>, PathRejection>,
    body: Body,
) -> Result<Json<SessionView>, Problem> {
    let (session, form) = (find(&core, &caller, &id?).await?, Form::read(body).await?);
    caller.may_push_to(session.channel.as_str())?;
    if form.channel.is_some() || form.sizes.is_some() || form.draft == Some(true) {
        return Err(Problem::bad_request(
            "channel, sizes and \"draft\": true are only for a new session",
        ));
    }
    let release = form.draft == Some(false);
    let amend = |terms| form.amend(terms).map_err(|error| Refusal::Invalid(error.to_string()));
    Ok(Json(core.change_session(session.id, amend, release).await?.into()))
}

pub(super) async fn cancel(
    State(core): State<Arc<Core>>,
    caller: Caller,
    id: Result<Path<String>, PathRejection>,
) -> Result<Json<SessionView>, Problem> {
    let session = find(&core, &caller, &id?).await?;
    Ok(Json(match session.state {
        SessionState::Cancelled => session.into(),
        _ => core.cancel_session(session.id).await?.into(),
    }))
}

pub(super) async fn files(
    State(core): State<Arc<Core>>,
    caller: Caller,
    id: Result<Path<String>, PathRejection>,
    page: Result<Query<After>, QueryRejection>,
) -> Result<Json<FileList>, Problem> {
    let (session, Query(page)) = (find(&core, &caller, &id?).await?, page?);
    let limit = page_size(page.limit);
    let records = core.store.session_files(&session.id, &page.after, limit).await?;
    let next = records.get(limit as usize - 1).map(|last| last.push.name.to_string());
    Ok(Json(FileList {
        files: records.into_iter().map(|record| core.status(record).into()).collect(),
        next,
    }))
}

pub(super) async fn add_file(
    State(core): State<Arc<Core>>,
    caller: Caller,
    path: Result<Path<(String, String)>, PathRejection>,
    options: Result<Query<NoOptions>, QueryRejection>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let (Path((id, name)), _) = (path?, options?);
    let session = find(&core, &caller, &id).await?;
    if session.state.is_final() {
        return Err(Refusal::TooLate(format!("the session is {}", session.state)).into());
    }
    caller.may_push_to(session.channel.as_str())?;
    let submission = Submission {
        timing: Timing::Session(id),
        account: session.account,
        ..upload::submission(Target::channel(session.channel.as_str()), &name, &headers)?
    };
    Ok(upload::accepted(&core, core.accept(submission, chunks(body)).await?))
}

pub(super) async fn withdraw_file(
    State(core): State<Arc<Core>>,
    caller: Caller,
    path: Result<Path<(String, String)>, PathRejection>,
) -> Result<Json<PushView>, Problem> {
    let Path((id, name)) = path?;
    let session = find(&core, &caller, &id).await?;
    let push = core.withdraw(session.id, name.parse().map_err(Problem::bad_request)?).await?;
    let push =
        push.ok_or_else(|| Problem::not_found(format!("the session has no file {name:?}")))?;
    let record = core.store.push(push.id.as_str()).await?.unwrap_or_else(|| push.into());
    Ok(Json(core.status(record).into()))
}
