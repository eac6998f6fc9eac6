//! What the holder of the right to commit may do: store a cut, begin an epoch, change the mirrors.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::commit::{Committer, ids};
use super::view::{Changed, Overlay};
use super::{Checked, CopySize, Epoch, Meta, MirrorHeader, Txn, View, Writer};
use crate::disk::DiskId;
use crate::error::Result;
use crate::pool::{Member, Roster};

/// The right to commit, held by one thread at a time.
pub(crate) struct Commit<'a> {
    pub(super) meta: &'a Meta,
    pub(super) committer: MutexGuard<'a, Committer>,
}

/// The state that a commit will make durable. Rows can still be added, to it alone.
pub(crate) struct Cut {
    pub txn: Txn,
    fresh: Changed,
    weight: usize,
    can_log: bool,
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
    /// Takes all changes so far. If the cut is never stored, the next commit is a checkpoint.
    pub(crate) fn cut(&mut self, writer: &mut Writer<'_>) -> Cut {
        let can_log = std::mem::take(&mut self.committer.log_is_whole);
        let (fresh, weight) = (std::mem::take(&mut *writer.fresh), self.meta.weight.load(SeqCst));
        Cut { txn: writer.begin(), fresh, weight, can_log }
    }

    /// Opens the database again if a failure has left it unusable.
    pub(crate) fn prepare(&mut self) -> Result<()> {
        if self.meta.tainted.load(SeqCst) || self.meta.view.read().rows.database.is_broken() {
            self.meta.reopen_base(&self.committer)?;
        }
        Ok(())
    }

    /// Makes `cut` durable. With `checkpoint`, it also leaves the log and the overlay empty.
    pub(crate) fn write(&mut self, cut: Cut, checkpoint: bool) -> Result<()> {
        self.meta.pages.check_not_halted()?;
        let Cut { txn, mut fresh, weight, can_log } = cut;
        let View { own, mut overlay, rows } = txn.view;
        drop(rows);
        fresh.extend(own.clone());
        overlay.extend(own);
        let mut done = false;
        if can_log && fresh.is_empty() && (!checkpoint || overlay.is_empty()) {
            // No row has changed, so a checkpoint would only record a lost disk or its error
            // counts. If there is no quorum for that, the commit still succeeds.
            done = self.committer.superblock_is_current()
                || (self.committer.superblock_has_our_shape()
                    && self.committer.check_quorum().is_err());
        } else if can_log && !checkpoint {
            let rows = fresh.into_iter().map(|(key, value)| (Bytes::copy_from_slice(&key), value));
            done = self.committer.log(rows.collect());
        }
        if !done {
            self.checkpoint(&overlay)?;
            self.meta.weight.fetch_sub(weight, SeqCst);
        }
        self.committer.log_is_whole = true;
        Ok(())
    }

    fn checkpoint(&mut self, overlay: &Overlay) -> Result<()> {
        self.committer.check_quorum()?;
        self.prepare()?;
        let database = self.meta.view.read().rows.database.clone();
        self.meta.tainted.store(true, SeqCst);
        let changes = database.absorb(overlay)?;
        let outcome = self.committer.checkpoint(&changes);
        self.publish_rule();
        outcome?;
        database.advance(self.committer.map.clone(), &changes);
        let rows = database.rows()?;
        let fresh = self.meta.fresh.lock();
        let overlay = fresh.iter().map(|(key, value)| (key.clone(), value.clone())).collect();
        let old = std::mem::replace(&mut *self.meta.view.write(), View::new(overlay, rows));
        drop((fresh, old));
        self.meta.tainted.store(false, SeqCst);
        Ok(())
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

    /// Changes the roster. Until a checkpoint confirms it, commits need the former members too.
    pub(crate) fn edit_roster(&mut self, edit: impl FnOnce(&mut Roster)) {
        let pool = &self.meta.pages.pool;
        let before = pool.roster().voters();
        pool.edit_roster(edit);
        if self.committer.rule.former.is_empty() && pool.roster().voters() != before {
            self.committer.rule.former = before;
        }
        self.publish_rule();
    }

    /// Copies a part of the metadata to the mirrors that lack it. False if none do.
    pub(crate) fn copy_step(&mut self, size: CopySize) -> Result<bool> {
        self.committer.copy_step(size)
    }

    /// Checks and heals a part of one mirror, starting at 0 and going on from `Checked::next`.
    pub(crate) fn check_step(&mut self, disk: DiskId, part: usize) -> Result<Checked> {
        self.committer.check_step(disk, part)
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

    /// Has the next checkpoint write a superblock of format 1.
    #[cfg(test)]
    pub(crate) fn drop_features(&mut self) {
        self.committer.superblock.features.clear();
        self.committer.log_is_whole = false;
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
        }
        self.publish_rule();
    }
}
