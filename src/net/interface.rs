//! Finds the network interface that a user names.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use super::NetError;
use crate::proto::units::InvalidValue;

/// A network interface, by its name (`eth0`) or by one of its addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface(String);

/// One address of one interface.
#[derive(Clone, Debug)]
pub(super) struct Link {
    pub(super) name: String,
    pub(super) index: u32,
    pub(super) address: IpAddr,
}

impl Link {
    /// Every address of this machine in the family of `like`, the link-local ones last.
    pub(super) fn all(like: IpAddr) -> Result<Vec<Self>, NetError> {
        let found = if_addrs::get_if_addrs();
        let mut found = found.map_err(|e| NetError(format!("cannot list the interfaces: {e}")))?;
        found.retain(|found| found.ip().is_ipv4() == like.is_ipv4());
        found.sort_by_key(if_addrs::Interface::is_link_local);
        let links = found.into_iter().map(|found| Self {
            index: found.index.unwrap_or(0),
            address: found.ip(),
            name: found.name,
        });
        Ok(links.collect())
    }

    /// The interface's address, if that is now another.
    pub(super) fn new_address(&self) -> Option<IpAddr> {
        let mut all = Self::all(self.address).ok()?;
        all.retain(|link| link.name == self.name);
        Some(all.first()?.address).filter(|_| all.iter().all(|link| link.address != self.address))
    }

    /// The interface that now has its name, if it has been removed and made again, as a modem's is.
    pub(super) fn successor(&self, socket: &socket2::Socket) -> Option<Self> {
        let index = rustix::net::netdevice::name_to_index(socket, &self.name).ok();
        index.filter(|&index| index != self.index)?;
        Self::all(self.address).ok()?.into_iter().find(|link| link.name == self.name)
    }
}

impl Interface {
    /// The interface, with an address in the family of `like`.
    pub(super) fn resolve(&self, like: IpAddr) -> Result<Link, NetError> {
        let links = Link::all(like)?;
        let address = self.0.parse::<IpAddr>().ok();
        if let Some(link) = links.iter().find(|l| l.name == self.0 || Some(l.address) == address) {
            return Ok(link.clone());
        }
        let family = if like.is_ipv4() { "IPv4" } else { "IPv6" };
        let known: Vec<_> = links.iter().map(|l| format!("{} ({})", l.name, l.address)).collect();
        let known = if known.is_empty() { "none".into() } else { known.join(", ") };
        Err(NetError(format!("there is no {family} interface {self}; this machine has: {known}")))
    }
}

impl FromStr for Interface {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let name = text.trim();
        if name.is_empty() || name.contains(|c: char| c.is_whitespace() || c.is_control()) {
            return Err(InvalidValue::new(format!(
                "{text:?} is not an interface; give its name or address, like \"eth0\" or \"127.0.0.1\""
            )));
        }
        Ok(Self(name.to_owned()))
    }
}

impl fmt::Display for Interface {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Whether `address` is known not to be one of this machine's.
pub(crate) fn is_lost(address: IpAddr) -> bool {
    Link::all(address).is_ok_and(|all| all.iter().all(|link| link.address != address))
}
