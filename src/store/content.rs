//! The content files. One counts only while a pending push's row names it.

use std::collections::HashSet;
use std::ffi::OsString;
use std::path::PathBuf;

use tempfile::TempPath;
use tokio::fs::{self, File};
use tokio::io::{AsyncWriteExt, BufWriter};

use super::{PushId, Store, StoreError};
use crate::proto::flute::fdt::Md5;

pub(super) const FOLDER: &str = "content";

/// Content on its way to disk. Dropping it removes the file.
pub(crate) struct Upload {
    id: PushId,
    file: BufWriter<File>,
    path: TempPath,
    len: u64,
    md5: fast_md5::Md5,
}

impl Upload {
    pub(crate) async fn write(&mut self, bytes: &[u8]) -> Result<(), StoreError> {
        self.file.write_all(bytes).await?;
        self.md5.update(bytes);
        self.len += bytes.len() as u64;
        Ok(())
    }

    pub(crate) fn len(&self) -> u64 {
        self.len
    }

    /// Puts the bytes, and the name that leads to them, on the disk.
    pub(crate) async fn finish(mut self) -> Result<Content, StoreError> {
        self.file.flush().await?;
        self.file.get_ref().sync_all().await?;
        if let Some(folder) = self.path.parent() {
            File::open(folder).await?.sync_all().await?;
        }
        Ok(Content { id: self.id, path: self.path, len: self.len, md5: self.md5.finalize() })
    }
}

/// Content that is on the disk, and that no row names yet. Dropping it removes the file.
pub(crate) struct Content {
    pub(crate) id: PushId,
    pub(super) path: TempPath,
    pub(crate) len: u64,
    pub(crate) md5: Md5,
}

impl Store {
    pub(crate) fn content_path(&self, id: &PushId) -> PathBuf {
        self.folder.join(FOLDER).join(id.as_str())
    }

    pub(crate) fn begin_upload(&self, id: PushId) -> Result<Upload, StoreError> {
        // Made without awaiting, so that the file never exists without its guard.
        let path = TempPath::try_from_path(self.content_path(&id))?;
        let file = File::from_std(std::fs::File::create_new(&path)?);
        Ok(Upload {
            id,
            file: BufWriter::with_capacity(128 << 10, file),
            path,
            len: 0,
            md5: fast_md5::Md5::new(),
        })
    }

    pub(super) async fn remove_leftovers(&self) -> Result<(), StoreError> {
        let pending =
            sqlx::query_scalar::<_, String>("SELECT id FROM push WHERE state = 'pending'");
        let pending = pending.fetch_all(&self.writer).await?;
        let pending: HashSet<_> = pending.into_iter().map(OsString::from).collect();
        let mut entries = fs::read_dir(self.folder.join(FOLDER)).await?;
        while let Some(entry) = entries.next_entry().await? {
            if is_named_by_us(&entry.file_name()) && !pending.contains(&entry.file_name()) {
                fs::remove_file(entry.path()).await?;
            }
        }
        fs::create_dir_all(self.scratch()).await?;
        let mut entries = fs::read_dir(self.scratch()).await?;
        while let Some(entry) = entries.next_entry().await? {
            if entry.path().extension().is_some_and(|extension| extension == "part") {
                fs::remove_file(entry.path()).await?;
            }
        }
        Ok(())
    }
}

/// `data` may have been pointed at a folder that holds someone's own `content`.
fn is_named_by_us(name: &OsString) -> bool {
    name.len() == PushId::LEN && name.as_encoded_bytes().iter().all(u8::is_ascii_hexdigit)
}
