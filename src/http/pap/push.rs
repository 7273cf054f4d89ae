//! Push submission (WAP-247 §5.1), with replacement.

use axum::http::HeaderMap;
use chrono::Utc;

use super::Exchange;
use super::body::Body;
use super::content::Entity;
use crate::gateway::{Refusal, Replacement, Submission, Target, Wishes};
use crate::http::{header_text, secrets};
use crate::proto::pap::request::PushMessage;
use crate::proto::pap::uaprof::Profile;
use crate::proto::pap::{Code, Method, ReplaceMethod, Status};
use crate::proto::time::Time;
use crate::store::{Protocol, Ticket, Timing};

enum Failure {
    /// The MIME is broken, so this is for a `badmessage-response`.
    Malformed(String),
    Refused(Status),
}

impl From<String> for Failure {
    fn from(cause: String) -> Self {
        Self::Malformed(cause)
    }
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        Self::Refused(status)
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::BrokenOff(cause) => Self::Malformed(cause),
            refusal => Self::Refused(refusal.into()),
        }
    }
}

type Notes = Vec<(&'static str, Time)>;

impl Exchange {
    /// An error is for a `badmessage-response`.
    pub(super) async fn push(
        &self,
        id: &str,
        message: Result<Box<PushMessage>, Status>,
        request: &HeaderMap,
        body: &mut Body,
    ) -> Result<String, Status> {
        let mut notes = vec![("control", Utc::now())];
        let result = match &message {
            Ok(message) => self.submit(id, message, request, body, &mut notes).await,
            Err(status) => Err(status.clone().into()),
        };
        let status = match result {
            Ok(()) => Code::ACCEPTED.because("accepted for processing"),
            Err(Failure::Refused(status)) => status,
            Err(Failure::Malformed(cause)) => return Err(Code::BAD_REQUEST.because(cause)),
        };
        notes.retain(|_| message.as_ref().is_ok_and(|message| message.progress_notes));
        Ok(self.dialect.push_response(
            id,
            &self.core.setup().pap_url(),
            &notes,
            &status,
            Utc::now(),
        ))
    }

    async fn submit(
        &self,
        id: &str,
        message: &PushMessage,
        request: &HeaderMap,
        body: &mut Body,
        notes: &mut Notes,
    ) -> Result<(), Failure> {
        let mut wishes = Wishes {
            method: message.method,
            network: message.network.clone(),
            bearer: message.bearer.clone(),
            ..Wishes::default()
        };
        let targets = self
            .core
            .route(message.addresses.iter().map(String::as_str), self.caller.account(), &wishes)
            .await?;
        notes.push(("addresses", Utc::now()));
        let notify = message
            .notify
            .as_deref()
            .map(|url| self.core.setup().notification_url(url))
            .transpose()?;
        let replacement = self.replacement(message).await?;

        let part = body
            .next_part()
            .await?
            .ok_or_else(|| Code::BAD_REQUEST.because("there is no content entity"))?;
        let mut entity = Entity::read(&part, request)?;
        let header = |name| part.get(name).or(header_text(request, name));
        (wishes.verbatim, wishes.smsc) =
            (entity.verbatim, header("X-Kannel-SMSC").map(String::from));
        if message.method == Method::ConfirmedWithResponse {
            entity.headers.add("X-Wap-Push-Info", "response");
        }
        let submission = |(address, target): &(&str, Target)| Submission {
            target: target.clone(),
            name: entity.name.clone(),
            unnamed: entity.unnamed,
            content_type: entity.content_type.clone(),
            headers: entity.headers.clone(),
            account: self.account().map(String::from),
            timing: Timing::Own {
                after: message.after,
                before: message.before,
                priority: message.priority,
            },
            wishes: wishes.clone(),
            secrets: secrets(header),
            resends: None,
            ticket: Some(Ticket {
                protocol: Protocol::Pap,
                reference: id.into(),
                address: (*address).into(),
                dialect: self.dialect.clone(),
                has_quality: message.has_quality,
                notify: notify.clone(),
            }),
            stamp: None,
            size: None,
            md5: entity.md5,
        };
        let received =
            self.core.receive(targets.iter().map(submission).collect(), body.content()).await?;
        notes.push(("content", Utc::now()));

        if body.next_part().await?.is_some() {
            let assumed = Profile::read(&body.entity().await?).map_err(|error| {
                Code::BAD_REQUEST.because(format!("the capabilities entity: {error}"))
            })?;
            if body.next_part().await?.is_some() {
                return Err(Code::BAD_REQUEST.because("a push has at most three entities").into());
            }
            for (_, target) in &targets {
                Box::pin(self.core.match_capabilities(
                    target,
                    assumed.accepted(),
                    &entity.content_type,
                ))
                .await?;
            }
            notes.push(("capabilities", Utc::now()));
        }
        for record in self
            .core
            .admit(received, replacement)
            .await?
            .iter()
            .filter(|record| !record.push.channel.is_none())
        {
            tracing::info!(push = %record.push.id, pap_id = ?id, source = ?message.source, "submitted by PAP");
        }
        notes.push(("stored", Utc::now()));
        Ok(())
    }

    async fn replacement(&self, message: &PushMessage) -> Result<Option<Replacement>, Status> {
        let Some((id, method)) = &message.replaces else {
            return Ok(None);
        };
        let old = self.core.store.submission(self.account(), Protocol::Pap, id).await?;
        if old.is_empty() && *method == ReplaceMethod::PendingOnly {
            return Err(
                Code::PUSH_ID_NOT_FOUND.because(format!("there is no push {id:?} to replace"))
            );
        }
        Ok(Some(Replacement {
            pushes: old.into_iter().map(|old| old.record.push).collect(),
            method: *method,
        }))
    }
}
