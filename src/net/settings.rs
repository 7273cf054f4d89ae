//! Reads the small files that users name: settings, secrets and certificates.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::proto::limits::SETTINGS_SIZE;

/// It may be a pipe or a device, and so have no length that could be checked first.
pub(crate) fn read_settings(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match File::open(path)?.take(SETTINGS_SIZE.wide() + 1).read_to_end(&mut bytes)? {
        len if len <= SETTINGS_SIZE.get() => Ok(bytes),
        _ => Err(io::Error::other(format!("it is over {SETTINGS_SIZE}; is it the wrong file?"))),
    }
}
