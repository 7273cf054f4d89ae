//! Which files of a folder are channels, and which are what editors leave beside them.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};

/// Every `*.toml` that is neither hidden nor a backup, in order.
pub(super) fn channel_files(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths =
        folder.read_dir()?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    paths.retain(|path| path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("toml")));
    paths.sort();
    let stem = |path: &PathBuf| path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let stems: HashSet<_> = paths.iter().map(stem).collect();
    paths.retain(|path| {
        let stem = stem(path);
        // Only the name tells a copy from a channel, so that is said.
        let original = originals(&stem).find(|&original| stems.contains(original));
        original.inspect(|original| {
            tracing::warn!("{}: passed over, as a copy of {original}", path.display())
        });
        original.is_none() && !stem.starts_with(['.', '~', '#'])
    });
    Ok(paths)
}

/// The stems of which an editor, a file manager or a merge would make this one for a copy.
fn originals(stem: &str) -> impl Iterator<Item = &str> {
    let is_mark = |rest: &str| {
        let Some(tail) = rest.strip_prefix(['.', '_', '-']) else {
            // In whichever language: "news - Kopie", "news (1)".
            return rest.starts_with([' ', '(', '~']);
        };
        let word = tail.split(|c: char| !c.is_alphabetic()).next().unwrap_or_default();
        let is_backup = ["bak", "backup", "old", "orig", "copy"].contains(&&*word.to_lowercase());
        // "news-backup" and "news_old" may well be channels.
        (rest.starts_with('.') && is_backup)
            || tail.starts_with("sync-conflict")
            || tail.starts_with('~')
            || (rest.starts_with('_')
                && ["BACKUP", "BASE", "LOCAL", "REMOTE"].contains(&word)
                && tail.ends_with(char::is_numeric))
    };
    let marked = stem.char_indices().filter(move |&(at, _)| is_mark(&stem[at..]));
    marked.map(|(at, _)| &stem[..at]).chain(stem.strip_prefix("Copy of "))
}
