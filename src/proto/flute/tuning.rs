//! The addresses of sessions, and the `flute://` URI that names them.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use super::Tsi;
use crate::proto::units::InvalidValue;

/// RFC 6726 names a session by source and TSI; a capture may also hold several groups.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SessionId {
    pub(crate) tsi: Tsi,
    pub(crate) source: IpAddr,
    pub(crate) destination: SocketAddr,
}

impl SessionId {
    /// For a session that was announced with no source.
    pub(crate) const ANY_SOURCE: IpAddr = IpAddr::V4(std::net::Ipv4Addr::UNSPECIFIED);
}

impl fmt::Display for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "TSI {} from {} to {}", self.tsi, self.source, self.destination)
    }
}

/// The sessions to listen to. What is not given matches anything.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Filter {
    pub(crate) tsi: Option<Tsi>,
    pub(crate) source: Option<IpAddr>,
}

impl Filter {
    pub(crate) fn matches(&self, session: &SessionId) -> bool {
        self.tsi.is_none_or(|tsi| tsi == session.tsi)
            && self.source.is_none_or(|source| source == session.source)
    }
}

/// Where to listen for a session, and what to accept there.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Tuning {
    pub(crate) destination: SocketAddr,
    pub(crate) filter: Filter,
}

impl FromStr for Tuning {
    type Err = InvalidValue;

    fn from_str(uri: &str) -> Result<Self, InvalidValue> {
        let invalid = |why: &dyn fmt::Display| {
            InvalidValue::new(format!(
                "{uri:?}: {why}; the form is flute://239.255.0.1:3400?tsi=1&source=192.0.2.1"
            ))
        };
        let scheme = uri.split_once("://").filter(|(s, _)| s.eq_ignore_ascii_case("flute"));
        let (_, rest) = scheme.ok_or_else(|| invalid(&"the scheme is not flute"))?;
        let (address, query) = rest.split_once('?').unwrap_or((rest, ""));
        let destination = address.trim_end_matches('/').parse::<SocketAddr>().ok();
        let destination = destination.filter(|address| address.port() != 0);
        let destination = destination.ok_or_else(|| invalid(&"there is no IP address and port"))?;
        let mut filter = Filter::default();
        for (key, value) in url::form_urlencoded::parse(query.as_bytes()) {
            match &*key {
                "tsi" => filter.tsi = Some(value.parse().map_err(|e| invalid(&e))?),
                "source" => {
                    let source = value.trim_matches(['[', ']']).parse::<IpAddr>().ok();
                    let source = source.filter(|source| source.is_ipv4() == destination.is_ipv4());
                    let why = "the source is not an IP address of the group's family";
                    filter.source = Some(source.ok_or_else(|| invalid(&why))?);
                }
                _ => return Err(invalid(&format_args!("{key:?} is neither tsi nor source"))),
            }
        }
        Ok(Self { destination, filter })
    }
}

impl fmt::Display for Tuning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "flute://{}", self.destination)?;
        match (self.filter.tsi, self.filter.source) {
            (Some(tsi), Some(source)) => write!(f, "?tsi={tsi}&source={source}"),
            (Some(tsi), None) => write!(f, "?tsi={tsi}"),
            (None, Some(source)) => write!(f, "?source={source}"),
            (None, None) => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn uris_are_read_and_written_alike() {
        for uri in ["flute://239.255.0.1:3400", "flute://[ff3e::1]:9?tsi=70000&source=2001:db8::1"]
        {
            assert_eq!(uri.parse::<Tuning>().unwrap().to_string(), uri);
        }
    }

    #[test]
    fn a_mistyped_uri_is_refused() {
        for rest in ["239.255.0.1", "host:1", "239.0.0.1:1?tis=1", "239.0.0.1:1?source=::1"] {
            assert!(format!("flute://{rest}").parse::<Tuning>().is_err(), "{rest}");
        }
    }
}
