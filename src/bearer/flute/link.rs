//! A sending thread as the async side of the gateway uses it.

use std::net::IpAddr;
use std::sync::Arc;

use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;

use super::serials;
use crate::config::FluteConfig;
use crate::flute::transmitter::{Notice, Outcome, Transmitter};
use crate::proto::flute::sender::{Handle, Object};
use crate::store::Store;

pub(super) struct Link {
    transmitter: Arc<Transmitter>,
    /// Why the socket refuses packets. It closes when the sending thread ends.
    trouble: watch::Receiver<Option<String>>,
}

impl Link {
    pub(super) fn open(config: &FluteConfig, store: &Store) -> Result<Self, String> {
        // Each counter has at most one request outstanding.
        let (ask, requests) = mpsc::unbounded_channel();
        let (tell, trouble) = watch::channel(None);
        let session = config.session();
        let notify = move |notice: Notice<'_>| {
            match notice {
                Notice::SerialsLow(counter) => drop(ask.send(counter)),
                Notice::LinkDown(error) => {
                    tracing::warn!("{session}: cannot send, and will keep trying: {error}");
                    tell.send_replace(Some(format!("cannot send to {session}: {error}")));
                }
                Notice::LinkUp => {
                    tracing::info!("{session}: sending again");
                    tell.send_replace(None);
                }
            }
            true
        };
        let (transmitter, _thread) =
            Transmitter::start(&config.options, notify).map_err(|e| e.to_string())?;
        let transmitter = Arc::new(transmitter);
        tokio::spawn(serials::supply(
            config.session(),
            store.clone(),
            Arc::downgrade(&transmitter),
            requests,
        ));
        Ok(Self { transmitter, trouble })
    }

    pub(super) fn source(&self) -> IpAddr {
        self.transmitter.source()
    }

    pub(super) fn sent_bytes(&self) -> u64 {
        self.transmitter.wire_bytes()
    }

    pub(super) fn trouble(&self) -> Option<String> {
        self.trouble.borrow().clone()
    }

    pub(super) fn add(&self, object: Object) -> Airing<'_> {
        let ((reply, outcome), carousel) = (oneshot::channel(), object.carousel);
        let handle = self.transmitter.add(object, move |outcome| drop(reply.send(outcome)));
        Airing { transmitter: &self.transmitter, handle, outcome, carousel }
    }

    /// Receivers are not told that the session ends: a restart or a reload carries it on.
    pub(super) fn close(&self) -> impl Future<Output = ()> + use<> {
        self.transmitter.stop();
        let mut trouble = self.trouble.clone();
        async move { while trouble.changed().await.is_ok() {} }
    }
}

/// An object on its way out. Dropping this takes it out of its carousel.
pub(super) struct Airing<'a> {
    transmitter: &'a Transmitter,
    handle: Handle,
    outcome: oneshot::Receiver<Outcome>,
    carousel: bool,
}

impl Airing<'_> {
    /// How this turn ended. It is cut short if `stop` fires.
    pub(super) async fn outcome(&mut self, stop: &CancellationToken) -> Outcome {
        let outcome = match stop.run_until_cancelled(&mut self.outcome).await {
            Some(outcome) => outcome,
            None => {
                self.transmitter.cancel(self.handle);
                (&mut self.outcome).await
            }
        };
        outcome.unwrap_or(Outcome::Interrupted)
    }

    pub(super) fn again(&mut self) {
        let reply;
        (reply, self.outcome) = oneshot::channel();
        self.transmitter.again(self.handle, move |outcome| drop(reply.send(outcome)));
    }
}

impl Drop for Airing<'_> {
    fn drop(&mut self) {
        if self.carousel {
            self.transmitter.cancel(self.handle);
        }
    }
}
