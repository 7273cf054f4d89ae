//! Whose pushes a terminal takes, and to whom it shows who it is (Push OTA 2.3 §11).

use std::collections::HashMap;
use std::net::{IpAddr, ToSocketAddrs};

use tokio::sync::watch;
use url::Url;

use crate::client::{ClientError, ClientOptions};
use crate::proto::push::Message;
use crate::proto::push::registration::Identity;
use crate::proto::push::seal::Secrets;
use crate::proto::push::whitelist;
use crate::proto::sip::Aor;

/// Where a push comes from.
#[derive(Clone, Copy)]
pub(in crate::client) struct Sender<'a> {
    pub(in crate::client) ip: Option<IpAddr>,
    pub(in crate::client) number: Option<&'a str>,
    /// Who a SIP core says that it is.
    pub(in crate::client) asserted: &'a [Aor],
}

impl<'a> Sender<'a> {
    pub(super) fn asserted(asserted: &'a [Aor]) -> Self {
        Self { ip: None, number: None, asserted }
    }
}

impl From<IpAddr> for Sender<'_> {
    fn from(ip: IpAddr) -> Self {
        Self { ip: Some(ip.to_canonical()), number: None, asserted: &[] }
    }
}

/// Who a terminal says that it is.
#[derive(Clone, PartialEq)]
pub(super) enum Login {
    Registered(Identity),
    Account(Identity),
}

pub(in crate::client) struct Trust {
    /// With none, every sender is trusted.
    whitelist: Option<(Vec<IpAddr>, Vec<String>)>,
    /// The whitelist's SIP URIs.
    uris: Vec<Aor>,
    /// Warnings of entries that will not do what they seem to.
    pub(super) doubts: Vec<String>,
    secrets: Secrets,
    requires_mac: bool,
    account: Option<Identity>,
    /// Those that the user has named or registered with, each with the client's identity there.
    gateways: watch::Sender<HashMap<IpAddr, Option<Identity>>>,
    hosts: watch::Sender<Vec<String>>,
}

pub(in crate::client) fn host(entry: &str) -> Option<String> {
    if entry.parse::<IpAddr>().is_ok() {
        return Some(entry.into());
    }
    let authority = entry.split_once("://").map_or(entry, |(_, rest)| rest);
    Some(
        Url::parse(&format!("any://{authority}")).ok()?.host_str()?.trim_matches(['[', ']']).into(),
    )
}

fn addresses(entry: &str) -> Vec<IpAddr> {
    let found = host(entry).and_then(|host| (host, 0).to_socket_addrs().ok());
    found.into_iter().flatten().map(|address| address.ip()).collect()
}

pub(in crate::client) fn doubt(entry: &str, found: &[IpAddr]) -> Option<&'static str> {
    if entry.split_once('/').is_some_and(|(ip, _)| ip.parse::<IpAddr>().is_ok()) {
        Some("is no range, but at most that one address")
    } else if entry.bytes().all(|b| b.is_ascii_digit()) {
        Some("is no phone number without its +")
    } else {
        found.is_empty().then_some("is no known host")
    }
}

impl Trust {
    /// The names of hosts are looked up here, once.
    pub(in crate::client) fn new(options: &ClientOptions) -> Result<Self, ClientError> {
        let mut entries = options.whitelist.clone();
        if let Some(path) = &options.provisioning {
            let read = crate::net::read_settings(path)
                .map_err(|error| error.to_string())
                .and_then(|bytes| whitelist::read(&bytes).map_err(|error| error.to_string()));
            entries.extend(read.map_err(|cause| {
                ClientError(format!(
                    "{} is no usable provisioning document: {cause}",
                    path.display()
                ))
            })?);
        }
        let (numbers, hosts): (Vec<_>, Vec<_>) = entries
            .iter()
            .filter(|entry| entry.parse::<Aor>().is_err())
            .cloned()
            .partition(|entry| entry.starts_with('+'));
        let (mut ips, mut doubts) = (Vec::new(), Vec::new());
        for host in hosts {
            let found = addresses(&host);
            doubts
                .extend(doubt(&host, &found).map(|why| format!("the whitelist's {host:?} {why}")));
            ips.extend(found);
        }
        Ok(Self {
            whitelist: (!entries.is_empty()).then_some((ips, numbers)),
            doubts,
            uris: entries.iter().filter_map(|entry| entry.parse().ok()).collect(),
            secrets: Secrets {
                pin: options.pin.clone(),
                imsi: options.imsi.clone(),
                netwpin: options.netwpin,
            },
            requires_mac: options.require_mac,
            account: options.credentials.clone().map(|(id, secret)| Identity { id, secret }),
            gateways: Default::default(),
            hosts: Default::default(),
        })
    }

    pub(super) fn sip_gateways(&self) -> Vec<Aor> {
        self.uris.clone()
    }

    pub(super) fn add_gateway(&self, ip: IpAddr) {
        self.gateways.send_modify(|gateways| _ = gateways.entry(ip).or_default());
    }

    /// For a channel that the client has registered on, with the contact points that it names.
    pub(in crate::client) fn add_registration(
        &self,
        channel: &Url,
        contacts: impl Iterator<Item = IpAddr>,
        identity: Option<&Identity>,
    ) {
        let host = channel.host_str().unwrap_or_default();
        self.hosts.send_if_modified(|hosts| {
            hosts.iter().all(|known| known != host).then(|| hosts.push(host.into())).is_some()
        });
        self.gateways
            .send_modify(|gateways| gateways.extend(contacts.map(|ip| (ip, identity.cloned()))));
    }

    pub(super) fn is_allowed(&self, Sender { ip, number, asserted }: Sender<'_>) -> bool {
        self.whitelist.as_ref().is_none_or(|(ips, prefixes)| {
            let digits = |text: &'_ str| text.trim_start_matches('+').to_owned();
            ip.is_some_and(|ip| ips.contains(&ip))
                || asserted.iter().any(|aor| self.uris.contains(aor))
                || number.is_some_and(|number| {
                    prefixes.iter().any(|prefix| digits(number).starts_with(&digits(prefix)))
                })
        })
    }

    /// An error is the words for the count of such pushes. A client with no secrets cannot judge a MAC.
    pub(super) fn check_mac(&self, push: &Message, may_lack: bool) -> Result<(), &'static str> {
        match self.secrets.verify(push).filter(|_| !self.secrets.is_empty()) {
            Some(false) => Err("pushes with a wrong MAC"),
            None if self.requires_mac && !may_lack => Err("pushes with no MAC"),
            _ => Ok(()),
        }
    }

    fn is_gateway(&self, ip: IpAddr) -> bool {
        self.gateways.borrow().contains_key(&ip)
            || self.whitelist.as_ref().is_some_and(|(ips, _)| ips.contains(&ip))
    }

    /// So that nobody can have the client make a request to a third party.
    pub(super) fn may_fetch(&self, url: &Url, sender: Sender<'_>) -> bool {
        let host = url.host_str().unwrap_or_default();
        let ip = host.trim_matches(['[', ']']).parse().ok();
        matches!(url.scheme(), "http" | "https")
            && (self.hosts.borrow().iter().any(|known| known == host)
                || ip.is_some_and(|ip| Some(ip) == sender.ip || self.is_gateway(ip)))
    }

    /// Nothing is shown to a stranger that a SIR names or that calls.
    pub(super) fn login(&self, ip: IpAddr) -> Option<Login> {
        let registered = self.gateways.borrow().get(&ip).cloned().flatten().map(Login::Registered);
        registered.or(self
            .account
            .clone()
            .filter(|_| ip.is_loopback() || self.is_gateway(ip))
            .map(Login::Account))
    }

    /// Ends once the login for a gateway is another than `shown`.
    pub(super) async fn login_changes(&self, ip: IpAddr, shown: &Option<Login>) {
        let mut changes = self.gateways.subscribe();
        while self.login(ip) == *shown && changes.changed().await.is_ok() {}
    }
}
