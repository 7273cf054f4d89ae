//! The accounts of `pushcast.toml`.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::str::FromStr;

use serde::Deserialize;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use toml::Spanned;

use super::ConfigError;
use super::document::{Document, Text};
use crate::proto::push::ChannelName;
use crate::proto::text;
use crate::proto::units::InvalidValue;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    /// Sees and cancels every push, and sees the clients.
    Operator,
    /// Pushes, and sees only its own pushes.
    Initiator,
    /// Registers on the channels that name it.
    Client,
}

impl FromStr for Role {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match text.trim().to_ascii_lowercase().as_str() {
            "operator" => Ok(Self::Operator),
            "initiator" => Ok(Self::Initiator),
            "client" => Ok(Self::Client),
            _ => Err(InvalidValue::new(format!(
                "{text:?} is not a role; use \"operator\", \"initiator\" or \"client\""
            ))),
        }
    }
}

#[derive(Clone)]
pub(crate) struct Account {
    pub(crate) name: String,
    pub(crate) role: Role,
    /// `None` stands for all.
    pub(crate) channels: Option<Vec<ChannelName>>,
    /// Of the addresses that are no channel: whole values, or beginnings with `*`. `None` stands for all.
    addresses: Option<Vec<String>>,
    pub(crate) pushes_per_second: Option<NonZeroU32>,
    pub(super) webhook_secret: Option<String>,
    /// What the gateway tells terminals of its pushes (Push OTA 2.3 §6.2.4, §6.2.5).
    pub(crate) initiator_uri: Option<String>,
    pub(crate) is_trusted: bool,
    /// Digest authentication needs it whole.
    pub(crate) secret: String,
}

impl Account {
    pub(crate) fn has_secret(&self, secret: &[u8]) -> bool {
        Sha256::digest(secret).ct_eq(&Sha256::digest(&self.secret)).into()
    }

    /// For a client's account, the numbers and IP addresses that are its own.
    pub(crate) fn own_addresses(&self) -> impl Iterator<Item = &str> {
        self.addresses
            .iter()
            .flatten()
            .map(String::as_str)
            .filter(|address| self.role == Role::Client && !address.ends_with('*'))
    }

    pub(crate) fn may_reach(&self, address: &str) -> bool {
        let matches = |pattern: &String| {
            pattern.strip_suffix('*').map_or(address == pattern, |start| address.starts_with(start))
        };
        self.addresses.as_ref().is_none_or(|all| all.iter().any(matches))
    }

    pub(crate) fn may_use(&self, channel: &str) -> bool {
        self.channels.as_ref().is_none_or(|all| all.iter().any(|name| name.as_str() == channel))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an [[account]] table")]
pub(super) struct AccountTable {
    name: Spanned<String>,
    secret: Option<Spanned<toml::Value>>,
    secret_file: Option<Spanned<PathBuf>>,
    role: Text<Role>,
    channels: Option<Vec<Text<ChannelName>>>,
    addresses: Option<Vec<String>>,
    pushes_per_second: Option<NonZeroU32>,
    webhook_secret: Option<Spanned<toml::Value>>,
    initiator_uri: Option<String>,
    #[serde(default)]
    trusted: bool,
}

impl AccountTable {
    pub(super) fn check(
        self,
        earlier: &[Account],
        document: &Document,
    ) -> Result<Account, ConfigError> {
        let (name, place) = (self.name.get_ref(), document.place(self.name.span()));
        if name.is_empty() {
            return Err(place.error("this account's name is empty; give it one"));
        }
        if name.contains(|c: char| c == ':' || c.is_control()) {
            return Err(place.error("HTTP Basic cannot carry this name; give one with no colon"));
        }
        if earlier.iter().any(|account| account.name == *name) {
            return Err(place.error(format_args!("there are two accounts {name:?}; rename one")));
        }
        let secret = match (self.secret, self.secret_file) {
            (Some(secret), None) => quoted_secret(&secret, document)?,
            (None, Some(file)) => {
                read_secret(&document.relative(file.get_ref())).map_err(|error| {
                    let path = file.get_ref().display();
                    document.place(file.span()).error(format_args!("cannot read {path}: {error}"))
                })?
            }
            _ => return Err(place.error("give this account either secret or secret_file")),
        };
        if secret.is_empty() {
            return Err(place.error("this account's secret is empty; give it one"));
        }
        Ok(Account {
            name: self.name.into_inner(),
            role: self.role.0,
            channels: self.channels.map(|all| all.into_iter().map(|name| name.0).collect()),
            addresses: self.addresses,
            pushes_per_second: self.pushes_per_second,
            webhook_secret: self
                .webhook_secret
                .map(|secret| quoted_secret(&secret, document))
                .transpose()?,
            initiator_uri: self.initiator_uri,
            is_trusted: self.trusted,
            secret,
        })
    }
}

/// It is taken as any value, so that no message about its type repeats it.
pub(super) fn quoted_secret(
    secret: &Spanned<toml::Value>,
    document: &Document,
) -> Result<String, ConfigError> {
    secret
        .get_ref()
        .as_str()
        .map(String::from)
        .ok_or_else(|| document.place(secret.span()).error("put the secret in quotes"))
}

fn read_secret(path: &std::path::Path) -> std::io::Result<String> {
    let bytes = crate::net::read_settings(path)?;
    let text = text::decode(&bytes).map_err(std::io::Error::other)?;
    Ok(text.trim_end_matches(['\r', '\n']).to_owned())
}
