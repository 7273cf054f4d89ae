//! Sends reception reports, many files to a request (TS 26.346 §9.4).

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use reqwest::{Method, header};
use tokio::sync::mpsc;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::Desk;
use super::server::{Failure, Server, send};
use crate::proto::flute::SessionId;
use crate::proto::mbms::procedures::{ReportType, Reporting};
use crate::proto::mbms::report::{self, FileReport, Report, Statistics};

/// Files in one request. With the longest names, and each twice, they make under 1 MiB.
const BATCH: usize = 100;
const MAX_RETRY: Duration = Duration::from_secs(30);

/// What became of one file.
pub(super) struct Fate {
    pub(super) session: SessionId,
    pub(super) report: FileReport,
    pub(super) source: Source,
}

#[derive(Clone, Copy, PartialEq)]
pub(in crate::client) enum Source {
    Broadcast,
    Repair,
    /// It was reported before, or should have been, and counts in no statistics.
    Memory,
}

pub(super) struct Reporter {
    desk: Arc<Desk>,
    server: Arc<Server>,
    reporting: Reporting,
    service: Option<String>,
    /// Whether this client is among those that send statistics.
    is_sampled: bool,
}

impl Reporter {
    pub(super) fn new(
        desk: Arc<Desk>,
        server: Arc<Server>,
        reporting: Reporting,
        service: Option<String>,
    ) -> Self {
        Self {
            is_sampled: 100.0 * fastrand::f64() < reporting.sample,
            desk,
            server,
            reporting,
            service,
        }
    }

    /// Once `stop` fires nothing waits, and nothing is tried twice.
    pub(super) async fn run(self, mut fates: mpsc::Receiver<Fate>, stop: CancellationToken) {
        let mut batch = Vec::new();
        while fates.recv_many(&mut batch, BATCH).await > 0 {
            stop.run_until_cancelled(sleep(self.reporting.procedure.back_off(fastrand::f64())))
                .await;
            for _ in 0..=fates.len() / BATCH + 1 {
                batch
                    .extend(std::iter::from_fn(|| fates.try_recv().ok()).take(BATCH - batch.len()));
                self.insist(&self.documents(&std::mem::take(&mut batch)), &stop).await;
            }
        }
    }

    /// A statistical report judges before repair, and an acknowledgement after it. Our own gateway
    /// is told both, whichever it asked for, or it could not say who failed and who has the file.
    fn documents(&self, fates: &[Fate]) -> Vec<String> {
        let (kind, knows_us) = (self.reporting.kind, self.server.knows_us);
        let mut sessions = BTreeMap::<SessionId, (Report, Report)>::new();
        for Fate { session, report, source } in fates {
            let (statistical, acknowledgement) = sessions.entry(*session).or_default();
            let broadcast = FileReport {
                received: report.received && *source == Source::Broadcast,
                ..report.clone()
            };
            let is_counted =
                kind != ReportType::RAck && *source != Source::Memory && self.is_sampled;
            if is_counted {
                let Statistics { received, lost } = statistical.statistics.get_or_insert_default();
                *(if broadcast.received { received } else { lost }) += 1;
            }
            let is_listed = is_counted
                && (kind == ReportType::StaRAll || kind == ReportType::StaR && broadcast.received);
            let is_owed = kind != ReportType::StaROnly && knows_us;
            if report.received
                && (kind == ReportType::RAck || is_owed && !(is_listed && broadcast.received))
            {
                acknowledgement.files.push(report.clone());
            }
            if is_listed || is_owed && !report.received {
                statistical.files.push(broadcast);
            }
        }
        let client_id = self.server.identity().map(|identity| identity.id);
        let written = sessions.into_iter().flat_map(|(session, (first, second))| {
            let (client_id, name) = (&client_id, format!("{}:{}", session.source, session.tsi));
            let reports = [first, second].into_iter().filter(|report| *report != Report::default());
            reports.map(move |report| {
                Report { client_id: client_id.clone(), ..report }
                    .write(self.service.as_deref(), &name)
            })
        });
        written.collect()
    }

    async fn insist(&self, documents: &[String], stop: &CancellationToken) {
        let ((content_type, body), mut retry, mut told) =
            (report::bundle(documents), Duration::from_secs(1), false);
        while let Some(uri) =
            fastrand::choice(&self.reporting.procedure.servers).filter(|_| !documents.is_empty())
        {
            let request =
                self.server.request(Method::POST, uri).header(header::CONTENT_TYPE, &content_type);
            let wait =
                match send(request.header(header::CONNECTION, "close").body(body.clone())).await {
                    Ok(_) => return,
                    Err(Failure::Busy(wait)) => wait,
                    Err(Failure::Passing(cause)) => {
                        if !std::mem::replace(&mut told, true) {
                            self.desk.warn(format_args!(
                                "cannot report to {uri}, and will keep trying: {cause}"
                            ));
                        }
                        let doubled = MAX_RETRY.min(2 * retry);
                        std::mem::replace(&mut retry, doubled).mul_f64(0.5 + fastrand::f64() / 2.0)
                    }
                    Err(failure) => {
                        return self.desk.warn(format_args!("{uri} refused a report: {failure}"));
                    }
                };
            if stop.run_until_cancelled(sleep(wait)).await.is_none() {
                return;
            }
        }
    }
}
