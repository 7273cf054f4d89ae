//! The `[cbs]` bearer: Push over cell broadcast (Push OTA 2.3 §10.4).

mod account;
mod centres;
mod controller;
mod desk;
mod ecbe;

use std::sync::Arc;
use std::time::Duration;

use chrono::Utc;
use futures_util::future::BoxFuture;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::wsp_push;
use crate::config::CbsConfig;
use crate::gateway::bearer::{Cargo, Delivery, Outcome, Subject};
use crate::gateway::{Bearer, Refusal};
use crate::net::sleep_until;
use crate::proto::cbs::{
    Board, Broadcast, Category, Cell, CellMessage, Interface, Period, Phase, Serial,
};
use crate::proto::mbms::metadata::Fragment;
use crate::proto::pap::{Address, Method};
use crate::proto::push::Message;
use crate::proto::push::registration::{Access, ConnectionProfile};
use crate::proto::schedule::Priority;
use crate::proto::time::Time;
use crate::proto::wap::wsp;
use crate::store::{Push, PushId, Timing};
pub(super) use centres::{Centres, Prepared};
use desk::{Desk, Watch};

/// Up to this, content is taken in so that its refusal can give its size.
const MAX_UPLOAD: u64 = 16 << 20;
/// How long an outcome waits for answers that are on their way.
const SETTLING: Duration = Duration::from_secs(1);
const SERIAL_RETRY: Duration = Duration::from_secs(60);

pub(super) struct CbsBearer {
    config: CbsConfig,
    desk: Arc<Desk>,
    closed: CancellationToken,
}

impl CbsBearer {
    pub(super) fn open(config: &CbsConfig, centres: &Centres) -> Self {
        Self {
            config: config.clone(),
            desk: Arc::clone(&centres.desk),
            closed: CancellationToken::new(),
        }
    }

    async fn pages(&self, cargo: Cargo<'_>) -> Result<Vec<Vec<u8>>, Refusal> {
        let (message, len) = wsp_push::message(cargo).await?;
        // A page has no length, so without this one its padding would pass for content.
        let head = |len: u64| {
            let headers = message.headers.clone().with("Content-Length", &len.to_string());
            let empty =
                Message { content_type: message.content_type.clone(), headers, body: Vec::new() };
            wsp::write_unit_push(1, &empty, self.config.wsp_version)
        };
        let capacity = self.config.ports.capacity() as u64;
        let fits = |len: &u64| head(*len).len() as u64 + len <= capacity;
        if fits(&len) {
            return Ok(self.config.ports.paginate(&[head(len), message.body].concat()));
        }
        let compiled = if len == cargo.push.size {
            String::new()
        } else {
            format!(", and {len} once compiled")
        };
        Err(Refusal::TooLarge(format!(
            "the content is {} bytes{compiled}; with its headers, the limit of cell broadcast is {} (of {capacity} in all)",
            cargo.push.size,
            (0..capacity).rfind(fits).unwrap_or(0),
        )))
    }

    /// The cells and the centres for the whole channel, or for one area of it.
    fn aim(&self, address: Option<&Address>) -> Result<(Vec<Cell>, Vec<String>), Refusal> {
        let area = address
            .map(|address| address.value.parse::<Cell>())
            .transpose()
            .map_err(|error| Refusal::NoAddress(error.to_string()))?;
        let cells: Vec<_> = self
            .config
            .cells
            .iter()
            .filter_map(|cell| cell.intersect(area.unwrap_or(Cell::ALL)))
            .collect();
        let centres = self
            .config
            .centres
            .iter()
            .filter(|centre| area.is_none() || centre.interface() == Interface::Cbsp);
        let centres: Vec<_> = centres.map(|centre| centre.name.clone()).collect();
        match area {
            Some(area) if cells.is_empty() => {
                Err(Refusal::NoAddress(format!("{area} is outside the channel's cells")))
            }
            Some(_) if centres.is_empty() => {
                Err(Refusal::NoAddress("osmo-cbc sends to the whole network only".into()))
            }
            _ => Ok((cells, centres)),
        }
    }

    fn ends(&self, Delivery { cargo, until, .. }: Delivery<'_>) -> Time {
        let after = if let Timing::Own { after, .. } = cargo.push.timing { after } else { None };
        until.unwrap_or(after.unwrap_or_default().max(cargo.push.accepted_at) + self.config.expiry)
    }

    /// `None` while no serial number is free.
    async fn plan(&self, delivery: Delivery<'_>) -> Result<Option<Broadcast>, Refusal> {
        let (CbsConfig { id, scope, dcs, period, count, category, .. }, push) =
            (self.config.clone(), delivery.cargo.push);
        let (pages, (cells, centres)) =
            (self.pages(delivery.cargo).await?, self.aim(push.address.as_ref())?);
        // An update of what never went out could look to a terminal like one from the past.
        let mut replaces = push.replaces.as_ref();
        if let Some(old) = replaces {
            replaces = self.find(old).await?.filter(Broadcast::may_have_aired).and(replaces);
        }
        let Some((code, update)) =
            self.desk.store.take_serial(id, &push.id, replaces, Utc::now()).await?
        else {
            return Ok(None);
        };
        let once = push.service.method == Method::OneShot;
        Ok(Some(Broadcast {
            period: Period(period.0.max(pages.len() as u16)),
            message: CellMessage {
                id,
                serial: Serial::new(scope, self.desk.first_code + code, update),
                dcs,
                pages,
            },
            cells,
            category: match delivery.share.priority() {
                Priority::High => Category::High,
                Priority::Medium => category,
                Priority::Low => Category::Background,
            },
            count: delivery.carousel.map_or(if once { 1 } else { count }, |_| u16::MAX),
            once,
            centres,
            replaces: replaces.map(PushId::to_string),
            ends: self.ends(delivery),
            withdrawn: false,
            standings: Default::default(),
        }))
    }

    async fn find(&self, push: &PushId) -> Result<Option<Broadcast>, Refusal> {
        let open = self.desk.state().board.get(push.as_str()).cloned();
        Ok(if open.is_some() { open } else { self.desk.store.broadcast(push).await? })
    }

    /// Puts the push on the board, unless it has been there before and so has an outcome.
    async fn post(&self, delivery: Delivery<'_>) -> Result<Option<Outcome>, Refusal> {
        let Push { id, timing, .. } = delivery.cargo.push;
        let earlier = self
            .find(id)
            .await?
            .filter(|earlier| timing.session().is_none() || Utc::now() < earlier.ends);
        let is_open = self.desk.state().board.get(id.as_str()).is_some();
        match earlier {
            Some(earlier) if is_open && earlier.may_have_aired() => {
                let (_, centres) = self.aim(delivery.cargo.push.address.as_ref())?;
                let resume = |board: &mut Board| {
                    board.set_awaited(id.as_str(), true);
                    board.edit(id.as_str()).map(|broadcast| broadcast.centres = centres)
                };
                self.desk.change(resume).await;
                return Ok(None);
            }
            Some(earlier) if earlier.is_accepted() && delivery.carousel.is_none() => {
                return Ok(Some(Outcome::Sent));
            }
            Some(earlier) if earlier.withdrawn && timing.session().is_none() => {
                return Ok(Some(withdrawn()));
            }
            _ => {}
        }
        loop {
            if Utc::now() >= self.ends(delivery) {
                return Ok(Some(Outcome::Stopped));
            } else if let Some(broadcast) = self.plan(delivery).await? {
                let add = |board: &mut Board| {
                    board.add(id.as_str(), broadcast, Utc::now());
                    board.set_awaited(id.as_str(), true);
                };
                self.desk.change(add).await;
                return Ok(None);
            }
            delivery.progress.remark(
                self.name(),
                Some(
                    "terminals may remember every serial number; waiting for one to come free"
                        .into(),
                ),
            );
            tokio::select! {
                () = delivery.stop.cancelled() => return Ok(Some(Outcome::Stopped)),
                () = self.closed.cancelled() => return Ok(Some(Outcome::Interrupted)),
                () = tokio::time::sleep(SERIAL_RETRY) => {}
            }
        }
    }

    async fn send(&self, delivery: Delivery<'_>) -> Outcome {
        let (id, Delivery { progress, stop, .. }) = (&delivery.cargo.push.id, delivery);
        let mut watch = self.desk.watch(id.as_str());
        match Box::pin(self.post(delivery)).await {
            Ok(None) => {}
            Ok(Some(outcome)) => return outcome,
            Err(refusal) => return Outcome::Failed(refusal.to_string()),
        }

        tokio::select! {
            biased;
            () = self.closed.cancelled() => return Outcome::Interrupted,
            () = stop.cancelled() => {}
            () = self.follow(&mut watch, delivery) => {}
        }
        let seen = watch.look(|board, broadcast| {
            (broadcast.is_accepted(), board.is_refused(broadcast), broadcast.withdrawn)
        });
        let (is_accepted, is_refused, was_withdrawn) = seen.unwrap_or_default();
        if !is_accepted || delivery.carousel.is_some() || stop.is_cancelled() {
            self.desk.change(|board| board.withdraw(id.as_str(), Utc::now())).await;
        }
        let _ = timeout(SETTLING, watch.until(Board::is_settled)).await;
        let account = self
            .account(id)
            .into_iter()
            .chain(self.trouble())
            .reduce(|all, more| format!("{all}; {more}"));
        match watch
            .look(|_, broadcast| (broadcast.is_accepted(), broadcast.may_have_aired()))
            .unwrap_or_default()
        {
            (false, _) if is_refused => return Outcome::Failed(account.unwrap_or_default()),
            (false, _) if was_withdrawn && !stop.is_cancelled() => return withdrawn(),
            (false, true) => progress.note_doubt(),
            (false, false) => {}
            (true, _) => {
                progress.remark(self.name(), account);
                return Outcome::Sent;
            }
        }
        progress.remark(self.name(), account);
        Outcome::Stopped
    }

    /// Until it is accepted, refused or too late; in a carousel, until it no longer repeats.
    async fn follow(
        &self,
        watch: &mut Watch<'_>,
        Delivery { cargo, progress, carousel, .. }: Delivery<'_>,
    ) {
        let mut is_counted = false;
        loop {
            progress.remark(self.name(), self.account(&cargo.push.id));
            let seen = watch.look(|board, broadcast| {
                if broadcast.is_accepted() && !std::mem::replace(&mut is_counted, true) {
                    progress.add_bytes(
                        broadcast.message.pages.iter().map(|page| page.len() as u64).sum(),
                    );
                    progress.note_sent();
                }
                let repeats = carousel.is_some()
                    && broadcast
                        .standings
                        .values()
                        .any(|standing| standing.phase == Phase::Repeating);
                (!board.is_refused(broadcast) && (!is_counted || repeats)).then_some(broadcast.ends)
            });
            let Some(ends) = seen.flatten() else { return };
            tokio::select! {
                () = watch.changed() => {}
                () = sleep_until(ends) => return,
            }
        }
    }

    fn account(&self, push: &PushId) -> Option<String> {
        let state = self.desk.state();
        account::account(&state.board, state.board.get(push.as_str())?)
    }
}

fn withdrawn() -> Outcome {
    Outcome::Failed("it was cancelled or replaced before a controller took it".into())
}

impl Bearer for CbsBearer {
    fn name(&self) -> &'static str {
        CbsConfig::NAME
    }

    fn network(&self) -> Option<&'static str> {
        Some("GSM")
    }

    fn describe(&self, _: &Subject<'_>) -> (ConnectionProfile, Vec<Fragment>) {
        let access = Access::Cbs { message_id: self.config.id.0 };
        (ConnectionProfile { protocol: "OTA-PTM", bearer: "CBS", port: None, access }, Vec::new())
    }

    fn check_size(&self, size: u64) -> Result<(), String> {
        match size {
            ..=MAX_UPLOAD => Ok(()),
            _ => Err(format!(
                "the content is {size} bytes or more; the limit of cell broadcast is {} with the headers",
                self.config.ports.capacity()
            )),
        }
    }

    fn check_address(&self, address: &Address) -> Result<(), Refusal> {
        self.aim(Some(address)).map(drop)
    }

    fn check<'a>(&'a self, cargo: Cargo<'a>) -> BoxFuture<'a, Result<(), Refusal>> {
        Box::pin(async move { self.pages(cargo).await.map(drop) })
    }

    fn keeps_record(&self) -> bool {
        true
    }

    fn trouble(&self) -> Option<String> {
        let state = self.desk.state();
        let troubles = self.config.centres.iter().filter_map(|centre| {
            Some(format!(
                "{}: {}",
                centre.name,
                state.board.centres.get(&centre.name)?.trouble.as_ref()?
            ))
        });
        troubles.reduce(|all, trouble| format!("{all}; {trouble}"))
    }

    fn deliver<'a>(&'a self, delivery: Delivery<'a>) -> BoxFuture<'a, Outcome> {
        Box::pin(self.send(delivery))
    }

    fn withdraw<'a>(&'a self, push: &'a PushId, at: Time) -> BoxFuture<'a, bool> {
        Box::pin(self.desk.change(move |board| {
            let is_live = board.get(push.as_str()).is_some_and(|broadcast| {
                broadcast.standings.values().any(|standing| standing.may_hold())
            });
            board.withdraw(push.as_str(), at) && is_live
        }))
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        self.closed.cancel();
        Box::pin(self.desk.flush())
    }
}
