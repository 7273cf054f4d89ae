//! The PDUs of a push session (WAP-230 §8.2.2, §8.2.4, §8.2.5, §8.3).

use bytes::Buf;

use super::value::{Value, put_integer};
use super::{PUSH, Version, headers, put_push, take_push};
use crate::proto::mime::Headers;
use crate::proto::octets::{Malformed, take, take_all};
use crate::proto::push::Message;
use crate::proto::wap::{put_uintvar, take_uintvar};

/// Reasons to abort that are the session's own.
pub(crate) const PROTOCOL_ERROR: u8 = 0xe0;
pub(crate) const DISCONNECTED: u8 = 0xe1;
pub(crate) const SUSPENDED: u8 = 0xe2;
pub(crate) const USER_REQUEST: u8 = 0xea;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Capabilities {
    /// The longest PDU that the client takes; 0 for any.
    pub(crate) client_sdu: u32,
    pub(crate) options: u8,
    pub(crate) outstanding_pushes: u8,
    /// Whether each of `LISTS` is named. We have none, and to leave one out of a reply would grant it.
    pub(crate) lists: [bool; 2],
}

impl Capabilities {
    pub(crate) const CONFIRMED_PUSH: u8 = 0x80;
    pub(crate) const PUSH: u8 = 0x40;
    pub(crate) const RESUME: u8 = 0x20;
    /// Extended methods and header code pages.
    const LISTS: [u8; 2] = [5, 6];
    const DEFAULT: Self =
        Self { client_sdu: 1400, options: 0, outstanding_pushes: 1, lists: [false; 2] };
    /// All that either side of ours can do.
    pub(crate) const OURS: Self = Self {
        client_sdu: 64_000,
        options: Self::CONFIRMED_PUSH | Self::PUSH | Self::RESUME,
        outstanding_pushes: 8,
        ..Self::DEFAULT
    };

    /// What is granted of these, which is never more.
    pub(crate) fn negotiate(self) -> Self {
        Self {
            client_sdu: Some(self.client_sdu)
                .filter(|&size| size > 0)
                .unwrap_or(u32::MAX)
                .min(Self::OURS.client_sdu),
            options: self.options & Self::OURS.options,
            outstanding_pushes: self.outstanding_pushes.clamp(1, Self::OURS.outstanding_pushes),
            lists: self.lists,
        }
    }

    fn write(self) -> Vec<u8> {
        let (mut out, mut size) = (Vec::new(), Vec::new());
        put_uintvar(&mut size, self.client_sdu as usize);
        let values = [(0u8, &size[..]), (2, &[self.options]), (4, &[self.outstanding_pushes])];
        let named = Self::LISTS.into_iter().zip(self.lists).filter(|(_, is_named)| *is_named);
        for (id, value) in values.into_iter().chain(named.map(|(id, _)| (id, &[][..]))) {
            put_uintvar(&mut out, 1 + value.len());
            put_integer(&mut out, id);
            out.extend(value);
        }
        out
    }

    fn read(input: &[u8]) -> Result<Self, Malformed> {
        let mut all = Self::DEFAULT;
        take_all(input, |input| {
            let mut value = take_field(input)?;
            match Value::take(&mut value)? {
                Value::Short(0) => all.client_sdu = take_uintvar(&mut value)?,
                Value::Short(2) => all.options = value.try_get_u8()?,
                Value::Short(4) => all.outstanding_pushes = value.try_get_u8()?,
                Value::Short(5) => all.lists[0] = true,
                Value::Short(6) => all.lists[1] = true,
                _ => {}
            }
            Ok(())
        })?;
        Ok(all)
    }
}

#[derive(Debug, PartialEq)]
pub(crate) enum Pdu {
    Connect(Capabilities, Headers),
    /// These three and `Resume` start with the session's ID.
    ConnectReply(u32, Capabilities, Headers),
    Disconnect(u32),
    Suspend(u32),
    Resume(u32, Headers),
    /// Whether it is a success.
    Reply(bool),
    Push {
        is_confirmed: bool,
        message: Message,
    },
}

fn take_field<'a>(input: &mut &'a [u8]) -> Result<&'a [u8], Malformed> {
    take_uintvar(input).and_then(|len| take(input, len))
}

/// A Push or a ConfirmedPush.
pub(crate) fn write_push(is_confirmed: bool, message: &Message, version: Version) -> Vec<u8> {
    let mut out = vec![PUSH + u8::from(is_confirmed)];
    put_push(&mut out, message, version);
    out
}

impl Pdu {
    /// With the codes that every peer knows.
    pub(crate) fn write(&self) -> Vec<u8> {
        let with_id = |kind, id: u32| {
            let mut out = vec![kind];
            put_uintvar(&mut out, id as usize);
            out
        };
        let coded = |all| {
            let mut out = Vec::new();
            headers::put(&mut out, all, Version::ASSUMED);
            out
        };
        let with_fields = |mut out: Vec<u8>, fields: [Vec<u8>; 2]| {
            fields.iter().for_each(|field| put_uintvar(&mut out, field.len()));
            [out, fields.concat()].concat()
        };
        match self {
            Self::Connect(capabilities, all) => {
                with_fields(vec![0x01, 0x10], [capabilities.write(), coded(all)])
            }
            Self::ConnectReply(id, capabilities, all) => {
                with_fields(with_id(0x02, *id), [capabilities.write(), coded(all)])
            }
            Self::Reply(is_success) => vec![0x04, if *is_success { 0x20 } else { 0x60 }, 0],
            Self::Disconnect(id) => with_id(0x05, *id),
            Self::Suspend(id) => with_id(0x08, *id),
            Self::Resume(id, all) => [with_id(0x09, *id), vec![0], coded(all)].concat(),
            Self::Push { is_confirmed, message } => {
                write_push(*is_confirmed, message, Version::ASSUMED)
            }
        }
    }

    pub(crate) fn read(mut input: &[u8]) -> Result<Self, Malformed> {
        let input = &mut input;
        let fields = |input: &mut &[u8]| {
            let lens = (take_uintvar(input)?, take_uintvar(input)?);
            Ok::<_, Malformed>((
                Capabilities::read(take(input, lens.0)?)?,
                headers::read(take(input, lens.1)?)?,
            ))
        };
        Ok(match input.try_get_u8()? {
            0x01 if input.try_get_u8()? >> 4 == 1 => {
                fields(input).map(|(capabilities, all)| Self::Connect(capabilities, all))?
            }
            0x02 => {
                let (id, (capabilities, all)) = (take_uintvar(input)?, fields(input)?);
                Self::ConnectReply(id, capabilities, all)
            }
            0x04 => Self::Reply(input.try_get_u8()? >> 4 == 2),
            0x05 => Self::Disconnect(take_uintvar(input)?),
            kind @ (0x06 | 0x07) => {
                Self::Push { is_confirmed: kind != PUSH, message: take_push(input)? }
            }
            0x08 => Self::Suspend(take_uintvar(input)?),
            0x09 => Self::Resume(
                take_uintvar(input)?,
                take_field(input).and_then(|_| headers::read(input))?,
            ),
            _ => return Err(Malformed("it is no PDU of a push session")),
        })
    }
}
