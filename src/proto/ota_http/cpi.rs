//! A terminal's capabilities and preferences (Push OTA 2.3 §7.2.5.5).

use base64::prelude::{BASE64_STANDARD, Engine};
use sha1::{Digest, Sha1};

use crate::proto::limits;
use crate::proto::mime::{self, Headers};
use crate::proto::push::ApplicationId;

const ACCEPT: &str = "X-Wap-Push-Accept";
const ENCODING: &str = "X-Wap-Push-Accept-Encoding";
const APPLICATIONS: &str = "X-Wap-Push-Accept-AppID";
const SIZE: &str = "X-Wap-Push-MaxMsgSize";

#[derive(Clone, Debug)]
pub(crate) struct Cpi {
    pub(crate) accept: String,
    pub(crate) applications: String,
    pub(crate) deflate: bool,
    pub(crate) max_size: usize,
}

/// Those of a list that do not have `q=0`.
fn wanted(list: &str) -> impl Iterator<Item = &str> {
    let is_refused =
        |entry: &&str| mime::parameter(entry, "q").is_some_and(|q| q.parse() == Ok(0.0));
    list.split(',')
        .filter(move |entry| !is_refused(entry))
        .map(|entry| entry.split(';').next().unwrap_or_default().trim())
}

impl Cpi {
    /// What a terminal leaves out has its default.
    pub(crate) fn read(headers: &Headers) -> Self {
        let list = |name, default: &str| {
            headers
                .list(name)
                .map_or(default.into(), |list| limits::TERMINAL_LIST.cut(&list).into())
        };
        Self {
            accept: list(ACCEPT, "application/vnd.wap.sia, text/vnd.wap.si"),
            applications: list(APPLICATIONS, "*"),
            deflate: wanted(&list(ENCODING, "identity"))
                .any(|coding| coding.eq_ignore_ascii_case("deflate") || coding == "*"),
            // The heading of §7.2.5.5.6 has another name than its text.
            max_size: headers
                .get(SIZE)
                .or(headers.get("X-Wap-Push-MsgSize"))
                .and_then(|size| size.parse().ok())
                .unwrap_or(1400),
        }
    }

    pub(crate) fn headers(&self) -> Headers {
        Headers::default()
            .with(ACCEPT, &self.accept)
            .with(APPLICATIONS, &self.applications)
            .with(ENCODING, if self.deflate { "deflate, identity" } else { "identity" })
            .with(SIZE, &self.max_size.to_string())
    }

    /// §7.2.5.3.
    pub(crate) fn tag(&self) -> String {
        BASE64_STANDARD.encode(
            &Sha1::digest(self.headers().iter().map(|(_, value)| value).collect::<String>())[..4],
        )
    }

    pub(crate) fn accepts(&self, content_type: &str) -> bool {
        wanted(&self.accept).any(|range| mime::is_in_range(content_type, range))
    }

    pub(crate) fn has_application(&self, application: Option<&ApplicationId>) -> bool {
        wanted(&self.applications).any(|entry| {
            entry == "*" || entry.parse().is_ok_and(|id: ApplicationId| id.accepts(application))
        })
    }
}
