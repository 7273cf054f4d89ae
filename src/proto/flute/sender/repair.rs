//! The making of repair symbols, which is too slow for the thread that paces packets.

use std::io;
use std::sync::Arc;

use super::Handle;
use super::stripe::Slice;
use crate::proto::flute::fec::{Plan, Workbench};
use crate::proto::flute::storage::ReadAt;

const QUICK_BYTES: u64 = 128 << 10;

/// The ESI of a block's repair symbol in some round. Each pass takes up where the one before it
/// stopped, until the code has no more.
pub(super) fn esi(plan: &Plan, sbn: u32, pass: u32, round: u32) -> u32 {
    let esis = plan.layout.repair_esis(sbn);
    let index = u64::from(pass) * u64::from(plan.repair_symbols) + u64::from(round);
    esis.start + (index % esis.len() as u64) as u32
}

/// The caller runs it on any thread, and hands the result to [`super::Sender::handle_finished`].
pub(crate) struct Job {
    pub(super) handle: Handle,
    pub(super) source: Arc<dyn ReadAt>,
    pub(super) plan: Plan,
    pub(super) pass: u32,
    pub(super) slice: Slice,
    /// Used ones, to put the symbols in.
    pub(super) buffers: Vec<Vec<u8>>,
}

pub(crate) struct Finished {
    pub(super) handle: Handle,
    /// For each block of the slice, its symbols end to end.
    pub(super) symbols: io::Result<Vec<Vec<u8>>>,
}

impl Job {
    /// Whether it takes less time than handing it to another thread.
    pub(crate) fn is_quick(&self) -> bool {
        self.plan.layout.len() <= QUICK_BYTES
    }

    /// `pause` is called before each block.
    pub(crate) fn run(self, workbench: &mut Workbench, pause: fn()) -> Finished {
        let Self { handle, source, plan, pass, slice, mut buffers } = self;
        buffers.resize(slice.blocks.len(), Vec::new());
        let made = slice.blocks.zip(&mut buffers).try_for_each(|(sbn, symbols)| {
            pause();
            let esis: Vec<_> =
                slice.rounds.clone().map(|round| esi(&plan, sbn, pass, round)).collect();
            workbench.encode(&plan.layout, &*source, sbn, &esis, symbols)
        });
        Finished { handle, symbols: made.map(|()| buffers) }
    }
}
