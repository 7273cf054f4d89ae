//! Push Service Registration (Push OTA 2.3 §10.1.2), with our own client identities.

use chrono::Utc;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::{Core, Refusal};
use crate::net;
use crate::proto::push::registration::{Identity, Response};
use crate::store::Registration;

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
            id: net::random_hex::<8>(),
            secret: net::random_hex::<16>(),
        });
        let lifetime = setup.config.registration_lifetime;
        let digest = Sha256::digest(&identity.secret);
        self.store.register(&identity.id, &digest, registration, Utc::now() + lifetime).await?;
        Ok(Response { lease: Some((identity, lifetime)), profiles: channel.profiles() })
    }

    /// The identity, if it is that of a living client.
    async fn identify(&self, claimed: Option<&Identity>) -> Result<Option<Identity>, Refusal> {
        let Some(claimed) = claimed else {
            return Ok(None);
        };
        match self.store.secret_digest(&claimed.id).await? {
            None => Ok(None),
            Some(digest) if Sha256::digest(&claimed.secret)[..].ct_eq(&digest).into() => {
                Ok(Some(claimed.clone()))
            }
            Some(_) => Err(Refusal::Forbidden("that is not this client's secret".into())),
        }
    }
}
