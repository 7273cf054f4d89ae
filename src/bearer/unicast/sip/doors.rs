//! The MSRP connections that terminals open, and the sessions that their frames are for.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::BytesMut;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::net::sip::Endpoint;
use crate::net::{self, lock, tcp, tls};
use crate::net::{Place, Places};
use crate::proto::limits;
use crate::proto::sip::msrp::{self, Frame, Kind, Splitter};

/// How long a connection has to name a session.
const UNBOUND: Duration = Duration::from_secs(10);
/// A terminal sends nothing longer than a report with its response.
const REPORT_HEAD: usize = 4 << 10;

/// Takes what is to be written to a connection.
pub(super) type Line = mpsc::Sender<Vec<u8>>;

struct Entry {
    frames: mpsc::Sender<(Frame, Line)>,
    /// The first connection to name a session is its only one.
    line: Option<Line>,
}

pub(super) struct Doors {
    pub(super) port: u16,
    pub(super) identity: Mutex<Option<Arc<rustls::ServerConfig>>>,
    sessions: Mutex<HashMap<String, Entry>>,
}

/// One session's frames, for as long as this is kept.
pub(super) struct Door {
    pub(super) session: String,
    pub(super) frames: mpsc::Receiver<(Frame, Line)>,
    doors: Arc<Doors>,
}

impl Drop for Door {
    fn drop(&mut self) {
        lock(&self.doors.sessions).remove(&self.session);
    }
}

impl Doors {
    pub(super) fn open(
        listener: &Arc<TcpListener>,
        identity: Option<Arc<rustls::ServerConfig>>,
        endpoint: &Arc<Endpoint>,
    ) -> Arc<Self> {
        let port = listener.local_addr().map_or(0, |address| address.port());
        let doors = Arc::new(Self { port, identity: identity.into(), sessions: Mutex::default() });
        let (all, listener, spawner) =
            (Arc::clone(&doors), Arc::clone(listener), Arc::clone(endpoint));
        endpoint.spawn(async move {
            let places = Places::new(&limits::MSRP_UNBOUND);
            loop {
                let place = places.take().await;
                spawner.spawn(Arc::clone(&all).serve(tcp::accept(&listener).await.0, place));
            }
        });
        doors
    }

    pub(super) fn add(self: &Arc<Self>) -> Door {
        let (session, (sender, frames)) = (net::random_hex::<16>(), mpsc::channel(16));
        lock(&self.sessions).insert(session.clone(), Entry { frames: sender, line: None });
        Door { session, frames, doors: Arc::clone(self) }
    }

    async fn serve(self: Arc<Self>, stream: TcpStream, place: Place) {
        let identity = lock(&self.identity).clone();
        let Ok(Ok(stream)) = timeout(UNBOUND, tls::accept(stream, identity)).await else {
            return;
        };
        let ((mut reader, writer), (line, outgoing), mut place) =
            (tokio::io::split(stream), mpsc::channel(2), Some(place));
        let reading = async {
            let (mut splitter, mut input) =
                (Splitter::new(REPORT_HEAD + limits::RESPONSE_SIZE.get()), BytesMut::new());
            while let Ok(frame) =
                tcp::read_frame(&mut reader, &mut input, |input| splitter.next(input)).await
            {
                let session = self.route(&frame, &line);
                // The gateway only sends, so a SEND may do no more than bind its connection.
                let status = match (&session, &frame.kind) {
                    (Err(status), _) => *status,
                    (_, Kind::Unknown) => 501,
                    _ if frame.body.is_empty() => 200,
                    _ => 403,
                };
                if let Some(response) = frame.response(status) {
                    let _ = line.send(response.write()).await; // then the writer ends it
                }
                if let Ok(session) = session {
                    place.take();
                    let _ = session.send((frame, line.clone())).await; // it may just have ended
                }
            }
        };
        let unused = async {
            while {
                tokio::time::sleep(UNBOUND).await;
                line.strong_count() > 1
            } {}
        };
        tokio::select! {
            () = reading => {}
            () = unused => {}
            () = tcp::write_all(writer, outgoing) => {}
        }
    }

    /// An error is a status (RFC 4975 §5.4, §7.3).
    fn route(&self, frame: &Frame, line: &Line) -> Result<mpsc::Sender<(Frame, Line)>, u16> {
        let mut sessions = lock(&self.sessions);
        let entry = frame
            .headers
            .get("To-Path")
            .and_then(msrp::session)
            .and_then(|id| sessions.get_mut(id))
            .ok_or(481_u16)?;
        match entry.line.get_or_insert_with(|| line.clone()).same_channel(line) {
            true => Ok(entry.frames.clone()),
            false => Err(506),
        }
    }
}
