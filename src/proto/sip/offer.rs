//! The SDP that offers one push over MSRP, and its answer (Push OTA 2.3 §8.2.5, RFC 5547).

use std::net::{IpAddr, SocketAddr};

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::proto::mime;

pub(crate) const MEDIA_TYPE: &str = "application/sdp";
const ESCAPED: &AsciiSet = &CONTROLS.add(b'"').add(b'%').add(b'/').add(b'\\');

/// What an answer repeats of its offer.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct File {
    pub(crate) id: String,
    selector: String,
    date: Option<String>,
}

impl File {
    pub(crate) fn new(
        id: String,
        name: &str,
        content_type: &str,
        size: u64,
        modified: Option<&str>,
    ) -> Self {
        let essence = content_type.split(';').next().unwrap_or_default().trim();
        Self {
            id,
            selector: format!(
                "name:\"{}\" type:{essence} size:{size}",
                utf8_percent_encode(name, ESCAPED)
            ),
            date: modified.map(|date| format!("modification:\"{}\"", date.replace('"', ""))),
        }
    }

    pub(crate) fn size(&self) -> Option<u64> {
        super::field::split(&self.selector, ' ')
            .find_map(|part| part.strip_prefix("size:"))?
            .parse()
            .ok()
    }

    pub(crate) fn modified(&self) -> Option<&str> {
        self.date.as_ref()?.split_once("modification:\"")?.1.split('"').next()
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Description {
    /// With 0 the file is turned down.
    pub(crate) port: u16,
    pub(crate) path: String,
    types: String,
    pub(crate) file: File,
}

/// The constant part of one side's descriptions.
pub(crate) struct Side {
    pub(crate) is_sender: bool,
    pub(crate) is_secure: bool,
    pub(crate) address: SocketAddr,
    /// Random: it is all that lets a connection into the session.
    pub(crate) session: String,
}

impl Side {
    pub(crate) fn path(&self) -> String {
        format!(
            "msrp{}://{}/{};tcp",
            if self.is_secure { "s" } else { "" },
            self.address,
            self.session
        )
    }

    /// `version` counts from 0, and rises with each new file.
    pub(crate) fn describe(&self, version: u32, File { id, selector, date }: &File) -> String {
        let ip = self.address.ip();
        let host = format!("IN IP{} {ip}", if matches!(ip, IpAddr::V4(_)) { 4 } else { 6 });
        let (setup, direction) =
            if self.is_sender { ("passive", "sendonly") } else { ("active", "recvonly") };
        let origin = u32::from_str_radix(&self.session[..7], 16).unwrap_or(1);
        let mut lines = vec![
            "v=0".into(),
            format!("o=- {origin} {} {host}", version + 1),
            "s=-".into(),
            format!("c={host}"),
            "t=0 0".into(),
            format!(
                "m=message {} TCP/{}MSRP *",
                self.address.port(),
                if self.is_secure { "TLS/" } else { "" }
            ),
            format!("a=setup:{setup}"),
            format!("a=connection:{}", if version == 0 { "new" } else { "existing" }),
            format!("a={direction}"),
            "a=accept-types:message/vnd.oma.push *".into(),
            format!("a=path:{}", self.path()),
            format!("a=file-transfer-id:{id}"),
            format!("a=file-selector:{selector}"),
        ];
        lines.extend(date.as_ref().map(|date| format!("a=file-date:{date}")));
        lines.iter().flat_map(|line| [line, "\r\n"]).collect()
    }
}

impl Description {
    /// Of its first MSRP stream. As in the specification's example, a line may be folded.
    pub(crate) fn read(sdp: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(sdp).replace('\r', "").replace("\n ", " ");
        let media = text
            .split("\nm=")
            .skip(1)
            .find(|media| media.starts_with("message ") && media.contains("/MSRP"))?;
        let get = |name: &str| {
            let value = media
                .lines()
                .find_map(|line| line.strip_prefix("a=")?.strip_prefix(name)?.strip_prefix(':'))?;
            Some(value.trim().replace(char::is_control, " "))
        };
        let port = media.split(' ').nth(1)?.parse().ok()?;
        Some(Self {
            port,
            path: get("path").or((port == 0).then(String::new))?,
            types: get("accept-types").unwrap_or("*".into()),
            file: File {
                id: get("file-transfer-id").unwrap_or_default(),
                selector: get("file-selector").unwrap_or_default(),
                date: get("file-date"),
            },
        })
    }

    pub(crate) fn accepts(&self, content_type: &str) -> bool {
        self.types.split(' ').any(|range| range == "*" || mime::is_in_range(content_type, range))
    }
}
