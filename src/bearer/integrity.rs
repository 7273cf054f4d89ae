//! Holds stored content to the digest that it had when it was accepted.

use std::io;

use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::flute::disk::DiskFile;
use crate::flute::prepare::digest;
use crate::gateway::bearer::Cargo;
use crate::proto::flute::fdt::Md5;
use crate::store::Push;

/// How many small files are read at once, and how many large ones.
static READING: [Semaphore; 2] = [const { Semaphore::const_new(2) }; 2];
const MAX_SMALL: u64 = 16 << 20;

fn compare(push: &Push, found: Md5) -> io::Result<()> {
    if found == push.md5 {
        return Ok(());
    }
    tracing::error!(push = %push.id, "its content has changed since it was stored; check the disk");
    Err(io::Error::other("its content is damaged in the gateway's store; push the file again"))
}

fn unreadable(error: io::Error) -> io::Error {
    io::Error::other(format!("cannot read the content: {error}"))
}

pub(super) async fn read(Cargo { push, content, .. }: Cargo<'_>) -> io::Result<Vec<u8>> {
    let (bytes, mut md5) =
        (tokio::fs::read(content).await.map_err(unreadable)?, fast_md5::Md5::new());
    md5.update(&bytes);
    compare(push, md5.finalize()).map(|()| bytes)
}

/// Reads all of it on a blocking thread. Dropping the future breaks that off.
pub(super) async fn check_file(Cargo { push, content, .. }: Cargo<'_>) -> io::Result<()> {
    let _turn = READING[usize::from(push.size > MAX_SMALL)].acquire().await;
    let (file, len, dropped) =
        (DiskFile::existing(content.into()), push.size, CancellationToken::new());
    let _guard = dropped.clone().drop_guard();
    let found = tokio::task::spawn_blocking(move || digest(&file, len, &|| dropped.is_cancelled()));

    compare(push, found.await?.map_err(unreadable)?)
}
