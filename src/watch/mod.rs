//! A way in through the file system: each file dropped into a channel's folder is pushed.
//!
//! The folder is only read. The store remembers what has been pushed, in the same transaction as
//! the push, so no restart sends a file twice or not at all.

mod lease;
mod survey;

use std::collections::HashMap;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};
use std::{fmt, io};

use futures_util::{StreamExt, stream};
use notify::event::{AccessKind, AccessMode, ModifyKind};
use notify::{EventKind, RecommendedWatcher, RecursiveMode, Watcher};
use tokio::sync::Notify;
use tokio_util::io::ReaderStream;

use crate::config::{ChannelConfig, ConfigError};
use crate::gateway::{Core, Refusal, Submission, Target};
use crate::proto::push::{ChannelName, FileName};
use crate::proto::text::printable;
use survey::{SETTLE, Writers};

/// How often the folder is read with no event, as on a network file system there is none.
const RESCAN: Duration = Duration::from_secs(10);
/// How often while files are settling.
const POLL: Duration = Duration::from_millis(250);

#[derive(Default)]
struct Events {
    writers: Mutex<Writers>,
    came: Notify,
}

impl Events {
    fn take(&self, event: notify::Event) {
        let mut writers = self.writers.lock().unwrap_or_else(PoisonError::into_inner);
        match event.kind {
            _ if event.need_rescan() => *writers = Writers::default(),
            EventKind::Modify(ModifyKind::Data(_)) => writers.open.extend(event.paths),
            EventKind::Access(AccessKind::Close(AccessMode::Write))
            | EventKind::Modify(ModifyKind::Name(_))
            | EventKind::Remove(_) => {
                writers.open.retain(|path| !event.paths.contains(path));
                writers.closed.extend(event.paths);
            }
            EventKind::Access(_) => return, // as our own reading is
            _ => {}
        }
        self.came.notify_one();
    }
}

pub(crate) struct WatchedFolder {
    channel: ChannelName,
    folder: PathBuf,
    events: Arc<Events>,
    _watcher: Option<RecommendedWatcher>,
    /// The files that are not pushed yet: each one's stamp, and since when it has had that.
    settling: HashMap<PathBuf, (String, Instant)>,
    /// Those that cannot be pushed as they are, and have been told of.
    refused: HashMap<PathBuf, String>,
}

impl WatchedFolder {
    /// `None` if the channel has no such folder. It is made if need be.
    pub(crate) fn open(channel: &ChannelConfig) -> Option<Result<Self, ConfigError>> {
        let (folder, place) = channel.watch.as_ref()?;
        let made = std::fs::create_dir_all(folder)
            .and_then(|()| folder.read_dir())
            .and_then(|_| folder.canonicalize());
        let opened = made.map(|folder| Self::new(channel.name.clone(), folder));
        Some(opened.map_err(|error| {
            place.error(format_args!("cannot watch {}: {error}", folder.display()))
        }))
    }

    fn new(channel: ChannelName, folder: PathBuf) -> Self {
        let events = Arc::new(Events::default());
        let taker = Arc::clone(&events);
        let take =
            move |event: notify::Result<_>| event.into_iter().for_each(|event| taker.take(event));
        let watcher = notify::recommended_watcher(take).and_then(|mut watcher| {
            watcher.configure(notify::Config::default().with_follow_symlinks(false))?;
            watcher.watch(&folder, RecursiveMode::Recursive).map(|()| watcher)
        });
        let warn = |error: &_| tracing::warn!(%channel, "its folder is read only every {RESCAN:?}: {error}");
        let (_watcher, (settling, refused)) = (watcher.inspect_err(warn).ok(), Default::default());
        Self { channel, folder, events, _watcher, settling, refused }
    }

    pub(crate) async fn run(mut self, core: Arc<Core>) {
        let mut failing = false;
        loop {
            let result = self.scan(&core).await;
            if let (Err(error), false) = (&result, std::mem::replace(&mut failing, result.is_err()))
            {
                tracing::error!(channel = %self.channel, "cannot push from its folder, and will keep trying: {error}");
            }
            tokio::time::sleep(if failing { 2 * SETTLE } else { POLL }).await;
            if self.settling.is_empty() {
                let _ = tokio::time::timeout(RESCAN, self.events.came.notified()).await;
            }
        }
    }

    async fn scan(&mut self, core: &Core) -> Result<(), Refusal> {
        let (folder, channel) = (self.folder.clone(), self.channel.as_str());
        let listed = tokio::task::spawn_blocking(move || survey::list(&folder)).await;
        let (mut files, whole) = listed
            .map_err(io::Error::other)
            .flatten()
            .map_err(|error| Refusal::Invalid(error.to_string()))?;
        let mut pushed = core.store.watched_files(channel).await?;
        files.retain(|path, stamp| {
            path.to_str().and_then(|name| pushed.remove(name)).as_ref() != Some(stamp)
        });
        if whole && !pushed.is_empty() {
            core.store
                .forget_watched_files(channel, &pushed.into_keys().collect::<Vec<_>>())
                .await?;
        }
        self.refused.retain(|path, stamp| files.get(path) == Some(stamp));
        files.retain(|path, _| !self.refused.contains_key(path));
        self.settling.retain(|path, (stamp, _)| files.get(path) == Some(stamp));
        for (path, stamp) in files {
            self.settling.entry(path).or_insert((stamp, Instant::now()));
        }
        self.writers().closed.retain(|path| {
            path.strip_prefix(&self.folder).is_ok_and(|path| self.settling.contains_key(path))
        });

        let settled = self.settling.iter().filter(|(_, (_, since))| since.elapsed() >= SETTLE);
        let mut settled: Vec<_> =
            settled.map(|(path, (stamp, since))| (path.clone(), stamp.clone(), *since)).collect();
        settled.sort();
        for (path, stamp, since) in settled {
            self.offer(core, &path, stamp, since).await?;
        }
        Ok(())
    }

    fn writers(&self) -> std::sync::MutexGuard<'_, Writers> {
        self.events.writers.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Pushes a file unless it is still being written. It fails only with what may pass.
    async fn offer(
        &mut self,
        core: &Core,
        path: &Path,
        stamp: String,
        since: Instant,
    ) -> Result<(), Refusal> {
        let whole_path = self.folder.join(path);
        let file = match survey::open(&whole_path, &stamp) {
            Ok(Some(file)) if self.writers().have_finished(&whole_path, &file, since) => file,
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                self.refuse(
                    path,
                    stamp,
                    &format_args!("{error}; let the gateway read it, and touch it"),
                );
                return Ok(());
            }
            Ok(_) | Err(_) => return Ok(()),
        };
        match self.push(core, path, file, &stamp).await {
            Ok(()) => drop(self.settling.remove(path)),
            Err(error @ (Refusal::Busy(_) | Refusal::Store(_) | Refusal::UnknownChannel(_))) => {
                return Err(error);
            }
            Err(error) => self.refuse(path, stamp, &error),
        }
        Ok(())
    }

    fn refuse(&mut self, path: &Path, stamp: String, cause: &dyn fmt::Display) {
        let name = printable(&path.to_string_lossy());
        tracing::warn!(channel = %self.channel, "{name} in its folder is not pushed: {cause}");
        self.settling.remove(path);
        self.refused.insert(path.into(), stamp);
    }

    async fn push(&self, core: &Core, path: &Path, file: File, stamp: &str) -> Result<(), Refusal> {
        let invalid = |cause: &dyn fmt::Display| Refusal::Invalid(cause.to_string());
        let name = path.to_str().ok_or_else(|| invalid(&"the name is not UTF-8; rename it"))?;
        let name: FileName = name.parse().map_err(|error| invalid(&error))?;
        let submission = Submission {
            stamp: Some(stamp.into()),
            size: file.metadata().ok().map(|metadata| metadata.len()),
            ..Submission::new(Target::channel(self.channel.as_str()), name)
        };
        let reader = tokio::fs::File::from_std(file.try_clone().map_err(|error| invalid(&error))?);
        let unchanged = stream::once(async {
            match survey::stamp(&file.metadata()?) == stamp {
                true => Ok(bytes::Bytes::new()),
                false => Err(io::Error::other("the file changed while it was read")),
            }
        });
        core.accept(submission, ReaderStream::with_capacity(reader, 256 << 10).chain(unchanged))
            .await
            .map(drop)
    }
}
