//! The user data header, in which short messages and cell broadcasts carry ports (WAP-259 §6.3).

use bytes::{Buf, BufMut};

use crate::proto::octets::{Malformed, take};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Ports {
    pub(crate) destination: u16,
    pub(crate) source: u16,
}

impl Ports {
    /// From connectionless WSP to the push port.
    pub(crate) const PUSH: Self = Self { destination: super::wsp::PUSH_PORT, source: 9200 };
}

/// One of the short messages that a datagram is cut into.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Segment {
    pub(crate) reference: u16,
    /// The reference takes 16 bits, not 8.
    pub(crate) is_wide: bool,
    pub(crate) total: u8,
    /// From 1.
    pub(crate) number: u8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Udh {
    pub(crate) ports: Option<Ports>,
    pub(crate) segment: Option<Segment>,
}

impl Udh {
    pub(crate) const PUSH: Self = Self { ports: Some(Ports::PUSH), segment: None };

    pub(crate) fn write(&self) -> Vec<u8> {
        let mut out = vec![0];
        if let Some(Ports { destination, source }) = self.ports {
            out.extend([0x05, 4]);
            out.put_u16(destination);
            out.put_u16(source);
        }
        if let Some(Segment { reference, is_wide, total, number }) = self.segment {
            let [high, low] = reference.to_be_bytes();
            match is_wide {
                true => out.extend([0x08, 4, high, low, total, number]),
                false => out.extend([0x00, 3, low, total, number]),
            }
        }
        out[0] = out.len() as u8 - 1;
        out
    }

    pub(crate) fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        let len = input.try_get_u8()?;
        let (mut elements, mut header) = (take(input, len)?, Self::default());
        while !elements.is_empty() {
            let (kind, len) = (elements.try_get_u8()?, elements.try_get_u8()?);
            let wide = |high, low| u16::from_be_bytes([high, low]);
            // One with impossible numbers is ignored.
            let segment = |reference, total, number| {
                (1..=total).contains(&number).then_some(Segment {
                    reference,
                    is_wide: kind == 0x08,
                    total,
                    number,
                })
            };
            match (kind, take(&mut elements, len)?) {
                (0x00, &[reference, total, number]) => {
                    header.segment = segment(reference.into(), total, number)
                }
                (0x08, &[high, low, total, number]) => {
                    header.segment = segment(wide(high, low), total, number)
                }
                (0x04, &[to, from]) => {
                    header.ports = Some(Ports { destination: to.into(), source: from.into() })
                }
                (0x05, &[a, b, c, d]) => {
                    header.ports = Some(Ports { destination: wide(a, b), source: wide(c, d) })
                }
                _ => {}
            }
        }
        Ok(header)
    }
}
