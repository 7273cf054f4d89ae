//! The one way in for a push.

use std::fmt::Display;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use chrono::{TimeDelta, Utc};
use futures_util::{Stream, StreamExt};

use super::schedule::admission::{self, Airtime, Demand};
use super::{Channel, Core, Refusal, Replacement, Setup, Target, Wishes};
use crate::proto::flute::fdt::Md5;
use crate::proto::limits;
use crate::proto::mbms::schedule::ALWAYS;
use crate::proto::mime::{Headers, tidy_type};
use crate::proto::push::seal::Secrets;
use crate::proto::push::{ApplicationId, FileName, envelope};
use crate::proto::schedule::{Timetable, Window};
use crate::store::{Content, NewPush, Push, PushId, PushRecord, Service, Terms, Ticket, Timing};

/// A push as an initiator asks for it.
#[derive(Clone)]
pub(crate) struct Submission {
    pub(crate) target: Target,
    pub(crate) name: FileName,
    /// The name is made up.
    pub(crate) unnamed: bool,
    pub(crate) content_type: String,
    pub(crate) headers: Headers,
    pub(crate) account: Option<String>,
    pub(crate) timing: Timing,
    pub(crate) wishes: Wishes,
    /// If there are any, the gateway gives the content its MAC.
    pub(crate) secrets: Secrets,
    pub(crate) ticket: Option<Ticket>,
    /// For a file from a watched folder, what tells this version of it from others.
    pub(crate) stamp: Option<String>,
    /// The push whose missing members it is for.
    pub(crate) resends: Option<PushId>,
    /// What the initiator says of the content, if anything.
    pub(crate) size: Option<u64>,
    pub(crate) md5: Option<Md5>,
}

impl Submission {
    /// With nothing asked for.
    pub(crate) fn new(target: Target, name: FileName) -> Self {
        let (unnamed, headers, account, timing, wishes, secrets, ticket, stamp, resends, size, md5) =
            Default::default();
        let content_type = name.guess_type().into();
        Self {
            target,
            name,
            unnamed,
            content_type,
            headers,
            account,
            timing,
            wishes,
            secrets,
            ticket,
            stamp,
            resends,
            size,
            md5,
        }
    }
}

/// Submissions that have passed the first checks, with the content that they share.
pub(crate) struct Received {
    submissions: Vec<(Submission, Service)>,
    content: Content,
    /// Counts as an upload under way while it lives.
    _count: Arc<()>,
}

impl Core {
    /// Stores a push and starts its delivery. When this returns it, a crash cannot lose it.
    pub(crate) async fn accept<E: Display>(
        &self,
        submission: Submission,
        content: impl Stream<Item = Result<Bytes, E>>,
    ) -> Result<PushRecord, Refusal> {
        let received = self.receive(vec![submission], content).await?;
        Ok(self.admit(received, None).await?.swap_remove(0))
    }

    /// The first half of [`Self::accept`], for one initiator's content on any number of channels.
    pub(crate) async fn receive<E: Display>(
        &self,
        submissions: Vec<Submission>,
        content: impl Stream<Item = Result<Bytes, E>>,
    ) -> Result<Received, Refusal> {
        let (setup, mut vetted) = (self.setup(), Vec::new());
        let (count, limit) = (Arc::clone(&self.uploads), setup.config.limits.uploads);
        if Arc::strong_count(&count) - 1 > limit as usize {
            return Err(Refusal::Busy(format!(
                "{limit} uploads are under way (limits.uploads); try again later"
            )));
        }
        let throttled = submissions
            .first()
            .filter(|first| first.timing.session().is_none())
            .and_then(|first| first.account.as_ref());
        if let Some(account) =
            setup.config.accounts.iter().find(|account| Some(&account.name) == throttled)
        {
            self.throttle.admit(account)?;
        }
        for mut submission in submissions {
            let service = self.vet(&setup, &mut submission).await?;
            vetted.push((submission, service));
        }
        let mut upload = self.store.begin_upload(
            vetted.iter().any(|(submission, _)| !submission.target.channel.is_empty()),
        )?;
        let mut content = pin!(content);
        while let Some(chunk) = content.next().await {
            let chunk = chunk.map_err(|error| Refusal::BrokenOff(error.to_string()))?;
            for (submission, _) in &vetted {
                check_size(
                    &setup,
                    submission.target.outlet(&setup)?,
                    upload.len() + chunk.len() as u64,
                )?;
            }
            upload.write(&chunk).await?;
        }
        let mut content = upload.finish().await?;
        if let Some((first, _)) = vetted.first().filter(|(first, _)| !first.secrets.is_empty()) {
            let content_type;
            (content, content_type) = Box::pin(self.seal(first, content)).await?;
            for (submission, _) in &mut vetted {
                (submission.content_type, submission.md5) = (content_type.clone(), None);
            }
        }
        Ok(Received { submissions: vetted, content, _count: count })
    }

    /// What can be judged before the content has come.
    async fn vet(&self, setup: &Setup, submission: &mut Submission) -> Result<Service, Refusal> {
        let channel = submission.target.outlet(setup)?;
        check_content_type(&mut submission.content_type)?;
        submission.headers = push_headers(submission, channel)?;
        check_size(setup, channel, submission.size.unwrap_or(0))?;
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
        let service =
            self.grant(&submission.wishes, channel, submission.target.address.as_ref()).await?;
        self.check_sender_has(channel, &service).and(Ok(service))
    }

    /// The second half. It returns at least one push.
    pub(crate) async fn admit(
        &self,
        Received { submissions, content, _count }: Received,
        replacement: Option<Replacement>,
    ) -> Result<Vec<PushRecord>, Refusal> {
        let (setup, mut new) = (self.setup(), Vec::new());
        for (submission, service) in submissions {
            check_digest(submission.md5, &content)?;
            let channel = submission.target.outlet(&setup)?;
            let (terms, mut wire_bytes) = (own_terms(&submission.timing, channel)?, 0);
            if terms.is_some() || submission.timing.session().is_some() {
                wire_bytes =
                    admission::weigh(channel, vec![content.len], Some(content.path.clone()))
                        .await?;
            }
            if let Some(terms) = &terms {
                Airtime::new(channel, Vec::new()).admit(Demand::new(terms, wire_bytes))?;
            }
            let is_lenient = submission.wishes.is_lenient()
                && submission.target.address.is_none()
                && !service.method.needs_confirmation();
            let mut push = Push {
                id: if new.is_empty() { content.id.clone() } else { PushId::random() },
                channel: channel.config.name.clone(),
                address: submission.target.address,
                name: submission.name,
                unnamed: submission.unnamed,
                content_type: submission.content_type,
                headers: submission.headers,
                size: content.len,
                md5: content.md5,
                inline: content.inline.clone(),
                compiled: Default::default(),
                account: submission.account,
                accepted_at: Utc::now(),
                timing: submission.timing,
                service,
                wire_bytes,
                replaces: None,
            };
            let mut checked = check_cargo(channel, &push, &content.path).await;
            // A bearer that is only preferred gives way if it cannot carry the push.
            if checked.is_err() && is_lenient && push.service.bearer.take().is_some() {
                checked = check_cargo(channel, &push, &content.path).await;
            }
            checked?;
            new.push(NewPush {
                push,
                ticket: submission.ticket,
                stamp: submission.stamp,
                resends: submission.resends,
                is_held: false,
            });
        }
        self.commit(new, content, replacement).await
    }
}

pub(super) fn check_digest(stated: Option<Md5>, content: &Content) -> Result<(), Refusal> {
    match stated.is_none_or(|md5| md5 == content.md5) {
        true => Ok(()),
        false => Err(Refusal::Invalid("the content does not match its Content-MD5".into())),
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
    // Initiators write the year 9999 for "never".
    let before = before.filter(|&before| before <= ALWAYS.stop);
    let stop = before.unwrap_or(ALWAYS.stop);
    let window = Window { start: after.unwrap_or(now.min(stop - TimeDelta::seconds(1))), stop };
    let terms = Terms { timetable: Timetable::once(window), carousel: None, priority };
    admission::check_terms(&terms, now)?;
    Ok(before.filter(|_| !channel.config.name.is_none()).and(Some(terms)))
}

pub(super) fn check_size(setup: &Setup, channel: &Channel, size: u64) -> Result<(), Refusal> {
    let limit = setup.config.limits.push_size;
    if size > limit {
        return Err(Refusal::TooLarge(format!(
            "the content is over {limit} bytes (limits.push_size)"
        )));
    }
    let verdicts = channel.bearers.iter().map(|bearer| bearer.check_size(size));
    verdicts.reduce(Result::or).unwrap_or(Ok(())).map_err(Refusal::TooLarge)
}

/// One bearer that can carry it is enough.
async fn check_cargo(channel: &Channel, push: &Push, content: &Path) -> Result<(), Refusal> {
    let mut checked = Ok(());
    for bearer in channel.bearers_for(&push.service) {
        checked = bearer.check(channel.cargo(push, content)).await;
        if checked.is_ok() {
            break;
        }
    }
    checked
}

/// One that has stray spaces loses them.
fn check_content_type(content_type: &mut String) -> Result<(), Refusal> {
    let is_valid = |text: &str| text.parse::<mime::Mime>().is_ok();
    if content_type.len() > limits::CONTENT_TYPE.get() {
        return Err(Refusal::Invalid(format!(
            "the Content-Type has more bytes than {}",
            limits::CONTENT_TYPE
        )));
    } else if !is_valid(content_type) {
        *content_type =
            Some(tidy_type(content_type)).filter(|tidy| is_valid(tidy)).ok_or_else(|| {
                Refusal::Invalid("the Content-Type is not a media type, like text/plain".into())
            })?;
    }
    Ok(())
}

/// The headers that have to travel: all but an application ID that the channel implies.
fn push_headers(submission: &Submission, channel: &Channel) -> Result<Headers, Refusal> {
    let sizes = || submission.headers.iter().map(|(name, value)| name.len() + value.len());
    if sizes().sum::<usize>() > limits::PUSH_HEAD.get()
        || sizes().count() > limits::PUSH_HEADERS.get()
    {
        return Err(Refusal::Invalid(format!(
            "the push headers are more than {} (limits.push_headers), or over {} bytes (limits.push_head)",
            limits::PUSH_HEADERS.get(),
            limits::PUSH_HEAD.get()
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
