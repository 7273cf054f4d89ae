//! Cancellation, status and capabilities (WAP-247 §5.3-5.5).

use axum::response::Response;

use super::{Exchange, answer};
use crate::proto::mime::{self, Headers, Part};
use crate::proto::pap::request::Selection;
use crate::proto::pap::response::Outcome;
use crate::proto::pap::{self, Address, AddressType, Code, Method, Status};
use crate::store::{Protocol, PushRecord, PushState, Ticket, Ticketed, Timing};

/// A push's state in PAP's terms (PPG Service 2.3 §5.1.2).
pub(in crate::http) fn outcome(record: &PushRecord, ticket: &Ticket) -> Outcome {
    let PushRecord { push, state, reason, ended_at, .. } = record;
    let code = match state {
        PushState::Pending | PushState::Delivered | PushState::Cancelled => Code::OK,
        PushState::Undeliverable if record.sent_at.is_some() => Code::METHOD_NOT_POSSIBLE,
        PushState::Undeliverable | PushState::Expired | PushState::Timeout | PushState::Aborted => {
            Code::SERVICE_FAILURE
        }
    };
    let method = match push.service.method {
        Method::OneShot => Method::OneShot,
        method if method.needs_confirmation() => Method::Confirmed,
        method if method.takes_confirmation() && matches!(record.carried, Some((_, true))) => {
            Method::Confirmed
        }
        method
            if method.takes_confirmation()
                && record.tally.is_some_and(|tally| tally.members > 0) =>
        {
            Method::Confirmed
        }
        _ => Method::Unconfirmed,
    };
    let quality = match push.timing {
        Timing::Own { priority, .. } if ticket.has_quality => Some((
            priority,
            method,
            record
                .carried
                .as_ref()
                .map(|(bearer, _)| bearer)
                .or(push.service.bearer.as_ref())
                .map(|bearer| bearer.to_uppercase()),
        )),
        _ => None,
    };
    Outcome {
        address: Some(ticket.address.clone()),
        state: state.as_str(),
        status: record.code.unwrap_or(code).because(reason.as_deref().unwrap_or(state.as_str())),
        event_time: *ended_at,
        quality,
    }
}

type Selected = Vec<(Option<String>, Result<Ticketed, Status>)>;

impl Exchange {
    /// Each address that a request is about, as it was written, with its push.
    async fn select(&self, Selection { push_id, addresses }: &Selection) -> Selected {
        let found = match self.core.store.submission(self.account(), Protocol::Pap, push_id).await {
            Ok(found) if found.is_empty() => {
                return vec![(None, Err(Code::PUSH_ID_NOT_FOUND.because("there is no such push")))];
            }
            Ok(found) => found,
            Err(error) => return vec![(None, Err(error.into()))],
        };
        if addresses.is_empty() {
            return found
                .into_iter()
                .map(|push| (Some(push.ticket.address.clone()), Ok(push)))
                .collect();
        }
        let find = |written: &str| {
            let wanted: Address =
                written.parse().map_err(|error| Code::ADDRESS_ERROR.because(error))?;
            let push =
                found.iter().find(|push| push.ticket.address.parse().as_ref() == Ok(&wanted));
            push.cloned()
                .ok_or_else(|| Code::ADDRESS_NOT_FOUND.because("the push is not for this address"))
        };
        addresses.iter().map(|written| (Some(written.clone()), find(written))).collect()
    }

    pub(super) async fn cancel(&self, selection: &Selection) -> String {
        let mut results = Vec::new();
        for (address, push) in self.select(selection).await {
            let cancelled = async {
                let record = push?.record;
                match record.state {
                    PushState::Cancelled => Ok(Code::OK.because("cancelled")),
                    state @ (PushState::Expired | PushState::Undeliverable)
                        if record.sent_at.is_none() =>
                    {
                        Err(Code::NOT_POSSIBLE.because(format!("it is gone: {state}")))
                    }
                    _ if self.core.recall(&record.push).await? => Ok(Code::OK.because("cancelled")),
                    _ => {
                        Err(Code::CANCELLATION_NOT_POSSIBLE
                            .because("it has been sent, or has ended"))
                    }
                }
            };
            results.push((address, cancelled.await.unwrap_or_else(|refusal| refusal)));
        }
        self.dialect.cancel_response(&selection.push_id, &results)
    }

    pub(super) async fn status(&self, selection: &Selection) -> String {
        let outcomes = self.select(selection).await.into_iter().map(|(address, push)| match push {
            Ok(push) => {
                Outcome { address, ..outcome(&self.core.status(push.record).record, &push.ticket) }
            }
            Err(status) => {
                Outcome { address, state: "unknown", status, event_time: None, quality: None }
            }
        });
        self.dialect.status_response(&selection.push_id, &outcomes.collect::<Vec<_>>())
    }

    pub(super) async fn capabilities(&self, query_id: Option<&str>, written: &str) -> Response {
        let profile = async {
            let Address { kind, value } =
                written.parse().map_err(|error| Code::ADDRESS_ERROR.because(error))?;
            let unknown = || {
                Code::CAPABILITIES_NOT_AVAILABLE
                    .because("only what registered clients say of themselves is known")
            };
            if kind != AddressType::User || self.core.setup().channel(&value).is_ok() {
                return Err(unknown());
            }
            let declaration = self
                .core
                .declaration(&value, self.caller.account())
                .await?
                .ok_or_else(|| Code::ADDRESS_ERROR.because("no such client is registered"))?;
            Some(self.core.capabilities(&declaration).await)
                .filter(|profile| !profile.is_empty())
                .ok_or_else(unknown)
        };
        let control = |status| self.dialect.capabilities_response(query_id, written, &status);
        let documents = match profile.await {
            Ok(profile) => [control(Code::OK.because("OK")), profile.write()],
            Err(status) => return answer(pap::MEDIA_TYPE, control(status)),
        };
        let parts = documents
            .each_ref()
            .map(|text| Part::new(Headers::default().with("Content-Type", pap::MEDIA_TYPE), text));
        let (content_type, body) = mime::write_related(pap::MEDIA_TYPE, &parts);
        answer(&content_type, body)
    }
}
