//! Reads the small files that users name: settings, secrets and certificates.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

const MAX_LEN: u64 = 16 << 20;

/// It may be a pipe or a device, and so have no length that could be checked first.
pub(crate) fn read_settings(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match File::open(path)?.take(MAX_LEN + 1).read_to_end(&mut bytes)? as u64 {
        ..=MAX_LEN => Ok(bytes),
        _ => Err(io::Error::other("it is over 16 MiB, so it must be the wrong file")),
    }
}
