//! Who an address stands for, who a terminal is, and which terminals are there.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tokio::sync::Notify;

use crate::config::{Account, Role};
use crate::proto::pap::{Address, AddressType};
use crate::proto::sip::Aor;
use crate::proto::text::hex;
use crate::store::{Letter, Store, StoreError, Whereabouts};

const BELLS: usize = 1024;

/// What a connection or a session is known by. It has the last two only once it has proved them.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) enum Key {
    Address(IpAddr),
    Client(String),
    Account(String),
}

impl Key {
    /// For one that has proved no client ID: where it is, and the account that it has proved, if any.
    /// No ID has this form. A variant of its own would be lost on a gateway of an earlier version.
    fn unregistered(ip: IpAddr, account: Option<&str>) -> Self {
        Self::Client(format!("{ip} {}", account.unwrap_or_default()))
    }

    /// All that a connection or a session from `ip` is known by, given what it has proved.
    pub(super) fn all(ip: IpAddr, mut proved: Vec<Self>) -> Vec<Self> {
        let ip = ip.to_canonical();
        match &proved[..] {
            [] => proved.push(Self::unregistered(ip, None)),
            [Self::Account(name)] => proved.push(Self::unregistered(ip, Some(name))),
            _ => {}
        }
        proved.push(Self::Address(ip));
        proved
    }
}

/// The one that a push is for.
#[derive(Default)]
pub(super) struct Terminal {
    /// A connection that has one of these is its own.
    pub(super) keys: Vec<Key>,
    /// Where it may be called or sent a SIR. By now another may have that address.
    pub(super) ip: Option<IpAddr>,
    /// Where it may be sent content with no proof of who is there.
    pub(super) own_ip: Option<IpAddr>,
    pub(super) number: Option<String>,
    /// Its user at the SIP core, and its own URI if the push is for none of that user's other terminals.
    pub(super) user: Option<Aor>,
    pub(super) gruu: Option<String>,
}

impl Terminal {
    fn add_addresses(&mut self, account: &Account) {
        self.user = self.user.take().or(user_of(account));
        let listed = account.own_addresses().filter_map(|address| address.parse().ok());
        self.own_ip = listed.min_by_key(|&ip| Some(ip) != self.ip);
        self.ip = self.ip.or(self.own_ip);
        self.number = self
            .number
            .take()
            .or(account.own_addresses().find(|address| address.starts_with('+')).map(String::from));
    }
}

fn user_of(account: &Account) -> Option<Aor> {
    account.own_addresses().find_map(|address| address.parse().ok())
}

/// What a terminal shows to prove its name.
pub(super) enum Proof<'a> {
    Secret(&'a str),
    /// Tells whether a digest was made with a password.
    Digest(&'a (dyn Fn(&str) -> bool + Sync)),
}

/// One of the bells. Those who wait for it may be at another gateway.
#[derive(Serialize, Deserialize)]
pub(super) struct Ring(usize);

impl Letter for Ring {
    const TOPIC: &'static str = "ring";
    type Answer = ();
}

impl Ring {
    /// Gateways of different builds may disagree, and then a push waits for its next round.
    fn about(subject: &impl Hash) -> Self {
        Self(BuildHasherDefault::<DefaultHasher>::new().hash_one(subject) as usize % BELLS)
    }
}

pub(super) struct Directory {
    pub(super) store: Store,
    accounts: Mutex<Arc<[Account]>>,
    /// A push that waits listens to the few that its terminal's keys hash to.
    bells: Box<[Notify]>,
}

impl Directory {
    pub(super) fn new(store: Store) -> Self {
        Self {
            store,
            accounts: Default::default(),
            bells: (0..BELLS).map(|_| Notify::new()).collect(),
        }
    }

    pub(super) fn accounts(&self) -> Arc<[Account]> {
        Arc::clone(&self.accounts.lock().unwrap_or_else(PoisonError::into_inner))
    }

    pub(super) fn set_accounts(&self, accounts: &[Account]) {
        *self.accounts.lock().unwrap_or_else(PoisonError::into_inner) = accounts.into();
    }

    pub(super) fn bell(&self, about: &impl Hash) -> &Notify {
        &self.bells[Ring::about(about).0]
    }

    /// At every gateway.
    pub(super) fn ring(&self, about: &impl Hash) {
        self.bell(about).notify_waiters();
        if let Some(cluster) =
            self.store.cluster().filter(|cluster| !cluster.post.other_takers::<Ring>().is_empty())
        {
            cluster.post.tell(&Ring::about(about));
        }
    }

    pub(super) fn hear(&self, Ring(bell): Ring) {
        self.bells.get(bell).inspect(|bell| bell.notify_waiters());
    }

    pub(super) fn ring_all(&self) {
        self.bells.iter().for_each(Notify::notify_waiters);
    }

    /// For a push on `channel`, which is empty if it is for this terminal alone.
    pub(super) async fn terminal(
        &self,
        Address { kind, value }: &Address,
        channel: &str,
    ) -> Result<Terminal, StoreError> {
        if let (AddressType::Ipv4 | AddressType::Ipv6, Ok(ip)) =
            (kind, value.parse::<IpAddr>().map(|ip| ip.to_canonical()))
        {
            return Ok(Terminal {
                keys: vec![Key::Address(ip)],
                ip: Some(ip),
                own_ip: Some(ip),
                ..Terminal::default()
            });
        }
        let (accounts, mut terminal) = (self.accounts(), Terminal::default());
        let mut accounts = accounts.iter().filter(|account| account.role == Role::Client);
        if *kind == AddressType::Plmn {
            let owners = accounts.filter(|account| account.own_addresses().any(|own| own == value));
            terminal.user = owners.clone().find_map(user_of);
            (terminal.keys, terminal.number) = (
                owners.map(|account| Key::Account(account.name.clone())).collect(),
                Some(value.clone()),
            );
        } else if *kind == AddressType::Uri {
            (terminal.user, terminal.gruu) = (value.parse().ok(), Aor::gruu(value));
            let is_owner = |account: &&Account| {
                terminal.user.is_some()
                    && terminal.gruu.is_none()
                    && user_of(account) == terminal.user
            };
            if let Some(account) = accounts.find(is_owner) {
                terminal.keys.push(Key::Account(account.name.clone()));
                terminal.add_addresses(account);
            }
        } else if *kind != AddressType::User {
            return Ok(terminal);
        } else if let Some(account) = accounts.clone().find(|account| account.name == *value) {
            terminal.keys.push(Key::Account(value.clone()));
            terminal.add_addresses(account);
        } else if let Some(Whereabouts { account: name, address, is_anonymous }) =
            self.store.whereabouts(value, channel).await?
        {
            terminal.keys.push(Key::Client(value.clone()));
            let its_account = address.zip(name.as_deref());
            terminal.keys.extend(its_account.map(|(ip, name)| Key::unregistered(ip, Some(name))));
            (terminal.ip, terminal.own_ip) = (address, address.filter(|_| is_anonymous));
            accounts
                .find(|account| Some(&account.name) == name.as_ref())
                .inspect(|account| terminal.add_addresses(account));
        }
        terminal.keys.extend(terminal.own_ip.map(|ip| Key::unregistered(ip, None)));
        Ok(terminal)
    }

    /// The keys of a client's account or of a registered client, if the proof holds. The store has
    /// only the SHA-256 of a registered client's secret, so that is its password for a digest.
    pub(super) async fn prove(&self, name: &str, proof: Proof<'_>) -> Option<Vec<Key>> {
        if let Some(account) = self
            .accounts()
            .iter()
            .find(|account| account.role == Role::Client && account.name == name)
        {
            let holds = match proof {
                Proof::Secret(secret) => account.has_secret(secret.as_bytes()),
                Proof::Digest(is_of) => is_of(&account.secret),
            };
            return holds.then(|| vec![Key::Account(name.into())]);
        }
        let client = self.store.credentials(&[name]).await.ok()?.pop()?;
        let holds = match proof {
            Proof::Secret(secret) => Sha256::digest(secret)[..].ct_eq(&client.secret_digest).into(),
            Proof::Digest(is_of) => is_of(&hex(&client.secret_digest)),
        };
        holds.then(|| {
            [Key::Client(client.id)].into_iter().chain(client.account.map(Key::Account)).collect()
        })
    }
}

/// The connections or sessions of one bearer.
pub(super) struct Presence<T>(Mutex<HashMap<Key, Vec<Arc<T>>>>);

impl<T> Default for Presence<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T> Presence<T> {
    fn all(&self) -> MutexGuard<'_, HashMap<Key, Vec<Arc<T>>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The latest.
    pub(super) fn find(&self, keys: &[Key]) -> Option<Arc<T>> {
        let all = self.all();
        keys.iter().find_map(|key| all.get(key)?.last().cloned())
    }

    /// It is there until the result is dropped.
    pub(super) fn enter(
        &self,
        keys: Vec<Key>,
        entry: Arc<T>,
        directory: &Directory,
    ) -> Stay<'_, T> {
        let mut stay = Stay { presence: self, keys: Vec::new(), entry };
        stay.extend(keys, directory);
        stay
    }
}

pub(super) struct Stay<'a, T> {
    presence: &'a Presence<T>,
    keys: Vec<Key>,
    entry: Arc<T>,
}

impl<T> Stay<'_, T> {
    pub(super) fn extend(&mut self, keys: Vec<Key>, directory: &Directory) {
        for key in keys {
            if !self.keys.contains(&key) {
                self.presence.all().entry(key.clone()).or_default().push(Arc::clone(&self.entry));
                directory.ring(&key);
                self.keys.push(key);
            }
        }
    }

    pub(super) fn retain(&mut self, stays: impl Fn(&Key) -> bool) {
        let mut all = self.presence.all();
        for key in self.keys.extract_if(.., |key| !stays(key)) {
            let Some(entries) = all.get_mut(&key) else { continue };
            entries.retain(|entry| !Arc::ptr_eq(entry, &self.entry));
            if entries.is_empty() {
                all.remove(&key);
            }
        }
    }
}

impl<T> Drop for Stay<'_, T> {
    fn drop(&mut self) {
        self.retain(|_| false);
    }
}
