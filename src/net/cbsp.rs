//! CBSP on a TCP connection.

use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::proto::cbs::cbsp::{Frame, PeriodCoding};

/// How long a peer may take over a connection, a write or an answer.
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);

/// Its errors are words about the peer. After one, it is of no use.
pub(crate) struct Connection {
    stream: TcpStream,
    buffer: BytesMut,
    coding: PeriodCoding,
}

impl Connection {
    pub(crate) fn new(stream: TcpStream, coding: PeriodCoding) -> Self {
        let _ = stream.set_nodelay(true); // it is only slower without
        Self { stream, buffer: BytesMut::new(), coding }
    }

    pub(crate) async fn send(&mut self, frame: &Frame) -> Result<(), String> {
        match tokio::time::timeout(PATIENCE, self.stream.write_all(&frame.write(self.coding))).await
        {
            Ok(result) => result.map_err(|error| format!("the connection broke: {error}")),
            Err(_) => Err("it does not read".into()),
        }
    }

    /// It is safe to drop the future.
    pub(crate) async fn receive(&mut self) -> Result<Frame, String> {
        loop {
            let frame = Frame::take(&mut self.buffer)
                .map_err(|error| format!("it sent a frame that is not CBSP: {error}"))?;
            if let Some(frame) = frame {
                return Ok(frame);
            }
            self.buffer.reserve(4096);
            match self.stream.read_buf(&mut self.buffer).await {
                Ok(0) => return Err("it closed the connection".into()),
                Ok(_) => {}
                Err(error) => return Err(format!("the connection broke: {error}")),
            }
        }
    }
}
