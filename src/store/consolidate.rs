//! Merges the small packs that slow writers leave into full ones, when the pool is idle.
//!
//! Only a large pack has cells that are worth seeking past in a rebuild. A pack is listed if it is
//! sealed well short of what would be full at that time. So the full packs of an older release, or
//! of a smaller `memory`, are never rewritten for their size.
//!
//! A merge makes either a pack that is too large to be listed, or one that is at least four times as
//! large as any that went into it. So no byte is moved more than a few times.

use super::evacuate::{Ending, Tidying};
use super::tables::{BATCH, Table};
use super::{Fill, MaintenanceLock, Store, StoreAdmin};
use crate::error::Result;
use crate::meta::{Key, Txn, number_in_table};
use crate::pack::{Pack, PackKey};

const LEAST_GROWTH: u64 = 4;

#[derive(Default)]
pub(crate) struct Consolidator {
    /// The count of changes at the last look, if that found nothing to do or failed.
    rests_at: Option<usize>,
}

fn is_undersized(len: u64, capacity: usize) -> bool {
    len < capacity as u64 / 2
}

impl Store {
    pub(super) fn list_if_undersized(&self, txn: &mut Txn, pack: &Pack) {
        if is_undersized(pack.len as u64, self.packs.capacity_for_upkeep()) {
            txn.put(&Table::Undersized.of(pack.key), Vec::new());
        }
    }

    pub(super) fn delist(&self, keys: impl IntoIterator<Item = PackKey>) -> Result<()> {
        self.change_for_upkeep(|txn| {
            keys.into_iter().for_each(|key| txn.remove(&Table::Undersized.of(key)));
            Ok(())
        })
    }

    /// Makes one pack out of the oldest that are listed. Returns the bytes that it read, or `None`
    /// if there was nothing to do.
    fn consolidate(&self, lock: &MaintenanceLock<'_>, terms: &Tidying<'_>) -> Result<Option<u64>> {
        let capacity = terms.capacity;
        let (view, all) = (self.view(), Key::of(Table::Undersized));
        let (mut group, mut unfit, mut total) = (Vec::new(), Vec::new(), 0);
        for key in
            view.first(all.to(&all.past()), BATCH, |key, _| number_in_table(key).map(PackKey))?
        {
            let live = view.stored_bytes(key)?;
            let is_fit = live > 0 && is_undersized(live, capacity) && !view.has_unadopted(key)?;
            match view.pack(key)?.filter(|pack| is_fit && self.pool.widths().permits(pack.code)) {
                Some(pack) => {
                    total += live;
                    group.push((pack, live));
                }
                None => unfit.push(key),
            }
            if total >= capacity as u64 {
                break;
            }
        }
        drop(view);
        if !unfit.is_empty() {
            return self.delist(unfit).map(|()| Some(0));
        }
        if is_undersized(total, capacity) {
            group.sort_by_key(|(_, live)| *live);
            while let Some((_, live)) = group.pop_if(|(_, live)| *live * LEAST_GROWTH > total) {
                total -= live;
            }
        }
        if group.is_empty() {
            return Ok(None);
        }
        let packs: Vec<_> = group.into_iter().map(|(pack, _)| pack).collect();
        let moved = self.tidy(lock, &packs, terms)?;
        // What did not fit stays where it is, and begins the next merge. What could not be read, or
        // would grow, is left for good, or the same merge would be tried for ever.
        let settled = match moved.ending {
            Ending::Done => &packs[..moved.sources],
            Ending::NoGain => &packs[..],
            Ending::Interrupted => return Ok(Some(moved.bytes_read)),
        };
        self.delist(settled.iter().map(|pack| pack.key))?;
        Ok(Some(moved.bytes_read))
    }
}

impl Consolidator {
    /// Takes a step, and returns the bytes that it read. `None` if there is none to take now.
    pub(crate) fn step(
        &mut self,
        store: &StoreAdmin,
        lock: &MaintenanceLock<'_>,
    ) -> Result<Option<u64>> {
        let Some(period) = store.idle_since() else { return Ok(None) };
        if self.rests_at == Some(store.meta.changes()) {
            return Ok(None);
        }
        let Some(capacity) = store.room_to_rearrange()? else { return Ok(None) };
        let goes_on = &|| store.stays_idle(period);
        let outcome = store.consolidate(lock, &Tidying { fill: Fill::OnePack, capacity, goes_on });
        self.rests_at = (!matches!(outcome, Ok(Some(_)))).then(|| store.meta.changes());
        outcome
    }
}
