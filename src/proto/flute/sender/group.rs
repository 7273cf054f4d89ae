//! Objects that share an FDT instance, and the times at which that instance is repeated.

use std::time::{Duration, Instant};

use super::Handle;
use super::announcement::Announcement;
use super::transfer::Transfer;
use crate::proto::flute::fdt::Md5;

/// While data flows, the FDT is repeated after this many bytes, which a receiver that missed it
/// can hold, or after this time, unless that would make it more than a twentieth of the traffic.
const REPEAT_BYTES: usize = 1 << 20;
const REPEAT_TIME: Duration = Duration::from_millis(500);

pub(super) struct Group {
    pub(super) members: Vec<Transfer>,
    /// The member on the air; past the last, the pass is over.
    pub(super) current: usize,
    pub(super) passes_left: u32,
    pub(super) announcement: Option<Announcement>,
    /// When the FDT last went out in this pass, and the bytes of data since then.
    pub(super) announced: Option<(Instant, usize)>,
    /// How many more copies of the FDT this pass needs in order to outlast the expected loss.
    pub(super) copies_owed: u32,
}

impl Group {
    pub(super) fn new(members: Vec<Transfer>, passes: u32) -> Self {
        Self {
            members,
            current: 0,
            passes_left: passes,
            announcement: None,
            announced: None,
            copies_owed: 0,
        }
    }

    pub(super) fn announcement_is_due(&self, now: Instant) -> bool {
        let (Some(announcement), Some((at, bytes))) = (&self.announcement, self.announced) else {
            return true;
        };
        bytes >= REPEAT_BYTES || (now >= at + REPEAT_TIME && bytes >= 20 * announcement.len())
    }

    pub(super) fn count_data(&mut self, len: usize) {
        if let Some((_, bytes)) = &mut self.announced {
            *bytes += len;
        }
    }

    /// Has the FDT sent anew, with the digest, if `handle` is a member.
    pub(super) fn set_digest(&mut self, handle: Handle, md5: Md5) {
        if let Some(member) = self.members.iter_mut().find(|member| member.handle == handle) {
            member.object.file.md5 = Some(md5);
            self.announcement.iter_mut().for_each(|announcement| announcement.outdated = true);
            self.announced = None;
        }
    }

    pub(super) fn awaits_digest(&self) -> bool {
        self.members.iter().any(|member| member.object.file.awaits_digest())
    }

    pub(super) fn end_pass(&mut self) {
        self.passes_left -= 1;
        self.current = 0;
    }

    /// Until when receivers may hold the members' TOIs.
    pub(super) fn live_until(&self) -> Option<Instant> {
        self.announcement.as_ref().map(|a| a.live_until)
    }

    pub(super) fn remove(&mut self, index: usize) -> Transfer {
        self.current -= usize::from(index < self.current);
        self.members.remove(index)
    }
}
