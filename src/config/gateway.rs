//! `pushcast.toml`.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use url::Url;

use super::account::{AccountTable, quoted_secret};
use super::bearer::FluteTable;
use super::cbs::CentreTable;
use super::channel::Surroundings;
use super::document::{Address, Document, List, Span, Text};
use super::limits::{Limits, LimitsTable};
use super::mms::{MmsConfig, MmsTable};
use super::shared::{ContentPlace, S3Table, SharedConfig};
use super::sip::SipTable;
use super::sms::SmsTable;
use super::unicast::{OtaHttpTable, WspTable};
use super::{
    Account, BearerConfig, Carriers, CentreConfig, ChannelConfig, ConfigError, FluteConfig, Place,
    Way,
};
use crate::flute::Flavour;
use crate::net::{Hosts, http_client, tls};
use crate::proto::push::ChannelName;
use crate::proto::units;

pub(crate) const DEFAULT_FILE: &str = "pushcast.toml";

/// Less may well be a slip in the unit.
const SHORT_RETENTION: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);

#[derive(Clone)]
pub(crate) struct Config {
    pub(crate) listen: SocketAddr,
    pub(crate) listen_place: Place,
    public_url: Option<Url>,
    pub(crate) data: PathBuf,
    /// With none, the store is SQLite in `data`.
    pub(crate) shared: Option<SharedConfig>,
    pub(crate) tls: Option<Arc<rustls::ServerConfig>>,
    pub(crate) accounts: Vec<Account>,
    allowed_hosts: Hosts,
    webhook_secret: Option<String>,
    pub(crate) registration_lifetime: Duration,
    pub(crate) limits: Limits,
    pub(crate) announcement: Option<AnnouncementConfig>,
    pub(crate) centres: Vec<(CentreConfig, Place)>,
    /// The one that pushes to PLMN-LAI and PLMN-CGI addresses go out on.
    pub(crate) area_channel: Option<ChannelName>,
    pub(crate) carriers: Carriers,
    pub(crate) mms: Option<MmsConfig>,
    /// What stands for a channel in pushes to single terminals.
    pub(crate) terminals: Option<ChannelConfig>,
    /// How long the link to a push that was too large for its bearer lasts.
    pub(crate) link_lifetime: Duration,
    /// How long the content of a push that some member lacks is kept.
    pub(crate) resend_window: Duration,
    /// How long what has ended is remembered, if not for ever.
    pub(crate) retention: Option<Duration>,
    /// Whether the IMSI alone may sign a provisioning document.
    pub(crate) netwpin: bool,
    pub(crate) channels: Vec<ChannelConfig>,
}

/// The session that announces the channels.
#[derive(Clone)]
pub(crate) struct AnnouncementConfig {
    pub(crate) bearer: FluteConfig,
    pub(crate) carousel: Duration,
    pub(crate) place: Place,
}

impl AnnouncementConfig {
    fn check(mut table: FluteTable, document: &Document) -> Result<Self, ConfigError> {
        const TABLE: &str = "announcement";
        let carousel = table.carousel.take().map_or(Duration::from_secs(5), |value| value.0.0);
        let (bearer, place) =
            (table.check(TABLE, Flavour::Mbms, document)?, document.place_of(&[TABLE]));
        if bearer.aftercare.is_on() || bearer.options.gzip {
            return Err(place.error("the announcement is always gzipped and repeats by itself; remove gzip, repair and reports"));
        }
        if carousel < Duration::from_millis(100) {
            return Err(document
                .place_of(&[TABLE, "carousel"])
                .error("carousel is too short; use \"100ms\" or more"));
        }
        Ok(Self { bearer, carousel, place })
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct GatewayFile {
    listen: Option<Text<Address>>,
    public_url: Option<String>,
    data: Option<PathBuf>,
    database: Option<String>,
    content: Option<String>,
    s3: Option<S3Table>,
    channels: Option<PathBuf>,
    registration_lifetime: Option<Text<Span>>,
    #[serde(default)]
    allowed_hosts: Vec<String>,
    webhook_secret: Option<toml::Spanned<toml::Value>>,
    tls: Option<TlsTable>,
    announcement: Option<FluteTable>,
    #[serde(default)]
    limits: LimitsTable,
    #[serde(default)]
    account: Vec<AccountTable>,
    #[serde(default)]
    cbs_centre: Vec<CentreTable>,
    area_channel: Option<Text<ChannelName>>,
    wsp: Option<WspTable>,
    ota_http: Option<OtaHttpTable>,
    sms: Option<List<SmsTable>>,
    sip: Option<SipTable>,
    mms: Option<MmsTable>,
    unicast_expiry: Option<Text<Span>>,
    link_lifetime: Option<Text<Span>>,
    resend_window: Option<Text<Span>>,
    retention: Option<Text<Span>>,
    #[serde(default)]
    netwpin: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [tls] table")]
struct TlsTable {
    certificate: PathBuf,
    key: PathBuf,
}

impl Config {
    /// Reads `path`; or with none, `./pushcast.toml` if there is one, and else the defaults.
    pub(crate) fn load(path: Option<&Path>) -> Result<Self, ConfigError> {
        let default = Path::new(DEFAULT_FILE);
        let document = match path {
            None if default.symlink_metadata().is_err() => Document::empty(default),
            path => Document::read(path.unwrap_or(default))?,
        };
        let file: GatewayFile = document.parse()?;
        let error = |key, message: &dyn std::fmt::Display| document.place_of(&[key]).error(message);

        let mut accounts = Vec::new();
        for table in file.account {
            accounts.push(table.check(&accounts, &document)?);
        }
        let listen = file.listen.map_or((Ipv4Addr::LOCALHOST, 8080).into(), |value| value.0.0);
        let mut centres = Vec::new();
        for table in file.cbs_centre {
            centres.push(table.check(&centres, &document)?);
        }
        let tls = file
            .tls
            .map(|TlsTable { certificate, key }| {
                tls::server_config(&document.relative(certificate), &document.relative(key))
                    .map_err(|e| error("tls", &e))
            })
            .transpose()?;
        let mut carriers = Carriers::check(
            file.wsp,
            file.ota_http,
            file.sms.map_or(Vec::new(), |list| list.0),
            tls.clone(),
            &document,
        )?;
        carriers.sip = file.sip.map(|table| table.check(&document)).transpose()?;
        let mut listeners = vec![(listen, document.place_of(&["listen"]))];
        listeners.extend(carriers.listeners().map(|(_, address, place)| (address, place.clone())));
        listeners.extend(centres.iter().filter_map(|(centre, place)| match centre.way {
            Way::Listen(address, _) => Some((address, place.clone())),
            _ => None,
        }));
        if let Some((address, place)) =
            listeners.iter().find(|(address, _)| accounts.is_empty() && !address.ip().is_loopback())
        {
            let danger =
                if *address == listen { "anyone could push" } else { "the gateway is not local" };
            return Err(place.error(format_args!(
                "on {address} {danger}; add an [[account]], or listen on 127.0.0.1"
            )));
        }
        let public_url =
            file.public_url.map(|url| read_url(&url).map_err(|e| error("public_url", &e)));
        let registration_lifetime =
            file.registration_lifetime.map_or(Duration::from_secs(3600), |v| v.0.0);
        if registration_lifetime < Duration::from_secs(1) {
            return Err(error("registration_lifetime", &"this is too short; use \"1s\" or more"));
        }
        let announcement = file
            .announcement
            .map(|table| AnnouncementConfig::check(table, &document))
            .transpose()?;
        let taken = announcement.as_ref().map(|config| (&config.bearer, &config.place));
        let folder = document.relative(file.channels.unwrap_or("channels".into()));
        let channels = ChannelConfig::read_all(
            &folder,
            Surroundings { accounts: &accounts, centres: &centres, carriers: &carriers },
            taken,
        )?;
        let area_channel = file.area_channel.map(|name| name.0);
        if let Some(name) = &area_channel {
            let mut bearers = channels
                .iter()
                .filter(|channel| channel.name == *name)
                .flat_map(|channel| &channel.bearers);
            if !bearers.any(|(bearer, _)| matches!(bearer, BearerConfig::Cbs(_))) {
                return Err(error(
                    "area_channel",
                    &format_args!("there is no channel {name} with a [cbs] table"),
                ));
            }
        }
        let data = document.relative(file.data.unwrap_or("data".into()));
        let shared = SharedConfig::check(file.database, file.content, file.s3, &data, &document)?;
        let mut secrets = vec![data.clone(), folder, document.relative(".")];
        if let Some(SharedConfig { content: ContentPlace::Folder(folder), .. }) = &shared {
            secrets.push(folder.clone());
        }
        channels.iter().try_for_each(|channel| check_watch(channel, &secrets))?;
        let retention = file.retention.map(|value| value.0.0);
        if let Some(short) = retention.filter(|&retention| retention < SHORT_RETENTION) {
            let warning = format!(
                "a push is forgotten {} after its end, and can then be neither repaired nor looked up; for days, write it like \"30d\"",
                units::show_seconds(short.as_secs_f64())
            );
            tracing::warn!("{}", error("retention", &warning));
        }
        Ok(Self {
            listen,
            listen_place: document.place_of(&["listen"]),
            public_url: public_url.transpose()?,
            data,
            shared,
            tls,
            allowed_hosts: Hosts::new(&file.allowed_hosts)
                .map_err(|e| error("allowed_hosts", &e))?,
            webhook_secret: file
                .webhook_secret
                .map(|secret| quoted_secret(&secret, &document))
                .transpose()?,
            registration_lifetime,
            limits: Limits::check(file.limits, &document)?,
            announcement,
            centres,
            area_channel,
            terminals: ChannelConfig::for_terminals(
                &carriers,
                file.unicast_expiry.map_or(DAY, |value| value.0.0),
                document.place_of(&[]),
            ),
            mms: file
                .mms
                .map(|table| table.check(carriers.sip.is_some(), &channels, &document))
                .transpose()?,
            carriers,
            link_lifetime: file.link_lifetime.map_or(DAY, |value| value.0.0),
            resend_window: file.resend_window.map_or(DAY, |value| value.0.0),
            retention,
            netwpin: file.netwpin,
            channels,
            accounts,
        })
    }

    /// With no account the gateway is open to this machine; it then listens on loopback only.
    pub(crate) fn is_local(&self) -> bool {
        self.accounts.is_empty()
    }

    /// Whether the gateway may make a request there, for a notification or a profile.
    pub(crate) fn may_call(&self, url: &Url) -> bool {
        let is_listed = self.allowed_hosts.has(url.as_str())
            || (self.is_local() && http_client::is_loopback(url));
        is_listed && matches!(url.scheme(), "http" | "https")
    }

    pub(crate) fn webhook_secret(&self, account: Option<&str>) -> Option<&str> {
        let own = self
            .accounts
            .iter()
            .find(|known| Some(&*known.name) == account)
            .and_then(|known| known.webhook_secret.as_deref());
        own.or(self.webhook_secret.as_deref()).filter(|secret| !secret.is_empty())
    }

    /// The root of the channel URIs, for a gateway that has bound `address`.
    pub(crate) fn public_url(&self, address: SocketAddr) -> Url {
        self.public_url.clone().unwrap_or_else(|| {
            let scheme = if self.tls.is_some() { "https" } else { "http" };
            let mut url =
                Url::parse(&format!("{scheme}://localhost:{}", address.port())).expect("a URL");
            // Either fails only for a host name that no URL can hold, which leaves "localhost".
            if address.ip().is_unspecified() {
                let _ = url.set_host(rustix::system::uname().nodename().to_str().ok());
            } else {
                let _ = url.set_ip_host(address.ip());
            }
            url
        })
    }
}

/// A watched folder is broadcast, so it must not hold the gateway's own files.
fn check_watch(channel: &ChannelConfig, secrets: &[PathBuf]) -> Result<(), ConfigError> {
    let Some((folder, place)) = &channel.watch else {
        return Ok(());
    };
    // The data folder may not exist yet.
    let real = |path: &Path| {
        let parent = || Path::new(".").join(path).parent()?.canonicalize().ok();
        path.canonicalize().ok().or_else(|| Some(parent()?.join(path.file_name()?)))
    };
    let within = |inner: &Path, outer: &Path| {
        real(inner).zip(real(outer)).is_some_and(|(a, b)| a.starts_with(b))
    };
    match secrets.iter().any(|secret| within(secret, folder)) || within(folder, &secrets[0]) {
        true => Err(place.error("this would broadcast the gateway's own files; watch a folder of its own, like \"../outbox\"")),
        false => Ok(()),
    }
}

fn read_url(text: &str) -> Result<Url, &'static str> {
    let url = Url::parse(text).ok().filter(|url| {
        matches!(url.scheme(), "http" | "https")
            && url.username().is_empty()
            && (url.password(), url.query(), url.fragment()) == (None, None, None)
    });
    url.ok_or(
        "this cannot be the root of channel URIs; write it like \"http://push.example.org:8080\"",
    )
}
