//! Files that wait for room on the disk before they are repaired.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::repair::Mender;
use super::server::Failure;
use crate::net::lock;
use crate::proto::flute::receiver::Lack;
use crate::proto::flute::{SessionId, Toi};
use crate::proto::limits;

const FIRST_WAIT: Duration = Duration::from_secs(1);
/// Between two looks at the disk; and between two downloads that fail though it seems to have
/// room, as under a quota.
const MAX_WAITS: [Duration; 2] = [Duration::from_secs(15), Duration::from_secs(1800)];

pub(super) struct Cramped {
    lack: Lack,
    due: Instant,
    wait: Duration,
}

pub(super) type Waiting = BTreeMap<(SessionId, Toi), Cramped>;

impl Mender {
    pub(super) fn has_room(&self, bytes: u64) -> bool {
        let disk = rustix::fs::statvfs(&self.desk.folder);
        disk.map_or(true, |disk| disk.f_bavail.saturating_mul(disk.f_frsize) > bytes)
    }

    /// Reports the file as failed for now. It does not hold up smaller files meanwhile.
    pub(super) fn await_room(&self, lack: &Lack) -> Result<(), Failure> {
        let (mut waiting, key) = (lock(&self.cramped), (lack.session, lack.toi));
        if !waiting.contains_key(&key) && !limits::ROOMLESS_FILES.has_room(waiting.len()) {
            return Err(Failure::NoRoom { has_tried: false });
        }
        waiting.entry(key).or_insert_with(|| {
            let unfinished = lack.clone();
            self.reception.tell(move |receiver| receiver.vacate(&unfinished));
            self.report_failure(lack);
            Cramped { lack: lack.clone(), due: Instant::now() + FIRST_WAIT, wait: FIRST_WAIT }
        });
        Ok(())
    }

    pub(super) fn next_look(&self) -> Option<Instant> {
        lock(&self.cramped).values().map(|file| file.due).min()
    }

    pub(super) async fn look_for_room(&self) {
        let now = Instant::now();
        let due: Vec<_> = lock(&self.cramped).extract_if(.., |_, file| file.due <= now).collect();
        for (key, Cramped { lack, wait, .. }) in due {
            let has_tried = match self.complete(&lack).await {
                Ok(()) => continue,
                Err(failure @ Failure::Lasting(_)) => {
                    self.give_up(&lack, &failure);
                    continue;
                }
                Err(failure) => matches!(failure, Failure::NoRoom { has_tried: true }),
            };
            let wait = MAX_WAITS[usize::from(has_tried)].min(2 * wait);
            lock(&self.cramped).insert(key, Cramped { lack, due: Instant::now() + wait, wait });
        }
    }
}
