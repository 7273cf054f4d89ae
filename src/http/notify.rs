//! Tells initiators how their pushes ended: by PAP's result notification, or by a signed webhook.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use chrono::{TimeDelta, Utc};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hmac::{Hmac, KeyInit, Mac};
use reqwest::{RequestBuilder, header};

use super::api::views::PushView;
use super::pap::queries::outcome;
use crate::gateway::Core;
use crate::net::{http_client, sleep_until};
use crate::proto::limits;
use crate::proto::mime::{self, Headers, Part};
use crate::proto::pap::{self, request::refuses_notification};
use crate::proto::time::Time;
use crate::store::{Protocol, Push, PushId, Recipient, RecipientState, StoreError, Ticketed};

const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_WAIT: TimeDelta = TimeDelta::minutes(10);
/// Tries go on until this long after the push ended, and until there have been this many.
const LIMIT: (TimeDelta, u32) = (TimeDelta::days(1), 20);
const STORE_RETRY: Duration = Duration::from_secs(1);

/// Runs for ever.
pub(super) async fn run(core: Arc<Core>) {
    let (mut under_way, mut attempts) = (HashMap::<PushId, String>::new(), FuturesUnordered::new());
    loop {
        let mut load = HashMap::<&str, usize>::new();
        under_way.values().for_each(|origin| *load.entry(origin).or_default() += 1);
        let busy: Vec<_> = load
            .into_iter()
            .filter(|&(_, count)| count >= limits::NOTIFICATIONS_PER_ORIGIN.get())
            .map(|(origin, _)| origin)
            .collect();
        let wake = match core
            .store
            .next_notification(&under_way.keys().collect::<Vec<_>>(), &busy)
            .await
        {
            Ok(_) if !limits::NOTIFICATIONS.has_room(under_way.len()) => Time::MAX_UTC,
            Ok(Some((due, at))) if at <= Utc::now() => {
                let (id, origin) = (
                    due.record.push.id.clone(),
                    due.ticket.notify.as_ref().map(|url| url.origin().ascii_serialization()),
                );
                under_way.insert(id.clone(), origin.unwrap_or_default());
                let task = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(attempt(
                    Arc::clone(&core),
                    due,
                )));
                attempts.push(async move { task.await.map_or(id.clone(), |()| id) });
                continue;
            }
            Ok(next) => next.map_or(Time::MAX_UTC, |(_, at)| at),
            Err(error) => {
                if !error.is_outage() {
                    tracing::error!("cannot read the notifications that are due: {error}");
                }
                Utc::now() + STORE_RETRY
            }
        };
        tokio::select! {
            Some(id) = attempts.next() => drop(under_way.remove(&id)),
            // Under load, one look at the store serves many endings.
            () = core.push_ended() => tokio::time::sleep(Duration::from_millis(10)).await,
            () = sleep_until(wake) => {}
        }
    }
}

async fn attempt(core: Arc<Core>, due: Ticketed) {
    let (id, attempts) = (due.record.push.id.clone(), due.attempts + 1);
    let ended = due.record.ended_at.unwrap_or_default();
    let next = match (send(&core, due).await, next_try(attempts, ended, Utc::now())) {
        (Ok(()), _) => None,
        (Err(cause), None) => {
            tracing::error!(push = %id, "its result could not be told in {attempts} tries: {cause}");
            None
        }
        (Err(cause), next) => {
            if attempts == 1 {
                tracing::warn!(push = %id, "cannot tell its result, and will keep trying: {cause}");
            }
            next
        }
    };
    while let Err(error) = core.store.note_notification(&id, next).await {
        tracing::error!(push = %id, "cannot store its notification's state: {error}");
        tokio::time::sleep(STORE_RETRY).await;
    }
}

/// When to try again after so many failures, if at all.
fn next_try(failures: u32, ended: Time, now: Time) -> Option<Time> {
    let wait = MAX_WAIT.min(TimeDelta::seconds(1 << (failures - 1).min(20)));
    (failures < LIMIT.1 || now <= ended + LIMIT.0).then_some(now + wait)
}

async fn send(core: &Core, due: Ticketed) -> Result<(), String> {
    if due.ticket.protocol == Protocol::Mms {
        return crate::mms::report_delivery(core, due).await.map_err(|refusal| refusal.to_string());
    }
    let url = due.ticket.notify.clone().filter(|url| core.setup().config.may_call(url));
    let url = url.ok_or("its host is no longer among allowed_hosts")?;
    let http = http_client::for_gateway(&url, None).map_err(|error| error.to_string())?;
    let request = http.post(url).timeout(TIMEOUT);
    let request = match due.ticket.protocol {
        Protocol::Pap => as_pap(core, &due, request).await.map_err(|error| error.to_string())?,
        Protocol::Json | Protocol::Mms => as_webhook(core, due, request).await?,
    };
    let response = request.send().await.map_err(|error| http_client::cause(&error))?;
    if !response.status().is_success() {
        return Err(format!("the answer was {}", response.status()));
    }
    match refuses_notification(&http_client::body(response, 64 << 10).await.unwrap_or_default()) {
        true => Err("the answer's PAP code is no success".into()),
        false => Ok(()),
    }
}

/// Those that it has reached, and the rest.
async fn recipients(core: &Core, push: &Push) -> Result<[Vec<Recipient>; 2], StoreError> {
    let of = async |state| {
        let one_more = limits::NOTIFIED_RECIPIENTS.narrow().saturating_add(1);
        let mut listed = core.store.recipients(&push.id, Some(state), "", one_more).await?;
        limits::NOTIFIED_RECIPIENTS.trim(&mut listed);
        Ok::<_, StoreError>(listed)
    };
    let mut missing = of(RecipientState::Failed).await?;
    missing.extend(of(RecipientState::Silent).await?);
    let mut reached = of(RecipientState::Confirmed).await?;
    if push.service.method.needs_confirmation() { &mut missing } else { &mut reached }
        .extend(of(RecipientState::Sent).await?);
    Ok([reached, missing])
}

async fn as_pap(
    core: &Core,
    Ticketed { record, ticket, .. }: &Ticketed,
    request: RequestBuilder,
) -> Result<RequestBuilder, StoreError> {
    // An unconfirmed push is reported as such, whatever is known (PPG Service §5.1.2.2.5.1).
    let is_listed =
        ticket.dialect.lists_recipients() && record.push.service.method.takes_confirmation();
    let lists = if is_listed { recipients(core, &record.push).await? } else { Default::default() };
    let setup = core.setup();
    let host = ticket
        .address
        .rsplit_once('@')
        .map_or(setup.url.host_str().unwrap_or_default(), |(_, host)| host);
    let lists = lists.map(|list| {
        let address = |id: &str| {
            if id.contains('=') {
                format!("{id}@{host}")
            } else {
                format!("WAPPUSH={id}/TYPE=USER@{host}")
            }
        };
        list.iter().map(|recipient| address(&recipient.client_id)).collect()
    });
    let document = ticket.dialect.notification(
        &ticket.reference,
        &setup.pap_url(),
        record.push.accepted_at,
        &outcome(record, ticket),
        &lists,
    );
    let Some((content_type, response)) = core.store.response(&record.push.id).await? else {
        return Ok(request.header(header::CONTENT_TYPE, pap::MEDIA_TYPE).body(document));
    };
    let part = |content_type, body| Part {
        headers: Headers::default().with("Content-Type", content_type),
        body,
    };
    let (content_type, body) = mime::write_related(
        pap::MEDIA_TYPE,
        &[part(pap::MEDIA_TYPE, document.as_bytes().into()), part(&content_type, response.into())],
    );
    Ok(request.header(header::CONTENT_TYPE, content_type).body(body))
}

async fn as_webhook(
    core: &Core,
    Ticketed { record, .. }: Ticketed,
    request: RequestBuilder,
) -> Result<RequestBuilder, String> {
    let setup = core.setup();
    let secret = setup
        .config
        .webhook_secret(record.push.account.as_deref())
        .ok_or("there is no webhook_secret any more")?;
    let [confirmed, mut named] =
        recipients(core, &record.push).await.map_err(|error| error.to_string())?;
    named.extend(confirmed);
    named.iter_mut().for_each(|recipient| recipient.address = None);
    let (id, now) = (record.push.id.to_string(), Utc::now().timestamp());
    let view = PushView { recipients: record.tally.and(Some(named)), ..core.status(record).into() };
    let body = serde_json::json!(view).to_string();
    let mut mac = Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes())
        .map_err(|error| error.to_string())?;
    mac.update(format!("{id}.{now}.{body}").as_bytes());
    let signature = format!("v1,{}", BASE64_STANDARD.encode(mac.finalize().into_bytes()));
    let request = request
        .header("webhook-id", id)
        .header("webhook-timestamp", now)
        .header("webhook-signature", signature);
    Ok(request.header(header::CONTENT_TYPE, "application/json").body(body))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds after a push's end at which it is notified, if the first try is at `first`.
    fn tries(first: i64) -> Vec<i64> {
        let (ended, mut failures) = (Time::UNIX_EPOCH, 0);
        let times = std::iter::successors(Some(ended + TimeDelta::seconds(first)), |&now| {
            failures += 1;
            next_try(failures, ended, now)
        });
        times.map(|time| time.timestamp()).collect()
    }

    #[test]
    fn tries_back_off_and_end_after_a_day_and_twenty() {
        let prompt = tries(0);
        assert_eq!(prompt[..5], [0, 1, 3, 7, 15]);
        assert!((86_400..=87_000).contains(prompt.last().unwrap()));
        assert_eq!(tries(1_000_000).len(), 20, "after a long outage of the gateway");
    }
}
