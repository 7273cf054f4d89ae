//! Asks the gateway what it has sent, so that even a file of which nothing came is fetched.

use std::time::Instant;

use reqwest::{Method, StatusCode, header};

use super::repair::Mender;
use super::reports::{Fate, Source};
use super::server::{Failure, send};
use crate::net::{self, http_client};
use crate::proto::flute::fdt::{FdtInstance, File};
use crate::proto::flute::{Filter, SessionId, Toi, Tuning};
use crate::proto::limits;
use crate::proto::mbms::procedures::CatchUp;
use crate::proto::mbms::report::FileReport;

impl Mender {
    /// Moves `cursor` past all that is dealt with. What is not comes up again the next time.
    pub(super) async fn catch_up(&self, uri: &str, cursor: &mut u64) {
        let Tuning { destination, filter: Filter { tsi: Some(tsi), source } } = self.service.tuning
        else {
            return;
        };
        let session =
            SessionId { tsi, source: source.unwrap_or(SessionId::ANY_SOURCE), destination };
        loop {
            let as_of = Instant::now();
            let Some((files, next)) = self.missed(uri, *cursor).await else {
                return;
            };
            let is_last = files.is_empty() || next == *cursor;
            for (toi, file) in files {
                if self.make_good(session, toi, file, as_of).await.is_err() {
                    return;
                }
            }
            *cursor = next;
            if is_last {
                return;
            }
        }
    }

    /// `None` if the gateway does not say; the renewal of the registration tells the user why.
    async fn missed(&self, uri: &str, after: u64) -> Option<(Vec<(Toi, File)>, u64)> {
        // So that thousands of members do not each hold a connection between two questions.
        let request = self
            .server
            .request(Method::GET, &format!("{uri}?after={after}"))
            .header(header::CONNECTION, "close");
        let response = send(request).await.ok()?;
        let next = http_client::header(&response, CatchUp::NEXT)?.parse().ok()?;
        if response.status() == StatusCode::NO_CONTENT {
            return Some((Vec::new(), next));
        }
        let (instance, _unusable) = FdtInstance::read(
            &http_client::body_within(response, &limits::ANSWER_SIZE).await.ok()?,
        )
        .ok()?;
        Some((instance.files, next))
    }

    async fn make_good(
        &self,
        session: SessionId,
        toi: Toi,
        file: File,
        as_of: Instant,
    ) -> Result<(), Failure> {
        if self.desk.has(&file) {
            // Its report may be on the way, or may have been lost with an earlier run.
            let report = FileReport::new(&file, true);
            let _ = self.fates.try_send(Fate { session, report, source: Source::Memory });
            return Ok(());
        }
        let adopted = self
            .reception
            .ask(move |receiver| receiver.adopt(session, toi, file, as_of, net::now()));
        let Some(lack) = adopted.await.flatten() else {
            return Ok(());
        };
        match self.repair(&lack).await {
            Err(failure @ Failure::Lasting(_)) => {
                self.give_up(&lack, &failure);
                Ok(())
            }
            result => result,
        }
    }
}
