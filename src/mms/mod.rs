//! The MMS relay (3GPP2 X.S0016-312), an application of the gateway.
//!
//! Each recipient's copy of a message is a confirmed push of its M-Retrieve.conf, and each report
//! an unconfirmed push. So they wait, expire and outlast restarts as any push does.

mod report;
mod submit;

use std::convert::Infallible;

use chrono::Utc;
use futures_util::stream;

use crate::gateway::{Core, Refusal, Setup, Submission, Target, Wishes};
use crate::proto::mms::{self, Party, Pdu};
use crate::proto::pap::{Address, Dialect, Method};
use crate::proto::push::{FileName, envelope};
use crate::proto::schedule::Priority;
use crate::proto::sip::Aor;
use crate::proto::time::Time;
use crate::store::{Protocol, StoreError, Ticket, Timing};
pub(crate) use report::{report_delivery, take_answer};
pub(crate) use submit::{confirm, submit};

/// Where a subscriber uploads.
pub(crate) fn upload_url(setup: &Setup, secret: &str) -> String {
    format!("{}/mms/{secret}", setup.url.as_str().trim_end_matches('/'))
}

/// The push of a PDU to one party. All that share a `reference` are stored once.
fn submission(to: &Party, reference: &str, method: Method, timing: Timing) -> Submission {
    let (target, wishes) = match to {
        Party::Channel(name) => (Target::channel(name.as_str()), Wishes::default()),
        Party::User(user) => (
            Target { channel: String::new(), address: Some(Address::of_user(user)) },
            Wishes { method, is_relayed: true, ..Wishes::default() },
        ),
    };
    let stem = reference.split(' ').take(2).collect::<Vec<_>>().join("-");
    let name = format!("{stem}.mms")
        .parse()
        .unwrap_or_else(|_| FileName::made_up("message", mms::MEDIA_TYPE));
    let plain = Submission::new(target, name);
    let ticket = Ticket {
        protocol: Protocol::Mms,
        reference: reference.into(),
        address: to.to_string(),
        dialect: Dialect::default(),
        has_quality: false,
        notify: None,
    };
    let headers = plain.headers.clone().with(envelope::APPLICATION_ID, mms::APPLICATION);
    Submission {
        content_type: mms::MEDIA_TYPE.into(),
        headers,
        timing,
        wishes,
        ticket: Some(ticket),
        ..plain
    }
}

async fn store(core: &Core, submissions: Vec<Submission>, pdu: &Pdu) -> Result<(), Refusal> {
    let received =
        core.receive(submissions, stream::iter([Ok::<_, Infallible>(pdu.write().into())])).await?;
    match core.admit(received, None).await {
        Err(Refusal::Store(StoreError::ReferenceTaken)) => Ok(()),
        admitted => admitted.map(drop),
    }
}

/// Sends a PDU that is about a message, until a time or else for as long as a message is kept.
async fn post(
    core: &Core,
    to: &Aor,
    reference: &str,
    pdu: &Pdu,
    until: Option<Time>,
) -> Result<(), Refusal> {
    let before =
        until.or(core.setup().config.mms.as_ref().map(|config| Utc::now() + config.expiry));
    let timing = Timing::Own { after: None, before, priority: Priority::Medium };
    store(
        core,
        vec![submission(&Party::User(to.clone()), reference, Method::Unconfirmed, timing)],
        pdu,
    )
    .await
}
