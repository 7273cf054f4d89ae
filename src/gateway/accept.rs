//! The one way in for a push.

use std::fmt::Display;
use std::pin::pin;

use bytes::Bytes;
use chrono::{TimeDelta, Utc};
use futures_util::{Stream, StreamExt};

use super::schedule::admission::{self, Airtime, Demand};
use super::{Channel, Core, Refusal, Setup};
use crate::proto::flute::fdt::Md5;
use crate::proto::mbms::schedule::ALWAYS;
use crate::proto::mime::Headers;
use crate::proto::push::{ApplicationId, FileName, envelope};
use crate::proto::schedule::{Timetable, Window};
use crate::store::{Push, PushId, PushRecord, Terms, Timing};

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
    pub(crate) timing: Timing,
    /// For a file from a watched folder, what tells this version of it from others.
    pub(crate) stamp: Option<String>,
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
    ) -> Result<PushRecord, Refusal> {
        let setup = self.setup();
        let channel = setup.channel(&submission.channel)?;
        let headers = push_headers(&submission, channel)?;
        check_size(&setup, channel, submission.size.unwrap_or(0))?;
        if let Some(terms) = own_terms(&submission.timing, channel)? {
            let least =
                admission::weigh(channel, submission.size.into_iter().collect(), None).await?;
            Airtime::new(channel, Vec::new()).admit(Demand::new(&terms, least))?;
        }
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
        let terms = own_terms(&submission.timing, channel)?;
        let mut wire_bytes = 0;
        if terms.is_some() || submission.timing.session().is_some() {
            wire_bytes =
                admission::weigh(channel, vec![content.len], Some(content.path.to_path_buf()))
                    .await?;
        }
        if let Some(terms) = &terms {
            Airtime::new(channel, Vec::new()).admit(Demand::new(terms, wire_bytes))?;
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
            timing: submission.timing,
            wire_bytes,
        };
        let (store, dispatcher, scheduler) =
            (self.store.clone(), self.dispatcher.clone(), self.scheduler.clone());
        self.see_through(async move {
            let record = match push.timing.session().map(String::from) {
                Some(session) => scheduler.add_file(&session, push, content).await?,
                None => {
                    store.insert_push(&push, content, submission.stamp.as_deref()).await?;
                    dispatcher.launch(push.clone().into(), None);
                    push.into()
                }
            };
            let Push { id, channel, name, size, .. } = &record.push;
            tracing::info!(push = %id, %channel, name = name.as_str(), size, "accepted");
            Ok(record)
        })
        .await
    }
}

/// The window that a push in no session must fit, if it has a stop.
fn own_terms(timing: &Timing, channel: &Channel) -> Result<Option<Terms>, Refusal> {
    let &Timing::Own { after, before, priority } = timing else {
        return Ok(None);
    };
    if channel.config.sessions_only {
        return Err(Refusal::Invalid(
            "this channel is on the air only in sessions (sessions_only); use `pushcast schedule`"
                .into(),
        ));
    }
    let now = Utc::now();
    let stop = before.unwrap_or(ALWAYS.stop);
    let window = Window { start: after.unwrap_or(now.min(stop - TimeDelta::seconds(1))), stop };
    let terms = Terms { timetable: Timetable::once(window), carousel: None, priority };
    admission::check_terms(&terms, now)?;
    Ok(before.and(Some(terms)))
}

pub(super) fn check_size(setup: &Setup, channel: &Channel, size: u64) -> Result<(), Refusal> {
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
