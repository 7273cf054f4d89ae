//! Turns what the receptions put out into deliveries, repairs and reports.

use std::sync::{Arc, PoisonError};

use tokio::task::JoinHandle;

use super::care::Source;
use super::deliver::{Addressee, Withheld};
use super::tuner::Message;
use super::{Client, Delivery, Event, Incomplete};
use crate::flute::disk::DiskFile;
use crate::flute::reception::Output;
use crate::proto::flute::fdt::File;
use crate::proto::flute::receiver::{self, Received};
use crate::proto::flute::{SessionId, Toi};

pub(super) struct Delivering {
    object: (SessionId, Toi),
    file: File,
    source: Source,
    task: JoinHandle<Result<Delivery, Withheld>>,
}

impl Client {
    pub(super) fn handle(&mut self, message: Message) -> Option<Event> {
        match message {
            Message::Output(Output::Event(event)) => return self.handle_event(event),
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
        let (deliverer, file) = (Arc::clone(&self.deliverer), received.file.clone());
        let (object, source) = (
            (session, received.toi),
            if received.mended { Source::Repair } else { Source::Broadcast },
        );
        let deliver = move || {
            deliverer.lock().unwrap_or_else(PoisonError::into_inner).deliver(received, &addressees)
        };
        self.delivering =
            Some(Delivering { object, file, source, task: tokio::task::spawn_blocking(deliver) });
    }

    pub(super) async fn end_delivery(&mut self) -> Option<Event> {
        let result = (&mut self.delivering.as_mut()?.task).await;
        let result = result.unwrap_or_else(|error| Err(Withheld::Failed(error.into())));
        let Delivering { object: (session, toi), file, source, .. } = self.delivering.take()?;
        if let Some(care) = self.tuner.of_session(&session, |s| s.care.clone()).pop() {
            care.note_file(session, &file, matches!(result, Ok(_) | Err(Withheld::Repeat)), source);
        }
        match result {
            Ok(delivery) => {
                self.summary.add_delivery(&delivery);
                return Some(Event::Delivered(delivery));
            }
            Err(Withheld::Failed(error)) => {
                let incomplete = Incomplete {
                    name: file.location,
                    reason: format!("it cannot be stored: {error}"),
                };
                self.summary.withdraw(&incomplete.name);
                self.summary.add_incomplete(incomplete.clone());
                self.tuner.take_back(session, toi);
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
