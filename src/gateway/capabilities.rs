//! What clients can do: what they said when they registered, over their User Agent Profiles.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::sync::OnceCell;
use url::Url;

use super::{Core, Refusal, Target};
use crate::net::http_client;
use crate::proto::limits;
use crate::proto::pap::uaprof::Profile;
use crate::store::Declaration;

const MAX_CACHED: usize = 256;
const TIMEOUT: Duration = Duration::from_secs(5);
/// How long a profile is kept, and how long the failure to get one.
const LIFETIMES: (Duration, Duration) = (Duration::from_secs(86_400), Duration::from_secs(60));

/// Callers that want the same profile at once share one request for it.
type Fetch = Arc<OnceCell<Option<Profile>>>;

#[derive(Default)]
pub(super) struct Cache(Mutex<HashMap<Url, (Instant, Fetch)>>);

impl Cache {
    fn entry(&self, url: &Url) -> Fetch {
        let mut entries = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        entries.retain(|_, (made, fetch)| {
            made.elapsed() < if let Some(None) = fetch.get() { LIFETIMES.1 } else { LIFETIMES.0 }
        });
        if entries.len() >= MAX_CACHED && !entries.contains_key(url) {
            entries.clear();
        }
        Arc::clone(
            &entries.entry(url.clone()).or_insert_with(|| (Instant::now(), Fetch::default())).1,
        )
    }
}

async fn fetch(url: &Url) -> Result<Profile, String> {
    let http = http_client::for_gateway(url, None).map_err(|error| error.to_string())?;
    let response = http
        .get(url.clone())
        .timeout(TIMEOUT)
        .send()
        .await
        .map_err(|error| http_client::cause(&error))?;
    if !response.status().is_success() {
        return Err(http_client::refusal(response).await);
    }
    Profile::read(&http_client::body_within(response, &limits::PROFILE_SIZE).await?)
        .map_err(|error| error.to_string())
}

impl Core {
    pub(crate) async fn capabilities(
        &self,
        Declaration { accept, profile, .. }: &Declaration,
    ) -> Profile {
        // X-Wap-Profile may list several, of which the first is the device's own.
        let url = profile.as_ref().and_then(|list| Url::parse(list.split('"').next()?).ok());
        let mut known = Profile::default();
        if let Some(url) = url.filter(|url| self.setup().config.may_call(url)) {
            let warn = |error: &String| {
                tracing::warn!(host = url.host_str(), "cannot fetch a profile: {error}")
            };
            let entry = self.profiles.entry(&url);
            known = entry
                .get_or_init(async || fetch(&url).await.inspect_err(warn).ok())
                .await
                .clone()
                .unwrap_or_default();
        }
        accept.iter().for_each(|list| known.set_accepted(list));
        known
    }

    /// A broadcast is refused only if it is known to be of no use to any member (WAP-247 §10.3).
    pub(crate) async fn match_capabilities(
        &self,
        target: &Target,
        assumed: &[String],
        content_type: &str,
    ) -> Result<(), Refusal> {
        let (kinds, whose) = match (&*target.channel, &target.address) {
            ("", Some(address)) => (
                self.store.declarations(&address.value).await?,
                "no registration of the client".into(),
            ),
            (channel, _) => (
                self.store.kinds_of_member(channel, limits::MEMBER_KINDS.narrow() + 1).await?,
                format!("no member of {channel}"),
            ),
        };
        // With more kinds than are looked at, it is taken that one will do.
        if kinds.is_empty() || !limits::MEMBER_KINDS.admits(kinds.len()) {
            return Ok(());
        }
        let profiles = join_all(kinds.iter().map(|kind| self.capabilities(kind))).await;
        if !profiles.iter().any(|profile| assumed.iter().all(|wanted| profile.may_accept(wanted))) {
            Err(Refusal::Mismatch(format!("{whose} has the assumed Push-Accept")))
        } else if !profiles.iter().any(|profile| profile.may_accept(content_type)) {
            Err(Refusal::Unwanted(format!("{whose} accepts {content_type}")))
        } else {
            Ok(())
        }
    }
}
