//! Submission (X.S0016-312 §3.2.3).

use chrono::{TimeDelta, Utc};
use sha2::{Digest, Sha256};

use crate::config::MmsConfig;
use crate::gateway::{Core, Refusal, Submission};
use crate::net;
use crate::proto::limits;
use crate::proto::mms::{self, Field, Kind, Party, Pdu, Value, response};
use crate::proto::pap::{Address, Method};
use crate::proto::schedule::Priority;
use crate::proto::sip::Aor;
use crate::proto::sip::push::Reference;
use crate::proto::text::hex;
use crate::store::{Protocol, StoreError, Timing};

/// A user agent that has not had its confirmation by then has stopped waiting.
const CONFIRMING: TimeDelta = TimeDelta::minutes(5);

/// An `X-Mms-Response-Status`, and its text.
struct Denial(u8, String);

impl From<Refusal> for Denial {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Store(error) => error.into(),
            Refusal::Busy(why) => Self(response::TRY_LATER, why),
            other => Self(response::NOT_ACCEPTED, other.to_string()),
        }
    }
}

impl From<StoreError> for Denial {
    fn from(error: StoreError) -> Self {
        tracing::error!("cannot store a multimedia message: {error}");
        Self(response::TRY_LATER, "the relay cannot store it now".into())
    }
}

/// Stores an M-Send.req for all its recipients or for none, and returns the M-Send.conf.
/// `aliases` are all that the core asserts of the sender.
pub(crate) async fn submit(core: &Core, sender: &Aor, aliases: &[Aor], request: Pdu) -> Pdu {
    let answer = Pdu::new(Kind::SEND_CONF, request.text(Field::Transaction));
    match take(core, sender, aliases, request).await {
        Ok(id) => answer.with(Field::ResponseStatus, response::OK).with(Field::MessageId, &*id),
        Err(Denial(status, why)) => answer
            .with(Field::ResponseStatus, status)
            .with(Field::ResponseText, &why[..why.floor_char_boundary(300)]),
    }
}

pub(crate) async fn confirm(core: &Core, sender: &Aor, confirmation: &Pdu) -> Result<(), Refusal> {
    let reference = format!("conf {}", net::random_hex::<10>());
    super::post(core, sender, &reference, confirmation, Some(Utc::now() + CONFIRMING)).await
}

/// Returns the Message-ID.
async fn take(
    core: &Core,
    sender: &Aor,
    aliases: &[Aor],
    mut request: Pdu,
) -> Result<String, Denial> {
    let setup = core.setup();
    let config = setup
        .config
        .mms
        .as_ref()
        .ok_or(Denial(response::DENIED, "there is no MMS service".into()))?;
    let is_own = |from: &str| {
        from.is_empty() || matches!(from.parse(), Ok(Party::User(user)) if aliases.contains(&user))
    };
    if !request.texts(Field::From).all(is_own) {
        return Err(Denial(response::DENIED, "From is not the sender's own address".into()));
    } else if [Field::Subject, Field::To, Field::Cc, Field::Class]
        .iter()
        .flat_map(|&field| request.texts(field))
        .any(|text| text.len() > limits::MMS_TEXT.get())
    {
        return Err(Denial(
            response::NOT_ACCEPTED,
            format!("a header is over {} bytes (limits.mms_text)", limits::MMS_TEXT.get()),
        ));
    }
    take_content(core, config, sender, &mut request).await?;
    // So a request that comes again has the ID that it had.
    let id =
        hex(&Sha256::new().chain_update(sender.as_str()).chain_update(request.write()).finalize()
            [..12]);
    if !core.store.submission(None, Protocol::Mms, &id).await?.is_empty() {
        return Ok(id);
    }
    let copies = copies(core, config, sender, &request, &id).await?;
    core.store.put_mms(&id, sender, request.token(Field::ReadReport) == Some(mms::YES)).await?;
    super::store(core, copies, &for_recipients(request, sender, &id)).await?;
    Ok(id)
}

/// Puts an upload in the place of the reference to it. No other URL is ever fetched.
async fn take_content(
    core: &Core,
    config: &MmsConfig,
    sender: &Aor,
    request: &mut Pdu,
) -> Result<(), Denial> {
    let content_type = request
        .content_type
        .as_deref()
        .ok_or(Denial(response::CORRUPT, "it has no content".into()))?;
    if let Some(Reference { url, headers }) = Reference::read(content_type, &request.body) {
        let missing =
            || Denial(response::NOT_FOUND, "its content is no upload of the sender's".into());
        let secret =
            core.store.sip_user(sender).await?.and_then(|user| user.upload).ok_or_else(missing)?;
        let name =
            url.strip_prefix(&super::upload_url(&core.setup(), &secret)).ok_or_else(missing)?;
        let (uploaded_as, body) = core.store.upload(sender, name).await?.ok_or_else(missing)?;
        (request.content_type, request.body) =
            (Some(headers.get("Content-Type").map_or(uploaded_as, String::from)), body);
    }
    // A recipient would take it for the relay's own link, and believe what it finds there.
    if request.content_type.as_deref().is_some_and(Reference::is_type) {
        return Err(Denial(response::NOT_ACCEPTED, "its content is only a reference".into()));
    }
    match request.body.len() > config.max_size {
        true => Err(Denial(
            response::NOT_ACCEPTED,
            format!("it is over {} bytes (mms.max_size)", config.max_size),
        )),
        false => Ok(()),
    }
}

async fn copies(
    core: &Core,
    config: &MmsConfig,
    sender: &Aor,
    request: &Pdu,
    id: &str,
) -> Result<Vec<Submission>, Denial> {
    let mut parties = Vec::new();
    for address in
        [Field::To, Field::Cc, Field::Bcc].into_iter().flat_map(|field| request.texts(field))
    {
        let party =
            address.parse().map_err(|error| Denial(response::UNRESOLVED, format!("{error}")))?;
        parties.extend((!parties.contains(&party)).then_some(party));
    }
    if parties.is_empty() {
        return Err(Denial(response::UNRESOLVED, "it has no recipient".into()));
    } else if parties.len() > config.recipients as usize {
        return Err(Denial(
            response::NOT_ACCEPTED,
            format!("it has over {} recipients (mms.recipients)", config.recipients),
        ));
    }
    for party in &parties {
        match party {
            Party::User(user) if !config.has(user) => {
                return Err(Denial(response::UNRESOLVED, format!("{party} is no subscriber")));
            }
            Party::User(user)
                if core.store.mailbox(&Address::of_user(user)).await? >= config.mailbox =>
            {
                return Err(Denial(
                    response::TRY_LATER,
                    format!("the mailbox of {party} is full (mms.mailbox)"),
                ));
            }
            Party::Channel(name) if !config.may_broadcast(sender, name) => {
                return Err(Denial(
                    response::DENIED,
                    format!("{party} is no channel that the sender may use"),
                ));
            }
            _ => {}
        }
    }
    let timing = timing(config, request)?;
    let notify = sender
        .as_str()
        .parse()
        .ok()
        .filter(|_| request.token(Field::DeliveryReport) == Some(mms::YES));
    let copy = |party| {
        let mut copy = super::submission(party, id, Method::Confirmed, timing.clone());
        copy.ticket.iter_mut().for_each(|ticket| ticket.notify.clone_from(&notify));
        copy
    };
    Ok(parties.iter().map(copy).collect())
}

fn timing(config: &MmsConfig, request: &Pdu) -> Result<Timing, Denial> {
    let now = Utc::now();
    let after = request.time(Field::DeliveryTime, now).filter(|&time| time > now);
    let (stated, latest) = (request.time(Field::Expiry, now), now + config.expiry);
    let before = stated.map_or(latest, |stated| stated.min(latest));
    let fault = if stated.is_some_and(|stated| stated - now < TimeDelta::seconds(1)) {
        "it would expire at once; give it a later expiry"
    } else if after.is_some_and(|after| after >= latest) {
        "its delivery time is later than the relay keeps a message (mms.expiry)"
    } else if after.is_some_and(|after| after >= before) {
        "its delivery time is not before its expiry"
    } else {
        let priority = match request.token(Field::Priority) {
            Some(0) => Priority::Low,
            Some(2) => Priority::High,
            _ => Priority::Medium,
        };
        return Ok(Timing::Own { after, before: Some(before), priority });
    };
    Err(Denial(response::NOT_ACCEPTED, fault.into()))
}

/// The M-Retrieve.conf, with no blind copy and no sender that is hidden.
fn for_recipients(request: Pdu, sender: &Aor, id: &str) -> Pdu {
    use Field::{Cc, Class, DeliveryReport, Priority, ReadReport, Subject, To};
    let from = Some(Party::User(sender.clone()).to_string())
        .filter(|_| request.token(Field::Visibility) != Some(mms::HIDE));
    let mut message = Pdu::new(Kind::RETRIEVE_CONF, Some(id))
        .with(Field::MessageId, id)
        .with(Field::Date, Value::Date(Utc::now()))
        .with_any(Field::From, from.as_deref())
        .with_those_of(&request, &[To, Cc, Subject, Class, Priority, DeliveryReport, ReadReport]);
    (message.content_type, message.body) = (request.content_type, request.body);
    message
}
