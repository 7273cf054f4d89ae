//! A datagram in pages (WAP-259 §6.8), and the forms in which a terminal gets them.

use bytes::{Buf, BufMut};
use serde::{Deserialize, Serialize};

use super::{Dcs, MessageId, Serial};
use crate::proto::octets::{Malformed, take};
use crate::proto::units::keywords;
use crate::proto::wap::udh::Udh;

pub(super) const PAGE: usize = 82;
pub(super) const MAX_PAGES: usize = 15;
const GSM_HEAD: usize = 6;
const UMTS_MESSAGE: u8 = 1;

keywords! {
    /// Which pages start with the user data header. WAP-259 can be read either way.
    Ports, "a choice of pages" { EveryPage = "every-page", FirstPage = "first-page" }
}

impl Ports {
    /// The longest datagram.
    pub(crate) fn capacity(self) -> usize {
        MAX_PAGES * PAGE
            - Udh::PUSH.write().len() * if self == Self::EveryPage { MAX_PAGES } else { 1 }
    }

    pub(crate) fn paginate(self, datagram: &[u8]) -> Vec<Vec<u8>> {
        let header = Udh::PUSH.write();
        match self {
            Self::EveryPage => {
                datagram.chunks(PAGE - header.len()).map(|part| [&header, part].concat()).collect()
            }
            Self::FirstPage => {
                let pages: Vec<_> =
                    [&header, datagram].concat().chunks(PAGE).map(Vec::from).collect();
                // Content that looks like the header on each page would be taken for it.
                let misleads = pages.iter().all(|page| page.starts_with(&header))
                    && datagram.len() <= Self::EveryPage.capacity();
                if misleads { Self::EveryPage.paginate(datagram) } else { pages }
            }
        }
    }
}

keywords! {
    /// GSM sends each page on its own, padded. UMTS and later send all in one, with their lengths.
    Form, "a form of cell broadcast" { Gsm = "gsm", Umts = "umts" }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct CellMessage {
    pub(crate) id: MessageId,
    pub(crate) serial: Serial,
    pub(crate) dcs: Dcs,
    pub(crate) pages: Vec<Vec<u8>>,
}

/// Where the pages of one unit belong in their message.
#[derive(Clone, Copy)]
pub(super) struct Position {
    /// From 0.
    pub(super) first: usize,
    pub(super) total: usize,
}

pub(super) fn padded(page: &[u8]) -> impl Iterator<Item = u8> {
    page.iter().copied().chain(std::iter::repeat(0)).take(PAGE)
}

impl CellMessage {
    /// What a modem hands over for it (TS 23.041 §9.4.1.2, §9.4.2.2).
    pub(crate) fn write(&self, form: Form) -> Vec<Vec<u8>> {
        let total = self.pages.len() as u8;
        let head = |mut out: Vec<u8>, first, second, last| {
            out.put_u16(first);
            out.put_u16(second);
            out.extend([self.dcs.0, last]);
            out
        };
        match form {
            Form::Gsm => {
                let unit = |(number, page): (u8, &Vec<u8>)| {
                    head(Vec::new(), self.serial.0, self.id.0, number << 4 | total)
                        .into_iter()
                        .chain(padded(page))
                        .collect()
                };
                (1..).zip(&self.pages).map(unit).collect()
            }
            Form::Umts => {
                let mut out = head(vec![UMTS_MESSAGE], self.id.0, self.serial.0, total);
                out.extend(
                    self.pages.iter().flat_map(|page| padded(page).chain([page.len() as u8])),
                );
                vec![out]
            }
        }
    }

    /// Reads one unit of either form, which its length tells.
    pub(super) fn read(mut input: &[u8]) -> Result<(Self, Position), Malformed> {
        if input.len() <= GSM_HEAD + PAGE {
            let (serial, id) = (Serial(input.try_get_u16()?), MessageId(input.try_get_u16()?));
            let (dcs, numbers) = (Dcs(input.try_get_u8()?), usize::from(input.try_get_u8()?));
            let position = match (numbers >> 4, numbers & 0xf) {
                (0, _) | (_, 0) => Position { first: 0, total: 1 },
                (number, total) if number <= total => Position { first: number - 1, total },
                _ => return Err(Malformed("its number is above its total")),
            };
            return Ok((Self { id, serial, dcs, pages: vec![input.into()] }, position));
        }
        let (kind, id, serial) =
            (input.get_u8(), MessageId(input.get_u16()), Serial(input.get_u16()));
        let (dcs, total) = (Dcs(input.get_u8()), usize::from(input.get_u8()));
        if kind != UMTS_MESSAGE || !(1..=MAX_PAGES).contains(&total) {
            return Err(Malformed("it is of neither GSM nor UMTS"));
        }
        let pages = (0..total).map(|_| {
            let mut page = take(&mut input, PAGE)?;
            take(&mut page, input.try_get_u8()?).map(Vec::from)
        });
        Ok((
            Self { id, serial, dcs, pages: pages.collect::<Result<_, _>>()? },
            Position { first: 0, total },
        ))
    }
}
