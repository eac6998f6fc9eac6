//! How much can be stored.

use super::liveness::WHOLE;
use super::{CommitKind, MaintenanceLock, Store, Total};
use crate::disk::{BLOCK, DiskId};
use crate::error::{Error, Result};
use crate::pool::{Room, data_capacity};

/// All in bytes of data.
#[derive(Clone, Copy)]
pub(crate) struct Usage {
    pub live: u64,
    /// What that takes once compressed.
    pub stored: u64,
    /// What can be written without cleaning.
    pub ready: u64,
    /// What the cleaner can win back.
    pub reclaimable: u64,
}

impl Usage {
    pub(crate) fn free(&self) -> u64 {
        self.ready.saturating_add(self.reclaimable)
    }
}

impl Store {
    /// The shard bytes assigned to each disk, for placement.
    pub(crate) fn held(&self) -> impl Fn(DiskId) -> u64 {
        |disk| self.meta.view().total(Total::Held(disk)).unwrap_or(0)
    }

    /// The database keeps the pages of deleted rows and does not say how many are free, so that is
    /// judged by how far the count of rows has fallen.
    pub(super) fn data_room(&self) -> u64 {
        self.pool.data_room(&self.held(), &|| {
            let view = self.meta.view();
            view.total(Total::MostRows).is_ok_and(|most| view.most_rows() < most - most / 16)
        })
    }

    /// For a writer that has no room: if a mirror cannot grow, finds out how many rows there are, and
    /// keeps the highest count. Says whether there is room after all.
    pub(super) fn count_rows_if_cramped(&self) -> Result<bool> {
        if self.pool.data_room(&self.held(), &|| true) == 0 || self.data_room() > 0 {
            return Ok(false);
        }
        self.commit(CommitKind::MergeAll)?;
        let rows = self.meta.view().most_rows();
        if rows > self.meta.view().total(Total::MostRows)? {
            self.change_for_upkeep(|txn| {
                txn.set_number(&Total::MostRows.key(), rows);
                Ok(())
            })?;
        }
        Ok(self.data_room() > 0)
    }

    /// A pack's room is a multiple of this.
    pub(crate) fn pack_unit(&self) -> usize {
        self.pool.code().data_cells() * BLOCK
    }

    /// Whether `stored` live bytes would take less room in a new pack than the `padded` they have.
    pub(super) fn gains(&self, stored: u64, padded: u64) -> bool {
        padded > stored.next_multiple_of(self.pack_unit() as u64)
    }

    pub(crate) fn usage(&self) -> Result<Usage> {
        let (unit, room) = (self.pack_unit(), self.data_room());
        let (view, buffered) = (self.meta.view(), self.buffer.read().padded_bytes(0, 1));
        let (live, packed) = (view.total(Total::Live)?, view.total(Total::Packed)?);
        let stored = view.stored_total()?;
        let dead = packed.saturating_add(buffered).saturating_sub(stored);
        let ready = (room - room % unit as u64).saturating_sub(buffered);
        // The cleaner leaves a pack alone if less than one share of it is dead, even on a full
        // pool.
        let reclaimable = dead.saturating_sub(packed / u64::from(WHOLE) + unit as u64);
        // Packs that were written at the cost of the reserve must first pay it back.
        Ok(Usage {
            live,
            stored,
            ready,
            reclaimable: reclaimable.saturating_sub(buffered.saturating_sub(room)),
        })
    }

    /// The room that the packs take, those still to be sealed included.
    pub(crate) fn occupied(&self) -> Result<u64> {
        let buffered = self.buffer.read().padded_bytes(0, self.pack_unit());
        Ok(self.meta.view().total(Total::Packed)?.saturating_add(buffered))
    }

    /// The most live data that the cleaner may move before it has freed any, using the reserve.
    pub(super) fn room_to_clean(&self) -> u64 {
        let (widths, unit) = (self.pool.widths(), self.pack_unit());
        let spare = Vec::from_iter(self.pool.takers(&self.held()).iter().map(Room::spare));
        let room = widths.codes().map(|code| data_capacity(spare.clone(), code)).max().unwrap_or(0);
        (room - room % unit as u64).saturating_sub(self.buffer.read().padded_bytes(0, unit))
    }

    /// Fails unless the write buffer and `more` bytes will fit with full redundancy. Called inside a
    /// transaction.
    pub(crate) fn check_room(&self, more: usize) -> Result<()> {
        let room = self.data_room();
        let needed = self.buffer.read().padded_bytes(more, self.pack_unit());
        if needed <= room && room > 0 { Ok(()) } else { Err(Error::Full) }
    }

    /// Wins back the room of deleted metadata, if it is much or room is short.
    pub(super) fn shrink_metadata(&self, is_tight: bool) -> Result<()> {
        let is_bloated = self.meta.is_bloated();
        if is_bloated {
            self.commit(CommitKind::MergeAll)?;
            self.meta.shrink()?;
        }
        if is_bloated || (is_tight && self.meta.is_short_of_room()) {
            self.meta.commit().discard_free_slots();
            self.pool.refresh_space();
        }
        Ok(())
    }

    /// Makes the figures exact for a writer that has found no room, and takes the right to clean. A
    /// pack that is being sealed counts both as buffered and as used on the disks, until a commit.
    pub(crate) fn settle_space(&self) -> Result<MaintenanceLock<'_>> {
        let lock = self.lock_maintenance();
        self.commit(CommitKind::Quick)?;
        self.pool.refresh_space();
        Ok(lock)
    }
}
