//! A set of keys that outlasts the process. Its file is a run of them, in 8 big-endian bytes each.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;

use super::recent::{GENERATION, Recent};

pub(super) struct Ledger {
    path: PathBuf,
    file: File,
    entries: usize,
    keys: Recent,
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

    pub(super) fn contains(&self, key: u64) -> bool {
        self.keys.contains(key)
    }

    pub(super) fn insert(&mut self, key: u64) -> io::Result<()> {
        if self.entries >= 3 * GENERATION {
            self.compact()?;
        }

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
