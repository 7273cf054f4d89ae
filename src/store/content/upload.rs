//! Content on its way in.

use std::io;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use tempfile::TempPath;
use tokio::fs::File;
use tokio::io::{AsyncWriteExt, BufWriter};

use crate::proto::flute::fdt::Md5;
use crate::store::{PushId, Store, StoreError};

/// The most that may be kept in a push's own row.
const MAX_INLINE: usize = 2048;

/// Content on its way to disk. Dropping it removes the file.
pub(crate) struct Upload {
    id: PushId,
    path: PathBuf,
    /// What has come, for as long as it may do without a file.
    held: Vec<u8>,
    file: Option<(Box<BufWriter<File>>, TempPath)>,
    len: u64,
    md5: fast_md5::Md5,
}

impl Upload {
    fn open_file(&mut self) -> io::Result<()> {
        // Made without awaiting, so that the file never exists without its guard.
        let guard = TempPath::try_from_path(&self.path)?;
        let file = File::from_std(std::fs::File::create_new(&self.path)?);
        self.file = Some((BufWriter::with_capacity(128 << 10, file).into(), guard));
        Ok(())
    }

    pub(crate) async fn write(&mut self, bytes: &[u8]) -> Result<(), StoreError> {
        if self.file.is_none() && self.held.len() + bytes.len() > MAX_INLINE {
            self.open_file()?;
        }
        match &mut self.file {
            Some((file, _)) => {
                file.write_all(&std::mem::take(&mut self.held)).await?;
                file.write_all(bytes).await?;
            }
            None => self.held.extend_from_slice(bytes),
        }
        self.md5.update(bytes);
        self.len += bytes.len() as u64;
        Ok(())
    }

    pub(crate) fn len(&self) -> u64 {
        self.len
    }

    /// Puts the bytes of a file, and the name that leads to them, on the disk.
    pub(crate) async fn finish(self) -> Result<Content, StoreError> {
        let Self { id, path, held, file, len, md5 } = self;
        let mut content = Content {
            id,
            path,
            inline: None,
            guard: None,
            is_published: false,
            len,
            md5: md5.finalize(),
        };
        let Some((mut file, guard)) = file else {
            return Ok(Content { inline: Some(held.into()), ..content });
        };
        content.guard = Some(guard);
        Box::pin(sync(&mut file, &content.path)).await?;
        Ok(content)
    }
}

async fn sync(file: &mut BufWriter<File>, path: &Path) -> io::Result<()> {
    file.flush().await?;
    file.get_ref().sync_all().await?;
    match path.parent() {
        Some(folder) => File::open(folder).await?.sync_all().await,
        None => Ok(()),
    }
}

/// Content that no row names yet. Dropping it removes its file.
pub(crate) struct Content {
    pub(crate) id: PushId,
    /// Nothing is there if it is inline.
    pub(crate) path: PathBuf,
    pub(crate) inline: Option<Bytes>,
    pub(super) guard: Option<TempPath>,
    /// Every gateway can reach it.
    pub(super) is_published: bool,
    pub(crate) len: u64,
    pub(crate) md5: Md5,
}

impl Store {
    /// Unless it `needs_file`, small content is kept in its push's row.
    pub(crate) fn begin_upload(&self, needs_file: bool) -> Result<Upload, StoreError> {
        let (id, md5) = (PushId::random(), fast_md5::Md5::new());
        let mut upload =
            Upload { path: self.content_path(&id), id, held: Vec::new(), file: None, len: 0, md5 };
        if needs_file {
            upload.open_file()?;
        }
        Ok(upload)
    }
}
