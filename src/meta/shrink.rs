//! Gives the room of deleted metadata back to the disks.
//!
//! The database reuses its free pages but does not say which they are, so they keep their slots.
//! Once nearly all are free, the rows move to a new database.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use redb::ReadableTableMetadata;
use rustix::io::Errno;

use super::checkpoint::JournalUpdate;
use super::database::Database;
use super::limits::FreeSpace;
use super::mirror::slot_at;
use super::view::Overlay;
use super::{Commit, Meta, View};
use crate::disk::BLOCK;
use crate::error::Result;
use crate::pool::{MIRROR, Member, SLOW};

/// The most bytes of rows that are moved, since they pass through memory.
const MOST_MOVED: u64 = 16 << 20;
/// About what the database adds to each row.
const ROW_OVERHEAD: usize = 16;

/// Shows `visit` each row. False if they take more than `budget` bytes, or cannot be read.
fn fits(view: &View, mut budget: u64, mut visit: impl FnMut(&[u8], &[u8])) -> bool {
    let each = |key: &[u8], value: &[u8]| {
        let size = key.len() + value.len() + ROW_OVERHEAD;
        budget = budget.checked_sub(size as u64).ok_or(Errno::TOOBIG)?;
        visit(key, value);
        Ok(())
    };
    view.all(each).is_ok()
}

impl View {
    fn stored_rows(&self) -> u64 {
        self.rows.table.as_ref().and_then(|table| table.len().ok()).unwrap_or(0)
    }

    /// How many rows there are at most. That is exact once all changes have been merged.
    pub(crate) fn most_rows(&self) -> u64 {
        self.stored_rows().saturating_add(self.overlay.len() as u64)
    }
}

impl Meta {
    /// Whether merging and then `shrink` would win much room. Finding out takes a scan of the
    /// rows, which does not block commits. Most pools skip it, because the count of their rows
    /// is already too high.
    pub(crate) fn is_bloated(&self) -> bool {
        let (budget, view) = (self.commit().shrink_budget(), self.view());
        let least_rows = view.stored_rows().saturating_sub(view.overlay.len() as u64);
        budget.is_some_and(|budget| {
            least_rows <= budget / (2 * ROW_OVERHEAD as u64) && fits(&view, budget, |_, _| {})
        })
    }

    /// Whether some disk has so little room that the mirror's free slots matter.
    pub(crate) fn is_short_of_room(&self) -> bool {
        self.refresh_limits().free_space != FreeSpace::Plenty
    }

    /// Stores the database's rows anew. It does nothing while a merge is under way.
    pub(crate) fn shrink(&self) -> Result<()> {
        let (mut merger, mut commit) = (self.merger.lock(), self.commit());
        if merger.under_way.is_some() {
            return Ok(());
        }
        commit.reopen_if(merger.is_tainted)?;
        let (view, mut rows) = (View::new(Overlay::new(), self.view().rows), Vec::new());
        let copy =
            |key: &[u8], it: &[u8]| rows.push((key.into(), Some(Bytes::copy_from_slice(it))));
        if !commit.shrink_budget().is_some_and(|budget| fits(&view, budget, copy)) {
            return Ok(());
        }
        drop(view);
        let changes = Database::open(self.pages.clone(), Arc::default())?.absorb(&rows)?;
        let touched = commit.committer.stored.map.touched_by(&self.pages, &changes)?;
        let old_slots = commit.committer.stored.slot_table.bits.clone();
        let staged = commit.committer.stage(&changes, touched)?;
        let old = Arc::downgrade(&self.view.read().rows.database);
        let retire = |_: &Arc<_>| old.upgrade().iter().for_each(|old| old.retire());
        commit.checkpoint(Some(staged), JournalUpdate::Append, retire)?;

        // The old database must take no more changes, even if the new one fails to open.
        let opened = commit.reopen_if(true);
        merger.is_tainted = opened.is_err();
        let (clock, began) = (&self.pages.pool.env.clock, self.now());
        while opened.is_ok() && old.strong_count() > 0 && clock.since(began) < SLOW {
            clock.sleep(Duration::from_millis(1));
        }
        // A reader that lingers keeps the old pages until the pool is next opened.
        let committer = &mut *commit.committer;
        if let Some((_, slots)) = committer.writing.as_mut().filter(|_| old.strong_count() > 0) {
            old_slots.iter().for_each(|slot| _ = slots.keep(slot));
            committer.pinned_slots += old_slots.len();
        }
        opened
    }
}

impl Commit<'_> {
    /// The most bytes that the rows may take for a shrink to be worth it. `None` if the database is
    /// too small to matter.
    fn shrink_budget(&self) -> Option<u64> {
        let others =
            self.committer.pinned_slots + self.committer.stored.journal.page_count() as u64;
        let stored =
            self.committer.writing.as_ref()?.1.in_use().saturating_sub(others) * BLOCK as u64;
        let reserve = self.meta.pages.pool.least_reserve();
        (stored >= reserve / 2).then_some(MOST_MOVED.min(stored.min(reserve) / 8))
    }

    /// Lets the backing filesystems have the free slots, but for those that will be used next.
    pub(crate) fn discard_free_slots(&mut self) {
        let members = self.committer.caught_up();
        let Some((_, slots)) = &self.committer.writing else { return };
        let runs = Arc::new(slots.free_runs(self.committer.headroom().len() as u32));
        self.committer.on_each(&members, |_| {
            let runs = runs.clone();
            move |member: &Member| {
                let (file, len) = (member.mirror()?, member.disk.len(MIRROR)?);
                let runs = runs.iter().map(|run| slot_at(run.start)..slot_at(run.end).min(len));
                runs.filter(|run| !run.is_empty()).for_each(|run| file.discard(run));
                Ok(())
            }
        });
    }
}
