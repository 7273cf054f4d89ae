//! What recipients say of a message, and the reports that its sender gets (X.S0016-312 §3.2.4-8).

use chrono::Utc;

use crate::gateway::{Core, Refusal};
use crate::proto::mms::{self, Field, Kind, Party, Pdu, Value, status};
use crate::proto::pap::Address;
use crate::proto::sip::Aor;
use crate::store::{MmsAnswer, Protocol, PushState, Ticketed};

/// Takes an M-NotifyResp.ind, M-Acknowledge.ind or M-Read-Rec.ind. It returns the one of `aliases`
/// whose copy that is about, if any has one.
pub(crate) async fn take_answer(
    core: &Core,
    aliases: &[Aor],
    pdu: &Pdu,
) -> Result<Option<Aor>, Refusal> {
    let is_read = pdu.kind() == Some(Kind::READ_REC);
    let id =
        pdu.text(if is_read { Field::MessageId } else { Field::Transaction }).unwrap_or_default();
    let copies = core.store.submission(None, Protocol::Mms, id).await?;
    let copy_of =
        |user| copies.iter().find(|copy| copy.record.push.address == Some(Address::of_user(user)));
    let Some((user, Ticketed { record, .. })) =
        aliases.iter().find_map(|user| Some((user, copy_of(user)?)))
    else {
        return Ok(None);
    };
    if !is_read {
        let status = if pdu.kind() == Some(Kind::ACKNOWLEDGE) {
            Some(status::RETRIEVED)
        } else {
            pdu.token(Field::Status)
        };
        let status = status.ok_or_else(|| Refusal::Invalid("it has no X-Mms-Status".into()))?;
        let may_report = pdu.token(Field::ReportAllowed) != Some(mms::NO);
        core.store.put_mms_answer(&record.push.id, MmsAnswer { status, may_report }).await?;
    } else if let Some(originator) = core.store.awaits_reading(id).await? {
        let report = Pdu::new(Kind::READ_ORIG, None)
            .with(Field::MessageId, id)
            .with(Field::To, &*Party::User(originator.clone()).to_string())
            .with(Field::From, &*Party::User(user.clone()).to_string())
            .with(Field::Date, Value::Date(Utc::now()))
            .with(Field::ReadStatus, pdu.token(Field::ReadStatus).unwrap_or(0));
        super::post(core, &originator, &format!("read {}", record.push.id), &report, None).await?;
    }
    Ok(Some(user.clone()))
}

/// For a copy that has ended, and whose sender has asked.
pub(crate) async fn report_delivery(
    core: &Core,
    Ticketed { record, ticket, .. }: Ticketed,
) -> Result<(), Refusal> {
    let answer = core.store.mms_answer(&record.push.id).await?;
    let originator = ticket.notify.and_then(|url| url.as_str().parse::<Aor>().ok());
    let Some(originator) =
        originator.filter(|_| answer.as_ref().is_none_or(|answer| answer.may_report))
    else {
        return Ok(());
    };
    let status = match (record.state, answer) {
        (PushState::Delivered | PushState::Aborted, Some(answer))
            if answer.status != status::DEFERRED =>
        {
            answer.status
        }
        (PushState::Delivered, _) => status::RETRIEVED,
        (PushState::Aborted, _) => status::REJECTED,
        (PushState::Expired, _) => status::EXPIRED,
        _ => status::INDETERMINATE,
    };
    let report = Pdu::new(Kind::DELIVERY, None)
        .with(Field::MessageId, &*ticket.reference)
        .with(Field::To, &*ticket.address)
        .with(Field::Date, Value::Date(record.ended_at.unwrap_or_default()))
        .with(Field::Status, status);
    super::post(core, &originator, &format!("delivery {}", record.push.id), &report, None).await
}
