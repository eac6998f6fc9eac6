//! Decides when changes that no program has synced are committed.
//!
//! They are committed at a steady beat, and also as soon as writing pauses, because `sync` and
//! `syncfs` do not reach a FUSE daemon on most kernels. A stream that pauses all the time would be
//! cut into small packs that way, so commits at a pause draw on a credit that refills slowly.

use std::time::Duration;

use crate::error::Result;
use crate::store::{CommitKind, StoreAdmin};
use crate::time::Instant;

/// Leaves two of the promised five seconds for the commit itself.
const BEAT: Duration = Duration::from_secs(3);
/// Writing has paused when a whole period of this length has had none.
const PAUSE: Duration = Duration::from_millis(100);
/// What a commit at a pause costs, with little file data to save and with more.
const LIGHT_COST: Duration = Duration::from_millis(500);
const HEAVY_COST: Duration = Duration::from_secs(6);
const LITTLE_DATA: usize = 64 << 10;
const CREDIT: Duration = Duration::from_secs(60);

pub(super) struct CommitTimer {
    next_beat: Instant,
    /// When the credit will be whole again.
    repaid: Instant,
    /// The count of programs' changes at the last look, and at the last commit.
    seen: u64,
    committed: u64,
}

impl CommitTimer {
    /// Opening has just committed, and another commit now would only cut the first pack short.
    pub(super) fn new(store: &StoreAdmin) -> CommitTimer {
        let now = store.now();
        CommitTimer { next_beat: now + BEAT, repaid: now, seen: 0, committed: 0 }
    }

    /// Commits if it is time, and says how long to wait before the next look.
    pub(super) fn round(&mut self, store: &StoreAdmin) -> Result<Duration> {
        let (now, (ended, is_changing)) = (store.now(), store.changes_of_programs());
        let has_paused = std::mem::replace(&mut self.seen, ended) == ended && !is_changing;
        if now < self.next_beat {
            if !has_paused || ended == self.committed {
                return Ok(PAUSE);
            }
            let cost = if store.unsaved_bytes() < LITTLE_DATA { LIGHT_COST } else { HEAVY_COST };
            // Light commits keep a part of the credit to themselves.
            let credit = if cost == LIGHT_COST { CREDIT + HEAVY_COST } else { CREDIT };
            if self.repaid.max(now) + cost > now + credit {
                return Ok(PAUSE);
            }
            self.repaid = self.repaid.max(now) + cost;
        }
        (self.next_beat, self.committed) = (now + BEAT, ended);
        store.commit(CommitKind::Quick).map(|()| PAUSE)
    }
}
