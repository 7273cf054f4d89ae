//! The tables of unicast: the gateway's `[wsp]`, `[ota_http]` and `[sms]`, and a channel's `[unicast]`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::account::quoted_secret;
use super::document::{Address, Document, List, Short, Size, Span, Text};
use super::sms::{SmsConfig, SmsTable};
use super::{ConfigError, Place, SipConfig, SipSecurity};
use crate::net::tls;
use crate::proto::ota_http::{self, auth::Scheme};
use crate::proto::pap;
use crate::proto::units::keywords;
use crate::proto::wap::wsp::{self, Version};

keywords! {
    /// In the order in which a push to one terminal tries them.
    Carrier, "a unicast bearer" { OtaHttp = "ota_http", Sip = "sip", Wsp = "wsp", Sms = "sms" }
}

/// Where the gateway listens, and where terminals are told to find that.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Endpoint {
    pub(crate) listen: SocketAddr,
    pub(crate) contact: SocketAddr,
}

#[derive(Clone, PartialEq)]
pub(crate) struct WspConfig {
    /// One of each family at most.
    pub(crate) endpoints: Vec<Endpoint>,
    pub(crate) terminal_port: u16,
    pub(crate) max_size: usize,
    pub(crate) version: Version,
    pub(crate) proof_lifetime: Duration,
}

#[derive(Clone, PartialEq)]
pub(crate) struct OtaHttpConfig {
    pub(crate) endpoint: Endpoint,
    pub(crate) secure: Option<Endpoint>,
    /// Where the gateway connects to a terminal; 0 for nowhere.
    pub(crate) terminal_port: u16,
    pub(crate) terminal_tls: bool,
    /// The gateway's name, and the secret with which it proves that.
    pub(crate) id: String,
    pub(crate) secret: Option<String>,
    pub(crate) scheme: Scheme,
    pub(crate) anonymous: bool,
}

/// The gateway's ways to single terminals.
#[derive(Clone, Default)]
pub(crate) struct Carriers {
    pub(crate) wsp: Option<(WspConfig, Place)>,
    pub(crate) ota_http: Option<(OtaHttpConfig, Place)>,
    pub(crate) sip: Option<(SipConfig, SipSecurity, Place)>,
    pub(crate) sms: Vec<(SmsConfig, Place)>,
    pub(crate) tls: Option<Arc<rustls::ServerConfig>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [wsp] table")]
pub(super) struct WspTable {
    listen: Option<List<Text<Address>>>,
    contact: Option<List<Text<Address>>>,
    terminal_port: Option<Text<Short>>,
    max_size: Option<Text<Size>>,
    wsp_version: Option<Text<Version>>,
    proof_lifetime: Option<Text<Span>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an [ota_http] table")]
pub(super) struct OtaHttpTable {
    listen: Option<Text<Address>>,
    tls_listen: Option<Text<Address>>,
    contact: Option<Text<Address>>,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
    terminal_port: Option<Text<Short>>,
    terminal_tls: Option<bool>,
    id: Option<String>,
    secret: Option<Spanned<toml::Value>>,
    authentication: Option<Text<Scheme>>,
    anonymous: Option<bool>,
}

pub(super) fn endpoint(
    listen: SocketAddr,
    contact: Option<SocketAddr>,
    place: &Place,
) -> Result<Endpoint, ConfigError> {
    match contact.unwrap_or(listen) {
        contact if contact.port() == 0 || listen.port() == 0 => {
            Err(place.error("terminals cannot be told of port 0; give a port"))
        }
        contact if contact.ip().is_unspecified() => Err(place.error(format_args!(
            "terminals cannot be sent to {contact}; add contact = \"IP:PORT\", where they reach it"
        ))),
        contact => Ok(Endpoint { listen, contact }),
    }
}

impl WspTable {
    fn check(self, place: &Place) -> Result<WspConfig, ConfigError> {
        let addresses = |list: Option<List<Text<Address>>>| {
            list.into_iter().flat_map(|list| list.0).map(|address| address.0.0).collect::<Vec<_>>()
        };
        let (mut listens, contacts) = (addresses(self.listen), addresses(self.contact));
        listens.extend(
            listens.is_empty().then_some(SocketAddr::from(([127, 0, 0, 1], wsp::SESSION_PORT))),
        );
        if listens.iter().filter(|address| address.is_ipv4()).count() > 1
            || listens.iter().filter(|address| address.is_ipv6()).count() > 1
        {
            return Err(place.error("listen takes one IPv4 and one IPv6 address at most"));
        }
        let with_contact = |listen: SocketAddr| {
            endpoint(
                listen,
                contacts.iter().copied().find(|contact| contact.is_ipv4() == listen.is_ipv4()),
                place,
            )
        };
        Ok(WspConfig {
            endpoints: listens.into_iter().map(with_contact).collect::<Result<_, _>>()?,
            terminal_port: self.terminal_port.map_or(wsp::PUSH_PORT, |value| value.0.0),
            max_size: match self.max_size.map_or(64_000, |value| value.0.0) {
                size @ 256..=65_507 => size as usize,
                _ => return Err(place.error("max_size is out of range; use 256 to 65507 bytes")),
            },
            version: self.wsp_version.map_or(Version::ASSUMED, |value| value.0),
            // Our receiver resumes its session every minute.
            proof_lifetime: match self.proof_lifetime.map_or(75, |value| value.0.0.as_secs()) {
                seconds @ 1..=31_536_000 => Duration::from_secs(seconds),
                _ => {
                    return Err(
                        place.error("proof_lifetime is out of range; use \"1s\" to \"365d\"")
                    );
                }
            },
        })
    }
}

impl Carriers {
    /// `tls` is the gateway's own identity, if it has one.
    pub(super) fn check(
        wsp: Option<WspTable>,
        http: Option<OtaHttpTable>,
        sms: Vec<SmsTable>,
        tls: Option<Arc<rustls::ServerConfig>>,
        document: &Document,
    ) -> Result<Self, ConfigError> {
        let mut carriers = Self { tls, ..Self::default() };
        if let Some(table) = wsp {
            let place = document.place_of(&["wsp"]);
            carriers.wsp = Some((table.check(&place)?, place));
        }
        if let Some(table) = http {
            carriers.check_http(table, document)?;
        }
        for table in sms {
            carriers.sms.push(table.check(&carriers.sms, document)?);
        }
        Ok(carriers)
    }

    fn check_http(&mut self, table: OtaHttpTable, document: &Document) -> Result<(), ConfigError> {
        let place = document.place_of(&["ota_http"]);
        match (table.certificate, table.key) {
            (Some(chain), Some(key)) => {
                self.tls = Some(
                    tls::server_config(&document.relative(chain), &document.relative(key))
                        .map_err(|error| place.error(error))?,
                )
            }
            (None, None) => {}
            _ => return Err(place.error("give both certificate and key, or neither")),
        }
        let listen =
            table.listen.map_or(([127, 0, 0, 1], ota_http::PORT).into(), |value| value.0.0);
        let plain = endpoint(listen, table.contact.map(|value| value.0.0), &place)?;
        let secure = table
            .tls_listen
            .map(|Text(Address(listen))| {
                endpoint(listen, Some((plain.contact.ip(), listen.port()).into()), &place)
            })
            .transpose()?;
        let terminal_tls = table.terminal_tls.unwrap_or(false);
        if (secure.is_some() || terminal_tls) && self.tls.is_none() {
            return Err(place.error("TLS needs certificate and key, here or in [tls]"));
        }
        let usual_port = if terminal_tls { ota_http::SECURE_PORT } else { ota_http::PORT };
        let config = OtaHttpConfig {
            endpoint: plain,
            secure,
            terminal_port: table.terminal_port.map_or(usual_port, |value| value.0.0),
            terminal_tls,
            id: table.id.unwrap_or("pushcast".into()),
            secret: table.secret.map(|secret| quoted_secret(&secret, document)).transpose()?,
            scheme: table.authentication.map_or(Scheme::Basic, |value| value.0),
            anonymous: table.anonymous.unwrap_or(true),
        };
        self.ota_http = Some((config, place));
        Ok(())
    }

    pub(crate) fn configured(&self) -> Vec<Carrier> {
        let all = [
            (Carrier::OtaHttp, self.ota_http.is_some()),
            (Carrier::Sip, self.sip.is_some()),
            (Carrier::Wsp, self.wsp.is_some()),
            (Carrier::Sms, !self.sms.is_empty()),
        ];
        all.into_iter().filter_map(|(carrier, is_there)| is_there.then_some(carrier)).collect()
    }

    pub(crate) fn listeners(&self) -> impl Iterator<Item = (Carrier, SocketAddr, &Place)> {
        let wsp = self.wsp.iter().flat_map(|(wsp, place)| {
            wsp.endpoints.iter().map(move |endpoint| (Carrier::Wsp, endpoint.listen, place))
        });
        let http = self.ota_http.iter().flat_map(|(http, place)| {
            [Some(http.endpoint), http.secure]
                .into_iter()
                .flatten()
                .map(move |endpoint| (Carrier::OtaHttp, endpoint.listen, place))
        });
        let sip = self.sip.iter().flat_map(|(sip, _, place)| {
            [sip.endpoint.listen, sip.msrp_listen]
                .into_iter()
                .chain(sip.tls_listen)
                .map(move |address| (Carrier::Sip, address, place))
        });
        wsp.chain(http).chain(sip)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct UnicastConfig {
    /// In the order of preference.
    pub(crate) carriers: Vec<Carrier>,
    /// Those that the channel's file lists.
    pub(crate) members: Vec<pap::Address>,
    /// How long one terminal is tried, unless the push's time ends first.
    pub(crate) patience: Duration,
}

impl UnicastConfig {
    pub(crate) const NAME: &str = "unicast";
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [unicast] table")]
pub(super) struct UnicastTable {
    bearers: Option<List<Text<Carrier>>>,
    patience: Option<Text<Span>>,
}

impl UnicastTable {
    pub(super) fn check(
        self,
        members: Vec<Spanned<String>>,
        known: &Carriers,
        document: &Document,
    ) -> Result<UnicastConfig, ConfigError> {
        use pap::AddressType::{Ipv4, Ipv6, Plmn, Uri, User};
        let (place, known) = (document.place_of(&["unicast", "bearers"]), known.configured());
        let carriers = self
            .bearers
            .map_or(known.clone(), |list| list.0.into_iter().map(|carrier| carrier.0).collect());
        if let Some(missing) = carriers.iter().find(|carrier| !known.contains(carrier)) {
            return Err(place.error(format_args!(
                "the gateway has no {missing}; add a [{missing}] table to its file"
            )));
        } else if carriers.is_empty() {
            return Err(place.error(
                "the gateway has no unicast bearer; add [wsp], [ota_http], [sip] or [sms] to its file",
            ));
        }
        let member = |text: &Spanned<String>| match text.get_ref().parse() {
            Ok(address @ pap::Address { kind: User | Plmn | Ipv4 | Ipv6 | Uri, .. }) => Ok(address),
            Ok(_) => Err(document
                .place(text.span())
                .error("a member's type is USER, PLMN, IPv4, IPv6 or URI")),
            Err(error) => Err(document.place(text.span()).error(error)),
        };
        Ok(UnicastConfig {
            carriers,
            members: members.iter().map(member).collect::<Result<_, _>>()?,
            patience: self.patience.map_or(Duration::from_secs(30), |value| value.0.0),
        })
    }
}
