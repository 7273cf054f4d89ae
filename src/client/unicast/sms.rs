//! Short messages: from a modem, or from a stand-in for an SMS centre and its terminals.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use rusmpp::pdus::{BindTransceiverResp, BindTransmitterResp, SubmitSmResp};
use rusmpp::{CommandStatus, Pdu};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;

use super::{Sender, Terminal};
use crate::net::smpp::{Connection, Incoming};
use crate::net::{self, tcp};
use crate::proto::limits;
use crate::proto::smpp::{self, Receipt};
use crate::proto::wap::wsp;

impl Terminal {
    /// Messages of one `conversation` share their references.
    pub(in crate::client) async fn hear_sms(
        self: &Arc<Self>,
        sender: Sender<'_>,
        conversation: &str,
        user_data: &[u8],
    ) {
        let datagram = self.state().segments.add(conversation, user_data, Instant::now());
        match datagram
            .transpose()
            .map(|datagram| datagram.and_then(|datagram| wsp::read_unit_push(&datagram)))
        {
            Some(Ok(push)) => drop(self.take("sms", sender, None, push).await),
            Some(Err(_)) => self.count("short messages that hold no valid push"),
            None => {}
        }
    }

    pub(super) async fn stand_in_for_centre(self: Arc<Self>, listener: TcpListener) {
        let mut connections = JoinSet::new();
        loop {
            tokio::select! {
                Some(_) = connections.join_next() => {}
                (stream, peer) = tcp::accept(&listener), if limits::RECEIVER_CONNECTIONS.has_room(connections.len()) => {
                    let terminal = Arc::clone(&self);
                    connections.spawn(async move {
                        let Err(fault) = terminal.serve_gateway(stream, peer.ip()).await;
                        terminal.warn(format!("the gateway at {peer}: {fault}"));
                    });
                }
            }
        }
    }

    /// It takes any bind, and every number for its own.
    async fn serve_gateway(
        self: &Arc<Self>,
        stream: TcpStream,
        ip: IpAddr,
    ) -> Result<Infallible, String> {
        let mut connection = Connection::new(net::tls::accept(stream, None).await?);
        loop {
            let Incoming::Request(sequence, request) = connection.receive().await? else {
                continue;
            };
            let id = net::random_hex::<8>();
            let (status, answer) = match &request {
                Pdu::BindTransceiver(_) => {
                    (CommandStatus::EsmeRok, BindTransceiverResp::default().into())
                }
                Pdu::BindTransmitter(_) => {
                    (CommandStatus::EsmeRok, BindTransmitterResp::default().into())
                }
                Pdu::SubmitSm(_) => (
                    CommandStatus::EsmeRok,
                    SubmitSmResp::builder().message_id(smpp::field(&id)).build().into(),
                ),
                _ => (CommandStatus::EsmeRinvcmdid, Pdu::GenericNack),
            };
            // All is answered first, as the program may end once the push is delivered.
            connection.respond(sequence, status, answer).await?;
            let Pdu::SubmitSm(submit) = request else { continue };
            if u8::from(submit.registered_delivery) & 1 != 0 {
                connection.request(Receipt::delivered(&id, &submit)).await?;
            }
            let (from, to) = (submit.source_addr.as_str(), submit.destination_addr.as_str());
            self.hear_sms(
                Sender { ip: Some(ip), number: Some(from), asserted: &[] },
                &format!("{from} {to}"),
                smpp::user_data(&submit).unwrap_or_default(),
            )
            .await;
        }
    }
}
