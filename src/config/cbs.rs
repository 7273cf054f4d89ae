//! The tables of cell broadcast: the gateway's `[[cbs_centre]]`, and a channel's `[cbs]`.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;
use url::Url;

use super::document::{Address, Document, Ip, List, Span, Text};
use super::{ConfigError, Place};
use crate::proto::cbs::cbsp::{MAX_CELLS, PeriodCoding};
use crate::proto::cbs::{Category, Cell, Dcs, Interface, MessageId, Period, Ports, Scope};
use crate::proto::units::InvalidValue;
use crate::proto::wap::wsp::Version;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Way {
    Connect(SocketAddr),
    /// With the controllers that may connect; with none, any may.
    Listen(SocketAddr, Vec<IpAddr>),
    Ecbe(Url),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct CentreConfig {
    pub(crate) name: String,
    pub(crate) way: Way,
    pub(crate) keep_alive: Duration,
    /// Every connection starts with a RESET.
    pub(crate) reset: bool,
    pub(crate) period_coding: Option<PeriodCoding>,
}

impl CentreConfig {
    pub(crate) fn interface(&self) -> Interface {
        match self.way {
            Way::Connect(_) | Way::Listen(..) => Interface::Cbsp,
            Way::Ecbe(_) => Interface::Ecbe,
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[cbs_centre]] table")]
pub(super) struct CentreTable {
    name: Spanned<String>,
    cbsp: Option<Text<Address>>,
    cbsp_listen: Option<Text<Address>>,
    ecbe: Option<String>,
    controllers: Option<List<Text<Ip>>>,
    keep_alive: Option<Text<Span>>,
    reset: Option<bool>,
    period_coding: Option<Text<PeriodCoding>>,
}

impl CentreTable {
    pub(super) fn check(
        self,
        earlier: &[(CentreConfig, Place)],
        document: &Document,
    ) -> Result<(CentreConfig, Place), ConfigError> {
        let place = document.place(self.name.span());
        let mut controllers: Vec<_> = self
            .controllers
            .iter()
            .flat_map(|list| &list.0)
            .map(|ip| ip.0.0.to_canonical())
            .collect();
        controllers.sort();
        controllers.dedup();
        let way = match (self.cbsp, self.cbsp_listen, self.ecbe) {
            (None, Some(Text(Address(address))), None)
                if controllers.is_empty() && !address.ip().is_loopback() =>
            {
                return Err(place.error(format_args!("on {address} anyone could pass for a controller; list their addresses in controllers")));
            }
            (None, Some(address), None) => Way::Listen(address.0.0, controllers),
            _ if self.controllers.is_some() => {
                return Err(place.error("controllers goes with cbsp_listen alone"));
            }
            (Some(address), None, None) => Way::Connect(address.0.0),
            (None, None, Some(_))
                if self.keep_alive.is_some()
                    || self.reset.is_some()
                    || self.period_coding.is_some() =>
            {
                return Err(place.error(
                    "keep_alive, reset and period_coding are CBSP's; remove them from this centre",
                ));
            }
            (None, None, Some(url)) => {
                let url =
                    Url::parse(&url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
                Way::Ecbe(url.ok_or_else(|| {
                    place.error("ecbe is not a URL like \"http://127.0.0.1:12345\"")
                })?)
            }
            _ => return Err(place.error("give this centre one of cbsp, cbsp_listen and ecbe")),
        };
        let (name, keep_alive) = (
            self.name.into_inner(),
            self.keep_alive.map_or(Duration::from_secs(30), |value| value.0.0),
        );
        if name.is_empty() || name.contains(|c: char| c == '/' || c.is_control()) {
            Err(place.error("give this centre a name, with no slash in it"))
        } else if let Some((_, other)) =
            earlier.iter().find(|(other, _)| other.name == name || other.way == way)
        {
            Err(place.error(format_args!(
                "the centre at {other} has the same name or address; change one"
            )))
        } else if !(1..=120).contains(&keep_alive.as_secs()) {
            Err(place.error("keep_alive is out of range; use \"1s\" to \"120s\""))
        } else {
            let (reset, period_coding) =
                (self.reset.unwrap_or(false), self.period_coding.map(|value| value.0));
            Ok((CentreConfig { name, way, keep_alive, reset, period_coding }, place))
        }
    }
}

/// How often a push is broadcast, unless its time ends first.
struct Count(u16);

impl FromStr for Count {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match text.trim().parse() {
            Ok(count @ 1..) => Ok(Self(count)),
            _ if text.eq_ignore_ascii_case("until-expiry") => Ok(Self(u16::MAX)),
            _ => Err(InvalidValue::new(format!(
                "{text} is not a count; use 1-65535 or \"until-expiry\""
            ))),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct CbsConfig {
    pub(crate) id: MessageId,
    pub(crate) centres: Vec<CentreConfig>,
    /// Of one kind.
    pub(crate) cells: Vec<Cell>,
    pub(crate) period: Period,
    pub(crate) count: u16,
    /// For pushes of medium priority.
    pub(crate) category: Category,
    /// How long a push lasts that does not say.
    pub(crate) expiry: Duration,
    pub(crate) scope: Scope,
    pub(crate) dcs: Dcs,
    pub(crate) ports: Ports,
    pub(crate) wsp_version: Version,
}

impl CbsConfig {
    pub(crate) const NAME: &str = "cbs";

    /// What no two bearers may share.
    pub(crate) fn claims(&self) -> impl Iterator<Item = String> {
        self.centres.iter().map(|centre| format!("message ID {} at {}", self.id, centre.name))
    }

    /// What is allowed, but may not be meant.
    pub(crate) fn doubts(&self) -> impl Iterator<Item = String> {
        let id = self.id.other_use().map(|what| {
            format!("message ID {} is used for {what}; make sure that it is yours", self.id)
        });
        let unsure = self.centres.iter().filter(|centre| {
            self.period > Period::DEFAULT
                && centre.interface() == Interface::Cbsp
                && centre.period_coding.is_none()
        });
        id.into_iter().chain(unsure.map(|centre| {
            format!(
                "controllers read a period over 28s in two ways; set period_coding for {}",
                centre.name
            )
        }))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [cbs] table")]
pub(super) struct CbsTable {
    message_id: Text<MessageId>,
    centre: List<String>,
    cells: Option<List<Text<Cell>>>,
    period: Option<Text<Period>>,
    count: Option<Text<Count>>,
    category: Option<Text<Category>>,
    expiry: Option<Text<Span>>,
    scope: Option<Text<Scope>>,
    dcs: Option<Text<Dcs>>,
    ports: Option<Text<Ports>>,
    wsp_version: Option<Text<Version>>,
}

impl CbsTable {
    pub(super) fn check(
        self,
        known: &[(CentreConfig, Place)],
        document: &Document,
    ) -> Result<CbsConfig, ConfigError> {
        let error =
            |key, message: &dyn std::fmt::Display| document.place_of(&["cbs", key]).error(message);
        let known = || known.iter().map(|(centre, _)| centre);
        if let Some(name) =
            self.centre.0.iter().find(|&name| known().all(|centre| centre.name != *name))
        {
            return Err(error(
                "centre",
                &format_args!(
                    "there is no centre {name:?}; add a [[cbs_centre]] of that name to the gateway's file"
                ),
            ));
        }
        let config = CbsConfig {
            id: self.message_id.0,
            centres: known()
                .filter(|centre| self.centre.0.contains(&centre.name))
                .cloned()
                .collect(),
            cells: self
                .cells
                .map_or(vec![Cell::ALL], |cells| cells.0.into_iter().map(|cell| cell.0).collect()),
            period: self.period.map_or(Period::DEFAULT, |value| value.0),
            count: self.count.map_or(3, |value| value.0.0),
            category: self.category.map_or(Category::Normal, |value| value.0),
            expiry: self.expiry.map_or(Duration::from_secs(86_400), |value| value.0.0),
            scope: self.scope.map_or(Scope::Plmn, |value| value.0),
            dcs: self.dcs.map_or(Dcs::DEFAULT, |value| value.0),
            ports: self.ports.map_or(Ports::EveryPage, |value| value.0),
            wsp_version: self.wsp_version.map_or(Version::ASSUMED, |value| value.0),
        };
        let CbsConfig { cells, centres, .. } = &config;
        if cells.iter().any(|cell| cell.kind() != cells[0].kind()) || cells.len() > MAX_CELLS {
            Err(error(
                "cells",
                &format_args!("list either areas or cells, and at most {MAX_CELLS}"),
            ))
        } else if cells[0] != Cell::ALL
            && centres.iter().any(|centre| centre.interface() == Interface::Ecbe)
        {
            Err(error(
                "cells",
                &"osmo-cbc sends to the whole network only; remove cells, or use CBSP",
            ))
        } else if config.expiry < Duration::from_secs(1) {
            Err(error("expiry", &"expiry is too short; use \"1s\" or more"))
        } else {
            Ok(config)
        }
    }
}
