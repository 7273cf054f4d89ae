//! The thread that sends one session: it polls the state machine, paces, and writes to the socket.

use std::collections::HashMap;
use std::net::IpAddr;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};
use std::{io, thread};

use super::{SendOptions, pool};
use crate::net::{self, NetError, Pacer, SendSocket};
use crate::proto::batch::Batch;
use crate::proto::flute::fdt::Md5;
use crate::proto::flute::fec::Workbench;
use crate::proto::flute::sender::{Counter, Event, Finished, Handle, Numbers, Object, Sender};

/// How long to wait before trying a socket again that refused a batch.
const RETRY: Duration = Duration::from_millis(250);
/// Up to this many bits a second the thread mostly sleeps, so it can go first without starving others.
const MAX_FAVOURED_RATE: u64 = 500_000_000;

#[derive(Debug)]
pub(crate) enum Outcome {
    Sent(Numbers),
    Cancelled,
    Failed(String),
    /// The transmitter was stopped first.
    Interrupted,
}

/// What the thread needs from its owner, or has to tell it.
pub(crate) enum Notice<'a> {
    /// Answer with [`Transmitter::grant`].
    SerialsLow(Counter),
    /// The socket has begun to refuse packets. They are tried again until it takes them.
    LinkDown(&'a io::Error),
    LinkUp,
}

type Reply = Box<dyn FnOnce(Outcome) + Send>;

enum Command {
    Add(Handle, Box<Object>, Reply),
    Again(Handle, Reply),
    Digest(Handle, Md5),
    Cancel(Handle),
    Grant(Counter, Range<u64>),
    Coded(Finished),
    /// Tell receivers that the session is over, once all is sent; then end.
    Finish,
    Stop,
}

/// Commands need no bound here: whoever adds objects bounds how many wait.
pub(crate) struct Transmitter {
    commands: mpsc::Sender<Command>,
    source: IpAddr,
    next_handle: AtomicU64,
    wire_bytes: Arc<AtomicU64>,
}

impl Transmitter {
    /// `notify` returns whether to carry on. The thread ends when the transmitter is dropped.
    pub(crate) fn start(
        options: &SendOptions,
        notify: impl FnMut(Notice<'_>) -> bool + Send + 'static,
    ) -> Result<(Self, thread::JoinHandle<()>), NetError> {
        let SendOptions { destination, ttl, dscp, .. } = *options;
        let socket = SendSocket::open(destination, options.interface.as_ref(), ttl, dscp)?;
        let (commands, inbox) = mpsc::channel();
        let transmitter = Self {
            commands: commands.clone(),
            source: socket.source(),
            next_handle: AtomicU64::new(0),
            wire_bytes: Arc::default(),
        };
        let mut driver = Driver {
            sender: Sender::new(options.session()),
            socket,
            pacer: Pacer::new(options.rate),
            header_len: net::header_len(destination).into(),
            batch: Batch::default(),
            sent: 0,
            wire_bytes: Arc::clone(&transmitter.wire_bytes),
            retry_at: None,
            replies: HashMap::new(),
            phase: Phase::Open,
            notify: Box::new(notify),
            commands,
            workbench: Workbench::default(),
        };
        let thread = thread::Builder::new().name("flute-send".into());
        let is_light = options.rate.bits_per_second().is_some_and(|bits| bits <= MAX_FAVOURED_RATE);
        let run = move || {
            if is_light {
                // Started now, or they would inherit this thread's priority.
                LazyLock::force(&pool::CODING);
                net::favour_this_thread();
            }
            driver.run(&inbox);
        };
        Ok((transmitter, thread.spawn(run).map_err(NetError::no_thread)?))
    }

    /// All that has been sent, with IP and UDP.
    pub(crate) fn wire_bytes(&self) -> u64 {
        self.wire_bytes.load(Ordering::Relaxed)
    }

    pub(crate) fn source(&self) -> IpAddr {
        self.source
    }

    /// Queues an object. `reply` is called once, on the sending thread, unless that has ended.
    pub(crate) fn add(
        &self,
        object: Object,
        reply: impl FnOnce(Outcome) + Send + 'static,
    ) -> Handle {
        let handle = Handle(self.next_handle.fetch_add(1, Ordering::Relaxed));
        self.command(Command::Add(handle, Box::new(object), Box::new(reply)));
        handle
    }

    /// Gives an object of a carousel another turn, with a reply as for the first.
    pub(crate) fn again(&self, handle: Handle, reply: impl FnOnce(Outcome) + Send + 'static) {
        self.command(Command::Again(handle, Box::new(reply)));
    }

    pub(crate) fn set_digest(&self, handle: Handle, md5: Md5) {
        self.command(Command::Digest(handle, md5));
    }

    /// The object's reply tells whether this came in time.
    pub(crate) fn cancel(&self, handle: Handle) {
        self.command(Command::Cancel(handle));
    }

    pub(crate) fn grant(&self, counter: Counter, serials: Range<u64>) {
        self.command(Command::Grant(counter, serials));
    }

    pub(crate) fn finish(&self) {
        self.command(Command::Finish);
    }

    pub(crate) fn stop(&self) {
        self.command(Command::Stop);
    }

    fn command(&self, command: Command) {
        // If the thread has ended, a reply is dropped uncalled, which its owner sees.
        let _ = self.commands.send(command);
    }
}

impl Drop for Transmitter {
    fn drop(&mut self) {
        self.stop();
    }
}

#[derive(PartialEq)]
enum Phase {
    Open,
    Finishing,
    Closing,
    Ended,
}

struct Driver {
    sender: Sender,
    socket: SendSocket,
    pacer: Pacer,
    header_len: usize,
    batch: Batch,
    /// How many datagrams of the batch the socket has taken.
    sent: usize,
    wire_bytes: Arc<AtomicU64>,
    retry_at: Option<Instant>,
    replies: HashMap<Handle, Reply>,
    phase: Phase,
    notify: Box<dyn FnMut(Notice<'_>) -> bool + Send>,
    /// For the workers to answer on.
    commands: mpsc::Sender<Command>,
    workbench: Workbench,
}

impl Driver {
    fn run(&mut self, inbox: &mpsc::Receiver<Command>) {
        let mut wake = None::<Instant>;
        while self.phase != Phase::Ended {
            let command = match wake {
                Some(at) => inbox.recv_timeout(at.saturating_duration_since(Instant::now())),
                None => inbox.recv().map_err(RecvTimeoutError::from),
            };
            match command {
                Ok(command) => self.obey(command),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => self.phase = Phase::Ended,
            }
            // Take in a burst of small files together, so that they share an FDT instance.
            inbox.try_iter().take(64).for_each(|command| self.obey(command));
            wake = self.step();
        }
        self.replies.drain().for_each(|(_, reply)| reply(Outcome::Interrupted));
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Add(handle, object, reply) => match self.sender.add(handle, *object) {
                Ok(()) => drop(self.replies.insert(handle, reply)),
                Err(error) => reply(Outcome::Failed(error.to_string())),
            },
            Command::Again(handle, reply) if self.sender.again(handle) => {
                drop(self.replies.insert(handle, reply))
            }
            Command::Again(_, reply) => reply(Outcome::Cancelled),
            Command::Cancel(handle) if self.sender.cancel(handle) => {
                self.reply(handle, Outcome::Cancelled)
            }
            Command::Grant(counter, serials) => self.sender.grant(counter, serials),
            Command::Digest(handle, md5) => self.sender.set_digest(handle, md5),
            Command::Coded(finished) => self.sender.handle_finished(finished),
            Command::Finish if self.phase == Phase::Open => self.phase = Phase::Finishing,
            Command::Stop => self.phase = Phase::Ended,
            Command::Cancel(_) | Command::Finish => {}
        }
    }

    /// Sends a batch if one is due, and returns when to come back.
    fn step(&mut self) -> Option<Instant> {
        let now = net::now();
        let due = self.retry_at.or(self.pacer.due()).filter(|&due| due > now.instant);
        if due.is_some() || self.phase == Phase::Ended {
            return due;
        }
        if self.retry_at.is_none() {
            self.batch.reset(self.pacer.batch_bytes());
            self.sent = 0;
            self.sender.poll_transmit(now, &mut self.batch);
        }
        let coded = self.start_jobs();
        if !self.batch.is_empty() && !self.transmit() {
            return self.retry_at;
        }
        // Only now are the packets out that the events speak of.
        self.relay_events();
        match self.phase {
            _ if coded || !self.batch.is_empty() => return Some(now.instant),
            Phase::Finishing if self.sender.is_idle() => {
                self.sender.close(now);
                self.phase = Phase::Closing;
                return Some(now.instant);
            }
            Phase::Closing => self.phase = Phase::Ended,
            _ => {}
        }
        self.sender.poll_timeout()
    }

    /// True if one was done here and now, so that there may be more to send.
    fn start_jobs(&mut self) -> bool {
        let mut coded = false;
        while let Some(job) = self.sender.poll_job() {
            if job.is_quick() {
                self.sender.handle_finished(job.run(&mut self.workbench, || {}));
                coded = true;
            } else {
                let commands = self.commands.clone();
                // A worker often wakes on this thread's core, and would keep it for milliseconds.
                pool::CODING.run(move |workbench| {
                    drop(commands.send(Command::Coded(job.run(workbench, thread::yield_now))))
                });
            }
        }
        coded
    }

    fn transmit(&mut self) -> bool {
        let started = Instant::now();
        if let Err(error) = self.socket.send(&self.batch, &mut self.sent) {
            let news = self.retry_at.replace(started + RETRY).is_none();
            if news && !(self.notify)(Notice::LinkDown(&error)) {
                let failure = || Outcome::Failed(format!("cannot send: {error}"));
                self.replies.drain().for_each(|(_, reply)| reply(failure()));
                self.phase = Phase::Ended;
            }
            return false;
        }
        if self.retry_at.take().is_some() {
            (self.notify)(Notice::LinkUp);
        }
        let bytes = self.batch.bytes().len() + self.sent * self.header_len;
        self.pacer.sent(started, bytes);
        self.wire_bytes.fetch_add(bytes as u64, Ordering::Relaxed);
        true
    }

    fn relay_events(&mut self) {
        while let Some(event) = self.sender.poll_event() {
            match event {
                Event::Sent(handle, numbers) => self.reply(handle, Outcome::Sent(numbers)),
                Event::Unreadable(handle, error) => {
                    self.reply(
                        handle,
                        Outcome::Failed(format!("cannot read the content: {error}")),
                    );
                }
                Event::SerialsLow(counter) => drop((self.notify)(Notice::SerialsLow(counter))),
            }
        }
    }

    fn reply(&mut self, handle: Handle, outcome: Outcome) {
        if let Some(reply) = self.replies.remove(&handle) {
            reply(outcome);
        }
    }
}
