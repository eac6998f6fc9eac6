//! How much can be stored, and waiting for the cleaner when it seems that nothing can.

use rustix::io::Errno;

use super::{Counter, Depth, Fs};
use crate::disk::{BLOCK, DiskId};
use crate::error::{Error, Result};
use crate::pool::{Room, data_capacity};

/// The cleaner leaves a pack alone if less than this part of it is dead, even on a full pool.
pub(crate) const LEAST_DEAD: u64 = 64;

/// File data, in bytes, and the number of inodes.
#[derive(Clone, Copy)]
pub(crate) struct Usage {
    pub live: u64,
    /// What can be written without cleaning.
    pub ready: u64,
    /// What the cleaner can win back.
    pub reclaimable: u64,
    pub inodes: u64,
}

impl Usage {
    pub(crate) fn free(&self) -> u64 {
        self.ready.saturating_add(self.reclaimable)
    }
}

impl Fs {
    /// The shard bytes assigned to each disk, for placement.
    pub(crate) fn held(&self) -> impl Fn(DiskId) -> u64 {
        |disk| self.meta.view().counter(Counter::Held(disk)).unwrap_or(0)
    }

    /// A pack's room is a multiple of this.
    pub(crate) fn pack_unit(&self) -> usize {
        self.pool.code().data_cells() * BLOCK
    }

    pub(crate) fn usage(&self) -> Result<Usage> {
        let (unit, room) = (self.pack_unit(), self.pool.data_room(&self.held()));
        let (view, stage) = (self.meta.view(), self.stage.read().padded_bytes(0, 1));
        let (live, packed) = (view.counter(Counter::Live)?, view.counter(Counter::Packed)?);
        let dead = packed.saturating_add(stage).saturating_sub(live);
        let ready = (room - room % unit as u64).saturating_sub(stage);
        let reclaimable = dead.saturating_sub(packed / LEAST_DEAD + unit as u64);
        // Packs that were written at the cost of the reserve must first pay it back.
        Ok(Usage {
            live,
            ready,
            inodes: view.counter(Counter::Inodes)?,
            reclaimable: reclaimable.saturating_sub(stage.saturating_sub(room)),
        })
    }

    /// The room that the packs take, those still to be sealed included.
    pub(crate) fn occupied(&self) -> Result<u64> {
        let staged = self.stage.read().padded_bytes(0, self.pack_unit());
        Ok(self.meta.view().counter(Counter::Packed)?.saturating_add(staged))
    }

    /// The most live data that the cleaner may move before it has freed any, using the reserve.
    pub(crate) fn room_to_clean(&self) -> u64 {
        let (code, unit) = (self.pool.code(), self.pack_unit());
        let takers = self.pool.takers(code, &self.held());
        let room = data_capacity(takers.iter().map(Room::spare).collect(), code);
        (room - room % unit as u64).saturating_sub(self.stage.read().padded_bytes(0, unit))
    }

    /// Fails unless the stage and `more` bytes will fit at full width. Called inside a transaction.
    pub(super) fn check_room(&self, more: usize) -> Result<()> {
        let room = self.pool.data_room(&self.held());
        let needed = self.stage.read().padded_bytes(more, self.pack_unit());
        if needed <= room && room > 0 { Ok(()) } else { Err(Errno::NOSPC.into()) }
    }

    /// Wins back the room of deleted metadata, if it is much or room is short.
    pub(crate) fn shrink_metadata(&self, is_tight: bool) -> Result<()> {
        // An inode with a name has three rows.
        let least_rows = self.meta.view().counter(Counter::Inodes)?.saturating_mul(3);
        let is_bloated = self.meta.is_bloated(least_rows);
        if is_bloated {
            self.commit(Depth::Checkpoint)?;
            self.meta.commit().shrink()?;
        }
        if is_bloated || is_tight {
            self.meta.commit().discard_free_slots();
            self.pool.refresh_space();
        }
        Ok(())
    }

    /// Runs `attempt` again after each cleaning, for as long as it finds no room and cleaning helps.
    pub(super) fn with_cleaning<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let is_full = |outcome: &Result<T>| matches!(outcome, Err(Error::Posix(Errno::NOSPC)));
        loop {
            let outcome = attempt();
            if !is_full(&outcome) {
                return outcome;
            }
            let tending = self.tend();
            // A pack being sealed counts twice, and another writer may have cleaned meanwhile.
            self.commit(Depth::Quick)?;
            self.pool.refresh_space();
            let outcome = attempt();
            if !is_full(&outcome) || !(self.reclaim)(self, &tending)? {
                return outcome;
            }
        }
    }
}
