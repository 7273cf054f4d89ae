//! Shares the session's rate: between flows by weight, and within a flow between sizes.
//!
//! Objects wait in lanes by size and the lanes take turns, so an object queues only behind others
//! of about its own size. Flows are served by start-time fair queueing.

use std::collections::VecDeque;

use super::Queued;
use super::group::Group;
use crate::proto::schedule::Share;

/// The first lane takes objects up to 16 KiB, and each further one four times as much.
pub(super) const LANES: usize = 12;
/// A multiple of every weight.
const SCALE: u64 = 4;

#[derive(Default)]
pub(super) struct Lane {
    pub(super) queue: VecDeque<Queued>,
    pub(super) active: Option<Group>,
    /// Groups with passes left, which go round again when nothing new can start.
    pub(super) resting: VecDeque<Group>,
}

impl Lane {
    fn is_empty(&self) -> bool {
        self.queue.is_empty() && self.active.is_none() && self.resting.is_empty()
    }
}

struct Flow {
    share: Option<Share>,
    lanes: [Lane; LANES],
    turn: usize,
    /// The bytes that it has sent, over its weight, on the scale of [`Flows::clock`].
    served: u64,
}

/// Names a lane until the next [`Flows::rank`].
#[derive(Clone, Copy)]
pub(super) struct LaneId(usize, usize);

#[derive(Default)]
pub(super) struct Flows {
    flows: Vec<Flow>,
    /// Where the flow that was last served stood. One that has been idle starts from here.
    clock: u64,
}

impl Flows {
    /// The lane for an object of this share and length.
    pub(super) fn lane_for(&mut self, share: &Option<Share>, len: u64) -> &mut Lane {
        let known = self.flows.iter().position(|flow| flow.share == *share);
        let index = known.unwrap_or_else(|| {
            let (share, served) = (share.clone(), self.clock);
            self.flows.push(Flow { share, lanes: Default::default(), turn: 0, served });
            self.flows.len() - 1
        });
        let doublings = (len.saturating_sub(1) >> 14).checked_ilog2();
        let lane = doublings.map_or(0, |doublings| doublings as usize / 2 + 1);
        &mut self.flows[index].lanes[lane.min(LANES - 1)]
    }

    pub(super) fn lanes(&mut self) -> impl Iterator<Item = &mut Lane> {
        self.flows.iter_mut().flat_map(|flow| &mut flow.lanes)
    }

    pub(super) fn lane(&mut self, LaneId(flow, lane): LaneId) -> &mut Lane {
        &mut self.flows[flow].lanes[lane]
    }

    /// Orders the flows by their claim to go next, and returns how many there are.
    pub(super) fn rank(&mut self) -> usize {
        self.flows.retain(|flow| !flow.lanes.iter().all(Lane::is_empty));
        self.flows.sort_by_key(|flow| flow.served);
        self.flows.len()
    }

    /// The lane whose turn it is in the flow of this rank.
    pub(super) fn turn(&mut self, rank: usize) -> LaneId {
        let flow = &mut self.flows[rank];
        flow.turn = (flow.turn + 1) % LANES;
        LaneId(rank, flow.turn)
    }

    pub(super) fn charge(&mut self, LaneId(flow, _): LaneId, bytes: usize) {
        let flow = &mut self.flows[flow];
        let weight = flow.share.as_ref().map_or(1, Share::weight);
        self.clock = self.clock.max(flow.served);
        flow.served = self.clock + bytes as u64 * SCALE / u64::from(weight);
    }
}
