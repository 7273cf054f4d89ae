//! From the addresses that an initiator writes to where its push goes (PPG Service 2.3 §6).

use std::fmt;

use super::{Channel, Core, Refusal, Setup, Wishes};
use crate::config::{Account, Role};
use crate::proto::pap::{Address, AddressType};
use crate::store::{Declaration, Push};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Target {
    /// Empty for one terminal.
    pub(crate) channel: String,
    /// If it is not the whole channel.
    pub(crate) address: Option<Address>,
}

impl Target {
    pub(crate) fn channel(name: &str) -> Self {
        Self { channel: name.into(), address: None }
    }

    pub(super) fn outlet<'a>(&self, setup: &'a Setup) -> Result<&'a Channel, Refusal> {
        let outlet = if self.address.is_some() {
            setup.outlet(&self.channel)
        } else {
            setup.channels.get(&*self.channel)
        };
        outlet.ok_or_else(|| Refusal::UnknownChannel(self.channel.clone()))
    }

    pub(crate) fn of(push: &Push) -> Self {
        Self { channel: push.channel.to_string(), address: push.address.clone() }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.address {
            Some(address) => write!(f, "for {address}"),
            None => write!(f, "on the channel {}", self.channel),
        }
    }
}

impl Core {
    /// Each target with the first address that names it. In local mode there is no account.
    pub(crate) async fn route<'a>(
        &self,
        addresses: impl IntoIterator<Item = &'a str>,
        account: Option<&Account>,
        wishes: &Wishes,
    ) -> Result<Vec<(&'a str, Target)>, Refusal> {
        let mut targets = Vec::new();
        for written in addresses {
            let target = self.resolve(written, account, wishes).await?;
            if targets.iter().all(|(_, other)| *other != target) {
                targets.push((written, target));
            }
        }
        Ok(targets)
    }

    async fn resolve(
        &self,
        written: &str,
        account: Option<&Account>,
        wishes: &Wishes,
    ) -> Result<Target, Refusal> {
        let Address { kind, value } =
            written.parse().map_err(|error| Refusal::NoAddress(format!("{error}")))?;
        let require = |allowed: fn(&Account, &str) -> bool| match account
            .is_none_or(|account| allowed(account, &value))
        {
            true => Ok(()),
            false => Err(Refusal::Forbidden(format!("the account may not push to {written:?}"))),
        };
        if kind == AddressType::User {
            if self.setup().channel(&value).is_ok() {
                return require(Account::may_use).map(|()| Target::channel(&value));
            } else if !self
                .setup()
                .config
                .accounts
                .iter()
                .any(|known| known.role == Role::Client && known.name == value)
                && self.declaration(&value, account).await?.is_none()
            {
                return Err(Refusal::NoAddress(format!(
                    "{written:?} is neither a channel nor a registered client"
                )));
            }
        }
        require(Account::may_reach)?;
        if let (AddressType::LocationArea | AddressType::Cell, Some(channel)) =
            (kind, &self.setup().config.area_channel)
        {
            return match account.is_none_or(|account| account.may_use(channel.as_str())) {
                true => Ok(Target {
                    channel: channel.to_string(),
                    address: Some(Address { kind, value }),
                }),
                false => Err(Refusal::Forbidden(format!(
                    "the account may not use {channel}, the channel for areas"
                ))),
            };
        }
        let is_terminal = matches!(
            kind,
            AddressType::User
                | AddressType::Plmn
                | AddressType::Ipv4
                | AddressType::Ipv6
                | AddressType::Uri
        );
        if is_terminal && self.setup().config.terminals.is_some() {
            return Ok(Target { channel: String::new(), address: Some(Address { kind, value }) });
        }
        wishes.choose(Vec::new())?;
        let remedy = if matches!(kind, AddressType::LocationArea | AddressType::Cell) {
            "set area_channel"
        } else {
            "push to a channel"
        };
        Err(Refusal::NoAddress(format!("no bearer of this gateway reaches {written:?}; {remedy}")))
    }

    /// What a client has said of itself, on a channel that the account may use.
    pub(crate) async fn declaration(
        &self,
        client: &str,
        account: Option<&Account>,
    ) -> Result<Option<Declaration>, Refusal> {
        let mut all = self.store.declarations(client).await?.into_iter();
        Ok(all.find(|declaration| {
            account.is_none_or(|account| account.may_use(&declaration.channel))
        }))
    }
}
