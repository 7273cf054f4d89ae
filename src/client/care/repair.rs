//! Fetches what files lack, by symbols or by byte ranges (TS 26.346 §9.3).

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use reqwest::{Method, header};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};
use url::Url;

use super::Desk;
use super::reports::{Fate, Source};
use super::server::{Failure, Server, send};
use crate::flute::reception::Remote;
use crate::net::{self, http_client};
use crate::proto::flute::fdt::{self, File};
use crate::proto::flute::fec::{Layout, PayloadId};
use crate::proto::flute::receiver::{Lack, Need};
use crate::proto::mbms::directory::Service;
use crate::proto::mbms::ranges::{self, Pieces};
use crate::proto::mbms::repair::{self, Run};
use crate::proto::mbms::report::FileReport;

/// What one request asks for, at most. Its answer is held in memory.
const STEP: usize = 2 << 20;
const CHECK_POLL: Duration = Duration::from_millis(10);
/// How often a file may be told to wait or to go elsewhere, with nothing gained in between.
const MAX_DEFERRALS: u32 = 30;
/// The waits before each further try, when no server answers.
const RETRIES: [u64; 3] = [2, 10, 60];

#[derive(Clone)]
enum Place {
    Bytes(String),
    Symbols(String),
}

pub(super) struct Mender {
    pub(super) desk: Arc<Desk>,
    pub(super) server: Arc<Server>,
    pub(super) reception: Remote,
    pub(super) service: Service,
    pub(super) fates: mpsc::Sender<Fate>,
    pub(super) cramped: Mutex<super::room::Waiting>,
}

impl Mender {
    /// One file at a time, and so over one connection.
    pub(super) async fn run(self, mut lacking: mpsc::Receiver<Lack>) {
        let procedures = &self.service.procedures;
        let catch_up = procedures.catch_up.as_ref().filter(|_| self.server.knows_us);
        let (mut cursor, mut ask_at) = (0, Instant::now());
        let (mut waiting, mut repair_at) = (VecDeque::<(Instant, Lack)>::new(), Instant::now());
        loop {
            let (due, look) = (waiting.front().map(|(due, _)| *due), self.next_look());
            tokio::select! {
                biased;
                Some(lack) = lacking.recv(), if waiting.len() < super::QUEUE => {
                    // Files that end together wait together, but none for less than the offset.
                    let (now, repair) = (Instant::now(), procedures.repair.as_ref());
                    if repair_at < now + repair.map_or(Duration::ZERO, |repair| repair.offset) {
                        repair_at = now + repair.map_or(Duration::ZERO, |repair| repair.back_off(fastrand::f64()));
                    }
                    waiting.push_back((repair_at, lack));
                }
                () = sleep_until(ask_at), if catch_up.is_some() => {
                    let Some(catch_up) = catch_up else { continue };
                    self.catch_up(&catch_up.uri, &mut cursor).await;
                    ask_at = Instant::now() + catch_up.interval.mul_f64(0.5 + fastrand::f64() / 2.0);
                }
                () = sleep_until(due.unwrap_or(ask_at)), if due.is_some() => {
                    let Some((_, lack)) = waiting.pop_front() else { continue };
                    // A member hears of it again when it catches up, and judges it then.
                    if catch_up.is_some() { drop(self.repair(&lack).await) } else { self.insist(&lack).await }
                }
                () = sleep_until(look.unwrap_or(ask_at)), if look.is_some() => self.look_for_room().await,
                else => return,
            }
        }
    }

    async fn insist(&self, lack: &Lack) {
        let mut waits = RETRIES.into_iter();
        while let Err(failure) = self.repair(lack).await {
            match waits.next().filter(|_| !matches!(failure, Failure::Lasting(_))) {
                Some(seconds) => sleep(Duration::from_secs(seconds)).await,
                None => return self.give_up(lack, &failure),
            }
        }
    }

    pub(super) fn give_up(&self, lack: &Lack, failure: &Failure) {
        if self.service.procedures.repair.is_some() {
            self.desk.warn(format_args!("{} cannot be repaired: {failure}", lack.file.location));
        }
        self.report_failure(lack);
    }

    pub(super) fn report_failure(&self, lack: &Lack) {
        let report = FileReport {
            failed_blocks: lack.failed_blocks.clone(),
            ..FileReport::new(&lack.file, false)
        };
        let _ =
            self.fates.try_send(Fate { session: lack.session, report, source: Source::Broadcast });
    }

    /// The alternate locations, and then the symbol servers at random (§9.3.5).
    ///
    /// Anyone can forge an FDT, so a location counts only at a server that the announcement or the
    /// whitelist names. Sub-blocks scatter a symbol over many ranges, so they reverse the order.
    fn places(&self, file: &File) -> VecDeque<Place> {
        let Some(procedure) = &self.service.procedures.repair else {
            return VecDeque::new();
        };
        let origin = |uri: &str| Url::parse(uri).ok().map(|url| url.origin());
        let is_trusted = |uri: &&String| {
            self.desk.whitelist.has(uri)
                || procedure.servers.iter().any(|known| origin(known) == origin(uri))
        };
        let suffix = if file.content_encoding.as_deref() == Some("gzip") { ".gz" } else { "" };
        let bytes = file
            .alternates
            .iter()
            .filter(is_trusted)
            .map(|uri| Place::Bytes(format!("{uri}{suffix}")));
        let mut symbols: Vec<_> = procedure.servers.iter().cloned().map(Place::Symbols).collect();
        fastrand::shuffle(&mut symbols);
        match file.layout().is_ok_and(|layout| layout.sub_blocks(0).count() > 1) {
            true => symbols.into_iter().chain(bytes).collect(),
            false => bytes.chain(symbols).collect(),
        }
    }

    /// Returns once the file needs nothing more, or waits for room.
    pub(super) async fn repair(&self, lack: &Lack) -> Result<(), Failure> {
        match self.complete(lack).await {
            Err(Failure::NoRoom { .. }) => self.await_room(lack),
            result => result,
        }
    }

    pub(super) async fn complete(&self, lack: &Lack) -> Result<(), Failure> {
        let (mut places, mut has_tried) = (self.places(&lack.file), false);
        let (mut failure, mut fetched, mut deferrals) =
            (Failure::Lasting("there is no repair".into()), 0, 0);
        while !self.desk.has(&lack.file) {
            let asked = lack.clone();
            let (layout, runs) = match self
                .reception
                .ask(move |receiver| receiver.need(&asked, STEP, net::now()))
                .await
            {
                None | Some(Need::Nothing) => return Ok(()),
                Some(Need::Impossible(cause)) => return Err(Failure::Lasting(cause)),
                Some(Need::Symbols(layout, runs)) => (layout, runs),
                Some(Need::Room(bytes)) if !has_tried && self.has_room(bytes) => {
                    let lack = lack.clone();
                    self.reception.tell(move |receiver| receiver.note_room(&lack));
                    has_tried = true;
                    continue;
                }
                Some(Need::Room(_)) => return Err(Failure::NoRoom { has_tried }),
                Some(Need::Time) => {
                    sleep(CHECK_POLL).await;
                    continue;
                }
            };
            // A file that fails its digest starts again, and gets one more try.
            if fetched >= 2 * layout.symbols() + 64 {
                return Err(Failure::Lasting(
                    "what the server sends does not make the file".into(),
                ));
            }
            let Some(place) = places.front_mut() else {
                return Err(failure);
            };
            match self.fetch(place, lack, &layout, &runs).await {
                Ok(symbols) => (fetched, deferrals) = (fetched + symbols, 0),
                Err(Failure::Busy(wait)) if deferrals < MAX_DEFERRALS => {
                    deferrals += 1;
                    sleep(wait).await;
                }
                Err(Failure::Moved(to)) if deferrals < MAX_DEFERRALS => {
                    deferrals += MAX_DEFERRALS / 3;
                    *place = match place {
                        Place::Bytes(_) => Place::Bytes(to),
                        Place::Symbols(_) => {
                            Place::Symbols(to.split("?fileURI=").next().unwrap_or_default().into())
                        }
                    };
                }
                Err(cause) => (failure, deferrals, _) = (cause, 0, places.pop_front()),
            }
        }
        let lack = lack.clone();
        self.reception.tell(move |receiver| receiver.dismiss(&lack));
        Ok(())
    }

    /// One request. Returns how many symbols it brought.
    async fn fetch(
        &self,
        place: &Place,
        lack: &Lack,
        layout: &Layout,
        runs: &[Run],
    ) -> Result<u64, Failure> {
        let groups = match place {
            Place::Symbols(uri) => self.fetch_symbols(uri, &lack.file, layout, runs).await?,
            Place::Bytes(uri) => self.fetch_bytes(uri, &lack.file, layout, runs).await?,
        };
        let symbols =
            groups.iter().map(|(_, bytes)| bytes.len().div_ceil(layout.symbol_len()) as u64).sum();
        let lack = lack.clone();
        let mended = self.reception.ask(move |receiver| {
            groups.iter().for_each(|(id, bytes)| receiver.mend(&lack, *id, bytes))
        });
        mended.await;
        if symbols > 0 {
            Ok(symbols)
        } else {
            Err(Failure::Lasting("the answer holds none of the file".into()))
        }
    }

    async fn fetch_symbols(
        &self,
        uri: &str,
        file: &File,
        layout: &Layout,
        runs: &[Run],
    ) -> Result<Vec<(PayloadId, Vec<u8>)>, Failure> {
        let separator = if uri.contains('?') { '&' } else { '?' };
        let uri = format!("{uri}{separator}{}", repair::write_query(file, layout, runs));
        let response = send(self.server.request(Method::GET, &uri)).await?;
        let body = http_client::body(response, 8 * STEP).await.map_err(Failure::Passing)?;
        Ok(repair::read_container(layout, &body).map(|(id, bytes)| (id, bytes.to_vec())).collect())
    }

    async fn fetch_bytes(
        &self,
        uri: &str,
        file: &File,
        layout: &Layout,
        runs: &[Run],
    ) -> Result<Vec<(PayloadId, Vec<u8>)>, Failure> {
        let (range, taken) = ranges::write_request(layout, runs);
        let mut request = self.server.request(Method::GET, uri).header(header::RANGE, range);
        if let Some(tag) = file.etag.clone().or(file.md5.map(fdt::show_md5)) {
            request = request.header(header::IF_MATCH, format!("\"{}\"", tag.trim_matches('"')));
        }
        let response = send(request.header(header::ACCEPT_ENCODING, "identity")).await?;
        let [content_type, content_range] =
            ["content-type", "content-range"].map(|name| http_client::header(&response, name));
        let body = http_client::body(response, 8 * STEP).await.map_err(Failure::Passing)?;
        let pieces =
            Pieces::read(&content_type.unwrap_or_default(), content_range.as_deref(), &body);
        Ok(runs[..taken].iter().filter_map(|run| pieces.as_ref()?.symbols(layout, run)).collect())
    }
}
