//! The files in `channels/`.

use std::collections::HashMap;
use std::path::Path;

use serde::Deserialize;
use toml::Spanned;

use super::document::{Address, Byte, Count, Document, Short, Span, Text};
use super::{Account, ConfigError, Place, Role};
use crate::flute::{Digest, Fec, Redundancy, SendOptions, Tsi, Version};
use crate::net::Interface;
use crate::proto::mbms::sdp::Tmgi;
use crate::proto::push::{ApplicationId, ChannelName};
use crate::proto::units::Rate;

#[derive(Clone, Debug)]
pub(crate) struct ChannelConfig {
    pub(crate) name: ChannelName,
    pub(crate) title: String,
    pub(crate) application_id: Option<ApplicationId>,
    /// The accounts that may register. With none, anyone may.
    pub(crate) clients: Vec<String>,
    pub(crate) bearers: Vec<(BearerConfig, Place)>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum BearerConfig {
    Flute(FluteConfig),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct FluteConfig {
    pub(crate) options: SendOptions,
    pub(crate) tmgi: Option<Tmgi>,
}

impl FluteConfig {
    /// What no two bearers may share.
    pub(crate) fn session(&self) -> String {
        format!("{} TSI {}", self.options.destination, self.options.tsi)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ChannelFile {
    title: Option<String>,
    application_id: Option<Text<ApplicationId>>,
    clients: Option<Vec<Spanned<String>>>,
    mbms: Option<FluteTable>,
    flute: Option<FluteTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table of a bearer's keys")]
struct FluteTable {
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
}

impl FluteTable {
    fn check(self, table: &str, document: &Document) -> Result<(BearerConfig, Place), ConfigError> {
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
            mbms: table == "mbms",
            ..default
        };
        options.check().map_err(|error| document.place_of(&[table, error.key]).error(error))?;
        if self.tmgi.is_some() && !options.mbms {
            let place = document.place_of(&[table, "tmgi"]);
            return Err(place.error("only MBMS has a TMGI; remove it, or use an [mbms] bearer"));
        }
        let tmgi = self.tmgi.map(|value| value.0);
        Ok((BearerConfig::Flute(FluteConfig { options, tmgi }), document.place_of(&[table])))
    }
}

impl ChannelConfig {
    fn read(path: &Path, accounts: &[Account]) -> Result<Self, ConfigError> {
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        let name: ChannelName = stem.parse().map_err(|error| Place::file(path).error(error))?;
        let document = Document::read(path)?;
        let file: ChannelFile = document.parse()?;

        let tables = [("mbms", file.mbms), ("flute", file.flute)].into_iter();
        let bearers = tables.filter_map(|(name, table)| Some(table?.check(name, &document)));
        let bearers = bearers.collect::<Result<Vec<_>, _>>()?;
        if bearers.is_empty() {
            let remedy = "add an [mbms] or [flute] table with group = \"239.255.0.1:3400\"";
            return Err(document
                .place(0..0)
                .error(format_args!("the channel has no bearer; {remedy}")));
        }
        if file.clients.as_ref().is_some_and(Vec::is_empty) {
            let place = document.place_of(&["clients"]);
            return Err(place
                .error("clients is empty; name an account, or remove it to let anyone register"));
        }
        let clients = file.clients.unwrap_or_default();
        let is_client =
            |name: &str| accounts.iter().any(|a| a.name == name && a.role == Role::Client);
        if let Some(unknown) = clients.iter().find(|name| !is_client(name.get_ref())) {
            return Err(document.place(unknown.span()).error(format_args!(
                "{:?} is no client account; add an [[account]] of that name with role = \"client\"",
                unknown.get_ref()
            )));
        }
        let title = file.title.filter(|title| !title.trim().is_empty());
        Ok(Self {
            title: title.unwrap_or_else(|| name.to_string()),
            name,
            application_id: file.application_id.map(|value| value.0),
            clients: clients.into_iter().map(Spanned::into_inner).collect(),
            bearers,
        })
    }

    /// Reads every `*.toml` in `folder` but hidden ones, and reports the faults of all together.
    pub(super) fn read_all(folder: &Path, accounts: &[Account]) -> Result<Vec<Self>, ConfigError> {
        let entries =
            folder.read_dir().and_then(|all| all.map(|entry| Ok(entry?.path())).collect());
        let mut paths: Vec<_> = entries.map_err(|error| {
            Place::file(folder).error(format_args!(
                "cannot read the folder of channels: {error}; `pushcast init` makes one"
            ))
        })?;
        paths.retain(|path| {
            let hidden =
                path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
            !hidden
                && path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("toml"))
        });
        paths.sort();

        let (mut channels, mut errors) = (Vec::<Self>::new(), Vec::new());
        for path in paths {
            match Self::read(&path, accounts) {
                Ok(channel) if channels.iter().any(|other| other.name == channel.name) => {
                    errors.push(
                        Place::file(&path)
                            .error("another file has this channel's name; rename one"),
                    );
                }
                Ok(channel) => channels.push(channel),
                Err(error) => errors.push(error),
            }
        }
        errors.extend(shared_sessions(&channels));
        ConfigError::gather(errors).map(|()| channels)
    }
}

fn shared_sessions(channels: &[ChannelConfig]) -> Vec<ConfigError> {
    let mut taken = HashMap::new();
    let bearers = channels.iter().flat_map(|channel| &channel.bearers);
    let clashes = bearers.filter_map(|(BearerConfig::Flute(flute), place)| {
        let other = taken.insert(flute.session(), place)?;
        Some(place.error(format_args!(
            "{} is taken by {other}; give one of them another tsi, group or port",
            flute.session()
        )))
    });
    clashes.collect()
}
