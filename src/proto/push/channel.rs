//! Push Channels' names and URIs (Push OTA 2.3 §10.1.1).

use std::borrow::Borrow;
use std::fmt;
use std::str::FromStr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use url::Url;

use super::{ApplicationId, FileName};
use crate::proto::units::InvalidValue;

const ESCAPED_IN_QUERY: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b':');

/// A name that needs no escape in a URI, a PAP address or a file name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ChannelName(String);

impl ChannelName {
    /// That of a push to one terminal.
    pub(crate) const NONE: Self = Self(String::new());

    pub(crate) fn is_none(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for ChannelName {
    type Err = InvalidValue;

    fn from_str(name: &str) -> Result<Self, InvalidValue> {
        let plain = name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.".contains(&b));
        if plain && name.len() <= 64 && name.starts_with(|c: char| c.is_ascii_alphanumeric()) {
            return Ok(Self(name.to_owned()));
        }
        Err(InvalidValue::new(format!(
            "{name:?} is not a channel name; use up to 64 of A-Z, a-z, 0-9, \"-\", \"_\" and \".\", \
             with a letter or digit first"
        )))
    }
}

impl Borrow<str> for ChannelName {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for ChannelName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The Push Channel URI: where clients register, and the root of the channel's files.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ChannelUri {
    /// With no credentials, query or final slash.
    root: String,
    application: Option<ApplicationId>,
}

impl ChannelUri {
    pub(crate) fn new(
        gateway: &Url,
        name: &ChannelName,
        application: Option<ApplicationId>,
    ) -> Self {
        let root = format!("{}/channels/{name}", Self::from(gateway).root);
        Self { root, application }
    }

    pub(crate) fn application(&self) -> Option<&ApplicationId> {
        self.application.as_ref()
    }

    /// The URI of something under the channel, such as `sdp`.
    pub(crate) fn join(&self, path: impl fmt::Display) -> String {
        format!("{}/{path}", self.root)
    }

    /// A file's Content-Location (§10.2.4.1).
    pub(crate) fn location_of(&self, name: &FileName) -> String {
        self.join(name.encoded())
    }

    /// Whether `uri` is this channel's, whatever its query.
    pub(crate) fn is(&self, uri: &str) -> bool {
        Url::parse(uri).is_ok_and(|url| Self::from(&url).root == self.root)
    }

    /// The rest of `location`, if it lies under this channel.
    pub(crate) fn relative<'a>(&self, location: &'a str) -> Option<&'a str> {
        location.strip_prefix(&self.root)?.strip_prefix('/')
    }
}

impl From<&Url> for ChannelUri {
    fn from(url: &Url) -> Self {
        let id = url.query_pairs().find(|(key, _)| key == "push-app-id");
        let origin = url.origin().ascii_serialization();
        Self {
            root: origin + url.path().trim_end_matches('/'),
            application: id.and_then(|(_, id)| id.parse().ok()),
        }
    }
}

impl fmt::Display for ChannelUri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.root)?;
        let Some(id) = self.application.as_ref().map(ToString::to_string) else {
            return Ok(());
        };
        write!(f, "?push-app-id={}", utf8_percent_encode(&id, ESCAPED_IN_QUERY))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_uri_names_the_gateway_the_channel_and_the_application() {
        let gateway = Url::parse("http://user:secret@ppg.example/push/").unwrap();
        let uri = ChannelUri::new(&gateway, &"news".parse().unwrap(), "2".parse().ok());
        let text = "http://ppg.example/push/channels/news?push-app-id=x-wap-application:wml.ua";
        assert_eq!(uri.to_string(), text);
        assert_eq!(ChannelUri::from(&Url::parse(text).unwrap()), uri);

        let location = uri.location_of(&"a b/100% é?.txt".parse().unwrap());
        assert_eq!(uri.relative(&location), Some("a%20b/100%25%20%C3%A9%3F.txt"));
        assert_eq!(uri.relative("http://ppg.example/push/channels/newsroom/a"), None);
    }
}
