//! Looks over a watched folder, and decides which of its files are completely written.

use std::collections::{HashMap, HashSet};
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use walkdir::WalkDir;

use super::lease::is_open_for_writing;

/// A file must stay as it is for this long, since some writers close it and open it again.
pub(super) const SETTLE: Duration = Duration::from_secs(1);
/// The same where neither a lease nor an event shows that its writer has finished.
const BLIND_SETTLE: Duration = Duration::from_secs(10);
/// What browsers, editors and file transfer programs call a file that they have not finished.
const UNFINISHED: [&str; 7] =
    ["~", ".tmp", ".part", ".partial", ".filepart", ".crdownload", ".swp"];

/// Tells one version of a file from the next. It is stored.
pub(super) fn stamp(metadata: &Metadata) -> String {
    format!("{} {} {}.{}", metadata.ino(), metadata.len(), metadata.mtime(), metadata.mtime_nsec())
}

/// The stamp of each file, by its path from `folder`. Links are not followed: whoever can write
/// there must not have the gateway's other files sent.
///
/// Also says whether all of the folder could be read.
pub(super) fn list(folder: &Path) -> io::Result<(HashMap<PathBuf, String>, bool)> {
    let is_wanted = |entry: &walkdir::DirEntry| {
        let name = entry.file_name().to_string_lossy().to_lowercase();
        entry.depth() == 0
            || !(name.starts_with(['.', '~']) || UNFINISHED.iter().any(|end| name.ends_with(end)))
    };
    let (mut files, mut whole) = (HashMap::new(), true);
    folder
        .read_dir()
        .map_err(|error| io::Error::other(format!("{}: {error}", folder.display())))?;
    for entry in WalkDir::new(folder).into_iter().filter_entry(is_wanted) {
        match entry.ok().and_then(|entry| Some((entry.path().symlink_metadata().ok()?, entry))) {
            Some((metadata, entry)) if metadata.is_file() => {
                files.insert(
                    entry.path().strip_prefix(folder).unwrap_or(entry.path()).into(),
                    stamp(&metadata),
                );
            }
            Some(_) => {}
            None => whole = false,
        }
    }
    Ok((files, whole))
}

/// Opens a listed file, if it still is the one that was listed.
pub(super) fn open(path: &Path, listed: &str) -> io::Result<Option<File>> {
    let file =
        File::options().read(true).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)?;
    let metadata = file.metadata()?;
    Ok((metadata.is_file() && stamp(&metadata) == listed).then_some(file))
}

/// What inotify has said of the files that are not pushed yet.
#[derive(Default)]
pub(super) struct Writers {
    pub(super) open: HashSet<PathBuf>,
    pub(super) closed: HashSet<PathBuf>,
}

impl Writers {
    /// Whether a file whose stamp has been the same `since` is complete.
    pub(super) fn have_finished(&self, path: &Path, file: &File, since: Instant) -> bool {
        match is_open_for_writing(file) {
            Some(open) => !open,
            None if self.open.contains(path) => false,
            None => self.closed.contains(path) || since.elapsed() >= BLIND_SETTLE,
        }
    }
}
