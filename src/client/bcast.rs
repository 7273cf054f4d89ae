//! The client's rules for Push/BCAST: who may register, and which files count (Push OTA 2.3 §10.3.2).

use super::registrar::RegisterError;
use super::source::Source;
use super::tuner::Patron;
use super::{Client, ClientError, Listening};
use crate::net::Hosts;
use crate::proto::mbms::directory::Service;
use crate::proto::push::{ApplicationId, ChannelUri};

/// Why an application was not registered for Push/BCAST. The first three are those of §10.3.2.1.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BcastError {
    /// This host cannot receive the session.
    #[error("not supported: {0}")]
    NotSupported(String),
    /// The client has no BCAST session to listen to, or nothing to match its files against.
    #[error("not configured: {0}")]
    NotConfigured(String),
    /// The client's options or the gateway rule out the application or the channel.
    #[error("not allowed: {0}")]
    NotAllowed(String),
    /// Anything else, such as a gateway that does not answer.
    #[error(transparent)]
    Failed(#[from] ClientError),
}

/// Which files of a session are pushes for this client (§10.3.2.3).
pub(super) enum Admission {
    All,
    Whitelist(Hosts),
    Channels(Vec<ChannelUri>),
}

impl Admission {
    pub(super) fn admits(&self, location: &str) -> bool {
        match self {
            Self::All => true,
            Self::Whitelist(whitelist) => whitelist.has(location),
            Self::Channels(channels) => channels.iter().any(|channel| channel.is(location)),
        }
    }
}

impl Client {
    /// Registers an application for Push/BCAST, and starts reception for it.
    ///
    /// `source` is a channel's URI, of which only the BCAST bearer is used. With a whitelist it may
    /// also be the access parameters themselves: a `flute://` URI or an SDP file.
    pub async fn register_bcast(
        &mut self,
        application: &ApplicationId,
        source: &str,
    ) -> Result<Vec<Listening>, BcastError> {
        let (allowed, whitelist) = (&self.options.applications, self.tuner.whitelist.clone());
        if !allowed.is_empty() && !allowed.iter().any(|filter| filter.accepts(Some(application))) {
            return Err(BcastError::NotAllowed(format!(
                "{application} is not among this client's applications"
            )));
        }
        let patron = Patron { application: Some(application.clone()), ..self.new_patron() };
        let listening = match Source::open(source)? {
            Source::Channel(url) if !whitelist.is_empty() && !whitelist.has(url.as_str()) => {
                return Err(BcastError::NotAllowed(format!(
                    "{} is not on the whitelist",
                    ChannelUri::from(&url)
                )));
            }
            Source::Channel(url) => {
                self.join(url, patron.clone()).await.map_err(|(error, message)| match error {
                    RegisterError::Refused(_) => BcastError::NotAllowed(message.0),
                    RegisterError::NoBearer(_) => BcastError::NotConfigured(message.0),
                    RegisterError::CannotListen(_) => BcastError::NotSupported(message.0),
                    RegisterError::Unreachable(_) | RegisterError::Failed(_) => {
                        BcastError::Failed(message)
                    }
                })?
            }
            Source::Sessions(sessions) if !whitelist.is_empty() => {
                let services =
                    sessions.into_iter().map(|tuning| Service { bcast: true, ..tuning.into() });
                let tuned = self.tuner.tune(&patron, services.collect());
                tuned.map_err(|error| BcastError::NotSupported(error.to_string()))?
            }
            _ => {
                return Err(BcastError::NotConfigured(
                    "give a channel's URI, or a session and a whitelist".into(),
                ));
            }
        };
        self.bcast_patrons.push(patron);
        Ok(listening)
    }

    /// Ends an application's registrations, and the sessions that nothing else listens to.
    pub async fn deregister_bcast(
        &mut self,
        application: &ApplicationId,
    ) -> Result<(), ClientError> {
        let is_its = |patron: &Patron| patron.application.as_ref() == Some(application);
        let leaving: Vec<_> =
            self.memberships.extract_if(.., |(member, _)| is_its(&member.patron)).collect();
        leaving.iter().for_each(|(_, renewal)| renewal.abort());
        for patron in self.bcast_patrons.extract_if(.., |patron| is_its(patron)) {
            self.tuner.tune(&patron, Vec::new()).map_err(ClientError::new)?;
        }
        for (membership, _) in leaving {
            self.leave_unless_shared(&membership).await?;
        }
        Ok(())
    }
}
