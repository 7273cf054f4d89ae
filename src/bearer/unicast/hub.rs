//! The gateway's ways to single terminals, which its channels share and which outlast a reload.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::net::{TcpListener, UdpSocket};
use tokio::sync::watch;

use super::colleague::Colleague;
use super::directory::{Directory, Key, Ring};
use super::http::OtaHttp;
use super::sip::Sip;
use super::sms::Centre;
use super::wsp::Wsp;
use crate::config::{Carrier, Config, ConfigError};
use crate::gateway::{Core, Link};
use crate::net::{tcp, tls};
use crate::store::{Store, Subscription};

#[derive(Clone, Default)]
pub(super) struct Sockets {
    pub(super) udp: HashMap<SocketAddr, Arc<UdpSocket>>,
    pub(super) tcp: HashMap<SocketAddr, Arc<TcpListener>>,
}

/// Those of one configuration. Each stops when the last that has it is dropped.
#[derive(Clone, Default)]
pub(super) struct Carriers {
    pub(super) wsp: Option<Arc<Wsp>>,
    pub(super) http: Option<Arc<OtaHttp>>,
    pub(super) sip: Option<Arc<Sip>>,
    pub(super) sms: Vec<Arc<Centre>>,
    /// What a link starts with, and how long it lasts.
    pub(super) links: (String, Duration),
    sockets: Sockets,
}

impl Carriers {
    /// Whether a terminal is connected here. `None` for a bearer that has no connections.
    pub(super) fn holds(&self, carrier: Carrier, keys: &[Key]) -> Option<bool> {
        match carrier {
            Carrier::OtaHttp => Some(self.http.as_ref()?.holds(keys)),
            Carrier::Wsp => Some(self.wsp.as_ref()?.holds(keys)),
            Carrier::Sip | Carrier::Sms => None,
        }
    }

    /// The one that is named, or else that has the longest prefix of the number.
    pub(super) fn centre(&self, number: &str, name: Option<&str>) -> Option<&Arc<Centre>> {
        let fit = |centre: &Centre| match (name, &centre.config.prefixes[..]) {
            (Some(name), _) => (centre.config.name == name).then_some(0),
            (None, []) => Some(0),
            (None, prefixes) => {
                prefixes.iter().filter(|prefix| number.starts_with(*prefix)).map(String::len).max()
            }
        };
        let fitting =
            self.sms.iter().rev().filter_map(|centre| Some((fit(centre)?, centre.is_up(), centre)));
        fitting.max_by_key(|&(fit, is_up, _)| (fit, is_up)).map(|(.., centre)| centre)
    }
}

/// The sockets and certificates of a configuration, ready to start.
pub(in crate::bearer) struct Prepared {
    sockets: Sockets,
    trust: Vec<Option<Arc<rustls::ClientConfig>>>,
}

pub(in crate::bearer) struct Hub {
    pub(super) directory: Arc<Directory>,
    pub(super) carriers: watch::Sender<Arc<Carriers>>,
    /// For the MMS relay, whose messages come in by a bearer.
    pub(in crate::bearer) core: watch::Sender<Weak<Core>>,
    sends: bool,
    _letters: Vec<Subscription>,
}

impl Hub {
    pub(in crate::bearer) fn new(store: Store) -> Self {
        let directory = Arc::new(Directory::new(store));
        let (carriers, core, mut letters) =
            (watch::Sender::default(), watch::Sender::default(), Vec::new());
        if let Some(cluster) = directory.store.cluster() {
            let (hearer, directory) = (Arc::clone(&directory), Arc::clone(&directory));
            letters.extend(
                Colleague { directory, carriers: carriers.subscribe(), core: core.subscribe() }
                    .serve(&cluster.post),
            );
            letters.push(cluster.post.subscribe(move |ring: Ring| {
                hearer.hear(ring);
                std::future::ready(())
            }));
        }
        Self { directory, carriers, core, sends: false, _letters: letters }
    }

    /// Its links to SMS centres end at once, and begin at the next start.
    pub(in crate::bearer) fn set_sending(&mut self, sends: bool) {
        self.sends = sends;
        let mut next = Carriers::clone(&self.carriers.borrow());
        for centre in &mut next.sms {
            centre.stop();
            *centre = Centre::start(&centre.config, None, &self.directory, false).into();
        }
        self.carriers.send_replace(next.into());
    }

    pub(in crate::bearer) async fn unbind(&self) {
        let carriers = Arc::clone(&self.carriers.borrow());
        futures_util::future::join_all(carriers.sms.iter().map(|centre| centre.unbind())).await;
    }

    pub(in crate::bearer) fn links(&self) -> Vec<Link> {
        let carriers = self.carriers.borrow();
        let centres = carriers.sms.iter().map(|centre| Link {
            bearer: Carrier::Sms.as_str(),
            name: centre.config.name.clone(),
            health: centre.health.clone(),
        });
        centres.chain(carriers.sip.iter().map(|sip| sip.link())).collect()
    }

    /// Does all that can fail, and disturbs nothing.
    pub(in crate::bearer) fn prepare(&self, config: &Config) -> Result<Prepared, ConfigError> {
        let (old, mut sockets) = (self.carriers.borrow().sockets.clone(), Sockets::default());
        for (carrier, address, place) in config.carriers.listeners() {
            let cannot = |error| place.error(format_args!("cannot listen on {address}: {error}"));
            if carrier == Carrier::Wsp
                || config
                    .carriers
                    .sip
                    .as_ref()
                    .is_some_and(|(sip, ..)| sip.endpoint.listen == address)
            {
                let socket = old
                    .udp
                    .get(&address)
                    .cloned()
                    .map_or_else(|| crate::net::bind_udp(address).map(Arc::new), Ok);
                sockets.udp.insert(address, socket.map_err(cannot)?);
            }
            if carrier != Carrier::Wsp {
                let listener = old
                    .tcp
                    .get(&address)
                    .cloned()
                    .map_or_else(|| tcp::listen(address).map(Arc::new), Ok);
                sockets.tcp.insert(address, listener.map_err(cannot)?);
            }
        }
        let trust = config.carriers.sms.iter().map(|(centre, place)| {
            centre
                .tls
                .then(|| {
                    tls::client_config(centre.ca_file.as_deref())
                        .map_err(|error| place.error(error))
                })
                .transpose()
        });
        Ok(Prepared { sockets, trust: trust.collect::<Result<_, _>>()? })
    }

    /// Those that have not changed keep their connections.
    pub(in crate::bearer) fn start(
        &self,
        Prepared { sockets, trust }: Prepared,
        config: &Config,
        url: &url::Url,
    ) {
        let (old, directory, new) =
            (Arc::clone(&self.carriers.borrow()), &self.directory, &config.carriers);
        directory.set_accounts(&config.accounts);
        let wsp = new.wsp.as_ref().map(|(new, _)| {
            old.wsp
                .clone()
                .filter(|old| old.config() == new)
                .unwrap_or_else(|| Wsp::start(new, &sockets, directory).into())
        });
        let http = new.ota_http.as_ref().map(|(its, _)| {
            let http = old
                .http
                .clone()
                .filter(|old| old.config() == its)
                .unwrap_or_else(|| OtaHttp::start(its, &sockets, directory).into());
            http.set_identity(new.tls.clone());
            http
        });
        let sms = new.sms.iter().zip(trust).map(|((new, _), trust)| {
            old.sms
                .iter()
                .find(|old| old.config == *new && old.is_running() == self.sends)
                .inspect(|old| old.set_trust(trust.clone()))
                .cloned()
                .unwrap_or_else(|| Centre::start(new, trust, directory, self.sends).into())
        });
        let sip = new.sip.as_ref().map(|(its, security, _)| {
            let kept = old
                .sip
                .clone()
                .filter(|old| old.config() == its)
                .inspect(|old| old.set_security(security));
            kept.unwrap_or_else(|| {
                Sip::start(its, security, &sockets, directory, self.core.subscribe()).into()
            })
        });
        let links = (format!("{}/link/", url.as_str().trim_end_matches('/')), config.link_lifetime);
        let next = Carriers { wsp, http, sip, sms: sms.collect(), links, sockets };
        // A push may be holding the old ones, which must not share a socket with the new.
        replaced(old.wsp.as_slice(), next.wsp.as_slice()).for_each(Wsp::stop);
        replaced(old.http.as_slice(), next.http.as_slice()).for_each(OtaHttp::stop);
        replaced(old.sip.as_slice(), next.sip.as_slice()).for_each(Sip::stop);
        replaced(&old.sms, &next.sms).for_each(Centre::stop);
        self.carriers.send_replace(next.into());
        directory.ring_all();
    }
}

fn replaced<'a, T>(old: &'a [Arc<T>], new: &'a [Arc<T>]) -> impl Iterator<Item = &'a T> {
    old.iter().filter(|old| new.iter().all(|new| !Arc::ptr_eq(old, new))).map(|old| &**old)
}
