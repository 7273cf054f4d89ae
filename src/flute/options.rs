//! The settings of a session that we send.

use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

use crate::net::{self, Interface};
use crate::proto::flute::fec::Protection;
use crate::proto::flute::sender::{Config, Profile};
use crate::proto::flute::{Fec, Redundancy, Tsi, Version};
use crate::proto::units::{InvalidValue, Rate, keywords};

/// What a file's Content-MD5 covers. The choice matters only for a file that travels gzipped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Digest {
    /// The file itself, which is what the `flute` crate and rt-libflute check.
    #[default]
    Plain,
    /// The compressed bytes, as TS 26.346 and RFC 2616 have it.
    Compressed,
    /// No digest is sent, and receivers cannot verify the file.
    Off,
}

impl FromStr for Digest {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match text.trim().to_ascii_lowercase().as_str() {
            "plain" | "true" => Ok(Self::Plain),
            "compressed" => Ok(Self::Compressed),
            "off" | "false" => Ok(Self::Off),
            _ => Err(InvalidValue::new(format!(
                "{text:?} is not a choice of digest; use \"plain\", \"compressed\" or \"off\""
            ))),
        }
    }
}

/// How to send a FLUTE session.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SendOptions {
    /// A multicast group, or a unicast address for a one-way link.
    pub destination: SocketAddr,
    /// The way out. By default the routing table chooses.
    pub interface: Option<Interface>,
    /// By default 1.
    pub tsi: Tsi,
    /// By default 20 Mbit/s.
    pub rate: Rate,
    /// By default 1 for multicast, and the system's for unicast.
    pub ttl: Option<u8>,
    /// The differentiated services code point, 0 to 63.
    pub dscp: u8,
    /// The longest IP packet, 256 or more. By default 1500.
    pub mtu: u16,
    /// By default 1.
    pub version: Version,
    /// The forward error correction. By default none, unless `redundancy` is set: then RaptorQ.
    pub fec: Option<Fec>,
    /// How much repair data goes with a large file; a small one gets more.
    pub redundancy: Option<Redundancy>,
    /// Whether to compress each file that shrinks by it.
    pub gzip: bool,
    /// What Content-MD5 covers.
    pub digest: Digest,
    /// How many times each file is sent. By default once.
    pub repeat: u32,
    /// How long an FDT instance stays valid: 4 seconds to 30 days, by default 5 minutes.
    pub fdt_lifetime: Duration,
    pub(crate) flavour: Flavour,
}

keywords! {
    /// Whose rules a session keeps to, by the name of its table in a channel file.
    Flavour, "a FLUTE bearer" { Mbms = "mbms", Bcast = "bcast", Plain = "flute" }
}

/// A setting, by its name in a channel file, and what is wrong with it.
#[derive(Debug, thiserror::Error)]
#[error("{key} {fault}")]
pub(crate) struct BadOption {
    pub(crate) key: &'static str,
    fault: String,
}

impl SendOptions {
    /// The defaults, for sending to `destination`.
    pub fn new(destination: SocketAddr) -> Self {
        Self {
            destination,
            interface: None,
            tsi: Tsi::DEFAULT,
            rate: Rate::DEFAULT,
            ttl: None,
            dscp: 0,
            mtu: 1500,
            version: Version::default(),
            fec: None,
            redundancy: None,
            gzip: false,
            digest: Digest::default(),
            repeat: 1,
            fdt_lifetime: Config::DEFAULT_FDT_LIFETIME,
            flavour: Flavour::Plain,
        }
    }

    pub(crate) fn check(&self) -> Result<(), BadOption> {
        let Self { destination, tsi, dscp, mtu, .. } = self;
        let (strict, system) =
            (self.flavour != Flavour::Plain, self.flavour.as_str().to_uppercase());
        let (key, fault) = if destination.port() == 0 || destination.ip().is_unspecified() {
            (
                "group",
                format!(
                    "{destination} leads nowhere; give an address and port like 239.255.0.1:3400"
                ),
            )
        } else if self.flavour == Flavour::Mbms && tsi.get() > 0xffff {
            ("tsi", format!("{tsi} does not fit MBMS's 16 bits; use 0-65535, or a [flute] bearer"))
        } else if strict && self.version != Version::V1 {
            ("flute_version", format!("must be 1 for {system}; use a [flute] bearer for version 2"))
        } else if self.flavour == Flavour::Bcast && self.digest == Digest::Off {
            ("md5", "is how receivers and reports tell BCAST pushes apart; leave it on".into())
        } else if strict && !matches!(self.scheme(), Fec::Null | Fec::Raptor) {
            let why = format!("is not in TS 26.346, so {system} devices cannot decode it");
            (
                "fec",
                format!(
                    "\"{}\" {why}; use \"null\" or \"raptor\", or a [flute] bearer",
                    self.scheme()
                ),
            )
        } else if self.scheme() == Fec::Null
            && self.redundancy.is_some_and(|asked| asked.percent() > 0)
        {
            ("redundancy", "needs repair symbols, and Null-FEC has none; choose another fec".into())
        } else if *dscp > 63 {
            ("dscp", format!("{dscp} does not fit 6 bits; use 0-63"))
        } else if *mtu < 256 {
            ("mtu", format!("{mtu} leaves no room for data; use 256-65535"))
        } else if self.ttl == Some(0) && !destination.ip().is_multicast() {
            ("ttl", "0 is for multicast only; use 1-255".into())
        } else if self.repeat == 0 {
            ("repeat", "0 would send nothing; use 1 or more".into())
        } else if !(4..=30 * 86_400).contains(&self.fdt_lifetime.as_secs()) {
            ("fdt_lifetime", "is out of range; use \"4s\" to \"30d\"".into())
        } else if self
            .rate
            .bits_per_second()
            .is_some_and(|bits| bits / 8 * self.fdt_lifetime.as_secs() < 64_000)
        {
            ("rate", format!("{} would send little but FDTs; raise it or fdt_lifetime", self.rate))
        } else {
            return Ok(());
        };
        Err(BadOption { key, fault })
    }

    pub(crate) fn scheme(&self) -> Fec {
        self.fec.unwrap_or(match self.redundancy {
            None => Fec::Null,
            Some(_) if self.flavour != Flavour::Plain => Fec::Raptor,
            Some(_) => Fec::RaptorQ,
        })
    }

    pub(crate) fn session(&self) -> Config {
        Config {
            profile: if self.flavour == Flavour::Mbms {
                Profile::Mbms
            } else {
                Profile::Plain(self.version)
            },
            tsi: self.tsi,
            max_datagram: self.mtu - net::header_len(self.destination),
            fdt_lifetime: self.fdt_lifetime,
            passes: self.repeat,
            protection: Protection::new(
                self.scheme(),
                self.redundancy.unwrap_or_default(),
                self.repeat,
            ),
        }
    }
}
