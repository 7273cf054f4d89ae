//! The content files. One counts only while its push is pending, in a session, or kept for repair.

use std::collections::HashSet;

use std::io;
use std::path::{Path, PathBuf};

use chrono::Utc;
use tempfile::TempPath;
use tokio::fs::{self, File};
use tokio::io::{AsyncWriteExt, BufWriter};

use super::{PushId, Store, StoreError, millis};
use crate::flute::Flavour;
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
    pub(crate) path: TempPath,
    pub(crate) len: u64,
    pub(crate) md5: Md5,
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
        for id in pushes {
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
        names.extend(keeps_own.then_some(content.path));
        Ok(names)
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
        let packed = [Flavour::Mbms, Flavour::Bcast, Flavour::Plain]
            .map(|f| self.packed_path(id, f.as_str()));
        let paths: Vec<_> = [self.content_path(id)].into_iter().chain(packed).collect();
        let remove = move || paths.iter().for_each(|path| drop(std::fs::remove_file(path)));
        let _ = tokio::task::spawn_blocking(remove).await;
    }

    /// Frees the content whose time for repair is over.
    pub(crate) async fn remove_expired_content(&self) -> Result<(), StoreError> {
        let query = sqlx::query_scalar(
            "UPDATE push SET keep_until = NULL WHERE keep_until <= $1 RETURNING id",
        );
        for id in query.bind(millis(Utc::now())).fetch_all(&self.writer).await? {
            self.remove_content(&PushId(id)).await;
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
fn owner(path: &Path) -> Option<&str> {
    let name = path.file_name()?.to_str()?;
    let id = match name.split_once('.') {
        Some((id, bearer)) => bearer.parse::<Flavour>().ok().and(Some(id))?,
        None => name,
    };
    (id.len() == PushId::LEN && id.bytes().all(|b| b.is_ascii_hexdigit())).then_some(id)
}
