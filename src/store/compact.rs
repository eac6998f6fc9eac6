//! Gives all dead space back to the disks, when the operator asks for it.
//!
//! The cleaner waits until much of a pack is dead. A pass here rewrites every pack that gains anything,
//! a group at a time and in the order of their keys, which keeps together what was written together. It
//! ends, since it looks at each pack once and never at one that was made after it began.

use super::cleaner::drop_emptied;
use super::evacuate::{Ending, Tidying};
use super::{CommitKind, Fill, Store, StoreAdmin};
use crate::error::{Error, Result};
use crate::pack::{LARGEST_PACK, Pack, PackKey};

/// The most packs that a step looks at, and the most that it rewrites.
const MOST_SEEN: usize = 4096;
const MOST_IN_GROUP: usize = 256;

/// One walk over the packs. It holds no view, and can be put down between its steps.
pub(crate) struct CompactionPass {
    next: PackKey,
    end: PackKey,
    /// Whether packs are merged for their size alone.
    merges: bool,
    /// The packs that wait for others to be rewritten with.
    group: Vec<PackKey>,
    pub bytes_seen: u64,
    pub bytes_moved: u64,
    pub rewritten: u64,
    /// The packs that were left because their live data had nowhere to go.
    pub lacked_room: u64,
    /// Those that were left because it would compress worse.
    pub would_grow: u64,
    /// Those with live data that cannot be read, or is not yet in format 2.
    pub immovable: u64,
}

/// Packs that are rewritten together.
#[derive(Default)]
struct RewriteGroup {
    packs: Vec<Pack>,
    stored: u64,
    plain: u64,
    padded: u64,
}

impl RewriteGroup {
    fn add(&mut self, store: &Store, pack: Pack) -> Result<()> {
        let view = store.view();
        self.stored += view.stored_bytes(pack.key)?;
        self.plain += view.live_bytes(pack.key)?;
        self.padded += pack.padded_len() as u64;
        self.packs.push(pack);
        Ok(())
    }
}

impl Store {
    /// The bytes that may be laid out in one pack on request, and whether the pool has the room. It
    /// never takes from the reserve, since the old packs are freed only later.
    pub(crate) fn room_to_lay_out(&self) -> Result<(usize, bool)> {
        let (ready, least) = (self.usage()?.ready, self.pool.least_pack_capacity());
        let capacity = (ready / 2).min(self.packs.capacity_for_upkeep() as u64) as usize;
        Ok((capacity.max(least), ready >= 2 * least as u64))
    }
}

impl StoreAdmin {
    pub(crate) fn begin_compaction(&self, merges: bool) -> CompactionPass {
        CompactionPass {
            next: PackKey(0),
            end: self.next_pack_key(),
            merges,
            group: Vec::new(),
            bytes_seen: 0,
            bytes_moved: 0,
            rewritten: 0,
            lacked_room: 0,
            would_grow: 0,
            immovable: 0,
        }
    }

    /// Lets the disks have the room of deleted metadata, however little it is.
    pub(crate) fn compact_metadata(&self) -> Result<()> {
        let _lock = self.lock_maintenance();
        self.shrink_metadata(false)?;
        self.commit(CommitKind::Checkpoint)?;
        self.meta.commit().discard_free_slots();
        self.pool.refresh_space();
        Ok(())
    }
}

impl CompactionPass {
    pub(crate) fn is_done(&self) -> bool {
        self.next >= self.end && self.group.is_empty()
    }

    /// Rewrites up to a pack's worth of live data. `goes_on` can cut the step short, and the pass must
    /// then be given up.
    pub(crate) fn step(&mut self, store: &StoreAdmin, goes_on: &dyn Fn() -> bool) -> Result<()> {
        let lock = store.lock_maintenance();
        let capacity = store.packs.capacity_for_upkeep();
        let Some(group) = self.choose(store, capacity as u64)? else { return Ok(()) };
        let count = group.packs.len() as u64;
        if !(store.gains(group.stored, group.padded) || (self.merges && count > 1)) {
            return Ok(());
        }
        let terms = Tidying { fill: Fill::AllPacks, capacity, goes_on };
        let moved = match store.can_move_data() && group.stored <= store.room_to_clean() {
            true => store.tidy(&lock, &group.packs, &terms),
            false => Err(Error::Full),
        };
        let (tally, bytes) = match moved {
            Ok(moved) if moved.ending == Ending::NoGain => {
                (&mut self.would_grow, moved.bytes_moved)
            }
            Ok(moved) => (&mut self.immovable, moved.bytes_moved),
            Err(Error::Full) => (&mut self.lacked_room, 0),
            Err(error) => return Err(error),
        };
        let freed = drop_emptied(store, &lock, &group.packs)? as u64;
        *tally += count - freed;
        self.rewritten += freed;
        self.bytes_moved += bytes;
        Ok(())
    }

    /// The next group. `None` if it may yet grow by packs that a later step will look at.
    fn choose(&mut self, store: &StoreAdmin, capacity: u64) -> Result<Option<RewriteGroup>> {
        let (mut group, most) = (RewriteGroup::default(), capacity.min(store.room_to_clean()));
        let small =
            if self.merges { capacity / 2 } else { store.pool.least_pack_capacity() as u64 / 4 };
        // The cleaner or a repair may have changed these since the last step.
        for key in std::mem::take(&mut self.group) {
            store.view().pack(key)?.map(|pack| group.add(store, pack)).transpose()?;
        }
        for _ in 0..MOST_SEEN {
            let view = store.view();
            let Some(pack) = view.packs(self.next, 1)?.pop().filter(|it| it.key < self.end) else {
                self.next = self.end;
                return Ok(Some(group));
            };
            let (key, padded) = (pack.key, pack.padded_len() as u64);
            let (stored, plain) = (view.stored_bytes(key)?, view.live_bytes(key)?);
            // A pack of zeros is small and full at once.
            let is_small = stored <= small && plain <= LARGEST_PACK as u64 / 2;
            let is_wanted = store.gains(stored, padded) || is_small;
            let fits = group.stored + stored <= most
                && group.plain + plain <= LARGEST_PACK as u64
                && group.packs.len() < MOST_IN_GROUP;
            if is_wanted && !fits && !group.packs.is_empty() {
                return Ok(Some(group));
            }
            (self.next, self.bytes_seen) = (PackKey(key.0 + 1), self.bytes_seen + padded);
            // A pack of an older code is left to the reshape, since the pool's may survive less.
            if !is_wanted || pack.code.losses() > store.pool.code().losses() {
                continue;
            } else if view.has_unadopted(key)? {
                self.immovable += 1;
            } else {
                group.add(store, pack)?;
            }
        }
        self.group = group.packs.iter().map(|pack| pack.key).collect();
        Ok(None)
    }
}
