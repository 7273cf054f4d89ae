//! Pushes of their own: their targets, their options, and their idempotency key.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use chrono::Utc;
use futures_util::TryStreamExt;
use schemars::JsonSchema;
use serde::Deserialize;

use super::views::PushList;
use super::{pushes, upload};
use crate::gateway::{Core, Replacement, Submission, Target, Wishes};
use crate::http::{Caller, Problem, chunks, header_text};
use crate::net;
use crate::proto::flute::fdt::Md5;
use crate::proto::limits;
use crate::proto::pap::{Method, ReplaceMethod, Wish};
use crate::proto::schedule::Priority;
use crate::proto::time::{Time, parse_time};
use crate::store::{Protocol, PushRecord, Ticket, Timing};

/// `to`, `accept` and `replace` are lists, with commas.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Options {
    to: Option<String>,
    at: Option<String>,
    until: Option<String>,
    priority: Option<Priority>,
    delivery_method: Option<Method>,
    network: Option<String>,
    #[serde(default)]
    network_required: bool,
    bearer: Option<String>,
    #[serde(default)]
    bearer_required: bool,
    #[serde(default)]
    no_transform: bool,
    smsc: Option<String>,
    accept: Option<String>,
    source: Option<String>,
    notify: Option<String>,
    replace: Option<String>,
    replace_method: Option<ReplaceMethod>,
}

impl Options {
    fn wishes(&self) -> Wishes {
        Wishes {
            method: self.delivery_method.unwrap_or(Method::NotSpecified),
            network: Wish::new(self.network.as_deref(), self.network_required),
            bearer: Wish::new(self.bearer.as_deref(), self.bearer_required),
            verbatim: self.no_transform,
            smsc: self.smsc.clone(),
            is_unicast: false,
            is_relayed: false,
        }
    }

    fn timing(&self) -> Result<Timing, Problem> {
        Ok(Timing::Own {
            after: self.at.as_deref().map(time).transpose()?,
            before: self.until.as_deref().map(time).transpose()?,
            priority: self.priority.unwrap_or(Priority::Medium),
        })
    }
}

fn list(text: &Option<String>) -> impl Iterator<Item = &str> + Clone {
    text.iter().flat_map(|text| text.split(',')).map(str::trim)
}

pub(super) async fn to_channel(
    State(core): State<Arc<Core>>,
    caller: Caller,
    path: Result<Path<(String, String)>, PathRejection>,
    options: Result<Query<Options>, QueryRejection>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let (Path((channel, name)), Query(options)) = (path?, options?);
    caller.may_push_to(&channel)?;
    if options.to.is_some() {
        return Err(Problem::bad_request("`to` is for PUT /api/v1/files/{path}"));
    }
    let request = Request { core: &core, caller, name, options, headers };
    let mut records = request.submit(vec![Target::channel(&channel)], body).await?;
    Ok(upload::accepted(&core, records.swap_remove(0)))
}

pub(super) async fn to_addresses(
    State(core): State<Arc<Core>>,
    caller: Caller,
    path: Result<Path<String>, PathRejection>,
    options: Result<Query<Options>, QueryRejection>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let (Path(name), Query(options)) = (path?, options?);
    caller.may_use_api()?;
    if !(1..=limits::ADDRESSES.get()).contains(&list(&options.to).count()) {
        return Err(Problem::bad_request(format!(
            "give 1 to {} channels or addresses (limits.addresses), as in ?to=news,sports",
            limits::ADDRESSES.get()
        )));
    }
    let addresses: Vec<_> = list(&options.to).collect();
    let routes = core.route(addresses, caller.account(), &options.wishes()).await?;
    let targets = routes.into_iter().map(|(_, target)| target).collect();
    let records =
        Request { core: &core, caller, name, options, headers }.submit(targets, body).await?;
    let pushes = records.into_iter().map(|record| core.status(record).into()).collect();
    Ok((StatusCode::ACCEPTED, Json(PushList { pushes, next: None })).into_response())
}

struct Request<'a> {
    core: &'a Core,
    caller: Caller,
    name: String,
    options: Options,
    headers: HeaderMap,
}

impl Request<'_> {
    fn account(&self) -> Option<&str> {
        self.caller.account().map(|account| &*account.name)
    }

    fn key(&self) -> Option<&str> {
        header_text(&self.headers, "idempotency-key")
    }

    /// Returns a push for each target.
    async fn submit(self, targets: Vec<Target>, body: Body) -> Result<Vec<PushRecord>, Problem> {
        let Self { core, options, .. } = &self;
        let earlier = self.earlier_pushes().await?;
        if let Some(PushRecord { push, .. }) = earlier.first() {
            let theirs = earlier.iter().map(|record| Target::of(&record.push));
            let is_same = theirs.eq(targets)
                && push.name.as_str() == self.name
                && hash(body).await? == push.md5;
            let other = || {
                Problem::new(
                    StatusCode::UNPROCESSABLE_ENTITY,
                    "this Idempotency-Key was used for another file",
                )
            };
            return is_same.then_some(earlier).ok_or_else(other);
        }
        let pattern = Submission {
            account: self.account().map(String::from),
            timing: options.timing()?,
            wishes: options.wishes(),
            ticket: self.ticket()?,
            ..upload::submission(targets[0].clone(), &self.name, &self.headers)?
        };
        let replacement = self.replacement(&targets).await?;
        if options.accept.is_some() {
            let assumed: Vec<_> = list(&options.accept).map(String::from).collect();
            for target in &targets {
                core.match_capabilities(target, &assumed, &pattern.content_type).await?;
            }
        }
        let submissions =
            targets.into_iter().map(|target| Submission { target, ..pattern.clone() });
        let received = core.receive(submissions.collect(), chunks(body)).await?;
        let records = core.admit(received, replacement).await?;
        if let Some(source) = &options.source {
            records
                .iter()
                .for_each(|record| tracing::info!(push = %record.push.id, ?source, "submitted"));
        }
        Ok(records)
    }

    async fn earlier_pushes(&self) -> Result<Vec<PushRecord>, Problem> {
        let Some(key) = self.key() else { return Ok(Vec::new()) };
        if key.is_empty() || key.len() > limits::IDEMPOTENCY_KEY.get() {
            return Err(Problem::bad_request(format!(
                "an Idempotency-Key has 1 to {} bytes (limits.idempotency_key)",
                limits::IDEMPOTENCY_KEY.get()
            )));
        }
        let found = self.core.store.submission(self.account(), Protocol::Json, key).await?;
        Ok(found.into_iter().map(|push| push.record).collect())
    }

    fn ticket(&self) -> Result<Option<Ticket>, Problem> {
        let setup = self.core.setup();
        let notify =
            self.options.notify.as_ref().map(|url| setup.notification_url(url)).transpose()?;
        if notify.is_some() && setup.config.webhook_secret(self.account()).is_none() {
            return Err(Problem::bad_request(
                "a webhook is signed; set webhook_secret for the account or the gateway",
            ));
        }
        Ok((self.key().is_some() || notify.is_some()).then(|| Ticket {
            protocol: Protocol::Json,
            reference: self.key().map_or_else(net::random_hex::<16>, String::from),
            address: String::new(),
            dialect: Default::default(),
            has_quality: false,
            notify,
        }))
    }

    async fn replacement(&self, targets: &[Target]) -> Result<Option<Replacement>, Problem> {
        let (mut pushes, mut taken) = (Vec::new(), Vec::new());
        for id in self.options.replace.iter().flat_map(|ids| ids.split(',')).collect::<Vec<_>>() {
            let push = pushes::find(self.core, &self.caller, id.trim()).await?.push;
            let target = Target::of(&push);
            if push.timing.session().is_some() {
                return Err(Problem::bad_request(
                    "that push is in a session; put the new file there",
                ));
            } else if !targets.contains(&target) {
                return Err(Problem::bad_request(format!("that push is {target}")));
            } else if taken.contains(&target) {
                return Err(Problem::bad_request(format!(
                    "two of the pushes to replace are {target}"
                )));
            }
            taken.push(target);
            pushes.push(push);
        }
        let method = self.options.replace_method.unwrap_or(ReplaceMethod::All);
        Ok((!pushes.is_empty()).then_some(Replacement { pushes, method }))
    }
}

async fn hash(body: Body) -> Result<Md5, Problem> {
    let fold = chunks(body).try_fold(fast_md5::Md5::new(), async |mut md5, chunk| {
        md5.update(&chunk);
        Ok(md5)
    });
    Ok(fold.await.map_err(Problem::bad_request)?.finalize())
}

/// A `+` that was not escaped has become a space.
fn time(text: &str) -> Result<Time, Problem> {
    let read = |text: &str| parse_time(text, Utc::now());
    let mended =
        text.rsplit_once(' ').and_then(|(before, after)| read(&format!("{before}+{after}")).ok());
    Ok(mended.map_or_else(|| read(text), Ok).map_err(Problem::bad_request)?.to_utc())
}
