//! A consistent copy of a store that may be in use. It is a data folder with SQLite, whatever the
//! store's own database.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use sqlx::SqlitePool;
use sqlx::sqlite::SqliteConnectOptions;

use super::sql::{Database, query};
use super::{DATABASE, Store, StoreError, content, transfer};
use crate::config::SharedConfig;

/// Makes `to`, whole or not at all. Returns its size.
pub(crate) async fn back_up(
    data: &Path,
    shared: Option<&SharedConfig>,
    to: &Path,
) -> Result<u64, StoreError> {
    let parent =
        to.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(".".as_ref());
    let unfinished = tempfile::TempDir::with_prefix_in(".pushcast-backup-", parent)?;
    let into = unfinished.path().join("data");
    DirBuilder::new().recursive(true).mode(0o700).create(into.join(content::FOLDER))?;
    match shared {
        None => copy_own(data, &into).await?,
        Some(shared) => {
            let (from, copy) = (Store::open_shared(data, shared).await?, Store::open(&into).await?);
            let copied = transfer::copy(&from, &copy).await;
            tokio::join!(from.close(), copy.close());
            copied?;
        }
    }
    let mut size = sync(&into.join(DATABASE))?;
    for entry in fs::read_dir(into.join(content::FOLDER))? {
        size += sync(&entry?.path())?;
    }
    sync(&into.join(content::FOLDER)).and(sync(&into))?;
    fs::rename(&into, to)?;
    Ok(sync(parent).and(Ok(size))?)
}

async fn copy_own(data: &Path, into: &Path) -> Result<(), StoreError> {
    let (from, database) = (data.join(content::FOLDER), std::path::absolute(into.join(DATABASE))?);
    // While it is locked, the gateway removes nothing from it.
    let lock = File::open(&from)?;
    lock.lock()?;
    let open = async |folder: &Path| {
        let options = SqliteConnectOptions::new().filename(folder.join(DATABASE)).read_only(true);
        SqlitePool::connect_with(options).await.map(Database::sqlite_reader)
    };
    let source = open(data).await?;
    query("VACUUM INTO $1").bind(&*database.to_string_lossy()).execute(&source).await?;
    source.close().await;
    let copy = open(into).await?;
    let needed = transfer::needed_files(&mut copy.begin().await?).await?;
    copy.close().await;
    for (name, is_required) in needed {
        match fs::copy(from.join(&name), into.join(content::FOLDER).join(&name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && is_required => {
                transfer::warn_of_loss(&name);
            }
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
            _ => {}
        }
    }
    Ok(())
}

/// Returns its size.
fn sync(path: &Path) -> io::Result<u64> {
    let file = File::open(path)?;
    file.sync_all()?;
    Ok(file.metadata()?.len())
}
