//! What a session is set up with.

use std::time::Duration;

use crate::proto::flute::fdt::Dialect;
use crate::proto::flute::fec::{PayloadId, Plan, Protection};
use crate::proto::flute::lct::Header;
use crate::proto::flute::{Toi, Tsi, Version};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Profile {
    /// TS 26.346 §7.2: version 1, with a TSI and TOIs of 16 bits.
    Mbms,
    /// The RFCs alone.
    Plain(Version),
}

impl Profile {
    pub(super) fn version(self) -> Version {
        match self {
            Self::Mbms => Version::V1,
            Self::Plain(version) => version,
        }
    }

    pub(crate) fn dialect(self) -> Dialect {
        match self {
            Self::Mbms => Dialect::Mbms,
            Self::Plain(Version::V1) => Dialect::V1,
            Self::Plain(Version::V2) => Dialect::V2,
        }
    }

    /// How many TOIs there are before they wrap.
    pub(super) fn toi_space(self) -> u64 {
        match self {
            Self::Mbms => 1 << 16,
            Self::Plain(_) => 1 << 32,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Config {
    pub(crate) profile: Profile,
    pub(crate) tsi: Tsi,
    /// The longest UDP payload.
    pub(crate) max_datagram: u16,
    /// How long an FDT instance is valid. It bounds how wrong a receiver's clock may be, and how
    /// soon a TOI can be used again.
    pub(crate) fdt_lifetime: Duration,
    /// How many times each object is sent.
    pub(crate) passes: u32,
    pub(crate) protection: Protection,
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("with this MTU and FEC, FLUTE carries at most {0} bytes in a file")]
pub(crate) struct TooLarge(u64);

impl Config {
    pub(crate) const DEFAULT_FDT_LIFETIME: Duration = Duration::from_secs(300);

    pub(crate) fn check_len(&self, transfer_length: u64) -> Result<(), TooLarge> {
        let most = self.protection.max_len(self.symbol_room());
        if transfer_length <= most { Ok(()) } else { Err(TooLarge(most)) }
    }

    /// About what one sending of an object takes on the wire, with its FDT. `header_len` is what IP
    /// and UDP add to a packet.
    pub(crate) fn wire_bytes(
        &self,
        transfer_length: u64,
        header_len: u16,
    ) -> Result<u64, TooLarge> {
        /// An instance for one file, with a name and a channel URI of usual lengths.
        const FDT: u64 = 750;
        let Plan { layout, repair_symbols, copies } = self.plan(transfer_length)?;
        let repair = u64::from(layout.blocks()) * u64::from(repair_symbols);
        let overhead = u64::from(self.max_datagram - self.symbol_room() + header_len);
        let data = transfer_length
            + repair * layout.symbol_len() as u64
            + (layout.symbols() + repair) * overhead;
        let fdts = u64::from(self.protection.copies(1).max(3)) + (data >> 20);
        Ok((data * u64::from(copies) + fdts * FDT) * u64::from(self.passes))
    }

    pub(crate) fn plan(&self, transfer_length: u64) -> Result<Plan, TooLarge> {
        // TS 26.346 §7.2 keeps Raptor's sub-blocks under 256 KB, for devices' memory.
        let max_sub_block = if self.profile == Profile::Mbms { 256_000 } else { 12 << 20 };
        let plan = self.protection.plan(transfer_length, self.symbol_room(), max_sub_block);
        plan.map_err(|_| TooLarge(self.protection.max_len(self.symbol_room())))
    }

    /// The longest symbol that fits a datagram under any TOI.
    pub(crate) fn symbol_room(&self) -> u16 {
        let last_toi = Toi((self.profile.toi_space() - 1).into());
        self.room_after(&Header::new(self.tsi, Some(last_toi), 0).to_vec())
    }

    /// The bytes of a datagram that are left for symbols.
    pub(super) fn room_after(&self, header: &[u8]) -> u16 {
        self.max_datagram.saturating_sub((header.len() + PayloadId::LEN) as u16)
    }
}
