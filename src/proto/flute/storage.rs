//! The bytes of an object, wherever the caller keeps them.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) trait ReadAt: Send + Sync + 'static {
    /// Fills `buffer`, or fails.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
}

/// Room for one object while it arrives. Dropping it discards the bytes.
pub(crate) trait Spool: ReadAt {
    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()>;
    fn set_len(&self, len: u64) -> io::Result<()>;
}

/// Reads a range from start to end.
pub(crate) struct RangeReader<'a, T: ?Sized>(pub(crate) &'a T, pub(crate) Range<u64>);

impl<T: ReadAt + ?Sized> Read for RangeReader<'_, T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self(storage, range) = self;
        let len = (range.end - range.start).min(buffer.len() as u64) as usize;
        if len > 0 {
            storage.read_at(range.start, &mut buffer[..len])?;
            range.start += len as u64;
        }
        Ok(len)
    }
}

/// An object small enough for memory.
#[derive(Debug, Default)]
pub(crate) struct Memory(Mutex<Vec<u8>>);

impl Memory {
    pub(crate) fn bytes(&self) -> MutexGuard<'_, Vec<u8>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl From<Vec<u8>> for Memory {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Mutex::new(bytes))
    }
}

impl ReadAt for Memory {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let bytes = self.bytes();
        let mut rest = bytes.get(offset as usize..).unwrap_or_default();
        rest.read_exact(buffer)
    }
}

impl Spool for Memory {
    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let range = offset as usize..offset as usize + data.len();
        let mut bytes = self.bytes();
        if bytes.len() < range.end {
            bytes.resize(range.end, 0);
        }
        bytes[range].copy_from_slice(data);
        Ok(())
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.bytes().resize(len as usize, 0);
        Ok(())
    }
}
