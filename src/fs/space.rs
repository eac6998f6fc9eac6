//! Waiting for room when it seems that there is none.

use super::Fs;
use crate::error::{Error, Result};

/// The batches of extents that are migrated between two tries.
const MIGRATION_STEPS: usize = 16;

impl Fs {
    /// As `reclaiming`, for a change that has to wait for the end of a rollback.
    pub(super) fn with_cleaning<T>(&self, attempt: impl FnMut() -> Result<T>) -> Result<T> {
        self.finish_rollback()?;
        self.reclaiming(attempt)
    }

    /// Runs `attempt` again after each cleaning, for as long as it finds no room and cleaning
    /// helps.
    pub(super) fn reclaiming<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let is_full = |outcome: &Result<T>| matches!(outcome, Err(Error::Full));
        loop {
            let outcome = attempt();
            if !is_full(&outcome) {
                return outcome;
            }
            let lock = self.store.settle_space()?;
            // Another writer may have cleaned while this one waited for the lock.
            let outcome = attempt();
            if !is_full(&outcome) {
                return outcome;
            }
            // A snapshot whose rows cannot be read must not keep the cleaner from helping.
            let has_freed = self.reap_orphans()? || self.reap_snapshots().unwrap_or(false);
            if !(has_freed || self.store.reclaim(&lock)? || self.migrate_for_room()) {
                // Merging small packs frees their headers, which does not count as a gain.
                return attempt();
            }
        }
    }

    /// A pack of format 1 can be cleaned only once all its extents have been migrated.
    fn migrate_for_room(&self) -> bool {
        // If it fails, the writer is told that the pool is full, which is what it can act on.
        (0..MIGRATION_STEPS).take_while(|_| self.migrate_step().unwrap_or(false)).count() > 0
    }

    /// Fails unless `bytes` more would fit, after waiting for the space of what has been deleted.
    pub(super) fn await_room(&self, bytes: u64) -> Result<()> {
        let mut has_waited = false;
        let fits = self.with_cleaning(|| {
            let usage = self.usage_after_deletes()?;
            if bytes <= usage.free() {
                return Ok(true);
            }
            // A request that could never fit must not set the cleaner to rewrite the whole pool.
            let all = usage.ready.saturating_add(self.store.occupied()?);
            if std::mem::replace(&mut has_waited, true) && bytes > all.saturating_sub(usage.stored)
            {
                return Ok(false);
            }
            Err(Error::Full)
        })?;
        if fits { Ok(()) } else { Err(Error::Full) }
    }
}
