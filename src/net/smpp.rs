//! SMPP on a connection. Enquiries, unbinding and what cannot be read are dealt with here.

use std::time::Duration;

use bytes::BytesMut;
use rusmpp::{Command, CommandStatus, Pdu};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::tls::Stream;
use crate::proto::smpp::{self, Unreadable};

const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
const RESPONSE: u32 = 1 << 31;

#[expect(clippy::large_enum_variant, reason = "each is taken apart at once")]
pub(crate) enum Incoming {
    Request(u32, Pdu),
    /// The ID is empty but for a submission that was taken.
    Response {
        sequence: u32,
        status: u32,
        message_id: String,
    },
}

/// Its errors are words about the peer. After one, it is of no use.
pub(crate) struct Connection {
    stream: Stream,
    input: BytesMut,
    output: BytesMut,
    sequence: u32,
}

impl Connection {
    pub(crate) fn new(stream: Stream) -> Self {
        Self { stream, input: BytesMut::new(), output: BytesMut::new(), sequence: 0 }
    }

    /// Returns its sequence number.
    pub(crate) async fn request(&mut self, pdu: Pdu) -> Result<u32, String> {
        self.sequence = self.sequence % (RESPONSE - 1) + 1;
        self.respond(self.sequence, CommandStatus::EsmeRok, pdu).await.map(|()| self.sequence)
    }

    pub(crate) async fn respond(
        &mut self,
        sequence: u32,
        status: CommandStatus,
        pdu: Pdu,
    ) -> Result<(), String> {
        smpp::put(&mut self.output, &Command::new(status, sequence, pdu));
        self.flush().await
    }

    async fn flush(&mut self) -> Result<(), String> {
        let written = async {
            self.stream.write_all_buf(&mut self.output).await.and(self.stream.flush().await)
        };
        tokio::time::timeout(WRITE_TIMEOUT, written)
            .await
            .map_err(|_| "it does not read")?
            .map_err(|error| format!("the connection broke: {error}"))
    }

    /// It is safe to drop the future.
    pub(crate) async fn receive(&mut self) -> Result<Incoming, String> {
        loop {
            if !self.output.is_empty() {
                self.flush().await?;
            }
            let (id, status, sequence, pdu) = match smpp::take(&mut self.input)
                .map_err(|error| format!("it sent a PDU that is not SMPP: {error}"))?
            {
                Some(Ok(command)) => (
                    command.id().into(),
                    command.status().into(),
                    command.sequence_number(),
                    command.pdu().cloned(),
                ),
                Some(Err(Unreadable { id, status, sequence })) => (id, status, sequence, None),
                None => {
                    self.input.reserve(4096);
                    match self.stream.read_buf(&mut self.input).await {
                        Ok(0) => return Err("it closed the connection".into()),
                        Ok(_) => continue,
                        Err(error) => return Err(format!("the connection broke: {error}")),
                    }
                }
            };
            match pdu {
                Some(Pdu::SubmitSmResp(answer)) => {
                    return Ok(Incoming::Response {
                        sequence,
                        status,
                        message_id: answer.message_id().as_str().into(),
                    });
                }
                _ if id & RESPONSE != 0 => {
                    return Ok(Incoming::Response { sequence, status, message_id: String::new() });
                }
                Some(Pdu::EnquireLink) => {
                    self.respond(sequence, CommandStatus::EsmeRok, Pdu::EnquireLinkResp).await?
                }
                Some(Pdu::Unbind) => {
                    return self
                        .respond(sequence, CommandStatus::EsmeRok, Pdu::UnbindResp)
                        .await
                        .and(Err("it unbound".into()));
                }
                Some(pdu) => return Ok(Incoming::Request(sequence, pdu)),
                None => {
                    self.respond(sequence, CommandStatus::EsmeRinvcmdlen, Pdu::GenericNack).await?
                }
            }
        }
    }
}
