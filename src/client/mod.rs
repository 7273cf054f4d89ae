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

mod bcast;
mod capture;
mod care;
mod cell;
mod deliver;
mod folder;
mod follower;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod intake;
mod ledger;
mod membership;
mod naming;
mod options;
mod parts;
mod recent;
mod registrar;
mod source;
mod summary;
mod tuner;
mod unicast;

use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};
use url::Url;

use crate::flute::reception::Output;
use crate::net::Hosts;
use crate::proto::flute::receiver;
pub use crate::proto::flute::receiver::Progress;
use crate::proto::limits::Lookout;
pub use bcast::BcastError;

use care::Desk;
pub use cell::Modem;
use deliver::Deliverer;
pub use deliver::Delivery;
use folder::Folder;
use follower::{Follower, Herald};
use intake::Delivering;
use ledger::Ledger;
use membership::Membership;
pub use options::{ClientOptions, Responder};
use registrar::{Identities, RegisterError, Registrar};
use source::Source;
pub use summary::{Incomplete, Summary};
pub use tuner::Listening;
use tuner::{Message, Patron, Tuner};
pub use unicast::Mms;
use unicast::{Terminal, Trust};

/// So many announcements may wait to be read.
const ANNOUNCEMENTS: usize = 4096;
/// How long the last reports may take when the client finishes.
const FAREWELL: Duration = Duration::from_secs(5);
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
    /// An announcement or a renewed registration has added a session.
    Tuned(Listening),
    /// Something else that a person should hear of. The client carries on.
    Warning(String),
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
    /// Each with the task that renews it.
    memberships: Vec<(Arc<Membership>, AbortHandle)>,
    bcast_patrons: Vec<Patron>,
    modem: Option<Modem>,
    terminal: Arc<Terminal>,
    tasks: JoinSet<()>,
    sources: usize,
    summary: Summary,
    lookout: Lookout,
}

impl Client {
    /// Opens the output folder, which no other client may be using.
    pub fn new(options: ClientOptions) -> Result<Self, ClientError> {
        let unusable =
            |error| ClientError(format!("cannot deliver into {}: {error}", options.out.display()));
        let lookout = Lookout::new();
        let folder = Folder::open(&options.out).map_err(unusable)?;
        let identities =
            Identities::open(folder.state().join("identities.json")).map_err(unusable)?;
        let (sender, messages) = mpsc::channel(QUEUE);
        let hosts: Vec<_> = options
            .whitelist
            .iter()
            .filter(|entry| {
                !entry.starts_with('+') && entry.parse::<crate::proto::sip::Aor>().is_err()
            })
            .cloned()
            .collect();
        let whitelist = Hosts::new(&hosts).map_err(ClientError::new)?;
        let terminal =
            Terminal::new(&options, Trust::new(&options)?, sender.clone(), folder.unfinished());
        let desk = Desk {
            messages: sender,
            one_way: options.one_way,
            folder: folder.state(),
            ca_file: options.ca_file.clone(),
            whitelist: whitelist.clone(),
            receipts: Ledger::open(folder.state().join("delivered")).map_err(unusable)?.into(),
            reporters: Default::default(),
        };
        Ok(Self {
            tuner: Arc::new(Tuner::new(&options, whitelist, folder.unfinished.clone(), desk)),
            messages,
            deliverer: Arc::new(Mutex::new(Deliverer::new(folder, options.applications.clone()))),
            delivering: None,
            identities: Arc::new(identities.into()),
            memberships: Vec::new(),
            bcast_patrons: Vec::new(),
            modem: None,
            terminal: terminal.into(),
            tasks: JoinSet::new(),
            sources: 0,
            summary: Summary::default(),
            lookout,
            options,
        })
    }

    /// Adds a source: a channel's URI; a `flute://`, `announce://`, `cbsp://`, `wsp://`, `smpp://`,
    /// `ota-http://` or `sip:` URI; the URL of an announcement; or the path of an SDP file, an
    /// announcement file or a capture.
    ///
    /// When this returns, the sessions that it lists have been joined, as far as their schedules
    /// have them on the air. A capture has none.
    pub async fn listen(&mut self, source: &str) -> Result<Vec<Listening>, ClientError> {
        let patron = self.new_patron();
        match Source::open(source)? {
            Source::Sessions(sessions) => {
                let services = sessions.into_iter().map(Into::into).collect();
                self.tuner.tune(&patron, services).map_err(ClientError::new)
            }
            Source::Capture(path, file) => {
                self.tuner.replay(path, file).map(|()| Vec::new()).map_err(ClientError::new)
            }
            Source::Controller(controller) => {
                self.stand_in(controller).map(|listening| vec![listening])
            }
            Source::Unicast(url) => self.open_unicast(&url).map(|listening| vec![listening]),
            Source::Sip => self.open_sip(source).await.map(|listening| vec![listening]),
            Source::Channel(url) => self.join(url, patron).await.map_err(|(_, message)| message),
            Source::AnnouncementFile(path) => self.follow(Herald::File(path, None)).await,
            Source::AnnouncementUrl(url) => self.follow(Herald::at(url, &self.options)?).await,
            Source::AnnouncementSession(tuning) => {
                let (announcements, files) = mpsc::channel(ANNOUNCEMENTS);
                let patron = Patron { announcements: Some(announcements), ..patron };
                let listening =
                    self.tuner.tune(&patron, vec![tuning.into()]).map_err(ClientError::new)?;
                self.follow(Herald::Session(files)).await.map(|_| listening)
            }
        }
    }

    fn new_patron(&mut self) -> Patron {
        if self.sources == 0 {
            let tuner = Arc::clone(&self.tuner);
            self.tasks.spawn(async move {
                tokio::join!(tuner.keep_windows(), tuner.watch_interfaces());
            });
        }
        self.sources += 1;
        Patron { number: self.sources, ..Patron::default() }
    }

    async fn follow(&mut self, herald: Herald) -> Result<Vec<Listening>, ClientError> {
        let (follower, listening) =
            Follower::start(herald, Arc::clone(&self.tuner), self.new_patron()).await?;
        self.tasks.spawn(follower.follow());
        Ok(listening)
    }

    /// An error comes with its words for the user.
    async fn join(
        &mut self,
        url: Url,
        patron: Patron,
    ) -> Result<Vec<Listening>, (RegisterError, ClientError)> {
        let registrar = Registrar::new(url, &self.options).map_err(|error| {
            let message = ClientError::new(&error);
            (error, message)
        })?;
        let membership = Arc::new(Membership {
            patron: Patron { login: Some(Arc::clone(&registrar.login)), ..patron },
            registrar,
            identities: Arc::clone(&self.identities),
            tuner: Arc::clone(&self.tuner),
            terminal: Arc::clone(&self.terminal),
            may_call: !self.options.one_way,
        });
        match membership.join().await {
            Ok((listening, interval)) => {
                let kept = Arc::clone(&membership);
                let renewal = self.tasks.spawn(async move { kept.keep(interval).await });
                self.memberships.push((membership, renewal));
                Ok(listening)
            }
            Err(error) => {
                if matches!(error, RegisterError::NoBearer(_) | RegisterError::CannotListen(_)) {
                    // Or it would be waited for as a member.
                    let _ = self.leave_unless_shared(&membership).await;
                }
                let message = membership.error(&error);
                Err((error, message))
            }
        }
    }

    async fn leave_unless_shared(&self, membership: &Membership) -> Result<(), ClientError> {
        let channel = membership.registrar.login.channel.to_string();
        match self.memberships.iter().any(|(other, _)| other.registrar.login.channel.is(&channel)) {
            true => Ok(()),
            false => membership.leave().await,
        }
    }

    /// Waits for the next event; `None` once every source has ended. A push takes its name only
    /// inside this call. It is safe to drop the future, as in `select!`.
    pub async fn next(&mut self) -> Option<Event> {
        loop {
            let event = if self.delivering.is_some() {
                self.end_delivery().await
            } else if let Some(warning) = self.lookout.poll(std::time::Instant::now()) {
                Some(Event::Warning(warning))
            } else if self.tuner.is_running() {
                match tokio::time::timeout(Lookout::INTERVAL, self.messages.recv()).await {
                    Ok(message) => self.handle(message?),
                    Err(_) => None,
                }
            } else {
                let message = self.messages.try_recv().ok()?;
                self.handle(message)
            };
            if event.is_some() {
                return event;
            }
        }
    }

    /// Some of the files that are arriving now.
    pub fn progress(&self) -> Vec<Progress> {
        self.tuner.activity().into_iter().flat_map(|activity| activity.files).collect()
    }

    /// How many datagrams the sources now open have brought, as of a moment ago.
    pub fn packets(&self) -> u64 {
        self.tuner
            .activity()
            .iter()
            .map(|activity| activity.packets)
            .chain(self.modem.as_ref().map(Modem::units))
            .chain([self.terminal.heard()])
            .sum()
    }

    /// Stops listening. [`Self::next`] still gives what had arrived, and then `None`.
    pub fn stop(&mut self) {
        self.tasks.abort_all();
        self.terminal.closing.cancel();
        self.tuner.stop();
    }

    /// Leaves every channel. Otherwise the client stays a member until its registration expires.
    pub async fn deregister(&mut self) -> Result<(), ClientError> {
        self.memberships.iter().for_each(|(_, renewal)| renewal.abort());
        let mut result = Ok(());
        for (membership, _) in self.memberships.drain(..) {
            result = result.and(membership.leave().await);
        }
        result
    }

    /// Stops, sends the reports that are still owed, and sums up.
    /// Files that [`Self::next`] has not given out are discarded.
    pub async fn finish(mut self) -> Summary {
        self.stop();
        self.end_delivery().await;
        while self.tuner.is_running() {
            match self.messages.recv().await {
                Some(Message::Output(Output::Event(receiver::Event::Received(_)))) => {
                    self.summary.pass_over("files that came after the end", 1);
                }
                Some(Message::Arrived(_)) => {
                    self.summary.pass_over("files that came after the end", 1)
                }
                Some(message) => drop(self.handle(message)),
                None => break,
            }
        }
        self.tuner.unsubscribe_all();
        self.tuner.desk.reporters.close();
        // Those that are dropped here are turned down, so that their gateways keep them.
        self.messages.close();
        while self.messages.try_recv().is_ok() {}
        self.terminal.tasks.close();
        let farewells =
            async { tokio::join!(self.tuner.desk.reporters.wait(), self.terminal.tasks.wait()) };
        let _ = tokio::time::timeout(FAREWELL, farewells).await;
        self.terminal.sum_up(&mut self.summary);
        self.modem.iter().for_each(|modem| modem.sum_up(&mut self.summary));
        std::mem::take(&mut self.summary)
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.stop();
        self.tuner.unsubscribe_all();
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("options", &self.options).finish_non_exhaustive()
    }
}
