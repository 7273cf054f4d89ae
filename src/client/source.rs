//! What a client can listen to.

use std::fs::File;
use std::io::{Chain, Cursor, Read};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use url::Url;

use super::cell::Controller;
use super::{ClientError, capture};
use crate::proto::flute::Tuning;
use crate::proto::limits;
use crate::proto::mbms::{directory, sdp};

pub(super) enum Source {
    Channel(Url),
    Controller(Controller),
    Unicast(Url),
    Sip,
    Sessions(Vec<Tuning>),
    AnnouncementFile(PathBuf),
    AnnouncementUrl(Url),
    AnnouncementSession(Tuning),
    Capture(PathBuf, Chain<Cursor<Vec<u8>>, File>),
}

impl Source {
    /// Tells a URI by its scheme, and a file by what it holds.
    pub(super) fn open(source: &str) -> Result<Self, ClientError> {
        let scheme = source.split_once("://").map(|(scheme, _)| scheme.to_ascii_lowercase());
        let is_sip = source
            .split_once(':')
            .is_some_and(|(scheme, _)| ["sip", "sips"].contains(&&*scheme.to_ascii_lowercase()));
        match scheme.as_deref() {
            _ if is_sip && !Path::new(source).exists() => Ok(Self::Sip),
            Some("http" | "https") => Url::parse(source).map(Self::at).map_err(|error| {
                ClientError::new(format_args!("the channel URI is not valid: {error}"))
            }),
            Some("flute") => Ok(Self::Sessions(vec![source.parse().map_err(ClientError::new)?])),
            Some("cbsp") => {
                let controller = Url::parse(source)
                    .map_err(|error| error.to_string())
                    .and_then(|url| Controller::parse(&url));
                controller
                    .map(Self::Controller)
                    .map_err(|cause| ClientError::new(format_args!("{source}: {cause}")))
            }
            Some("wsp" | "smpp" | "ota-http" | "ota-https") => Url::parse(source)
                .map(Self::Unicast)
                .map_err(|error| ClientError::new(format_args!("{source}: {error}"))),
            Some("announce") => {
                let tuning = format!("flute{}", &source["announce".len()..]).parse();
                Ok(Self::AnnouncementSession(tuning.map_err(ClientError::new)?))
            }
            Some(other) => Err(ClientError::new(format_args!("{other}:// is no source; {FORMS}"))),
            None => Self::open_file(Path::new(source))
                .map_err(|cause| ClientError::new(format_args!("{source}: {cause}"))),
        }
    }

    /// A channel may have any name, so what follows `channels` is always one.
    fn at(url: Url) -> Self {
        let mut segments = url.path().rsplit('/');
        let is_announcement = segments
            .next()
            .is_some_and(|name| name == "announcement" || name.contains(".multipart"));
        match is_announcement && segments.next() != Some("channels") {
            true => Self::AnnouncementUrl(url),
            false => Self::Channel(url),
        }
    }

    fn open_file(path: &Path) -> Result<Self, Box<dyn std::error::Error>> {
        let mut file = File::open(path).map_err(|error| format!("{error}; {FORMS}"))?;
        let mut start = Vec::new();
        file.by_ref().take(limits::SDP_SIZE.wide() + 1).read_to_end(&mut start)?;
        if capture::is_capture(&start) {
            // Not rewound, as it may be a pipe.
            return Ok(Self::Capture(path.into(), Cursor::new(start).chain(file)));
        }

        if directory::is_announcement(&start) {
            return Ok(Self::AnnouncementFile(path.into()));
        } else if start.len() > limits::SDP_SIZE.get() {
            return Err(
                format!("neither a capture nor an SDP file of up to {}", limits::SDP_SIZE).into()
            );
        }
        let sessions = sdp::read(&start)
            .map_err(|error| format!("neither a capture nor a usable SDP file: {error}"))?;
        Ok(Self::Sessions(sessions))
    }
}

/// The host and port of a source's URI.
pub(super) fn address(url: &Url, usual_port: u16) -> Result<SocketAddr, String> {
    let found = url
        .socket_addrs(|| Some(usual_port))
        .map_err(|error| format!("its host is not known: {error}"))?;
    found.into_iter().min_by_key(SocketAddr::is_ipv6).ok_or_else(|| "it has no host".into())
}

const FORMS: &str = "a source is a channel's http:// URI, flute://GROUP:PORT, announce://GROUP:PORT, cbsp://, wsp://, smpp:// or ota-http://ADDRESS:PORT, sip:USER@DOMAIN, an SDP or announcement file, or a capture";
