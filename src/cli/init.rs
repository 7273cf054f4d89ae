//! `pushcast init`.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use super::say;
use crate::config::DEFAULT_FILE;

const FILES: [(&str, &str); 2] = [
    (DEFAULT_FILE, include_str!("pushcast.toml")),
    ("channels/news.toml", include_str!("../../channels/news.toml")),
];

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Where to write them
    #[arg(default_value = ".")]
    dir: PathBuf,
}

pub(super) fn run(Arguments { dir }: &Arguments) -> anyhow::Result<()> {
    let mut written = 0;
    for (name, text) in FILES {
        let path = dir.join(name);
        if path.symlink_metadata().is_ok() {
            say(format_args!("kept  {}", path.display()));
        } else {
            write_new(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
            say(format_args!("wrote {}", path.display()));
            written += 1;
        }
    }
    ensure!(written > 0, "both files exist already, and were left as they are");
    say("\nNext, in that folder:
  pushcast serve
  pushcast-receiver http://127.0.0.1:8080/channels/news --out inbox
  pushcast push news FILE");
    Ok(())
}

fn write_new(path: &Path, text: &str) -> std::io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    File::create_new(path)?.write_all(text.as_bytes())
}
