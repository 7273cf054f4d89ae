//! The `[cbs]` bearer: Push over cell broadcast (Push OTA 2.3 §10.4).

mod account;
mod centres;
mod controller;
mod delivery;
mod desk;
mod ecbe;

use std::sync::Arc;

use futures_util::future::BoxFuture;

use tokio_util::sync::CancellationToken;

use super::whole;
use crate::config::CbsConfig;
use crate::gateway::bearer::{Cargo, Delivery, Outcome, Subject, Way};
use crate::gateway::{Bearer, Refusal};

use crate::proto::cbs::{Cell, Interface};
use crate::proto::mbms::metadata::Fragment;
use crate::proto::pap::Address;
use crate::proto::push::Message;
use crate::proto::push::registration::{Access, ConnectionProfile};

use crate::proto::time::Time;
use crate::proto::wap::wsp;
use crate::store::PushId;
pub(super) use centres::{Centres, Prepared};
use desk::Desk;

/// Up to this, content is taken in so that its refusal can give its size.
const MAX_UPLOAD: u64 = 16 << 20;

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
        let mut message = whole::message(cargo).await?;
        let is_read = message.body.len() as u64 == cargo.push.size;
        if is_read {
            whole::compact(&mut message, cargo.push)?;
        }
        let len = if is_read { message.body.len() as u64 } else { cargo.push.size };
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
}

impl Bearer for CbsBearer {
    fn name(&self) -> &'static str {
        CbsConfig::NAME
    }

    fn ways<'a>(
        &'a self,
        address: Option<&'a Address>,
    ) -> BoxFuture<'a, Result<Vec<Way>, Refusal>> {
        Box::pin(async move {
            self.aim(address).map(|_| vec![Way::broadcast(self.name(), Some("GSM"))])
        })
    }

    fn describe(&self, _: &Subject<'_>) -> (Vec<ConnectionProfile>, Vec<Fragment>) {
        let access = Access::Cbs { message_id: self.config.id.0 };
        (
            vec![ConnectionProfile { protocol: "OTA-PTM", bearer: "CBS", port: None, access }],
            Vec::new(),
        )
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
