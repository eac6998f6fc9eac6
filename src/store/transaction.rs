//! Transactions, and the sealing and merges that they set off or have to wait for.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use rustix::io::Errno;

use super::buffer::Closed;
use super::tables::Table;
use super::{Origin, Segment, Span, Store};
use crate::error::Result;
use crate::meta::{Txn, Writer};
use crate::worker_pool::WorkerPool;

/// A writer waits while this many packs are being sealed, and for a single one if memory is short.
/// More would only lengthen the next `fsync`.
const MOST_CLOSED: usize = 2;

/// Enough for several files to get a few cells each.
const LARGEST_STAGE: usize = 64 << 20;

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

    /// To be called as a program's change begins, and not for work that may come to nothing again and again.
    pub(crate) fn wake_disks(&self) {
        self.pool.wake_all();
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
        self.make_room_for_rows()?;
        let mut writer = self.meta.writer();
        if self.closed.load(SeqCst) {
            return Err(Errno::ROFS.into());
        }
        let mut txn = writer.begin();
        let outcome = change(&mut txn)?;
        let before = self.meta.pressure();
        writer.apply(txn);
        let after = self.meta.pressure();
        drop(writer);
        self.keep_pace(before, after);
        Ok(outcome)
    }

    /// Fetches the pages that `change` will need, if they are likely to take seeks, by running it on
    /// a transaction that is thrown away. So whatever else it does must be harmless.
    pub(crate) fn rehearse<T>(&self, change: impl FnOnce(&mut Txn) -> Result<T>) {
        self.meta.rehearse(change);
    }

    /// As `change`, for one that calls `append` once, with `len` bytes.
    pub(crate) fn change_data<T>(
        &self,
        len: usize,
        change: impl FnOnce(&mut Txn) -> Result<T>,
    ) -> Result<T> {
        self.wake_disks();
        let _changing = self.begin_change();
        self.meta.check_quorum()?;
        let (mut change, mut filled) = (Some(change), Vec::new());
        let outcome = loop {
            self.await_room_to_append()?;
            if self.is_stage_in_the_way(len) {
                self.unstage(&mut self.meta.writer())?;
            }
            let attempt = self.change_for_upkeep(|txn| {
                // Another writer may have filled the open pack while this one waited for its turn.
                let has_room = self.pack_in_the_way().is_none() && !self.is_stage_in_the_way(len);
                let Some(change) = change.take_if(|_| has_room) else {
                    return Ok(None);
                };
                let before = self.buffer.read().closed.len();
                let outcome = change(txn);
                filled = self.buffer.read().closed[before..].to_vec();
                outcome.map(Some)
            });
            if let Some(outcome) = attempt.transpose() {
                break outcome;
            }
        };
        for closed in filled {
            self.in_background(&self.sealing, move |store| store.seal(&closed).map(drop));
        }
        outcome
    }

    /// The closed pack that has to be sealed before more is appended, if any.
    fn pack_in_the_way(&self) -> Option<Arc<Closed>> {
        let closed = self.buffer.read().closed.clone();
        let is_paid_for = |closed: &Arc<Closed>| {
            let mut permit = closed.permit.lock();
            *permit = permit.take().or_else(|| self.packs.try_reserve_for_sealing());
            permit.is_some()
        };
        let has_room = closed.len() < MOST_CLOSED && closed.iter().all(is_paid_for);
        closed.into_iter().next().filter(|_| !has_room)
    }

    fn await_room_to_append(&self) -> Result<()> {
        while let Some(closed) = self.pack_in_the_way() {
            self.seal(&closed)?;
            // Other writers that waited for it may hold on to it for a moment yet.
            closed.permit.lock().take();
        }
        Ok(())
    }

    /// The stage borrows the memory of the open pack's parity.
    fn stage_capacity(&self) -> usize {
        self.packs.room_for_parity().min(self.pool.pack_capacity() / 2).min(LARGEST_STAGE)
    }

    fn is_stage_in_the_way(&self, len: usize) -> bool {
        let buffer = self.buffer.read();
        buffer.staged_len() > 0 && !buffer.has_room_beside_stage(len, 0)
    }

    /// Moves what is staged to the open pack. No commit may cut the rows before that, since they
    /// name places that are in no pack.
    pub(super) fn unstage(&self, writer: &mut Writer<'_>) -> Result<()> {
        let staged = self.buffer.read().staged();
        if staged.is_empty() {
            return Ok(());
        }
        let mut txn = writer.begin();
        for (span, place) in staged {
            txn.relocate_from_home(span, place)?;
            txn.remove(&Table::Empty.of(span.segment.home()));
        }
        // The bytes are in both places while the rows change. A reader with an older view that then
        // misses them sees that the count has moved, and starts again.
        self.buffer.write().copy_stage();
        writer.apply(txn);
        self.deletions.fetch_add(1, SeqCst);
        self.buffer.write().clear_stage();
        Ok(())
    }

    /// Stores `data`, and returns its addresses in order. Each has one reference.
    pub(crate) fn append(&self, txn: &mut Txn, origin: Origin, data: &[u8]) -> Result<Vec<Span>> {
        self.check_room(data.len())?;
        let (stage_capacity, capacity) =
            (self.stage_capacity(), || self.packs.capacity_for_programs());
        let staged = self.buffer.write().try_stage(origin, data, stage_capacity, capacity);
        if let Some(spans) = staged {
            return spans.into_iter().map(|span| txn.add_staged(span).map(|()| span)).collect();
        }
        let places = self.buffer.write().append(data, capacity);
        let spans = places.into_iter().map(|place| Span {
            segment: Segment(place.pack.0),
            offset: place.offset,
            len: place.len,
        });
        spans.map(|span| txn.add_appended(span).map(|()| span)).collect()
    }

    /// What fails here is tried again by the next commit, which reports it.
    pub(super) fn in_background(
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
}
