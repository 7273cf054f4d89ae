//! Digest authentication for a client (RFC 3261 §22, RFC 8760).

use sha2::{Digest, Sha256};

use super::{Response, field, transaction};
use crate::proto::text::hex;

/// A challenge, which answers request after request until the core makes another.
pub(crate) struct Challenge {
    /// The header that has the answer.
    pub(crate) header: &'static str,
    realm: String,
    nonce: String,
    opaque: Option<String>,
    is_sha256: bool,
    has_qop: bool,
    count: u32,
    cnonce: String,
}

impl Challenge {
    /// The first that we can answer. `cnonce` is random.
    pub(crate) fn of(response: &Response, cnonce: &str) -> Option<Self> {
        let (asked, header) = match response.code {
            401 => ("WWW-Authenticate", "Authorization"),
            407 => ("Proxy-Authenticate", "Proxy-Authorization"),
            _ => return None,
        };
        response.headers.iter().filter(|(name, _)| name.eq_ignore_ascii_case(asked)).find_map(
            |(_, value)| {
                let (_, rest) = value
                    .split_once(' ')
                    .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("digest"))?;
                let get = |name| field::find(field::split(rest, ','), name);
                let is_sha256 = match &*get("algorithm").unwrap_or("MD5").to_ascii_uppercase() {
                    "MD5" => false,
                    "SHA-256" => true,
                    _ => return None,
                };
                let offers_auth = |qop: &str| qop.split(',').any(|one| one.trim() == "auth");
                get("qop").is_none_or(offers_auth).then_some(Self {
                    header,
                    realm: get("realm")?.into(),
                    nonce: get("nonce")?.into(),
                    opaque: get("opaque").map(String::from),
                    is_sha256,
                    has_qop: get("qop").is_some(),
                    count: 0,
                    cnonce: cnonce.into(),
                })
            },
        )
    }

    /// With an empty method it is the `rspauth` by which the core proves itself.
    pub(crate) fn digest(&self, (user, password): (&str, &str), method: &str, uri: &str) -> String {
        let hash = |text: String| match self.is_sha256 {
            true => hex(&Sha256::digest(text)),
            false => hex(&transaction::digest(&text)),
        };
        let Self { realm, nonce, count, cnonce, .. } = self;
        let salt =
            if self.has_qop { format!("{nonce}:{count:08x}:{cnonce}:auth") } else { nonce.clone() };
        hash(format!(
            "{}:{salt}:{}",
            hash(format!("{user}:{realm}:{password}")),
            hash(format!("{method}:{uri}"))
        ))
    }

    pub(crate) fn answer(&mut self, credentials: (&str, &str), method: &str, uri: &str) -> String {
        self.count += 1;
        let Self { realm, nonce, count, cnonce, .. } = &*self;
        let user = credentials.0.replace('\\', "\\\\").replace('"', "\\\"");
        let mut answer = format!(
            "Digest username=\"{user}\",realm=\"{realm}\",nonce=\"{nonce}\",uri=\"{uri}\",response=\"{}\",algorithm={}",
            self.digest(credentials, method, uri),
            if self.is_sha256 { "SHA-256" } else { "MD5" }
        );
        answer
            .extend(self.has_qop.then(|| format!(",qop=auth,nc={count:08x},cnonce=\"{cnonce}\"")));
        answer.extend(self.opaque.as_ref().map(|opaque| format!(",opaque=\"{opaque}\"")));
        answer
    }
}
