//! What the MMS relay sends a user agent (X.S0016-312 §3.2), and what that answers.

use std::sync::Arc;
use std::time::Duration;

use chrono::Utc;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::{Agent, pauses};
use crate::client::intake::Settlement;
use crate::client::unicast::link;
use crate::net::lock;
use crate::net::sip::{self, Incoming};
use crate::proto::limits;
use crate::proto::mime::Headers;
use crate::proto::mms::carriage::{self, Standing};
use crate::proto::mms::{self, Field, Kind, Pdu, Value, status};
use crate::proto::push::{Message, PUSH_ID, envelope};
use crate::proto::sip::push::Reference;
use crate::proto::sip::{Aor, Request, Response, field, transaction};
use crate::proto::text::{hex, printable};
use crate::proto::time::Time;

const BEARER: &str = "mms";
/// A larger message is put off and then acknowledged, so that the relay does not wait for its fetch.
const MAX_IMMEDIATE: u64 = 256 << 10;
const MAX_PAUSE: Duration = Duration::from_secs(300);

/// A message that is in hand.
struct Retrieval<'a> {
    agent: &'a Agent,
    transaction: &'a str,
    renotified: Arc<Notify>,
    /// If it is put off, until when each step is tried again. Otherwise the relay notifies again.
    deferred_until: Option<Time>,
}

impl<'a> Retrieval<'a> {
    /// `None` if it is in hand already. Its next try is then at once.
    fn begin(agent: &'a Agent, notification: &'a Pdu) -> Option<Self> {
        let transaction = notification.text(Field::Transaction)?;
        let (all, renotified) = (&mut lock(&agent.state).retrievals, Arc::default());
        if let Some(earlier) = all.get(transaction) {
            earlier.notify_one();
            return None;
        }
        all.insert(transaction.into(), Arc::clone(&renotified));
        let is_large = notification.number(Field::Size).is_some_and(|size| size > MAX_IMMEDIATE);
        let deferred_until = notification
            .time(Field::Expiry, Utc::now())
            .filter(|_| is_large && all.len() <= limits::RECEIVER_REQUESTS.get() / 2);
        Some(Self { agent, transaction, renotified, deferred_until })
    }

    async fn insist<T, F>(&self, step: impl Fn() -> F) -> Result<T, String>
    where
        F: Future<Output = Result<T, String>>,
    {
        let (terminal, mut result) = (&self.agent.terminal, step().await);
        for (round, pause) in pauses(MAX_PAUSE).enumerate() {
            let is_wanted = self.deferred_until.is_some_and(|until| Utc::now() < until);
            let Some(fault) = result.as_ref().err().filter(|_| is_wanted) else { break };
            if round == 0 && !terminal.closing.is_cancelled() {
                terminal.warn(format!("a multimedia message: {}; trying again", printable(fault)));
            }
            let pausing = timeout(pause, self.renotified.notified());
            if terminal.closing.run_until_cancelled(pausing).await.is_none() {
                break;
            }
            result = step().await;
        }
        result
    }
}

impl Drop for Retrieval<'_> {
    fn drop(&mut self) {
        lock(&self.agent.state).retrievals.remove(self.transaction);
    }
}

#[derive(Clone)]
pub(super) struct Relay {
    pub(super) uri: Aor,
    pub(super) upload: Option<String>,
}

impl Agent {
    pub(super) async fn tell(
        &self,
        relay: &Aor,
        content_type: &str,
        body: Vec<u8>,
    ) -> Result<(), String> {
        let _turn = self.endpoint.turn(relay.as_str()).await;
        match self
            .ask(
                &mut sip::request("MESSAGE", relay.as_str(), &self.user)
                    .with_body(content_type, body),
            )
            .await
        {
            Ok(response) if response.is_success() => Ok(()),
            Ok(ref response @ Response { ref headers, .. }) => {
                let why = headers
                    .get("Warning")
                    .and_then(|warning| warning.split('"').nth(1))
                    .map(|why| format!(": {why}"));
                Err(format!("{relay} answers {response}{}", why.unwrap_or_default()))
            }
            Err(failure) => Err(format!("{relay}: {failure}")),
        }
    }

    pub(super) async fn take_mms(&self, relay: &Aor, incoming: Incoming) {
        let Request { headers, body, .. } = &incoming.request;
        let (content_type, options) =
            (headers.get("Content-Type").unwrap_or_default(), &self.terminal.options);
        if Standing::is_type(content_type) {
            return self.take_standing(relay, incoming);
        }
        let pdu = match carriage::read(content_type, body) {
            Ok(pdu) => pdu,
            Err(fault) => return incoming.refuse(400, fault),
        };
        let has_application = options.applications.is_empty()
            || options
                .applications
                .iter()
                .any(|id| id.accepts(mms::APPLICATION.parse().ok().as_ref()));
        let is_wanted =
            has_application && (!options.sends_only || lock(&self.outbox).follows(&pdu));
        match pdu.kind() {
            Some(Kind::SEND_CONF) => {
                lock(&self.outbox).confirm(pdu);
                incoming.answer(200);
            }
            // The relay keeps it for another terminal, or for later.
            _ if !is_wanted => incoming.answer(480),
            Some(Kind::NOTIFICATION) if pdu.text(Field::Transaction).is_some() => {
                incoming.answer(200);
                if let Err(fault) = self.take_notification(relay, pdu).await {
                    self.terminal.warn(format!("a multimedia message: {}", printable(&fault)));
                }
            }
            Some(kind @ (Kind::DELIVERY | Kind::READ_ORIG)) => {
                let id = format!(
                    "{}-{}",
                    if kind == Kind::DELIVERY { "delivery" } else { "read" },
                    &hex(&transaction::digest(&hex(body)))[..16]
                );
                let is_taken = self.deliver(&id, &pdu).await.is_ok();
                incoming.answer(if is_taken { 200 } else { 480 });
            }
            _ => incoming.refuse(400, "this is no PDU for a user agent"),
        }
    }

    /// §3.2.1.1.6 and Annex B.2.
    fn take_standing(&self, relay: &Aor, incoming: Incoming) {
        let is_upload = |info: &&str| field::parameter(info, "purpose") == Some("ci-uri");
        let upload = incoming
            .request
            .headers
            .elements("Call-Info")
            .find(is_upload)
            .map(|info| field::uri(info).into());
        let standing = match Standing::read(&incoming.request.body) {
            Some(Standing::Registered) => Ok(Relay { uri: relay.clone(), upload }),
            Some(Standing::Denied(reason)) => {
                Err(format!("{relay} denies MMS to {} ({})", self.user, printable(&reason)))
            }
            Some(Standing::Terminated(reason)) => {
                let words =
                    format!("{relay} has ended MMS for {} ({})", self.user, printable(&reason));
                self.terminal.warn(words.clone());
                Err(words)
            }
            None => return incoming.refuse(400, "it has no Status"),
        };
        self.relay.send_replace(Some(standing));
        incoming.answer(200);
    }

    /// A message and a report alike are a push of their PDU.
    async fn deliver(&self, id: &str, pdu: &Pdu) -> Settlement {
        self.terminal
            .queue(
                BEARER,
                Message {
                    content_type: mms::MEDIA_TYPE.into(),
                    headers: headers(id),
                    body: pdu.write(),
                },
                None,
            )
            .await
            .await
    }

    /// §3.2.4 to §3.2.6, and §3.2.8. With no answer from us, the relay notifies again.
    async fn take_notification(&self, relay: &Aor, notification: Pdu) -> Result<(), String> {
        let Some(retrieval) = Retrieval::begin(self, &notification) else { return Ok(()) };
        let (options, transaction) = (&self.terminal.options, retrieval.transaction);
        let allowed = if options.one_way { mms::NO } else { mms::YES };
        let respond = |status: u8| {
            Pdu::new(Kind::NOTIFY_RESP, Some(transaction))
                .with(Field::Status, status)
                .with(Field::ReportAllowed, allowed)
        };
        let tell = |pdu: &Pdu| self.tell(relay, mms::MEDIA_TYPE, pdu.write());
        let size = notification.number(Field::Size).unwrap_or(0);
        if size > options.max_file_size.min(limits::MMS_SIZE.wide()) {
            self.terminal.count("pushes that are too long");
            return tell(&respond(status::REJECTED)).await;
        } else if retrieval.deferred_until.is_some() {
            // The relay may have heard it though its answer is lost, so the fetch is owed either way.
            let _ = tell(&respond(status::DEFERRED)).await;
        }
        let Some(message) = retrieval.insist(|| self.keep(transaction, &notification)).await?
        else {
            return Ok(());
        };
        let answer = match retrieval.deferred_until {
            Some(_) => {
                Pdu::new(Kind::ACKNOWLEDGE, message.text(Field::Transaction).or(Some(transaction)))
                    .with(Field::ReportAllowed, allowed)
            }
            None => respond(status::RETRIEVED),
        };
        retrieval.insist(|| tell(&answer)).await?;
        if let Some(id) = message
            .text(Field::MessageId)
            .filter(|_| message.token(Field::ReadReport) == Some(mms::YES) && !options.one_way)
        {
            let to = message.text(Field::From).unwrap_or("anonymous@anonymous.invalid");
            let report = Pdu::new(Kind::READ_REC, None)
                .with(Field::MessageId, id)
                .with(Field::To, to)
                .with(Field::From, "")
                .with(Field::Date, Value::Date(Utc::now()))
                .with(Field::ReadStatus, 0);
            retrieval.insist(|| tell(&report)).await?;
        }
        Ok(())
    }

    /// Retrieves and delivers a message, and returns its fields. `None` if the client stops first.
    async fn keep(&self, transaction: &str, notification: &Pdu) -> Result<Option<Pdu>, String> {
        let retrieving = self.terminal.closing.run_until_cancelled(self.retrieve(notification));
        let Some(mut message) = retrieving.await.transpose()? else { return Ok(None) };
        let settled = self.deliver(transaction, &message).await;
        message.body = Vec::new();
        match settled {
            Ok(_) => Ok(Some(message)),
            Err(_) if self.terminal.closing.is_cancelled() => Ok(None),
            Err(_) => Err("it has not been written".into()),
        }
    }

    /// The M-Retrieve.conf: fetched, or made of a notification that holds the content.
    async fn retrieve(&self, notification: &Pdu) -> Result<Pdu, String> {
        let url = match &notification.content_type {
            None => notification.text(Field::Location).map(String::from),
            Some(content_type) => {
                Reference::read(content_type, &notification.body).map(|reference| reference.url)
            }
        };
        let Some(url) = url else {
            let mut message = Pdu::new(Kind::RETRIEVE_CONF, notification.text(Field::Transaction))
                .with(Field::Date, Value::Date(Utc::now()))
                .with(Field::To, &*mms::Party::User(self.user.clone()).to_string())
                .with_those_of(
                    notification,
                    &[Field::From, Field::Subject, Field::Class, Field::DeliveryReport],
                );
            (message.content_type, message.body) =
                (notification.content_type.clone(), notification.body.clone());
            return Ok(message);
        };
        let url = url.parse().map_err(|error| format!("its URL is malformed: {error}"))?;
        let (Message { content_type, .. }, file) =
            link::fetch(&url, limits::MMS_SIZE.wide(), &self.terminal).await?;
        let body = tokio::fs::read(file.path()).await.map_err(|error| error.to_string())?;
        carriage::read(&content_type, &body).map_err(|fault| format!("it is malformed: {fault}"))
    }
}

fn headers(id: &str) -> Headers {
    let name = format!(
        "{}.mms",
        id.chars()
            .take(100)
            .map(|c| if c.is_ascii_alphanumeric() { c } else { '-' })
            .collect::<String>()
    );
    Headers::default()
        .with(envelope::LOCATION, &name)
        .with(PUSH_ID, id)
        .with(envelope::APPLICATION_ID, mms::APPLICATION)
}
