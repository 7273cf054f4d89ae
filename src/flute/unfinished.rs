//! The folder of unfinished files, in which the large ones wait for a later run.
//!
//! Beside such a `NAME.part` lies `NAME.json`, its bookmark. Nothing is synced: the system keeps
//! what a killed process wrote, and the digest finds what a power failure has lost.

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};
use std::{fs, io};

use super::disk::{DiskFile, bookmark_path};
use crate::net::lock;
use crate::proto::flute::receiver::{Bookmark, Shelf};
use crate::proto::limits;

/// Long enough for a daily window to come round, even if one is missed.
const MAX_AGE: Duration = Duration::from_secs(50 * 3600);

struct Entry {
    spool: PathBuf,
    bookmark: Bookmark,
    noted: SystemTime,
}

impl Entry {
    fn read(spool: PathBuf) -> Option<Self> {
        // With a second name it has been delivered, and must not be written to.
        spool.symlink_metadata().ok().filter(|found| found.is_file() && found.nlink() == 1)?;
        let path = bookmark_path(&spool);
        let bookmark = serde_json::from_slice(&fs::read(&path).ok()?).ok()?;
        Some(Self { spool, bookmark, noted: path.metadata().ok()?.modified().ok()? })
    }

    fn open(self) -> (DiskFile, Bookmark) {
        (DiskFile::resumed(self.spool), self.bookmark)
    }
}

#[derive(Clone)]
pub(crate) struct Unfinished {
    folder: Arc<Path>,
    /// Those that no reception has taken up, the newest first.
    waiting: Arc<Mutex<Vec<Entry>>>,
}

impl Unfinished {
    /// Makes the folder, or clears it of all that cannot be taken up.
    pub(crate) fn open(folder: &Path) -> io::Result<Self> {
        let mut entries = sweep(folder);
        entries.sort_by_key(|entry| std::cmp::Reverse(entry.noted));
        fs::create_dir_all(folder)?;
        let this = Self { folder: folder.into(), waiting: Arc::new(entries.into()) };
        this.expire();
        Ok(this)
    }

    /// Removes all that cannot be taken up, and the folder if that is all.
    pub(crate) fn close(&self) {
        sweep(&self.folder);
        let _ = fs::remove_dir(&self.folder);
    }

    pub(crate) fn path(&self) -> &Path {
        &self.folder
    }

    /// Discards what has waited too long, and what there is no place for.
    pub(super) fn expire(&self) {
        let mut count = 0;
        self.discard(|entry| {
            count += 1;
            !limits::RESUMABLE_FILES.admits(count)
                || entry.noted.elapsed().is_ok_and(|age| age > MAX_AGE)
        });
    }

    /// Discards what there is of a file that has now come, in this version or another.
    pub(crate) fn forget(&self, location: &str) {
        self.discard(|entry| entry.bookmark.location == location);
    }

    fn discard(&self, mut is_unwanted: impl FnMut(&Entry) -> bool) {
        let mut waiting = lock(&self.waiting);
        waiting.extract_if(.., |entry| is_unwanted(entry)).for_each(|entry| drop(entry.open()));
    }
}

impl Shelf<DiskFile> for Unfinished {
    fn note(&self, spool: &DiskFile, bookmark: &Bookmark) {
        let draft = DiskFile::temporary(&self.folder);
        let write = || {
            fs::write(draft.path(), serde_json::to_vec(bookmark)?)?;
            fs::rename(draft.path(), spool.claim_bookmark())
        };
        let _: io::Result<()> = write(); // the bookmark before it is still true
    }

    fn put(&self, spool: &DiskFile, bookmark: Bookmark) {
        self.note(spool, &bookmark);
        spool.spare();
        let entry = Entry { spool: spool.path().into(), bookmark, noted: SystemTime::now() };
        lock(&self.waiting).insert(0, entry);
    }

    fn take(&self, is_wanted: &dyn Fn(&Bookmark) -> bool) -> Option<(DiskFile, Bookmark)> {
        lock(&self.waiting)
            .extract_if(.., |entry| is_wanted(&entry.bookmark))
            .next()
            .map(Entry::open)
    }
}

/// Returns the spools that have a bookmark, and removes everything else.
fn sweep(folder: &Path) -> Vec<Entry> {
    if folder.is_symlink() {
        let _ = fs::remove_file(folder);
    }
    let found = fs::read_dir(folder).into_iter().flatten().flatten();
    let paths: Vec<_> = found.map(|entry| entry.path()).collect();
    let spools = paths.iter().filter(|path| path.extension().is_some_and(|it| it == "part"));
    let entries: Vec<_> = spools.cloned().filter_map(Entry::read).collect();
    let kept: HashSet<_> = entries
        .iter()
        .flat_map(|entry| [entry.spool.clone(), bookmark_path(&entry.spool)])
        .collect();
    paths.iter().filter(|path| !kept.contains(*path)).for_each(|path| drop(fs::remove_file(path)));
    entries
}

#[cfg(test)]
mod tests {
    use super::*;

    /// As this release writes it.
    const BOOKMARK: &str = r#"{"location":"a","md5":null,"push_id":"1","cut":{"length":9,"symbol_length":1,
        "encoding_id":0,"max_block":4,"specific_info":null},"bytes":4,"frontier":1,"blocks":[[2,[1]]]}"#;

    #[test]
    fn only_a_recent_spool_with_a_bookmark_and_no_other_name_is_kept() {
        let home = tempfile::tempdir().unwrap();
        let (folder, path) = (home.path().join("u"), |name: &str| home.path().join("u").join(name));
        fs::create_dir(&folder).unwrap();
        for name in ["0.part", "good.part", "torn.part", "old.part", "delivered.part"] {
            fs::write(path(name), "data").unwrap();
        }
        for name in ["good.json", "old.json", "delivered.json", "orphan.json"] {
            fs::write(path(name), BOOKMARK).unwrap();
        }
        fs::write(path("torn.json"), &BOOKMARK[..50]).unwrap();
        fs::hard_link(path("delivered.part"), home.path().join("a")).unwrap();
        let long_ago = SystemTime::now() - 2 * MAX_AGE;
        fs::File::open(path("old.json")).unwrap().set_modified(long_ago).unwrap();

        let unfinished = Unfinished::open(&folder).unwrap();
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 2);
        assert!(path("good.part").exists() && path("good.json").exists());
        unfinished.forget("a");
        unfinished.close();
        assert!(!folder.exists());
    }
}
