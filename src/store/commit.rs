//! The commit, which makes data and rows durable in the right order.
//!
//! It begins with a cut: under the writer's lock it sets aside the rows changed so far and the list
//! of closed packs, and then lets writers go on. Those packs are sealed next, because a row must
//! never name a shard that a power cut could take back. Only then does the cut go to the mirrors.
//!
//! A pack that is sealed after the cut is recorded twice: in the cut, which must name it to be
//! whole, and in the live rows, which have moved on. The next commit overwrites the first with the
//! second. So the cut may be given only rows that the live state also writes, or that do no harm if
//! they stay.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::buffer::Closed;
use super::contents::Finished;
use super::hosting::RunCursor;
use super::{Store, StoreAdmin, Total};
use crate::error::{Error, Result};
use crate::meta::{Commit, Majority, Txn};
use crate::pack::{Pack, PackKey};
use crate::pool::Client;

/// The most data that is put back into the rows: half of the room that each mirror keeps set aside.
const MOST_REMNANTS: usize = 256 << 10;

/// A close begins no merge after this long. What is left stays in the journal.
const LAST_MERGES: Duration = Duration::from_secs(2);

/// Nor does it go on deleting emptied packs after this long. The next mount deletes the rest.
const LAST_DELETIONS: Duration = Duration::from_secs(10);

/// How much a commit does beyond making everything durable.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum CommitKind {
    /// No more than it must.
    Quick,
    /// Also empties the log, into the journal.
    Checkpoint,
    /// Also merges the journal into the database, which may take minutes.
    MergeAll,
    /// Also seals the open pack, however small.
    #[cfg(any(test, fuzzing))]
    SealAll,
}

impl Store {
    /// Begins a new epoch, and with it writing. `first` is a transaction that becomes durable with
    /// it, and is told a number that differs for each epoch.
    pub(crate) fn begin_writing(
        &self,
        majority: Majority,
        first: impl FnOnce(&mut Txn, u32) -> Result<()>,
    ) -> Result<()> {
        let mut commit = self.meta.commit();
        let epoch = commit.begin_epoch(majority)?;
        self.packs.set_epoch(epoch.0);
        let mut writer = self.meta.writer();
        let mut txn = writer.begin();
        first(&mut txn, (epoch.0 >> 32) as u32)?;
        writer.apply(txn);
        drop((writer, commit));
        self.commit(CommitKind::Checkpoint)
    }

    /// Below this, a commit keeps the open pack in the metadata, where padding would cost more.
    fn tail_limit(&self) -> usize {
        let wanted = self.pool.env.tuning.tail_bytes.max(self.pack_unit() / 2);
        wanted.min(usize::try_from(self.pool.least_reserve() / 16).unwrap_or(usize::MAX))
    }

    /// Puts a closed pack on the disks and names it in the rows, unless that is done already.
    pub(super) fn seal(&self, closed: &Arc<Closed>) -> Result<(Pack, Finished)> {
        let mut sealed = closed.sealed.lock();
        let data = closed.data.finish(self.pool.compression());
        let pack = match &*sealed {
            Some(pack) => pack.clone(),
            // It was discarded while this job waited for its turn.
            None if !self.buffer.read().contains(closed.key) => return Err(Error::Full),
            None => {
                let (pack, writing) =
                    self.packs.seal(closed.key, &data.data, &self.held(), Client::Program)?;
                self.packs.note_sealing(&pack, writing);
                sealed.insert(Pack { framing: data.framing, ..pack }).clone()
            }
        };
        let mut writer = self.meta.writer();
        if self.buffer.read().contains(closed.key) {
            let mut txn = writer.begin();
            txn.record_sealed(&pack, &data)?;
            txn.reindex(pack.key)?;
            self.list_if_undersized(&mut txn, &pack);
            writer.apply(txn);
            // Only now, so that a reader who misses it in the buffer finds its record.
            self.buffer.write().closed.retain(|other| other.key != closed.key);
        }
        Ok((pack, data))
    }

    /// Moves what still lives of the closed packs back to the open one, if that is so little that
    /// it can go into the mirrors. Then they need no room, and deletions can be committed on disks
    /// that something else has filled. Says whether it did.
    fn reopen_remnants(&self) -> Result<bool> {
        let mut writer = self.meta.writer();
        self.unstage(&mut writer)?;
        let (mut txn, closed) = (writer.begin(), self.buffer.read().closed.clone());
        let mut live = self.buffer.read().open_len() as u64;
        for closed in &closed {
            live = live.saturating_add(txn.live_bytes(closed.key)?);
            if txn.has_unadopted(closed.key)? {
                return Ok(false);
            }
        }
        if closed.is_empty() || live >= self.tail_limit().min(MOST_REMNANTS) as u64 {
            return Ok(false);
        }
        for closed in &closed {
            let mut cursor = RunCursor::new(closed.key);
            while let Some(runs) = cursor.next(&txn)? {
                for run in runs {
                    let bytes = closed.data.read(run.place.range());
                    let bytes = bytes.ok_or_else(|| Error::malformed("row of the address map"))?;
                    let copies =
                        self.buffer.write().append(&bytes, || self.pool.least_pack_capacity());
                    let mut done = 0;
                    for copy in copies {
                        txn.relocate(&run.part(done, copy.len), copy)?;
                        done += copy.len;
                    }
                }
            }
        }
        writer.apply(txn);
        Ok(true)
    }

    /// Forgets a closed pack that nothing refers to, in the rows and in `cut`.
    fn discard(&self, closed: &Closed, cut: &mut Txn) -> Result<()> {
        let (_sealed, mut writer) = (closed.sealed.lock(), self.meta.writer());
        let mut txn = writer.begin();
        txn.remove_tail(closed.key)?;
        cut.remove_tail(closed.key)?;
        writer.apply(txn);
        // A reader with an older view then starts again, and does not miss the pack.
        self.deletions.fetch_add(1, SeqCst);
        self.buffer.write().closed.retain(|other| other.key != closed.key);
        Ok(())
    }

    /// Makes every change so far durable, on enough disks to survive what the code survives.
    pub(crate) fn commit(&self, kind: CommitKind) -> Result<()> {
        if kind <= CommitKind::Checkpoint {
            return self.commit_rows(kind);
        }
        // The last merge ends with a checkpoint. If there is none, one follows.
        self.commit_rows(if kind == CommitKind::MergeAll { CommitKind::Quick } else { kind })?;
        self.merge_all(Duration::MAX)?;
        self.commit_rows(CommitKind::Checkpoint)
    }

    /// A commit that a program waits for.
    pub(crate) fn sync(&self) -> Result<()> {
        let _serving = self.pool.serve_program();
        self.commit(CommitKind::Quick)
    }

    fn commit_rows(&self, kind: CommitKind) -> Result<()> {
        let mut commit = self.meta.commit();
        if !commit.is_writing() {
            // Requests still arrive after a close, and what it could not save stays unsaved.
            return self.commit_failure().map_or(Ok(()), |why| Err(Error::Unavailable(why)));
        }
        let mut outcome = self.cut_and_write(&mut commit, kind);
        if matches!(outcome, Err(Error::Full)) && self.reopen_remnants().unwrap_or(false) {
            outcome = self.cut_and_write(&mut commit, kind);
        }
        *self.failure.lock() = outcome.as_ref().err().map(Error::to_string);
        drop(commit);
        if outcome.is_ok() && kind >= CommitKind::Checkpoint {
            self.pool.refresh_space();
        }
        outcome
    }

    /// Why the last commit failed, if it did.
    pub(crate) fn commit_failure(&self) -> Option<String> {
        self.failure.lock().clone()
    }

    fn cut_and_write(&self, commit: &mut Commit<'_>, kind: CommitKind) -> Result<()> {
        // The old database may still serve a commit to the log.
        let _ = commit.reopen_if(false);
        let (mut cut, closed) = {
            let mut writer = self.meta.writer();
            self.unstage(&mut writer)?;
            let mut txn = writer.begin();
            let next_key = PackKey(txn.total(Total::NextPack)?);
            let mut buffer = self.buffer.write();
            if kind > CommitKind::MergeAll || buffer.open_len() >= self.tail_limit() {
                buffer.close();
            }
            buffer.save(&mut txn, next_key);
            let closed = buffer.closed.clone();
            // During an audit, applying may read rows, and readers must not wait for that.
            drop(buffer);
            writer.apply(txn);
            (commit.cut(&mut writer), closed)
        };
        // Writers go on from here. The shards are durable before the cut names them.
        for closed in closed {
            match self.seal(&closed) {
                // The key of its row in the cleaner's index may differ in the live rows, so the cut
                // leaves that row as it is.
                Ok((pack, data)) => cut.txn.record_sealed(&pack, &data)?,
                // Without this, deleting the very data that does not fit could never be committed.
                Err(Error::Full) if cut.txn.is_unused(closed.key)? => {
                    self.discard(&closed, &mut cut.txn)?;
                }
                Err(error) => return Err(error),
            }
        }
        commit.write(cut, kind == CommitKind::Checkpoint)
    }

    /// Seals the open pack of a closed store, if all n shards can be had. With fewer, it would
    /// survive less than it does in the mirrors.
    fn seal_tail(&self) -> Result<()> {
        let open = self.buffer.read().open_copy();
        if let Some((key, data)) = open.filter(|_| self.meta.is_writing() && self.can_move_data()) {
            self.meta.check_sole_writer()?;
            let Finished { data: stored, framing, .. } = data.finish(self.pool.compression());
            let pack = Pack { framing, ..self.packs.seal_whole(key, &stored, &self.held())? };
            let (_writer, mut buffer) = (self.meta.writer(), self.buffer.write());
            buffer.close_as(Some((pack, data)));
        }
        Ok(())
    }
}

impl StoreAdmin {
    /// Refuses further changes, makes everything durable as shards, and stops writing.
    pub(crate) fn close(&self) -> Result<()> {
        let began = self.now();
        while self.now() - began < LAST_DELETIONS
            && self.drop_empty_packs(&self.lock_maintenance()).unwrap_or(false)
        {}
        let writer = self.meta.writer();
        self.closed.store(true, SeqCst);
        drop(writer);
        // A small tail is as durable in the metadata, so what can be saved is saved first.
        let saved = self.commit(CommitKind::Quick);
        let tidied = saved.as_ref().map_or(Ok(()), |()| {
            let sealed = self.seal_tail();
            let merged = self.commit(CommitKind::Quick).and_then(|()| self.merge_all(LAST_MERGES));
            self.commit(CommitKind::Checkpoint).and(sealed).and(merged)
        });
        if let Err(error) = tidied {
            log::warn!("all is saved, but the last pack or the journal is left as it is: {error}");
        }
        let mut commit = self.meta.commit();
        *self.failure.lock() = saved.as_ref().err().map(Error::to_string);
        commit.finish();
        saved
    }
}
