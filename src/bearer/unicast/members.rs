//! A channel's push to each of its members that the broadcast does not reach.

use chrono::{TimeDelta, Utc};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc;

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
        let mut outcomes = errands.try_buffer_unordered(limits::MEMBERS_AT_ONCE.get()).boxed();
        // The errands never wait for the record, since one may hold the connection that it needs.
        let (tell, told) = mpsc::unbounded_channel();
        let carry = async move {
            while let Some(outcome) = outcomes.next().await {
                let _ = outcome.transpose().map(|outcome| tell.send(outcome));
            }
            Ok(())
        };
        let ((), (tried, missed)) = tokio::try_join!(carry, self.record(told, delivery))?;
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

    /// Stores outcomes as they come. Returns how many members were tried, and how many of those missed.
    async fn record(
        &self,
        mut told: mpsc::UnboundedReceiver<Result<MemberOutcome, StoreError>>,
        Delivery { cargo, progress, .. }: Delivery<'_>,
    ) -> Result<(usize, usize), StoreError> {
        let (mut tried, mut missed, mut news) = (0, 0, Vec::new());
        while told.recv_many(&mut news, PAGE as usize).await > 0 {
            let outcomes = news.drain(..).collect::<Result<Vec<_>, _>>()?;
            tried += outcomes.len();
            missed += outcomes.iter().filter(|outcome| outcome.bearer.is_none()).count();
            if tried > missed {
                progress.set_doubt(true);
            }
            self.directory.store.note_members(&cargo.push.id, &outcomes).await?;
        }
        Ok((tried, missed))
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
