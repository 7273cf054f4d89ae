//! The content files. One counts only while its push is pending, in a session, or kept for repair.

use std::collections::HashSet;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use bytes::Bytes;
use chrono::Utc;
use tempfile::TempPath;
use tokio::fs::{self, File};
use tokio::io::{AsyncWriteExt, BufWriter};

use super::{PushId, Store, StoreError, backup, millis};
use crate::flute::Flavour;
use crate::net::lock;
use crate::proto::flute::fdt::Md5;

pub(super) const FOLDER: &str = "content";

/// The most that may be kept in a push's own row.
const MAX_INLINE: usize = 2048;

/// Content on its way to disk. Dropping it removes the file.
pub(crate) struct Upload {
    id: PushId,
    path: PathBuf,
    /// What has come, for as long as it may do without a file.
    held: Vec<u8>,
    file: Option<(BufWriter<File>, TempPath)>,
    len: u64,
    md5: fast_md5::Md5,
}

impl Upload {
    fn open_file(&mut self) -> io::Result<()> {
        // Made without awaiting, so that the file never exists without its guard.
        let guard = TempPath::try_from_path(&self.path)?;
        let file = File::from_std(std::fs::File::create_new(&self.path)?);
        self.file = Some((BufWriter::with_capacity(128 << 10, file), guard));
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
        let mut content = Content { id, path, inline: None, guard: None, len, md5: md5.finalize() };
        let Some((mut file, guard)) = file else {
            return Ok(Content { inline: Some(held.into()), ..content });
        };
        content.guard = Some(guard);
        file.flush().await?;
        file.get_ref().sync_all().await?;
        if let Some(folder) = content.path.parent() {
            File::open(folder).await?.sync_all().await?;
        }
        Ok(content)
    }
}

/// Content that no row names yet. Dropping it removes its file.
pub(crate) struct Content {
    pub(crate) id: PushId,
    /// Nothing is there if it is inline.
    pub(crate) path: PathBuf,
    pub(crate) inline: Option<Bytes>,
    guard: Option<TempPath>,
    pub(crate) len: u64,
    pub(crate) md5: Md5,
}

/// The removals that wait for a backup to end.
pub(super) struct Removals {
    folder: std::fs::File,
    deferred: Mutex<Vec<PushId>>,
}

impl Removals {
    pub(super) fn new(data: &Path) -> io::Result<Self> {
        Ok(Self { folder: std::fs::File::open(data.join(FOLDER))?, deferred: Mutex::default() })
    }
}

impl Store {
    pub(crate) fn content_path(&self, id: &PushId) -> PathBuf {
        self.folder.join(FOLDER).join(id.as_str())
    }

    /// Gives content the name of each of these pushes. Dropping a result removes that name again.
    pub(super) async fn name_content(
        &self,
        content: Content,
        pushes: Vec<&PushId>,
    ) -> io::Result<Vec<TempPath>> {
        let (mut names, mut keeps_own) = (Vec::new(), false);
        for id in pushes.into_iter().filter(|_| content.inline.is_none()) {
            if *id == content.id {
                keeps_own = true;
            } else {
                fs::hard_link(&content.path, self.content_path(id)).await?;
                names.push(TempPath::try_from_path(self.content_path(id))?);
            }
        }
        if !names.is_empty() {
            File::open(self.folder.join(FOLDER)).await?.sync_all().await?;
        }
        names.extend(content.guard.filter(|_| keeps_own));
        Ok(names)
    }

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

    /// Where the compressed copy that a bearer sent is kept for repair.
    pub(crate) fn packed_path(&self, id: &PushId, bearer: &str) -> PathBuf {
        self.content_path(id).with_extension(bearer)
    }

    /// Keeps a file from the scratch folder as that copy.
    pub(crate) async fn keep_packed(
        &self,
        id: &PushId,
        bearer: &str,
        copy: &Path,
    ) -> io::Result<()> {
        File::open(copy).await?.sync_all().await?;
        let link = copy.with_extension("link.part");
        fs::hard_link(copy, &link).await?;
        fs::rename(link, self.packed_path(id, bearer)).await?;
        File::open(self.folder.join(FOLDER)).await?.sync_all().await
    }

    /// What this fails to remove, the next start does.
    pub(super) async fn remove_content(&self, id: &PushId) {
        if backup::is_under_way(&self.removals.folder) {
            return lock(&self.removals.deferred).push(id.clone());
        }
        let packed = [Flavour::Mbms, Flavour::Bcast, Flavour::Plain]
            .map(|f| self.packed_path(id, f.as_str()));
        let paths: Vec<_> = [self.content_path(id)].into_iter().chain(packed).collect();
        let remove = move || paths.iter().for_each(|path| drop(std::fs::remove_file(path)));
        let _ = tokio::task::spawn_blocking(remove).await;
    }

    /// Frees the content that need be kept no longer.
    pub(crate) async fn remove_expired_content(&self) -> Result<(), StoreError> {
        let query = sqlx::query_scalar(
            "UPDATE push SET keep_until = NULL, content = NULL WHERE keep_until <= $1 RETURNING id",
        );
        let mut due: Vec<_> = query
            .bind(millis(Utc::now()))
            .fetch_all(&self.writer)
            .await?
            .into_iter()
            .map(PushId)
            .collect();
        due.append(&mut lock(&self.removals.deferred));
        for id in due {
            self.remove_content(&id).await;
        }
        Ok(())
    }

    pub(super) async fn remove_leftovers(&self) -> Result<(), StoreError> {
        let needed = sqlx::query_scalar(
            "SELECT id FROM push WHERE state = 'pending' UNION ALL SELECT id FROM push WHERE listed
             UNION ALL SELECT id FROM push WHERE keep_until IS NOT NULL",
        );
        let needed: HashSet<String> = needed.fetch_all(&self.writer).await?.into_iter().collect();
        let mut entries = fs::read_dir(self.folder.join(FOLDER)).await?;
        while let Some(entry) = entries.next_entry().await? {
            if owner(&entry.path()).is_some_and(|id| !needed.contains(id)) {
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

/// The push that a file is named for. `data` may have been pointed at a folder that holds
/// someone's own `content`.
pub(super) fn owner(path: &Path) -> Option<&str> {
    let name = path.file_name()?.to_str()?;
    let id = match name.split_once('.') {
        Some((id, bearer)) => bearer.parse::<Flavour>().ok().and(Some(id))?,
        None => name,
    };
    (id.len() == PushId::LEN && id.bytes().all(|b| b.is_ascii_hexdigit())).then_some(id)
}
