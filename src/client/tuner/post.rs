//! One socket or capture, and the reception that it feeds.

use std::io::Read;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::Message;
use crate::client::capture;
use crate::flute::reception::{Clock, Feed, Reception, Setup};
use crate::flute::unfinished::Unfinished;
use crate::net::{Interface, NetError, ReceiveSocket};
use crate::proto::flute::receiver::{Config, Gate};
use crate::proto::flute::{Filter, Tuning};

/// The address, and the source of a source-specific join.
pub(super) type Key = (SocketAddr, Option<IpAddr>);

pub(super) fn key(Tuning { destination, filter }: &Tuning) -> Key {
    (*destination, filter.source.filter(|_| destination.ip().is_multicast()))
}

pub(super) struct Post {
    pub(super) socket: Arc<ReceiveSocket>,
    pub(super) reception: Reception,
}

impl Drop for Post {
    fn drop(&mut self) {
        self.socket.stop();
    }
}

/// What every reception of a client is started with.
pub(super) struct Site {
    pub(super) config: Config,
    pub(super) interface: Option<Interface>,
    pub(super) unfinished: Unfinished,
    pub(super) messages: mpsc::Sender<Message>,
}

impl Site {
    /// It takes no session until it is given filters.
    pub(super) fn open(&self, (address, source): Key) -> Result<Post, NetError> {
        let socket = Arc::new(ReceiveSocket::open(address, self.interface.as_ref(), source)?);
        let (reader, messages) = (Arc::clone(&socket), self.messages.clone());
        let reception =
            self.start(Clock::System, Vec::new(), Box::new(|_, _| true), move |feed| {
                let mut sent =
                    reader.parcels().map(|parcel| parcel.map(|parcel| feed.send(parcel)));
                let end = sent.find(|sent| !matches!(sent, Ok(true))).transpose();
                let _ = messages.blocking_send(Message::Dropped(reader.dropped()));
                end.map(drop).map_err(|error| format!("cannot read from {address}: {error}"))
            })?;
        Ok(Post { socket, reception })
    }

    pub(super) fn replay(
        &self,
        path: PathBuf,
        file: impl Read + Send + 'static,
        gate: Gate,
        is_wanted: impl Fn() -> bool + Send + 'static,
    ) -> Result<Reception, NetError> {
        self.start(Clock::Parcels, vec![Filter::default()], gate, move |feed| {
            let replayed = capture::replay(file, |parcel| is_wanted() && feed.send(parcel));
            replayed.map_err(|error| format!("{}: {error}", path.display()))
        })
    }

    fn start(
        &self,
        clock: Clock,
        filters: Vec<Filter>,
        gate: Gate,
        input: impl FnOnce(&Feed) -> Result<(), String> + Send + 'static,
    ) -> Result<Reception, NetError> {
        let setup = Setup {
            config: self.config,
            clock,
            filters,
            gate,
            unfinished: self.unfinished.clone(),
        };
        let messages = self.messages.clone();
        Reception::start(setup, input, move |output| {
            messages.blocking_send(Message::Output(output)).is_ok()
        })
    }
}
