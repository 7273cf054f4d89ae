//! One push over MSRP, in chunks, and its report (§8.2.5.1, RFC 4975 §7.1).

use std::path::PathBuf;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::doors::{Door, Line};
use crate::net;
use crate::proto::push::{Message, Rejection};
use crate::proto::sip::msrp::{self, Flag, Frame, Kind, Paths};

const CHUNK: u64 = 32 << 10;

pub(super) struct Load {
    pub(super) start: Message,
    /// A file that follows that one's body, with its size.
    pub(super) rest: Option<(PathBuf, u64)>,
}

pub(super) enum Ending {
    /// With the Content-Type and the body of any response.
    Taken(Option<(String, Vec<u8>)>),
    Rejected(Rejection),
    Silence,
    Lost(String),
}

/// A session's connection, once the terminal has opened it.
pub(super) struct Wire {
    door: Door,
    line: Option<Line>,
    patience: Duration,
}

impl Wire {
    pub(super) fn new(door: Door, patience: Duration) -> Self {
        Self { door, line: None, patience }
    }

    pub(super) fn session(&self) -> &str {
        &self.door.session
    }

    /// `None` once the connection is lost.
    async fn next(&mut self) -> Option<Frame> {
        let closed = async {
            if let Some(line) = &self.line {
                line.closed().await
            } else {
                std::future::pending().await
            }
        };
        let (frame, line) = tokio::select! {
            biased;
            next = self.door.frames.recv() => next?,
            () = closed => return None,
        };
        self.line = Some(line);
        Some(frame)
    }

    /// Reports that nothing waits for are passed over.
    pub(super) async fn lost(&mut self) {
        while self.next().await.is_some() {}
    }

    pub(super) async fn send(
        &mut self,
        own: String,
        peer: String,
        load: &Load,
        leaving: oneshot::Sender<()>,
    ) -> Ending {
        if self.line.is_none() {
            let _ = timeout(self.patience, self.next()).await;
        }
        let Some(line) = self.line.clone() else { return Ending::Silence };
        let (paths, id, _) = (Paths { own, peer }, net::random_hex::<8>(), leaving.send(()));
        let writing = async {
            match load.write(&paths, &id, &line).await {
                Ok(()) => std::future::pending().await,
                Err(error) => Ending::Lost(format!("its content cannot be read: {error}")),
            }
        };
        tokio::select! {
            ending = self.report(&id) => ending,
            ending = writing => ending,
        }
    }

    /// Each chunk's response shows that the terminal is alive.
    async fn report(&mut self, id: &str) -> Ending {
        loop {
            let frame = match timeout(self.patience, self.next()).await {
                Ok(Some(frame)) => frame,
                Ok(None) => return Ending::Lost("the MSRP connection broke".into()),
                Err(_) => return Ending::Silence,
            };
            let status = match frame.kind {
                Kind::Response(status @ 201..) if frame.transaction.starts_with(id) => Some(status),
                Kind::Report if frame.headers.get("Message-ID") == Some(id) => frame.status(),
                _ => None,
            };
            match status {
                Some(200) if frame.range().is_some_and(|(_, end, total)| end == total) => {
                    let content_type = frame
                        .headers
                        .get("Content-Type")
                        .filter(|_| !frame.body.is_empty())
                        .map(String::from);
                    return Ending::Taken(
                        content_type.map(|content_type| (content_type, frame.body)),
                    );
                }
                Some(200) | None => {}
                Some(status) => return Ending::Rejected(msrp::rejection_of(status)),
            }
        }
    }
}

impl Load {
    async fn write(&self, paths: &Paths, id: &str, line: &Line) -> std::io::Result<()> {
        let Message { content_type, headers, body } = &self.start;
        let (rest, size): (Box<dyn AsyncRead + Unpin + Send>, _) = match &self.rest {
            Some((path, size)) => (Box::new(tokio::fs::File::open(path).await?), *size),
            None => (Box::new(tokio::io::empty()), 0),
        };
        let (mut content, total) = (AsyncReadExt::chain(&body[..], rest), body.len() as u64 + size);
        for start in (0..total.max(1)).step_by(CHUNK as usize) {
            let end = total.min(start + CHUNK);
            // A chunk of over 2,048 bytes must leave its end open.
            let stated = if end - start > 2048 { "*".into() } else { end.to_string() };
            let frame = paths
                .frame(Kind::Send, format!("{id}{}", net::random_hex::<6>()))
                .with("Message-ID", id)
                .with("Byte-Range", &format!("{}-{stated}/{total}", start + 1))
                .with("Success-Report", "yes")
                .with("Failure-Report", "yes");
            let mut frame = headers
                .iter()
                .fold(frame, |frame, (name, value)| frame.with(name, value))
                .with("Content-Type", content_type);
            (frame.body, frame.flag) = (
                vec![0; (end - start) as usize],
                if end == total { Flag::Last } else { Flag::More },
            );
            content.read_exact(&mut frame.body).await?;
            if line.send(frame.write()).await.is_err() {
                break;
            }
        }
        Ok(())
    }
}
