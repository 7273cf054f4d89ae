//! What the MMS relay sends a user agent (X.S0016-312 §3.2), and what that answers.

use chrono::Utc;

use super::Agent;
use crate::client::intake::Settlement;
use crate::client::unicast::link;
use crate::net::lock;
use crate::net::sip::{self, Incoming};
use crate::proto::mime::Headers;
use crate::proto::mms::carriage::{self, Standing};
use crate::proto::mms::{self, Field, Kind, Pdu, Value, status};
use crate::proto::push::{Message, PUSH_ID, Rejection, envelope};
use crate::proto::sip::push::Reference;
use crate::proto::sip::{Aor, Request, Response, field, transaction};
use crate::proto::text::{hex, printable};

const BEARER: &str = "mms";
/// A larger message is put off and then acknowledged, so that the relay does not wait for its fetch.
const MAX_IMMEDIATE: u64 = 256 << 10;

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
        let (options, transaction) =
            (&self.terminal.options, notification.text(Field::Transaction).unwrap_or_default());
        let allowed = if options.one_way { mms::NO } else { mms::YES };
        let respond = |status: u8| {
            Pdu::new(Kind::NOTIFY_RESP, Some(transaction))
                .with(Field::Status, status)
                .with(Field::ReportAllowed, allowed)
        };
        let tell = async |pdu: Pdu| self.tell(relay, mms::MEDIA_TYPE, pdu.write()).await;
        let size = notification.number(Field::Size).unwrap_or(0);
        if size > options.max_file_size.min(mms::MAX_SIZE) {
            self.terminal.count("pushes that are too long");
            return tell(respond(status::REJECTED)).await;
        } else if size > MAX_IMMEDIATE {
            tell(respond(status::DEFERRED)).await?;
        }
        let Some(message) = self
            .terminal
            .closing
            .run_until_cancelled(self.retrieve(&notification))
            .await
            .transpose()?
        else {
            return Ok(());
        };
        match self.deliver(transaction, &message).await {
            Ok(_) if size > MAX_IMMEDIATE => {
                tell(
                    Pdu::new(
                        Kind::ACKNOWLEDGE,
                        message.text(Field::Transaction).or(Some(transaction)),
                    )
                    .with(Field::ReportAllowed, allowed),
                )
                .await?
            }
            Ok(_) => tell(respond(status::RETRIEVED)).await?,
            Err(Rejection(_)) => return Ok(()),
        }
        if let Some(id) = message
            .text(Field::MessageId)
            .filter(|_| message.token(Field::ReadReport) == Some(mms::YES) && !options.one_way)
        {
            let to = message.text(Field::From).unwrap_or("anonymous@anonymous.invalid");
            let report = Pdu::new(Kind::READ_REC, None)
                .with(Field::MessageId, id)
                .with(Field::To, to)
                .with(Field::From, "");
            tell(report.with(Field::Date, Value::Date(Utc::now())).with(Field::ReadStatus, 0))
                .await?;
        }
        Ok(())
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
            link::fetch(&url, mms::MAX_SIZE, &self.terminal).await?;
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
