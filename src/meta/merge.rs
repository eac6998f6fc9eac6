//! Carries committed rows from the journal into the database, without holding up commits.
//!
//! Merges sweep the keys in elevator order, so that each finds many rows for the pages that it changes.
//! One takes the next rows, up to a bounded number of pages, and has three stages. It fetches those
//! pages and changes them in memory, under no lock that a commit needs. It writes the new pages in
//! short steps, with commits in between. A checkpoint then moves on to them, and the rows leave the
//! overlay. Only committed rows are merged, so the journal over the database gives the same state
//! before and after.

use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::MutexGuard;
use rustix::io::Errno;

use super::checkpoint::{JournalUpdate, Staged};
use super::database::Database;
use super::journal::row_bytes;
use super::limits::Limits;
use super::map::Changes;
use super::view::{Change, Overlay};
use super::{Commit, Meta};
use crate::disk::BLOCK;
use crate::error::{Error, Result};

/// Readers wait while this many merged rows are taken out of the overlay.
const DROPPED_AT_ONCE: usize = 512;
/// The most rows of a merge for each of its pages. Writers wait while they are picked.
const ROWS_PER_PAGE: usize = 16;

#[derive(Default)]
pub(super) struct Merger {
    /// The last key that was merged. The next merge begins at the first key if there is none.
    cursor: Option<Arc<[u8]>>,
    pub under_way: Option<Merge>,
    /// Set while the database may hold changes that no checkpoint has stored.
    pub is_tainted: bool,
    /// Halved after each merge that met an unreadable page, until the row that needs it is found.
    most_rows: Option<usize>,
}

pub(super) struct Merge {
    database: Arc<Database>,
    rows: Vec<Change>,
    changes: Changes,
    staged: Staged,
    /// If it has every row that the database lacks: the count of cuts at which it did.
    complete_at_cut: Option<u64>,
}

/// What a step of merging did.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Merged {
    /// A merge is under way.
    InProgress,
    /// One has ended, and there are rows with later keys.
    Finished,
    /// One has ended, and the next will begin at the first key.
    ToTheEnd,
    /// No committed row awaits one.
    Nothing,
}

impl Meta {
    /// Takes one step of a merge, and begins one if none is under way.
    pub(crate) fn merge_step(&self) -> Result<Merged> {
        let mut merger = self.merger.lock();
        let merged = self.take_merge_step(&mut merger);
        self.throttle.lock().note_merge(merged.as_ref().ok().copied(), self.now());
        MutexGuard::unlock_fair(merger);
        merged
    }

    /// Has the next merge begin at the first key, after ending the one under way.
    pub(crate) fn rewind_merges(&self) -> Result<()> {
        let mut merger = self.merger.lock();
        self.end_merge_under_way(&mut merger)?;
        merger.cursor = None;
        Ok(())
    }

    /// Afterwards no page that has been written is waiting for a checkpoint to name it.
    pub(crate) fn finish_merge(&self) -> Result<()> {
        self.end_merge_under_way(&mut self.merger.lock())
    }

    fn end_merge_under_way(&self, merger: &mut Merger) -> Result<()> {
        while merger.under_way.is_some() {
            let merged = self.take_merge_step(merger);
            self.throttle.lock().note_merge(merged.as_ref().ok().copied(), self.now());
            merged?;
        }
        Ok(())
    }

    fn take_merge_step(&self, merger: &mut Merger) -> Result<Merged> {
        let limits = self.refresh_limits();
        let mut merge = match merger.under_way.take() {
            Some(merge) => merge,
            None => match self.begin_merge(merger, &limits)? {
                Some(merge) => merge,
                None => return Ok(Merged::Nothing),
            },
        };
        let mut commit = self.commit();
        if !Arc::ptr_eq(&merge.database, &self.view.read().rows.database) {
            commit.committer.abandon(merge.staged);
            return Ok(Merged::InProgress);
        }
        if merge.staged.is_ready(&limits) {
            self.end_merge(commit, merge)?;
            merger.is_tainted = false;
            return Ok(if merger.cursor.is_some() { Merged::Finished } else { Merged::ToTheEnd });
        }
        if let Err(error) = commit.committer.write_staged(&mut merge.staged, &limits) {
            commit.committer.abandon(merge.staged);
            return Err(error);
        }
        merger.under_way = Some(merge);
        MutexGuard::unlock_fair(commit.committer);
        Ok(Merged::InProgress)
    }

    fn begin_merge(&self, merger: &mut Merger, limits: &Limits) -> Result<Option<Merge>> {
        self.throttle.lock().note_merge(Some(Merged::InProgress), self.now());
        let mut commit = self.commit();
        commit.committer.writing.as_ref().ok_or(Errno::ROFS)?;
        commit.committer.check_quorum()?;
        commit.reopen_if(merger.is_tainted)?;
        merger.is_tainted = false;
        let most_rows = merger.most_rows.unwrap_or(limits.merge_pages * ROWS_PER_PAGE);
        let (mut rows, mut is_last) = commit.committed_rows(&merger.cursor, most_rows, limits);
        if rows.is_empty() && merger.cursor.take().is_some() {
            (rows, is_last) = commit.committed_rows(&None, most_rows, limits);
        }
        let (view, cuts, map) =
            (self.view.read().clone(), commit.committer.cuts, commit.committer.stored.map.clone());
        drop(commit);
        let (pending, snapshot) = (view.overlay.len(), view.rows);
        drop(view.overlay);
        if rows.is_empty() {
            return Ok(None);
        }

        let keys: Vec<_> = rows.iter().map(|(key, _)| (&key[..], &key[..])).collect();
        let covered = snapshot.prefetch(&keys, 1, limits.merge_pages).max(1);
        is_last &= covered == rows.len();
        rows.truncate(covered);
        let (database, last) = (snapshot.database.clone(), rows[covered - 1].0.clone());
        drop(snapshot);
        merger.is_tainted = true;
        let absorbed = database.absorb(&rows).and_then(|changes| {
            map.touched_by(&self.pages, &changes).map(|touched| (changes, touched))
        });
        let is_unreadable = matches!(absorbed, Err(Error::Unreadable(_)));
        // A row whose page no disk has stays in the journal, and must not keep the others there.
        merger.most_rows = (is_unreadable && covered > 1).then_some(covered / 2);
        if merger.most_rows.is_none() {
            merger.cursor = (!is_last).then_some(last);
        }
        let (changes, touched) = absorbed?;
        let staged = self.commit().committer.stage(&changes, touched)?;
        let complete_at_cut = (rows.len() == pending).then_some(cuts);
        Ok(Some(Merge { database, rows, changes, staged, complete_at_cut }))
    }

    fn end_merge(&self, mut commit: Commit<'_>, merge: Merge) -> Result<()> {
        let Merge { database, rows, changes, staged, complete_at_cut } = merge;
        let none = Overlay::new();
        let update = match complete_at_cut == Some(commit.committer.cuts) {
            true => JournalUpdate::Rewrite(&none),
            false => JournalUpdate::Append,
        };
        let advance = |map: &Arc<_>| database.advance(Arc::clone(map), &changes);
        commit.checkpoint(Some(staged), update, advance)?;
        let snapshot = database.rows()?;
        let old = std::mem::replace(&mut self.view.write().rows, snapshot);
        drop((commit, old, changes));
        let bytes = rows.iter().map(|(key, value)| row_bytes(key, value.as_ref())).sum();
        self.work_off_excess(rows.len(), bytes);
        for rows in rows.chunks(DROPPED_AT_ONCE) {
            let overlay = &mut self.view.write().overlay;
            for (key, value) in rows {
                if overlay.get(key) == Some(value) {
                    overlay.remove(key);
                    self.pending_bytes.fetch_sub(row_bytes(key, value.as_ref()), SeqCst);
                }
            }
        }
        Ok(())
    }
}

impl Commit<'_> {
    /// The next rows after `cursor` whose latest values are committed, and whether they are the last.
    fn committed_rows(
        &self,
        cursor: &Option<Arc<[u8]>>,
        most: usize,
        limits: &Limits,
    ) -> (Vec<Change>, bool) {
        let (fresh, overlay) = (self.meta.fresh.lock(), self.meta.view.read().overlay.clone());
        let from = cursor.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
        let (mut rows, mut bytes) = (Vec::new(), 0);
        for (key, value) in overlay.range::<_, [u8]>((from, Bound::Unbounded)) {
            // New rows take up to twice their size, in pages that have just been split.
            if rows.len() >= most || bytes * 2 >= limits.merge_pages * BLOCK {
                return (rows, false);
            }
            if !fresh.contains_key(key) && !self.committer.unwritten.contains_key(key) {
                bytes += row_bytes(key, value.as_ref());
                rows.push((key.clone(), value.clone()));
            }
        }
        (rows, true)
    }
}
