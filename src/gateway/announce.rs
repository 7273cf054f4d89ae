//! The documents that announce each channel, with versions that rise at each change.

use std::collections::BTreeMap;
use std::sync::Arc;

use chrono::Utc;
use sha2::{Digest, Sha256};
use tokio::sync::watch;

use super::bearer::Subject;
use super::{Channel, Setup};
use crate::proto::mbms::metadata::{self, Fragment};
use crate::proto::mbms::schedule;
use crate::proto::push::ChannelName;
use crate::proto::push::registration::ConnectionProfile;
use crate::proto::schedule::Timetable;
use crate::proto::text;
use crate::store::{SessionState, Store, StoreError};

/// The announcement of one channel.
#[derive(Default, PartialEq)]
pub(crate) struct Announcement {
    pub(crate) profiles: Vec<ConnectionProfile>,
    /// Each with the bearer that it is about, if it is about one alone.
    pub(crate) fragments: Vec<(Option<&'static str>, Fragment)>,
    pub(crate) envelope_location: String,
    /// Whether anyone may have it.
    is_open: bool,
}

impl Announcement {
    fn new(channel: &Channel, timetables: &[Timetable], version: &dyn Fn(&str) -> u64) -> Self {
        let Channel { uri, config, bearers } = channel;
        let text = schedule::write(&uri.to_string(), timetables, Utc::now());
        let schedule = Fragment::new(uri.join("schedule"), schedule::MEDIA_TYPE, text);
        let subject = Subject { uri, title: &config.title, schedule: &schedule.location, version };
        let (mut profiles, mut fragments) = (Vec::new(), Vec::new());
        for bearer in bearers {
            let (its, own) = bearer.describe(&subject);
            profiles.extend(its);
            fragments.extend(own.into_iter().map(|fragment| (Some(bearer.name()), fragment)));
        }
        fragments.push((None, schedule));
        fragments
            .iter_mut()
            .for_each(|(_, fragment)| fragment.version = version(&fragment.location));
        Self {
            profiles,
            fragments,
            envelope_location: uri.join("envelope"),
            is_open: config.clients.is_empty(),
        }
    }

    pub(crate) fn all(&self) -> Vec<&Fragment> {
        self.fragments.iter().map(|(_, fragment)| fragment).collect()
    }

    pub(crate) fn envelope(&self) -> Fragment {
        metadata::envelope(self.envelope_location.clone(), &self.all())
    }
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Announcements {
    pub(crate) channels: BTreeMap<ChannelName, Arc<Announcement>>,
    root: String,
}

impl Announcements {
    /// The Content-Type and bytes of one file that announces every open channel.
    pub(crate) fn bootstrap(&self) -> (String, Vec<u8>) {
        let open = self.channels.values().filter(|announcement| announcement.is_open);
        let fragments: Vec<_> = open.flat_map(|announcement| announcement.all()).collect();
        metadata::file(format!("{}/envelope", self.root), &fragments)
    }

    pub(crate) fn bootstrap_location(&self) -> String {
        format!("{}/bootstrap.multipart", self.root)
    }
}

pub(super) struct Announcer {
    store: Store,
    pub(super) current: watch::Sender<Announcements>,
}

impl Announcer {
    pub(super) fn new(store: Store) -> Self {
        Self { store, current: watch::Sender::default() }
    }

    pub(super) async fn announce_all(&self, setup: &Setup) -> Result<(), StoreError> {
        let channels = self.make(&setup.channels.values().collect::<Vec<_>>()).await?;
        let next =
            Announcements { channels, root: setup.url.as_str().trim_end_matches('/').into() };
        self.current.send_if_modified(|current| std::mem::replace(current, next) != *current);
        Ok(())
    }

    pub(super) async fn announce(&self, channel: &Channel) -> Result<(), StoreError> {
        for (name, next) in self.make(&[channel]).await? {
            self.current
                .send_if_modified(|all| all.channels.insert(name, Arc::clone(&next)) != Some(next));
        }
        Ok(())
    }

    /// Writes each announcement twice: an SDP holds its version, which comes from its digest.
    async fn make(
        &self,
        channels: &[&Channel],
    ) -> Result<BTreeMap<ChannelName, Arc<Announcement>>, StoreError> {
        // The stored name of a fragment, which no change of the gateway's URL touches.
        let name = |channel: &Channel, location: &str| {
            format!(
                "{}/{}",
                channel.config.name,
                channel.uri.relative(location).unwrap_or(location)
            )
        };
        let (mut digests, mut drafts) = (Vec::new(), Vec::new());
        for &channel in channels {
            let sessions = self.store.live_sessions(Some(&channel.config.name)).await?;
            let planned = sessions.iter().filter(|session| session.state != SessionState::Draft);
            let always = (!channel.config.sessions_only).then(|| Timetable::once(schedule::ALWAYS));
            let timetables: Vec<_> =
                planned.map(|session| session.terms.timetable).chain(always).collect();
            for (_, fragment) in Announcement::new(channel, &timetables, &|_| 1).fragments {
                digests.push((
                    name(channel, &fragment.location),
                    text::hex(&Sha256::digest(fragment.text)),
                ));
            }
            drafts.push((channel, timetables));
        }
        let versions = self.store.fragment_versions(&digests).await?;
        let finish = |(channel, timetables): (&Channel, Vec<_>)| {
            let version =
                |location: &str| versions.get(&name(channel, location)).copied().unwrap_or(1);
            (
                channel.config.name.clone(),
                Arc::new(Announcement::new(channel, &timetables, &version)),
            )
        };
        Ok(drafts.into_iter().map(finish).collect())
    }
}
