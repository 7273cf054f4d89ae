//! Makes a file ready for the air: its envelope, its compression and its digest.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use flate2::Compression;
use flate2::write::GzEncoder;

use super::disk::DiskFile;
use super::{Digest, SendOptions};
use crate::proto::flute::fdt::{File, Md5};
use crate::proto::flute::sender::Object;
use crate::proto::flute::storage::ReadAt;

const CHUNK: u64 = 128 << 10;
/// A large file is compressed only if one of this many samples of it shrinks.
const SAMPLES: u64 = 16;

pub(crate) struct Content {
    /// Bytes that go before the file's.
    pub(crate) head: Vec<u8>,
    pub(crate) path: PathBuf,
    pub(crate) len: u64,
    /// The file's digest, if it is known already.
    pub(crate) md5: Option<Md5>,
}

/// Some bytes, and then a file.
pub(crate) struct Joined {
    pub(crate) head: Vec<u8>,
    pub(crate) body: DiskFile,
}

impl ReadAt for Joined {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let head = &self.head[offset.min(self.head.len() as u64) as usize..];
        let (from_head, from_body) = buffer.split_at_mut(head.len().min(buffer.len()));
        from_head.copy_from_slice(&head[..from_head.len()]);
        self.body.read_at(offset.saturating_sub(self.head.len() as u64), from_body)
    }
}

/// One reading of some bytes, which the caller may break off.
struct Scan<'a> {
    source: &'a dyn ReadAt,
    len: u64,
    stopped: &'a dyn Fn() -> bool,
}

impl Scan<'_> {
    fn each(&self, step: u64, mut take: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        let mut buffer = Vec::new();
        for offset in (0..self.len).step_by(step as usize) {
            if (self.stopped)() {
                return Err(io::Error::other("stopped"));
            }
            buffer.resize(CHUNK.min(self.len - offset) as usize, 0);
            self.source.read_at(offset, &mut buffer)?;
            take(&buffer)?;
        }
        Ok(())
    }

    fn md5(&self) -> io::Result<Md5> {
        let mut md5 = fast_md5::Md5::new();
        self.each(CHUNK, |chunk| {
            md5.update(chunk);
            Ok(())
        })?;
        Ok(md5.finalize())
    }

    fn may_shrink(&self) -> io::Result<bool> {
        let mut shrinks = self.len <= SAMPLES * CHUNK;
        if !shrinks {
            self.each(self.len / SAMPLES, |sample| {
                let mut encoder = GzEncoder::new(Vec::new(), Compression::new(2));
                encoder.write_all(sample)?;
                shrinks |= encoder.finish()?.len() < sample.len();
                Ok(())
            })?;
        }
        Ok(shrinks)
    }

    /// The bytes gzipped into `folder`, and their length, if that makes them fewer.
    fn gzip(&self, folder: &Path) -> io::Result<Option<(DiskFile, u64)>> {
        if !self.may_shrink()? {
            return Ok(None);
        }
        let packed = DiskFile::temporary(folder);
        let len = packed.with(|file| {
            let mut encoder = GzEncoder::new(file, Compression::default());
            self.each(CHUNK, |chunk| encoder.write_all(chunk))?;
            Ok(encoder.finish()?.metadata()?.len())
        })?;
        Ok((len < self.len).then_some((packed, len)))
    }
}

/// Completes `file` with lengths, encoding and digest. A compressed copy goes into `scratch`, and its
/// path is returned; it lasts as long as the object.
pub(crate) fn prepare(
    mut file: File,
    content: Content,
    options: &SendOptions,
    scratch: &Path,
    stopped: &dyn Fn() -> bool,
) -> io::Result<(Object, Option<PathBuf>)> {
    let known_md5 = content.md5.filter(|_| content.head.is_empty());
    let len = content.head.len() as u64 + content.len;
    let joined = Joined { head: content.head, body: DiskFile::existing(content.path) };
    let plain = Scan { source: &joined, len, stopped };
    let packed = if options.gzip { plain.gzip(scratch)? } else { None };
    file.content_length = Some(len);
    file.md5 = match (options.digest, &packed) {
        (Digest::Off, _) => None,
        _ if file.digest_follows => None,
        (Digest::Compressed, Some((source, len))) => {
            Some(Scan { source, len: *len, stopped }.md5()?)
        }
        _ => Some(known_md5.map_or_else(|| plain.md5(), Ok)?),
    };
    let copy = packed.as_ref().map(|(packed, _)| packed.path().into());
    let (source, len): (Arc<dyn ReadAt>, _) = match packed {
        Some((packed, len)) => {
            (file.content_encoding, file.transfer_length) = (Some("gzip".into()), Some(len));
            (Arc::new(packed), len)
        }
        None => (Arc::new(joined), len),
    };
    Ok((Object::new(file, source, len), copy))
}

/// How long a file is when it travels with gzip on.
pub(crate) fn packed_len(path: &Path, len: u64, scratch: &Path) -> io::Result<u64> {
    let scan = Scan { source: &DiskFile::existing(path.into()), len, stopped: &|| false };
    Ok(scan.gzip(scratch)?.map_or(len, |(_, packed)| packed))
}

/// The digest of bytes that travel as they are.
pub(crate) fn digest(source: &dyn ReadAt, len: u64, stopped: &dyn Fn() -> bool) -> io::Result<Md5> {
    Scan { source, len, stopped }.md5()
}
