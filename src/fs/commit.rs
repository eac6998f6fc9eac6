//! Transactions, sealing, and the commit that makes both durable in the right order.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use rustix::io::Errno;

use super::stage::Closed;
use super::{Counter, Fs};
use crate::disk::BLOCK;
use crate::error::{Error, Result};
use crate::lane::Lane;
use crate::meta::{Commit, Txn};
use crate::pack::{Pack, PackKey};

/// A writer waits while this many packs are being sealed.
const MOST_CLOSED: usize = 2;
/// Half of the room that each mirror keeps set aside.
const MOST_REMNANTS: usize = 256 << 10;

/// How much a commit does beyond making everything durable.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Depth {
    /// No more than it must.
    Quick,
    /// Moves the changed rows into the database.
    Checkpoint,
    /// Also seals the open pack, however small.
    #[cfg(any(test, fuzzing))]
    Everything,
}

/// Counts a program's change as ended, however it ends.
struct Changing<'a>(&'a AtomicU64);

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        self.0.fetch_add(1, SeqCst);
    }
}

impl Fs {
    fn begin_change(&self) -> Changing<'_> {
        self.changes[0].fetch_add(1, SeqCst);
        Changing(&self.changes[1])
    }

    /// A count that moves whenever a program's change ends, and whether one is under way.
    pub(crate) fn changes_of_programs(&self) -> (u64, bool) {
        let ended = self.changes[1].load(SeqCst);
        (ended, self.changes[0].load(SeqCst) != ended)
    }

    /// The file data that a commit would have to save out of the open pack.
    pub(crate) fn unsaved_bytes(&self) -> usize {
        self.stage.read().unsaved_len()
    }

    /// Runs `change` as one transaction: all of it shows at once, or on an error or panic none.
    pub(crate) fn change<T>(&self, change: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        let _changing = self.begin_change();
        self.record(change)
    }

    /// As `change`, for upkeep, whose changes are in no hurry to be committed.
    pub(crate) fn record<T>(&self, change: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        self.meta.check_quorum()?;
        if self.meta.pending_rows() >= 2 * self.row_limit() {
            self.commit_if(Depth::Checkpoint, || self.meta.pending_rows() >= self.row_limit())?;
        }
        let mut writer = self.meta.writer();
        if self.closed.load(SeqCst) {
            return Err(Errno::ROFS.into());
        }
        let mut txn = writer.begin();
        let outcome = change(&mut txn)?;
        writer.apply(txn);
        drop(writer);
        if self.meta.pending_rows() >= self.row_limit() && !self.checkpoint_due.swap(true, SeqCst) {
            self.in_background(&self.committing, |fs| {
                let outcome =
                    fs.commit_if(Depth::Checkpoint, || fs.meta.pending_rows() >= fs.row_limit());
                fs.checkpoint_due.store(false, SeqCst);
                outcome
            });
        }
        Ok(outcome)
    }

    /// As `change`, for one that appends to the open pack.
    pub(super) fn change_data<T>(&self, change: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        let _changing = self.begin_change();
        self.meta.check_quorum()?;
        loop {
            let closed = self.stage.read().closed.clone();
            if closed.len() < MOST_CLOSED {
                break;
            }
            self.seal(&closed[0])?;
        }
        let mut filled = Vec::new();
        let outcome = self.record(|txn| {
            let before = self.stage.read().closed.len();
            let outcome = change(txn);
            filled = self.stage.read().closed[before..].to_vec();
            outcome
        });
        for closed in filled {
            self.in_background(&self.sealing, move |fs| fs.seal(&closed).map(drop));
        }
        outcome
    }

    /// What fails here is tried again by the next commit, which reports it.
    fn in_background(&self, lane: &Lane, job: impl FnOnce(&Fs) -> Result<()> + Send + 'static) {
        let me = self.me.clone();
        lane.submit(move || {
            if let Some(Err(error)) = me.upgrade().map(|fs| job(&fs)) {
                log::debug!("left to the next commit: {error}");
            }
        });
    }

    /// Changed rows that call for a checkpoint. Each may cost a page twice over, out of the reserve.
    fn row_limit(&self) -> usize {
        let fit = usize::try_from(self.pool.least_reserve()).unwrap_or(usize::MAX) / (4 * BLOCK);
        self.pool.env.tuning.checkpoint_rows.min(fit.max(64))
    }

    /// Below this, a commit keeps the open pack in the metadata, where padding would cost more.
    fn tail_limit(&self) -> usize {
        let wanted = self.pool.env.tuning.tail_bytes.max(self.pack_unit() / 2);
        wanted.min(usize::try_from(self.pool.least_reserve() / 16).unwrap_or(usize::MAX))
    }

    /// Puts a closed pack on the disks and names it in the rows, unless that is done already.
    fn seal(&self, closed: &Arc<Closed>) -> Result<Pack> {
        let mut sealed = closed.sealed.lock();
        let pack = match &*sealed {
            Some(pack) => pack.clone(),
            // It was discarded while this job waited for its turn.
            None if !self.stage.read().holds(closed.key) => return Err(Errno::NOSPC.into()),
            None => sealed.insert(self.packs.seal(closed.key, &closed.data, &self.held())?).clone(),
        };
        let mut writer = self.meta.writer();
        if self.stage.read().holds(closed.key) {
            let mut txn = writer.begin();
            txn.record_sealed(&pack)?;
            writer.apply(txn);
            // Only now, so that a reader who misses it on the stage finds its record.
            self.stage.write().closed.retain(|other| other.key != closed.key);
        }
        Ok(pack)
    }

    /// Moves what still lives of the closed packs back to the open one, if that is so little that it
    /// can go into the mirrors. Then they need no room, and deletions can be committed on disks that
    /// something else has filled. Says whether it did.
    fn reopen_remnants(&self) -> Result<bool> {
        let mut writer = self.meta.writer();
        let (mut txn, closed) = (writer.begin(), self.stage.read().closed.clone());
        let mut live = self.stage.read().open_len() as u64;
        for closed in &closed {
            live = live.saturating_add(txn.live_bytes(closed.key)?);
        }
        if closed.is_empty() || live >= self.tail_limit().min(MOST_REMNANTS) as u64 {
            return Ok(false);
        }
        for closed in &closed {
            while let owners @ [_, ..] = &txn.owners(closed.key, None)?[..] {
                for &(ino, extent) in owners {
                    let bytes =
                        closed.data.get(extent.in_pack()).filter(|_| extent.pack == closed.key);
                    txn.cut_extents(ino, &[extent], extent.start..extent.end())?;
                    self.append(
                        &mut txn,
                        ino,
                        extent.start,
                        bytes.ok_or_else(|| Error::malformed("extent"))?,
                    )?;
                }
            }
        }
        writer.apply(txn);
        Ok(true)
    }

    /// Forgets a closed pack that no extent names, in the rows and in `cut`.
    fn discard(&self, closed: &Closed, cut: &mut Txn) -> Result<()> {
        let (_sealed, mut writer) = (closed.sealed.lock(), self.meta.writer());
        let mut txn = writer.begin();
        txn.remove_tail(closed.key)?;
        cut.remove_tail(closed.key)?;
        writer.apply(txn);
        // A reader with an older view then starts again, and does not miss the pack.
        self.moves.fetch_add(1, SeqCst);
        self.stage.write().closed.retain(|other| other.key != closed.key);
        Ok(())
    }

    /// Makes every change so far durable, on enough disks to survive what the code survives.
    pub(crate) fn commit(&self, depth: Depth) -> Result<()> {
        self.commit_if(depth, || true)
    }

    /// Commits unless, once the commit before it has ended, there is no more need.
    fn commit_if(&self, depth: Depth, needed: impl FnOnce() -> bool) -> Result<()> {
        let mut commit = self.meta.commit();
        if !commit.is_writing() {
            // Requests still arrive after a close, and what it could not save stays unsaved.
            return self.commit_failure().map_or(Ok(()), |why| Err(Error::Unavailable(why)));
        }
        if !needed() {
            return Ok(());
        }
        let mut outcome = self.store(&mut commit, depth);
        if matches!(outcome, Err(Error::Posix(Errno::NOSPC)))
            && self.reopen_remnants().unwrap_or(false)
        {
            outcome = self.store(&mut commit, depth);
        }
        *self.failure.lock() = outcome.as_ref().err().map(Error::to_string);
        drop(commit);
        if outcome.is_ok() && depth >= Depth::Checkpoint {
            self.pool.refresh_space();
        }
        outcome
    }

    /// Why the last commit failed, if it did.
    pub(crate) fn commit_failure(&self) -> Option<String> {
        self.failure.lock().clone()
    }

    fn store(&self, commit: &mut Commit<'_>, depth: Depth) -> Result<()> {
        // The old database may still serve a commit to the log.
        let _ = commit.prepare();
        let (mut cut, closed) = {
            let mut writer = self.meta.writer();
            let mut txn = writer.begin();
            let next_key = PackKey(txn.counter(Counter::NextPack)?);
            let mut stage = self.stage.write();
            if depth > Depth::Checkpoint || stage.open_len() >= self.tail_limit() {
                stage.close();
            }
            stage.save(&mut txn, next_key);
            writer.apply(txn);
            (commit.cut(&mut writer), stage.closed.clone())
        };
        // Writers go on from here. The shards are durable before the cut names them.
        for closed in closed {
            match self.seal(&closed) {
                Ok(pack) => cut.txn.record_sealed(&pack)?,
                // Or deleting the very files that do not fit could never be committed.
                Err(Error::Posix(Errno::NOSPC)) if cut.txn.is_unused(closed.key)? => {
                    self.discard(&closed, &mut cut.txn)?;
                }
                Err(error) => return Err(error),
            }
        }
        commit.store(cut, depth >= Depth::Checkpoint)
    }

    /// Seals the open pack of a closed filesystem, if all n shards can be had. With fewer, it would
    /// survive less than it does in the mirrors.
    fn seal_tail(&self) -> Result<()> {
        let open = self.stage.read().open_copy();
        if let Some((key, data)) = open.filter(|_| self.meta.is_writing() && self.can_move_data()) {
            self.meta.check_sole_writer()?;
            let pack = self.packs.seal_whole(key, &data, &self.held())?;
            let (_writer, mut stage) = (self.meta.writer(), self.stage.write());
            stage.close_as(Some(pack));
        }
        Ok(())
    }

    /// Refuses further changes, makes everything durable as shards, and stops writing.
    pub(crate) fn close(&self) -> Result<()> {
        self.holds.lock().clear();
        while self.reap_orphans().unwrap_or(false) {}
        while self.drop_empty_packs(&self.tend()).unwrap_or(false) {}
        let writer = self.meta.writer();
        self.closed.store(true, SeqCst);
        drop(writer);
        // A small tail is as durable in the metadata, so what can be saved is saved first.
        let saved = self.commit(Depth::Quick);
        let tidied = saved.as_ref().map_or(Ok(()), |()| {
            let sealed = self.seal_tail();
            self.commit(Depth::Checkpoint).and(sealed)
        });
        if let Err(error) = tidied {
            log::warn!("the last pack stays in the metadata until the next mount: {error}");
        }
        let mut commit = self.meta.commit();
        *self.failure.lock() = saved.as_ref().err().map(Error::to_string);
        commit.finish();
        saved
    }
}
