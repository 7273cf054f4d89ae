//! Session mode at the terminal (Push OTA 2.3 §8.2.5.2): the dialog, and the chunks of each push.

use std::io::{self, Read, Seek, SeekFrom};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::{Agent, BEARER, application, for_application};
use crate::client::intake::Settlement;
use crate::client::unicast::Sender;
use crate::flute::disk::DiskFile;
use crate::net::sip::{Following, Incoming};
use crate::net::{self, lock, tcp, tls};
use crate::proto::flute::storage::Spool;
use crate::proto::limits;
use crate::proto::mime::Headers;
use crate::proto::ota_http::INFO;
use crate::proto::push::{ApplicationId, Message, Rejection};
use crate::proto::sip::dialog::Dialog;
use crate::proto::sip::msrp::{self, Flag, Frame, Kind, Paths, Splitter};
use crate::proto::sip::offer::{self, Description, File, Side};
use crate::proto::sip::push::{self, Mode};
use crate::proto::sip::{Aor, Response, field};

/// How long a session lasts unrefreshed if its INVITE does not say.
const USUAL_SECONDS: u32 = 1800;

struct Session<'a> {
    agent: &'a Agent,
    asserted: &'a [Aor],
    application: Option<ApplicationId>,
    side: Side,
    /// The file that was last offered, and how many were before it.
    offered: Mutex<(File, u32)>,
}

/// A push whose chunks are coming, in their order.
struct Arriving {
    /// Those of its first chunk.
    headers: Headers,
    file: DiskFile,
    len: u64,
}

impl Agent {
    pub(super) async fn take_invite(self: &Arc<Self>, asserted: &[Aor], incoming: Incoming) {
        let read = Description::read(&incoming.request.body)
            .and_then(|offer| Some((url::Url::parse(offer.path.split(' ').next()?).ok()?, offer)));
        let Some((url, offer)) = read.filter(|(url, _)| matches!(url.scheme(), "msrp" | "msrps"))
        else {
            return incoming.refuse(488, "only a push over MSRP is taken");
        };
        let (application, wanted) =
            (application(&incoming.request), &self.terminal.options.applications);
        if !wanted.is_empty() && !wanted.iter().any(|id| id.accepts(application.as_ref())) {
            return incoming.refuse(403, "the terminal has no such application");
        }
        // The side that connects has the port 9 (RFC 6135 §4.2).
        let side = Side {
            is_sender: false,
            is_secure: url.scheme() == "msrps",
            address: (self.endpoint.local_ip(), 9).into(),
            session: net::random_hex::<8>(),
        };
        let session = Session {
            agent: self,
            asserted,
            application,
            side,
            offered: (offer.file.clone(), 0).into(),
        };
        let (mut following, (response, seconds)) =
            (self.endpoint.follow(incoming.request.headers.call_id()), session.answer(&incoming));
        let mut dialog = Dialog::accepted(&incoming.request, &response);
        incoming.answer_with(&response);
        if !response.is_success() {
            return;
        }
        let mut receiving = std::pin::pin!(session.receive(&url, offer.path));
        tokio::select! {
            is_over = session.keep_up(&mut following, seconds) => if is_over { return },
            result = &mut receiving => if let Err(fault) = result {
                self.terminal.warn(format!("a session of {self}: {fault}"));
            },
        }
        let _ = timeout(Duration::from_secs(2), self.ask(&mut dialog.request("BYE"))).await; // or the timer ends it
    }
}

impl Session<'_> {
    /// To an INVITE or an UPDATE, with the seconds until the next must have come (RFC 4028).
    fn answer(&self, incoming: &Incoming) -> (Response, u32) {
        let (request, mut offered) = (&incoming.request, lock(&self.offered));
        let stated = request
            .headers
            .get("Session-Expires")
            .and_then(field::seconds)
            .filter(|_| request.headers.elements("Supported").any(|tag| tag == "timer"));
        let (offer, seconds) = (Description::read(&request.body), stated.unwrap_or(USUAL_SECONDS));
        if offer
            .as_ref()
            .and_then(|offer| offer.file.size())
            .is_some_and(|size| size > self.agent.terminal.options.max_file_size)
        {
            self.agent.terminal.count("pushes that are too long");
            return (incoming.response(413), seconds);
        } else if let Some(offer) = offer.filter(|offer| offer.file != offered.0) {
            *offered = (offer.file, offered.1 + 1);
        }
        let (contact, tags) =
            (lock(&self.agent.state).contact.clone(), push::tags(self.application.as_slice()));
        let mut response = incoming.response(200).with("Contact", &format!("<{contact}>{tags}"));
        if stated.is_some() {
            response = response
                .with("Require", "timer")
                .with("Session-Expires", &format!("{seconds};refresher=uac"));
        }
        if request.method == "INVITE" {
            response.body = self.side.describe(offered.1, &offered.0).into();
            response = response.with("Content-Type", offer::MEDIA_TYPE);
        }
        (response, seconds)
    }

    /// True if the gateway ends the session, and false if its timer does.
    async fn keep_up(&self, following: &mut Following, mut seconds: u32) -> bool {
        while let Ok(Some(incoming)) =
            timeout(Duration::from_secs(seconds.into()), following.requests.recv()).await
        {
            if incoming.request.method == "BYE" {
                incoming.answer(200);
                return true;
            }
            let response;
            (response, seconds) = self.answer(&incoming);
            incoming.answer_with(&response);
        }
        false
    }

    /// It ends well when the client stops.
    async fn receive(&self, url: &url::Url, peer: String) -> Result<(), String> {
        let (terminal, paths, host) = (
            &self.agent.terminal,
            Paths { own: self.side.path(), peer },
            url.host_str().unwrap_or_default(),
        );
        let trust = self
            .side
            .is_secure
            .then(|| tls::client_config(terminal.options.ca_file.as_deref()))
            .transpose();
        let (stream, trust) = (
            tcp::connect(format!("{host}:{}", url.port().unwrap_or(2855))).await?,
            trust.map_err(|error| error.to_string())?,
        );
        let mut stream = timeout(self.agent.endpoint.patience(), tls::connect(stream, trust, host))
            .await
            .map_err(|_| "no TLS: it did not answer")??;
        // RFC 4975 §5.4: the side that has connected speaks first.
        let binding = paths
            .frame(Kind::Send, net::random_hex::<8>())
            .with("Message-ID", &net::random_hex::<8>())
            .with("Byte-Range", "1-0/0");
        let (mut splitter, mut input, mut arriving) =
            (Splitter::new(limits::MSRP_CHUNK.get()), BytesMut::new(), None);
        write(&mut stream, Some(binding)).await?;
        loop {
            let reading = tcp::read_frame(&mut stream, &mut input, |input| splitter.next(input));
            let frame = match terminal.closing.run_until_cancelled(reading).await {
                Some(Err(fault))
                    if !limits::MSRP_CHUNK.admits(input.len()) || arriving.is_some() =>
                {
                    return Err(fault);
                }
                None | Some(Err(_)) => return Ok(()),
                Some(Ok(frame)) => frame,
            };
            let status = match frame.kind {
                _ if frame.headers.get("To-Path").and_then(msrp::session)
                    != Some(&self.side.session) =>
                {
                    481
                }
                Kind::Send => self.take_chunk(&frame, &mut arriving),
                _ => 501,
            };
            write(&mut stream, frame.response(status)).await?;
            if let Some(whole) = arriving.take_if(|_| {
                frame.kind == Kind::Send && (frame.flag != Flag::More || status != 200)
            }) && (frame.flag, status) == (Flag::Last, 200)
            {
                write(&mut stream, self.deliver(whole, &paths).await).await?;
            }
        }
    }

    /// Returns its status.
    fn take_chunk(&self, frame: &Frame, arriving: &mut Option<Arriving>) -> u16 {
        let (terminal, id) = (&self.agent.terminal, frame.headers.get("Message-ID"));
        let Some((start, _, total)) = frame.range().filter(|_| id.is_some()) else { return 400 };
        if start == 1 && frame.headers.get("Content-Type").is_some() {
            *arriving = Some(Arriving {
                headers: frame.headers.clone(),
                file: DiskFile::temporary(&terminal.unfinished),
                len: 0,
            });
        }
        let Some(push) = arriving
            .as_mut()
            .filter(|push| push.headers.get("Message-ID") == id && start <= push.len + 1)
        else {
            return if start == 1 { 200 } else { 413 };
        };
        push.len = push.len.max(start - 1 + frame.body.len() as u64);
        if frame.flag == Flag::Last && total.is_some_and(|total| total != push.len) {
            400
        } else if push.len
            > terminal.options.max_file_size.saturating_add(limits::HELD_PUSH.get() as u64)
        {
            413
        } else if let Err(error) = push.file.write_at(start - 1, &frame.body) {
            terminal.warn(format!("cannot write a push: {error}"));
            msrp::status_of(Rejection::NO_RESOURCES)
        } else {
            200
        }
    }

    /// Returns the report that is owed.
    async fn deliver(&self, arriving: Arriving, paths: &Paths) -> Option<Frame> {
        let (headers, len, mut wants_response) = (arriving.headers.clone(), arriving.len, false);
        let settlement: Settlement = async {
            let (terminal, folder) = (&self.agent.terminal, self.agent.terminal.unfinished.clone());
            let opened = tokio::task::spawn_blocking(move || arriving.open(&folder))
                .await
                .map_err(|_| Rejection::NO_RESOURCES)?;
            let (push, file) = opened.map_err(|error| {
                if error.kind() == io::ErrorKind::InvalidData {
                    Rejection::UNKNOWN_TYPE
                } else {
                    Rejection::NO_RESOURCES
                }
            })?;
            let mut push = for_application(push, self.application.clone());
            lock(&self.offered)
                .0
                .modified()
                .inspect(|date| push.headers.add("Last-Modified", date));
            wants_response = push.headers.get(INFO).is_some_and(|info| info.contains("response"));
            match file {
                Some(file) => terminal.queue_file(BEARER, push, file).await?.await,
                None => {
                    terminal.take(BEARER, Sender::asserted(self.asserted), None, push).await.await
                }
            }
        }
        .await;
        let (status, is_wanted) = match &settlement {
            Ok(_) => (200, headers.get("Success-Report") == Some("yes")),
            Err(rejection) => {
                (msrp::status_of(*rejection), headers.get("Failure-Report") != Some("no"))
            }
        };
        let mut report = paths
            .frame(Kind::Report, net::random_hex::<12>())
            .with("Message-ID", headers.get("Message-ID")?)
            .with("Byte-Range", &format!("1-{len}/{len}"))
            .with("Status", &format!("000 {status} {}", msrp::phrase(status)));
        if let Some((content_type, body)) = settlement
            .ok()
            .flatten()
            .filter(|(_, body)| wants_response && body.len() <= limits::RESPONSE_SIZE.get())
        {
            report = Frame { body, ..report.with("Content-Type", &content_type) };
        }
        is_wanted.then_some(report)
    }
}

async fn write(stream: &mut tls::Stream, frame: Option<Frame>) -> Result<(), String> {
    let Some(frame) = frame else { return Ok(()) };
    stream
        .write_all(&frame.write())
        .await
        .and(stream.flush().await)
        .map_err(|error| format!("the connection broke: {error}"))
}

impl Arriving {
    /// Takes off any envelope. The body of a large push stays in a file.
    fn open(self, folder: &std::path::Path) -> io::Result<(Message, Option<DiskFile>)> {
        let (mut from, mut start) = (std::fs::File::open(self.file.path())?, Vec::new());
        let invalid = |fault| io::Error::new(io::ErrorKind::InvalidData, fault);
        from.by_ref().take(limits::HELD_PUSH.get() as u64).read_to_end(&mut start)?;
        let mut push = push::extract(&self.headers, &start, Mode::Session).map_err(invalid)?;
        if start.len() as u64 == self.len {
            return push.inflate(&limits::MSRP_CHUNK).map(|()| (push, None)).map_err(invalid);
        }
        let head = start.len() - std::mem::take(&mut push.body).len();
        if head == 0 {
            return Ok((push, Some(self.file)));
        }
        let body = DiskFile::temporary(folder);
        from.seek(SeekFrom::Start(head as u64))?;
        body.with(|mut to| io::copy(&mut from, &mut to))?;
        Ok((push, Some(body)))
    }
}
