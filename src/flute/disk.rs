//! Files as the sources and spools of objects.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{LazyLock, OnceLock};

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
    has_bookmark: AtomicBool,
    is_spared: AtomicBool,
}

/// Where the bookmark of a spool lies.
pub(super) fn bookmark_path(spool: &Path) -> PathBuf {
    spool.with_extension("json")
}

impl DiskFile {
    fn new(path: PathBuf, temporary: bool) -> Self {
        let (kept, has_bookmark, is_spared) = Default::default();
        Self { path, temporary, kept, has_bookmark, is_spared }
    }

    pub(crate) fn existing(path: PathBuf) -> Self {
        Self::new(path, false)
    }

    /// A new file in `folder`. Dropping it removes it.
    pub(crate) fn temporary(folder: &Path) -> Self {
        static RUN: LazyLock<String> = LazyLock::new(crate::net::random_hex::<8>);
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let name = format!("{}-{}.part", *RUN, NEXT.fetch_add(1, Ordering::Relaxed));
        Self::new(folder.join(name), true)
    }

    /// A temporary file that was spared, with its bookmark.
    pub(super) fn resumed(path: PathBuf) -> Self {
        let file = Self::new(path, true);
        file.has_bookmark.store(true, Ordering::Relaxed);
        file
    }

    /// The path for its bookmark, which from now on is removed with it.
    pub(super) fn claim_bookmark(&self) -> PathBuf {
        self.has_bookmark.store(true, Ordering::Relaxed);
        bookmark_path(&self.path)
    }

    /// Dropping it no longer removes it.
    pub(super) fn spare(&self) {
        self.is_spared.store(true, Ordering::Relaxed);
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
        if self.temporary && !*self.is_spared.get_mut() {
            if *self.has_bookmark.get_mut() {
                let _ = std::fs::remove_file(bookmark_path(&self.path));
            }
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
