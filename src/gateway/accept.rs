//! The one way in for a push.

use std::fmt::Display;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use chrono::Utc;
use futures_util::{Stream, StreamExt};

use super::{Channel, Core, Refusal, Setup};
use crate::proto::flute::fdt::Md5;
use crate::proto::mime::Headers;
use crate::proto::push::{ApplicationId, FileName, envelope};
use crate::store::{Push, PushId};

/// The Content-Type goes into every copy of the FDT, and the other headers into the envelope.
const MAX_CONTENT_TYPE: usize = 256;
const MAX_HEADERS: usize = 16 << 10;
const MAX_HEADER_COUNT: usize = 64;

/// A push as an initiator asks for it.
pub(crate) struct Submission {
    pub(crate) channel: String,
    pub(crate) name: FileName,
    pub(crate) content_type: String,
    pub(crate) headers: Headers,
    pub(crate) account: Option<String>,
    /// What the initiator says of the content, if anything.
    pub(crate) size: Option<u64>,
    pub(crate) md5: Option<Md5>,
}

impl Core {
    /// Stores a push and starts its delivery. When this returns it, a crash cannot lose it.
    pub(crate) async fn accept<E: Display>(
        &self,
        submission: Submission,
        content: impl Stream<Item = Result<Bytes, E>>,
    ) -> Result<Push, Refusal> {
        let setup = self.setup();
        let channel = setup.channel(&submission.channel)?;
        let headers = push_headers(&submission, channel)?;
        check_size(&setup, channel, submission.size.unwrap_or(0))?;
        let limit = setup.config.limits.pending_pushes;
        if self.dispatcher.pending(&channel.config.name) >= limit {
            return Err(Refusal::Busy(format!(
                "the channel has {limit} pushes waiting (limits.pending_pushes); try again later"
            )));
        }

        let mut upload = self.store.begin_upload(PushId::random())?;
        let mut content = pin!(content);
        while let Some(chunk) = content.next().await {
            let chunk = chunk
                .map_err(|error| Refusal::Invalid(format!("the upload broke off: {error}")))?;
            check_size(&setup, channel, upload.len() + chunk.len() as u64)?;
            upload.write(&chunk).await?;
        }
        let content = upload.finish().await?;
        if submission.md5.is_some_and(|md5| md5 != content.md5) {
            return Err(Refusal::Invalid("the content does not match its Content-MD5".into()));
        }
        let push = Push {
            id: content.id.clone(),
            channel: channel.config.name.clone(),
            name: submission.name,
            content_type: submission.content_type,
            headers,
            size: content.len,
            md5: content.md5,
            account: submission.account,
            accepted_at: Utc::now(),
        };

        // In a task of its own: a push that is stored must be launched, even if its initiator
        // hangs up and this future is dropped.
        let (store, dispatcher) = (self.store.clone(), Arc::clone(&self.dispatcher));
        let commit = self.dispatcher.tasks.spawn(async move {
            store.insert_push(&push, content).await?;
            tracing::info!(push = %push.id, channel = %push.channel, name = push.name.as_str(), size = push.size, "accepted");
            dispatcher.launch(push.clone());
            Ok(push)
        });
        commit.await.unwrap_or_else(|_| Err(Refusal::Busy("the gateway is stopping".into())))
    }
}

fn check_size(setup: &Setup, channel: &Channel, size: u64) -> Result<(), Refusal> {
    let limit = setup.config.limits.push_size;
    if size > limit {
        return Err(Refusal::TooLarge(format!(
            "the content is over {limit} bytes (limits.push_size)"
        )));
    }
    // One bearer that can carry it is enough.
    let verdicts = channel.bearers.iter().map(|bearer| bearer.check_size(size));
    verdicts.reduce(Result::or).unwrap_or(Ok(())).map_err(Refusal::TooLarge)
}

/// The headers that have to travel: all but an application ID that the channel implies.
fn push_headers(submission: &Submission, channel: &Channel) -> Result<Headers, Refusal> {
    let content_type = &submission.content_type;
    if content_type.len() > MAX_CONTENT_TYPE || content_type.parse::<mime::Mime>().is_err() {
        return Err(Refusal::Invalid(format!(
            "the Content-Type is not a media type of up to {MAX_CONTENT_TYPE} bytes, like text/plain"
        )));
    }
    let sizes = || submission.headers.iter().map(|(name, value)| name.len() + value.len());
    if sizes().sum::<usize>() > MAX_HEADERS || sizes().count() > MAX_HEADER_COUNT {
        return Err(Refusal::Invalid(format!(
            "the push headers are more than {MAX_HEADER_COUNT}, or over {MAX_HEADERS} bytes"
        )));
    }
    let mut headers = Headers::default();
    for (name, value) in submission.headers.iter() {
        if name.eq_ignore_ascii_case(envelope::APPLICATION_ID) {
            let id = value
                .parse::<ApplicationId>()
                .map_err(|error| Refusal::Invalid(error.to_string()))?;
            if channel.uri.application() == Some(&id) {
                continue;
            }
        }
        headers.add(name, value);
    }
    Ok(headers)
}
