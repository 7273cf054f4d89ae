//! What a session's FDT instances have said of one TOI.

use std::time::SystemTime;

use super::lineage::{Continuity, Rank};

use crate::proto::flute::fdt::File;
use crate::proto::flute::fec::{Layout, Oti, OtiError, PayloadId};
use crate::proto::time::Now;

pub(super) enum Likeness {
    Same,
    /// Probably the same, which the next symbols that come twice will show.
    Suspect,
    /// Only all of the bytes can tell.
    Unknown,
    Different,
}

pub(super) struct Description {
    pub(super) file: File,
    pub(super) rank: Rank,
    pub(super) expires: Option<SystemTime>,
}

impl Description {
    pub(super) fn is_live(&self, now: Now) -> bool {
        self.expires.is_none_or(|expires| now.wall <= expires)
    }

    /// Whether other content could be described in the very same words.
    pub(super) fn is_anonymous(&self) -> bool {
        self.file.md5.is_none() && self.file.push_id.is_none()
    }

    /// Whether `new`, which came under the same TOI, is about the same content.
    pub(super) fn compare(
        &self,
        new: &Self,
        continuity: Continuity,
        delivered: bool,
        now: Now,
    ) -> Likeness {
        let (old_file, new_file) = (&self.file, &new.file);
        let proven = old_file.md5.and(new_file.md5).is_some()
            || (old_file.push_id.is_some() && new_file.push_id.is_some());
        // Some senders are doubtful always, so that alone does not end a transfer under way.
        let in_doubt = continuity == Continuity::Restarted
            || !self.is_live(now)
            || (delivered && continuity == Continuity::Doubtful);
        match (old_file.agrees_with(new_file), in_doubt && !proven) {
            (true, false) if self.is_anonymous() && continuity == Continuity::Doubtful => {
                Likeness::Suspect
            }
            (true, false) => Likeness::Same,
            (true, true) if self.is_anonymous() => Likeness::Unknown,
            _ => Likeness::Different,
        }
    }

    pub(super) fn allows(&self, oti: Oti) -> bool {
        self.file.object_len().is_none_or(|len| len == oti.transfer_length)
    }

    pub(super) fn layout(&self, payload: &[u8]) -> Result<Layout, OtiError> {
        let len = self.file.object_len().ok_or(OtiError::Missing)?;
        let in_one_packet = || {
            let symbol = payload.strip_prefix(&[0; PayloadId::LEN])?;
            u16::try_from(len).ok().filter(|&len| usize::from(len) == symbol.len())
        };
        match Oti::from_attributes(len, self.file.fec) {
            _ if len == 0 => Layout::null(0, 1),
            Err(OtiError::Missing) => Layout::null(len, in_one_packet().ok_or(OtiError::Missing)?),
            oti => Layout::new(oti?),
        }
    }
}
