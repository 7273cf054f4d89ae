//! One FDT instance, cut into packets once and repeated byte for byte.

use std::time::{Duration, Instant, SystemTime};

use super::Config;
use crate::proto::flute::fdt::{FdtInstance, File};
use crate::proto::flute::fec::{Layout, PayloadId};
use crate::proto::flute::lct::Header;
use crate::proto::flute::{FdtInstanceId, Toi};
use crate::proto::time::{Now, NtpSeconds};

#[derive(Clone, Debug)]
pub(super) struct Announcement {
    pub(super) id: FdtInstanceId,
    document: String,
    made: SystemTime,
    /// It lacks something that has since become known.
    pub(super) outdated: bool,
    /// When the instance has expired for a receiver with a true clock.
    pub(super) live_until: Instant,
}

impl Announcement {
    pub(super) fn new(
        config: &Config,
        id: FdtInstanceId,
        files: Vec<(Toi, File)>,
        now: Now,
    ) -> Self {
        let end = now + config.fdt_lifetime;
        let expires = Some(NtpSeconds::at(end.wall));
        Self {
            id,
            document: FdtInstance { expires, files }.write(config.profile.dialect()),
            made: now.wall,
            outdated: false,
            live_until: end.instant + Duration::from_secs(1),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.document.len()
    }

    /// Whether it is to be replaced, as at half its life or after the clock has been set back.
    pub(super) fn is_stale(&self, config: &Config, now: Now) -> bool {
        let age = now.wall.duration_since(self.made);
        self.outdated || age.unwrap_or_else(|back| back.duration()) >= config.fdt_lifetime / 2
    }

    /// One copy of the instance. It always goes with Null-FEC, which every receiver has.
    pub(super) fn packets(&self, config: &Config, close_session: bool) -> Vec<Vec<u8>> {
        let header_with = |layout: Layout| {
            let fti = layout.oti().to_null_fti();
            let mut header = Header::new(config.tsi, Some(Toi::FDT), 0);
            header.close_session = close_session;
            header.extensions.fdt = Some((config.profile.version(), self.id));
            header.extensions.fti = Some(&fti);
            header.to_vec()
        };
        let layout_with = |symbol_len| {
            Layout::null(self.len() as u64, symbol_len)
                .expect("an FDT is small, and the MTU checked")
        };
        let layout = layout_with(config.room_after(&header_with(layout_with(u16::MAX))));
        let header = header_with(layout);
        let ids = (0..layout.blocks())
            .flat_map(|sbn| (0..layout.block_len(sbn)).map(move |esi| PayloadId { sbn, esi }));
        let symbols = self.document.as_bytes().chunks(layout.symbol_len());
        let packets = ids.zip(symbols).map(|(id, symbol)| {
            let mut packet = header.clone();
            id.write(layout.oti().scheme, &mut packet);
            packet.extend_from_slice(symbol);
            packet
        });
        packets.collect()
    }
}
