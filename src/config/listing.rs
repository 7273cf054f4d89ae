//! Which files of a folder are channels, and which are what editors leave beside them.

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};

/// Every `*.toml` that is not hidden, each with the one that its name makes it a copy of. Those come last.
pub(super) fn channel_files(folder: &Path) -> io::Result<Vec<(Option<String>, PathBuf)>> {
    let mut paths =
        folder.read_dir()?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    paths.retain(|path| path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("toml")));
    let stem = |path: &PathBuf| path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let stems: HashSet<_> = paths.iter().map(stem).collect();
    let shown = paths.into_iter().filter(|path| !stem(path).starts_with(['.', '~', '#']));
    let with_original = |path| {
        (originals(&stem(&path)).find(|&original| stems.contains(original)).map(String::from), path)
    };
    let mut files: Vec<_> = shown.map(with_original).collect();
    files.sort();
    Ok(files)
}

/// The stems of which an editor, a file manager or a merge would make this one for a copy.
pub(super) fn originals(stem: &str) -> impl Iterator<Item = &str> {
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
