//! The threads that receive from one socket or capture.
//!
//! One thread does nothing but empty the socket, so that a slow write to disk costs no packets.
//! Another runs the state machine, whose slow jobs go to the shared workers.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{fmt, thread};

use super::disk::DiskFile;
use super::pool;
use super::unfinished::Unfinished;
use crate::net::{self, NetError, Parcel};
use crate::proto::limits;

use crate::proto::flute::Filter;
use crate::proto::flute::fec::Workbench;
use crate::proto::flute::receiver::{
    Config, Counts, Event, Finished, Gate, Incomplete, Progress, Receiver,
};
use crate::proto::time::Now;

const TICK: Duration = Duration::from_secs(1);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
const BOOKMARK_INTERVAL: Duration = Duration::from_millis(250);
const MAX_PROGRESS_FILES: usize = 16;

pub(crate) enum Output {
    Event(Event<DiskFile>),
    /// The input has ended and every job is done. It is the last output.
    Ended(Ending),
}

pub(crate) struct Ending {
    pub(crate) counts: Counts,
    pub(crate) incomplete: Vec<Incomplete>,
    /// Why the input ended, if not by being stopped or read to its end.
    pub(crate) error: Option<String>,
}

/// Which clock judges expiry.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Clock {
    System,
    /// The times that parcels carry, as in a capture.
    Parcels,
}

type Call = Box<dyn FnOnce(&mut Receiver<DiskFile>) + Send>;

enum Message {
    Parcel(Parcel, Room),
    Finished(Finished<DiskFile>),
    Call(Call),
    End(Option<String>),
}

/// The bytes that wait between the threads.
#[derive(Default)]
struct Queue {
    bytes: Mutex<usize>,
    freed: Condvar,
}

struct Room(Arc<Queue>, usize);

impl Queue {
    fn reserve(self: &Arc<Self>, bytes: usize) -> Room {
        let waited =
            self.freed.wait_while(lock(&self.bytes), |queued| *queued > limits::QUEUED_SIZE.get());
        *waited.unwrap_or_else(PoisonError::into_inner) += bytes;
        Room(Arc::clone(self), bytes)
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        let mut queued = lock(&self.0.bytes);
        if *queued > limits::QUEUED_SIZE.get() {
            self.0.freed.notify_one();
        }
        *queued -= self.1;
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The input's way in. The reception ends when the input does.
pub(crate) struct Feed {
    messages: mpsc::Sender<Message>,
    queue: Arc<Queue>,
}

impl Feed {
    /// Blocks while the queue is full. False once nobody listens.
    pub(crate) fn send(&self, parcel: Parcel) -> bool {
        let room = self.queue.reserve(parcel.weight());
        self.messages.send(Message::Parcel(parcel, room)).is_ok()
    }
}

/// What is arriving now.
#[derive(Clone, Default)]
pub(crate) struct Activity {
    pub(crate) packets: u64,
    pub(crate) files: Vec<Progress>,
}

pub(crate) struct Setup {
    pub(crate) config: Config,
    pub(crate) clock: Clock,
    pub(crate) filters: Vec<Filter>,
    pub(crate) gate: Gate,
    pub(crate) unfinished: Unfinished,
}

pub(crate) struct Reception {
    messages: mpsc::Sender<Message>,
    activity: Arc<Mutex<Activity>>,
}

impl Reception {
    /// Runs `input` on one thread and `output` on the other. `output` returns whether to carry on.
    pub(crate) fn start<E: fmt::Display>(
        setup: Setup,
        input: impl FnOnce(&Feed) -> Result<(), E> + Send + 'static,
        output: impl FnMut(Output) -> bool + Send + 'static,
    ) -> Result<Self, NetError> {
        let (messages, inbox) = mpsc::channel();
        let folder = setup.unfinished.path().to_owned();
        let mut receiver = Receiver::new(setup.config, move || DiskFile::temporary(&folder));
        // A capture is judged by what is in it alone.
        if setup.clock == Clock::System {
            receiver.set_shelf(setup.unfinished.clone());
        }
        receiver.set_filters(setup.filters);
        receiver.set_gate(setup.gate);
        let engine = Engine {
            receiver,
            clock: setup.clock,
            messages: messages.clone(),
            output: Box::new(output),
            activity: Arc::default(),
            packets: 0,
            jobs_out: 0,
            workbench: Workbench::default(),
            ticked: None,
            shown: Instant::now(),
            unfinished: setup.unfinished,
            bookmarked: Instant::now(),
        };
        let activity = Arc::clone(&engine.activity);
        let feed = Feed { messages: messages.clone(), queue: Arc::default() };
        let read = move || {
            let error = input(&feed).err().map(|error| error.to_string());
            let _ = feed.messages.send(Message::End(error));
        };
        let named = |name: &str| thread::Builder::new().name(name.into());
        named("flute-read").spawn(read).map_err(NetError::no_thread)?;
        named("flute-receive").spawn(move || engine.run(&inbox)).map_err(NetError::no_thread)?;
        Ok(Self { messages, activity })
    }

    pub(crate) fn remote(&self) -> Remote {
        Remote(self.messages.clone())
    }

    pub(crate) fn activity(&self) -> Activity {
        lock(&self.activity).clone()
    }
}

/// Reaches the state machine on its own thread, behind the packets that are waiting for it.
pub(crate) struct Remote(mpsc::Sender<Message>);

impl Remote {
    pub(crate) fn tell(&self, call: impl FnOnce(&mut Receiver<DiskFile>) + Send + 'static) {
        let _ = self.0.send(Message::Call(Box::new(call))); // it may have ended
    }

    /// `None` if the reception has ended.
    pub(crate) async fn ask<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Receiver<DiskFile>) -> T + Send + 'static,
    ) -> Option<T> {
        let (reply, answer) = tokio::sync::oneshot::channel();
        self.tell(move |receiver| drop(reply.send(call(receiver))));
        answer.await.ok()
    }
}

struct Engine {
    receiver: Receiver<DiskFile>,
    clock: Clock,
    messages: mpsc::Sender<Message>,
    output: Box<dyn FnMut(Output) -> bool + Send>,
    activity: Arc<Mutex<Activity>>,
    packets: u64,
    jobs_out: usize,
    workbench: Workbench,
    ticked: Option<Now>,
    shown: Instant,
    unfinished: Unfinished,
    bookmarked: Instant,
}

impl Engine {
    fn run(mut self, inbox: &mpsc::Receiver<Message>) {
        let mut end = None;
        let mut wait = TICK;
        while end.is_none() || self.jobs_out > 0 {
            match inbox.recv_timeout(std::mem::replace(&mut wait, PROGRESS_INTERVAL)) {
                Ok(Message::Parcel(parcel, _room)) => self.take(&parcel),
                Ok(Message::Finished(finished)) => {
                    self.jobs_out -= 1;
                    self.receiver.handle_finished(finished);
                }
                Ok(Message::Call(call)) => call(&mut self.receiver),
                Ok(Message::End(error)) => {
                    // No FDT will come any more for what is waiting for one.
                    self.ticked.inspect(|&last| self.receiver.handle_tick(last + 4 * TICK));
                    end = Some(error);
                }
                Err(RecvTimeoutError::Timeout | RecvTimeoutError::Disconnected) => {
                    wait = TICK;
                    if self.clock == Clock::System {
                        self.tick(net::now());
                    }
                }
            }
            self.bookmark();
            if !self.drain() {
                return self.receiver.shelve();
            }
            self.show();
        }
        self.receiver.shelve();
        (self.output)(Output::Ended(Ending {
            counts: self.receiver.counts(),
            incomplete: self.receiver.incomplete(),
            error: end.flatten(),
        }));
    }

    fn take(&mut self, parcel: &Parcel) {
        for (from, datagram) in parcel.datagrams() {
            self.receiver.handle_datagram(parcel.at, from, parcel.to, datagram);
            self.packets += 1;
        }
        self.tick(parcel.at);
    }

    fn tick(&mut self, now: Now) {
        if self.ticked.is_none_or(|last| now.instant >= last.instant + TICK) {
            self.ticked = Some(now);
            self.receiver.handle_tick(now);
        }
    }

    /// Runs or hands out the jobs, and passes on the events. False once nobody listens.
    fn drain(&mut self) -> bool {
        while let Some(job) = self.receiver.poll_job() {
            if job.is_quick() {
                self.receiver.handle_finished(job.run(&mut self.workbench));
            } else {
                self.jobs_out += 1;
                let messages = self.messages.clone();
                let pool = if job.is_coding() { &pool::CODING } else { &pool::CHECKS };
                pool.run(move |workbench| {
                    drop(messages.send(Message::Finished(job.run(workbench))))
                });
            }
        }
        std::iter::from_fn(|| self.receiver.poll_event())
            .all(|event| (self.output)(Output::Event(event)))
    }

    fn bookmark(&mut self) {
        if self.bookmarked.elapsed() >= BOOKMARK_INTERVAL {
            self.receiver.note_progress();
            self.unfinished.expire();
            self.bookmarked = Instant::now();
        }
    }

    fn show(&mut self) {
        if self.shown.elapsed() >= PROGRESS_INTERVAL {
            self.shown = Instant::now();
            *lock(&self.activity) = Activity {
                packets: self.packets,
                files: self.receiver.progress().take(MAX_PROGRESS_FILES).collect(),
            };
        }
    }
}
