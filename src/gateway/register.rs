//! Push Service Registration (Push OTA 2.3 §10.1.2), with our own client identities.

use chrono::Utc;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::{Core, Refusal};
use crate::flute::Flavour;
use crate::net;
use crate::proto::push::registration::{Identity, Response};
use crate::store::{Credentials, Registration};

const ID_BYTES: usize = 8;

/// Whether this has the form of the IDs that we give.
pub(super) fn is_ours(id: &str) -> bool {
    id.len() == 2 * ID_BYTES && id.bytes().all(|b| b.is_ascii_hexdigit())
}

pub(super) fn is_secret_of(client: &Credentials, shown: &Identity) -> Result<(), Refusal> {
    match Sha256::digest(&shown.secret)[..].ct_eq(&client.secret_digest).into() {
        true => Ok(()),
        false => Err(Refusal::Forbidden("that is not this client's secret".into())),
    }
}

impl Core {
    /// Registers, renews or deregisters, as the request says.
    pub(crate) async fn register(
        &self,
        registration: &Registration<'_>,
    ) -> Result<Response, Refusal> {
        let setup = self.setup();
        let channel = setup.channel(registration.channel)?;
        let known = self.identify(registration.request.identity.as_ref()).await?;
        if registration.request.deregister {
            let client = match &registration.request.identity {
                Some(_) => known.map(|identity| identity.id),
                // Other makers' clients have no secret to show.
                None => self.store.find_by_looks(registration).await?,
            };
            if let Some(client) = client {
                self.store.deregister(registration.channel, &client).await?;
            }
            return Ok(Response::default());
        }

        let limit = setup.config.limits.clients;
        if known.is_none() && self.store.client_count() >= limit.into() {
            return Err(Refusal::Busy(format!(
                "the gateway has {limit} clients (limits.clients); try again later"
            )));
        }
        // The gateway alone chooses IDs, so a client that has expired comes back as a new one.
        let identity = known.unwrap_or_else(|| Identity {
            id: net::random_hex::<ID_BYTES>(),
            secret: net::random_hex::<16>(),
        });
        let lifetime = setup.config.registration_lifetime;
        let digest = Sha256::digest(&identity.secret);
        self.store.register(&identity.id, &digest, registration, Utc::now() + lifetime).await?;
        let announcement = self.announcement(&channel.config.name);
        // §10.1.2 makes the answer a multipart only when it has a USD, so that is left out unless
        // the client needs it.
        let needs_usd = channel.config.sessions_only
            || channel
                .config
                .flute_bearers()
                .any(|flute| flute.options.flavour == Flavour::Mbms || flute.aftercare.is_on());
        let fragments = needs_usd.then(|| {
            announcement.all().into_iter().cloned().chain([announcement.envelope()]).collect()
        });
        Ok(Response {
            lease: Some((identity, lifetime)),
            profiles: announcement.profiles.clone(),
            fragments: fragments.unwrap_or_default(),
        })
    }

    /// The identity, if it is that of a living client.
    pub(crate) async fn identify(
        &self,
        claimed: Option<&Identity>,
    ) -> Result<Option<Identity>, Refusal> {
        let Some(claimed) = claimed else {
            return Ok(None);
        };
        let client = self.store.credentials(&[&claimed.id]).await?.pop();
        client.map(|client| is_secret_of(&client, claimed).map(|()| claimed.clone())).transpose()
    }
}
