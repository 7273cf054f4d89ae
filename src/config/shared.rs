//! The keys of a store that several gateways share: `database`, `content` and `[s3]`.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml::Spanned;
use url::Url;

use super::ConfigError;
use super::account::quoted_secret;
use super::document::Document;

#[derive(Clone, PartialEq)]
pub(crate) struct SharedConfig {
    /// It may hold a password.
    pub(crate) database: Url,
    pub(crate) content: ContentPlace,
}

#[derive(Clone, PartialEq)]
pub(crate) enum ContentPlace {
    Folder(PathBuf),
    Bucket(BucketConfig),
}

#[derive(Clone, PartialEq)]
pub(crate) struct BucketConfig {
    pub(crate) name: String,
    pub(crate) prefix: String,
    pub(crate) endpoint: Option<Url>,
    pub(crate) region: String,
    pub(crate) key_id: String,
    pub(crate) secret: String,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an [s3] table")]
pub(super) struct S3Table {
    endpoint: Option<String>,
    region: Option<String>,
    key_id: Option<String>,
    secret: Option<Spanned<toml::Value>>,
}

impl SharedConfig {
    /// `None` for SQLite.
    pub(super) fn check(
        database: Option<String>,
        content: Option<String>,
        s3: Option<S3Table>,
        data: &Path,
        document: &Document,
    ) -> Result<Option<Self>, ConfigError> {
        let error = |key, message: &str| document.place_of(&[key]).error(message);
        let url = |text: &str| Url::parse(text.trim()).ok();
        let content = match content.as_deref().map(|text| (text, url(text))) {
            Some(_) if database.is_none() => {
                return Err(error(
                    "content",
                    "with SQLite the content is in data; remove this, or set database",
                ));
            }
            Some((_, Some(url))) if url.scheme() == "s3" && url.has_host() => {
                ContentPlace::Bucket(s3.unwrap_or_default().check(&url, document)?)
            }
            Some((_, Some(_))) => {
                return Err(error(
                    "content",
                    "give a folder, or a bucket like \"s3://pushcast/content\"",
                ));
            }
            _ if s3.is_some() => {
                return Err(error(
                    "s3",
                    "this is for a content like \"s3://pushcast/content\"; set that, or remove it",
                ));
            }
            Some((folder, None)) => ContentPlace::Folder(document.relative(folder)),
            None => ContentPlace::Folder(data.join("shared")),
        };
        let Some(database) = database else { return Ok(None) };
        let database = url(&database).filter(|url| matches!(url.scheme(), "postgres" | "postgresql")).ok_or_else(|| {
            error("database", "write it like \"postgres://pushcast:SECRET@db.example.org/pushcast\", with one host and with % escapes for any #, / or ? in the secret; or remove it for SQLite")
        })?;
        Ok(Some(Self { database, content }))
    }

    /// The database, without whatever may be secret.
    pub(crate) fn name(&self) -> String {
        let port = self.database.port().map(|port| format!(":{port}")).unwrap_or_default();
        format!(
            "postgres://{}{port}{}",
            self.database.host_str().unwrap_or_default(),
            self.database.path()
        )
    }
}

impl S3Table {
    /// What it lacks comes from the variables that all S3 clients read.
    fn check(self, url: &Url, document: &Document) -> Result<BucketConfig, ConfigError> {
        let or_variable = |value: Option<String>, name| value.or_else(|| std::env::var(name).ok());
        let secret = self.secret.map(|secret| quoted_secret(&secret, document)).transpose()?;
        let keys = or_variable(self.key_id, "AWS_ACCESS_KEY_ID")
            .zip(or_variable(secret, "AWS_SECRET_ACCESS_KEY"));
        let (key_id, secret) = keys.ok_or_else(|| {
            document.place_of(&["content"]).error("the bucket needs key_id and secret in [s3], or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
        })?;
        let endpoint = or_variable(self.endpoint, "AWS_ENDPOINT_URL").map(|text| {
            Url::parse(text.trim())
                .ok()
                .filter(|url| matches!(url.scheme(), "http" | "https"))
                .ok_or_else(|| {
                    document
                        .place_of(&["s3", "endpoint"])
                        .error("write the endpoint like \"https://s3.example.org\"")
                })
        });
        Ok(BucketConfig {
            name: url.host_str().unwrap_or_default().into(),
            prefix: percent_encoding::percent_decode_str(url.path().trim_matches('/'))
                .decode_utf8_lossy()
                .into(),
            endpoint: endpoint.transpose()?,
            region: or_variable(self.region, "AWS_REGION").unwrap_or("us-east-1".into()),
            key_id,
            secret,
        })
    }
}
