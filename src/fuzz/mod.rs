//! A harness for each parser, which `cargo test` runs on damaged samples and `tools/fuzz` under
//! libFuzzer. None may panic, and what is read and written again must read as it did.

mod bookmark;
mod documents;
#[cfg(test)]
mod findings;
mod flute;
mod sip;
#[cfg(test)]
mod tests;
mod values;
mod wap;

use std::fmt::Debug;
use std::sync::LazyLock;
use std::time::{Duration, Instant, UNIX_EPOCH};

use bytes::BytesMut;

use crate::proto::time::{Now, Time};

/// One parser, or several that read the same input.
pub struct Target {
    /// As `tools/fuzz/run` takes it.
    pub name: &'static str,
    /// Panics at a fault. `None` if the input is refused.
    pub check: fn(&[u8]) -> Option<()>,
    /// Inputs that are not refused.
    pub samples: fn() -> Vec<Vec<u8>>,
}

/// Every target.
pub fn targets() -> impl Iterator<Item = &'static Target> {
    [bookmark::ALL, documents::ALL, flute::ALL, sip::ALL, values::ALL, wap::ALL]
        .into_iter()
        .flatten()
}

/// A row of a table of targets: the function that checks, and its samples.
macro_rules! target {
    ($check:ident, [$($sample:expr),+ $(,)?]) => {
        target!($check, || vec![$(AsRef::<[u8]>::as_ref(&$sample).to_vec()),+])
    };
    ($check:ident, $samples:expr) => {
        $crate::fuzz::Target { name: stringify!($check), check: $check, samples: $samples }
    };
}
use target;

/// A moment in January 2027.
fn now() -> Now {
    static INSTANT: LazyLock<Instant> = LazyLock::new(Instant::now);
    Now { instant: *INSTANT, wall: UNIX_EPOCH + Duration::from_secs(1_800_000_000) }
}

fn time() -> Time {
    now().wall.into()
}

fn text(input: &[u8]) -> Option<&str> {
    str::from_utf8(input).ok()
}

/// The first line, for a header that goes with the rest.
fn headed(input: &[u8]) -> Option<(&str, &[u8])> {
    let end = memchr::memchr(b'\n', input)?;
    Some((text(&input[..end])?, &input[end + 1..]))
}

fn with_head((head, body): (String, Vec<u8>)) -> Vec<u8> {
    [head.as_bytes(), b"\n", &body].concat()
}

/// Several datagrams as one input, each after two octets of length.
fn join(datagrams: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<u8> {
    let framed = |one: &[u8]| [&(one.len() as u16).to_be_bytes(), one].concat();
    datagrams.into_iter().flat_map(|one| framed(one.as_ref())).collect()
}

fn datagrams(mut input: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (len, rest) = input.split_first_chunk()?;
        let one;
        (one, input) = rest.split_at(rest.len().min(u16::from_be_bytes(*len).into()));
        Some(one)
    })
}

/// What is read from the value's written form is the value.
#[track_caller]
fn agrees<T: Debug + PartialEq, W: AsRef<[u8]>>(
    value: &T,
    write: impl Fn(&T) -> W,
    read: impl Fn(&[u8]) -> Option<T>,
) {
    let written = write(value);
    assert_eq!(read(written.as_ref()).as_ref(), Some(value), "{}", written.as_ref().escape_ascii());
}

/// As [`agrees`], for a writer that gives a value its usual form or leaves out what it cannot say:
/// it may do so once.
#[track_caller]
fn settles<T: Debug + PartialEq, W: AsRef<[u8]>>(
    value: &T,
    write: impl Fn(&T) -> W,
    read: impl Fn(&[u8]) -> Option<T>,
) {
    let written = write(value);
    let again = read(written.as_ref());
    let again = again.unwrap_or_else(|| {
        panic!("{value:?} cannot be read back: {}", written.as_ref().escape_ascii())
    });
    agrees(&again, write, read);
}

/// The frames of a stream up to its first fault, which must not depend on how it is cut into pieces.
#[track_caller]
fn frames<T: Debug + PartialEq, E, F>(stream: &[u8], splitter: impl Fn() -> F) -> Vec<T>
where
    F: FnMut(&mut BytesMut) -> Result<Option<T>, E>,
{
    let [whole, pieces] = [usize::MAX, 1 + stream.len() % 7].map(|step| {
        let (mut next, mut buffer, mut frames) = (splitter(), BytesMut::new(), Vec::new());
        for piece in stream.chunks(step) {
            buffer.extend_from_slice(piece);
            loop {
                match next(&mut buffer) {
                    Ok(Some(frame)) => frames.push(frame),
                    Ok(None) => break,
                    Err(_) => return frames,
                }
            }
        }
        frames
    });
    assert_eq!(whole, pieces);
    whole
}

/// A text that we write as XML is well formed.
#[track_caller]
fn is_xml(written: &str) {
    assert_eq!(crate::proto::xml::read(written.as_bytes(), |_| Ok(())), Ok(()), "{written}");
}
