//! The sending side of a FLUTE session. The caller adds objects, and polls for packets as fast as
//! its rate allows.
//!
//! Objects go out a group at a time, under an FDT instance that names that group alone and so stays
//! small. The instance goes before, among and after the data.

mod announcement;
mod config;
mod flow;
mod group;
mod object;
mod repair;
mod serials;
mod stripe;
mod transfer;

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};

use super::fdt::Md5;
use super::lct::Header;

use super::{FdtInstanceId, Toi};
use crate::proto::batch::Batch;
use crate::proto::time::Now;
use announcement::Announcement;
pub(crate) use config::{Config, Profile, TooLarge};
use flow::{Flows, LANES, LaneId};
use group::Group;
use object::Queued;
pub(crate) use object::{Counter, Event, Handle, Numbers, Object};
pub(crate) use repair::{Finished, Job};
use serials::{Exhausted, Serials};
use transfer::{Step, Transfer};

const GROUP_MEMBERS: usize = 16;
const GROUP_BYTES: u64 = 256 << 10;
/// The fewest copies of the FDT after a group's data, spaced so that one burst does not take all.
const TAIL_COPIES: u32 = 2;
const TAIL_SPACING: Duration = Duration::from_millis(10);
const CLOSING_COPIES: usize = 3;

/// A group whose data is out, and whose FDT is still being repeated.
struct Tail {
    group: Group,
    due: Instant,
    copies_left: u32,
}

pub(crate) struct Sender {
    config: Config,
    tois: Serials,
    instances: Serials,
    flows: Flows,
    tails: VecDeque<Tail>,
    /// The files in the lanes, each with its later versions. Those wait their turn, since a
    /// receiver takes the version in the higher FDT instance as the newer (RFC 6726 §3.4.2).
    versions: HashMap<String, VecDeque<Queued>>,
    /// Objects of carousels, between two turns.
    parked: HashMap<Handle, Queued>,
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
            flows: Flows::default(),
            tails: VecDeque::new(),
            versions: HashMap::new(),
            parked: HashMap::new(),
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
        self.line_up(Queued { handle, object, plan, passes: 0, toi: None });
        Ok(())
    }

    /// Gives an object of a carousel its next turn. False unless it is waiting for one.
    pub(crate) fn again(&mut self, handle: Handle) -> bool {
        self.parked.remove(&handle).map(|queued| self.line_up(queued)).is_some()
    }

    /// Gives the digest of an object that was added with `digest_follows`. Its first pass does not
    /// end without it.
    pub(crate) fn set_digest(&mut self, handle: Handle, md5: Md5) {
        let active = self.flows.lanes().flat_map(|lane| &mut lane.active);
        active.for_each(|group| group.set_digest(handle, md5));
        let queues =
            self.flows.lanes().map(|lane| &mut lane.queue).chain(self.versions.values_mut());
        if let Some(queued) = queues.flatten().find(|queued| queued.handle == handle) {
            queued.object.file.md5 = Some(md5);
        }
    }

    /// Stops sending an object. False if it is unknown, or all its data has already gone.
    pub(crate) fn cancel(&mut self, handle: Handle) -> bool {
        let take = |queue: &mut VecDeque<Queued>| {
            queue.remove(queue.iter().position(|queued| queued.handle == handle)?)
        };
        if let Some(mut queued) = self.parked.remove(&handle) {
            queued.release_toi(&mut self.tois);
            return true;
        }
        let waiting = self.flows.lanes().find_map(|lane| take(&mut lane.queue));
        if let Some(mut queued) = waiting {
            queued.release_toi(&mut self.tois);
            self.next_version(queued.object.file.series());
            return true;
        }
        let found = self
            .flows
            .lanes()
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
            let later = self.versions.values_mut().find_map(take);
            return later.map(|mut queued| queued.release_toi(&mut self.tois)).is_some();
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
        while self.drain_urgent(batch) && (self.serve_tail(now) || self.serve_flows(now, batch)) {}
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
            .flows
            .lanes()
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

    fn line_up(&mut self, queued: Queued) {
        let series = queued.object.file.series();
        if let Some(later) = self.versions.get_mut(series) {
            later.push_back(queued);
        } else {
            self.versions.insert(series.into(), VecDeque::new());
            self.enqueue(queued);
        }
    }

    fn enqueue(&mut self, queued: Queued) {
        self.flows.lane_for(&queued.object.share, queued.object.len).queue.push_back(queued);
    }

    fn next_version(&mut self, series: &str) {
        match self.versions.get_mut(series).and_then(VecDeque::pop_front) {
            Some(queued) => self.enqueue(queued),
            None => drop(self.versions.remove(series)),
        }
    }

    fn retire(&mut self, transfer: Transfer, live_until: Option<Instant>) {
        self.tois.release(transfer.toi.0 as u64, live_until);
        self.next_version(transfer.object.file.series());
    }

    fn end_turn(&mut self, group: Group) {
        let live_until = group.live_until();
        let instance = group.announcement.map_or(FdtInstanceId::wrapping(0), |last| last.id);
        for transfer in group.members {
            self.events
                .push_back(Event::Sent(transfer.handle, Numbers { toi: transfer.toi, instance }));
            if transfer.object.carousel {
                self.next_version(transfer.object.file.series());
                self.parked.insert(transfer.handle, transfer.park(live_until));
            } else {
                self.retire(transfer, live_until);
            }
        }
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
        let Some(first) = tail.group.members.first() else {
            return true; // everything in it was cancelled
        };
        let (share, len) = (first.object.share.clone(), first.object.len);
        if tail.copies_left > 0 {
            tail.copies_left -= u32::from(self.announce(&mut tail.group, now));
            if tail.copies_left == 0 {
                self.tails.push_front(tail);
            } else {
                tail.due = now.instant + TAIL_SPACING;
                self.tails.push_back(tail);
            }
        } else if tail.group.passes_left > 0 {
            tail.group.announced = None;
            self.flows.lane_for(&share, len).resting.push_back(tail.group);
        } else {
            self.end_turn(tail.group);
        }
        true
    }

    /// Serves the flow with the best claim of those that can send. False if there is none, or no room.
    fn serve_flows(&mut self, now: Now, batch: &mut Batch) -> bool {
        if batch.room_for(self.config.max_datagram.into()) == 0 {
            return false;
        }
        let before = batch.bytes().len();
        for rank in 0..self.flows.rank() {
            for _ in 0..LANES {
                let lane = self.flows.turn(rank);
                if self.serve_lane(lane, now, batch) {
                    let announced: usize = self.urgent.iter().map(Vec::len).sum();
                    self.flows.charge(lane, batch.bytes().len() - before + announced);
                    return true;
                }
            }
        }
        false
    }

    /// Gives a lane its turn. False if it had nothing to do.
    fn serve_lane(&mut self, lane: LaneId, now: Now, batch: &mut Batch) -> bool {
        let active = self.flows.lane(lane).active.take();
        let next = active.or_else(|| self.admit(lane, now.instant));
        let Some(mut group) = next.or_else(|| self.flows.lane(lane).resting.pop_front()) else {
            return false;
        };
        let data_is_out = group.current == group.members.len();
        if data_is_out
            && !group.awaits_digest()
            && (group.announced.is_some() || group.members.is_empty())
        {
            group.end_pass();
            let copies_left = group.copies_owed.max(TAIL_COPIES);
            self.tails.push_back(Tail { group, due: now.instant + TAIL_SPACING, copies_left });
            return true;
        }
        let stale = group.announcement.as_ref().is_some_and(|a| a.is_stale(&self.config, now));
        let served = if stale || group.announcement_is_due(now.instant) {
            self.announce(&mut group, now)
        } else {
            !data_is_out && self.send_data(&mut group, batch)
        };
        self.flows.lane(lane).active = Some(group);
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
    fn admit(&mut self, lane: LaneId, now: Instant) -> Option<Group> {
        let (mut members, mut bytes) = (Vec::new(), 0);
        while members.len() < GROUP_MEMBERS
            && bytes < GROUP_BYTES
            && !self.flows.lane(lane).queue.is_empty()
        {
            let kept = self.flows.lane(lane).queue[0].toi.map(|(toi, _)| toi);
            let Some(toi) = kept.or_else(|| self.new_toi(now)) else {
                break;
            };
            let queued = self.flows.lane(lane).queue.pop_front()?;
            bytes += queued.object.len;
            members.push(Transfer::new(queued, toi));
        }
        (!members.is_empty()).then(|| Group::new(members, self.config.passes))
    }

    fn new_toi(&mut self, now: Instant) -> Option<Toi> {
        loop {
            match self.tois.take(now) {
                Ok(0) => self.tois.release(0, None), // TOI 0 is the FDT's
                Ok(toi) => return Some(Toi(toi.into())),
                // Carousels would hold their numbers for as long as they turn.
                Err(Exhausted::InUse) if self.release_kept_tois() => {}
                Err(exhausted) => {
                    self.stall(exhausted);
                    return None;
                }
            }
        }
    }

    /// True if there were any.
    fn release_kept_tois(&mut self) -> bool {
        let queues =
            self.flows.lanes().map(|lane| &mut lane.queue).chain(self.versions.values_mut());
        let kept =
            queues.flatten().chain(self.parked.values_mut()).filter(|queued| queued.toi.is_some());
        kept.map(|queued| queued.release_toi(&mut self.tois)).count() > 0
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

    fn stall(&mut self, exhausted: Exhausted) {
        if let Exhausted::Until(until) = exhausted {
            self.stalled_until = Some(self.stalled_until.map_or(until, |other| other.min(until)));
        }
    }
}
