//! Keeps the tuner to what an announcement says, as that changes.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use chrono::Utc;
use tokio::sync::mpsc;
use tokio::time::sleep;
use url::Url;

use super::tuner::{Message, Patron, Tuner};
use super::{ClientError, ClientOptions, Listening};
use crate::flute::disk::DiskFile;
use crate::net::{http_client, sleep_until};
use crate::proto::flute::receiver::Received;
use crate::proto::flute::storage::RangeReader;
use crate::proto::limits;
use crate::proto::mbms::directory::Directory;
use crate::proto::text::printable;
use crate::proto::time::Time;

const FILE_INTERVAL: Duration = Duration::from_secs(1);
const URL_INTERVAL: Duration = Duration::from_secs(30);

/// Where announcements come from.
pub(super) enum Herald {
    /// With the time and size that it had when last read.
    File(PathBuf, Option<(SystemTime, u64)>),
    Url(Url, reqwest::Client, Option<(String, String)>),
    Session(mpsc::Receiver<Received<DiskFile>>),
}

/// A location, a Content-Type and the bytes.
type Document = (String, String, Vec<u8>);

impl Herald {
    pub(super) fn at(url: Url, options: &ClientOptions) -> Result<Self, ClientError> {
        let http = http_client::for_gateway(&url, options.ca_file.as_deref());
        Ok(Self::Url(url, http.map_err(ClientError::new)?, options.credentials.clone()))
    }

    /// What there is to be had now, unless that is known to be nothing new.
    async fn fetch(&mut self) -> Result<Option<Document>, String> {
        match self {
            Self::File(path, seen) => {
                let read = read_if_changed(path, seen)
                    .map_err(|error| format!("{}: {error}", path.display()))?;
                Ok(read.map(|bytes| (path.display().to_string(), String::new(), bytes)))
            }
            Self::Url(url, http, credentials) => {
                let name = url.origin().ascii_serialization() + url.path();
                let mut request = http.get(url.clone()).timeout(URL_INTERVAL);
                if let Some((account, secret)) = credentials {
                    request = request.basic_auth(account, Some(secret));
                }
                let response = request
                    .send()
                    .await
                    .map_err(|e| format!("{name}: {}", http_client::cause(&e)))?;
                if !response.status().is_success() {
                    return Err(format!("{name}: {}", http_client::refusal(response).await));
                }
                let content_type =
                    http_client::header(&response, "content-type").unwrap_or_default();
                Ok(Some((
                    name,
                    content_type,
                    http_client::body_within(response, &limits::ANNOUNCEMENT_SIZE).await?,
                )))
            }
            Self::Session(_) => Ok(None),
        }
    }

    async fn next(&mut self) -> Result<Option<Document>, String> {
        match self {
            Self::File(..) => sleep(FILE_INTERVAL).await,
            Self::Url(..) => sleep(URL_INTERVAL).await,
            Self::Session(files) => {
                let Some(Received { file, content, len, .. }) = files.recv().await else {
                    return std::future::pending().await;
                };
                let mut bytes = Vec::new();
                let read =
                    RangeReader(&*content, 0..len.min(limits::ANNOUNCEMENT_SIZE.get() as u64 + 1))
                        .read_to_end(&mut bytes);
                read.map_err(|error| format!("{}: {error}", file.location))?;
                return Ok(Some((file.location, file.content_type.unwrap_or_default(), bytes)));
            }
        }
        self.fetch().await
    }
}

fn read_if_changed(
    path: &Path,
    seen: &mut Option<(SystemTime, u64)>,
) -> std::io::Result<Option<Vec<u8>>> {
    let metadata = path.metadata()?;
    let (stamp, mut bytes) = ((metadata.modified()?, metadata.len()), Vec::new());
    if !metadata.is_file() {
        return Err(std::io::Error::other("an announcement must be a regular file"));
    } else if seen.replace(stamp) == Some(stamp) {
        return Ok(None);
    }
    std::fs::File::open(path)?
        .take(limits::ANNOUNCEMENT_SIZE.get() as u64 + 1)
        .read_to_end(&mut bytes)?;
    Ok(Some(bytes))
}

pub(super) struct Follower {
    herald: Herald,
    tuner: Arc<Tuner>,
    patron: Patron,
    directory: Directory,
    /// What is wrong at present, so that each fault is told once.
    faults: Vec<String>,
}

impl Follower {
    /// Tunes to what the announcement says at once, if it is a file or a URL.
    pub(super) async fn start(
        herald: Herald,
        tuner: Arc<Tuner>,
        patron: Patron,
    ) -> Result<(Self, Vec<Listening>), ClientError> {
        let mut this =
            Self { herald, tuner, patron, directory: Directory::default(), faults: Vec::new() };
        let Some(document) = this.herald.fetch().await.map_err(ClientError)? else {
            return Ok((this, Vec::new()));
        };
        this.take(&document).map_err(ClientError)?;
        let listening = this.retune(None);
        let may_change = this
            .directory
            .next_change(Utc::now())
            .is_some_and(|at| at < Utc::now() + chrono::Days::new(366));
        if listening.is_empty() && matches!(this.herald, Herald::File(..)) && !may_change {
            let why = this
                .faults
                .first()
                .map_or("it announces no service that is valid now; if it has been edited, see that no boundary or header is indented, and that no blank line is between headers", |fault| fault);
            return Err(ClientError(printable(&format!("{}: {why}", document.0))));
        }
        Ok((this, listening))
    }

    pub(super) async fn follow(mut self) {
        loop {
            let change = self.directory.next_change(Utc::now()).unwrap_or(Time::MAX_UTC);
            let fault = tokio::select! {
                () = sleep_until(change) => None,
                next = self.herald.next() => match next {
                    Ok(None) => continue,
                    Ok(Some(document)) => self.take(&document).err(),
                    Err(fault) => Some(fault),
                },
            };
            for listening in self.retune(fault) {
                let _ = self.tuner.messages().send(Message::Tuned(listening)).await; // the client may be gone
            }
        }
    }

    fn take(&mut self, (location, content_type, bytes): &Document) -> Result<(), String> {
        let taken = self.directory.take(location, content_type, bytes);
        taken.map_err(|error| format!("{location} is not a usable announcement: {error}"))
    }

    fn retune(&mut self, fault: Option<String>) -> Vec<Listening> {
        let (services, mut faults) = self.directory.services(Utc::now());
        let tuned = self.tuner.tune_some(&self.patron, services);
        faults.extend(tuned.errors.iter().map(ToString::to_string).chain(fault));
        for fault in faults.iter().filter(|fault| !self.faults.contains(fault)).take(20) {
            let _ = self.tuner.messages().try_send(Message::Warning(printable(fault)));
        }
        self.faults = faults;
        tuned.new
    }
}
