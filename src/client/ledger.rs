//! Remembers, across restarts, which files in the folder the receiver wrote and may replace.
//!
//! The file is a run of 8-byte big-endian keys. Each is a digest of a Content-Location with the
//! inode, size and time of the file written for it, so a file that a user has edited or replaced
//! no longer matches. A key that is lost costs only a numbered name.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;

use rustix::fs::Stat;

use super::recent::{self, GENERATION, Recent};

pub(super) struct Ledger {
    path: PathBuf,
    file: File,
    entries: usize,
    keys: Recent,
}

fn key(location: &str, stat: &Stat) -> u64 {
    let Stat { st_ino, st_size, st_mtime, st_mtime_nsec, .. } = stat;
    recent::key(&format!("{st_ino} {st_size} {st_mtime} {st_mtime_nsec} {location}"))
}

impl Ledger {
    pub(super) fn open(path: PathBuf) -> io::Result<Self> {
        let file = File::options().append(true).create(true).open(&path)?;
        let bytes = fs::read(&path)?;
        let (entries, _torn) = bytes.as_chunks::<8>();
        file.set_len(size_of_val(entries) as u64)?;
        let mut keys = Recent::default();
        entries.iter().for_each(|entry| keys.insert(u64::from_be_bytes(*entry)));
        Ok(Self { path, file, entries: entries.len(), keys })
    }

    pub(super) fn holds(&self, location: &str, stat: &Stat) -> bool {
        self.keys.contains(key(location, stat))
    }

    pub(super) fn record(&mut self, location: &str, stat: &Stat) -> io::Result<()> {
        if self.entries >= 3 * GENERATION {
            self.compact()?;
        }
        let key = key(location, stat);
        self.file.write_all(&key.to_be_bytes())?;
        self.keys.insert(key);
        self.entries += 1;
        Ok(())
    }

    fn compact(&mut self) -> io::Result<()> {
        let bytes: Vec<_> = self.keys.keys().flat_map(u64::to_be_bytes).collect();
        let draft = self.path.with_extension("new");
        fs::write(&draft, &bytes)?;
        fs::rename(draft, &self.path)?;
        self.file = File::options().append(true).open(&self.path)?;
        self.entries = bytes.len() / 8;
        Ok(())
    }
}
