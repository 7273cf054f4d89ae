//! The SDP of a FLUTE session (TS 26.346 §7.3, RFC 4570).

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use super::schedule::ALWAYS;
use crate::proto::flute::{Filter, Redundancy, Tsi, Tuning};
use crate::proto::limits;
use crate::proto::schedule::Window;
use crate::proto::text;
use crate::proto::time::{NtpSeconds, Time};
use crate::proto::units::{InvalidValue, Rate};

pub(crate) const MEDIA_TYPE: &str = "application/sdp";

/// A Temporary Mobile Group Identity: three bytes of service ID, then three of PLMN.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Tmgi(u64);

impl FromStr for Tmgi {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let value = text.trim().parse().ok().filter(|&value| value < 1 << 48);
        value.map(Self).ok_or_else(|| {
            InvalidValue::new(format!(
                "{text:?} is not a TMGI; give its six bytes as one number, like 0x70A88632F451"
            ))
        })
    }
}

/// A session that we send.
pub(crate) struct Offer<'a> {
    /// It rises with each change.
    pub(crate) version: u64,
    pub(crate) title: &'a str,
    pub(crate) source: Option<IpAddr>,
    pub(crate) destination: SocketAddr,
    pub(crate) ttl: u8,
    pub(crate) tsi: Tsi,
    pub(crate) rate: Rate,
    pub(crate) fec_encoding_id: u8,
    pub(crate) redundancy: Option<Redundancy>,
    pub(crate) tmgi: Option<Tmgi>,
}

impl Offer<'_> {
    pub(crate) fn write(&self) -> String {
        let Self { source, tsi, version, .. } = self;
        let (family, address) = match self.destination.ip() {
            IpAddr::V4(ip) if ip.is_multicast() => ("IP4", format!("{ip}/{}", self.ttl)),
            IpAddr::V4(ip) => ("IP4", ip.to_string()),
            IpAddr::V6(ip) => ("IP6", ip.to_string()),
        };
        let origin = source
            .map_or(if self.destination.is_ipv4() { "0.0.0.0" } else { "::" }.into(), |ip| {
                ip.to_string()
            });
        let mut lines = vec![
            "v=0".to_owned(),
            format!("o=- {tsi} {version} IN {family} {origin}"),
            format!("s={}", self.title.replace(char::is_control, " ")),
            "t=0 0".to_owned(),
        ];
        lines.extend(self.tmgi.map(|Tmgi(tmgi)| format!("a=mbms-mode:broadcast {tmgi} 0")));
        lines.push(format!("a=FEC-declaration:0 encoding-id={}", self.fec_encoding_id));
        lines.extend(
            self.redundancy
                .map(|r| format!("a=FEC-redundancy-level:0 redundancy-level={}", r.percent())),
        );
        lines.extend(source.map(|source| format!("a=source-filter: incl IN {family} * {source}")));
        lines.extend([
            format!("a=flute-tsi:{tsi}"),
            format!("m=application {} FLUTE/UDP 0", self.destination.port()),
            format!("c=IN {family} {address}"),
        ]);
        lines.extend(
            self.rate.bits_per_second().map(|bits| format!("b=AS:{}", bits.div_ceil(1000))),
        );
        lines.push("a=FEC:0\r\n".to_owned());
        lines.join("\r\n")
    }
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("line {line}: {cause}")]
pub(crate) struct SdpError {
    line: usize,
    cause: String,
}

/// What the session level says, and then what each media description makes of it.
#[derive(Clone, Default)]
struct Section {
    line: usize,
    flute_port: Option<u16>,
    address: Option<IpAddr>,
    tsi: Option<Tsi>,
    sources: Vec<IpAddr>,
}

/// Finds every FLUTE channel. Lines may stand at either level, as they do in real files.
pub(crate) fn read(document: &[u8]) -> Result<Vec<Tuning>, SdpError> {
    let error = |line, cause: &str| SdpError { line, cause: cause.to_owned() };
    // Only the title and such may be other than ASCII.
    let text = text::decode_lossy(document);
    let mut sections = vec![Section::default()];
    for (line, content) in (1..).zip(text.lines()) {
        let content = content.to_ascii_lowercase();
        let Some((kind, value)) = content.split_once('=') else {
            continue;
        };
        if kind.trim() == "m" {
            if sections.len() > limits::SDP_CHANNELS.get() {
                return Err(error(
                    line,
                    "there are too many media descriptions (limits.sdp_channels)",
                ));
            }
            sections.push(Section { line, ..sections[0].clone() });
        }
        if let Some(section) = sections.last_mut() {
            section.read_line(kind.trim(), value).map_err(|cause| error(line, cause))?;
        }
    }

    let mut tunings = Vec::new();
    for section in sections {
        let Some(port) = section.flute_port else {
            continue;
        };
        let address =
            section.address.ok_or_else(|| error(section.line, "no c= line gives the group"))?;
        let mut sources: Vec<_> = section.sources.into_iter().map(Some).collect();
        sources.resize(sources.len().max(1), None);
        tunings.extend(sources.into_iter().map(|source| Tuning {
            destination: SocketAddr::new(address, port),
            filter: Filter { tsi: section.tsi, source },
        }));
    }
    match tunings.len() {
        0 => Err(error(1, "there is no \"m=application PORT FLUTE/UDP 0\" line")),
        count if count <= limits::SDP_CHANNELS.get() => Ok(tunings),
        _ => Err(error(1, "there are too many channels (limits.sdp_channels)")),
    }
}

/// The `t=` lines, in NTP seconds that do not wrap. Zero, or no such line, sets no bound.
pub(crate) fn times(document: &[u8]) -> Vec<Window> {
    let time = |text: &str| {
        let seconds = text.trim().parse::<u64>().ok()?.checked_sub(NtpSeconds::AT_UNIX_EPOCH)?;
        Time::from_timestamp_secs(seconds.try_into().ok()?)
    };
    let text = text::decode_lossy(document);
    let fields = text.lines().filter_map(|line| line.split_once('='));
    let lines = fields
        .filter(|(kind, _)| kind.trim().eq_ignore_ascii_case("t"))
        .filter_map(|(_, value)| value.trim().split_once(char::is_whitespace));
    let mut windows: Vec<_> = lines
        .map(|(start, stop)| Window {
            start: time(start).unwrap_or(ALWAYS.start),
            stop: time(stop).unwrap_or(ALWAYS.stop),
        })
        .collect();
    windows.resize(windows.len().clamp(1, limits::SDP_CHANNELS.get()), ALWAYS);
    windows
}

impl Section {
    fn read_line(&mut self, kind: &str, value: &str) -> Result<(), &'static str> {
        // Addresses and ports may carry a TTL or a count after a slash.
        fn before_slash<T: FromStr>(word: &str) -> Option<T> {
            word.split('/').next()?.parse().ok()
        }
        let (attribute, value) = match kind {
            "a" => value.split_once(':').unwrap_or_default(),
            _ => ("", value),
        };
        let words: Vec<_> = value.split_whitespace().take(8 + limits::SDP_CHANNELS.get()).collect();
        match (kind, attribute.trim(), &words[..]) {
            ("m", _, [_, port, "flute/udp", ..]) => {
                let port = before_slash(port).filter(|&port| port != 0);
                self.flute_port = Some(port.ok_or("the port is not 1-65535")?);
            }
            ("c", _, [.., address]) => {
                self.address =
                    Some(before_slash(address).ok_or("c= does not end in an IP address")?);
            }
            ("a", "flute-tsi", _) => {
                self.tsi = Some(value.parse().map_err(|_| "the TSI is not a number of 48 bits")?);
            }
            ("a", "source-filter", ["incl", _, _, _, sources @ ..]) => {
                let sources = sources.iter().map(|source| source.parse());
                self.sources = sources
                    .collect::<Result<_, _>>()
                    .map_err(|_| "a source is not an IP address")?;
            }
            _ => {}
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_offer_has_the_lines_of_ts_26_346_and_a_title_adds_none() {
        let offer = Offer {
            version: 1,
            title: "News\r\nm=x",
            source: "192.0.2.1".parse().ok(),
            destination: "232.1.1.1:40000".parse().unwrap(),
            ttl: 16,
            tsi: "7".parse().unwrap(),
            rate: "1Mbit".parse().unwrap(),
            fec_encoding_id: 0,
            redundancy: None,
            tmgi: Some(Tmgi(0x70A8_8632_F451)),
        };
        let expected = "v=0\no=- 7 1 IN IP4 192.0.2.1\ns=News  m=x\nt=0 0\n\
            a=mbms-mode:broadcast 123869108302929 0\na=FEC-declaration:0 encoding-id=0\n\
            a=source-filter: incl IN IP4 * 192.0.2.1\na=flute-tsi:7\n\
            m=application 40000 FLUTE/UDP 0\nc=IN IP4 232.1.1.1/16\nb=AS:1000\na=FEC:0\n";
        assert_eq!(offer.write(), expected.replace('\n', "\r\n"));
    }

    #[test]
    fn lines_count_at_either_level_and_other_media_are_passed_over() {
        let sdp = "v=0\nc=IN IP6 FF1E:03AD::1/1\na=source-filter:incl IN IP6 * 2001:db8::1\n\
            m=video 5000 RTP/AVP 96\nc=IN IP4 239.0.0.9\n\n m=application 12345/1 FLUTE/UDP 0 \n\
            a=flute-tsi: 0\nb=64\n";
        let filter = Filter { tsi: "0".parse().ok(), source: "2001:db8::1".parse().ok() };
        let destination = "[ff1e:3ad::1]:12345".parse().unwrap();
        assert_eq!(read(sdp.as_bytes()), Ok(vec![Tuning { destination, filter }]));
    }

    #[test]
    fn a_fault_is_given_with_its_line() {
        let error = |sdp: &str| read(sdp.as_bytes()).unwrap_err().to_string();
        assert_eq!(error("v=0\nm=application 1 FLUTE/UDP 0"), "line 2: no c= line gives the group");
        assert!(error("v=0\n\na=flute-tsi:x").starts_with("line 3: the TSI"));
        assert!(error("hello").contains("FLUTE/UDP"));
    }
}
