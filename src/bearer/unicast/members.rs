//! A channel's push to each of its members that the broadcast does not reach.

use chrono::{TimeDelta, Utc};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::UnicastBearer;
use super::errand::{Errand, Trail};
use super::parcel::Parcel;
use crate::gateway::bearer::{Cargo, Delivery, Outcome};
use crate::gateway::{Bearer, Refusal};
use crate::proto::limits;
use crate::proto::pap::{Address, AddressType, Method};
use crate::store::{MemberOutcome, RecipientState, StoreError};

const PAGE: u32 = 1024;

/// Which members.
#[derive(Clone, Copy, PartialEq)]
enum Audience {
    /// Those that the channel's file lists.
    Listed,
    All,
    /// The registered ones that have not confirmed the broadcast. They could, so nothing less counts.
    Missing,
}

impl UnicastBearer {
    /// To the members that have no broadcast bearer.
    pub(super) async fn at_once(&self, delivery: Delivery<'_>) -> Result<Outcome, Refusal> {
        let (Cargo { push, is_only_way, .. }, store) = (delivery.cargo, &self.directory.store);
        if is_only_way {
            store.enrol_members(push).await?;
        } else if self.config.members.is_empty() {
            return Ok(Outcome::Idle);
        }
        store
            .enrol_listed(
                push,
                &self.config.members.iter().map(Address::to_string).collect::<Vec<_>>(),
            )
            .await?;
        let outcome = self
            .serve(if is_only_way { Audience::All } else { Audience::Listed }, delivery)
            .await?;
        if delivery.carousel.is_some() && outcome != Outcome::Interrupted {
            // Nobody is sent it twice.
            self.closed.run_until_cancelled(delivery.stop.cancelled()).await;
        }
        Ok(outcome)
    }

    pub(super) async fn fall_back(&self, delivery: Delivery<'_>) -> Result<Outcome, Refusal> {
        self.serve(Audience::Missing, delivery).await
    }

    async fn serve(&self, audience: Audience, delivery: Delivery<'_>) -> Result<Outcome, Refusal> {
        let (Delivery { progress, stop, .. }, push, store) =
            (delivery, delivery.cargo.push, &self.directory.store);
        // A member may be sent it again after a restart, or by another of its addresses.
        let parcel =
            Parcel::new(Cargo { is_only_way: false, ..delivery.cargo }, &self.directory).await?;
        let pages = stream::try_unfold(String::new(), move |after: String| async move {
            let page = store.unreached(&push.id, &after, PAGE).await?;
            Ok::<_, StoreError>(
                page.last()
                    .cloned()
                    .map(|last| (stream::iter(page).map(Ok::<String, StoreError>), last)),
            )
        });
        let is_meant = move |member: &str| {
            audience == Audience::All || member.contains('=') == (audience == Audience::Listed)
        };
        let reach = |member: String| {
            let parcel = &parcel;
            async move {
                if is_meant(&member) {
                    Ok::<_, StoreError>(self.reach_member(member, audience, parcel, delivery).await)
                } else {
                    Ok(None)
                }
            }
        };
        let errands = pages.try_flatten().map_ok(reach);
        let mut outcomes = errands
            .try_buffer_unordered(limits::MEMBERS_AT_ONCE.get())
            .boxed()
            .ready_chunks(PAGE as usize);
        let (mut tried, mut missed) = (0, 0);
        while let Some(chunk) = outcomes.next().await {
            let chunk: Vec<_> =
                chunk.into_iter().collect::<Result<Vec<_>, _>>()?.into_iter().flatten().collect();
            store.note_members(&push.id, &chunk).await?;
            tried += chunk.len();
            missed += chunk.iter().filter(|outcome| outcome.bearer.is_none()).count();
            if tried > missed {
                progress.set_doubt(true);
            }
        }
        if self.closed.is_cancelled() {
            return Ok(Outcome::Interrupted);
        }
        let tally = store.push(push.id.as_str()).await?.and_then(|record| record.tally);
        let has_reached = tried > missed
            || (audience == Audience::All
                && tally.is_some_and(|tally| tally.confirmed + tally.sent > 0));
        let remark = (missed > 0).then(|| format!("{missed} of {tried} members were not reached"));
        progress.remark(self.name(), remark.clone());
        Ok(match (has_reached, remark) {
            (true, _) if audience == Audience::All => {
                progress.note_sent();
                Outcome::Sent
            }
            // Beside a broadcast, that alone says whether the push has gone out.
            (true, _) => Outcome::Idle,
            _ if stop.is_cancelled() => Outcome::Stopped,
            (false, Some(remark)) => Outcome::Failed(remark),
            (false, None) => Outcome::Idle,
        })
    }

    /// `None` if the bearer closes first.
    async fn reach_member(
        &self,
        member: String,
        audience: Audience,
        parcel: &Parcel<'_>,
        delivery: Delivery<'_>,
    ) -> Option<MemberOutcome> {
        let address = member
            .parse()
            .unwrap_or_else(|_| Address { kind: AddressType::User, value: member.clone() });
        let trail = Default::default();
        let method = match parcel.push.service.method {
            Method::NotSpecified if audience == Audience::Missing => Method::PreferConfirmed,
            method => method,
        };
        let valid_until = delivery.until.unwrap_or(Utc::now() + TimeDelta::days(1));
        let errand = Errand {
            bearer: self,
            parcel,
            address: &address,
            terminal: Default::default(),
            method,
            valid_until,
            progress: None,
            trail: &trail,
        };
        let sent = (audience != Audience::Missing).then_some(RecipientState::Sent);
        let (state, bearer, reason) =
            match self.run(errand, Some(self.config.patience), delivery.stop).await {
                Err(None) => return None,
                Ok(Ok(carriage)) => (
                    if carriage.is_confirmed { Some(RecipientState::Confirmed) } else { sent },
                    Some(carriage.bearer),
                    None,
                ),
                Err(Some(Trail { offered: Some((carrier, true)), reason, .. })) => {
                    (sent, Some(carrier.as_str()), reason)
                }
                Ok(Err(verdict)) | Err(Some(Trail { rejection: Some(verdict), .. })) => {
                    (Some(RecipientState::Failed), None, verdict.reason)
                }
                Err(Some(Trail { reason, .. })) => {
                    (None, None, reason.or(Some("its time ran out".into())))
                }
            };
        Some(MemberOutcome { member, state, bearer, reason })
    }
}
