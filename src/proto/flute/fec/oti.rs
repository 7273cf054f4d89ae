//! FEC Object Transmission Information and payload IDs, in their wire and FDT forms.

use bytes::{Buf, BufMut, TryGetError};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum OtiError {
    #[error("FEC Encoding ID {0} is not supported")]
    Unsupported(u8),
    #[error("its FEC parameters are impossible")]
    Impossible,
    #[error("its length or FEC parameters never arrived")]
    Missing,
}

impl From<TryGetError> for OtiError {
    fn from(_: TryGetError) -> Self {
        Self::Impossible
    }
}

/// An FEC scheme with the parameters that only it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Scheme {
    /// Compact No-Code (RFC 5445 §3).
    Null { max_block: u32 },
}

impl Scheme {
    pub(crate) fn encoding_id(self) -> u8 {
        match self {
            Self::Null { .. } => 0,
        }
    }
}

/// All that a receiver must know to put an object together. Unchecked: see [`super::Layout`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Oti {
    pub(crate) transfer_length: u64,
    pub(crate) symbol_len: u16,
    pub(crate) scheme: Scheme,
}

/// The `FEC-OTI-*` attributes of an FDT, any of which a sender may leave out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct OtiAttributes {
    pub(crate) encoding_id: Option<u8>,
    pub(crate) symbol_len: Option<u16>,
    pub(crate) max_block: Option<u32>,
}

impl Oti {
    /// Reads the body of EXT_FTI.
    pub(crate) fn read(encoding_id: u8, mut fti: &[u8]) -> Result<Self, OtiError> {
        if encoding_id != 0 {
            return Err(OtiError::Unsupported(encoding_id));
        }
        let transfer_length = fti.try_get_uint(6)?;
        let _reserved = fti.try_get_u16()?;
        Ok(Self {
            transfer_length,
            symbol_len: fti.try_get_u16()?,
            scheme: Scheme::Null { max_block: fti.try_get_u32()? },
        })
    }

    /// The body of EXT_FTI.
    pub(crate) fn to_fti(self) -> Vec<u8> {
        let Scheme::Null { max_block } = self.scheme;
        let mut fti = Vec::new();
        fti.put_uint(self.transfer_length, 6);
        fti.put_u16(0);
        fti.put_u16(self.symbol_len);
        fti.put_u32(max_block);
        fti
    }

    pub(crate) fn from_attributes(
        transfer_length: u64,
        attributes: OtiAttributes,
    ) -> Result<Self, OtiError> {
        let scheme = match attributes.encoding_id.unwrap_or(0) {
            0 => Scheme::Null { max_block: attributes.max_block.ok_or(OtiError::Missing)? },
            other => return Err(OtiError::Unsupported(other)),
        };
        Ok(Self {
            transfer_length,
            symbol_len: attributes.symbol_len.ok_or(OtiError::Missing)?,
            scheme,
        })
    }

    pub(crate) fn attributes(self) -> OtiAttributes {
        let Scheme::Null { max_block } = self.scheme;
        OtiAttributes {
            encoding_id: Some(self.scheme.encoding_id()),
            symbol_len: Some(self.symbol_len),
            max_block: Some(max_block),
        }
    }
}

/// Names the first symbol of a packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PayloadId {
    /// The source block number.
    pub(crate) sbn: u32,
    /// The encoding symbol ID.
    pub(crate) esi: u32,
}

impl PayloadId {
    pub(crate) const LEN: usize = 4;

    /// Splits a packet's payload into the ID and the symbols.
    pub(crate) fn read(_scheme: Scheme, mut payload: &[u8]) -> Option<(Self, &[u8])> {
        let sbn = payload.try_get_u16().ok()?.into();
        let esi = payload.try_get_u16().ok()?.into();
        Some((Self { sbn, esi }, payload))
    }

    pub(crate) fn write(self, _scheme: Scheme, out: &mut Vec<u8>) {
        out.put_u32(self.sbn << 16 | self.esi);
    }
}
