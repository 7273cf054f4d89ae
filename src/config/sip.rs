//! The gateway's `[sip]`.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use super::document::{Address, Document, Ip, List, Size, Span, Text};
use super::unicast::{Endpoint, endpoint};
use super::{ConfigError, Place};
use crate::net::sip::{Security, Settings};
use crate::net::tls;
use crate::proto::sip::{self, Aor, Transport, transaction};
use crate::proto::units::keywords;

keywords! {
    /// Which of a user's terminals a push goes to (Push OTA 2.3 §8.5).
    Terminals, "a choice of terminals" { Latest = "latest", All = "all" }
}

#[derive(Clone, PartialEq)]
pub(crate) struct SipConfig {
    pub(crate) endpoint: Endpoint,
    pub(crate) tls_listen: Option<SocketAddr>,
    pub(crate) msrp_listen: SocketAddr,
    pub(crate) msrp_tls: bool,
    pub(crate) settings: Settings,
    uri: Option<Aor>,
    pub(crate) max_message: usize,
    pub(crate) terminals: Terminals,
    /// It subscribes even for users that the core registers with it.
    pub(crate) reg_event: bool,
    pub(crate) session_idle: Duration,
    pub(crate) session_expires: u32,
}

impl SipConfig {
    /// The gateway's identity, towards this user or towards any.
    pub(crate) fn identity(&self, user: Option<&Aor>) -> Aor {
        let by_address = || {
            format!("sip:pushcast@{}", self.endpoint.contact)
                .replace('%', "")
                .parse()
                .expect("an address is a host")
        };
        self.uri.clone().or_else(|| user?.usual_gateway()).unwrap_or_else(by_address)
    }
}

/// What a reload renews without a restart of the bearer.
#[derive(Clone, Default)]
pub(crate) struct SipSecurity {
    pub(crate) core: Security,
    pub(crate) msrp: Option<std::sync::Arc<rustls::ServerConfig>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [sip] table")]
pub(super) struct SipTable {
    listen: Option<Text<Address>>,
    contact: Option<Text<Address>>,
    proxy: String,
    trusted: Option<List<Text<Ip>>>,
    transport: Option<Text<Transport>>,
    tls_listen: Option<Text<Address>>,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
    ca_file: Option<PathBuf>,
    uri: Option<Text<Aor>>,
    msrp_listen: Option<Text<Address>>,
    #[serde(default)]
    msrp_tls: bool,
    max_message: Option<Text<Size>>,
    terminals: Option<Text<Terminals>>,
    #[serde(default)]
    reg_event: bool,
    session_idle: Option<Text<Span>>,
    session_expires: Option<Text<Span>>,
    t1: Option<Text<Span>>,
}

impl SipTable {
    pub(super) fn check(
        self,
        document: &Document,
    ) -> Result<(SipConfig, SipSecurity, Place), ConfigError> {
        let (place, at) = (document.place_of(&["sip"]), |key| document.place_of(&["sip", key]));
        let listen =
            self.listen.as_ref().map_or(([127, 0, 0, 1], sip::PORT).into(), |value| value.0.0);
        let own = endpoint(listen, self.contact.as_ref().map(|value| value.0.0), &place)?;
        let core = self
            .proxy
            .trim()
            .to_socket_addrs()
            .ok()
            .and_then(|mut found| found.find(|core| core.is_ipv4() == listen.is_ipv4()));
        let core = core.filter(|core| *core != listen && (core.ip().is_loopback() || !listen.ip().is_loopback())).ok_or_else(|| {
            at("proxy").error(format_args!("this is no SIP core that {listen} can reach; write it like \"127.0.0.1:5070\", or set listen"))
        })?;
        let transport = self.transport.as_ref().map_or(Transport::Udp, |value| value.0);
        let security = self.security(transport, document).map_err(|fault| place.error(fault))?;
        let tls_listen = self.tls_listen.map(|value| value.0.0);
        let contact = match tls_listen.filter(|_| transport == Transport::Tls) {
            Some(secure) => (own.contact.ip(), secure.port()).into(),
            None if transport == Transport::Tls => {
                return Err(at("transport").error("the core could not call back; add tls_listen"));
            }
            None => own.contact,
        };
        let span = |value: Option<Text<Span>>, usual| value.map_or(usual, |value| value.0.0);
        let (t1, expires) = (
            span(self.t1, transaction::T1),
            span(self.session_expires, Duration::from_secs(1800)).as_secs(),
        );
        if !(Duration::from_millis(10)..=Duration::from_secs(10)).contains(&t1) {
            return Err(at("t1").error("t1 is out of range; use \"10ms\" to \"10s\""));
        } else if !(90..=86_400).contains(&expires) {
            return Err(at("session_expires")
                .error("session_expires is out of range; use \"90s\" to \"1d\""));
        }
        let config = SipConfig {
            endpoint: own,
            tls_listen,
            msrp_listen: self.msrp_listen.map_or((listen.ip(), 0).into(), |value| value.0.0),
            msrp_tls: self.msrp_tls,
            settings: Settings {
                core,
                host: self.proxy.trim().rsplit_once(':').map_or("", |(host, _)| host).into(),
                trusted: self
                    .trusted
                    .into_iter()
                    .flat_map(|list| list.0)
                    .map(|ip| ip.0.0)
                    .collect(),
                transport,
                contact: Some(contact),
                t1,
            },
            uri: self.uri.map(|value| value.0),
            max_message: match self.max_message.map_or(sip::SAFE_SIZE as u64, |value| value.0.0) {
                size @ ..=60_000 => size as usize,
                _ => {
                    return Err(at("max_message")
                        .error("max_message is out of range; use up to 60000 bytes"));
                }
            },
            terminals: self.terminals.map_or(Terminals::Latest, |value| value.0),
            reg_event: self.reg_event,
            session_idle: span(self.session_idle, Duration::from_secs(60)),
            session_expires: expires as u32,
        };
        Ok((config, security, place))
    }

    /// With `ca_file`, gateway and core each check the other's certificate (X.S0016-312 §3.3).
    fn security(&self, transport: Transport, document: &Document) -> Result<SipSecurity, String> {
        let [certificate, key, ca_file] = [&self.certificate, &self.key, &self.ca_file]
            .map(|path| path.as_ref().map(|path| document.relative(path)));
        let needs_tls = transport == Transport::Tls || self.tls_listen.is_some() || self.msrp_tls;
        let (certificate, key) = match (certificate, key) {
            (Some(certificate), Some(key)) => (certificate, key),
            (None, None) if !needs_tls && ca_file.is_none() => return Ok(SipSecurity::default()),
            _ => return Err("TLS needs both certificate and key".into()),
        };
        let made = || {
            let (trust, identity) = tls::mutual(&certificate, &key, ca_file.as_deref())?;
            let msrp = self.msrp_tls.then(|| tls::server_config(&certificate, &key)).transpose()?;
            Ok(SipSecurity {
                core: Security { trust: Some(trust), identity: Some(identity) },
                msrp,
            })
        };
        made().map_err(|error: crate::net::NetError| error.to_string())
    }
}
