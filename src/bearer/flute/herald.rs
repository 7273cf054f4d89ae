//! The announcement channel: a carousel of one file, which describes every open channel.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use flate2::{Compression, GzBuilder};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::link::Link;
use crate::config::{AnnouncementConfig, ConfigError};
use crate::flute::transmitter::Outcome;
use crate::gateway::Announcements;
use crate::net;
use crate::proto::flute::fdt::File;
use crate::proto::flute::sender::Object;
use crate::proto::flute::storage::Memory;
use crate::store::Store;

pub(crate) struct Herald {
    link: Link,
    interval: Duration,
}

impl Herald {
    pub(crate) fn open(config: &AnnouncementConfig, store: &Store) -> Result<Self, ConfigError> {
        let link = Link::open(&config.bearer, store).map_err(|error| config.place.error(error))?;
        Ok(Self { link, interval: config.carousel })
    }

    /// A change goes out as soon as the sending under way has ended.
    pub(crate) async fn run(self, mut announcements: watch::Receiver<Announcements>) {
        loop {
            let current = announcements.borrow_and_update().clone();
            let mut airing = self.link.add(object(&current).expect("memory takes every write"));
            loop {
                let next = tokio::time::Instant::now() + self.interval;
                let sent = match airing.outcome(&CancellationToken::new()).await {
                    Outcome::Sent(_) => true,
                    Outcome::Failed(cause) => {
                        tracing::error!("cannot send the announcement: {cause}");
                        false
                    }
                    Outcome::Cancelled | Outcome::Interrupted => return,
                };
                tokio::select! {
                    biased;
                    changed = announcements.changed() => if changed.is_ok() { break } else { return },
                    () = tokio::time::sleep_until(next), if sent => airing.again(),
                }
            }
        }
    }
}

/// TS 26.346 Annex L.2 has the file gzipped as a file, not by FLUTE's content encoding.
fn object(announcements: &Announcements) -> io::Result<Object> {
    let mut encoder =
        GzBuilder::new().filename("bootstrap.multipart").write(Vec::new(), Compression::default());
    encoder.write_all(&announcements.bootstrap().1)?;
    let bytes = encoder.finish()?;
    let len = bytes.len() as u64;
    let file = File {
        location: announcements.bootstrap_location() + ".gzip",
        content_length: Some(len),
        content_type: Some("application/gzip".into()),
        md5: Some(fast_md5::digest(&bytes)),
        push_id: Some(net::random_hex::<8>()),
        ..File::default()
    };
    Ok(Object { carousel: true, ..Object::new(file, Arc::new(Memory::from(bytes)), len) })
}
