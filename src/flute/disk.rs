//! Files as the sources and spools of objects.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use crate::proto::flute::storage::{ReadAt, Spool};

/// Tens of thousands of objects may be waiting, so only this many keep a descriptor.
const MAX_KEPT_OPEN: usize = 128;
static KEPT_OPEN: AtomicUsize = AtomicUsize::new(0);

/// A file that is opened when it is first used.
#[derive(Debug)]
pub(crate) struct DiskFile {
    path: PathBuf,
    temporary: bool,
    kept: OnceLock<File>,
}

impl DiskFile {
    pub(crate) fn existing(path: PathBuf) -> Self {
        let kept = OnceLock::new();
        Self { path, temporary: false, kept }
    }

    /// A new file in `folder`, which must be this process's own. Dropping it removes it.
    pub(crate) fn temporary(folder: &Path) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let path = folder.join(format!("{}.part", NEXT.fetch_add(1, Ordering::Relaxed)));
        let kept = OnceLock::new();
        Self { path, temporary: true, kept }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn with<T>(&self, action: impl FnOnce(&File) -> io::Result<T>) -> io::Result<T> {
        if let Some(file) = self.kept.get() {
            return action(file);
        }
        let file = OpenOptions::new()
            .read(true)
            .write(self.temporary)
            .create(self.temporary)
            .open(&self.path)?;
        let result = action(&file);
        if KEPT_OPEN.fetch_add(1, Ordering::Relaxed) >= MAX_KEPT_OPEN
            || self.kept.set(file).is_err()
        {
            KEPT_OPEN.fetch_sub(1, Ordering::Relaxed);
        }
        result
    }
}

impl Drop for DiskFile {
    fn drop(&mut self) {
        if self.kept.get().is_some() {
            KEPT_OPEN.fetch_sub(1, Ordering::Relaxed);
        }
        if self.temporary {
            // It may never have been written, or have been renamed away.
            let _ = std::fs::remove_file(&self.path);
        }
    }
}

impl ReadAt for DiskFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let result = self.with(|file| file.read_exact_at(buffer, offset));
        result.map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => io::Error::other("the file has become shorter"),
            _ => error,
        })
    }
}

impl Spool for DiskFile {
    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.with(|file| file.write_all_at(data, offset))
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.with(|file| if file.metadata()?.len() == len { Ok(()) } else { file.set_len(len) })
    }
}
