//! The library's FLUTE sender.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use std::sync::{Arc, OnceLock, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;
use std::{fmt, io};

use tempfile::TempDir;

use super::prepare::{Content, digest, prepare};
use super::transmitter::{Notice, Outcome, Transmitter};
use super::{Digest, SendOptions};
use crate::net;
use crate::proto::flute::fdt::File;
use crate::proto::flute::sender::Counter;
use crate::proto::meter::Meter;
use crate::proto::push::FileName;
use crate::proto::units::Rate;

const LARGE_FILE: u64 = 32 << 20;

/// Why a session could not start, or a file was not sent.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct SendError(String);

impl SendError {
    fn new(cause: impl fmt::Display) -> Self {
        Self(cause.to_string())
    }

    fn about(path: &Path, cause: impl fmt::Display) -> Self {
        Self(format!("{}: {cause}", path.display()))
    }
}

/// One FLUTE session, sent from a thread of its own. Dropping it stops the session at once.
pub struct Sender {
    options: SendOptions,
    transmitter: Transmitter,
    thread: JoinHandle<()>,
    link_error: Arc<OnceLock<String>>,
    /// For compressed copies.
    scratch: Option<TempDir>,
}

impl Sender {
    /// Opens the socket. Nothing is sent until there is a file.
    pub fn new(options: SendOptions) -> Result<Self, SendError> {
        options.check().map_err(SendError::new)?;
        let scratch = options.gzip.then(|| TempDir::with_prefix("pushcast-")).transpose();
        let scratch = scratch.map_err(|error| SendError::about(&std::env::temp_dir(), error))?;
        let link_error = Arc::new(OnceLock::new());
        let noted = Arc::clone(&link_error);
        let notify = move |notice: Notice<'_>| match notice {
            Notice::LinkDown(error) => noted.set(format!("cannot send: {error}")).is_err(),
            Notice::LinkUp | Notice::SerialsLow(_) => true,
        };
        let (transmitter, thread) = Transmitter::start(&options, notify).map_err(SendError::new)?;
        // TOIs start anywhere, so that two senders on one host and TSI do not mix their files.
        let first = u64::from(u16::from_be_bytes(net::random()) / 2);
        transmitter.grant(Counter::Objects, first..u64::MAX);
        transmitter.grant(Counter::Instances, 0..u64::MAX);
        Ok(Self { options, transmitter, thread, link_error, scratch })
    }

    /// Queues the file at `path` under `name`, a relative path with `/` between its parts.
    ///
    /// This blocks while the file is read for its digest and compression, not while it is sent.
    pub fn send(&self, path: impl AsRef<Path>, name: &str) -> Result<Transfer, SendError> {
        self.send_unless(path.as_ref(), name, &|| false)
    }

    /// As [`Self::send`], but the reading is broken off once `stopped` says so.
    pub(crate) fn send_unless(
        &self,
        path: &Path,
        name: &str,
        stopped: &dyn Fn() -> bool,
    ) -> Result<Transfer, SendError> {
        let name: FileName = name.parse().map_err(SendError::new)?;
        let stamp = Stamp::of(path).map_err(|error| SendError::about(path, error))?;
        let file = File {
            location: format!("file:///{}", name.encoded()),
            content_type: Some(name.guess_type().into()),
            push_id: Some(net::random_hex::<8>()),
            digest_follows: self.hashes_while_sending(stamp.len),
            ..File::default()
        };
        let content = Content { head: Vec::new(), path: path.into(), len: stamp.len, md5: None };
        let scratch = self.scratch.as_ref().map_or(Path::new(""), TempDir::path);
        let object = prepare(file, content, &self.options, scratch, stopped);
        let (object, _) = object.map_err(|error| SendError::about(path, error))?;

        let (reply, outcome) = mpsc::sync_channel(1);
        let transfer = Transfer {
            path: path.into(),
            stamp,
            total: object.len * u64::from(self.options.repeat),
            meter: Arc::clone(&object.meter),
            outcome,
            result: OnceLock::new(),
            link_error: Arc::clone(&self.link_error),
        };
        let unhashed = object.file.digest_follows.then(|| (Arc::clone(&object.source), object.len));
        let handle = self.transmitter.add(object, move |outcome| drop(reply.send(outcome)));
        match unhashed.map(|(source, len)| digest(&*source, len, stopped)) {
            None => {}
            Some(Ok(md5)) => self.transmitter.set_digest(handle, md5),
            Some(Err(error)) => {
                self.transmitter.cancel(handle);
                return Err(SendError::about(path, error));
            }
        }
        Ok(transfer)
    }

    /// Unpaced, reading a large file for its digest takes as long as sending it, so both are done
    /// at once. Only then: a receiver that goes by the first FDT alone does not verify such a file.
    fn hashes_while_sending(&self, len: u64) -> bool {
        let SendOptions { rate, gzip, digest, .. } = self.options;
        rate == Rate::MAX && !gzip && digest != Digest::Off && len >= LARGE_FILE
    }

    /// Waits until every file has gone, and tells receivers that the session is over.
    pub fn finish(self) {
        self.transmitter.finish();
        if let Err(panic) = self.thread.join() {
            std::panic::resume_unwind(panic);
        }
    }
}

impl fmt::Debug for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender").field("options", &self.options).finish_non_exhaustive()
    }
}

/// Tells whether a file is still the one whose digest was announced.
#[derive(Debug, PartialEq)]
struct Stamp {
    len: u64,
    version: (u64, i64, i64),
}

impl Stamp {
    fn of(path: &Path) -> io::Result<Self> {
        let metadata = Some(path.metadata()?).filter(Metadata::is_file);
        let metadata = metadata.ok_or_else(|| io::Error::other("not a regular file"))?;
        Ok(Self {
            len: metadata.len(),
            version: (metadata.ino(), metadata.mtime(), metadata.mtime_nsec()),
        })
    }
}

/// A file on its way out. Dropping this does not stop it.
#[derive(Debug)]
pub struct Transfer {
    path: PathBuf,
    stamp: Stamp,
    total: u64,
    meter: Arc<Meter>,
    outcome: mpsc::Receiver<Outcome>,
    result: OnceLock<Result<(), SendError>>,
    link_error: Arc<OnceLock<String>>,
}

impl Transfer {
    /// The bytes to send, after compression and over all repetitions.
    pub fn total(&self) -> u64 {
        self.total
    }

    /// How many of [`Self::total`] have gone.
    pub fn sent(&self) -> u64 {
        self.meter.content()
    }

    /// Waits until the file has gone.
    pub fn wait(&self) -> Result<(), SendError> {
        self.result.get_or_init(|| self.conclude(self.outcome.recv().ok())).clone()
    }

    /// As [`Self::wait`], but `None` if `timeout` passes first.
    pub fn wait_timeout(&self, timeout: Duration) -> Option<Result<(), SendError>> {
        match self.outcome.recv_timeout(timeout) {
            Err(mpsc::RecvTimeoutError::Timeout) => None,
            outcome => Some(self.result.get_or_init(|| self.conclude(outcome.ok())).clone()),
        }
    }

    fn conclude(&self, outcome: Option<Outcome>) -> Result<(), SendError> {
        let changed = || Stamp::of(&self.path).is_ok_and(|now| now != self.stamp);
        let cause = match &outcome {
            Some(Outcome::Sent(_)) if changed() => {
                "it changed while it was being sent; send it again"
            }
            Some(Outcome::Sent(_)) => return Ok(()),
            Some(Outcome::Failed(cause)) => cause,
            _ => self.link_error.get().map_or("the session was stopped first", |cause| cause),
        };
        Err(SendError::about(&self.path, cause))
    }
}
