//! What a client does for one session after the broadcast: it repairs what it lacks, asks what it
//! has missed altogether, and reports (TS 26.346 §9).

mod catch_up;
mod repair;
mod reports;
mod room;
mod server;

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::mpsc;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use super::ledger::Ledger;
use super::recent;
use super::tuner::Message;
use crate::flute::reception::Remote;
use crate::net::Hosts;
use crate::proto::flute::SessionId;
use crate::proto::flute::fdt::File;
use crate::proto::flute::receiver::Lack;
use crate::proto::mbms::directory::Service;
use crate::proto::mbms::report::FileReport;
use crate::proto::text::printable;
use repair::Mender;
pub(super) use reports::Source;
use reports::{Fate, Reporter};
pub(super) use server::Login;
use server::Server;

/// So many files may wait for repair, and as many to be reported.
const QUEUE: usize = 65_536;

/// What the sessions of one client share.
pub(super) struct Desk {
    pub(super) messages: mpsc::Sender<Message>,
    /// There is no return path, so nothing is asked and nothing reported.
    pub(super) one_way: bool,
    /// On the disk that files go to.
    pub(super) folder: PathBuf,
    pub(super) ca_file: Option<PathBuf>,
    pub(super) whitelist: Hosts,
    /// The pushes that have been delivered, in this run or an earlier one, and so need no repair.
    pub(super) receipts: Mutex<Ledger>,
    pub(super) reporters: TaskTracker,
}

impl Desk {
    fn receipts(&self) -> MutexGuard<'_, Ledger> {
        self.receipts.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn has(&self, file: &File) -> bool {
        file.push_id.as_deref().is_some_and(|id| self.receipts().contains(recent::key(id)))
    }

    fn warn(&self, warning: impl std::fmt::Display) {
        let _ = self.messages.try_send(Message::Warning(printable(&warning.to_string())));
    }
}

/// Dropping it ends its repairs, and has what is left to report sent at once.
pub(super) struct Care {
    desk: Arc<Desk>,
    lacks: mpsc::Sender<Lack>,
    fates: mpsc::Sender<Fate>,
    _stop: DropGuard,
}

impl Care {
    /// `None` if the service has no procedures, or they cannot be followed.
    pub(super) fn start(
        desk: &Arc<Desk>,
        service: &Service,
        login: Option<Arc<Login>>,
        reception: Remote,
    ) -> Option<Arc<Self>> {
        let server = Server::new(desk, service, login).map_err(|error| desk.warn(error)).ok()??;
        let ((lacks, lacking), (fates, to_report)) = (mpsc::channel(QUEUE), mpsc::channel(QUEUE));
        let (server, stop) = (Arc::new(server), CancellationToken::new());
        if let Some(reporting) = service.procedures.reports.clone() {
            let reporter =
                Reporter::new(Arc::clone(desk), Arc::clone(&server), reporting, service.id.clone());
            desk.reporters.spawn(reporter.run(to_report, stop.clone()));
        }
        let mender = Mender {
            desk: Arc::clone(desk),
            server,
            reception,
            service: service.clone(),
            fates: fates.clone(),
            cramped: Mutex::default(),
        };
        tokio::spawn(stop.clone().run_until_cancelled_owned(mender.run(lacking)));
        Some(Arc::new(Self { desk: Arc::clone(desk), lacks, fates, _stop: stop.drop_guard() }))
    }

    pub(super) fn note_lack(&self, lack: Lack) {
        let _ = self.lacks.try_send(lack); // a member hears of it again when it catches up
    }

    /// A whole file has been `delivered`, or else turned down.
    pub(super) fn note_file(
        &self,
        session: SessionId,
        file: &File,
        delivered: bool,
        source: Source,
    ) {
        if let Some(id) = file.push_id.as_deref().filter(|_| delivered && !self.desk.has(file)) {
            let _ = self.desk.receipts().insert(recent::key(id)); // at worst it is fetched again
        }
        let _ =
            self.fates.try_send(Fate { session, report: FileReport::new(file, delivered), source });
    }
}
