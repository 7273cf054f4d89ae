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
    /// RFC 5053.
    Raptor(Division),
    /// Over GF(2^8) (RFC 5510 §5).
    ReedSolomon { max_block: u8 },
    /// RFC 6330.
    RaptorQ(Division),
    /// The same Reed-Solomon code, as instance 0 of Small Block Systematic (RFC 5510 §7).
    SmallBlock { max_block: u16 },
}

/// Z, N and Al of the Raptor codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Division {
    pub(super) blocks: u16,
    pub(super) sub_blocks: u16,
    pub(super) alignment: u8,
}

impl Scheme {
    pub(crate) fn encoding_id(self) -> u8 {
        match self {
            Self::Null { .. } => 0,
            Self::Raptor(_) => 1,
            Self::ReedSolomon { .. } => 5,
            Self::RaptorQ(_) => 6,
            Self::SmallBlock { .. } => 129,
        }
    }

    /// The two codes give Z and N each other's widths.
    fn raptor([z1, z0, n, alignment]: [u8; 4]) -> Self {
        Self::Raptor(Division {
            blocks: u16::from_be_bytes([z1, z0]),
            sub_blocks: n.into(),
            alignment,
        })
    }

    fn raptorq([z, n1, n0, alignment]: [u8; 4]) -> Self {
        Self::RaptorQ(Division {
            blocks: z.into(),
            sub_blocks: u16::from_be_bytes([n1, n0]),
            alignment,
        })
    }

    fn specific_info(self) -> Option<[u8; 4]> {
        let (Self::Raptor(division) | Self::RaptorQ(division)) = self else {
            return None;
        };
        let ([z1, z0], [n1, n0]) =
            (division.blocks.to_be_bytes(), division.sub_blocks.to_be_bytes());
        Some(match self {
            Self::Raptor(_) => [z1, z0, n0, division.alignment],
            _ => [z0, n1, n0, division.alignment],
        })
    }

    /// How many low bits of a 32-bit payload ID are the ESI.
    fn esi_bits(self) -> u32 {
        match self {
            Self::ReedSolomon { .. } => 8,
            Self::RaptorQ(_) => 24,
            Self::Null { .. } | Self::Raptor(_) | Self::SmallBlock { .. } => 16,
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
    pub(crate) instance_id: Option<u16>,
    pub(crate) symbol_len: Option<u16>,
    pub(crate) max_block: Option<u32>,
    /// A decoder does not need it (RFC 5510 §6.2).
    pub(crate) max_symbols: Option<u32>,
    pub(crate) specific_info: Option<[u8; 4]>,
}

impl OtiAttributes {
    /// Takes from `other` those that are absent here.
    pub(crate) fn or(self, other: Self) -> Self {
        Self {
            encoding_id: self.encoding_id.or(other.encoding_id),
            instance_id: self.instance_id.or(other.instance_id),
            symbol_len: self.symbol_len.or(other.symbol_len),
            max_block: self.max_block.or(other.max_block),
            max_symbols: self.max_symbols.or(other.max_symbols),
            specific_info: self.specific_info.or(other.specific_info),
        }
    }
}

impl Oti {
    /// Reads the body of EXT_FTI.
    pub(crate) fn read(encoding_id: u8, mut fti: &[u8]) -> Result<Self, OtiError> {
        // The widths of the length, and of the field after it: reserved, or the FEC Instance ID.
        let (length, spare) = match encoding_id {
            0 | 1 | 129 => (6, 2),
            5 => (6, 0),
            6 => (5, 1),
            other => return Err(OtiError::Unsupported(other)),
        };
        let transfer_length = fti.try_get_uint(length)?;
        let (instance_id, symbol_len) = (fti.try_get_uint(spare)?, fti.try_get_u16()?);
        let scheme = match (encoding_id, instance_id) {
            (0, _) => Scheme::Null { max_block: fti.try_get_u32()? },
            (1, _) => Scheme::raptor(fti.try_get_u32()?.to_be_bytes()),
            (5, _) => Scheme::ReedSolomon { max_block: fti.try_get_u8()? },
            (6, _) => Scheme::raptorq(fti.try_get_u32()?.to_be_bytes()),
            (_, 0) => Scheme::SmallBlock { max_block: fti.try_get_u16()? },
            _ => return Err(OtiError::Unsupported(encoding_id)),
        };
        Ok(Self { transfer_length, symbol_len, scheme })
    }

    /// The body of EXT_FTI for Null-FEC. Only our FDT packets carry one, and they use no other.
    pub(crate) fn to_null_fti(self) -> Vec<u8> {
        let mut fti = Vec::new();
        fti.put_uint(self.transfer_length, 6);
        fti.put_u16(0);
        fti.put_u16(self.symbol_len);
        fti.put_u32(self.attributes().max_block.unwrap_or(0));
        fti
    }

    pub(crate) fn from_attributes(
        transfer_length: u64,
        attributes: OtiAttributes,
    ) -> Result<Self, OtiError> {
        fn narrow<T: TryFrom<u32>>(value: Option<u32>) -> Result<T, OtiError> {
            value.ok_or(OtiError::Missing)?.try_into().map_err(|_| OtiError::Impossible)
        }
        let OtiAttributes { max_block, specific_info, .. } = attributes;
        let scheme = match (attributes.encoding_id.unwrap_or(0), attributes.instance_id) {
            (0, _) => Scheme::Null { max_block: narrow(max_block)? },
            (1, _) => Scheme::raptor(specific_info.ok_or(OtiError::Missing)?),
            (5, _) => Scheme::ReedSolomon { max_block: narrow(max_block)? },
            (6, _) => Scheme::raptorq(specific_info.ok_or(OtiError::Missing)?),
            (129, None | Some(0)) => Scheme::SmallBlock { max_block: narrow(max_block)? },
            (other, _) => return Err(OtiError::Unsupported(other)),
        };
        Ok(Self {
            transfer_length,
            symbol_len: attributes.symbol_len.ok_or(OtiError::Missing)?,
            scheme,
        })
    }

    pub(crate) fn attributes(self) -> OtiAttributes {
        // For Reed-Solomon we may use every ESI there is, whatever the block's length.
        let (max_block, max_symbols) = match self.scheme {
            Scheme::Null { max_block } => (Some(max_block), None),
            Scheme::ReedSolomon { max_block } => (Some(max_block.into()), Some(255)),
            Scheme::SmallBlock { max_block } => (Some(max_block.into()), Some(255)),
            Scheme::Raptor(_) | Scheme::RaptorQ(_) => (None, None),
        };
        OtiAttributes {
            encoding_id: Some(self.scheme.encoding_id()),
            instance_id: None,
            symbol_len: Some(self.symbol_len),
            max_block,
            max_symbols,
            specific_info: self.scheme.specific_info(),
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
    /// In every scheme that we send.
    pub(crate) const LEN: usize = 4;

    /// Splits a packet's payload into the ID and the symbols.
    pub(crate) fn read<'a>(
        layout: &super::Layout,
        mut payload: &'a [u8],
    ) -> Option<(Self, &'a [u8])> {
        let (scheme, word) = (layout.oti().scheme, payload.try_get_u32().ok()?);
        let id = if let Scheme::SmallBlock { .. } = scheme {
            // Its sender may choose each block's length, but only the RFC's partition tells where
            // a block lies without all those before it.
            let (block_len, esi) = (payload.try_get_u16().ok()?, payload.try_get_u16().ok()?);
            (u32::from(block_len) == layout.block_len(word))
                .then_some(Self { sbn: word, esi: esi.into() })?
        } else {
            Self { sbn: word >> scheme.esi_bits(), esi: word & ((1 << scheme.esi_bits()) - 1) }
        };
        Some((id, payload))
    }

    pub(crate) fn write(self, scheme: Scheme, out: &mut Vec<u8>) {
        out.put_u32(self.sbn << scheme.esi_bits() | self.esi);
    }
}

#[cfg(test)]
mod tests {
    use base64::prelude::{BASE64_STANDARD, Engine};

    use super::*;

    #[test]
    fn each_schemes_ext_fti_is_read_as_its_rfc_draws_it() {
        let division = Division { blocks: 2, sub_blocks: 3, alignment: 4 };
        for (id, fti, scheme) in [
            (0, &b"\0\x01\0\0\0\x09\0\0\x05\x78\0\0\0\x40"[..], Scheme::Null { max_block: 64 }),
            (1, b"\0\x01\0\0\0\x09\0\0\x05\x78\0\x02\x03\x04", Scheme::Raptor(division)),
            (5, b"\0\x01\0\0\0\x09\x05\x78\x40\x50", Scheme::ReedSolomon { max_block: 64 }),
            (6, b"\x01\0\0\0\x09\0\x05\x78\x02\0\x03\x04\0\0", Scheme::RaptorQ(division)),
            (
                129,
                b"\0\x01\0\0\0\x09\0\0\x05\x78\0\x40\0\x50",
                Scheme::SmallBlock { max_block: 64 },
            ),
        ] {
            let oti = Oti { transfer_length: (1 << 32) + 9, symbol_len: 1400, scheme };
            assert_eq!(Oti::read(id, fti), Ok(oti));
            assert_eq!(Oti::from_attributes(oti.transfer_length, oti.attributes()), Ok(oti));
            assert_eq!(Oti::read(id, &fti[..8]), Err(OtiError::Impossible));
        }
        assert_eq!(
            Oti::read(129, b"\0\0\0\0\0\x09\0\x01\x05\x78\0\x40\0\x50"),
            Err(OtiError::Unsupported(129))
        );
    }

    #[test]
    fn the_two_raptor_codes_order_their_scheme_specific_info_differently() {
        let division = Division { blocks: 1, sub_blocks: 1, alignment: 4 };
        let text = |scheme: Scheme| BASE64_STANDARD.encode(scheme.specific_info().unwrap());
        assert_eq!(
            [text(Scheme::Raptor(division)), text(Scheme::RaptorQ(division))],
            ["AAEBBA==", "AQABBA=="]
        );
    }
}
