//! Tells when the pool is idle and sound enough for work that only makes it faster.

use std::sync::atomic::Ordering::Relaxed;

use super::Store;
use crate::error::Result;
use crate::time::Instant;

/// The counts of what programs had done at the last look, and since when they have stood still.
#[derive(Default)]
pub(super) struct LastUse(Option<((u64, u64), Instant)>);

impl Store {
    /// When programs last used the pool, if that is long enough ago. It goes by what earlier calls
    /// have seen, so it must be asked often.
    pub(crate) fn idle_since(&self) -> Option<Instant> {
        let ((changes, is_changing), now) = (self.changes_of_programs(), self.now());
        let (counts, last) = ((self.activity.load(Relaxed), changes), &mut self.last_use.lock().0);
        last.take_if(|(old, _)| *old != counts || is_changing);
        let (_, since) = *last.get_or_insert((counts, now));
        (now - since >= self.pool.env.tuning.idle_after).then_some(since)
    }

    /// Whether work that began in the idle `period` may go on. It ends when a program returns or the
    /// pool closes, and when a disk fails, since repair then waits for it.
    pub(crate) fn stays_idle(&self, period: Instant) -> bool {
        self.idle_since() == Some(period) && self.may_tidy().unwrap_or(false)
    }

    pub(crate) fn now(&self) -> Instant {
        self.pool.env.clock.now()
    }

    /// Whether data may be moved for no more reason than to make room or to be read faster. With a
    /// disk away or refusing shards, the new packs would have fewer than the old.
    pub(super) fn may_tidy(&self) -> Result<bool> {
        let is_whole =
            self.pool.is_complete() && self.can_move_data() && self.shards_are_whole()?;
        Ok(is_whole && !self.is_quarantined()?)
    }

    /// The bytes that may be rewritten now to be read faster, in one pack. That takes room until the
    /// old packs are cleaned, which a pool that is nearly full needs for other things.
    pub(crate) fn room_to_rearrange(&self) -> Result<Option<usize>> {
        let capacity = self.packs.capacity_for_upkeep();
        let may = !self.pool.with_roster(|roster| roster.reshaping) && self.may_tidy()?;
        // The packs that the last rewrite emptied go first, or they would pile up.
        let may = may && self.view().emptied_packs(1)?.is_empty();
        Ok((may && self.usage()?.ready >= 2 * capacity as u64).then_some(capacity))
    }
}
