//! Cell broadcast: pages from a modem, or from a stand-in for a base station controller.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use url::Url;

use super::intake::Arrival;
use super::tuner::Message;
use super::{Client, ClientError, Incomplete, Listening, Summary, source, unicast};
use crate::net::cbsp::Connection;
use crate::net::tcp::{self, Backoff};
use crate::proto::cbs::cbsp::{self, PeriodCoding};
use crate::proto::cbs::terminal::{Heard, Terminal};
use crate::proto::cbs::{Form, MessageId, Serial, StandIn};
use crate::proto::limits;
use crate::proto::push::Rejection;

#[derive(Default)]
struct Hearing {
    terminal: Terminal,
    units: u64,
    dropped: BTreeMap<&'static str, u64>,
}

/// Where a program puts the cell broadcasts and short messages that its modem receives; see [`Client::modem`].
#[derive(Clone)]
pub struct Modem {
    hearing: Arc<Mutex<Hearing>>,
    messages: mpsc::Sender<Message>,
    terminal: Arc<unicast::Terminal>,
}

impl Modem {
    fn hearing(&self) -> MutexGuard<'_, Hearing> {
        self.hearing.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes one GSM page of 88 bytes, or one UMTS message. Pages may come in any order and any
    /// number of times; those that are text or broken are counted and dropped. It waits while the
    /// client's queue is full.
    pub async fn hear(&self, unit: &[u8]) {
        let heard = {
            let mut hearing = self.hearing();
            hearing.units += 1;
            hearing
                .terminal
                .hear(unit, Instant::now())
                .inspect_err(|why| *hearing.dropped.entry(why.describe()).or_default() += 1)
        };
        if let Ok(Some(Heard { id, serial, push })) = heard {
            let modem = self.clone();
            let settle = move |settlement| {
                if settlement == Err(Rejection::NO_RESOURCES) {
                    modem.hearing().terminal.take_back(id, serial);
                }
            };
            let arrival = Arrival {
                bearer: "cbs",
                label: label(id, serial),
                push,
                file: None,
                settle: Box::new(settle),
            };
            let _ = self.messages.send(Message::Arrived(arrival.into())).await; // the client may be gone
        }
    }

    /// Takes the user data of a short message, which starts with its header. `centre` is the number
    /// of the SMS centre, for the whitelist; segments are joined by their `sender`.
    pub async fn hear_sms(&self, centre: &str, sender: &str, user_data: &[u8]) {
        self.terminal
            .hear_sms(
                unicast::Sender { ip: None, number: Some(centre), asserted: &[] },
                sender,
                user_data,
            )
            .await;
    }

    pub(super) fn units(&self) -> u64 {
        self.hearing().units
    }

    pub(super) fn sum_up(&self, summary: &mut Summary) {
        let hearing = self.hearing();
        summary.packets += hearing.units;
        hearing.dropped.iter().for_each(|(what, &count)| summary.pass_over(what, count));
        for ((id, serial), has, total) in hearing.terminal.unfinished() {
            summary.add_incomplete(Incomplete {
                name: label(id, serial),
                reason: format!("{has} of its {total} pages came"),
            });
        }
    }
}

impl std::fmt::Debug for Modem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Modem").finish_non_exhaustive()
    }
}

fn label(id: MessageId, serial: Serial) -> String {
    format!("cbs-{id}-{:04x}", serial.0)
}

/// A `cbsp://` source.
#[derive(Clone)]
pub(super) struct Controller {
    address: SocketAddr,
    connects: bool,
    form: Form,
    /// With none, all.
    ids: Vec<MessageId>,
}

impl Controller {
    pub(super) fn parse(url: &Url) -> Result<Self, String> {
        let mut controller = Self {
            address: source::address(url, cbsp::PORT)?,
            connects: false,
            form: Form::Gsm,
            ids: Vec::new(),
        };
        for (key, value) in url.query_pairs() {
            match (&*key, &*value) {
                ("connect", "" | "true") => controller.connects = true,
                ("form", form) => {
                    controller.form = form.parse().map_err(|error| format!("{error}"))?
                }
                ("id", id) => controller.ids.push(id.parse().map_err(|error| format!("{error}"))?),
                _ => {
                    return Err(format!(
                        "{key:?} is no option of it; there are connect, id=N and form=umts"
                    ));
                }
            }
        }
        Ok(controller)
    }

    async fn serve(
        &self,
        stream: TcpStream,
        held: &Mutex<StandIn>,
        modem: &Modem,
    ) -> Result<Infallible, String> {
        let mut connection = Connection::new(stream, PeriodCoding::Plain);
        connection.send(&StandIn::greeting()).await?;
        loop {
            let request = connection.receive().await?;
            let (answer, message) = held
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .handle(&request, Instant::now());
            // First, as the program may end once the push is delivered.
            let answered =
                if let Some(answer) = answer { connection.send(&answer).await } else { Ok(()) };
            let wanted =
                message.filter(|message| self.ids.is_empty() || self.ids.contains(&message.id));
            for unit in
                wanted.iter().flat_map(|message| message.write(self.form)).collect::<Vec<_>>()
            {
                modem.hear(&unit).await;
            }
            answered?;
        }
    }

    async fn connect(self, modem: Modem) {
        let (held, mut backoff, mut told) = (Mutex::default(), Backoff::default(), String::new());
        loop {
            let Err(fault) =
                async { self.serve(tcp::connect(self.address).await?, &held, &modem).await }.await;
            if std::mem::replace(&mut told, fault) != told {
                let _ = modem
                    .messages
                    .send(Message::Warning(format!("the centre: {told}; trying again")))
                    .await;
            }
            backoff.wait().await;
        }
    }

    async fn listen(self, listener: tokio::net::TcpListener, modem: Modem) {
        let (shared, mut connections) = (Arc::new((self, Mutex::default(), modem)), JoinSet::new());
        loop {
            tokio::select! {
                Some(_) = connections.join_next() => {}
                (stream, peer) = tcp::accept(&listener), if limits::RECEIVER_CONNECTIONS.has_room(connections.len()) => {
                    let shared = Arc::clone(&shared);
                    connections.spawn(async move {
                        let (controller, held, modem) = &*shared;
                        let Err(fault) = controller.serve(stream, held, modem).await;
                        let _ = modem.messages.send(Message::Warning(format!("the centre at {peer}: {fault}"))).await;
                    });
                }
            }
        }
    }
}

impl Client {
    /// Makes a modem a source. From then on [`Self::next`] waits for pushes until [`Self::stop`].
    pub fn modem(&mut self) -> Modem {
        self.tuner.expect_cell_broadcasts();
        let new = || Modem {
            hearing: Arc::default(),
            messages: self.tuner.messages().clone(),
            terminal: Arc::clone(&self.terminal),
        };
        self.modem.get_or_insert_with(new).clone()
    }

    pub(super) fn stand_in(&mut self, controller: Controller) -> Result<Listening, ClientError> {
        let address = controller.address;
        if controller.connects {
            let modem = self.modem();
            self.tasks.spawn(controller.connect(modem));
            return Ok(Listening::to(format!("the centre at cbsp://{address}")));
        }
        let cannot = |error| {
            ClientError(format!(
                "cannot listen on {address}: {error}; add ?connect if the centre is the one that listens"
            ))
        };
        let listener = tcp::listen(address).map_err(cannot)?;
        let (address, modem) = (listener.local_addr().map_err(cannot)?, self.modem());
        self.tasks.spawn(controller.listen(listener, modem));
        Ok(Listening::to(format!("cbsp://{address}")))
    }
}
