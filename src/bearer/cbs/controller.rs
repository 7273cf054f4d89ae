//! The gateway's end of CBSP: its connections to base station controllers.

use std::collections::HashMap;
use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use chrono::Utc;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep_until, timeout};

use super::desk::Desk;
use crate::config::CentreConfig;
use crate::net::cbsp::{Connection, PATIENCE};
use crate::net::tcp::{self, Backoff};
use crate::proto::cbs::cbsp::{Frame, Kind, PeriodCoding};
use crate::proto::cbs::{Agenda, Cell, Interface};
use crate::proto::limits;

/// Runs for ever.
pub(super) async fn connect(desk: Arc<Desk>, centre: CentreConfig, address: SocketAddr) {
    let mut backoff = Backoff::default();
    loop {
        let trouble = match tcp::connect(address).await {
            Ok(stream) => {
                desk.set_trouble(&centre.name, None);
                let began = Instant::now();
                let Err(trouble) = Link::new(&desk, &centre, &centre.name, stream).run().await;
                if began.elapsed() > 2 * PATIENCE {
                    backoff.reset();
                }
                trouble
            }
            Err(trouble) => trouble,
        };
        desk.set_trouble(&centre.name, Some(trouble));
        backoff.wait().await;
    }
}

/// Runs for ever. A controller that is listed has one connection, its latest.
pub(super) async fn listen(
    desk: Arc<Desk>,
    centre: CentreConfig,
    listener: Arc<TcpListener>,
    listed: Vec<IpAddr>,
) {
    let (mut links, mut tasks) = (HashMap::<String, AbortHandle>::new(), JoinSet::new());
    let mut last_fault = String::new();
    loop {
        let name = |ip: &IpAddr| format!("{}/{ip}", centre.name);
        let absent: Vec<_> = listed
            .iter()
            .filter(|ip| !links.contains_key(&name(ip)))
            .map(IpAddr::to_string)
            .collect();
        let trouble = match links.is_empty() {
            true => Some(format!("no controller is connected{last_fault}")),
            false => (!absent.is_empty())
                .then(|| format!("not connected: {}{last_fault}", absent.join(", "))),
        };
        desk.set_trouble(&centre.name, trouble);
        if let Some(known) = desk.state().board.centres.get_mut(&centre.name) {
            known.controllers = links.len().max(listed.len()).max(1);
        }
        tokio::select! {
            Some(ended) = tasks.join_next_with_id() => if let Ok((id, fault)) = ended {
                last_fault = format!("; of the last, {fault}");
                links.retain(|_, link| link.id() != id);
            },
            (stream, peer) = tcp::accept(&listener) => {
                let names = (1..=limits::CONTROLLERS.get()).map(|n| name(&peer.ip()) + &if n == 1 { String::new() } else { format!("#{n}") });
                let is_allowed = |name: &String| listed.contains(&peer.ip()) || (listed.is_empty() && limits::CONTROLLERS.has_room(links.len()) && !links.contains_key(name));
                let Some(controller) = names.into_iter().find(is_allowed) else {
                    last_fault = format!("; {} was turned away", peer.ip());
                    continue;
                };
                let (desk, centre, name) = (Arc::clone(&desk), centre.clone(), controller.clone());
                let link = tasks.spawn(async move {
                    let Err(fault) = Link::new(&desk, &centre, &name, stream).run().await;
                    fault
                });
                links.insert(controller, link).inspect(AbortHandle::abort);
            }
        }
    }
}

struct Link<'a> {
    desk: &'a Desk,
    centre: &'a CentreConfig,
    connection: Connection,
    agenda: Agenda,
}

impl<'a> Link<'a> {
    fn new(desk: &'a Desk, centre: &'a CentreConfig, controller: &str, stream: TcpStream) -> Self {
        let connection =
            Connection::new(stream, centre.period_coding.unwrap_or(PeriodCoding::Plain));
        Self {
            desk,
            centre,
            connection,
            agenda: Agenda::new(controller, &centre.name, Interface::Cbsp),
        }
    }

    /// It writes at once: not every controller sends a RESTART when it connects.
    async fn run(mut self) -> Result<Infallible, String> {
        let silent = || format!("it gave no answer in {PATIENCE:?}");
        if self.centre.reset {
            self.ask(&Frame { cells: vec![Cell::ALL], ..Frame::new(Kind::RESET) })
                .await?
                .ok_or_else(silent)?;
        }
        let keep_alive =
            Frame { keep_alive: Some(self.centre.keep_alive), ..Frame::new(Kind::KEEP_ALIVE) };
        let mut due = Instant::now() + self.centre.keep_alive;
        loop {
            tokio::select! {
                biased;
                () = sleep_until(due) => {
                    due = Instant::now() + self.centre.keep_alive;
                    self.ask(&keep_alive).await?.ok_or_else(silent)?;
                }
                frame = self.connection.receive() => self.take_unasked(frame?).await,
                (key, request) = self.desk.next_request(&mut self.agenda) => {
                    self.desk.flush().await;
                    match self.ask(&request).await? {
                        Some(answer) => self.desk.change(|board| self.agenda.answered(board, &key, &request, &answer, Utc::now())).await,
                        None if request.kind == Kind::QUERY => (self.agenda.queries, due) = (false, Instant::now()),
                        None => return Err(silent()),
                    }
                }
            }
        }
    }

    /// `None` if no answer comes in time.
    async fn ask(&mut self, request: &Frame) -> Result<Option<Frame>, String> {
        self.desk.store.await_lease().await;
        self.connection.send(request).await?;
        let deadline = Instant::now() + PATIENCE;
        while let Some(left) = deadline.checked_duration_since(Instant::now())
            && let Ok(frame) = timeout(left, self.connection.receive()).await
        {
            match frame? {
                answer if answer.answers(request) => return Ok(Some(answer)),
                other => self.take_unasked(other).await,
            }
        }
        Ok(None)
    }

    async fn take_unasked(&mut self, frame: Frame) {
        let centre = &self.centre.name;
        match (frame.kind, frame.cause) {
            (Kind::RESTART | Kind::FAILURE, _) => {
                self.desk.change(|board| self.agenda.indicated(board, &frame, Utc::now())).await
            }
            (Kind::ERROR, Some(cause)) => {
                tracing::warn!(centre, "a controller reports an error: {cause}")
            }
            (kind, _) => tracing::debug!(centre, ?kind, "passed over a frame that answers nothing"),
        }
    }
}
