//! The FLUTE bearers: `[mbms]` (Push OTA 2.3 §10.2) and `[flute]`, which is plain IP.

mod serials;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::sync::{Semaphore, mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;

use crate::config::FluteConfig;
use crate::flute::prepare::{Content, prepare};
use crate::flute::transmitter::{self, Notice, Transmitter};
use crate::gateway::Bearer;
use crate::gateway::bearer::{Delivery, Outcome};
use crate::net::SendSocket;
use crate::proto::flute::fdt::File;
use crate::proto::flute::sender::{self, Object};
use crate::proto::flute::{Fec, Filter, Tuning};
use crate::proto::mbms::sdp::Offer;
use crate::proto::mbms::usd::UserService;
use crate::proto::push::registration::{ConnectionProfile, Fragment};
use crate::proto::push::{ChannelUri, envelope};
use crate::store::Store;

/// How many pushes of each size class are compressed or hashed at once, over all channels. The
/// classes keep a small push from waiting for a large one.
static PREPARING: [Semaphore; 3] = [const { Semaphore::const_new(2) }; 3];
const CLASS_LIMITS: [u64; 2] = [1 << 20, 64 << 20];

pub(super) struct FluteBearer {
    config: FluteConfig,
    session: sender::Config,
    transmitter: Arc<Transmitter>,
    scratch: PathBuf,
    /// Why the socket refuses packets. It closes when the sending thread ends.
    link: watch::Receiver<Option<String>>,
    closed: CancellationToken,
}

pub(super) fn probe(FluteConfig { options, .. }: &FluteConfig) -> Result<(), String> {
    let socket = SendSocket::open(
        options.destination,
        options.interface.as_ref(),
        options.ttl,
        options.dscp,
    );
    socket.map(drop).map_err(|error| error.to_string())
}

impl FluteBearer {
    pub(super) fn open(config: &FluteConfig, store: &Store) -> Result<Self, String> {
        // Each counter has at most one request outstanding.
        let (ask, requests) = mpsc::unbounded_channel();
        let (tell, link) = watch::channel(None);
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
        Ok(Self {
            config: config.clone(),
            session: config.options.session(),
            transmitter,
            scratch: store.scratch(),
            link,
            closed: CancellationToken::new(),
        })
    }

    /// Wraps, compresses and hashes on a blocking thread. Dropping the future breaks that off.
    async fn prepare(
        &self,
        Delivery { push, content, channel, .. }: Delivery<'_>,
    ) -> io::Result<Object> {
        let class = CLASS_LIMITS.iter().filter(|&&limit| push.size > limit).count();
        let _turn = PREPARING[class].acquire().await;
        let head = envelope::head(&push.content_type, &push.headers);
        let file = File {
            location: channel.location_of(&push.name),
            content_type: Some(
                head.as_ref().map_or(&*push.content_type, |_| envelope::MEDIA_TYPE).into(),
            ),
            push_id: Some(push.id.to_string()),
            channel: Some(channel.to_string()),
            ..File::default()
        };
        let content = Content {
            head: head.unwrap_or_default(),
            path: content.into(),
            len: push.size,
            md5: Some(push.md5),
        };
        let (options, scratch) = (self.config.options.clone(), self.scratch.clone());
        let dropped = CancellationToken::new();
        let _guard = dropped.clone().drop_guard();
        let work = move || prepare(file, content, &options, &scratch, &|| dropped.is_cancelled());
        tokio::task::spawn_blocking(work).await?
    }

    async fn send(&self, delivery: Delivery<'_>) -> Outcome {
        let object = tokio::select! {
            biased;
            () = delivery.cancel.cancelled() => return Outcome::Cancelled,
            () = self.closed.cancelled() => return Outcome::Interrupted,
            prepared = Box::pin(self.prepare(delivery)) => match prepared {
                Ok(object) => object,
                Err(error) => return Outcome::Failed(format!("cannot prepare the content: {error}")),
            },
        };
        let total = object.len * u64::from(self.config.options.repeat);
        delivery.progress.track(Arc::clone(&object.progress), total);
        let (reply, mut outcome) = oneshot::channel();
        let handle = self.transmitter.add(object, move |outcome| drop(reply.send(outcome)));
        let outcome = match delivery.cancel.run_until_cancelled(&mut outcome).await {
            Some(outcome) => outcome,
            None => {
                self.transmitter.cancel(handle);
                outcome.await
            }
        };
        match outcome {
            Ok(transmitter::Outcome::Sent) => Outcome::Sent,
            Ok(transmitter::Outcome::Cancelled) => Outcome::Cancelled,
            Ok(transmitter::Outcome::Failed(cause)) => Outcome::Failed(cause),
            Ok(transmitter::Outcome::Interrupted) | Err(_) => Outcome::Interrupted,
        }
    }
}

impl Bearer for FluteBearer {
    fn name(&self) -> &'static str {
        if self.config.options.mbms { "mbms" } else { "flute" }
    }

    fn profile(&self, channel: &ChannelUri, title: &str) -> ConnectionProfile {
        let FluteConfig { options, tmgi } = &self.config;
        let (destination, source) = (options.destination, self.transmitter.source());
        let offer = Offer {
            title,
            source,
            destination,
            ttl: options.ttl.unwrap_or(1),
            tsi: options.tsi,
            rate: options.rate,
            fec_encoding_id: options.scheme().encoding_id(),
            redundancy: (options.scheme() != Fec::Null)
                .then(|| options.redundancy.unwrap_or_default()),
            tmgi: *tmgi,
        };
        let sdp = Fragment {
            location: channel.join(if options.mbms { "sdp" } else { "sdp?bearer=flute" }),
            text: offer.write(),
        };
        let service = UserService { id: &channel.to_string(), name: title, sdp_uri: &sdp.location };
        let filter = Filter { tsi: Some(options.tsi), source: Some(source) };
        ConnectionProfile {
            protocol: "OTA-PTM",
            bearer: if options.mbms { "MBMS" } else { "FLUTE" },
            port: Some(destination.port()),
            usd: options
                .mbms
                .then(|| Fragment { location: channel.join("usd"), text: service.write() }),
            sdp: Some(sdp),
            session: (!options.mbms).then_some(Tuning { destination, filter }),
        }
    }

    fn check_size(&self, size: u64) -> Result<(), String> {
        self.session.check_len(size).map_err(|error| error.to_string())
    }

    fn trouble(&self) -> Option<String> {
        self.link.borrow().clone()
    }

    fn deliver<'a>(&'a self, delivery: Delivery<'a>) -> BoxFuture<'a, Outcome> {
        Box::pin(self.send(delivery))
    }

    /// Receivers are not told that the session ends: a restart or a reload carries it on.
    fn close(&self) -> BoxFuture<'_, ()> {
        self.closed.cancel();
        self.transmitter.stop();
        let mut link = self.link.clone();
        Box::pin(async move { while link.changed().await.is_ok() {} })
    }
}
