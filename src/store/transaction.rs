//! Transactions, and the sealing and checkpoints that they set off or have to wait for.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use rustix::io::Errno;

use super::{CommitKind, Segment, Span, Store};
use crate::disk::BLOCK;
use crate::error::Result;
use crate::meta::Txn;
use crate::worker_pool::WorkerPool;

/// A writer waits while this many packs are being sealed.
const MOST_CLOSED: usize = 2;

/// Counts a program's change as ended, however it ends.
struct Changing<'a>(&'a AtomicU64);

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        self.0.fetch_add(1, SeqCst);
    }
}

impl Store {
    fn begin_change(&self) -> Changing<'_> {
        self.changes[0].fetch_add(1, SeqCst);
        Changing(&self.changes[1])
    }

    /// A count that moves whenever a program's change ends, and whether one is under way.
    pub(crate) fn changes_of_programs(&self) -> (u64, bool) {
        let ended = self.changes[1].load(SeqCst);
        (ended, self.changes[0].load(SeqCst) != ended)
    }

    /// The data that a commit would have to save out of the open pack.
    pub(crate) fn unsaved_bytes(&self) -> usize {
        self.buffer.read().unsaved_len()
    }

    /// Runs `change` as one transaction: all of it shows at once, or on an error or panic none.
    pub(crate) fn change<T>(&self, change: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        let _changing = self.begin_change();
        self.change_for_upkeep(change)
    }

    /// As `change`, for upkeep, whose changes are in no hurry to be committed.
    pub(crate) fn change_for_upkeep<T>(
        &self,
        change: impl FnOnce(&mut Txn) -> Result<T>,
    ) -> Result<T> {
        self.meta.check_quorum()?;
        if self.meta.pending_rows() >= 2 * self.row_limit() {
            self.commit_if(CommitKind::Checkpoint, || {
                self.meta.pending_rows() >= self.row_limit()
            })?;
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
            self.in_background(&self.committing, |store| {
                let outcome = store.commit_if(CommitKind::Checkpoint, || {
                    store.meta.pending_rows() >= store.row_limit()
                });
                store.checkpoint_due.store(false, SeqCst);
                outcome
            });
        }
        Ok(outcome)
    }

    /// As `change`, for one that calls `append`.
    pub(crate) fn change_data<T>(&self, change: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        let _changing = self.begin_change();
        self.meta.check_quorum()?;
        loop {
            let closed = self.buffer.read().closed.clone();
            if closed.len() < MOST_CLOSED {
                break;
            }
            self.seal(&closed[0])?;
        }
        let mut filled = Vec::new();
        let outcome = self.change_for_upkeep(|txn| {
            let before = self.buffer.read().closed.len();
            let outcome = change(txn);
            filled = self.buffer.read().closed[before..].to_vec();
            outcome
        });
        for closed in filled {
            self.in_background(&self.sealing, move |store| store.seal(&closed).map(drop));
        }
        outcome
    }

    /// Stores `data`, and returns its addresses in order. Each has one reference.
    pub(crate) fn append(&self, txn: &mut Txn, data: &[u8]) -> Result<Vec<Span>> {
        self.check_room(data.len())?;
        let places = self.buffer.write().append(data, || self.pool.pack_capacity());
        let spans = places.into_iter().map(|place| Span {
            segment: Segment(place.pack.0),
            offset: place.offset,
            len: place.len,
        });
        spans.map(|span| txn.add_appended(span).map(|()| span)).collect()
    }

    /// What fails here is tried again by the next commit, which reports it.
    fn in_background(
        &self,
        workers: &WorkerPool,
        job: impl FnOnce(&Store) -> Result<()> + Send + 'static,
    ) {
        let me = self.me.clone();
        workers.submit(move || {
            if let Some(Err(error)) = me.upgrade().map(|store| job(&store)) {
                log::debug!("left to the next commit: {error}");
            }
        });
    }

    /// Changed rows that call for a checkpoint. Each may cost a page twice over, out of the
    /// reserve.
    fn row_limit(&self) -> usize {
        let fit = usize::try_from(self.pool.least_reserve()).unwrap_or(usize::MAX) / (4 * BLOCK);
        self.pool.env.tuning.checkpoint_rows.min(fit.max(64))
    }
}
