//! Decides when rows are merged into the database, and has writers keep pace with that.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::{CommitKind, Store};
use crate::error::{Error, Result};
use crate::meta::Merged;

impl Store {
    /// Only committed rows are merged, so it commits first if many are not.
    fn merge_step(&self) -> Result<Merged> {
        let committed = match self.meta.wants_commit_to_merge() {
            true => self.commit(CommitKind::Quick),
            false => Ok(()),
        };
        match self.meta.merge_step()? {
            Merged::Nothing => committed.and_then(|()| self.commit(CommitKind::Quick))?,
            Merged::InProgress => return Ok(Merged::InProgress),
            merged => {
                self.pool.refresh_space();
                return Ok(merged);
            }
        }
        Ok(Merged::Nothing)
    }

    /// Merges every row that is committed by now, or as many as `limit` leaves time for.
    pub(super) fn merge_all(&self, limit: Duration) -> Result<()> {
        if !self.meta.is_writing() {
            return Ok(());
        }
        let (clock, began) = (&self.pool.env.clock, self.pool.env.clock.now());
        self.meta.rewind_merges()?;
        loop {
            match self.meta.merge_step()? {
                Merged::InProgress => {}
                Merged::Finished if clock.since(began) < limit => {}
                _ => return Ok(()),
            }
        }
    }

    /// Merges on the caller's thread while the rows are at their limit. Delays keep them from it,
    /// unless merges fail.
    pub(super) fn make_room_for_rows(&self) -> Result<()> {
        while self.meta.pressure() >= 1.0 && !self.closed.load(SeqCst) {
            match self.merge_step() {
                // This change may be the deletion that lets a commit succeed.
                Err(Error::Full) if self.meta.can_hold_more_rows() => break,
                merged => merged?,
            };
        }
        Ok(())
    }

    /// Follows a change that has taken the pressure from `before` to `after`. With no thread for
    /// merges, the writer takes a step of one itself in the place of its delay.
    pub(super) fn keep_pace(&self, before: f64, after: f64) {
        if !self.meta.is_merge_due() {
            return;
        }
        if !self.pool.env.tuning.background_threads {
            return self.in_background(&self.merging, |store| store.merge_step().map(drop));
        }
        if self.merging.is_idle() {
            self.in_background(&self.merging, |store| {
                let goes_on = || store.meta.is_merge_due() && !store.closed.load(SeqCst);
                while goes_on() && store.merge_step()? != Merged::Nothing {}
                Ok(())
            });
        }
        self.pool.env.clock.sleep(self.meta.delay(before, after));
    }
}
