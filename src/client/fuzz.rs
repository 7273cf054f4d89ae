//! The harnesses for what only the client reads.

use super::{capture as captures, naming};

pub(crate) fn capture(input: &[u8]) -> Option<()> {
    captures::is_capture(input).then_some(())?;
    captures::replay(input, |_| true).ok()
}

/// No location leads out of the folder.
pub(crate) fn location(input: &[u8]) -> Option<()> {
    for part in naming::parts(str::from_utf8(input).ok()?, None) {
        for name in naming::candidates(&part, "owner") {
            assert!(
                !matches!(&*name, "" | "." | "..")
                    && !name.contains(['/', '\0'])
                    && name.len() <= 255,
                "{name:?}"
            );
        }
    }
    Some(())
}
