//! The commands' side of the gateway's API.

use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use futures_util::TryStreamExt;
use indicatif::ProgressBar;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::header::{self, HeaderMap};
use reqwest::{Method, RequestBuilder, StatusCode};
use serde::de::DeserializeOwned;
use tokio::io::AsyncReadExt;
use tokio_util::io::ReaderStream;
use url::Url;

use super::files::Entry;
use crate::http::api::views::{FileList, PushView};
use crate::net::http_client;
use crate::proto::limits;

#[derive(clap::Args)]
pub(super) struct Options {
    /// The gateway
    #[arg(
        long,
        value_name = "URL",
        env = "PUSHCAST_GATEWAY",
        hide_env_values = true,
        default_value = "http://127.0.0.1:8080"
    )]
    gateway: String,
    /// The account to act as; its secret is read from PUSHCAST_SECRET
    #[arg(long, value_name = "NAME", env = "PUSHCAST_ACCOUNT")]
    account: Option<String>,
    /// Trust the certificates in this PEM file for HTTPS, in place of the system's
    #[arg(long, value_name = "FILE", env = "PUSHCAST_CA_FILE")]
    ca_file: Option<PathBuf>,
    /// Print JSON, one document a line
    #[arg(long)]
    pub(super) json: bool,
}

impl Options {
    pub(super) fn connect(&self) -> anyhow::Result<Api> {
        let mut api = Api::new(&self.gateway, self.ca_file.as_deref())?;
        if let Some(account) = &self.account {
            let secret = std::env::var("PUSHCAST_SECRET")
                .ok()
                .context("set PUSHCAST_SECRET to the account's secret")?;
            api.credentials = Some((account.clone(), secret));
        }
        Ok(api)
    }
}

/// The gateway, or its store, may be back soon.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct NoAnswer(String);

pub(super) struct Api {
    root: Url,
    http: reqwest::Client,
    credentials: Option<(String, String)>,
}

impl Api {
    pub(super) fn new(gateway: &str, ca_file: Option<&std::path::Path>) -> anyhow::Result<Self> {
        let root = Url::parse(gateway).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let root = root.context("--gateway is not a URL like http://127.0.0.1:8080")?;
        let http = http_client::for_gateway(&root, ca_file)?;
        Ok(Self { root, http, credentials: None })
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self
            .http
            .request(method, format!("{}/api/v1/{path}", self.root.as_str().trim_end_matches('/')));
        match &self.credentials {
            Some((account, secret)) => request.basic_auth(account, Some(secret)),
            None => request,
        }
    }

    async fn ask<T: DeserializeOwned>(&self, request: RequestBuilder) -> anyhow::Result<T> {
        let gateway = self.root.origin().ascii_serialization();
        let response = request.send().await.map_err(|error| {
            let advice = match http_client::is_unreachable(&error) {
                true => "; is `pushcast serve` running there? --gateway names another",
                false => "",
            };
            NoAnswer(format!("no answer from {gateway}: {}{advice}", http_client::cause(&error)))
        })?;
        match response.status() {
            StatusCode::UNAUTHORIZED => bail!(
                "{}; give --account and PUSHCAST_SECRET",
                http_client::refusal(response).await
            ),
            StatusCode::SERVICE_UNAVAILABLE => {
                bail!(NoAnswer(http_client::refusal(response).await))
            }
            status => ensure!(status.is_success(), http_client::refusal(response).await),
        }
        let body = http_client::body_within(response, &limits::COMMAND_ANSWER).await;
        serde_json::from_slice(&body.map_err(anyhow::Error::msg)?)
            .with_context(|| format!("{gateway} does not answer as a pushcast gateway"))
    }

    pub(super) async fn get<T: DeserializeOwned>(&self, path: &str) -> anyhow::Result<T> {
        self.ask(self.request(Method::GET, path).timeout(std::time::Duration::from_secs(60))).await
    }

    pub(super) async fn send<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Option<&serde_json::Value>,
    ) -> anyhow::Result<T> {
        let request = self.request(method, path);
        self.ask(if let Some(body) = body { request.json(body) } else { request }).await
    }

    /// With so many recipients named in each state, or the gateway's usual number.
    pub(super) async fn push(&self, id: &str, recipients: Option<u32>) -> anyhow::Result<PushView> {
        let query = recipients.map_or(String::new(), |count| format!("?recipients={count}"));
        self.get(&format!("pushes/{}{query}", escaped(id))).await
    }

    pub(super) async fn session_files(&self, id: &str) -> anyhow::Result<Vec<PushView>> {
        let (mut all, mut after) = (Vec::new(), Some(String::new()));
        while let Some(name) = after {
            let FileList { files, next } = self
                .get(&format!("sessions/{}/files?limit=1000&after={}", escaped(id), escaped(&name)))
                .await?;
            all.extend(files);
            after = next;
        }
        Ok(all)
    }

    /// `folder` is the path that takes files.
    pub(super) async fn upload<T: DeserializeOwned>(
        &self,
        folder: &str,
        entry: &Entry,
        options: &UploadOptions,
        bar: &ProgressBar,
    ) -> anyhow::Result<T> {
        let file = tokio::fs::File::open(&entry.path).await?;
        let (size, bar) = (file.metadata().await?.len(), bar.clone());
        let chunks = ReaderStream::with_capacity(file.take(size), 256 << 10)
            .inspect_ok(move |chunk| bar.inc(chunk.len() as u64));
        let request = self.request(Method::PUT, &format!("{folder}/{}", entry.name.encoded()));
        let request = request
            .query(&options.query)
            .headers(options.headers.clone())
            .header(header::CONTENT_LENGTH, size);
        self.ask(request.body(reqwest::Body::wrap_stream(chunks))).await
    }
}

#[derive(Default)]
pub(super) struct UploadOptions {
    pub(super) headers: HeaderMap,
    pub(super) query: Vec<(&'static str, String)>,
}

pub(super) fn escaped(text: &str) -> impl std::fmt::Display {
    utf8_percent_encode(text, NON_ALPHANUMERIC)
}
