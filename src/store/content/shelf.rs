//! The places where one gateway keeps files.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use super::bucket::Bucket;
use super::owner;
use crate::config::ContentPlace;
use crate::store::sql::{Database, query, query_scalar};
use crate::store::{PushId, StoreError};

pub(in crate::store) const FOLDER: &str = "content";
/// It holds the ID of the store whose content is beside it.
const MARK: &str = "pushcast-store";

pub(in crate::store) struct Shelf {
    pub(in crate::store) folder: PathBuf,
    pub(super) bucket: Option<Bucket>,
    is_shared: bool,
    pub(in crate::store) scratch: PathBuf,
    /// It keeps other gateways from the scratch folder, and with SQLite from all the data.
    pub(in crate::store) lock: File,
    /// The removals that wait for a backup to end.
    pub(super) deferred: Mutex<Vec<PushId>>,
}

fn make(folder: PathBuf) -> io::Result<PathBuf> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(&folder);
    made.map_err(|error| {
        io::Error::new(error.kind(), format!("cannot make {}: {error}", folder.display()))
    })?;
    Ok(folder)
}

fn seize(folder: &Path) -> Result<File, StoreError> {
    let lock = File::create(folder.join("lock"))?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => Err(StoreError::InUse),
        Err(TryLockError::Error(error)) => Err(error.into()),
    }
}

impl Shelf {
    /// For a gateway that has `data` to itself.
    pub(in crate::store) fn own(data: &Path) -> Result<Self, StoreError> {
        let (folder, lock, scratch) =
            (make(data.join(FOLDER))?, seize(data)?, make(data.join("scratch"))?);
        for entry in fs::read_dir(&scratch)? {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == "part") {
                fs::remove_file(path)?;
            }
        }
        Ok(Self {
            folder,
            bucket: None,
            is_shared: false,
            scratch,
            lock,
            deferred: Mutex::default(),
        })
    }

    /// Other gateways may have the same `data`, so it takes the first scratch folder that is free.
    pub(in crate::store) fn shared(data: &Path, place: &ContentPlace) -> Result<Self, StoreError> {
        let (folder, bucket) = match place {
            ContentPlace::Folder(folder) => (make(folder.clone())?, None),
            ContentPlace::Bucket(config) => {
                (make(data.join("cache"))?, Some(Bucket::open(config)?))
            }
        };
        let mut number = 0;
        let (home, lock) = loop {
            number += 1;
            let home = make(data.join(format!("gateway-{number}")))?;
            match seize(&home) {
                Err(StoreError::InUse) => {}
                lock => break (home, lock?),
            }
        };
        let _ = fs::remove_dir_all(home.join("scratch")); // if it has been used before
        Ok(Self {
            folder,
            bucket,
            is_shared: true,
            scratch: make(home.join("scratch"))?,
            lock,
            deferred: Mutex::default(),
        })
    }

    /// Fails unless this is the place of the store's content. The first gateway makes it so. Without
    /// that, a folder that is not mounted would lose pushes, and another store's would be swept empty.
    pub(in crate::store) async fn claim(
        &self,
        writer: &Database,
        store_id: &str,
    ) -> Result<(), StoreError> {
        let mut transaction = writer.begin().await?;
        let has_place: bool =
            query_scalar("SELECT has_place FROM store").fetch_one(&mut transaction).await?;
        let (mark, is_empty) = match &self.bucket {
            Some(bucket) => (bucket.read(MARK).await?, has_place || bucket.is_empty().await?),
            None => (
                fs::read(self.folder.join(MARK)).ok(),
                has_place
                    || fs::read_dir(&self.folder)?
                        .flatten()
                        .all(|entry| owner(&entry.file_name().to_string_lossy()).is_none()),
            ),
        };
        match mark {
            Some(mark) if mark == store_id.as_bytes() => {}
            None if has_place => return Err(StoreError::NotOurPlace),
            None if is_empty => {
                fs::write(self.folder.join(MARK), store_id)?;
                File::open(self.folder.join(MARK))?.sync_all()?;
                self.sync().await?;
                self.publish(&self.folder.join(MARK)).await?;
            }
            _ => return Err(StoreError::PlaceTaken),
        }
        query("UPDATE store SET has_place = true WHERE NOT has_place")
            .execute(&mut transaction)
            .await?;
        Ok(transaction.commit().await?)
    }

    /// Puts the names in the folder on the disk.
    pub(in crate::store) async fn sync(&self) -> io::Result<()> {
        tokio::fs::File::open(&self.folder).await?.sync_all().await
    }

    /// Makes a file of the folder reachable from every gateway.
    pub(in crate::store) async fn publish(&self, path: &Path) -> Result<(), StoreError> {
        match &self.bucket {
            Some(bucket) => Box::pin(bucket.put(path)).await,
            // It may have been written while the mount was away.
            None if self.is_shared && !tokio::fs::try_exists(path).await? => {
                Err(StoreError::Unmounted)
            }
            None => self.check_mount().await,
        }
    }

    pub(in crate::store) async fn check_mount(&self) -> Result<(), StoreError> {
        let is_mount = self.is_shared && self.bucket.is_none();
        match is_mount && tokio::fs::metadata(self.folder.join(MARK)).await.is_err() {
            true => Err(StoreError::Unmounted),
            false => Ok(()),
        }
    }

    pub(in crate::store) async fn probe(&self) -> Result<(), StoreError> {
        match &self.bucket {
            Some(bucket) => bucket.read(MARK).await?.map(drop).ok_or(StoreError::NotOurPlace),
            None => self.check_mount().await,
        }
    }

    /// `None` if there is no such file.
    pub(in crate::store) async fn find(&self, name: &str) -> Result<Option<PathBuf>, StoreError> {
        let path = self.folder.join(name);
        if let Some(bucket) = &self.bucket {
            bucket.fetch(&path).await?;
        }
        Ok(path.try_exists()?.then_some(path))
    }
}
