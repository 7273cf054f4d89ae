//! A list of hosts that a user trusts.

use url::Url;

use crate::proto::units::InvalidValue;

/// Each a host, and its port if only one counts.
#[derive(Clone, Default)]
pub(crate) struct Hosts(Vec<(String, Option<u16>)>);

impl Hosts {
    pub(crate) fn new(entries: &[String]) -> Result<Self, InvalidValue> {
        let read = |entry: &String| {
            // A scheme with no default port, so that a port of 80 is kept.
            let authority = entry.split_once("://").map_or(&**entry, |(_, rest)| rest).trim();
            let url = Url::parse(&format!("any://{authority}")).ok();
            let found =
                url.and_then(|url| Some((url.host_str()?.to_ascii_lowercase(), url.port())));
            found.filter(|(host, _)| !host.contains('*')).ok_or_else(|| {
                InvalidValue::new(format!("{entry:?} is not a host; give HOST or HOST:PORT"))
            })
        };
        entries.iter().map(read).collect::<Result<_, _>>().map(Self)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn has(&self, location: &str) -> bool {
        Url::parse(location).is_ok_and(|url| {
            self.0.iter().any(|(host, port)| {
                url.host_str() == Some(host)
                    && port.is_none_or(|port| url.port_or_known_default() == Some(port))
            })
        })
    }
}
