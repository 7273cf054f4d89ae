//! Session mode (§8.2.5). A task keeps each session, which carries one push after another.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, sleep_until};

use super::call::Call;
use super::transfer::{Ending, Load, Wire};
use super::{Agent, Silence, Target, Tried, failed};
use crate::bearer::unicast::errand::{Attempt, Errand};
use crate::config::Carrier;
use crate::net::sip::Failure;
use crate::net::{self, lock};
use crate::proto::limits;
use crate::proto::push::{ApplicationId, Rejection};
use crate::proto::sip::offer::{Description, File};
use crate::proto::sip::push::{self, Mode};
use crate::proto::sip::{Aor, Response};
use crate::store::{Carriage, Verdict};

/// How long a report may trail the BYE, which comes another way.
const LAST_WORD: Duration = Duration::from_secs(1);

/// By the terminal's URI and the application, since an INVITE names that.
type Key = (String, ApplicationId);
pub(super) type Sessions = Mutex<HashMap<Key, mpsc::Sender<Order>>>;

pub(super) struct Order {
    file: File,
    load: Load,
    /// Fires when the push starts to leave.
    leaving: oneshot::Sender<()>,
    reply: oneshot::Sender<Outcome>,
}

enum Outcome {
    /// The offer has not succeeded.
    Refused(Result<Response, Failure>),
    Ended(Ending),
}

impl Agent {
    pub(super) async fn in_session(
        self: &Arc<Self>,
        target: &Target<'_>,
        errand: &Errand<'_>,
    ) -> Tried {
        loop {
            let Some(session) = self.session(target) else {
                return Ok(Attempt::Absent("too many sessions are open".into()));
            };
            // Only the push that is next is held in memory.
            let Ok(place) = session.reserve().await else { continue };
            let ((leaving, left), (reply, outcome)) = (oneshot::channel(), oneshot::channel());
            match pack(target, errand) {
                Ok((file, load)) => place.send(Order { file, load, leaving, reply }),
                Err(verdict) => return Ok(Attempt::Ended(verdict)),
            }
            if left.await.is_ok() {
                errand.set_offered(Some((Carrier::Sip, false)));
            }
            return Ok(match outcome.await {
                // The session ended before the push's turn.
                Err(_) => continue,
                Ok(Outcome::Refused(result)) => failed(result, errand)?,
                Ok(Outcome::Ended(Ending::Taken(response))) => {
                    let response = response.filter(|_| errand.parcel.flags.wants_response());
                    Attempt::Done(Carriage {
                        bearer: Carrier::Sip.as_str(),
                        is_confirmed: true,
                        response,
                    })
                }
                Ok(Outcome::Ended(Ending::Rejected(rejection))) => {
                    errand.set_offered(None);
                    Attempt::rejected(rejection)
                }
                Ok(Outcome::Ended(Ending::Silence)) => return Err(Silence),
                Ok(Outcome::Ended(Ending::Lost(cause))) => Attempt::Absent(cause),
            });
        }
    }

    fn session(self: &Arc<Self>, target: &Target<'_>) -> Option<mpsc::Sender<Order>> {
        let (key, mut sessions) =
            ((target.uri.clone(), target.application.clone()), lock(&self.sessions));
        if self.endpoint.stopped.is_cancelled() {
            return None;
        } else if !sessions.contains_key(&key) && limits::SIP_SESSIONS.has_room(sessions.len()) {
            let (sender, orders) = mpsc::channel(1);
            self.endpoint.spawn(Arc::clone(self).keep_session(
                key.clone(),
                target.user.clone(),
                orders,
            ));
            sessions.insert(key.clone(), sender);
        }
        sessions.get(&key).cloned()
    }

    async fn keep_session(self: Arc<Self>, key: Key, user: Aor, mut orders: mpsc::Receiver<Order>) {
        let mut wire = Wire::new(self.doors.add(), self.endpoint.patience());
        let mut call = Call::new(&self, &key, &user, wire.session().into()).await;
        let mut idle = Instant::now() + self.config.session_idle.max(LAST_WORD);
        loop {
            let is_sound = tokio::select! {
                biased;
                Some(incoming) = call.following.requests.recv() => call.take(incoming),
                () = wire.lost() => false,
                Some(order) = orders.recv() => {
                    let is_sound = serve(order, &mut call, &mut wire).await;
                    idle = Instant::now() + self.config.session_idle;
                    is_sound
                }
                () = sleep_until(idle) => false,
                () = sleep_until(call.due), if call.is_open() => call.refresh().await.is_ok_and(|response| response.is_success()),
            };
            if !is_sound {
                break;
            }
        }
        lock(&self.sessions).remove(&key);
        drop(orders);
        call.hang_up().await;
    }
}

fn pack(target: &Target<'_>, Errand { parcel, .. }: &Errand<'_>) -> Result<(File, Load), Verdict> {
    let (mut message, push) = (target.message(parcel)?, parcel.push);
    let modified = message.headers.take("Last-Modified");
    let file = File::new(
        net::random_hex::<16>(),
        push.name.as_str(),
        &message.content_type,
        push.size,
        modified.as_deref(),
    );
    let rest = (!parcel.is_whole).then(|| (parcel.content.to_owned(), push.size));
    Ok((file, Load { start: push::embed(message, Mode::Session), rest }))
}

/// False if the session is of no more use.
async fn serve(
    Order { file, load, leaving, mut reply }: Order,
    call: &mut Call,
    wire: &mut Wire,
) -> bool {
    if reply.is_closed() {
        return true;
    }
    let was_open = call.is_open();
    let (outcome, is_sound) = match call.offer(&file).await {
        Ok(response) if response.is_success() => match Description::read(&response.body) {
            Some(answer) if answer.port == 0 => {
                (Outcome::Ended(Ending::Rejected(Rejection::REFUSED)), false)
            }
            Some(answer)
                if answer.accepts(&load.start.content_type)
                    || answer.accepts(crate::proto::push::envelope::MEDIA_TYPE)
                        && load.start.content_type == push::ENVELOPE =>
            {
                let sending = wire.send(call.side.path(), answer.path, &load, leaving);
                let ending = tokio::select! {
                    ending = sending => ending,
                    () = keep_up(call) => Ending::Lost("the session ended".into()),
                    () = reply.closed() => return false,
                };
                let is_sound = call.is_open() && matches!(ending, Ending::Taken(_));
                (Outcome::Ended(ending), is_sound)
            }
            _ => (Outcome::Refused(Ok(Response { code: 488, ..response })), false),
        },
        // The terminal has forgotten the session. A new one is tried.
        Err(_) | Ok(Response { code: 404 | 408 | 480 | 481 | 491 | 500.., .. }) if was_open => {
            return false;
        }
        other => (Outcome::Refused(other), false),
    };
    let _ = reply.send(outcome); // the push may have ended
    is_sound
}

/// Answers and refreshes while a push is on its way. It returns once the dialog has ended.
async fn keep_up(call: &mut Call) {
    while tokio::select! {
        Some(incoming) = call.following.requests.recv() => call.take(incoming),
        () = sleep_until(call.due) => call.refresh().await.is_ok_and(|response| response.is_success()),
    } {}
    sleep(LAST_WORD).await;
}
