//! The sending side of a FLUTE session. The caller adds objects, and polls for packets as fast as
//! its rate allows.
//!
//! Objects wait in lanes by size and the lanes take turns, so an object queues only behind others
//! of about its own size. A lane sends a group of objects at a time, under an FDT instance that
//! names that group alone and so stays small. The instance goes before, among and after the data.

mod announcement;
mod config;
mod group;
mod repair;
mod serials;
mod stripe;
mod transfer;

use std::collections::{HashMap, VecDeque};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use super::fdt::{File, Md5};
use super::fec::Plan;
use super::lct::Header;
use super::storage::ReadAt;
use super::{FdtInstanceId, Toi};
use crate::proto::batch::Batch;
use crate::proto::time::Now;
use announcement::Announcement;
pub(crate) use config::{Config, Profile, TooLarge};
use group::Group;
pub(crate) use repair::{Finished, Job};
use serials::{Exhausted, Serials};
use transfer::{Step, Transfer};

/// The first lane takes objects up to 16 KiB, and each further one four times as much.
const LANES: usize = 12;
const GROUP_MEMBERS: usize = 16;
const GROUP_BYTES: u64 = 256 << 10;
/// The fewest copies of the FDT after a group's data, spaced so that one burst does not take all.
const TAIL_COPIES: u32 = 2;
const TAIL_SPACING: Duration = Duration::from_millis(10);
const CLOSING_COPIES: usize = 3;

/// A file to send.
pub(crate) struct Object {
    /// Its FDT entry; the sender adds the FEC parameters.
    pub(crate) file: File,
    /// The bytes that travel, after any content encoding.
    pub(crate) source: Arc<dyn ReadAt>,
    pub(crate) len: u64,
    /// Counts the bytes of `source` that have been sent, over all passes.
    pub(crate) progress: Arc<AtomicU64>,
}

/// The caller's name for an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Handle(pub(crate) u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Counter {
    Objects,
    Instances,
}

#[derive(Debug)]
pub(crate) enum Event {
    /// The object's last packet, and the FDT's after it, are in batches already polled.
    Sent(Handle),
    Unreadable(Handle, io::Error),
    /// The sender wants a [`Sender::grant`].
    SerialsLow(Counter),
}

struct Queued {
    handle: Handle,
    object: Object,
    plan: Plan,
}

#[derive(Default)]
struct Lane {
    queue: VecDeque<Queued>,
    active: Option<Group>,
    /// Groups with passes left, which go round again when nothing new can start.
    resting: VecDeque<Group>,
}

/// A group whose data is out, and whose FDT is still being repeated.
struct Tail {
    lane: usize,
    group: Group,
    due: Instant,
    copies_left: u32,
}

pub(crate) struct Sender {
    config: Config,
    tois: Serials,
    instances: Serials,
    lanes: [Lane; LANES],
    turn: usize,
    tails: VecDeque<Tail>,
    /// The locations in the lanes, each with its later versions. Those wait their turn, since a
    /// receiver takes the version in the higher FDT instance as the newer (RFC 6726 §3.4.2).
    versions: HashMap<String, VecDeque<Queued>>,
    /// Finished packets that go ahead of any data.
    urgent: VecDeque<Vec<u8>>,
    last_announcement: Option<Announcement>,
    stalled_until: Option<Instant>,
    events: VecDeque<Event>,
    jobs: VecDeque<Job>,
}

impl Sender {
    pub(crate) fn new(config: Config) -> Self {
        Self {
            config,
            tois: Serials::new(config.profile.toi_space()),
            instances: Serials::new(FdtInstanceId::COUNT.into()),
            lanes: Default::default(),
            turn: 0,
            tails: VecDeque::new(),
            versions: HashMap::new(),
            urgent: VecDeque::new(),
            last_announcement: None,
            stalled_until: None,
            events: VecDeque::new(),
            jobs: VecDeque::new(),
        }
    }

    /// Lets the sender number its objects or FDT instances from `serials`, which wrap on the wire.
    pub(crate) fn grant(&mut self, counter: Counter, serials: Range<u64>) {
        match counter {
            Counter::Objects => self.tois.grant(serials),
            Counter::Instances => self.instances.grant(serials),
        }
    }

    pub(crate) fn add(&mut self, handle: Handle, mut object: Object) -> Result<(), TooLarge> {
        let plan = self.config.plan(object.len)?;
        object.file.fec = plan.layout.oti().attributes();
        let location = object.file.location.clone();
        let queued = Queued { handle, object, plan };
        if let Some(later) = self.versions.get_mut(&location) {
            later.push_back(queued);
        } else {
            self.versions.insert(location, VecDeque::new());
            self.enqueue(queued);
        }
        Ok(())
    }

    /// Gives the digest of an object that was added with `digest_follows`. Its first pass does not
    /// end without it.
    pub(crate) fn set_digest(&mut self, handle: Handle, md5: Md5) {
        self.lanes
            .iter_mut()
            .flat_map(|lane| &mut lane.active)
            .for_each(|group| group.set_digest(handle, md5));
        let queues =
            self.lanes.iter_mut().map(|lane| &mut lane.queue).chain(self.versions.values_mut());
        if let Some(queued) = queues.flatten().find(|queued| queued.handle == handle) {
            queued.object.file.md5 = Some(md5);
        }
    }

    /// Stops sending an object. False if it is unknown, or all its data has already gone.
    pub(crate) fn cancel(&mut self, handle: Handle) -> bool {
        let take = |queue: &mut VecDeque<Queued>| {
            queue.remove(queue.iter().position(|queued| queued.handle == handle)?)
        };
        if let Some(queued) = self.lanes.iter_mut().find_map(|lane| take(&mut lane.queue)) {
            self.next_version(&queued.object.file.location);
            return true;
        }
        let lanes = self.lanes.iter_mut();
        let found = lanes
            .flat_map(|lane| lane.active.iter_mut().chain(&mut lane.resting))
            .chain(self.tails.iter_mut().map(|tail| &mut tail.group))
            .find_map(|group| {
                let index = group.members.iter().position(|m| m.handle == handle)?;
                let passes_left =
                    group.passes_left.saturating_sub(u32::from(index < group.current));
                let live_until = group.live_until();
                (passes_left > 0).then(|| (group.remove(index), live_until))
            });
        let Some((transfer, live_until)) = found else {
            return self.versions.values_mut().find_map(take).is_some();
        };
        self.retire(transfer, live_until);
        true
    }

    /// Queues the packets that end the session, once every object has been sent.
    pub(crate) fn close(&mut self, now: Now) {
        let Config { profile, tsi, .. } = self.config;
        // The bare packet has no TOI, which LCT allows only beside a TSI of exactly 32 bits.
        let packets = if profile != Profile::Mbms && u32::try_from(tsi.get()).is_ok() {
            let mut header = Header::new(tsi, None, 0);
            header.close_session = true;
            vec![header.to_vec()]
        } else {
            let last = self.last_announcement.as_ref();
            let live = last.filter(|last| !last.is_stale(&self.config, now));
            live.map_or(Vec::new(), |last| last.packets(&self.config, true))
        };
        for _ in 0..CLOSING_COPIES {
            self.urgent.extend(packets.iter().cloned());
        }
    }

    /// Fills `batch`. If it stays empty, there is nothing to send before [`Self::poll_timeout`].
    pub(crate) fn poll_transmit(&mut self, now: Now, batch: &mut Batch) {
        self.stalled_until = None;
        let mut idle_lanes = 0;
        while self.drain_urgent(batch) && idle_lanes < LANES {
            if self.serve_tail(now) {
                idle_lanes = 0;
                continue;
            }
            if batch.room_for(self.config.max_datagram.into()) == 0 {
                break;
            }
            self.turn = (self.turn + 1) % LANES;
            idle_lanes = if self.serve_lane(self.turn, now, batch) { 0 } else { idle_lanes + 1 };
        }
        // An idle session asks for nothing, so that restarts alone use up no numbers.
        if !self.versions.is_empty() {
            let counters =
                [(Counter::Objects, &mut self.tois), (Counter::Instances, &mut self.instances)];
            for (counter, serials) in counters {
                if serials.should_ask() {
                    self.events.push_back(Event::SerialsLow(counter));
                }
            }
        }
    }

    /// Repair symbols to be made, on any thread. Poll for packets again after each result.
    pub(crate) fn poll_job(&mut self) -> Option<Job> {
        self.jobs.pop_front()
    }

    pub(crate) fn handle_finished(&mut self, finished: Finished) {
        let mut on_air = self
            .lanes
            .iter_mut()
            .flat_map(|lane| &mut lane.active)
            .flat_map(|group| &mut group.members);
        if let Some(transfer) = on_air.find(|transfer| transfer.handle == finished.handle) {
            transfer.take_repair(finished);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let tail = self.tails.front().map(|tail| tail.due);
        tail.into_iter().chain(self.stalled_until).min()
    }

    pub(crate) fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.versions.is_empty() && self.urgent.is_empty()
    }

    fn enqueue(&mut self, queued: Queued) {
        let doublings = (queued.object.len.saturating_sub(1) >> 14).checked_ilog2();
        let lane = doublings.map_or(0, |doublings| doublings as usize / 2 + 1);
        self.lanes[lane.min(LANES - 1)].queue.push_back(queued);
    }

    fn next_version(&mut self, location: &str) {
        match self.versions.get_mut(location).and_then(VecDeque::pop_front) {
            Some(queued) => self.enqueue(queued),
            None => drop(self.versions.remove(location)),
        }
    }

    fn retire(&mut self, transfer: Transfer, live_until: Option<Instant>) {
        self.tois.release(transfer.toi.0 as u64, live_until);
        self.next_version(&transfer.object.file.location);
    }

    /// True if every urgent packet found room.
    fn drain_urgent(&mut self, batch: &mut Batch) -> bool {
        while let Some(packet) = self.urgent.pop_front_if(|p| batch.room_for(p.len()) > 0) {
            batch.push(|out| out.extend_from_slice(&packet));
        }
        self.urgent.is_empty()
    }

    /// Repeats the FDT of the first tail that is due, or ends that tail. False if none is due.
    fn serve_tail(&mut self, now: Now) -> bool {
        let Some(mut tail) = self.tails.pop_front_if(|tail| tail.due <= now.instant) else {
            return false;
        };
        let live_until = tail.group.live_until();
        if tail.group.members.is_empty() {
            // Everything in it was cancelled.
        } else if tail.copies_left > 0 {
            tail.copies_left -= u32::from(self.announce(&mut tail.group, now));
            if tail.copies_left == 0 {
                self.tails.push_front(tail);
            } else {
                tail.due = now.instant + TAIL_SPACING;
                self.tails.push_back(tail);
            }
        } else if tail.group.passes_left > 0 {
            tail.group.announced = None;
            self.lanes[tail.lane].resting.push_back(tail.group);
        } else {
            for transfer in tail.group.members {
                self.events.push_back(Event::Sent(transfer.handle));
                self.retire(transfer, live_until);
            }
        }
        true
    }

    /// Gives a lane its turn. False if it had nothing to do.
    fn serve_lane(&mut self, lane: usize, now: Now, batch: &mut Batch) -> bool {
        let active = self.lanes[lane].active.take();
        let next = active.or_else(|| self.admit(lane, now.instant));
        let Some(mut group) = next.or_else(|| self.lanes[lane].resting.pop_front()) else {
            return false;
        };
        let data_is_out = group.current == group.members.len();
        if data_is_out
            && !group.awaits_digest()
            && (group.announced.is_some() || group.members.is_empty())
        {
            group.end_pass();
            let copies_left = group.copies_owed.max(TAIL_COPIES);
            self.tails.push_back(Tail {
                lane,
                group,
                due: now.instant + TAIL_SPACING,
                copies_left,
            });
            return true;
        }
        let stale = group.announcement.as_ref().is_some_and(|a| a.is_stale(&self.config, now));
        let served = if stale || group.announcement_is_due(now.instant) {
            self.announce(&mut group, now)
        } else {
            !data_is_out && self.send_data(&mut group, batch)
        };
        self.lanes[lane].active = Some(group);
        served
    }

    /// False if the group is waiting for a job.
    fn send_data(&mut self, group: &mut Group, batch: &mut Batch) -> bool {
        let before = batch.bytes().len();
        let step = group.members[group.current].fill(&self.config, batch, &mut self.jobs);
        group.count_data(batch.bytes().len() - before);
        match step {
            Ok(Step::BatchFull) => {}
            Ok(Step::Waiting) => return false,
            Ok(Step::PassEnded) => group.current += 1,
            Err(error) => {
                let transfer = group.remove(group.current);
                self.events.push_back(Event::Unreadable(transfer.handle, error));
                self.retire(transfer, group.live_until());
            }
        }
        true
    }

    /// Numbers the objects at the head of a lane's queue.
    fn admit(&mut self, lane: usize, now: Instant) -> Option<Group> {
        let (mut members, mut bytes) = (Vec::new(), 0);
        while members.len() < GROUP_MEMBERS
            && bytes < GROUP_BYTES
            && !self.lanes[lane].queue.is_empty()
        {
            let toi = match self.tois.take(now) {
                Ok(0) => {
                    self.tois.release(0, None); // TOI 0 is the FDT's
                    continue;
                }
                Ok(toi) => Toi(toi.into()),
                Err(exhausted) => {
                    self.stall(exhausted);
                    break;
                }
            };
            let Queued { handle, object, plan } = self.lanes[lane].queue.pop_front()?;
            bytes += object.len;
            members.push(Transfer::new(handle, toi, object, plan));
        }
        (!members.is_empty()).then(|| Group::new(members, self.config.passes))
    }

    /// Queues the group's FDT, under a new ID if it is stale. False if no ID is free.
    fn announce(&mut self, group: &mut Group, now: Now) -> bool {
        let announcement = match &group.announcement {
            Some(current) if !current.is_stale(&self.config, now) => current,
            _ => {
                let Ok(id) = self.instances.take(now.instant).map_err(|e| self.stall(e)) else {
                    return false;
                };
                let files = group.members.iter().map(|m| (m.toi, m.object.file.clone()));
                let wire_id = FdtInstanceId::wrapping(id as u32);
                let fresh = Announcement::new(&self.config, wire_id, files.collect(), now);
                self.instances.release(id, Some(fresh.live_until));
                self.last_announcement = Some(fresh.clone());
                group.announcement.insert(fresh)
            }
        };
        let (packets, mut copies) = (announcement.packets(&self.config, false), 1);
        if group.announced.is_none() {
            // Half of those that loss calls for go first, so that receivers need not hold the data.
            group.copies_owed = self.config.protection.copies(packets.len());
            copies = group.copies_owed.saturating_sub(TAIL_COPIES).div_ceil(2).max(1);
        }
        group.copies_owed = group.copies_owed.saturating_sub(copies);
        (0..copies).for_each(|_| self.urgent.extend(packets.iter().cloned()));
        group.announced = Some((now.instant, 0));
        true
    }

    fn stall(&mut self, Exhausted { until }: Exhausted) {
        self.stalled_until = until.into_iter().chain(self.stalled_until).min();
    }
}
