//! Turns what the receptions put out into deliveries, repairs and reports.

use std::sync::{Arc, PoisonError};

use tokio::task::JoinHandle;

use super::care::Source;
use super::deliver::{Addressee, Deliverer, Withheld};
use super::tuner::Message;
use super::{Client, Delivery, Event, Incomplete};
use crate::flute::disk::DiskFile;
use crate::flute::reception::Output;
use crate::proto::flute::fdt::File;
use crate::proto::flute::receiver::{self, Received};
use crate::proto::flute::{SessionId, Toi};
use crate::proto::push::{self, Rejection};

/// A push that has come whole, by a bearer other than FLUTE.
pub(super) struct Arrival {
    pub(super) bearer: &'static str,
    /// The stem of its name if it has none.
    pub(super) label: String,
    pub(super) push: push::Message,
    /// Its body, if that is not in `push`.
    pub(super) file: Option<DiskFile>,
    pub(super) settle: Box<dyn FnOnce(Settlement) + Send + Sync>,
}

/// What becomes of an arrival: it is taken, perhaps with a response, or turned down.
pub(super) type Settlement = Result<Option<(String, Vec<u8>)>, Rejection>;

enum Origin {
    Flute { object: (SessionId, Toi), file: Box<File>, source: Source },
    Other { label: String, settle: Box<dyn FnOnce(Settlement) + Send + Sync> },
}

pub(super) struct Delivering {
    origin: Origin,
    task: JoinHandle<Result<Delivery, Withheld>>,
}

impl Client {
    pub(super) fn handle(&mut self, message: Message) -> Option<Event> {
        match message {
            Message::Output(Output::Event(event)) => return self.handle_event(event),
            Message::Arrived(arrival) => {
                let Arrival { bearer, label, push, file, settle } = *arrival;
                let origin = Origin::Other { label: label.clone(), settle };
                self.spawn_delivery(origin, move |deliverer| {
                    deliverer.deliver_message(bearer, &label, push, file)
                });
            }
            Message::Warning(warning) => return Some(Event::Warning(warning)),
            Message::Tuned(listening) => return Some(Event::Tuned(listening)),
            Message::Dropped(count) => self.summary.dropped_by_host += count,
            Message::Output(Output::Ended(ending)) => {
                let error = ending.error.clone();
                self.tuner.note_ending();
                self.summary.add_ending(ending);
                return error.map(Event::Warning);
            }
        }
        None
    }

    fn handle_event(&mut self, event: receiver::Event<DiskFile>) -> Option<Event> {
        match event {
            receiver::Event::Failed(incomplete) => return Some(Event::Failed(incomplete.into())),
            receiver::Event::Expired(session, by) => {
                return Some(Event::Expired { session: session.to_string(), by });
            }
            receiver::Event::Abandoned(incomplete) => {
                self.summary.add_incomplete(incomplete.into())
            }
            receiver::Event::Lacking(lack) => {
                let care = self.tuner.of_session(&lack.session, |s| s.care.clone()).pop();
                care.inspect(|care| care.note_lack(*lack));
            }
            receiver::Event::Received(received) => self.begin_delivery(*received),
        }
        None
    }

    fn begin_delivery(&mut self, received: Received<DiskFile>) {
        let session = received.session;
        let addressees = self.tuner.of_session(&session, |s| {
            s.patron.announcements.is_none().then(|| Addressee {
                channel: s.channels().next(),
                application: s.patron.application.clone(),
                bcast: s.service.bcast,
            })
        });
        let follower = self.tuner.of_session(&session, |s| s.patron.announcements.clone()).pop();
        // An announcement's address may be a channel's too, under another TSI.
        if let Some(follower) =
            follower.filter(|_| addressees.is_empty() || received.file.channel.is_none())
        {
            if follower.try_send(received).is_err() {
                self.summary.pass_over("announcements that came too fast", 1);
            }
            return;
        }
        let source = if received.mended { Source::Repair } else { Source::Broadcast };
        let origin = Origin::Flute {
            object: (session, received.toi),
            file: received.file.clone().into(),
            source,
        };
        self.spawn_delivery(origin, move |deliverer| deliverer.deliver(received, &addressees));
    }

    fn spawn_delivery(
        &mut self,
        origin: Origin,
        deliver: impl FnOnce(&mut Deliverer) -> Result<Delivery, Withheld> + Send + 'static,
    ) {
        let deliverer = Arc::clone(&self.deliverer);
        let work = move || deliver(&mut deliverer.lock().unwrap_or_else(PoisonError::into_inner));
        self.delivering = Some(Delivering { origin, task: tokio::task::spawn_blocking(work) });
    }

    /// Tells its bearer what became of a push, and returns the push's name.
    fn settle(&self, origin: Origin, result: &Result<Delivery, Withheld>) -> String {
        match origin {
            Origin::Flute { object: (session, toi), file, source } => {
                if let Some(care) = self.tuner.of_session(&session, |s| s.care.clone()).pop() {
                    care.note_file(
                        session,
                        &file,
                        matches!(result, Ok(_) | Err(Withheld::Repeat)),
                        source,
                    );
                }
                if let Err(Withheld::Failed(_)) = result {
                    self.tuner.take_back(session, toi);
                }
                file.location
            }
            Origin::Other { label, settle } => {
                settle(match result {
                    Ok(delivery) => {
                        Ok(self.options.responder.as_ref().and_then(|respond| respond(delivery)))
                    }
                    Err(Withheld::Repeat | Withheld::Outdated) => Ok(None),
                    Err(Withheld::OtherApplication) => Err(Rejection::NO_DESTINATION),
                    Err(Withheld::Failed(_)) => Err(Rejection::NO_RESOURCES),
                });
                label
            }
        }
    }

    pub(super) async fn end_delivery(&mut self) -> Option<Event> {
        let result = (&mut self.delivering.as_mut()?.task).await;
        let result = result.unwrap_or_else(|error| Err(Withheld::Failed(error.into())));
        let origin = self.delivering.take()?.origin;
        let name = self.settle(origin, &result);
        match result {
            Ok(delivery) => {
                self.summary.add_delivery(&delivery);
                return Some(Event::Delivered(delivery));
            }
            Err(Withheld::Failed(error)) => {
                let incomplete =
                    Incomplete { name, reason: format!("it cannot be stored: {error}") };
                self.summary.withdraw(&incomplete.name);
                self.summary.add_incomplete(incomplete.clone());
                return Some(Event::Failed(incomplete));
            }
            Err(Withheld::Repeat) => self.summary.pass_over("pushes that had come before", 1),
            Err(Withheld::Outdated) => {
                self.summary.pass_over(receiver::Dropped::OutdatedVersion.describe(), 1)
            }
            Err(Withheld::OtherApplication) => {
                self.summary.pass_over("pushes for other applications", 1)
            }
        }
        None
    }
}
