//! What the holder of the right to commit may do: store a cut, begin an epoch, change the mirrors.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::MutexGuard;

use super::checkpoint::{JournalUpdate, Staged};
use super::commit::{Committer, ids};
use super::map::PageMap;
use super::superblock::MOST_KEYS;
use super::view::Changed;
use super::{Check, Checked, CopySize, Epoch, Meta, MirrorHeader, Txn, View, Writer};
use crate::crypto::WrappedKey;
use crate::disk::{BLOCK, DiskId};
use crate::error::{Error, Result};
use crate::pool::{Member, Roster};

/// The right to commit, held by one thread at a time.
pub(crate) struct Commit<'a> {
    pub(super) meta: &'a Meta,
    pub(super) committer: MutexGuard<'a, Committer>,
}

/// The state that a commit will make durable. Rows can still be added, to it alone.
pub(crate) struct Cut {
    pub txn: Txn,
    /// The bytes of all its rows that the database lacks.
    pending_bytes: usize,
}

/// Whether writing needs a majority of the members, or the operator has let k disks do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Majority {
    Required,
    Overridden,
}

/// The history of a disk that turns up, beside that of the open pool.
pub(crate) enum Standing {
    /// Its mirror may be overwritten.
    Behind,
    /// The pool was opened on older disks, and has not been written to.
    Ahead,
    Diverged,
}

impl Commit<'_> {
    /// Takes all changes so far. If the cut is never written, the next has them too.
    pub(crate) fn cut(&mut self, writer: &mut Writer<'_>) -> Cut {
        let fresh = std::mem::take(&mut *writer.fresh);
        extend(&mut self.committer.unwritten, fresh);
        Cut { txn: writer.begin(), pending_bytes: self.meta.pending_bytes.load(SeqCst) }
    }

    /// Opens the database again, if that is `wanted` or a failure has left it unusable.
    pub(crate) fn reopen_if(&mut self, wanted: bool) -> Result<()> {
        let is_broken = self.meta.view.read().rows.database.is_broken();
        if wanted || is_broken { self.meta.reopen_database(&self.committer) } else { Ok(()) }
    }

    /// Makes `cut` durable. With `empties_log`, it does so by a checkpoint.
    pub(crate) fn write(&mut self, cut: Cut, empties_log: bool) -> Result<()> {
        self.meta.pages.check_not_halted()?;
        let (View { own, mut overlay, rows }, committer) = (cut.txn.view, &mut *self.committer);
        drop(rows);
        let mut rows = std::mem::take(&mut committer.unwritten);
        rows.extend(own.clone());
        let (can_log, limits) = (committer.log_is_whole, *self.meta.limits.read());
        let (pending, logged) =
            (limits.load(overlay.len(), cut.pending_bytes), committer.logged.len());
        let must_rewrite = committer.stored.journal.wants_rewrite(logged, pending, &limits);
        if can_log && rows.is_empty() && !(empties_log && (logged > 0 || must_rewrite)) {
            // No row has changed, so a checkpoint would only record a lost disk or its error
            // counts. If there is no quorum for that, the commit still succeeds.
            if committer.superblock_is_current()
                || (committer.superblock_has_our_shape() && committer.check_quorum().is_err())
            {
                return Ok(());
            }
        }
        committer.cuts += u64::from(!rows.is_empty());
        // A mirror that misses the entry is still listed, until a checkpoint has struck it off.
        committer.log_is_whole = false;
        let may_log = can_log && !empties_log && !must_rewrite && !rows.is_empty();
        committer.log_is_whole = may_log && committer.log(&rows);
        extend(&mut committer.logged, rows);
        if committer.log_is_whole {
            return Ok(());
        }
        self.meta.refresh_limits();
        if !must_rewrite {
            drop(overlay);
            return self.checkpoint(None, JournalUpdate::Append, |_| {});
        }
        overlay.extend(own);
        self.checkpoint(None, JournalUpdate::Rewrite(&overlay), |_| {})
    }

    pub(super) fn checkpoint(
        &mut self,
        staged: Option<Staged>,
        update: JournalUpdate<'_>,
        on_stored: impl FnOnce(&Arc<PageMap>),
    ) -> Result<()> {
        let outcome = self.committer.checkpoint(staged, update, on_stored);
        self.publish_rule();
        outcome
    }

    fn publish_rule(&self) {
        *self.meta.rule.write() =
            self.committer.writing.as_ref().map(|_| self.committer.rule.clone());
    }

    /// Begins an epoch on the members at hand, copying the metadata first to as many as it needs.
    /// A commit must follow before anything else is written.
    pub(crate) fn begin_epoch(&mut self, majority: Majority) -> Result<Epoch> {
        let epoch = self.committer.begin_epoch(majority)?;
        while self.committer.check_quorum().is_err() && self.committer.copy_step(CopySize::Large)? {
        }
        Ok(epoch)
    }

    /// How a disk with this header stands to the open pool.
    pub(crate) fn judge(&self, header: &MirrorHeader) -> Standing {
        let superblock = &self.committer.superblock;
        let ours =
            self.committer.writing.as_ref().map_or(superblock.checkpoint_id, |(tried, _)| *tried);
        match header.position().is_some_and(|(theirs, _)| theirs > ours) {
            true if !self.is_writing() => Standing::Ahead,
            false if !header.diverges_from(superblock) => Standing::Behind,
            _ => Standing::Diverged,
        }
    }

    pub(crate) fn is_copying(&mut self) -> bool {
        self.committer.working().len() > self.committer.caught_up().len()
    }

    /// Whether the mirrors that are in sync or being copied to will be enough to commit.
    pub(crate) fn expects_quorum(&mut self) -> bool {
        let members = self.committer.working();
        self.committer.rule.is_met(&self.meta.pages.pool.roster(), &ids(&members))
    }

    /// Takes on the mirror of a member that is new or has returned.
    pub(crate) fn join(&mut self, member: Arc<Member>, header: MirrorHeader) {
        self.committer.join(member, header);
    }

    /// Changes the roster. Until a checkpoint confirms it, commits need the former members too. That
    /// checkpoint may be a merge's, so rows that the change relies on must be committed first.
    pub(crate) fn edit_roster(&mut self, edit: impl FnOnce(&mut Roster)) {
        let pool = &self.meta.pages.pool;
        let before = pool.roster().voters();
        pool.edit_roster(edit);
        if self.committer.rule.former.is_empty() && pool.roster().voters() != before {
            self.committer.rule.former = before;
        }
        self.publish_rule();
    }

    /// Makes `new` the pool's only key. A first checkpoint adds it, so that the old ones go only once a
    /// quorum has it.
    pub(crate) fn change_key(&mut self, new: WrappedKey) -> Result<()> {
        let mut both = self.committer.superblock.keys.clone();
        // The first is the last that a change has confirmed, so it is never the one to give way.
        (both.len() >= MOST_KEYS).then(|| both.remove(1));
        both.push(new.clone());
        self.store_keys(both).map_err(|error| {
            Error::Unavailable(format!(
                "the key is not changed, and the old one stays valid: {error}"
            ))
        })?;
        self.store_keys(vec![new]).map_err(|error| {
            Error::Unavailable(format!(
                "the new key is valid, so use it from now on; the old one may be valid too, until the \
                 key is changed again: {error}"
            ))
        })?;
        // The second copy of the superblock is not durable yet, and had the old key.
        let members = self.committer.caught_up();
        self.committer.on_each(&members, |_| |member: &Member| member.mirror()?.sync());
        Ok(())
    }

    fn store_keys(&mut self, keys: Vec<WrappedKey>) -> Result<()> {
        let before = std::mem::replace(&mut self.committer.superblock.keys, keys);
        let stored = self.checkpoint(None, JournalUpdate::Append, |_| {});
        stored.inspect_err(|_| self.committer.superblock.keys = before)
    }

    /// Copies a part of the metadata to the mirrors that lack it. False if none do.
    pub(crate) fn copy_step(&mut self, size: CopySize) -> Result<bool> {
        self.committer.copy_step(size)
    }

    /// The bytes that have been copied to the mirrors that are catching up, and those in all.
    pub(crate) fn copy_progress(&self) -> Option<(u64, u64)> {
        let each = self.committer.mirrors.values().filter_map(|mirror| mirror.catch_up.progress());
        let (done, all) = each.reduce(|sum, one| (sum.0 + one.0, sum.1 + one.1))?;
        Some((done * BLOCK as u64, all * BLOCK as u64))
    }

    /// Checks and heals the next pages, and adds to `checked`. An error says that no disk has one.
    pub(crate) fn check_step(&mut self, check: &mut Check, checked: &mut Checked) -> Result<()> {
        self.committer.check_step(check, checked)
    }

    /// As `check_step`, for the pages that reads have found bad on one mirror.
    pub(crate) fn heal_suspect_pages(&mut self, checked: &mut Checked) -> Result<()> {
        self.committer.heal_suspect_pages(checked)
    }

    /// Checks and heals the unused part of one mirror's log.
    pub(crate) fn check_free_log(&mut self, disk: DiskId) -> Checked {
        self.committer.check_free_log(disk)
    }

    /// A mirror that counts as in sync and lacks a page, if there is one.
    #[cfg(test)]
    pub(crate) fn falsely_in_sync(&self) -> Result<Option<Arc<Member>>> {
        self.committer.falsely_in_sync()
    }

    /// Has the next checkpoint save a table of slots that lacks a live one.
    #[cfg(test)]
    pub(crate) fn spoil_slot_table(&mut self) {
        let stored = &mut self.committer.stored;
        let is_page = |slot: &u32| stored.map.own_pages().all(|page| page.slot != *slot);
        let last = stored.slot_table.bits.iter().filter(is_page).last().unwrap();
        stored.slot_table.bits.remove(last);
        (stored.slot_table.is_unsaved, self.committer.log_is_whole) = (true, false);
    }

    /// Writes a superblock of format 1. Every row must have been merged.
    #[cfg(test)]
    pub(crate) fn drop_features(&mut self) -> Result<()> {
        assert!(self.meta.view.read().overlay.is_empty());
        self.committer.superblock.features.clear();
        self.edit_roster(|roster| roster.rules = Default::default());
        self.committer.stored.slot_table = Default::default();
        self.checkpoint(None, JournalUpdate::Rewrite(&Default::default()), |_| {})
    }

    /// Whether an epoch has been begun and not finished.
    pub(crate) fn is_writing(&self) -> bool {
        self.committer.writing.is_some()
    }

    /// Makes the second copies of the superblock durable, and ends the epoch.
    pub(crate) fn finish(&mut self) {
        if self.committer.writing.take().is_some() {
            let members = self.committer.caught_up();
            self.committer.on_each(&members, |_| |member: &Member| member.mirror()?.sync());
            self.meta.cache().inspect(|cache| cache.close());
        }
        self.publish_rule();
    }
}

fn extend(rows: &mut Changed, later: Changed) {
    if rows.is_empty() { *rows = later } else { rows.extend(later) }
}
