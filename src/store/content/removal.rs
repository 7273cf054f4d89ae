//! Frees content that no push needs.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;

use chrono::{TimeDelta, Utc};
use futures_util::StreamExt;

use super::{names, owner};
use crate::net::lock;
use crate::proto::time::Time;
use crate::store::sql::{list, query_as, query_scalar};
use crate::store::{PushId, Store, StoreError, millis};

/// Another gateway may be about to store the push of a file that has none, until it is this old.
const ORPHANED: TimeDelta = TimeDelta::hours(6);
const PAGE: usize = 1000;

impl Store {
    /// A backup holds a lock on the folder, or PostgreSQL's advisory lock 3.
    async fn is_being_copied(&self) -> bool {
        if self.cluster.is_none() {
            return File::open(&self.shelf.folder)
                .is_ok_and(|folder| folder.try_lock_shared().is_err());
        }
        let is_free = query_scalar::<bool>("SELECT pg_try_advisory_xact_lock_shared(3)");
        !is_free.fetch_one(&self.readers).await.unwrap_or(false)
    }

    /// What this fails to remove, a sweep does.
    pub(in crate::store) async fn remove_content(&self, id: &PushId) {
        if self.is_being_copied().await {
            return lock(&self.shelf.deferred).push(id.clone());
        }
        let names = names(id.as_str());
        self.remove_files(&names).await;
        if self.shelf.bucket.is_some() {
            // The end of a push does not wait for the bucket.
            let store = self.clone();
            tokio::spawn(
                async move { store.shelf.bucket.as_ref()?.remove(names.into()).await.ok() },
            );
        }
    }

    async fn remove_files(&self, names: &[String]) {
        let paths: Vec<_> = names.iter().map(|name| self.shelf.folder.join(name)).collect();
        let remove = move || paths.iter().for_each(|path| drop(fs::remove_file(path)));
        let _ = tokio::task::spawn_blocking(remove).await;
    }

    /// Frees the content that need be kept no longer.
    pub(crate) async fn remove_expired_content(&self) -> Result<(), StoreError> {
        let query = query_scalar(
            "UPDATE push SET keep_until = NULL, content = NULL WHERE keep_until <= $1 RETURNING id",
        );
        let due = query.bind(millis(Utc::now())).fetch_all(&self.writer).await?;
        let deferred = std::mem::take(&mut *lock(&self.shelf.deferred));
        for id in due.into_iter().map(PushId).chain(deferred) {
            self.remove_content(&id).await;
        }
        Ok(())
    }

    /// Clears the folder of what a crash has left, and of copies from the bucket that have served.
    /// With SQLite it is only for a start, when no upload is under way.
    pub(crate) async fn sweep_folder(&self) -> Result<(), StoreError> {
        let folder = self.shelf.folder.clone();
        let read = move || {
            let describe = |entry: fs::DirEntry| {
                let name =
                    entry.file_name().into_string().ok().filter(|name| owner(name).is_some())?;
                Some((name, entry.metadata().ok()?.modified().ok()?.into()))
            };
            io::Result::Ok(fs::read_dir(folder)?.flatten().filter_map(describe).collect::<Vec<_>>())
        };
        for page in tokio::task::spawn_blocking(read).await.map_err(io::Error::other)??.chunks(PAGE)
        {
            self.remove_files(&self.leftovers(page).await?).await;
        }
        Ok(())
    }

    /// The same for the bucket, if there is one.
    pub(crate) async fn sweep_bucket(&self) -> Result<(), StoreError> {
        let Some(bucket) = &self.shelf.bucket else { return Ok(()) };
        let mut pages = bucket.list().chunks(PAGE);
        while let Some(page) = pages.next().await {
            bucket
                .remove(self.leftovers(&page.into_iter().collect::<Result<Vec<_>, _>>()?).await?)
                .await?;
        }
        Ok(())
    }

    /// Each file comes with when it was written.
    async fn leftovers(&self, files: &[(String, Time)]) -> Result<Vec<String>, StoreError> {
        let query = query_as(
            "SELECT id, state = 'pending' OR listed OR keep_until IS NOT NULL FROM push WHERE id IN (SELECT value ->> 0 FROM json_each($1))",
        );
        let ids = list(files.iter().filter_map(|(name, _)| owner(name)));
        let needs: HashMap<String, bool> =
            query.bind(ids).fetch_all(&self.readers).await?.into_iter().collect();
        if self.is_being_copied().await {
            return Ok(Vec::new());
        }
        let is_left =
            |(name, written): &&(String, Time)| match owner(name).and_then(|id| needs.get(id)) {
                Some(is_needed) => !is_needed,
                None => self.cluster.is_none() || *written < Utc::now() - ORPHANED,
            };
        Ok(files.iter().filter(is_left).map(|(name, _)| name.clone()).collect())
    }
}
