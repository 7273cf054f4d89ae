//! The gateway's `[mms]`.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use serde::Deserialize;

use super::document::{Count, Document, List, Size, Span, Text};
use super::{ChannelConfig, ConfigError};
use crate::proto::push::ChannelName;
use crate::proto::sip::Aor;

#[derive(Clone)]
pub(crate) struct MmsConfig {
    /// A user of `*` stands for all of its domain.
    subscribers: HashSet<Aor>,
    broadcasters: HashMap<Aor, Vec<ChannelName>>,
    /// The listener serves MMS alone.
    pub(crate) only: bool,
    pub(crate) max_size: usize,
    pub(crate) expiry: Duration,
    pub(crate) mailbox: u32,
    pub(crate) recipients: u32,
}

impl MmsConfig {
    pub(crate) fn has(&self, user: &Aor) -> bool {
        let everyone = user.parts().and_then(|(_, domain)| format!("sip:*@{domain}").parse().ok());
        self.subscribers.contains(user)
            || everyone.is_some_and(|everyone: Aor| self.subscribers.contains(&everyone))
    }

    pub(crate) fn may_broadcast(&self, user: &Aor, channel: &ChannelName) -> bool {
        self.broadcasters.get(user).is_some_and(|channels| channels.contains(channel))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an [mms] table")]
pub(super) struct MmsTable {
    #[serde(default)]
    subscribers: Vec<Text<Aor>>,
    #[serde(default)]
    broadcasters: BTreeMap<String, List<Text<Aor>>>,
    #[serde(default)]
    only: bool,
    max_size: Option<Text<Size>>,
    expiry: Option<Text<Span>>,
    mailbox: Option<Text<Count>>,
    recipients: Option<Text<Count>>,
}

impl MmsTable {
    pub(super) fn check(
        self,
        has_sip: bool,
        channels: &[ChannelConfig],
        document: &Document,
    ) -> Result<MmsConfig, ConfigError> {
        if !has_sip {
            return Err(document.place_of(&["mms"]).error("MMS travels by SIP; add a [sip] table"));
        }
        let mut config = MmsConfig {
            subscribers: self.subscribers.into_iter().map(|aor| aor.0).collect(),
            broadcasters: HashMap::new(),
            only: self.only,
            max_size: match self.max_size.map_or(10 << 20, |value| value.0.0) {
                size @ ..=0x300_0000 => size as usize,
                _ => {
                    return Err(document
                        .place_of(&["mms", "max_size"])
                        .error("max_size is out of range; use up to \"48MiB\""));
                }
            },
            expiry: self.expiry.map_or(Duration::from_secs(7 * 86_400), |value| value.0.0),
            mailbox: self.mailbox.map_or(1000, |value| value.0.0),
            recipients: self.recipients.map_or(100, |value| value.0.0),
        };
        for (name, users) in self.broadcasters {
            let place = document.place_of(&["mms", "broadcasters", &name]);
            let channel = channels.iter().find(|channel| channel.name.as_str() == name);
            let channel =
                channel.ok_or_else(|| place.error(format_args!("there is no channel {name:?}")))?;
            for Text(user) in users.0 {
                if !config.has(&user) {
                    return Err(place
                        .error(format_args!("{user} is not among the subscribers; add it there")));
                }
                config.broadcasters.entry(user).or_default().push(channel.name.clone());
            }
        }
        Ok(config)
    }
}
