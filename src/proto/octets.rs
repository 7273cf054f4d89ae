//! Reading binary formats from the front of a slice.

use bytes::TryGetError;

/// Bytes that are not what their format allows.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Malformed(pub(crate) &'static str);

const CUT_SHORT: Malformed = Malformed("it is cut short");

impl From<TryGetError> for Malformed {
    fn from(_: TryGetError) -> Self {
        CUT_SHORT
    }
}

pub(crate) fn take<'a>(
    input: &mut &'a [u8],
    len: impl TryInto<usize>,
) -> Result<&'a [u8], Malformed> {
    len.try_into().ok().and_then(|len| input.split_off(..len)).ok_or(CUT_SHORT)
}

/// Up to the next NUL, which is taken too but not returned.
pub(crate) fn take_terminated<'a>(input: &mut &'a [u8]) -> Result<&'a [u8], Malformed> {
    let end = memchr::memchr(0, input).ok_or(CUT_SHORT)?;
    Ok(&take(input, end + 1)?[..end])
}

pub(crate) fn put_terminated(out: &mut Vec<u8>, text: &str) {
    out.extend(text.bytes().filter(|&byte| byte != 0).chain([0]));
}

/// Reads entries until the input ends.
pub(crate) fn take_all<'a, T>(
    mut input: &'a [u8],
    mut entry: impl FnMut(&mut &'a [u8]) -> Result<T, Malformed>,
) -> Result<Vec<T>, Malformed> {
    std::iter::from_fn(|| (!input.is_empty()).then(|| entry(&mut input))).collect()
}
