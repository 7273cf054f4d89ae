//! The LCT header with the extensions that ALC and FLUTE add (RFC 5651 §5, RFC 6726 §3.4).

use bytes::{Buf, BufMut, TryGetError};

use super::{FdtInstanceId, Toi, Tsi, Version};

const EXT_FTI: u8 = 64;
const EXT_FDT: u8 = 192;
const EXT_CENC: u8 = 193;

const S: u8 = 0x80;
const O: u8 = 0x60;
const H: u8 = 0x10;
const T_AND_R: u8 = 0x0c;
const A: u8 = 0x02;
const B: u8 = 0x01;

#[derive(Debug, PartialEq)]
pub(super) struct Malformed;

impl From<TryGetError> for Malformed {
    fn from(_: TryGetError) -> Self {
        Self
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Header<'a> {
    /// In FLUTE, the FEC Encoding ID.
    pub(super) codepoint: u8,
    pub(super) tsi: Tsi,
    /// Absent only from a packet that does nothing but close the session.
    pub(super) toi: Option<Toi>,
    pub(super) close_session: bool,
    pub(super) close_object: bool,
    pub(super) extensions: Extensions<'a>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Extensions<'a> {
    pub(super) fdt: Option<(Version, FdtInstanceId)>,
    pub(super) cenc: Option<u8>,
    /// What follows HET and HEL; its layout belongs to the FEC scheme.
    pub(super) fti: Option<&'a [u8]>,
}

impl<'a> Header<'a> {
    pub(super) fn new(tsi: Tsi, toi: Option<Toi>, codepoint: u8) -> Self {
        Self {
            codepoint,
            tsi,
            toi,
            close_session: false,
            close_object: false,
            extensions: Extensions::default(),
        }
    }

    /// Splits a datagram into its header and its payload.
    pub(super) fn read(datagram: &'a [u8]) -> Result<(Self, &'a [u8]), Malformed> {
        let [first, flags, words, codepoint] = *datagram.first_chunk().ok_or(Malformed)?;
        let split = datagram.split_at_checked(usize::from(words) * 4);
        let (mut rest, payload) = split.ok_or(Malformed)?;
        let half = if flags & H == 0 { 0 } else { 2 };
        let tsi_len = usize::from((flags & S) >> 7) * 4 + half;
        let toi_len = usize::from((flags & O) >> 5) * 4 + half;
        if first >> 4 != 1 || tsi_len == 0 {
            return Err(Malformed);
        }
        let cci_len = usize::from((first >> 2) & 3) * 4 + 4;
        take(&mut rest, 4 + cci_len)?;
        let tsi = Tsi(rest.try_get_uint(tsi_len)?);
        let toi = take(&mut rest, toi_len)?;
        let toi = Toi(toi.iter().fold(0, |n, &byte| n << 8 | u128::from(byte)));
        let toi = (toi_len > 0).then_some(toi);

        // In version 1 the T and R bits each announce a word, and in version 2 they mean nothing.
        // Only EXT_FDT, behind those words, tells the version; so take the reading that holds up.
        let time_words = rest.get((flags & T_AND_R).count_ones() as usize * 4..);
        let extensions = match time_words.map(Extensions::read) {
            Some(Ok(found)) if found.fdt.is_some() || toi != Some(Toi::FDT) => found,
            _ => Extensions::read(rest)?,
        };
        let header = Self {
            close_session: flags & A != 0,
            close_object: flags & B != 0,
            extensions,
            ..Self::new(tsi, toi, codepoint)
        };
        Ok((header, payload))
    }

    /// Appends the header, with the narrowest TSI and TOI that hold the values.
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        let start = out.len();
        let (tsi_len, toi_len) = self.widths();
        let flag = |set: bool, bit: u8| if set { bit } else { 0 };
        let flags = flag(tsi_len >= 4, S)
            | (toi_len as u8 / 4) << 5
            | flag(tsi_len % 4 == 2, H)
            | flag(self.close_session, A)
            | flag(self.close_object, B);
        out.put_slice(&[0x10, flags, 0, self.codepoint]);
        out.put_u32(0); // no congestion control
        out.put_uint(self.tsi.0, tsi_len);
        out.put_slice(&self.toi.unwrap_or(Toi::FDT).0.to_be_bytes()[16 - toi_len..]);
        self.extensions.write(out);
        out[start + 2] = ((out.len() - start) / 4) as u8;
    }

    pub(super) fn to_vec(self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.write(&mut bytes);
        bytes
    }

    /// Both fields share the half-word flag, so their lengths are equal modulo four.
    fn widths(&self) -> (usize, usize) {
        let bytes = |value: u128| (128 - value.leading_zeros() as usize).div_ceil(8).max(1);
        let (tsi, toi) = (bytes(self.tsi.0.into()), self.toi.map_or(0, |toi| bytes(toi.0)));
        let with_half = |len: usize| (len + 2).next_multiple_of(4) - 2;
        if tsi > 4 || toi > 12 || (tsi <= 2 && matches!(toi, 1 | 2)) {
            (with_half(tsi), with_half(toi))
        } else {
            (4, toi.next_multiple_of(4))
        }
    }
}

impl<'a> Extensions<'a> {
    fn read(mut rest: &'a [u8]) -> Result<Self, Malformed> {
        let mut found = Self::default();
        while let Some(&word @ [kind, second, ..]) = rest.first_chunk::<4>() {
            let words = if kind < 128 { usize::from(second) } else { 1 };
            let body = take(&mut rest, words * 4)?.get(2..).ok_or(Malformed)?;
            match kind {
                EXT_FTI => found.fti = Some(body),
                EXT_CENC => found.cenc = Some(second),
                EXT_FDT => {
                    let version = match second >> 4 {
                        1 => Version::V1,
                        2 => Version::V2,
                        _ => return Err(Malformed),
                    };
                    found.fdt = Some((version, FdtInstanceId::wrapping(u32::from_be_bytes(word))));
                }
                _ => {}
            }
        }
        Ok(found)
    }

    fn write(&self, out: &mut Vec<u8>) {
        if let Some((version, id)) = self.fdt {
            out.put_u32(u32::from(EXT_FDT) << 24 | (version as u32) << 20 | id.get());
        }
        if let Some(code) = self.cenc {
            out.put_slice(&[EXT_CENC, code, 0, 0]);
        }
        if let Some(fti) = self.fti {
            let len = (2 + fti.len()).next_multiple_of(4);
            out.put_slice(&[EXT_FTI, (len / 4) as u8]);
            out.put_slice(fti);
            out.put_bytes(0, len - 2 - fti.len());
        }
    }
}

/// Cuts up what a capture on the sending host shows as one datagram, and segmentation offload
/// makes into many: eight or more packets of one session, all but the last of one length.
pub(crate) fn unbatch(datagram: &[u8]) -> impl Iterator<Item = &[u8]> {
    let session = |packet| Header::read(packet).ok().map(|(header, _)| header.tsi);
    let divides = |&len: &usize| {
        datagram[len] == datagram[0]
            && datagram.chunks(len).all(|p| session(p) == session(datagram))
    };
    let is_long = datagram.len() > 8192 && session(datagram).is_some();
    let mut lens = 16..if is_long { datagram.len() / 7 } else { 0 };
    datagram.chunks(lens.find(divides).unwrap_or(datagram.len().max(1)))
}

fn take<'a>(rest: &mut &'a [u8], len: usize) -> Result<&'a [u8], Malformed> {
    rest.split_off(..len).ok_or(Malformed)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The header of an FDT packet that rt-libflute sent.
    const CAPTURED: &[u8] = b"\x10\x10\x08\x00\0\0\0\0\0\0\0\0\xc0\x10\x00\x02\
        \x40\x04\0\0\0\0\x02\x36\0\0\x05\x9c\0\0\0\x40";

    #[test]
    fn a_captured_header_is_read_and_written_byte_for_byte() {
        let (header, payload) = Header::read(CAPTURED).unwrap();
        assert_eq!((header.tsi, header.toi), (Tsi(0), Some(Toi::FDT)));
        let id = FdtInstanceId::wrapping(2);
        assert_eq!(header.extensions.fdt, Some((Version::V1, id)));
        assert!(payload.is_empty());
        assert_eq!(header.to_vec(), CAPTURED);
    }

    #[test]
    fn every_width_of_tsi_and_toi_survives() {
        for tsi in [0, 0xffff, 0x1_0000, u32::MAX.into(), (1 << 48) - 1] {
            for bits in 0..=112 {
                let header = Header::new(Tsi(tsi), Some(Toi((1 << bits) - 1)), 0);
                assert_eq!(Header::read(&header.to_vec()).unwrap().0, header);
            }
        }
    }

    #[test]
    fn time_words_are_stepped_over_in_version_1_and_the_bits_ignored_in_version_2() {
        let mut v1 = CAPTURED.to_vec();
        v1.splice(12..12, [0, 0, 0, 9, 0, 0, 0, 9]);
        (v1[1], v1[2]) = (0x1c, 10);
        let expected = Header::read(CAPTURED).unwrap().0.extensions;
        assert_eq!(Header::read(&v1).unwrap().0.extensions, expected);

        let mut v2 = CAPTURED.to_vec();
        (v2[1], v2[13]) = (0x18, 0x20);
        let extensions = Header::read(&v2).unwrap().0.extensions;
        assert_eq!(extensions.fdt.unwrap().0, Version::V2);
        assert_eq!(extensions.fti, expected.fti);
    }

    #[test]
    fn cut_headers_and_empty_extensions_are_malformed() {
        for len in 0..CAPTURED.len() {
            assert_eq!(Header::read(&CAPTURED[..len]), Err(Malformed));
        }
        let mut empty = CAPTURED.to_vec();
        empty[17] = 0;
        assert_eq!(Header::read(&empty), Err(Malformed));
    }
}
