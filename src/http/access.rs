//! Who is calling, and what they may do.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use base64::prelude::{BASE64_STANDARD, Engine};
use url::Url;

use super::{Problem, header_text};
use crate::config::{Account, Config, Role};
use crate::gateway::{Channel, Core, Setup};
use crate::net::http_client::is_loopback;
use crate::proto::push::ChannelName;

pub(super) enum Caller {
    /// In local mode, anyone on this machine.
    Local,
    Anonymous,
    Account(Account),
}

impl FromRequestParts<Arc<Core>> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, core: &Arc<Core>) -> Result<Self, Problem> {
        let config = &core.setup().config;
        if config.is_local() {
            return Ok(Self::Local);
        }
        let Some(authorization) = parts.headers.get(header::AUTHORIZATION) else {
            return Ok(Self::Anonymous);
        };
        let credentials =
            authorization.to_str().ok().and_then(basic_credentials).unwrap_or_default();
        let (name, secret) = credentials.split_once(':').unwrap_or_default();
        Self::log_in(config, name, secret)
    }
}

impl Caller {
    /// Kannel's initiators give `username` or `user`, and `password`, in the query.
    pub(super) fn or_from_query(self, core: &Core, query: &str) -> Result<Self, Problem> {
        let get = |keys: &[&str]| {
            url::form_urlencoded::parse(query.as_bytes())
                .find(|(key, _)| keys.contains(&&**key))
                .map(|(_, value)| value)
        };
        match (&self, get(&["username", "user"])) {
            (Self::Anonymous, Some(name)) => {
                Self::log_in(&core.setup().config, &name, &get(&["password"]).unwrap_or_default())
            }
            _ => Ok(self),
        }
    }

    fn log_in(config: &Config, name: &str, secret: &str) -> Result<Self, Problem> {
        // Every secret is compared, so that the time taken does not tell which names exist.
        let mut accounts =
            config.accounts.iter().filter(|account| account.has_secret(secret.as_bytes()));
        let account = accounts.find(|account| account.name == name).cloned();
        account.map(Self::Account).ok_or_else(|| unauthorized("the account or its secret is wrong"))
    }
}

pub(super) fn basic_credentials(authorization: &str) -> Option<String> {
    let (scheme, encoded) = authorization.split_once(' ')?;
    let decoded = BASE64_STANDARD.decode(encoded.trim()).ok();
    String::from_utf8(decoded.filter(|_| scheme.eq_ignore_ascii_case("basic"))?).ok()
}

fn unauthorized(detail: &str) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, detail)
}

impl Caller {
    pub(super) fn account(&self) -> Option<&Account> {
        match self {
            Self::Account(account) => Some(account),
            Self::Local | Self::Anonymous => None,
        }
    }

    fn require(&self, allowed: impl FnOnce(&Account) -> bool, what: &str) -> Result<(), Problem> {
        match self {
            Self::Local => Ok(()),
            Self::Anonymous => {
                Err(unauthorized("this needs an account and its secret, by HTTP Basic"))
            }
            Self::Account(account) if allowed(account) => Ok(()),
            Self::Account(account) => {
                Err(Problem::forbidden(format!("the account {:?} may not {what}", account.name)))
            }
        }
    }

    pub(super) fn may_use_api(&self) -> Result<(), Problem> {
        self.require(|account| account.role != Role::Client, "use the API")
    }

    pub(super) fn may_push_to(&self, channel: &str) -> Result<(), Problem> {
        self.may_use_api()?;
        self.require(|account| account.may_use(channel), "use this channel")
    }

    /// For what is about the whole gateway.
    pub(super) fn may_oversee(&self) -> Result<(), Problem> {
        self.require(
            |account| account.role == Role::Operator && account.channels.is_none(),
            "see the whole gateway",
        )
    }

    pub(super) fn may_list_clients(&self, channel: &str) -> Result<(), Problem> {
        self.require(
            |account| account.role == Role::Operator && account.may_use(channel),
            "list these clients",
        )
    }

    pub(super) fn may_register_on(&self, channel: &Channel) -> Result<(), Problem> {
        let config = &channel.config;
        if config.clients.is_empty() {
            return Ok(());
        }
        let invited = |account: &Account| {
            account.role == Role::Operator || config.clients.contains(&account.name)
        };
        self.require(
            |account| invited(account) && account.may_use(config.name.as_str()),
            "listen to this channel",
        )
    }

    /// The account whose pushes alone the caller sees, if it is held to one.
    pub(super) fn owner(&self) -> Option<&str> {
        self.account()
            .filter(|account| account.role != Role::Operator)
            .map(|account| &*account.name)
    }

    /// Whether it sees a push or a session that `account` made.
    pub(super) fn sees(&self, channel: &ChannelName, account: Option<&str>) -> bool {
        match self.owner() {
            Some(owner) => account == Some(owner),
            None => {
                self.may_push_to(channel.as_str()).is_ok()
                    || (channel.is_none()
                        && self.account().is_some_and(|own| account == Some(&own.name)))
            }
        }
    }
}

/// Keeps other sites' pages in a browser from using the gateway: by `Origin` always, and in local
/// mode by `Host` too, since a hostile name can be made to resolve to this machine.
pub(super) fn refuse_other_sites(setup: &Setup, headers: &HeaderMap) -> Result<(), Problem> {
    let (host, is_local) = (header_text(headers, header::HOST), setup.config.is_local());
    let as_url = |host: &str| Url::parse(&format!("{}://{host}", setup.url.scheme())).ok();
    let is_this_machine = |host: &str| match host.parse::<SocketAddr>() {
        Ok(address) => address.ip().is_loopback(),
        Err(_) => as_url(host).is_some_and(|url| is_loopback(&url)),
    };
    if is_local && !host.is_none_or(is_this_machine) {
        return Err(Problem::forbidden(
            "with no account the gateway answers only as localhost; add an [[account]] to open it to others",
        ));
    }
    let is_ours = |origin: &HeaderValue| {
        let ours = [host.and_then(as_url), Some(setup.url.clone()).filter(|_| !is_local)];
        ours.iter().flatten().any(|url| *origin == url.origin().ascii_serialization())
    };
    match !is_embedded(headers) && headers.get(header::ORIGIN).is_none_or(is_ours) {
        true => Ok(()),
        false => Err(Problem::forbidden("requests from another site's pages are refused")),
    }
}

/// A browser sends no `Origin` for an image or a frame. A link may still lead here.
fn is_embedded(headers: &HeaderMap) -> bool {
    matches!(header_text(headers, "sec-fetch-site"), Some("cross-site" | "same-site"))
        && header_text(headers, "sec-fetch-dest") != Some("document")
}
