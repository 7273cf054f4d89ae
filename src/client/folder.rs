//! The output folder. A file enters it by one rename, never through a link, and never over a file
//! that the receiver did not write for the same Content-Location.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, Mode, OFlags, RenameFlags, Stat};
use rustix::io::Errno;

use super::ledger::Ledger;
use super::{naming, recent};
use crate::flute::unfinished::Unfinished;

/// The receiver's own folder inside the output folder.
pub(super) const STATE: &str = ".pushcast";

pub(super) struct Folder {
    path: PathBuf,
    root: File,
    /// The files that the receiver wrote and may replace, by [`key`].
    ledger: Ledger,
    pub(super) unfinished: Unfinished,
    _lock: File,
}

impl Folder {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        fs::create_dir_all(path)?;
        let state = path.join(STATE);
        DirBuilder::new().recursive(true).mode(0o700).create(&state)?;
        if state.is_symlink() {
            return Err(io::Error::other(format!("{STATE} in it is a link; remove that")));
        }
        let lock = File::create(state.join("lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::Error(error) => error,
            TryLockError::WouldBlock => io::Error::other(
                "another receiver is writing there; one receiver can take several sources",
            ),
        })?;
        Ok(Self {
            path: path.into(),
            root: File::open(path)?,
            // First, since it may free the room that the rest needs.
            unfinished: Unfinished::open(&state.join("unfinished"))?,
            ledger: Ledger::open(state.join("written"))?,
            _lock: lock,
        })
    }

    pub(super) fn state(&self) -> PathBuf {
        self.path.join(STATE)
    }

    pub(super) fn unfinished(&self) -> PathBuf {
        self.unfinished.path().into()
    }

    /// Moves `file` to the path that `parts` give, or the nearest free one, and returns that.
    pub(super) fn place(
        &mut self,
        file: &Path,
        parts: &[String],
        location: &str,
    ) -> io::Result<PathBuf> {
        let (name, folders) = parts.split_last().ok_or(Errno::INVAL)?;
        self.ledger.insert(key(location, &rustix::fs::stat(file)?))?;
        let (mut path, mut parent) = (self.path.clone(), None::<OwnedFd>);
        for name in folders {
            let (name, opened) =
                enter(parent.as_ref().map_or(self.root.as_fd(), AsFd::as_fd), name)?;
            path.push(name);
            parent = Some(opened);
        }
        let parent = parent.as_ref().map_or(self.root.as_fd(), AsFd::as_fd);
        for name in naming::candidates(name, location) {
            let moved = match rustix::fs::statat(parent, &name, AtFlags::SYMLINK_NOFOLLOW) {
                Ok(stat) if self.ledger.contains(key(location, &stat)) => {
                    rustix::fs::renameat(CWD, file, parent, &name)
                }
                Ok(_) => continue,
                Err(_) => rename_if_free(file, parent, &name),
            };
            if moved != Err(Errno::EXIST) {
                return Ok(moved.map(|()| path.join(name))?);
            }
        }
        Err(all_taken())
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        self.unfinished.close();
    }
}

/// A file that a user has edited or replaced no longer matches. A key that is lost costs only a
/// numbered name.
fn key(location: &str, stat: &Stat) -> u64 {
    let Stat { st_ino, st_size, st_mtime, st_mtime_nsec, .. } = stat;
    recent::key(&format!("{st_ino} {st_size} {st_mtime} {st_mtime_nsec} {location}"))
}

/// Opens or makes a folder. If a file or a link has its name, it takes a numbered one.
fn enter(parent: BorrowedFd<'_>, name: &str) -> io::Result<(String, OwnedFd)> {
    for name in naming::candidates(name, name) {
        match rustix::fs::mkdirat(parent, &name, Mode::from(0o777)) {
            Ok(()) | Err(Errno::EXIST) => {}
            Err(error) => return Err(error.into()),
        }
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        match rustix::fs::openat(parent, &name, flags, Mode::empty()) {
            Err(Errno::NOTDIR | Errno::LOOP) => {}
            opened => return Ok((name, opened?)),
        }
    }
    Err(all_taken())
}

fn rename_if_free(file: &Path, parent: BorrowedFd<'_>, name: &str) -> Result<(), Errno> {
    match rustix::fs::renameat_with(CWD, file, parent, name, RenameFlags::NOREPLACE) {
        // NFS lacks the flag. A link never replaces either, and the owner removes the old name.
        Err(Errno::INVAL | Errno::NOSYS) => {
            rustix::fs::linkat(CWD, file, parent, name, AtFlags::empty())
        }
        result => result,
    }
}

fn all_taken() -> io::Error {
    io::Error::other("its name and every variant of it are taken by other files")
}
