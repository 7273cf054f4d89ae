//! Turns the files and folders of a command line into files with the names that they travel under.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use walkdir::WalkDir;

use crate::proto::push::FileName;

pub(super) struct Entry {
    pub(super) path: PathBuf,
    pub(super) name: FileName,
    pub(super) size: u64,
}

/// A file goes under its own name, and a folder's files under the folder's. Everything is checked
/// before anything is sent.
pub(super) fn collect(paths: &[PathBuf]) -> anyhow::Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for path in paths {
        path.metadata().with_context(|| path.display().to_string())?;
        // As with rsync, "." stands for what is in the folder.
        let is_dot = path.as_os_str().as_encoded_bytes().ends_with(b"/.");
        let top = path.file_name().filter(|_| !is_dot).map_or(Path::new(""), Path::new);
        for found in WalkDir::new(path).follow_links(true).sort_by_file_name() {
            let found = found.map_err(|error| anyhow!("{error}"))?;
            if !found.file_type().is_dir() {
                let name: PathBuf = top.iter().chain(found.path().strip_prefix(path)?).collect();
                entries.push(
                    entry(found.path(), &name)
                        .with_context(|| found.path().display().to_string())?,
                );
            }
        }
    }
    ensure!(!entries.is_empty(), "there is no file to send in those folders");
    let mut names = HashMap::new();
    for Entry { path, name, .. } in &entries {
        if let Some(other) = names.insert(name, path) {
            bail!(
                "{} and {} would both arrive as {name}; rename one, or give their folders",
                other.display(),
                path.display()
            );
        }
    }
    Ok(entries)
}

fn entry(path: &Path, name: &Path) -> anyhow::Result<Entry> {
    let metadata = path.metadata()?;
    ensure!(metadata.is_file(), "not a regular file; save its content to one first");
    std::fs::File::open(path)?;
    Ok(Entry {
        path: path.into(),
        name: name.to_str().context("the name is not UTF-8; rename it")?.parse()?,
        size: metadata.len(),
    })
}
