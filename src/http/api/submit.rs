//! A push of its own: its options, and its idempotency key.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use chrono::Utc;
use futures_util::TryStreamExt;
use serde::Deserialize;

use super::pushes;
use super::upload::{Target, accept, accepted};
use crate::gateway::{Core, Replacement, Wishes};
use crate::http::{Caller, Problem, chunks, header_text};
use crate::net;
use crate::proto::flute::fdt::Md5;
use crate::proto::pap::{Method, ReplaceMethod, Wish};
use crate::proto::schedule::Priority;
use crate::proto::time::{Time, parse_time};
use crate::store::{Protocol, PushRecord, Ticket, Timing};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Options {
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
    notify: Option<String>,
    replace: Option<String>,
    replace_method: Option<ReplaceMethod>,
}

const MAX_KEY: usize = 256;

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
    let account = caller.account().map(|account| account.name.clone());
    let key = header_text(&headers, "idempotency-key");
    if let Some(earlier) = earlier_push(&core, account.as_deref(), key).await? {
        if (earlier.push.channel.as_str(), earlier.push.name.as_str()) != (&channel, &name)
            || hash(body).await? != earlier.push.md5
        {
            return Err(Problem::new(
                StatusCode::UNPROCESSABLE_ENTITY,
                "this Idempotency-Key was used for another file",
            ));
        }
        return Ok(accepted(&core, earlier));
    }
    let target = Target {
        timing: Timing::Own {
            after: options.at.as_deref().map(time).transpose()?,
            before: options.until.as_deref().map(time).transpose()?,
            priority: options.priority.unwrap_or(Priority::Medium),
        },
        wishes: Wishes {
            method: options.delivery_method.unwrap_or(Method::NotSpecified),
            network: Wish::new(options.network.as_deref(), options.network_required),
            bearer: Wish::new(options.bearer.as_deref(), options.bearer_required),
            verbatim: options.no_transform,
        },
        ticket: ticket(&core, account.as_deref(), key, options.notify.as_deref())?,
        replacement: replacement(&core, &caller, &channel, &options).await?,
        channel,
        name,
        account,
    };
    accept(&core, &caller, target, &headers, body).await
}

async fn hash(body: Body) -> Result<Md5, Problem> {
    let fold = chunks(body).try_fold(fast_md5::Md5::new(), async |mut md5, chunk| {
        md5.update(&chunk);
        Ok(md5)
    });
    Ok(fold.await.map_err(Problem::bad_request)?.finalize())
}

async fn earlier_push(
    core: &Core,
    account: Option<&str>,
    key: Option<&str>,
) -> Result<Option<PushRecord>, Problem> {
    match key {
        Some(key) if key.is_empty() || key.len() > MAX_KEY => {
            Err(Problem::bad_request(format!("an Idempotency-Key has 1 to {MAX_KEY} bytes")))
        }
        Some(key) => Ok(core
            .store
            .submission(account, Protocol::Json, key)
            .await?
            .pop()
            .map(|push| push.record)),
        None => Ok(None),
    }
}

fn ticket(
    core: &Core,
    account: Option<&str>,
    key: Option<&str>,
    notify: Option<&str>,
) -> Result<Option<Ticket>, Problem> {
    let setup = core.setup();
    let notify = notify.map(|url| setup.notification_url(url)).transpose()?;
    if notify.is_some() && setup.config.webhook_secret(account).is_none() {
        return Err(Problem::bad_request(
            "a webhook is signed; set webhook_secret for the account or the gateway",
        ));
    }
    Ok((key.is_some() || notify.is_some()).then(|| Ticket {
        protocol: Protocol::Json,
        reference: key.map_or_else(net::random_hex::<16>, String::from),
        address: String::new(),
        dialect: Default::default(),
        has_quality: false,
        notify,
    }))
}

async fn replacement(
    core: &Core,
    caller: &Caller,
    channel: &str,
    options: &Options,
) -> Result<Option<Replacement>, Problem> {
    let Some(id) = &options.replace else {
        return Ok(None);
    };
    let push = pushes::find(core, caller, id).await?.push;
    if push.timing.session().is_some() {
        return Err(Problem::bad_request("that push is in a session; put the new file there"));
    } else if push.channel.as_str() != channel {
        return Err(Problem::bad_request(format!("that push is on the channel {}", push.channel)));
    }
    Ok(Some(Replacement {
        pushes: vec![push],
        method: options.replace_method.unwrap_or(ReplaceMethod::All),
    }))
}

/// A `+` that was not escaped has become a space.
fn time(text: &str) -> Result<Time, Problem> {
    let read = |text: &str| parse_time(text, Utc::now());
    let mended =
        text.rsplit_once(' ').and_then(|(before, after)| read(&format!("{before}+{after}")).ok());
    Ok(mended.map_or_else(|| read(text), Ok).map_err(Problem::bad_request)?.to_utc())
}
