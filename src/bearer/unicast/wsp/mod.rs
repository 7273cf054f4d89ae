//! OTA-WSP over UDP (Push OTA 2.3 §6): in a terminal's session if it has one, and else without.

mod peer;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use tokio::net::UdpSocket;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::directory::{Directory, Key};
use super::errand::{Attempt, Errand};
use super::hub::{Carriers, Sockets};
use super::parcel::Parcel;
use crate::config::{Carrier, WspConfig};
use crate::proto::pap::Method;
use crate::proto::push::sia::Sir;
use crate::proto::push::{Message, PUSH_ID, Rejection};
use crate::proto::wap::wsp;
use crate::proto::wap::wsp::session::{self, Capabilities};
use crate::proto::wap::wtp::Abort;
use crate::store::Verdict;
use peer::{Order, Session, Sessions};

pub(super) struct Wsp {
    config: WspConfig,
    /// In the order of the endpoints.
    sockets: Vec<Arc<UdpSocket>>,
    sessions: Arc<Sessions>,
    transaction: AtomicU8,
    stopped: CancellationToken,
}

impl Wsp {
    pub(super) fn start(config: &WspConfig, sockets: &Sockets, directory: &Arc<Directory>) -> Self {
        let (sessions, stopped) = (
            Arc::new(Sessions::new(Arc::clone(directory), config.proof_lifetime)),
            CancellationToken::new(),
        );
        let sockets: Vec<_> = config
            .endpoints
            .iter()
            .map(|endpoint| Arc::clone(&sockets.udp[&endpoint.listen]))
            .collect();
        for socket in &sockets {
            tokio::spawn(
                stopped
                    .clone()
                    .run_until_cancelled_owned(Arc::clone(&sessions).serve(Arc::clone(socket))),
            );
        }
        Self {
            config: config.clone(),
            sockets,
            sessions,
            transaction: fastrand::u8(..).into(),
            stopped,
        }
    }

    pub(super) fn config(&self) -> &WspConfig {
        &self.config
    }

    pub(super) fn stop(&self) {
        self.stopped.cancel();
    }

    pub(super) fn contact(&self, is_v4: bool) -> Option<SocketAddr> {
        self.config
            .endpoints
            .iter()
            .map(|endpoint| endpoint.contact)
            .find(|contact| contact.is_ipv4() == is_v4)
    }

    /// A socket on loopback reaches loopback alone, and a push to one terminal is for no group.
    fn socket(&self, ip: IpAddr) -> Option<&UdpSocket> {
        let serves =
            |own: IpAddr| own.is_ipv4() == ip.is_ipv4() && (!own.is_loopback() || ip.is_loopback());
        let index =
            self.config.endpoints.iter().position(|endpoint| serves(endpoint.listen.ip()))?;
        (!ip.is_multicast() && !ip.is_unspecified()).then(|| &*self.sockets[index])
    }

    pub(super) fn reaches(&self, ip: IpAddr) -> bool {
        self.socket(ip).is_some()
    }

    fn datagram(&self, message: &Message) -> Option<Vec<u8>> {
        let datagram = wsp::write_unit_push(
            self.transaction.fetch_add(1, Ordering::Relaxed),
            message,
            self.config.version,
        );
        (datagram.len() <= self.config.max_size).then_some(datagram)
    }

    pub(super) fn check(&self, parcel: &Parcel<'_>) -> Result<(), Verdict> {
        parcel.whole(&|message| Ok(self.datagram(&parcel.for_wsp(message)?))).map(drop)
    }

    async fn send(&self, ip: IpAddr, datagram: &[u8]) -> std::io::Result<usize> {
        self.socket(ip)
            .ok_or(std::io::ErrorKind::NetworkUnreachable)?
            .send_to(datagram, (ip, self.config.terminal_port))
            .await
    }

    pub(super) async fn send_sir(&self, ip: IpAddr, sir: &Sir) -> bool {
        self.send(ip, &self.datagram(&sir.message()).unwrap_or_default()).await.is_ok()
    }

    pub(super) fn holds(&self, keys: &[Key]) -> bool {
        self.sessions.presence.find(keys).is_some()
    }

    pub(super) async fn carry(&self, errand: &Errand<'_>, carriers: &Carriers) -> Attempt {
        let session = self
            .sessions
            .presence
            .find(&errand.terminal.keys)
            .filter(|session| session.serves(errand.parcel.application().as_ref()));
        if let Some(session) = session {
            match Box::pin(Self::in_session(&session, errand, carriers)).await {
                Attempt::Absent(_) => {}
                attempt => return attempt,
            }
        }
        let Some(ip) = errand.terminal.own_ip.filter(|_| !errand.method.needs_confirmation())
        else {
            return Attempt::Absent("no session".into());
        };
        let datagram = match errand
            .parcel
            .pack(carriers, &|message| Ok(self.datagram(&errand.parcel.for_wsp(message)?)))
            .await
        {
            Ok(datagram) => datagram,
            Err(verdict) => return Attempt::Unfit(verdict),
        };
        self.send(ip, &datagram).await.map_or_else(
            |error| Attempt::Absent(error.to_string()),
            |_| Attempt::done(Carrier::Wsp, false),
        )
    }

    async fn in_session(session: &Session, errand: &Errand<'_>, carriers: &Carriers) -> Attempt {
        let Capabilities { client_sdu, options, .. } = session.terms.capabilities;
        let (can_push, can_confirm) =
            (options & Capabilities::PUSH != 0, options & Capabilities::CONFIRMED_PUSH != 0);
        let is_confirmed = match errand.method {
            // Even one that needs no confirmation, or a session whose terminal is gone would swallow it.
            method if can_confirm && method != Method::OneShot => true,
            method if can_push && !method.needs_confirmation() => false,
            _ => return Attempt::Absent(String::new()),
        };
        let fit = |message: &Message| {
            let mut message = errand.parcel.for_wsp(message)?;
            if is_confirmed && message.headers.get(PUSH_ID).is_none() {
                message.headers.add(PUSH_ID, errand.parcel.push.id.as_str());
            }
            Ok(Some(session::write_push(is_confirmed, &message, session.terms.version))
                .filter(|pdu| pdu.len() <= client_sdu as usize))
        };
        let pdu = match errand.parcel.pack(carriers, &fit).await {
            Ok(pdu) => pdu,
            Err(verdict) => return Attempt::Unfit(verdict),
        };
        errand.await_terminal(Carrier::Wsp);
        let (_place, (reply, ended)) = (session.places.acquire().await, oneshot::channel());
        if session.orders.send(Order { pdu, is_confirmed, reply }).await.is_err() {
            return Attempt::Absent(String::new());
        }
        errand.set_offered(Some((Carrier::Wsp, false)));
        match ended.await {
            Ok(Ok(())) => Attempt::done(Carrier::Wsp, is_confirmed),
            Ok(Err(Abort::NO_RESPONSE)) => errand.unanswered(),
            Ok(Err(Abort::User(reason)))
                if ![session::DISCONNECTED, session::SUSPENDED].contains(&reason) =>
            {
                errand.set_offered(None);
                Attempt::rejected(Rejection(reason.into()))
            }
            _ => Attempt::Absent(String::new()),
        }
    }
}

impl Drop for Wsp {
    fn drop(&mut self) {
        self.stop();
    }
}
