//! The files in `channels/`.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::bearer::FluteTable;
use super::cbs::CbsTable;
use super::document::{Document, Text};
use super::unicast::UnicastTable;
use super::{
    Account, Aftercare, BearerConfig, Carriers, CentreConfig, ConfigError, FluteConfig, Place,
    Role, UnicastConfig,
};
use crate::flute::Flavour;
use crate::proto::push::{ApplicationId, ChannelName};

#[derive(Clone, Debug)]
pub(crate) struct ChannelConfig {
    pub(crate) name: ChannelName,
    pub(crate) title: String,
    pub(crate) application_id: Option<ApplicationId>,
    /// The accounts that may register. With none, anyone may.
    pub(crate) clients: Vec<String>,
    /// The folder whose files are pushed.
    pub(crate) watch: Option<(PathBuf, Place)>,
    /// It is on the air, and receivers listen, only in the windows of its sessions.
    pub(crate) sessions_only: bool,
    pub(crate) bearers: Vec<(BearerConfig, Place)>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ChannelFile {
    title: Option<String>,
    application_id: Option<Text<ApplicationId>>,
    clients: Option<Vec<Spanned<String>>>,
    watch: Option<PathBuf>,
    #[serde(default)]
    sessions_only: bool,
    mbms: Option<FluteTable>,
    bcast: Option<FluteTable>,
    flute: Option<FluteTable>,
    cbs: Option<CbsTable>,
    unicast: Option<UnicastTable>,
    #[serde(default)]
    members: Vec<Spanned<String>>,
}

/// What of the gateway's file a channel's may name.
#[derive(Clone, Copy)]
pub(super) struct Surroundings<'a> {
    pub(super) accounts: &'a [Account],
    pub(super) centres: &'a [(CentreConfig, Place)],
    pub(super) carriers: &'a Carriers,
}

impl ChannelConfig {
    /// What stands for a channel in pushes to single terminals, if the gateway has a way to them.
    pub(super) fn for_terminals(
        carriers: &Carriers,
        patience: Duration,
        place: Place,
    ) -> Option<Self> {
        let unicast =
            Some(UnicastConfig { carriers: carriers.configured(), members: Vec::new(), patience });
        let bearers = vec![(
            BearerConfig::Unicast(unicast.filter(|unicast| !unicast.carriers.is_empty())?),
            place,
        )];
        let (title, application_id, clients, watch, sessions_only) = Default::default();
        Some(Self {
            name: ChannelName::NONE,
            title,
            application_id,
            clients,
            watch,
            sessions_only,
            bearers,
        })
    }

    pub(crate) fn unicast(&self) -> Option<&UnicastConfig> {
        self.bearers.iter().find_map(|(bearer, _)| {
            if let BearerConfig::Unicast(unicast) = bearer { Some(unicast) } else { None }
        })
    }

    pub(crate) fn flute_bearers(&self) -> impl Iterator<Item = &FluteConfig> {
        self.bearers.iter().filter_map(|(bearer, _)| {
            if let BearerConfig::Flute(flute) = bearer { Some(flute) } else { None }
        })
    }

    pub(crate) fn aftercare(&self) -> impl Iterator<Item = &Aftercare> {
        self.flute_bearers().map(|flute| &flute.aftercare)
    }

    /// How long members have to confirm a push, if they can, on one bearer or on any.
    pub(crate) fn report_window(&self, bearer: Option<&str>) -> Option<Duration> {
        let bearers = self
            .flute_bearers()
            .filter(|flute| bearer.is_none_or(|name| name == flute.options.flavour.as_str()));
        bearers
            .map(|flute| &flute.aftercare)
            .filter(|care| care.confirms())
            .map(|care| care.report_window)
            .max()
    }

    /// How long content is kept once it has been sent, if there is repair.
    pub(crate) fn repair_window(&self) -> Option<Duration> {
        self.aftercare().filter(|care| care.repair.is_some()).map(|care| care.repair_window).max()
    }

    fn read(path: &Path, surroundings: Surroundings<'_>) -> Result<Self, ConfigError> {
        let Surroundings { accounts, centres, carriers } = surroundings;
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        let name: ChannelName = stem.parse().map_err(|error| Place::file(path).error(error))?;
        let document = Document::read(path)?;
        let file: ChannelFile = document.parse()?;

        let tables = [
            (Flavour::Mbms, file.mbms),
            (Flavour::Bcast, file.bcast),
            (Flavour::Plain, file.flute),
        ];
        let mut bearers = Vec::new();
        for (flavour, table) in tables {
            let (name, checked) =
                (flavour.as_str(), |t: FluteTable| t.check(flavour.as_str(), flavour, &document));
            let config = table.map(checked).transpose()?;
            bearers.extend(config.map(|c| (BearerConfig::Flute(c), document.place_of(&[name]))));
        }
        if let Some(table) = file.cbs {
            bearers.push((
                BearerConfig::Cbs(table.check(centres, &document)?),
                document.place_of(&["cbs"]),
            ));
        }
        if let Some(table) =
            file.unicast.or_else(|| (!file.members.is_empty()).then(UnicastTable::default))
        {
            let place =
                document.place_of(&[if file.members.is_empty() { "unicast" } else { "members" }]);
            bearers.push((
                BearerConfig::Unicast(table.check(file.members, carriers, &document)?),
                place,
            ));
        }
        if bearers.is_empty() {
            let remedy = "add an [mbms], [bcast] or [flute] table with group = \"239.255.0.1:3400\", or [cbs] or [unicast]";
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
        let watch =
            file.watch.map(|folder| (document.relative(folder), document.place_of(&["watch"])));
        if let Some((_, place)) = watch.as_ref().filter(|_| file.sessions_only) {
            return Err(place.error("a watched file goes out at once, which sessions_only forbids; remove one of the two"));
        }
        let title = file.title.filter(|title| !title.trim().is_empty());
        Ok(Self {
            title: title.unwrap_or_else(|| name.to_string()),
            name,
            application_id: file.application_id.map(|value| value.0),
            clients: clients.into_iter().map(Spanned::into_inner).collect(),
            watch,
            sessions_only: file.sessions_only,
            bearers,
        })
    }

    fn shares_folder_with(&self, other: &Self) -> bool {
        self.watch.as_ref().zip(other.watch.as_ref()).is_some_and(|(own, its)| own.0 == its.0)
    }

    /// Reads every channel in `folder`, and reports the faults of all together.
    pub(super) fn read_all(
        folder: &Path,
        surroundings: Surroundings<'_>,
        announcement: Option<(&FluteConfig, &Place)>,
    ) -> Result<Vec<Self>, ConfigError> {
        let paths = super::listing::channel_files(folder).map_err(|error| {
            Place::file(folder).error(format_args!(
                "cannot read the folder of channels: {error}; `pushcast init` makes one"
            ))
        })?;

        let (mut channels, mut errors) = (Vec::<Self>::new(), Vec::new());
        for (original, path) in paths {
            let read = Self::read(&path, surroundings);
            if let Some(original) = original {
                // One that can be served beside the others is a channel, whatever its name.
                let is_own = |channel: &Self| {
                    shared_claims(channels.iter().chain([channel]), announcement).is_empty()
                        && channels.iter().all(|other| !other.shares_folder_with(channel))
                };
                if !read.as_ref().is_ok_and(is_own) {
                    tracing::warn!("{}: passed over, as a copy of {original}", path.display());
                    continue;
                }
                tracing::warn!(
                    "{}: served as a channel of its own; if it is a copy of {original}, move it away",
                    path.display()
                );
            }
            match read {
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
        errors.extend(shared_claims(&channels, announcement));
        channels.sort_by(|a, b| a.name.cmp(&b.name));
        ConfigError::gather(errors).map(|()| channels)
    }
}

fn shared_claims<'a>(
    channels: impl IntoIterator<Item = &'a ChannelConfig>,
    announcement: Option<(&FluteConfig, &Place)>,
) -> Vec<ConfigError> {
    let mut taken = HashMap::new();
    taken.extend(announcement.map(|(flute, place)| (flute.session(), place)));
    let bearers = channels.into_iter().flat_map(|channel| &channel.bearers);
    let mut clashes = Vec::new();
    for (bearer, place) in bearers {
        let (claims, remedy) = bearer.claims();
        clashes.extend(claims.into_iter().filter_map(|claim| {
            let other = taken.insert(claim.clone(), place)?;
            Some(place.error(format_args!(
                "{claim} is taken by {other}; give one of them another {remedy}"
            )))
        }));
    }
    clashes
}
