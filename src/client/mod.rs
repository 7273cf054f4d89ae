//! The push client: it registers, listens, and delivers each push into a folder.
//!
//! ```no_run
//! use pushcast::client::{Client, ClientOptions, Event};
//!
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let mut client = Client::new(ClientOptions::new("inbox"))?;
//! client.listen("http://127.0.0.1:8080/channels/news").await?;
//! while let Some(event) = client.next().await {
//!     if let Event::Delivered(push) = event {
//!         println!("{}", push.path.display());
//!     }
//! }
//! # Ok(())
//! # }
//! ```

mod capture;
mod deliver;
mod folder;
mod ledger;
mod membership;
mod naming;
mod options;
mod recent;
mod registrar;
mod source;
mod summary;
mod tuner;

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::{JoinHandle, JoinSet};

use crate::flute::disk::DiskFile;
use crate::flute::reception::Output;
pub use crate::proto::flute::receiver::Progress;
use crate::proto::flute::{SessionId, Toi, receiver};
pub use deliver::Delivery;
use deliver::{Deliverer, Withheld};
use folder::Folder;
use membership::Membership;
pub use options::ClientOptions;
use registrar::{Identities, Registrar};
use source::Source;
pub use summary::{Incomplete, Summary};
pub use tuner::Listening;
use tuner::{Message, Tuner};

/// So many verified files may wait for [`Client::next`] before reception does.
const QUEUE: usize = 32_768;

/// Why a client could not start or listen. The message says what to check.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ClientError(String);

impl ClientError {
    fn new(cause: impl fmt::Display) -> Self {
        Self(cause.to_string())
    }
}

/// Something that happened while listening.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// A push lies in the folder.
    Delivered(Delivery),
    /// A file could not be delivered. If it is sent again, it may yet be.
    Failed(Incomplete),
    /// A session's FDT had expired when it came, so one side's clock is probably wrong. See
    /// [`ClientOptions::ignore_expiry`].
    #[non_exhaustive]
    Expired {
        /// The session, in words.
        session: String,
        /// How long before.
        by: Duration,
    },
    /// Something else that a person should hear of. The client carries on.
    Warning(String),
}

struct Delivering {
    object: (SessionId, Toi),
    location: String,
    task: JoinHandle<Result<Delivery, Withheld>>,
}

/// Listens to any number of sources. It needs a tokio runtime. Dropping it stops it.
pub struct Client {
    options: ClientOptions,
    tuner: Arc<Tuner>,
    messages: mpsc::Receiver<Message>,
    deliverer: Arc<Mutex<Deliverer>>,
    /// A delivery under way; kept here so that [`Self::next`] can be dropped.
    delivering: Option<Delivering>,
    identities: Arc<tokio::sync::Mutex<Identities>>,
    memberships: Vec<Arc<Membership>>,
    renewals: JoinSet<()>,
    sources: usize,
    summary: Summary,
}

impl Client {
    /// Opens the output folder, which no other client may be using.
    pub fn new(options: ClientOptions) -> Result<Self, ClientError> {
        let unusable =
            |error| ClientError(format!("cannot deliver into {}: {error}", options.out.display()));
        let folder = Folder::open(&options.out).map_err(unusable)?;
        let identities =
            Identities::open(folder.state().join("identities.json")).map_err(unusable)?;
        let (sender, messages) = mpsc::channel(QUEUE);
        Ok(Self {
            tuner: Arc::new(Tuner::new(
                options.receiver(),
                options.interface.clone(),
                folder.unfinished(),
                sender,
            )),
            messages,
            deliverer: Arc::new(Mutex::new(Deliverer::new(folder, options.applications.clone()))),
            delivering: None,
            identities: Arc::new(identities.into()),
            memberships: Vec::new(),
            renewals: JoinSet::new(),
            sources: 0,
            summary: Summary::default(),
            options,
        })
    }

    /// Adds a source: a channel's URI, a `flute://` URI, or the path of an SDP file or a capture.
    ///
    /// When this returns, the sessions that it lists have been joined. A capture has none.
    pub async fn listen(&mut self, source: &str) -> Result<Vec<Listening>, ClientError> {
        self.sources += 1;
        match Source::open(source)? {
            Source::Sessions(sessions) => {
                self.tuner.tune(self.sources, &sessions, None).map_err(ClientError::new)
            }
            Source::Capture(path, file) => {
                self.tuner.replay(path, file).map(|()| Vec::new()).map_err(ClientError::new)
            }
            Source::Channel(url) => {
                let membership = Arc::new(Membership {
                    registrar: Registrar::new(url, &self.options).map_err(ClientError::new)?,
                    identities: Arc::clone(&self.identities),
                    tuner: Arc::clone(&self.tuner),
                    source: self.sources,
                });
                let (listening, interval) = membership.join().await?;
                self.memberships.push(Arc::clone(&membership));
                self.renewals.spawn(async move { membership.keep(interval).await });
                Ok(listening)
            }
        }
    }

    /// Waits for the next event; `None` once every source has ended. A push takes its name only
    /// inside this call. It is safe to drop the future, as in `select!`.
    pub async fn next(&mut self) -> Option<Event> {
        loop {
            let event = if self.delivering.is_some() {
                self.end_delivery().await
            } else if self.tuner.is_running() {
                let message = self.messages.recv().await?;
                self.handle(message)
            } else {
                return None;
            };
            if event.is_some() {
                return event;
            }
        }
    }

    fn handle(&mut self, message: Message) -> Option<Event> {
        match message {
            Message::Output(Output::Event(event)) => return self.handle_event(event),
            Message::Warning(warning) => return Some(Event::Warning(warning)),
            Message::Dropped(count) => self.summary.dropped_by_host += count,
            Message::Output(Output::Ended(ending)) => {
                let error = ending.error.clone();
                self.tuner.note_ending();
                self.summary.add_ending(ending);
                return error.map(Event::Warning);
            }
        }
        None
    }

    fn handle_event(&mut self, event: receiver::Event<DiskFile>) -> Option<Event> {
        match event {
            receiver::Event::Failed(incomplete) => return Some(Event::Failed(incomplete.into())),
            receiver::Event::Expired(session, by) => {
                return Some(Event::Expired { session: session.to_string(), by });
            }
            receiver::Event::Abandoned(incomplete) => {
                self.summary.add_incomplete(incomplete.into())
            }
            receiver::Event::Received(received) => {
                let (deliverer, location) =
                    (Arc::clone(&self.deliverer), received.file.location.clone());
                let (object, channel) =
                    ((received.session, received.toi), self.tuner.channel_of(&received.session));
                let deliver = move || {
                    deliverer
                        .lock()
                        .unwrap_or_else(PoisonError::into_inner)
                        .deliver(*received, channel)
                };
                self.delivering = Some(Delivering {
                    object,
                    location,
                    task: tokio::task::spawn_blocking(deliver),
                });
            }
        }
        None
    }

    async fn end_delivery(&mut self) -> Option<Event> {
        let result = (&mut self.delivering.as_mut()?.task).await;
        let Delivering { object: (session, toi), location: name, .. } = self.delivering.take()?;
        match result.unwrap_or_else(|error| Err(Withheld::Failed(error.into()))) {
            Ok(delivery) => {
                self.summary.add_delivery(&delivery);
                return Some(Event::Delivered(delivery));
            }
            Err(Withheld::Failed(error)) => {
                let incomplete =
                    Incomplete { name, reason: format!("it cannot be stored: {error}") };
                self.summary.withdraw(&incomplete.name);
                self.summary.add_incomplete(incomplete.clone());
                self.tuner.take_back(session, toi);
                return Some(Event::Failed(incomplete));
            }
            Err(Withheld::Repeat) => self.summary.pass_over("pushes that had come before", 1),
            Err(Withheld::OtherApplication) => {
                self.summary.pass_over("pushes for other applications", 1)
            }
        }
        None
    }

    /// Some of the files that are arriving now.
    pub fn progress(&self) -> Vec<Progress> {
        self.tuner.activity().into_iter().flat_map(|activity| activity.files).collect()
    }

    /// How many datagrams the sources now open have brought, as of a moment ago.
    pub fn packets(&self) -> u64 {
        self.tuner.activity().iter().map(|activity| activity.packets).sum()
    }

    /// Stops listening. [`Self::next`] still gives what had arrived, and then `None`.
    pub fn stop(&mut self) {
        self.renewals.abort_all();
        self.tuner.stop();
    }

    /// Leaves every channel. Otherwise the client stays a member until its registration expires.
    pub async fn deregister(&mut self) -> Result<(), ClientError> {
        self.renewals.shutdown().await;
        let mut result = Ok(());
        for membership in self.memberships.drain(..) {
            result = result.and(membership.leave().await);
        }
        result
    }

    /// Stops, and sums up. Files that [`Self::next`] has not given out are discarded.
    pub async fn finish(mut self) -> Summary {
        self.stop();
        self.end_delivery().await;
        while self.tuner.is_running() {
            match self.messages.recv().await {
                Some(Message::Output(Output::Event(receiver::Event::Received(_)))) => {
                    self.summary.pass_over("files that came after the end", 1);
                }
                Some(message) => drop(self.handle(message)),
                None => break,
            }
        }
        std::mem::take(&mut self.summary)
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.stop();
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("options", &self.options).finish_non_exhaustive()
    }
}
