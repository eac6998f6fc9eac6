//! Transactions, and the sealing and merges that they set off or have to wait for.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use rustix::io::Errno;

use super::buffer::Closed;
use super::{Segment, Span, Store};
use crate::error::Result;
use crate::meta::Txn;
use crate::worker_pool::WorkerPool;

/// A writer waits while this many packs are being sealed, and for a single one if memory is short.
/// More would only lengthen the next `fsync`.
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

    /// As `change`, for one that calls `append`.
    pub(crate) fn change_data<T>(&self, change: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        let _changing = self.begin_change();
        self.meta.check_quorum()?;
        let (mut change, mut filled) = (Some(change), Vec::new());
        let outcome = loop {
            self.await_room_to_append()?;
            let attempt = self.change_for_upkeep(|txn| {
                // Another writer may have filled the open pack while this one waited for its turn.
                let Some(change) = change.take_if(|_| self.pack_in_the_way().is_none()) else {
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
