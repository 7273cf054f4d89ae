//! A consistent copy of a store that may be in use.

use std::collections::HashSet;
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{ConnectOptions, Connection};

use super::{DATABASE, StoreError, content};

/// While a backup has the folder of content locked, the gateway removes nothing from it.
pub(super) fn is_under_way(content: &File) -> bool {
    let is_free = content.try_lock_shared().is_ok();
    let _ = content.unlock(); // or the next removal does
    !is_free
}

/// Makes `to`, which is a data folder in turn, whole or not at all. Returns its size.
pub(crate) async fn back_up(data: &Path, to: &Path) -> Result<u64, StoreError> {
    let parent =
        to.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(".".as_ref());
    let unfinished = tempfile::TempDir::with_prefix_in(".pushcast-backup-", parent)?;
    let (from, into) = (data.join(content::FOLDER), unfinished.path().join("data"));
    DirBuilder::new().recursive(true).mode(0o700).create(into.join(content::FOLDER))?;
    let lock = File::open(&from)?;
    lock.lock()?;

    let open = async |folder: &Path| {
        SqliteConnectOptions::new().filename(folder.join(DATABASE)).read_only(true).connect().await
    };
    let (mut source, database) = (open(data).await?, std::path::absolute(into.join(DATABASE))?);
    sqlx::query("VACUUM INTO $1").bind(database.to_string_lossy()).execute(&mut source).await?;
    source.close().await?;
    let mut copy = open(&into).await?;
    let needed = sqlx::query_scalar(
        "SELECT id FROM push WHERE (state = 'pending' OR listed OR keep_until IS NOT NULL) AND content IS NULL",
    );
    let needed: HashSet<String> = needed.fetch_all(&mut copy).await?.into_iter().collect();
    copy.close().await?;

    if let Some(id) = needed.iter().find(|id| !from.join(id).exists()) {
        return Err(io::Error::other(format!("the content of the push {id} is missing")).into());
    }
    let mut size = sync(&database)?;
    for entry in fs::read_dir(&from)? {
        let path = entry?.path();
        if let Some(name) =
            path.file_name().filter(|_| content::owner(&path).is_some_and(|id| needed.contains(id)))
        {
            let target = into.join(content::FOLDER).join(name);
            fs::copy(&path, &target)?;
            size += sync(&target)?;
        }
    }
    sync(&into.join(content::FOLDER)).and(sync(&into))?;
    fs::rename(&into, to)?;
    Ok(sync(parent).and(Ok(size))?)
}

/// Returns its size.
fn sync(path: &Path) -> io::Result<u64> {
    let file = File::open(path)?;
    file.sync_all()?;
    Ok(file.metadata()?.len())
}
