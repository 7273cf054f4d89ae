//! The client's side of Push Service Registration (Push OTA 2.3 §10.1.2).

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use percent_encoding::percent_decode_str;
use reqwest::{StatusCode, header};
use tokio::sync::Mutex;
use url::Url;

use super::ClientOptions;
use super::care::Login;
use crate::net::{NetError, http_client};
use crate::proto::limits;
use crate::proto::push::ChannelUri;
use crate::proto::push::grant::Grant;
use crate::proto::push::registration::{self, Identity, Request};

const TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Debug, thiserror::Error)]
pub(super) enum RegisterError {
    #[error("cannot reach the gateway: {0}; is `pushcast serve` running there?")]
    Unreachable(String),
    #[error("{0}")]
    Refused(String),
    #[error("the channel has no {0}")]
    NoBearer(&'static str),
    #[error(transparent)]
    CannotListen(#[from] NetError),
    #[error("{0}")]
    Failed(String),
}

/// The client's identity at each gateway, by origin, in a JSON file.
pub(super) struct Identities {
    path: PathBuf,
    known: BTreeMap<String, Identity>,
}

impl Identities {
    pub(super) fn open(path: PathBuf) -> io::Result<Self> {
        let known = match fs::read(&path) {
            Ok(bytes) => serde_json::from_slice(&bytes).map_err(|error| {
                io::Error::other(format!(
                    "{} is damaged ({error}); remove it to register anew",
                    path.display()
                ))
            })?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => BTreeMap::new(),
            Err(error) => return Err(error),
        };
        Ok(Self { path, known })
    }

    fn keep(&mut self, origin: String, identity: &Identity) -> io::Result<()> {
        if self.known.insert(origin, identity.clone()).as_ref() == Some(identity) {
            return Ok(());
        }
        let draft = self.path.with_extension("new");
        fs::write(&draft, serde_json::to_vec_pretty(&self.known)?)?;
        fs::File::open(&draft)?.sync_all()?;
        fs::rename(draft, &self.path)
    }
}

/// Talks to one Push Channel URI.
pub(super) struct Registrar {
    pub(super) login: Arc<Login>,
    pub(super) url: Url,
    http: reqwest::Client,

    profile: Option<String>,
    request: Request,
}

impl Registrar {
    pub(super) fn new(mut url: Url, options: &ClientOptions) -> Result<Self, RegisterError> {
        let http = http_client::for_gateway(&url, options.ca_file.as_deref());
        let channel = ChannelUri::from(&url);
        let application = match &options.applications[..] {
            [only] => Some(only),
            _ => channel.application(),
        };
        Ok(Self {
            request: Request {
                push_application_id: application.map(ToString::to_string),
                display_name: options.name.clone(),
                keeps_secret: true,
                ..Request::default()
            },
            http: http.map_err(|error| RegisterError::Failed(error.to_string()))?,
            profile: options.profile.clone(),
            login: Arc::new(Login {
                channel,
                credentials: take_credentials(&mut url).or(options.credentials.clone()),
                identity: None.into(),
            }),
            url,
        })
    }

    /// Registers or renews. The lock is held throughout, so two channels share one new identity.
    pub(super) async fn register(
        &self,
        identities: &Mutex<Identities>,
    ) -> Result<Grant, RegisterError> {
        let mut identities = identities.lock().await;
        let (content_type, body) = self.post(false, &identities).await?;
        let grant = Grant::read(&content_type, &body, chrono::Utc::now()).map_err(|error| {
            RegisterError::Failed(format!("the answer is not a registration: {error}"))
        })?;
        if let Some(identity) = &grant.identity {
            let kept = identities.keep(self.origin(), identity);
            kept.map_err(|error| {
                RegisterError::Failed(format!("cannot store the client's identity: {error}"))
            })?;
        }
        Ok(grant)
    }

    pub(super) async fn deregister(
        &self,
        identities: &Mutex<Identities>,
    ) -> Result<(), RegisterError> {
        self.post(true, &*identities.lock().await).await.map(drop)
    }

    fn origin(&self) -> String {
        self.url.origin().ascii_serialization()
    }

    async fn post(
        &self,
        deregister: bool,
        identities: &Identities,
    ) -> Result<(String, Vec<u8>), RegisterError> {
        let request = Request {
            deregister,
            identity: identities.known.get(&self.origin()).cloned(),
            ..self.request.clone()
        };
        // reqwest adds Accept-Encoding, and unpacks the answer.
        let mut post = self
            .http
            .post(self.url.clone())
            .timeout(TIMEOUT)
            .header(header::CONTENT_TYPE, registration::MEDIA_TYPE)
            .header(header::ACCEPT, "application/vnd.oma.push, multipart/related");
        if let Some(profile) = &self.profile {
            post = post.header("X-Wap-Profile", format!("\"{profile}\""));
        }
        if let Some((account, secret)) = &self.login.credentials {
            post = post.basic_auth(account, Some(secret));
        }
        let response = post.body(request.write()).send().await.map_err(|error| {
            match http_client::is_unreachable(&error) {
                true => RegisterError::Unreachable(http_client::cause(&error)),
                false => RegisterError::Failed(http_client::cause(&error)),
            }
        })?;
        match response.status() {
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                return Err(RegisterError::Refused(http_client::refusal(response).await));
            }
            status if !status.is_success() => {
                return Err(RegisterError::Failed(http_client::refusal(response).await));
            }
            _ => {}
        }
        let content_type = http_client::header(&response, "content-type").unwrap_or_default();
        Ok((
            content_type,
            http_client::body_within(response, &limits::ANSWER_SIZE)
                .await
                .map_err(RegisterError::Failed)?,
        ))
    }
}

/// An account and a secret that stand in the URI itself.
fn take_credentials(url: &mut Url) -> Option<(String, String)> {
    let decoded = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let credentials = (decoded(url.username()), decoded(url.password().unwrap_or_default()));
    url.set_username("").and(url.set_password(None)).ok()?;
    Some(credentials).filter(|(account, _)| !account.is_empty())
}
