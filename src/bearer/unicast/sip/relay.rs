//! The MMS relay's MESSAGEs (X.S0016-312 §3.2).

use std::sync::Arc;
use std::time::Duration;

use chrono::{TimeDelta, Utc};
use tokio::io::AsyncReadExt;
use tokio::sync::OwnedMutexGuard;
use tokio::task::JoinHandle;

use super::Agent;
use crate::bearer::unicast::errand::{Attempt, Errand};
use crate::bearer::unicast::hub::Carriers;
use crate::config::Carrier;
use crate::gateway::{Refusal, Setup};
use crate::mms as relay;
use crate::net::sip::Incoming;
use crate::proto::limits;
use crate::proto::mime::Headers;
use crate::proto::mms::carriage::{self, Standing};
use crate::proto::mms::{self, Field, Kind, Party, Pdu, Value, status};
use crate::proto::pap::{Address, Code};
use crate::proto::push::{Message, Rejection};
use crate::proto::sip::push::Reference;
use crate::proto::sip::roster::User;
use crate::proto::sip::{Aor, Request, field};
use crate::store::{MmsAnswer, Verdict};

/// How long a message can still be fetched after it is acknowledged, for the user's other terminals.
const AFTERWARDS: TimeDelta = TimeDelta::minutes(10);

impl Agent {
    fn relayed(&self, aor: &Aor, user: &User, (content_type, body): (String, Vec<u8>)) -> Request {
        let mut request = self.request("MESSAGE", aor.as_str(), aor).with_body(&content_type, body);
        if let Some(registrar) = user
            .registrar
            .as_ref()
            .filter(|uri| uri.starts_with("sip") && !uri.contains([' ', '>']))
        {
            let loose = if field::parameter(registrar, "lr").is_some() { "" } else { ";lr" };
            request.set("Route", &format!("<{registrar}{loose}>"));
        }
        request
    }

    /// §3.2.1.1.5 and §3.2.2. The task ends with the user's answer.
    pub(super) fn tell(
        &self,
        setup: &Setup,
        aor: &Aor,
        user: &User,
        standing: &Standing,
        turn: Option<OwnedMutexGuard<()>>,
    ) -> JoinHandle<()> {
        let mut request = self.relayed(aor, user, standing.write());
        if let Some(secret) = &user.upload {
            let seconds = ((user.until - Utc::now()).num_milliseconds() + 500) / 1000;
            request.set(
                "Call-Info",
                &format!(
                    "<{}>;purpose=ci-uri;expiration={seconds}",
                    relay::upload_url(setup, secret)
                ),
            );
        }
        let endpoint = Arc::clone(&self.endpoint);
        tokio::spawn(async move {
            let _turn = match turn {
                Some(turn) => turn,
                None => endpoint.turn(&request.uri).await,
            };
            let _ = endpoint.ask(&request).await; // the next registration tells it again
        })
    }

    /// Tells a registered user who has become a subscriber, or has ceased to be one.
    pub(super) async fn review_standing(&self, setup: &Setup, aor: &Aor, user: &User) {
        let is_subscriber =
            user.registrar.is_some() && setup.config.mms.as_ref().is_some_and(|mms| mms.has(aor));
        let set = |user: &mut User| user.upload = is_subscriber.then(crate::net::random_hex::<16>);
        if is_subscriber != user.upload.is_some()
            && let Ok(((), user)) = self.change(aor, set).await
        {
            self.tell(
                setup,
                aor,
                &user,
                &if is_subscriber {
                    Standing::Registered
                } else {
                    Standing::Terminated("admin".into())
                },
                None,
            );
        }
    }

    /// A terminal that has just started knows nothing of what it had put off, so it is told again.
    pub(super) async fn renew_notifications(&self, setup: &Setup, aor: &Aor) {
        if setup.config.mms.as_ref().is_some_and(|mms| mms.has(aor))
            && let Err(error) = self.directory.store.forget_deferrals(&Address::of_user(aor)).await
        {
            tracing::error!("cannot renew a subscriber's notifications: {error}");
        }
    }

    pub(super) fn take_message(self: &Arc<Self>, incoming: Incoming) {
        let (agent, places) = (Arc::clone(self), self.relaying.clone());
        self.endpoint.spawn(async move {
            if let Ok(_place) = tokio::time::timeout(Duration::from_secs(5), places.take()).await {
                agent.take_pdu(incoming).await;
            }
        });
    }

    /// §3.3: a subscriber is who the core says.
    async fn take_pdu(&self, incoming: Incoming) {
        let Some(core) = self.core().await else { return };
        let (setup, Request { headers, body, .. }) = (core.setup(), &incoming.request);
        let content_type = headers.get("Content-Type").unwrap_or_default();
        let Some(config) = setup.config.mms.as_ref().filter(|_| carriage::is_mms(content_type))
        else {
            let response = incoming
                .response(415)
                .with("Accept", if setup.config.mms.is_some() { mms::MEDIA_TYPE } else { "" });
            return incoming.answer_with(&response);
        };
        let aliases: Vec<_> = headers.asserted().collect();
        let Some(sender) = aliases.iter().find(|aor| config.has(aor)) else {
            return incoming.refuse(403, "no subscriber's identity is asserted");
        };
        let pdu = match carriage::read(content_type, body) {
            Ok(pdu) => pdu,
            Err(fault) => return incoming.refuse(400, fault),
        };
        let transaction = pdu.text(Field::Transaction).map(str::len);
        match pdu.kind() {
            Some(Kind::SEND_REQ) if transaction > Some(limits::MMS_TRANSACTION.get()) => {
                incoming.refuse(400, "its transaction ID is too long (limits.mms_transaction)");
            }
            Some(Kind::SEND_REQ) if transaction.is_some() => {
                let confirmation = relay::submit(&core, sender, &aliases, pdu).await;
                incoming.answer(200);
                if let Err(refusal) = relay::confirm(&core, sender, &confirmation).await {
                    tracing::error!("cannot confirm a multimedia message: {refusal}");
                }
            }
            Some(Kind::NOTIFY_RESP | Kind::ACKNOWLEDGE | Kind::READ_REC) => {
                match relay::take_answer(&core, &aliases, &pdu).await {
                    Ok(Some(user)) => {
                        incoming.answer(200);
                        self.ring(&user);
                    }
                    Ok(None) => incoming.refuse(404, "the subscriber has no such message"),
                    Err(Refusal::Invalid(why)) => incoming.refuse(400, why),
                    Err(refusal) => {
                        tracing::error!("cannot store what a subscriber says: {refusal}")
                    }
                }
            }
            _ => incoming.refuse(400, "this is no PDU for a relay, or it lacks its transaction ID"),
        }
    }

    /// Carries a message or a report of the relay's.
    pub(super) async fn relay(
        &self,
        errand: &Errand<'_>,
        carriers: &Carriers,
        aor: &Aor,
    ) -> Attempt {
        let (parcel, is_message) = (errand.parcel, errand.method.needs_confirmation());
        if is_message && let Some(attempt) = self.answered(errand).await {
            return attempt;
        } else if self
            .core()
            .await
            .is_some_and(|core| core.setup().config.mms.as_ref().is_none_or(|mms| !mms.has(aor)))
        {
            return Attempt::Ended(Verdict::failure(
                Code::ADDRESS_NOT_FOUND,
                "the recipient is no MMS subscriber any more",
            ));
        }
        let user = match self.reachable(aor).await {
            Ok(user) => user,
            Err(cause) => return Attempt::Absent(cause),
        };
        let turn = self.endpoint.turn(aor.as_str()).await;
        let request = match is_message {
            true => self.notification(errand, carriers, aor, &user).await,
            false => {
                Ok(self.relayed(aor, &user, (mms::MEDIA_TYPE.into(), parcel.message.body.clone())))
            }
        };
        let request = match request {
            Ok(request) => request,
            Err(cause) => return Attempt::Absent(cause),
        };
        match self.endpoint.ask(&request).await {
            Ok(response) if response.is_success() && !is_message => {
                return Attempt::done(Carrier::Sip, false);
            }
            Ok(response) if response.is_success() => drop(turn),
            // Only a PDU rejects a message. All else is tried again until it expires.
            other => {
                return Attempt::Absent(other.map_or_else(
                    |failure| failure.to_string(),
                    |response| format!("the SIP answer was {response}"),
                ));
            }
        }
        errand.explain("the recipient has been notified".into());
        let answer = async {
            loop {
                let rung = self.directory.bell(aor).notified();
                let has_left = matches!(self.directory.store.sip_user(aor).await, Ok(None));
                match self.answered(errand).await {
                    None if !has_left => rung.await,
                    attempt => return attempt,
                }
            }
        };
        let answer = tokio::time::timeout(2 * self.endpoint.patience(), answer).await;
        answer.ok().flatten().unwrap_or(Attempt::Absent("the recipient has not fetched it".into()))
    }

    /// What the recipient's M-NotifyResp.ind or M-Acknowledge.ind comes to.
    async fn answered(&self, errand: &Errand<'_>) -> Option<Attempt> {
        let (store, id) = (&self.directory.store, &errand.parcel.push.id);
        let MmsAnswer { status, .. } = store.mms_answer(id).await.ok()??;
        if status == status::DEFERRED {
            return Some(Attempt::Absent("the recipient will fetch it later".into()));
        }
        let _ = store.link(id, Utc::now() + AFTERWARDS).await; // or it is kept until it would have expired
        Some(match status {
            status::RETRIEVED | status::FORWARDED => Attempt::done(Carrier::Sip, true),
            status::UNRECOGNISED => Attempt::rejected(Rejection::UNKNOWN_TYPE),
            _ => Attempt::rejected(Rejection::REFUSED),
        })
    }

    /// §3.2.4.3. It holds the content if that fits, and if the recipient misses no header by that.
    async fn notification(
        &self,
        errand: &Errand<'_>,
        carriers: &Carriers,
        aor: &Aor,
        user: &User,
    ) -> Result<Request, String> {
        let (parcel, until, mut start) =
            (errand.parcel, errand.valid_until, errand.parcel.message.body.clone());
        if !parcel.is_whole {
            let read = async {
                tokio::fs::File::open(parcel.content)
                    .await?
                    .take(limits::MMS_HEAD.wide())
                    .read_to_end(&mut start)
                    .await
            };
            read.await.map_err(|error| error.to_string())?;
        }
        let message = Pdu::read(&start).map_err(|fault| {
            match parcel.is_whole || start.len() < limits::MMS_HEAD.get() {
                true => fault.to_string(),
                false => format!("{fault}, or its headers are over {}", limits::MMS_HEAD),
            }
        })?;
        let seconds = (until - Utc::now()).num_seconds().clamp(1, u32::MAX.into()) as u32;
        let sender = message.text(Field::From).and_then(|from| {
            if let Ok(Party::User(aor)) = from.parse() { Some(aor) } else { None }
        });
        let enclose = |content: &Message, room: usize| {
            let pdu = summary(&message, room)
                .with(Field::Size, Value::Number(parcel.push.size))
                .with(Field::Expiry, Value::Delay(seconds))
                .with(Field::Location, &*format!("cid:{}", carriage::CONTENT_ID));
            let mut request = self
                .relayed(aor, user, carriage::write(&pdu, content))
                .with("Date", &field::date(Utc::now()))
                .with("Expires", &seconds.to_string());
            let from = sender.as_ref().map_or("sip:anonymous@anonymous.invalid", Aor::as_str);
            request.set("From", &format!("<{from}>;tag={}", crate::net::random_hex::<5>()));
            request.set("Reply-To", &format!("<{}>", self.config.identity(Some(aor))));
            pdu.text(Field::Subject).inspect(|subject| request.set("Subject", subject));
            request
        };
        let is_plain = message
            .texts(Field::To)
            .chain(message.texts(Field::Cc))
            .map(str::parse)
            .eq([Ok(Party::User(aor.clone()))])
            && message.token(Field::ReadReport) != Some(mms::YES)
            && message.token(Field::Priority).is_none_or(|priority| priority == 1);
        let content_type = message.content_type.clone().unwrap_or_default();
        if parcel.is_whole && is_plain && !Reference::is_type(&content_type) {
            let content =
                Message { content_type, body: message.body.clone(), ..Message::default() };
            let direct = enclose(&content, usize::MAX);
            if self.fits(&direct) {
                return Ok(direct);
            }
        }
        let url = parcel
            .url(carriers, until)
            .await
            .map_err(|verdict| verdict.reason.unwrap_or_default())?;
        let headers = Headers::default().with("Content-Type", mms::MEDIA_TYPE);
        let link = Reference { url, headers }.write(parcel.push.size, until);
        let rooms = std::iter::successors(Some(limits::MMS_TEXT.get()), |room| Some(room * 3 / 4));
        let mut forms = rooms.take_while(|&room| room > 0).map(|room| enclose(&link, room));
        Ok(forms.find(|request| self.fits(request)).unwrap_or_else(|| enclose(&link, 0)))
    }
}

/// What a notification says of a message. The sender's own words have `room` bytes each, since the
/// message has them whole.
fn summary(message: &Pdu, room: usize) -> Pdu {
    let subject = message.text(Field::Subject).map(|text| &text[..text.floor_char_boundary(room)]);
    let class = match message.text(Field::Class).filter(|name| name.len() <= room) {
        Some(name) => Value::from(name),
        None => message.token(Field::Class).unwrap_or(0).into(),
    };
    Pdu::new(Kind::NOTIFICATION, message.text(Field::Transaction))
        .with_those_of(message, &[Field::From])
        .with_any(Field::Subject, subject.filter(|text| !text.is_empty()))
        .with_any(Field::DeliveryReport, message.token(Field::DeliveryReport))
        .with(Field::Class, class)
}
