//! The Session Initiation Request (Push OTA 2.3 §9, §12).

use std::net::{IpAddr, SocketAddr};

use bytes::{Buf, BufMut};

use super::{Message, envelope};
use crate::proto::mime::Headers;
use crate::proto::octets::{Malformed, take, take_all};
use crate::proto::ota_http;
use crate::proto::wap::{put_uintvar, take_uintvar, wsp};

pub(crate) const MEDIA_TYPE: &str = "application/vnd.wap.sia";
const VERSION: u8 = 2;
/// Wireshark reads the list as headers, and to it this is `X-Wap-Application-Id: *`. As bare
/// values it is an unassigned code, and `*`.
const ANY_APPLICATION: [u8; 2] = [0xaf, 0x80];
const HAS_BEARER: u8 = 0x80;
const HAS_PORT: u8 = 0x40;
const MAX_ADDRESS: usize = 0x3f;
/// Of the protocol options.
const SIP: u32 = 2;

/// The contact points of each protocol. A terminal picks one protocol.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Sir {
    pub(crate) wsp: Vec<SocketAddr>,
    pub(crate) http: Vec<SocketAddr>,
    /// URIs.
    pub(crate) sip: Vec<String>,
}

impl Sir {
    pub(crate) fn message(&self) -> Message {
        let mut body = vec![VERSION];
        let (wsp, mut others, mut protocols) =
            (write_points(&self.wsp), write_points(&self.http), vec![0; self.http.len()]);
        for uri in &self.sip {
            // A terminal that is given no URI turns to the gateways that it knows.
            let uri = if uri.len() > MAX_ADDRESS { "" } else { uri };
            others.extend([uri.len() as u8].into_iter().chain(uri.bytes()));
            protocols.push(SIP as u8);
        }
        // No ProvURL and no CPITag follow.
        for field in [ANY_APPLICATION.into(), wsp, others, protocols, vec![], vec![]] {
            put_uintvar(&mut body, field.len());
            body.extend(field);
        }
        let headers =
            Headers::default().with(envelope::APPLICATION_ID, "x-wap-application:push.sia");
        Message { content_type: MEDIA_TYPE.into(), headers, body }
    }

    /// Any version, cut short after any field. Points of unknown protocols or bearers are left out.
    pub(crate) fn read(mut input: &[u8]) -> Result<Self, Malformed> {
        let version = input.try_get_u8()?;
        let mut field = || {
            if input.is_empty() {
                Ok(&[][..])
            } else {
                take_uintvar(&mut input).and_then(|len| take(&mut input, len))
            }
        };
        let (_applications, wsp) = (field()?, read_points(field()?, wsp::SESSION_PORT)?);
        let (others, protocols) = if version == 0 {
            Default::default()
        } else {
            (read_points(field()?, ota_http::PORT)?, take_all(field()?, take_uintvar)?)
        };
        let protocol = |index| {
            protocols
                .get(if protocols.len() == others.len() { index } else { 0 })
                .copied()
                .unwrap_or(0)
        };
        let of = |wanted: std::ops::RangeInclusive<u32>| {
            others
                .iter()
                .enumerate()
                .filter(move |&(index, _)| wanted.contains(&protocol(index)))
                .map(|(_, point)| point)
        };
        Ok(Self {
            wsp: wsp.into_iter().filter_map(|(address, _)| address).collect(),
            http: of(0..=1).filter_map(|(address, _)| *address).collect(),
            sip: of(SIP..=SIP).map(|(_, octets)| String::from_utf8_lossy(octets).into()).collect(),
        })
    }
}

/// As WSP's `AddressType`, with the bearers "any IPv4" and "any IPv6".
fn write_points(points: &[SocketAddr]) -> Vec<u8> {
    let mut out = Vec::new();
    for point in points {
        let octets = match point.ip() {
            IpAddr::V4(ip) => ip.octets().to_vec(),
            IpAddr::V6(ip) => ip.octets().to_vec(),
        };
        out.extend([HAS_BEARER | HAS_PORT | octets.len() as u8, point.is_ipv6().into()]);
        out.put_u16(point.port());
        out.extend(octets);
    }
    out
}

/// Its IP address if it has one, and its address as it is.
type Point<'a> = (Option<SocketAddr>, &'a [u8]);

fn read_points(input: &[u8], usual_port: u16) -> Result<Vec<Point<'_>>, Malformed> {
    take_all(input, |input| {
        let flags = input.try_get_u8()?;
        let bearer = (flags & HAS_BEARER != 0).then(|| input.try_get_u8()).transpose()?;
        let port = (flags & HAS_PORT != 0).then(|| input.try_get_u16()).transpose()?;
        let octets = take(input, flags & 0x3f)?;
        let ip = <[u8; 4]>::try_from(octets)
            .map(IpAddr::from)
            .or(<[u8; 16]>::try_from(octets).map(IpAddr::from))
            .ok();
        // USSD and the short message services have other addresses, of any length.
        let ip = ip.filter(|_| !matches!(bearer, Some(0x02..=0x05)));
        Ok((ip.map(|ip| (ip, port.unwrap_or(usual_port)).into()), octets))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn contact_points_are_binary_and_each_has_its_protocol() {
        let point = |text: &str| vec![text.parse().unwrap()];
        let sir = Sir {
            wsp: point("192.0.2.1:9201"),
            http: point("[2001:db8::1]:4035"),
            sip: vec!["sip:g@h".into()],
        };
        let body = sir.message().body;
        assert_eq!(
            body[..18],
            *b"\x02\x02\xaf\x80\x08\xc4\x00\x23\xf1\xc0\x00\x02\x01\x1c\xd0\x01\x0f\xc3"
        );
        assert_eq!(Sir::read(&body), Ok(sir));
        assert_eq!(
            Sir::read(b"\x00\x00\x05\x04\xc0\x00\x02\x01\xff"),
            Ok(Sir { wsp: point("192.0.2.1:9201"), ..Sir::default() })
        );
        let with_sip =
            b"\x09\x00\x00\x0a\x04\xc0\x00\x02\x01\x04\xc0\x00\x02\x02\x02\x02\x01\x00\x00\xff";
        assert!(
            Sir::read(with_sip)
                .is_ok_and(|sir| sir.http == point("192.0.2.2:4035") && sir.sip.len() == 1)
        );
        assert!(Sir::read(&body[..20]).is_err());
    }
}
