//! A configuration brought to life: channels with open bearers.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use futures_util::future::join_all;
use url::Url;

use super::bearer::{Bearer, Cargo};
use crate::config::{BearerConfig, ChannelConfig, Config, ConfigError};
use crate::proto::push::{ChannelName, ChannelUri};
use crate::store::{Push, Service};

pub(crate) struct Channel {
    pub(crate) config: ChannelConfig,
    pub(crate) uri: ChannelUri,
    /// In the order of `config.bearers`.
    pub(crate) bearers: Vec<Arc<dyn Bearer>>,
}

impl Channel {
    /// The bearers that a push goes by.
    pub(super) fn bearers_for<'a>(
        &'a self,
        service: &'a Service,
    ) -> impl Iterator<Item = &'a Arc<dyn Bearer>> {
        self.bearers
            .iter()
            .filter(|bearer| service.bearer.as_ref().is_none_or(|name| bearer.answers_to(name)))
    }

    pub(super) fn cargo<'a>(&'a self, push: &'a Push, content: &'a Path) -> Cargo<'a> {
        Cargo {
            push,
            content,
            channel: &self.uri,
            is_only_way: self.bearers_for(&push.service).count() == 1,
        }
    }

    fn bearer(&self, config: &BearerConfig) -> Option<Arc<dyn Bearer>> {
        let index = self.config.bearers.iter().position(|(ours, _)| ours == config)?;
        self.bearers.get(index).cloned()
    }
}

/// It never changes; a reload makes another.
pub(crate) struct Setup {
    pub(crate) config: Config,
    pub(crate) url: Url,
    pub(crate) channels: BTreeMap<ChannelName, Channel>,
    /// What stands for a channel in pushes to single terminals.
    terminals: Option<Channel>,
}

impl Setup {
    /// Opens the bearers, but takes over from `running` each one that has not changed.
    pub(crate) fn new(
        config: Config,
        address: SocketAddr,
        running: Option<&Self>,
        open: impl Fn(&BearerConfig) -> Result<Arc<dyn Bearer>, String>,
    ) -> Result<Self, ConfigError> {
        let url = config.public_url(address);
        let mut channels = BTreeMap::new();
        for channel in config.channels.iter().chain(&config.terminals) {
            let before = running.and_then(|setup| setup.outlet(channel.name.as_str()));
            let bearers = channel.bearers.iter().map(|(config, place)| {
                match before.and_then(|channel| channel.bearer(config)) {
                    Some(kept) if kept.is_stale() => Ok(open(config).unwrap_or(kept)),
                    Some(kept) => Ok(kept),
                    None => open(config).map_err(|error| place.error(error)),
                }
            });
            let opened = Channel {
                bearers: bearers.collect::<Result<_, _>>()?,
                uri: ChannelUri::new(&url, &channel.name, channel.application_id.clone()),
                config: channel.clone(),
            };
            channels.insert(channel.name.clone(), opened);
        }
        Ok(Self { config, url, terminals: channels.remove(&ChannelName::NONE), channels })
    }

    /// The channel that a push goes out on, even one to a single terminal.
    pub(crate) fn outlet(&self, name: &str) -> Option<&Channel> {
        if name.is_empty() { self.terminals.as_ref() } else { self.channels.get(name) }
    }

    pub(crate) fn outlets(&self) -> impl Iterator<Item = &Channel> {
        self.channels.values().chain(&self.terminals)
    }

    fn bearers(&self) -> impl Iterator<Item = &Arc<dyn Bearer>> {
        self.outlets().flat_map(|channel| &channel.bearers)
    }

    /// Closes the bearers that `successor` has not taken over.
    pub(super) async fn close(&self, successor: Option<&Self>) {
        let kept =
            |bearer| successor.is_some_and(|next| next.bearers().any(|b| Arc::ptr_eq(b, bearer)));
        join_all(self.bearers().filter(|bearer| !kept(bearer)).map(|bearer| bearer.close())).await;
    }
}
