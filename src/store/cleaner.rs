//! The cleaner: rewrites packs that are mostly dead or very small, so that their space comes back.
//!
//! It looks in the index of liveness for the emptiest packs, and then takes about one pack's worth
//! of live data from them in each step. The data is copied to a new pack, the address map is
//! pointed there, and the old packs are dropped after a commit. No client's row changes. While
//! there is room it takes only packs that are at least three fifths dead, because data that is left
//! longer often dies by itself. When room is short, a quarter is enough. For a writer that has no
//! room it takes any pack that gains something.
//!
//! It ends because it rewrites a group of packs only if fewer bytes or fewer packs come out than
//! went in, and neither can fall for ever. Where that fails to come true, as when some of the data
//! cannot be read, it rests until something else has changed the pool.

use super::evacuate::Tidying;
use super::liveness::WHOLE;
use super::{Fill, MaintenanceLock, Store, StoreAdmin};
use crate::disk::BLOCK;
use crate::error::{Error, Result};
use crate::pack::{LARGEST_PACK, Pack, PackKey};
use crate::pool::with_same_shards;
use crate::time::Instant;

/// The most packs that one look in the index picks.
const MOST_PICKED: usize = 1024;
/// Small packs are merged once there are this many.
const MANY_SMALL: usize = 8;
/// Or this many while programs are at work, since they would soon leave more.
const MANY_SMALL_WHEN_BUSY: usize = 256;
/// The most shares of a pack that may be live for it to be cleaned: with room to spare, when room
/// is short, and when a writer waits.
const MOST_LIVE: u8 = WHOLE * 2 / 5;
const MOST_LIVE_WHEN_TIGHT: u8 = WHOLE / 4 * 3;
const MOST_LIVE_WHEN_FULL: u8 = WHOLE - 1;

#[derive(Default)]
pub(crate) struct Cleaner {
    picked: Vec<PackKey>,
    /// The count of changes at the last look, and when that was.
    looked: Option<(usize, Instant)>,
    /// The count of reads and writes then, and whether it had moved since the look before.
    activity: (u64, bool),
}

#[derive(Default)]
struct Cleaned {
    read: u64,
    /// Whether every pack that was rewritten is gone, and less has taken its place.
    has_gained: bool,
}

/// The packs with at most `most_live` of [`WHOLE`] live, and the small ones if there are
/// `many_small`, with the emptiest last.
fn pick(store: &Store, most_live: u8, many_small: usize) -> Result<Vec<PackKey>> {
    let misindexed = store.view().misindexed_packs()?;
    if !misindexed.is_empty() {
        store.change_for_upkeep(|txn| misindexed.iter().try_for_each(|&key| txn.reindex(key)))?;
    }
    let (view, mut picked, mut small) = (store.view(), Vec::new(), Vec::new());
    // What counts as small does not depend on the memory, or more of that would set off a rewrite.
    let (small_room, widths) = (store.pool.least_pack_capacity() / 4, store.pool.widths());
    let is_small = |pack: &Pack| {
        widths.permits(pack.code)
            && pack.padded_len()
                <= with_same_shards(small_room, widths.code, pack.code)
                    .max(pack.code.data_cells() * BLOCK)
    };
    for share in 1..=WHOLE {
        let is_worth_it = share <= most_live;
        let (list, room) =
            if is_worth_it { (&mut picked, u64::MAX) } else { (&mut small, small_room as u64) };
        for key in view.packs_by_share(share, room, MOST_PICKED - list.len())? {
            let Some(pack) = view.pack(key)? else { continue };
            if (is_worth_it || is_small(&pack))
                && store.packs.sources(&pack).iter().flatten().count() >= pack.code.k()
                && !view.has_unadopted(key)?
            {
                list.push(key);
            }
        }
    }
    if small.len() >= many_small {
        picked.append(&mut small);
    }
    picked.reverse();
    Ok(picked)
}

/// Rewrites about a pack's worth of live data from the end of `picked`, if that gains anything.
fn clean(store: &Store, lock: &MaintenanceLock<'_>, picked: &mut Vec<PackKey>) -> Result<Cleaned> {
    let (view, room, capacity) =
        (store.view(), store.room_to_clean(), store.packs.capacity_for_upkeep() as u64);
    let (mut group, mut live, mut plain, mut padded) = (Vec::new(), 0, 0, 0);
    while let Some(key) = picked.pop() {
        let Some(pack) = view.pack(key)? else { continue };
        let more = view.stored_bytes(key)?.min(pack.len as u64);
        plain += view.live_bytes(key)?.min(pack.plain_len() as u64);
        if live + more > room
            || plain > LARGEST_PACK as u64
            || (live + more > capacity && (store.gains(live, padded) || group.len() > 1))
        {
            picked.extend((!group.is_empty()).then_some(key));
            break;
        }
        (live, padded) = (live + more, padded + pack.padded_len() as u64);
        group.push(pack);
    }
    drop(view);
    // Only a pack that has no more dead bytes than its padding would come out the same.
    let merges = group.len() >= MANY_SMALL / 2;
    if !store.gains(live, padded) && !merges {
        return Ok(Cleaned::default());
    }
    let terms = Tidying { fill: Fill::AllPacks, capacity: capacity as usize, goes_on: &|| true };
    let new = store.tidy(lock, &group, &terms)?;
    let freed = drop_emptied(store, lock, &group)?;
    let is_less = new.padded < padded || new.packs < group.len();
    Ok(Cleaned { read: new.bytes_read, has_gained: is_less && freed == group.len() })
}

/// Deletes those of `group` that nothing is left in, and returns how many of it are gone.
pub(super) fn drop_emptied(
    store: &Store,
    lock: &MaintenanceLock<'_>,
    group: &[Pack],
) -> Result<usize> {
    while store.drop_empty_packs(lock)? && group.iter().any(|pack| is_emptied(store, pack.key)) {}
    let (view, mut freed) = (store.view(), 0);
    for pack in group {
        freed += usize::from(view.pack(pack.key)?.is_none());
    }
    Ok(freed)
}

fn is_emptied(store: &Store, key: PackKey) -> bool {
    let view = store.view();
    matches!((view.live_bytes(key), view.pack(key)), (Ok(0), Ok(Some(_))))
}

impl Store {
    /// Wins back some room for a writer that has none. False if there is none to win.
    pub(crate) fn reclaim(&self, lock: &MaintenanceLock<'_>) -> Result<bool> {
        if self.is_quarantined()? {
            return Ok(false);
        }
        if self.drop_empty_packs(lock)? {
            return Ok(true);
        }
        match self.as_admin().relieve(lock) {
            Ok(Some(_)) => return Ok(true),
            Ok(None) => {}
            Err(error) => log::warn!("cannot make room for the metadata: {error}"),
        }
        if self.count_rows_if_cramped()? {
            return Ok(true);
        }
        let mut picked = pick(self, MOST_LIVE_WHEN_FULL, MANY_SMALL)?;
        while !picked.is_empty() && self.can_move_data() {
            let before = self.occupied()?;
            match clean(self, lock, &mut picked) {
                Ok(cleaned) if cleaned.has_gained && self.occupied()? < before => return Ok(true),
                // Another group may compress better than this one did.
                Ok(_) | Err(Error::Full) => {}
                // The writer is told that the pool is full, which is what it can act on.
                Err(error) => {
                    log::warn!("cannot clean to make room: {error}");
                    break;
                }
            }
        }
        Ok(false)
    }
}

impl Cleaner {
    /// Cleans a group of packs, and returns the bytes that it read. `None` if no pack is worth it.
    pub(crate) fn step(
        &mut self,
        store: &StoreAdmin,
        lock: &MaintenanceLock<'_>,
    ) -> Result<Option<u64>> {
        if !store.may_tidy()? {
            return Ok(None);
        }
        if self.picked.is_empty()
            && self.look(store)?
            && let Some(read) = store.relieve(lock)?
        {
            return Ok(Some(read));
        }
        if self.picked.is_empty() {
            return Ok(None);
        }
        let before = (store.meta.changes(), store.changes_of_programs());
        let cleaned = clean(store, lock, &mut self.picked);
        // Its own changes call for another look only if they led somewhere.
        if let Some((seen, _)) = &mut self.looked
            && !cleaned.as_ref().is_ok_and(|cleaned| cleaned.has_gained)
            && before == (*seen, store.changes_of_programs())
        {
            *seen = store.meta.changes();
        }
        Ok(Some(cleaned?.read))
    }

    /// Picks packs, unless it has just done so or nothing has changed since. Says whether it looked.
    fn look(&mut self, store: &StoreAdmin) -> Result<bool> {
        let (changes, (activity, was_busy)) = (store.meta.changes(), self.activity);
        let (every, now) = (store.pool.env.tuning.clean_every, store.now());
        if self.looked.is_some_and(|(old, at)| (old == changes && !was_busy) || now - at < every) {
            return Ok(false);
        }
        self.looked = Some((changes, now));
        let is_busy = !every.is_zero() && store.activity() != activity;
        self.activity = (store.activity(), is_busy);
        let usage = store.usage()?;
        let is_tight = usage.ready <= usage.stored.saturating_add(usage.free()) / 8;
        store.shrink_metadata(is_tight)?;
        let most_live = if is_tight { MOST_LIVE_WHEN_TIGHT } else { MOST_LIVE };
        let many_small = if is_busy { MANY_SMALL_WHEN_BUSY } else { MANY_SMALL };
        self.picked = pick(store, most_live, many_small)?;
        Ok(true)
    }
}
