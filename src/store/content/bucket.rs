//! Content in S3-compatible storage. Each object has the name of its file.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, future, stream};
use object_store::aws::AmazonS3Builder;
use object_store::buffered::BufWriter;
use object_store::prefix::PrefixStore;
use object_store::{ClientOptions, Error, ObjectStore, ObjectStoreExt, RetryConfig};
use tempfile::TempPath;
use tokio::fs::File;
use tokio::io::AsyncWriteExt;
use tokio::sync::Semaphore;
use tokio_util::io::ReaderStream;

use super::{owner, part_of};
use crate::config::BucketConfig;
use crate::net::lock;
use crate::proto::time::Time;
use crate::store::StoreError;

const PATIENCE: Duration = Duration::from_secs(30);
/// S3 takes 10,000 parts of at least 5 MiB.
const PARTS: (u64, u64) = (9000, 5 << 20);
/// How many files of up to 256 KiB are put at once, and how many larger ones. Each holds up to three parts.
const UPLOADS: [usize; 2] = [64, 4];

pub(super) struct Bucket {
    objects: Arc<dyn ObjectStore>,
    uploads: [Semaphore; 2],
    /// Many requests for repair come at once, and share one download.
    fetching: Mutex<HashMap<PathBuf, Weak<tokio::sync::Mutex<()>>>>,
}

fn key(path: &Path) -> object_store::path::Path {
    (*path.file_name().unwrap_or_default().to_string_lossy()).into()
}

impl Bucket {
    /// The keys are always given, so the library never looks for an instance's metadata service.
    pub(super) fn open(config: &BucketConfig) -> Result<Self, StoreError> {
        let client = ClientOptions::new()
            .with_timeout_disabled()
            .with_read_timeout(PATIENCE)
            .with_allow_http(true);
        let mut builder = AmazonS3Builder::new()
            .with_client_options(client)
            .with_retry(RetryConfig {
                max_retries: 3,
                retry_timeout: PATIENCE,
                ..RetryConfig::default()
            })
            .with_bucket_name(&config.name)
            .with_region(&config.region)
            .with_access_key_id(&config.key_id)
            .with_secret_access_key(&config.secret);
        if let Some(endpoint) = &config.endpoint {
            builder = builder.with_endpoint(endpoint.as_str().trim_end_matches('/'));
        }
        Ok(Self {
            objects: Arc::new(PrefixStore::new(builder.build()?, &*config.prefix)),
            uploads: UPLOADS.map(Semaphore::new),
            fetching: Mutex::default(),
        })
    }

    pub(super) async fn put(&self, path: &Path) -> Result<(), StoreError> {
        let file = File::open(path).await?;
        let len = file.metadata().await?.len();
        let _turn = self.uploads[usize::from(len > 256 << 10)].acquire().await;
        let part = (len / PARTS.0).max(PARTS.1) as usize;
        let mut writer = BufWriter::with_capacity(Arc::clone(&self.objects), key(path), part)
            .with_max_concurrency(2);
        let mut chunks = ReaderStream::with_capacity(file, 64 << 10);
        let written = async {
            while let Some(chunk) = chunks.try_next().await? {
                writer.put(chunk).await?;
            }
            Ok(())
        };
        if let Err(error) = written.await {
            let _ = writer.abort().await; // or the bucket's own rules remove the parts
            return Err(error);
        }
        writer
            .shutdown()
            .await
            .map_err(|error| Error::Generic { store: "S3", source: error.into() }.into())
    }

    /// Makes the file unless it is there, or there is no such object. That goes on even if this
    /// future is dropped, so that a client which gives up finds it there the next time.
    pub(super) async fn fetch(&self, path: &Path) -> Result<(), StoreError> {
        if path.try_exists()? {
            return Ok(());
        }
        let turn = {
            let mut all = lock(&self.fetching);
            all.retain(|_, turn| turn.strong_count() > 0);
            let turn = all.get(path).and_then(Weak::upgrade).unwrap_or_default();
            all.insert(path.into(), Arc::downgrade(&turn));
            turn
        };
        let (turn, objects, path) =
            (turn.lock_owned().await, Arc::clone(&self.objects), path.to_owned());
        let download = async move {
            let _turn = turn;
            if path.try_exists()? {
                return Ok(());
            }
            let mut chunks = match objects.get(&key(&path)).await {
                Err(Error::NotFound { .. }) => return Ok(()),
                found => found?.into_stream(),
            };
            let part = TempPath::try_from_path(part_of(&path))?;
            let mut file = File::create_new(&part).await?;
            while let Some(chunk) = chunks.try_next().await? {
                file.write_all(&chunk).await?;
            }
            file.flush().await?;
            file.sync_all().await?;
            Ok(tokio::fs::rename(&part, path).await?)
        };
        tokio::spawn(download).await.map_err(std::io::Error::other)?
    }

    pub(super) async fn read(&self, name: &str) -> Result<Option<Vec<u8>>, StoreError> {
        match self.objects.get(&name.into()).await {
            Err(Error::NotFound { .. }) => Ok(None),
            found => Ok(Some(found?.bytes().await?.into())),
        }
    }

    /// The names of the objects that belong to pushes, each with when it was written.
    pub(super) fn list(&self) -> BoxStream<'static, Result<(String, Time), StoreError>> {
        let all = self
            .objects
            .list(None)
            .map_ok(|object| (object.location.to_string(), object.last_modified));
        all.try_filter(|(name, _)| future::ready(owner(name).is_some())).err_into().boxed()
    }

    pub(super) async fn is_empty(&self) -> Result<bool, StoreError> {
        Ok(self.list().try_next().await?.is_none())
    }

    pub(super) async fn remove(&self, names: Vec<String>) -> Result<(), StoreError> {
        let mut results =
            self.objects.delete_stream(stream::iter(names).map(|name| Ok(name.into())).boxed());
        while let Some(result) = results.next().await {
            if !matches!(result, Err(Error::NotFound { .. })) {
                result?;
            }
        }
        Ok(())
    }
}
