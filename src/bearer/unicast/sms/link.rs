//! The SMPP connection to one SMS centre.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use rusmpp::pdus::DeliverSmResp;
use rusmpp::{CommandStatus, Pdu};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use crate::bearer::unicast::directory::Directory;
use crate::config::SmsConfig;
use crate::net::smpp::{Connection, Incoming};
use crate::net::tcp::{self, Backoff};
use crate::net::tls;
use crate::proto::smpp::{self, Receipt};
use crate::store::SmsPart;

/// How long the centre has for any answer.
const PATIENCE: Duration = Duration::from_secs(30);

pub(super) struct Order {
    pub(super) pdu: Pdu,
    /// If a receipt is wanted.
    pub(super) part: Option<SmsPart>,
    /// For the command status. It is dropped if the link breaks first.
    pub(super) reply: oneshot::Sender<u32>,
}

pub(super) struct Link {
    pub(super) config: SmsConfig,
    pub(super) trust: watch::Receiver<Option<Arc<rustls::ClientConfig>>>,
    /// The latest receipts for no known message, as one can overtake the answer that has its ID.
    pub(super) early: VecDeque<Receipt>,
    pub(super) directory: Arc<Directory>,
    pub(super) health: crate::net::Health,
    pub(super) orders: mpsc::Receiver<Order>,
    pub(super) trouble: watch::Sender<Option<String>>,
    pub(super) leaving: CancellationToken,
}

impl Link {
    /// Runs until it has unbound.
    pub(super) async fn run(mut self) {
        let mut backoff = Backoff::default();
        loop {
            let began = Instant::now();
            let result = self.serve().await;
            let Some(trouble) = result.err().filter(|_| !self.leaving.is_cancelled()) else {
                return;
            };
            self.health.set_trouble(Some(trouble.clone()));
            if self.trouble.send_replace(Some(trouble.clone())).as_ref() != Some(&trouble) {
                tracing::warn!(centre = self.config.name, "{trouble}");
            }
            if began.elapsed() > PATIENCE {
                backoff.reset();
            }
            backoff.wait().await;
        }
    }

    async fn bind(&self) -> Result<Connection, String> {
        let SmsConfig { smsc, system_id, secret, system_type, is_transceiver, .. } = &self.config;
        let host = smsc.rsplit_once(':').map_or("", |(host, _)| host);
        let trust = self.trust.borrow().clone();
        let mut connection =
            Connection::new(tls::connect(tcp::connect(smsc).await?, trust, host).await?);
        let sequence =
            connection.request(smpp::bind(system_id, secret, system_type, *is_transceiver)).await?;
        loop {
            match connection.receive().await? {
                Incoming::Response { sequence: its, status: 0, .. } if its == sequence => {
                    return Ok(connection);
                }
                Incoming::Response { status, .. } => {
                    return Err(format!(
                        "it refused the bind with the status {status:#04x}; check system_id and secret"
                    ));
                }
                Incoming::Request(..) => {}
            }
        }
    }

    async fn serve(&mut self) -> Result<(), String> {
        let silent = || format!("it gave no answer in {PATIENCE:?}");
        let mut connection = timeout(PATIENCE, self.bind()).await.map_err(|_| silent())??;
        tracing::info!(centre = self.config.name, "bound");
        self.early.clear();
        self.health.set_trouble(None);
        self.trouble.send_replace(None);
        self.directory.ring_all();
        // By sequence number, and so with the oldest first. An enquiry has no order.
        let mut open = BTreeMap::<u32, (Instant, Option<Order>)>::new();
        let mut enquiry = Instant::now() + self.config.enquire_link;
        let mut unbind = None;
        loop {
            let overdue = open.first_key_value().map(|(_, (sent, _))| *sent + PATIENCE);
            tokio::select! {
                biased;
                incoming = connection.receive() => match incoming? {
                    Incoming::Response { sequence, .. } if unbind == Some(sequence) => return Ok(()),
                    Incoming::Response { sequence, status, message_id } => {
                        if let Some((_, Some(order))) = open.remove(&sequence) {
                            self.take_answer(order, status, &message_id).await;
                        }
                    }
                    Incoming::Request(sequence, Pdu::DeliverSm(deliver)) => {
                        let status = self.take_receipt(Receipt::read(&deliver, self.config.receipt_ids)).await;
                        connection.respond(sequence, status, DeliverSmResp::default().into()).await?;
                    }
                    // It has no response.
                    Incoming::Request(_, Pdu::AlertNotification(_)) => {}
                    Incoming::Request(sequence, _) => connection.respond(sequence, CommandStatus::EsmeRinvcmdid, Pdu::GenericNack).await?,
                },
                () = self.leaving.cancelled(), if unbind.is_none() => unbind = Some(connection.request(Pdu::Unbind).await?),
                () = sleep_until(overdue.unwrap_or(enquiry)), if overdue.is_some() => return Err(silent()),
                () = sleep_until(enquiry) => {
                    enquiry = Instant::now() + self.config.enquire_link;
                    open.insert(connection.request(Pdu::EnquireLink).await?, (Instant::now(), None));
                }
                Some(order) = self.orders.recv(), if unbind.is_none() => if !order.reply.is_closed() {
                    self.directory.store.await_lease().await;
                    open.insert(connection.request(order.pdu.clone()).await?, (Instant::now(), Some(order)));
                },
            }
        }
    }

    /// The ID is stored before anything more is read, as the receipt may be next.
    async fn take_answer(
        &mut self,
        Order { part, reply, .. }: Order,
        status: u32,
        message_id: &str,
    ) {
        if let Some(part) = part.filter(|_| status == 0) {
            let id = smpp::plain_id(message_id);
            if let Err(error) =
                self.directory.store.await_receipt(&part, &self.config.name, &id).await
            {
                tracing::error!(push = %part.push, "its receipt will be missed, as the store failed: {error}");
            }
            let early = self
                .early
                .iter()
                .position(|receipt| receipt.message_id == id)
                .and_then(|at| self.early.remove(at));
            self.take_receipt(early).await;
        }
        let _ = reply.send(status); // the push may have ended
    }

    /// A receipt is acknowledged once it is stored. A message from a terminal is dropped.
    async fn take_receipt(&mut self, receipt: Option<Receipt>) -> CommandStatus {
        let Some(receipt) = receipt else { return CommandStatus::EsmeRok };
        match self.directory.store.take_receipt(&self.config.name, &receipt).await {
            Ok(Some(number)) => self.directory.bell(&number.as_str()).notify_waiters(),
            Ok(None) => {
                self.early.truncate(4 * self.config.window);
                self.early.push_front(receipt);
            }
            Err(_) => return CommandStatus::EsmeRxTAppn,
        }
        CommandStatus::EsmeRok
    }
}
