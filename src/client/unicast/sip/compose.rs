//! Sending a multimedia message (X.S0016-312 §3.2.3).

use std::collections::{HashMap, VecDeque};
use std::path::PathBuf;
use std::time::Duration;

use chrono::{TimeDelta, Utc};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::Agent;
use super::mailbox::Relay;
use crate::client::{Client, ClientError};
use crate::net::{self, http_client, lock};
use crate::proto::limits;
use crate::proto::mime::Headers;
use crate::proto::mms::{self, Field, Kind, Party, Pdu, Value, carriage, response};
use crate::proto::push::{FileName, Message, envelope};
use crate::proto::sip::push::Reference;
use crate::proto::text::printable;
use crate::proto::wap::wsp::multipart;

/// About what the headers of SIP leave of 1,300 bytes.
const MAX_INLINE: usize = 600;
const MAX_FOLLOWED: usize = 1024;
/// How long the relay has to say that the user is registered for MMS.
const GREETING: Duration = Duration::from_secs(10);

/// A multimedia message. An address is like `bob@example.org`, a SIP URI, a number like
/// `+15550100`, or the name of a channel.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Mms {
    /// Its recipients.
    pub to: Vec<String>,
    /// Further ones, whom all can see.
    pub cc: Vec<String>,
    /// Further ones, whom none can see.
    pub bcc: Vec<String>,
    /// Its subject.
    pub subject: Option<String>,
    /// Its first part.
    pub text: Option<String>,
    /// Its other parts, each of the type that its extension suggests.
    pub files: Vec<PathBuf>,
    /// The recipients are not told who has sent it.
    pub hide_sender: bool,
    /// Ask for a report on its delivery to each recipient.
    pub delivery_report: bool,
    /// Ask each recipient for a report on reading it.
    pub read_report: bool,
    /// How long it waits for a recipient. By default, as long as the relay allows.
    pub expiry: Option<Duration>,
}

impl Mms {
    fn request(&self, transaction: &str) -> Result<Pdu, String> {
        let mut pdu = Pdu::new(Kind::SEND_REQ, Some(transaction))
            .with(Field::Date, Value::Date(Utc::now()))
            .with(Field::From, "");
        for (field, addresses) in
            [(Field::To, &self.to), (Field::Cc, &self.cc), (Field::Bcc, &self.bcc)]
        {
            for address in addresses {
                pdu = pdu.with(
                    field,
                    &*address.parse::<Party>().map_err(|error| error.to_string())?.to_string(),
                );
            }
        }
        Ok(pdu
            .with_any(Field::Subject, self.subject.as_deref())
            .with_any(Field::Visibility, self.hide_sender.then_some(mms::HIDE))
            .with_any(Field::DeliveryReport, self.delivery_report.then_some(mms::YES))
            .with_any(Field::ReadReport, self.read_report.then_some(mms::YES))
            .with_any(
                Field::Expiry,
                self.expiry.map(|span| Value::Delay(span.as_secs().try_into().unwrap_or(u32::MAX))),
            ))
    }

    async fn content(&self) -> Result<Message, String> {
        let part = |name: &FileName, content_type: &str, body| Message {
            content_type: content_type.into(),
            headers: Headers::default().with(envelope::LOCATION, &name.encoded().to_string()),
            body,
        };
        let text = self.text.as_ref().map(|text| {
            part(
                &FileName::made_up("text", "text/plain"),
                "text/plain; charset=utf-8",
                text.clone().into(),
            )
        });
        let (mut parts, mut size) = (Vec::from_iter(text), 0);
        for path in &self.files {
            let failed = |error: &dyn std::fmt::Display| format!("{}: {error}", path.display());
            size += tokio::fs::metadata(path).await.map_err(|error| failed(&error))?.len();
            if size > limits::MMS_SIZE.wide() {
                return Err(failed(&format_args!(
                    "a message has at most {} bytes (limits.mms_size)",
                    limits::MMS_SIZE.wide()
                )));
            }
            let name: FileName = path
                .file_name()
                .unwrap_or_default()
                .to_string_lossy()
                .parse()
                .map_err(|error| failed(&error))?;
            parts.push(part(
                &name,
                name.guess_type(),
                tokio::fs::read(path).await.map_err(|error| failed(&error))?,
            ));
        }
        match parts.is_empty() {
            true => Err("it has neither text nor a file".into()),
            false => Ok(Message {
                content_type: multipart::MIXED.into(),
                headers: Headers::default(),
                body: multipart::write(&parts),
            }),
        }
    }
}

/// The messages that this agent has sent.
#[derive(Default)]
pub(super) struct Outbox {
    /// By transaction.
    unconfirmed: HashMap<String, oneshot::Sender<Pdu>>,
    /// The IDs of the latest.
    sent: VecDeque<String>,
}

impl Outbox {
    /// One that nothing waits for is another terminal's, or a repeat.
    pub(super) fn confirm(&mut self, pdu: Pdu) {
        if let Some(waiting) =
            pdu.text(Field::Transaction).and_then(|id| self.unconfirmed.remove(id))
        {
            self.sent.truncate(MAX_FOLLOWED);
            pdu.text(Field::MessageId).inspect(|id| self.sent.push_front((*id).into()));
            let _ = waiting.send(pdu); // it may have given up
        }
    }

    /// Whether it is a report on one of them.
    pub(super) fn follows(&self, pdu: &Pdu) -> bool {
        pdu.text(Field::MessageId).is_some_and(|id| self.sent.iter().any(|sent| sent == id))
    }
}

impl Agent {
    async fn send(&self, message: &Mms) -> Result<String, String> {
        let transaction = net::random_hex::<8>();
        let (request, content) = (message.request(&transaction)?, message.content().await?);
        let standing =
            async { self.relay.subscribe().wait_for(Option::is_some).await.ok()?.clone() };
        let silent = || {
            format!(
                "no MMS relay has answered the registration of {}; has the gateway an [mms] table?",
                self.user
            )
        };
        let relay = timeout(GREETING, standing).await.ok().flatten().ok_or_else(silent)??;
        let (content_type, body) = match carriage::write(&request, &content) {
            small if small.1.len() <= MAX_INLINE => small,
            _ => carriage::write(&request, &self.upload(&relay, &transaction, content).await?),
        };
        let (waiting, confirmed) = oneshot::channel();
        {
            let unconfirmed = &mut lock(&self.outbox).unconfirmed;
            unconfirmed.retain(|_, waiting| !waiting.is_closed());
            unconfirmed.insert(transaction, waiting);
        }
        self.tell(&relay.uri, &content_type, body).await?;
        let confirmation =
            timeout(self.endpoint.patience(), confirmed).await.ok().and_then(Result::ok);
        let confirmation = confirmation.ok_or("the relay has not said whether it has taken it")?;
        match confirmation.token(Field::ResponseStatus) {
            Some(response::OK) => {
                Ok(confirmation.text(Field::MessageId).unwrap_or_default().into())
            }
            status => Err(format!(
                "the relay refuses it: {} (status {:#x})",
                printable(confirmation.text(Field::ResponseText).unwrap_or("no reason")),
                status.unwrap_or(1) | 0x80
            )),
        }
    }

    /// §3.2.3.2. The query keeps it apart from what the user's other terminals upload.
    async fn upload(
        &self,
        relay: &Relay,
        transaction: &str,
        Message { content_type, body, .. }: Message,
    ) -> Result<Message, String> {
        let mut url: url::Url = relay
            .upload
            .as_ref()
            .and_then(|url| url.parse().ok())
            .ok_or("the relay has given no URL for uploads")?;
        url.set_query(Some(url.query().unwrap_or(transaction).to_owned()).as_deref());
        let http = http_client::for_gateway(&url, self.terminal.options.ca_file.as_deref())
            .map_err(|error| error.to_string())?;
        let (size, request) = (
            body.len() as u64,
            http.put(url.clone())
                .header("Content-Type", &content_type)
                .timeout(Duration::from_secs(600)),
        );
        let response = request
            .body(body)
            .send()
            .await
            .map_err(|error| format!("cannot upload it: {}", http_client::cause(&error)))?;
        if !response.status().is_success() {
            return Err(format!("cannot upload it: {}", http_client::refusal(response).await));
        }
        Ok(Reference {
            url: url.into(),
            headers: Headers::default().with("Content-Type", &content_type),
        }
        .write(size, Utc::now() + TimeDelta::hours(1)))
    }
}

impl Client {
    /// Sends a message as the user of the first `sip:` source, and returns its Message-ID once the
    /// relay has stored it. Reports on it come as deliveries that have this ID among their headers.
    pub async fn send_mms(&self, message: &Mms) -> Result<String, ClientError> {
        let agent = lock(&self.terminal.agents).iter().find_map(std::sync::Weak::upgrade);
        agent
            .ok_or_else(|| ClientError::new("MMS needs a sip: source"))?
            .send(message)
            .await
            .map_err(ClientError::new)
    }
}
