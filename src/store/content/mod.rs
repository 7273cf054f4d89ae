//! The content files. One counts only while its push is pending, in a session, or kept for repair.
//!
//! They are in one folder, which gateways may share. With a bucket, the folder holds copies.

mod bucket;
mod removal;
mod shelf;
mod upload;

use std::io;
use std::path::{Path, PathBuf};

use tempfile::TempPath;
use tokio::fs::{self, File};

use super::{Push, PushId, Store, StoreError};
use crate::flute::Flavour;
pub(super) use shelf::{FOLDER, Shelf};
pub(crate) use upload::Content;

impl Store {
    /// With a bucket, it is there only once it has been fetched.
    pub(super) fn content_path(&self, id: &PushId) -> PathBuf {
        self.shelf.folder.join(id.as_str())
    }

    /// Where a push's content can be read. Nothing is there if it is inline, or is no longer kept.
    pub(crate) async fn content(&self, push: &Push) -> Result<PathBuf, StoreError> {
        match push.inline {
            Some(_) => Ok(self.content_path(&push.id)),
            None => self.content_as_sent(&push.id, None).await,
        }
    }

    /// The same, or the compressed copy that a bearer sent and that is kept for repair.
    pub(crate) async fn content_as_sent(
        &self,
        id: &PushId,
        packed_by: Option<&str>,
    ) -> Result<PathBuf, StoreError> {
        let path = self.content_path(id).with_extension(packed_by.unwrap_or_default());
        if let Some(bucket) = &self.shelf.bucket {
            bucket.fetch(&path).await?;
        }
        Ok(path)
    }

    /// Fails if the shared folder is not the one that it was at the start.
    pub(crate) async fn check_mount(&self) -> Result<(), StoreError> {
        self.shelf.check_mount().await
    }

    /// Makes content reachable from every gateway, which can take long. Storing a push does it too.
    pub(crate) async fn publish(&self, content: &mut Content) -> Result<(), StoreError> {
        if content.inline.is_none() && !content.is_published {
            Box::pin(self.shelf.publish(&content.path)).await?;
            content.is_published = true;
        }
        Ok(())
    }

    /// Gives a file the name of each of these pushes. Dropping a result removes that name again.
    pub(super) async fn name_content(
        &self,
        mut content: Content,
        pushes: Vec<&PushId>,
    ) -> Result<Vec<TempPath>, StoreError> {
        let (mut names, mut keeps_own) = (Vec::new(), false);
        self.publish(&mut content).await?;
        for id in pushes {
            if *id == content.id {
                keeps_own = true;
            } else {
                names.push(TempPath::try_from_path(self.content_path(id))?);
                duplicate(&content.path, &self.content_path(id)).await?;
                self.shelf.publish(&self.content_path(id)).await?;
            }
        }
        if !names.is_empty() {
            self.shelf.sync().await?;
        }
        names.extend(content.guard.filter(|_| keeps_own));
        Ok(names)
    }

    /// Keeps a file from the scratch folder as the compressed copy that a bearer sent.
    pub(crate) async fn keep_packed(
        &self,
        id: &PushId,
        bearer: &str,
        copy: &Path,
    ) -> Result<(), StoreError> {
        let path = self.content_path(id).with_extension(bearer);
        let part = TempPath::try_from_path(part_of(&path))?;
        duplicate(copy, &part).await?;
        fs::rename(&part, &path).await?;
        self.shelf.sync().await?;
        self.shelf.publish(&path).await
    }
}

/// A link if the file system allows, and else a copy. Its bytes are on the disk afterwards.
async fn duplicate(from: &Path, to: &Path) -> io::Result<()> {
    if fs::hard_link(from, to).await.is_err() {
        fs::copy(from, to).await?;
    }
    File::open(to).await?.sync_all().await
}

/// A name of its own for what will become `path`.
fn part_of(path: &Path) -> PathBuf {
    path.with_extension(format!("{}.part", crate::net::random_hex::<4>()))
}

/// The names that a push's files may have.
pub(super) fn names(id: &str) -> [String; 4] {
    let [mbms, bcast, plain] =
        [Flavour::Mbms, Flavour::Bcast, Flavour::Plain].map(|bearer| format!("{id}.{bearer}"));
    [id.into(), mbms, bcast, plain]
}

/// The push that a file is named for. The folder may hold someone's own files too.
fn owner(name: &str) -> Option<&str> {
    let id = match name.split_once('.') {
        Some((id, rest)) => {
            (rest.parse::<Flavour>().is_ok() || rest.ends_with(".part")).then_some(id)?
        }
        None => name,
    };
    (id.len() == PushId::LEN && id.bytes().all(|b| b.is_ascii_hexdigit())).then_some(id)
}
