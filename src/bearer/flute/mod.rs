//! The FLUTE bearers: `[mbms]` (Push OTA 2.3 §10.2), `[bcast]` (§10.3), and `[flute]` for plain IP.

mod describe;
pub(crate) mod herald;
mod link;
pub(crate) mod repair;
mod serials;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::integrity;
use crate::config::{FluteConfig, RepairKind};
use crate::flute::Flavour;
use crate::flute::prepare::{Content, packed_len, prepare};
use crate::flute::transmitter;
use crate::gateway::Bearer;
use crate::gateway::bearer::{Cargo, Delivery, Outcome, Subject};
use crate::net::{self, SendSocket};
use crate::proto::flute::fdt::File;
use crate::proto::flute::sender::{self, Numbers, Object};
use crate::proto::mbms::metadata::Fragment;
use crate::proto::push::envelope;
use crate::proto::push::registration::ConnectionProfile;
use crate::proto::units::Rate;
use crate::store::{Push, Store, StoreError};
use link::Link;

/// How many pushes of each size class are compressed or hashed at once, over all channels. The
/// classes keep a small push from waiting for a large one.
static PREPARING: [Semaphore; 3] = [const { Semaphore::const_new(2) }; 3];
const CLASS_LIMITS: [u64; 2] = [1 << 20, 64 << 20];

/// The first and the longest wait for room on the disk.
const ROOM_WAITS: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(15)];

pub(super) struct FluteBearer {
    config: FluteConfig,
    session: sender::Config,
    link: Link,
    store: Store,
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
        Ok(Self {
            config: config.clone(),
            session: config.options.session(),
            link: Link::open(config, store)?,
            store: store.clone(),
            closed: CancellationToken::new(),
        })
    }

    /// A push's FDT entry so far, and the head of its envelope if it needs one.
    fn entry(&self, Cargo { push, channel, .. }: Cargo<'_>) -> (File, Vec<u8>) {
        let Push { content_type, headers, .. } = push;
        let location = channel.location_of(&push.name);
        let (head, location) = match self.config.options.flavour {
            Flavour::Bcast => (
                Some(envelope::head_with_location(content_type, &location, headers)),
                channel.to_string(),
            ),
            Flavour::Mbms | Flavour::Plain => (envelope::head(content_type, headers), location),
        };
        let ranged = self.config.aftercare.repair == Some(RepairKind::ByteRanges);
        let file = File {
            location,
            content_type: Some(
                head.as_ref().map_or(&**content_type, |_| envelope::MEDIA_TYPE).into(),
            ),
            alternates: ranged
                .then(|| channel.join(format_args!("repair/{}/{}", self.name(), push.id)))
                .into_iter()
                .collect(),
            push_id: Some(push.id.to_string()),
            channel: Some(channel.to_string()),
            ..File::default()
        };
        (file, head.unwrap_or_default())
    }

    /// Wraps, compresses and hashes on a blocking thread. Dropping the future breaks that off.
    async fn prepare(&self, delivery: Delivery<'_>) -> Result<Object, StoreError> {
        let (push, (file, head)) = (delivery.cargo.push, self.entry(delivery.cargo));
        // An envelope gets a new digest, which would vouch for the damage.
        if !head.is_empty() || self.config.options.gzip {
            integrity::check_file(delivery.cargo).await?;
        }
        let class = CLASS_LIMITS.iter().filter(|&&limit| push.size > limit).count();
        let _turn = PREPARING[class].acquire().await;
        let content = Content {
            head: head.clone(),
            path: delivery.cargo.content.into(),
            len: push.size,
            md5: Some(push.md5),
        };
        let (mut options, scratch) = (self.config.options.clone(), self.store.scratch());
        options.gzip &= !push.service.verbatim;
        let dropped = CancellationToken::new();
        let _guard = dropped.clone().drop_guard();
        let work = move || prepare(file, content, &options, &scratch, &|| dropped.is_cancelled());
        let (object, packed) =
            tokio::task::spawn_blocking(work).await.map_err(io::Error::other)??;

        if let Some(copy) = packed.filter(|_| self.config.aftercare.repair.is_some()) {
            self.store.keep_packed(&push.id, self.name(), &copy).await?;
        }
        if self.config.aftercare.is_on() {
            let plan = self.session.plan(object.len).map_err(io::Error::other)?;
            let file = File { fec: plan.layout.oti().attributes(), ..object.file.clone() };
            self.store.begin_object(push, self.name(), &file, &head).await?;
        }
        Ok(Object {
            share: Some(delivery.share.clone()),
            carousel: delivery.carousel.is_some(),
            ..object
        })
    }

    async fn send(&self, delivery: Delivery<'_>) -> Outcome {
        let Delivery { progress, stop, .. } = delivery;
        // From before it is prepared, so that a turn waits for the files that are slow to.
        let mut rider = delivery.carousel.map(|carousel| carousel.ride());
        let object = tokio::select! {
            biased;
            () = stop.cancelled() => return Outcome::Stopped,
            () = self.closed.cancelled() => return Outcome::Interrupted,
            prepared = Box::pin(self.persevere(delivery, || self.prepare(delivery))) => match prepared {
                Ok(object) => object,
                Err(error) if error.is_outage() => return Outcome::Hindered(error.to_string()),
                Err(error) => return Outcome::Failed(format!("cannot prepare the content: {error}")),
            },
        };
        progress.track(Arc::clone(&object.meter), object.len, self.config.options.repeat);
        let is_packed = object.file.content_encoding.is_some();
        let (mut airing, mut sent) = (self.link.add(object), None);
        let outcome = loop {
            let numbers = match airing.outcome(stop).await {
                transmitter::Outcome::Sent(numbers) => numbers,
                transmitter::Outcome::Cancelled => {
                    break sent.map_or(Outcome::Stopped, |_| Outcome::Sent);
                }
                transmitter::Outcome::Failed(cause) => break Outcome::Failed(cause),
                transmitter::Outcome::Interrupted => break Outcome::Interrupted,
            };
            if sent.replace(numbers).is_none() && rider.is_some() {
                self.note(delivery, numbers, false).await;
            }
            let Some(rider) = &mut rider else { break Outcome::Sent };
            if let Err(failure) = self.vouch(delivery, is_packed).await {
                break failure;
            }
            tokio::select! {
                biased;
                () = stop.cancelled() => break Outcome::Sent,
                () = self.closed.cancelled() => break Outcome::Interrupted,
                again = rider.next_turn() => if again { airing.again() } else { break Outcome::Sent },
            }
        };
        drop((airing, rider));
        if let Some(numbers) = sent {
            self.note(delivery, numbers, true).await;
        }
        match outcome {
            // After the note, so that repair does not wait for it.
            Outcome::Sent if delivery.carousel.is_none() => {
                self.vouch(delivery, is_packed).await.err().unwrap_or(outcome)
            }
            _ => outcome,
        }
    }

    /// Counts a turn as sent, unless receivers will have refused it for its digest. Looking only
    /// now keeps a large file from starting late, and finds what was damaged on the way out.
    async fn vouch(&self, delivery: Delivery<'_>, is_packed: bool) -> Result<(), Outcome> {
        tokio::select! {
            biased;
            () = delivery.stop.cancelled() => {}
            () = self.closed.cancelled() => {}
            checked = Box::pin(integrity::check_file(delivery.cargo)), if !is_packed => {
                checked.map_err(|error| Outcome::Failed(error.to_string()))?
            }
            () = async {}, if is_packed => {}
        }
        delivery.progress.note_sent();
        Ok(())
    }

    /// Tries again for as long as the disk is full or the store away, and the bearer open.
    async fn persevere<T, F>(
        &self,
        delivery: Delivery<'_>,
        attempt: impl Fn() -> F,
    ) -> Result<T, StoreError>
    where
        F: Future<Output = Result<T, StoreError>>,
    {
        let ([mut wait, longest], push) = (ROOM_WAITS, &delivery.cargo.push.id);
        loop {
            let result = attempt().await;
            let (trouble, remark) =
                match result.as_ref().err().filter(|_| !self.closed.is_cancelled()) {
                    Some(error) if error.is_disk_full() => (
                        "the disk is full; it waits for room",
                        "waiting for room on the gateway's disk",
                    ),
                    Some(error) if error.is_outage() => {
                        ("the store is away; it waits for that", "waiting for the store")
                    }
                    _ => {
                        delivery.progress.remark(self.name(), None);
                        return result;
                    }
                };
            if wait == ROOM_WAITS[0] {
                tracing::warn!(%push, "{trouble}");
            }
            delivery.progress.remark(self.name(), Some(remark.into()));
            self.closed.run_until_cancelled(tokio::time::sleep(wait)).await;
            wait = longest.min(2 * wait);
        }
    }

    async fn note(&self, delivery: Delivery<'_>, numbers: Numbers, ended: bool) {
        let push = delivery.cargo.push;
        let note = || self.store.note_object(push, self.name(), numbers, ended);
        let noted = match ended {
            _ if !self.config.aftercare.is_on() => Ok(()),
            true => Box::pin(self.persevere(delivery, note)).await,
            // A carousel keeps turning.
            false => Box::pin(note()).await,
        };
        if let Err(error) = noted {
            tracing::error!(push = %push.id, "it cannot be repaired, as the store failed: {error}");
        }
    }
}

impl Bearer for FluteBearer {
    fn name(&self) -> &'static str {
        self.config.options.flavour.as_str()
    }

    fn describe(&self, channel: &Subject<'_>) -> (Vec<ConnectionProfile>, Vec<Fragment>) {
        // Another gateway that takes over has another address, unless it has been given this one.
        let usually = self.store.cluster().is_none()
            || describe::needs_source(self.config.options.destination.ip());
        let source = self.config.source_filter.unwrap_or(usually).then(|| self.link.source());
        let (profile, fragments) = describe::describe(&self.config, source, channel);
        (vec![profile], fragments)
    }

    fn check_size(&self, size: u64) -> Result<(), String> {
        self.session.check_len(size).map_err(|error| error.to_string())
    }

    fn rate(&self) -> Rate {
        self.config.options.rate
    }

    fn wire_bytes(&self, size: u64, content: Option<&Path>) -> io::Result<u64> {
        let len = match (self.config.options.gzip, content) {
            (false, _) => size,
            (true, None) => 0,
            (true, Some(path)) => packed_len(path, size, &self.store.scratch())?,
        };
        // What it cannot carry takes no time.
        Ok(self
            .session
            .wire_bytes(len, net::header_len(self.config.options.destination))
            .unwrap_or(0))
    }

    fn sent_bytes(&self) -> Option<u64> {
        Some(self.link.sent_bytes())
    }

    fn is_stale(&self) -> bool {
        self.trouble().is_some() && crate::net::is_lost(self.link.source())
    }

    fn trouble(&self) -> Option<String> {
        self.link.trouble()
    }

    fn deliver<'a>(&'a self, delivery: Delivery<'a>) -> BoxFuture<'a, Outcome> {
        Box::pin(self.send(delivery))
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        self.closed.cancel();
        Box::pin(self.link.close())
    }
}
