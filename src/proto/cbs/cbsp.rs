//! The frames of the Cell Broadcast Service Protocol (TS 48.049 §8).

use std::fmt;
use std::time::Duration;

use bytes::{Buf, BufMut, BytesMut};
use serde::{Deserialize, Serialize};

use super::page::{MAX_PAGES, PAGE, padded};
use super::{Category, Cell, Dcs, MessageId, Period, Serial};
use crate::proto::octets::{Malformed, take, take_all};
use crate::proto::units::keywords;

pub(crate) const PORT: u16 = 48049;
/// As many as fit a list of failures.
pub(crate) const MAX_CELLS: usize = 7000;
/// Three lists at their longest, and the rest.
const MAX_BODY: usize = 200_000;

/// A message type.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Kind(u8);

impl Kind {
    pub(crate) const WRITE: Self = Self(0x01);
    pub(crate) const KILL: Self = Self(0x04);
    pub(crate) const QUERY: Self = Self(0x0a);
    pub(crate) const RESET: Self = Self(0x10);
    pub(crate) const RESTART: Self = Self(0x13);
    pub(crate) const FAILURE: Self = Self(0x14);
    pub(crate) const ERROR: Self = Self(0x15);
    pub(crate) const KEEP_ALIVE: Self = Self(0x16);
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Cause(u8);

impl Cause {
    pub(crate) const BAD_VALUE: Self = Self(0x01);
    pub(crate) const UNKNOWN_REFERENCE: Self = Self(0x02);
    pub(crate) const UNKNOWN_MESSAGE: Self = Self(0x04);
    pub(crate) const MISSING_ELEMENT: Self = Self(0x05);
    pub(crate) const NO_CAPACITY: Self = Self(0x06);
    pub(crate) const IN_USE: Self = Self(0x0d);
    pub(crate) const UNSPECIFIED: Self = Self(0x0e);

    /// Whether the same request may succeed later.
    pub(crate) fn is_passing(self) -> bool {
        matches!(self.0, 0x06..=0x08 | 0x0a | 0x0d | 0x0e)
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const WORDS: [&str; 16] = [
            "unknown cell or parameter",
            "invalid parameter",
            "unknown message reference",
            "invalid cell",
            "unknown message",
            "an element is missing",
            "no capacity",
            "the cell's memory is full",
            "the controller's memory is full",
            "no broadcast channel",
            "broadcast is not running",
            "incompatible DRX",
            "no extended channel",
            "message reference in use",
            "unspecified error",
            "invalid location area",
        ];
        write!(f, "{} (cause {})", WORDS.get(usize::from(self.0)).unwrap_or(&"unknown"), self.0)
    }
}

keywords! {
    /// The two readings of a repetition period, which agree up to 15 units.
    PeriodCoding, "a coding of periods" {
        /// A 16-bit number, as Osmocom has it.
        Plain = "plain",
        /// The high eight bits in one octet and the low four in the next, as Wireshark has it.
        Split = "split",
    }
}

/// Any message. Each kind has some of these elements, and all have them in one order.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Frame {
    pub(crate) kind: Kind,
    pub(crate) cause: Option<Cause>,
    pub(crate) id: Option<MessageId>,
    pub(crate) new_serial: Option<Serial>,
    pub(crate) old_serial: Option<Serial>,
    pub(crate) failures: Vec<(Cell, Cause)>,
    /// How often each cell has sent the message, if it knows. The cells are of one kind.
    pub(crate) counts: Vec<(Cell, Option<u16>)>,
    /// Of one kind.
    pub(crate) cells: Vec<Cell>,
    pub(crate) category: Option<Category>,
    pub(crate) period: Option<Period>,
    pub(crate) count: Option<u16>,
    pub(crate) dcs: Option<Dcs>,
    pub(crate) pages: Vec<Vec<u8>>,
    /// Whether an indication is about emergency messages, not cell broadcast.
    pub(crate) emergency: Option<bool>,
    /// Whether the cells that restarted have lost their messages.
    pub(crate) lost: Option<bool>,
    pub(crate) keep_alive: Option<Duration>,
}

impl Frame {
    pub(crate) fn new(kind: Kind) -> Self {
        Self { kind, ..Self::default() }
    }

    /// The COMPLETE of a request or, with any failure, its FAILURE.
    pub(crate) fn answer(&self, failures: Vec<(Cell, Cause)>) -> Self {
        let kind = Kind(self.kind.0 + if failures.is_empty() { 1 } else { 2 });
        Self {
            id: self.id,
            new_serial: self.new_serial,
            old_serial: self.old_serial,
            failures,
            ..Self::new(kind)
        }
    }

    pub(crate) fn completes(&self, request: &Self) -> bool {
        self.kind.0 == request.kind.0 + 1
    }

    pub(crate) fn answers(&self, request: &Self) -> bool {
        let serial = |frame: &Self| {
            if request.kind == Kind::WRITE { frame.new_serial } else { frame.old_serial }
        };
        match self.kind {
            Kind::ERROR => {
                self.id == request.id && serial(self).is_none_or(|its| Some(its) == serial(request))
            }
            Kind(kind) => {
                (1..=2).contains(&kind.wrapping_sub(request.kind.0))
                    && (self.id, serial(self)) == (request.id, serial(request))
            }
        }
    }

    pub(crate) fn write(&self, coding: PeriodCoding) -> Vec<u8> {
        let mut out = vec![self.kind.0, 0, 0, 0];
        let byte = |out: &mut Vec<u8>, tag, value: Option<u8>| {
            out.extend(value.iter().flat_map(|&value| [tag, value]))
        };
        let short = |out: &mut Vec<u8>, tag, value: Option<u16>| {
            out.extend(value.iter().flat_map(|&value| [tag, (value >> 8) as u8, value as u8]))
        };
        byte(&mut out, 0x0b, self.cause.map(|cause| cause.0));
        short(&mut out, 0x0e, self.id.map(|id| id.0));
        short(&mut out, 0x03, self.new_serial.map(|serial| serial.0));
        short(&mut out, 0x02, self.old_serial.map(|serial| serial.0));
        self.put_lists(&mut out);
        // Without this channel indicator, osmo-bsc takes a write for an emergency message.
        byte(&mut out, 0x12, self.id.filter(|_| self.kind != Kind::ERROR).map(|_| 0));
        byte(&mut out, 0x05, self.category.map(|category| category as u8));
        let coded = |Period(units)| {
            if coding == PeriodCoding::Split { (units >> 4) << 8 | units & 0xf } else { units }
        };
        short(&mut out, 0x06, self.period.map(coded));
        short(&mut out, 0x07, self.count);
        byte(&mut out, 0x13, Some(self.pages.len() as u8).filter(|&count| count > 0));
        byte(&mut out, 0x0c, self.dcs.map(|dcs| dcs.0));
        out.extend(
            self.pages
                .iter()
                .flat_map(|page| [0x01, page.len() as u8].into_iter().chain(padded(page))),
        );
        byte(&mut out, 0x16, self.emergency.map(u8::from));
        byte(&mut out, 0x0d, self.lost.map(u8::from));
        let reaching =
            |interval| (1..38).find(|&code| keep_alive_interval(code) >= interval).unwrap_or(38);
        byte(&mut out, 0x18, self.keep_alive.map(reaching));
        let len = (out.len() as u32 - 4).to_be_bytes();
        out[1..4].copy_from_slice(&len[1..]);
        out
    }

    fn put_lists(&self, out: &mut Vec<u8>) {
        let mut failures = Vec::new();
        for (cell, cause) in &self.failures {
            failures.push(cell.kind());
            cell.put(&mut failures);
            failures.push(cause.0);
        }
        let mut counts = Vec::from_iter(self.counts.first().map(|(cell, _)| cell.kind()));
        for (cell, count) in &self.counts {
            cell.put(&mut counts);
            counts.put_u16(count.unwrap_or(0));
            counts.push(if count.is_some() { 0 } else { 2 });
        }
        let mut cells = Vec::from_iter(self.cells.first().map(|cell| cell.kind()));
        self.cells.iter().for_each(|cell| cell.put(&mut cells));
        for (tag, list) in [(0x09, failures), (0x08, counts), (0x04, cells)] {
            if let Ok(len @ 1..) = u16::try_from(list.len()) {
                out.push(tag);
                out.put_u16(len);
                out.extend(list);
            }
        }
    }

    /// Takes a frame off a stream, if all of it has come. After an error the stream is of no use.
    pub(crate) fn take(stream: &mut BytesMut) -> Result<Option<Self>, Malformed> {
        if stream.first().is_some_and(|kind| !(0x01..=0x17).contains(kind)) {
            return Err(Malformed("it is of no known type"));
        }
        let Some(&[kind, a, b, c]) = stream.first_chunk() else { return Ok(None) };
        let len = u32::from_be_bytes([0, a, b, c]) as usize;
        if len > MAX_BODY {
            return Err(Malformed("it is too long"));
        } else if stream.len() < 4 + len {
            return Ok(None);
        }
        let (whole, mut frame) = (stream.split_to(4 + len), Self::new(Kind(kind)));
        take_all(&whole[4..], |input| frame.take_element(input))?;
        Ok(Some(frame))
    }

    fn take_element(&mut self, input: &mut &[u8]) -> Result<(), Malformed> {
        let tag = input.try_get_u8()?;
        let len = match tag {
            0x01 => 1 + PAGE,
            0x02 | 0x03 | 0x06 | 0x07 | 0x0e | 0x10 => 2,
            0x04 | 0x08..=0x0a => input.try_get_u16()?.into(),
            0x05 | 0x0b..=0x0d | 0x0f | 0x12..=0x18 => 1,
            0x11 => 50,
            _ => return Err(Malformed("it has an element of no known type")),
        };
        let mut value = take(input, len)?;
        match tag {
            0x01 if self.pages.len() == MAX_PAGES => {
                return Err(Malformed("it has too many pages"));
            }
            0x01 => {
                let used = value.get_u8();
                self.pages.push(take(&mut value, used)?.into());
            }
            0x02 => self.old_serial = Some(Serial(value.get_u16())),
            0x03 => self.new_serial = Some(Serial(value.get_u16())),
            0x04 => self.cells = take_cells(value, |cell, _| Ok(cell))?,
            0x06 => self.period = Some(Period(value.get_u16())),
            0x07 => self.count = Some(value.get_u16()),
            0x08 => {
                self.counts = take_cells(value, |cell, rest| {
                    Ok((
                        cell,
                        Some(rest.try_get_u16()?)
                            .filter(|_| rest.try_get_u8().is_ok_and(|info| info & 0xf < 2)),
                    ))
                })?
            }
            0x09 => {
                self.failures = take_all(value, |rest| {
                    Ok((Cell::take(rest.try_get_u8()?, rest)?, Cause(rest.try_get_u8()?)))
                })?
            }
            0x0b => self.cause = Some(Cause(value[0])),
            0x0c => self.dcs = Some(Dcs(value[0])),
            0x0d => self.lost = Some(value[0] & 0xf != 0),
            0x0e => self.id = Some(MessageId(value.get_u16())),
            0x16 => self.emergency = Some(value[0] & 0xf != 0),
            _ => {}
        }
        Ok(())
    }
}

/// A list of one kind of cell, each with what `entry` takes after it.
fn take_cells<T>(
    mut list: &[u8],
    entry: fn(Cell, &mut &[u8]) -> Result<T, Malformed>,
) -> Result<Vec<T>, Malformed> {
    match list.try_get_u8().map(|kind| kind & 0xf) {
        Err(_) => Ok(Vec::new()),
        Ok(kind) if kind == Cell::ALL.kind() => {
            Ok(entry(Cell::ALL, &mut list).into_iter().collect())
        }
        Ok(kind) => take_all(list, |rest| entry(Cell::take(kind, rest)?, rest)),
    }
}

fn keep_alive_interval(code: u8) -> Duration {
    Duration::from_secs(match u64::from(code) {
        code @ ..=10 => code,
        code @ 11..=20 => 10 + 2 * (code - 10),
        code => 30 + 5 * (code - 20),
    })
}
