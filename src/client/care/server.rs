//! Requests to a session's repair and report servers, with secrets for the client's own gateway only.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use reqwest::{Method, RequestBuilder, Response, StatusCode};
use url::Url;

use super::Desk;
use crate::client::tuner::stated_channel;
use crate::net::{NetError, http_client};
use crate::proto::mbms::directory::Service;
use crate::proto::mbms::procedures::Procedures;
use crate::proto::push::ChannelUri;
use crate::proto::push::registration::Identity;

const TIMEOUT: Duration = Duration::from_secs(120);
const MAX_RETRY_AFTER: u64 = 300;

/// A client's standing at the gateway where it has registered.
pub(in crate::client) struct Login {
    /// As the client reaches it.
    pub(in crate::client) channel: ChannelUri,
    pub(in crate::client) credentials: Option<(String, String)>,
    pub(in crate::client) identity: Mutex<Option<Identity>>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("the server is busy")]
    Busy(Duration),
    #[error("the server sends it elsewhere")]
    Moved(String),
    #[error("there is no room for it")]
    NoRoom { has_tried: bool },
    /// It may work later.
    #[error("{0}")]
    Passing(String),
    #[error("{0}")]
    Lasting(String),
}

pub(super) struct Server {
    http: reqwest::Client,
    login: Option<Arc<Login>>,
    stated: Option<ChannelUri>,
    /// Whether it is a pushcast gateway at which the client is a member.
    pub(super) knows_us: bool,
}

impl Server {
    /// `None` if there is nothing to ask of one.
    pub(super) fn new(
        desk: &Desk,
        service: &Service,
        login: Option<Arc<Login>>,
    ) -> Result<Option<Self>, NetError> {
        let Procedures { repair, reports, catch_up } = &service.procedures;
        let procedures = repair.iter().chain(reports.as_ref().map(|reports| &reports.procedure));
        let first =
            procedures.flat_map(|procedure| &procedure.servers).next().filter(|_| !desk.one_way);
        let stated = stated_channel(service);
        let Some(url) =
            first.and_then(|uri| Url::parse(&reach(uri, stated.as_ref(), login.as_deref())).ok())
        else {
            return Ok(None);
        };
        let http = http_client::for_gateway(&url, desk.ca_file.as_deref())?;
        Ok(Some(Self { http, knows_us: login.is_some() && catch_up.is_some(), login, stated }))
    }

    pub(super) fn identity(&self) -> Option<Identity> {
        self.login.as_ref()?.identity.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(super) fn request(&self, method: Method, uri: &str) -> RequestBuilder {
        let uri = reach(uri, self.stated.as_ref(), self.login.as_deref());
        let mut request = self.http.request(method, &uri).timeout(TIMEOUT);
        if let Some(login) =
            self.login.as_ref().filter(|login| login.channel.relative(&uri).is_some())
        {
            if let Some(identity) = self.identity() {
                request = request.header(Identity::HEADER, identity.to_header());
            }
            if let Some((account, secret)) = &login.credentials {
                request = request.basic_auth(account, Some(secret));
            }
        }
        request
    }
}

/// A gateway may call itself by a name that this client cannot reach, or does not use.
fn reach(uri: &str, stated: Option<&ChannelUri>, login: Option<&Login>) -> String {
    let under = stated.and_then(|stated| stated.relative(uri)).zip(login);
    under.map_or_else(|| uri.into(), |(rest, login)| login.channel.join(rest))
}

/// The answer, if it is a success.
pub(super) async fn send(request: RequestBuilder) -> Result<Response, Failure> {
    let response = request.send().await.map_err(|error| match error.is_builder() {
        true => Failure::Lasting(http_client::cause(&error)),
        false => Failure::Passing(http_client::cause(&error)),
    })?;
    let (status, header) = (response.status(), |name| http_client::header(&response, name));
    let moved = header("location").and_then(|to| response.url().join(&to).ok());
    Err(match status {
        _ if status.is_success() => return Ok(response),
        StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS => {
            let seconds = header("retry-after").and_then(|text| text.parse().ok()).unwrap_or(5);
            Failure::Busy(
                Duration::from_secs(seconds.clamp(1, MAX_RETRY_AFTER))
                    .mul_f64(1.0 + fastrand::f64() / 4.0),
            )
        }
        _ if status.is_redirection() && moved.is_some() => {
            Failure::Moved(moved.map(String::from).unwrap_or_default())
        }
        _ if status.is_server_error() && status != StatusCode::NOT_IMPLEMENTED => {
            Failure::Passing(http_client::refusal(response).await)
        }
        _ => Failure::Lasting(http_client::refusal(response).await),
    })
}
