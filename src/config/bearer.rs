//! The tables of FLUTE bearers: `[mbms]`, `[bcast]`, `[flute]` and the gateway's `[announcement]`.

use std::str::FromStr;
use std::time::Duration;

use serde::Deserialize;

use super::document::{Address, Byte, Count, Document, Short, Span, Text};
use super::{CbsConfig, ConfigError, UnicastConfig};
use crate::flute::{Digest, Fec, Flavour, Redundancy, SendOptions, Tsi, Version};
use crate::net::Interface;
use crate::proto::mbms::procedures::ReportType;
use crate::proto::mbms::sdp::Tmgi;
use crate::proto::units::{InvalidValue, Rate, keywords};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum BearerConfig {
    Flute(FluteConfig),
    Cbs(CbsConfig),
    Unicast(UnicastConfig),
}

impl BearerConfig {
    /// What no other bearer may have, and the remedy if one does.
    pub(super) fn claims(&self) -> (Vec<String>, &'static str) {
        match self {
            Self::Flute(flute) => (vec![flute.session()], "tsi, group or port"),
            Self::Cbs(cbs) => (cbs.claims().collect(), "message_id"),
            Self::Unicast(_) => Default::default(),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct FluteConfig {
    pub(crate) options: SendOptions,
    pub(crate) tmgi: Option<Tmgi>,
    /// Whether receivers are told to take packets from this gateway alone.
    pub(crate) source_filter: Option<bool>,
    pub(crate) aftercare: Aftercare,
}

impl FluteConfig {
    /// What no two bearers may share.
    pub(crate) fn session(&self) -> String {
        format!("{} TSI {}", self.options.destination, self.options.tsi)
    }
}

keywords! {
    /// The kind of repair that clients are pointed to. The server does both.
    RepairKind, "a kind of repair" { Symbols = "symbols", ByteRanges = "byte-ranges" }
}

/// What follows a broadcast.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Aftercare {
    pub(crate) repair: Option<RepairKind>,
    pub(crate) reports: Option<ReportType>,
    /// How long after the last packet members have for repair and for their reports.
    pub(crate) report_window: Duration,
    /// How long after the last packet the content can be had by repair.
    pub(crate) repair_window: Duration,
}

impl Aftercare {
    pub(crate) fn is_on(&self) -> bool {
        self.repair.is_some() || self.reports.is_some()
    }

    /// Whether members can say that they have a file.
    pub(crate) fn confirms(&self) -> bool {
        self.reports.is_some_and(|kind| kind != ReportType::StaROnly)
    }
}

/// `false`, `true` for the usual choice, or a choice by name.
enum Switch<T> {
    Off,
    On,
    Chosen(T),
}

impl<T> Switch<T> {
    fn or(self, usual: T) -> Option<T> {
        match self {
            Self::Off => None,
            Self::On => Some(usual),
            Self::Chosen(choice) => Some(choice),
        }
    }
}

impl<T: FromStr<Err = InvalidValue>> FromStr for Switch<T> {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match text.trim().to_ascii_lowercase().as_str() {
            "false" => Ok(Self::Off),
            "true" => Ok(Self::On),
            _ => text
                .parse()
                .map(Self::Chosen)
                .map_err(|e| InvalidValue::new(format!("{e}, true, false"))),
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table of a bearer's keys")]
pub(super) struct FluteTable {
    group: Text<Address>,
    interface: Option<Text<Interface>>,
    tsi: Option<Text<Tsi>>,
    rate: Option<Text<Rate>>,
    ttl: Option<Text<Byte>>,
    dscp: Option<Text<Byte>>,
    mtu: Option<Text<Short>>,
    fec: Option<Text<Fec>>,
    redundancy: Option<Text<Redundancy>>,
    #[serde(default)]
    gzip: bool,
    md5: Option<Text<Digest>>,
    repeat: Option<Text<Count>>,
    flute_version: Option<Text<Version>>,
    fdt_lifetime: Option<Text<Span>>,
    tmgi: Option<Text<Tmgi>>,
    source_filter: Option<bool>,
    repair: Option<Text<Switch<RepairKind>>>,
    reports: Option<Text<Switch<ReportType>>>,
    report_window: Option<Text<Span>>,
    repair_window: Option<Text<Span>>,
    /// For `[announcement]`, which takes it out first.
    pub(super) carousel: Option<Text<Span>>,
}

impl FluteTable {
    pub(super) fn check(
        self,
        table: &str,
        flavour: Flavour,
        document: &Document,
    ) -> Result<FluteConfig, ConfigError> {
        let error =
            |key, message: &dyn std::fmt::Display| document.place_of(&[table, key]).error(message);
        let default = SendOptions::new(self.group.0.0);
        let options = SendOptions {
            interface: self.interface.map(|value| value.0),
            tsi: self.tsi.map_or(default.tsi, |value| value.0),
            rate: self.rate.map_or(default.rate, |value| value.0),
            ttl: self.ttl.map(|value| value.0.0),
            dscp: self.dscp.map_or(default.dscp, |value| value.0.0),
            mtu: self.mtu.map_or(default.mtu, |value| value.0.0),
            version: self.flute_version.map_or(default.version, |value| value.0),
            fec: self.fec.map(|value| value.0),
            redundancy: self.redundancy.map(|value| value.0),
            gzip: self.gzip,
            digest: self.md5.map_or(default.digest, |value| value.0),
            repeat: self.repeat.map_or(default.repeat, |value| value.0.0),
            fdt_lifetime: self.fdt_lifetime.map_or(default.fdt_lifetime, |value| value.0.0),
            flavour,
            ..default
        };
        options.check().map_err(|fault| error(fault.key, &fault))?;
        let report_window = self.report_window.map_or(Duration::from_secs(30), |value| value.0.0);
        let usual_repair_window = report_window.max(Duration::from_secs(3600));
        let aftercare = Aftercare {
            repair: self.repair.and_then(|value| value.0.or(RepairKind::Symbols)),
            reports: self.reports.and_then(|value| value.0.or(ReportType::RAck)),
            report_window,
            repair_window: self.repair_window.map_or(usual_repair_window, |value| value.0.0),
        };
        if self.tmgi.is_some() && flavour != Flavour::Mbms {
            Err(error("tmgi", &"only MBMS has a TMGI; remove it, or use an [mbms] bearer"))
        } else if self.carousel.is_some() {
            Err(error("carousel", &"a bearer has no carousel; give one to `pushcast schedule`"))
        } else if report_window < Duration::from_secs(1) {
            Err(error("report_window", &"report_window is too short; use \"1s\" or more"))
        } else if aftercare.repair_window < report_window {
            Err(error("repair_window", &"repair_window is shorter than report_window; lengthen it"))
        } else {
            Ok(FluteConfig {
                options,
                tmgi: self.tmgi.map(|value| value.0),
                source_filter: self.source_filter,
                aftercare,
            })
        }
    }
}
