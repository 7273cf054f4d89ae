//! Basic and digest authentication, the same in both directions (Push OTA 2.3 §7.2.6.2).

use base64::prelude::{BASE64_STANDARD, Engine};
use sha1::{Digest, Sha1};
use subtle::ConstantTimeEq;

use super::PATH;
use crate::proto::text;
use crate::proto::units::keywords;

pub(crate) const RETRY: &str = "failed_retry";
pub(crate) const NO_RETRY: &str = "failed_noretry";

keywords! {
    Scheme, "a scheme of authentication" { Basic = "basic", Digest = "digest" }
}

/// One of a header's parameters, with no escapes in it.
fn parameter<'a>(header: &'a str, name: &str) -> Option<&'a str> {
    let mut quoted = false;
    let mut parameters = header.split(|c| {
        quoted ^= c == '"';
        c == ',' && !quoted
    });
    parameters.find_map(|parameter| {
        let (key, value) = parameter.split_once('=')?;
        key.split_whitespace()
            .last()?
            .eq_ignore_ascii_case(name)
            .then(|| value.trim().trim_matches('"'))
    })
}

fn scheme(header: &str) -> Option<Scheme> {
    header.split_whitespace().next()?.parse().ok()
}

fn quotable(text: &str) -> String {
    text.replace(|c: char| !(' '..='~').contains(&c) || c == '"' || c == '\\', "_")
}

/// The `x-wap-auth-status` of a header.
pub(crate) fn failure(header: &str) -> Option<&str> {
    parameter(header, "x-wap-auth-status")
}

#[derive(Clone, Debug)]
pub(crate) struct Challenge {
    pub(crate) scheme: Scheme,
    pub(crate) realm: String,
    pub(crate) nonce: String,
}

impl Challenge {
    pub(crate) fn read(header: &str) -> Option<Self> {
        let value = |name| quotable(parameter(header, name).unwrap_or_default());
        Some(Self { scheme: scheme(header)?, realm: value("realm"), nonce: value("nonce") })
    }

    /// `more` are further parameters, each after a comma.
    pub(crate) fn write(&self, more: &str) -> String {
        let realm = quotable(&self.realm);
        match self.scheme {
            Scheme::Basic => format!("Basic realm=\"{realm}\"{more}"),
            Scheme::Digest => format!(
                "Digest realm=\"{realm}\", nonce=\"{}\", algorithm=\"SHA-1\"{more}",
                self.nonce
            ),
        }
    }

    /// RFC 2617's, with SHA-1 and with no `qop`, `cnonce` or count.
    fn digest(&self, user: &str, password: &str, method: &str) -> String {
        let hash = |text: String| text::hex(&Sha1::digest(text));
        let (secret, request) = (
            hash(format!("{user}:{}:{password}", quotable(&self.realm))),
            hash(format!("{method}:{PATH}")),
        );
        hash(format!("{secret}:{}:{request}", self.nonce))
    }

    /// The credentials, for a request with this method.
    pub(crate) fn answer(&self, user: &str, password: &str, method: &str) -> String {
        let Self { realm, nonce, .. } = self;
        match (self.scheme, quotable(user)) {
            (Scheme::Basic, _) => {
                format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}")))
            }
            (Scheme::Digest, user) => format!(
                "Digest username=\"{user}\", realm=\"{realm}\", nonce=\"{nonce}\", uri=\"{PATH}\", response=\"{}\", algorithm=\"SHA-1\"",
                self.digest(&user, password, method)
            ),
        }
    }
}

/// Credentials that have yet to be checked.
pub(crate) struct Claim {
    pub(crate) user: String,
    scheme: Scheme,
    /// The password, or the digest.
    proof: String,
}

impl Claim {
    pub(crate) fn read(header: &str) -> Option<Self> {
        let (user, proof) = match scheme(header)? {
            Scheme::Basic => {
                let decoded = String::from_utf8(
                    BASE64_STANDARD.decode(header.split_whitespace().nth(1)?).ok()?,
                )
                .ok()?;
                decoded.split_once(':').map(|(user, password)| (user.into(), password.into()))?
            }
            Scheme::Digest => (
                parameter(header, "username")?.into(),
                parameter(header, "response")?.to_lowercase(),
            ),
        };
        Some(Self { user, scheme: scheme(header)?, proof })
    }

    /// The password that it shows, if that is what was asked for.
    pub(crate) fn password(&self, challenge: &Challenge) -> Option<&str> {
        (self.scheme == Scheme::Basic && challenge.scheme == Scheme::Basic).then_some(&self.proof)
    }

    pub(crate) fn proves(&self, challenge: &Challenge, password: &str, method: &str) -> bool {
        let expected = if challenge.scheme == Scheme::Basic {
            password.into()
        } else {
            challenge.digest(&self.user, password, method)
        };
        self.scheme == challenge.scheme
            && bool::from(Sha1::digest(expected).ct_eq(&Sha1::digest(&self.proof)))
    }
}
