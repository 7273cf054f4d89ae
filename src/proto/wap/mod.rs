//! The WAP Forum's binary formats.

pub(crate) mod sms;
pub(crate) mod udh;
pub(crate) mod wbxml;
pub(crate) mod wsp;
pub(crate) mod wtp;

use bytes::Buf;

use super::octets::Malformed;

/// Seven bits an octet, the highest first: WSP's `uintvar` and WBXML's `mb_u_int32`.
pub(crate) fn put_uintvar(out: &mut Vec<u8>, value: usize) {
    let octets = value.max(1).ilog2() / 7;
    out.extend((0..=octets).rev().map(|n| (value >> (7 * n)) as u8 & 0x7f | u8::from(n > 0) << 7));
}

pub(crate) fn take_uintvar(input: &mut &[u8]) -> Result<u32, Malformed> {
    let mut value = 0u64;
    for _ in 0..5 {
        let octet = input.try_get_u8()?;
        value = value << 7 | u64::from(octet & 0x7f);
        if let (0..0x80, Ok(value)) = (octet, value.try_into()) {
            return Ok(value);
        }
    }
    Err(Malformed("a number has more than 32 bits"))
}

/// By IANA's numbers.
pub(crate) const CHARSETS: [(u32, &str); 15] = [
    (3, "us-ascii"),
    (4, "iso-8859-1"),
    (5, "iso-8859-2"),
    (6, "iso-8859-3"),
    (7, "iso-8859-4"),
    (8, "iso-8859-5"),
    (9, "iso-8859-6"),
    (10, "iso-8859-7"),
    (11, "iso-8859-8"),
    (12, "iso-8859-9"),
    (17, "shift_jis"),
    (106, "utf-8"),
    (1000, "iso-10646-ucs-2"),
    (1015, "utf-16"),
    (2026, "big5"),
];

pub(crate) fn name_of(
    table: &[(u32, &'static str)],
    code: impl TryInto<u32>,
) -> Option<&'static str> {
    let code = code.try_into().ok()?;
    table.iter().find(|entry| entry.0 == code).map(|entry| entry.1)
}

fn code_of(table: &[(u32, &str)], name: &str) -> Option<u32> {
    table.iter().find(|entry| entry.1.eq_ignore_ascii_case(name)).map(|entry| entry.0)
}
