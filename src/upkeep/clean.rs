//! The cleaner: rewrites packs that are mostly dead or very small, so that their space comes back.
//!
//! It ends because it rewrites a group of packs only if fewer bytes or fewer packs come out than
//! went in, and neither can fall for ever. Where that fails to come true, as when some of the data
//! cannot be read, it rests until something else has changed the pool.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use super::Service;
use super::chores::Chores;
use crate::error::Result;
use crate::fs::{Fs, LEAST_DEAD, Tending};
use crate::pack::PackKey;
use crate::time::Instant;

/// The most packs that one look through the table picks.
const MOST_PICKED: usize = 1024;
/// Small packs are merged once there are this many.
const MANY_SMALL: usize = 8;
/// Or this many while programs are at work, since moving a tiny file costs as much as creating it.
const MANY_SMALL_WHEN_BUSY: usize = 256;
/// The whole, in the shares of a pack that are live.
const WHOLE: u64 = 1024;

#[derive(Default)]
pub(super) struct Cleaner {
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

/// The packs with at most `most_live` of [`WHOLE`] live, and the small ones if there are `many_small`,
/// with the emptiest last.
fn pick(fs: &Fs, most_live: u64, many_small: usize) -> Result<Vec<PackKey>> {
    let (mut picked, mut small) = (BTreeSet::new(), BTreeSet::new());
    let (capacity, code) = (fs.pool.pack_capacity(), fs.pool.code());
    fs.meta.view().each_pack(|pack, live| {
        let share = live.saturating_mul(WHOLE) / pack.padded_len() as u64;
        let is_small = pack.padded_len() <= capacity / 4 && pack.code == code;
        if (share <= most_live || is_small)
            && fs.packs.sources(&pack).iter().flatten().count() >= pack.code.k()
        {
            let set = if share <= most_live { &mut picked } else { &mut small };
            set.insert((share, pack.key));
            if set.len() > MOST_PICKED {
                set.pop_last();
            }
        }
        Ok(())
    })?;
    if small.len() >= many_small {
        picked.append(&mut small);
    }
    Ok(picked.into_iter().rev().map(|(_, key)| key).collect())
}

/// Rewrites about a pack's worth of live data from the end of `picked`, if that gains anything.
fn clean(fs: &Fs, tending: &Tending<'_>, picked: &mut Vec<PackKey>) -> Result<Cleaned> {
    let (view, room, capacity) =
        (fs.meta.view(), fs.room_to_clean(), fs.pool.pack_capacity() as u64);
    let (mut group, mut live, mut padded) = (Vec::new(), 0, 0);
    let gains = |live: u64, padded: u64| padded > live.next_multiple_of(fs.pack_unit() as u64);
    while let Some(key) = picked.pop() {
        let Some(pack) = view.pack(key)? else { continue };
        let more = view.live_bytes(key)?.min(pack.len as u64);
        if live + more > room
            || (live + more > capacity && (gains(live, padded) || group.len() > 1))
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
    if !gains(live, padded) && !merges {
        return Ok(Cleaned::default());
    }
    let new = fs.evacuate(tending, &group)?;
    while fs.drop_empty_packs(tending)? && group.iter().any(|pack| is_emptied(fs, pack.key)) {}
    let (view, mut freed) = (fs.meta.view(), 0);
    for pack in &group {
        freed += u64::from(view.pack(pack.key)?.is_none());
    }
    let is_less = new.padded < padded || new.packs < group.len();
    Ok(Cleaned { read: new.bytes_read, has_gained: is_less && freed == group.len() as u64 })
}

fn is_emptied(fs: &Fs, key: PackKey) -> bool {
    let view = fs.meta.view();
    matches!((view.live_bytes(key), view.pack(key)), (Ok(0), Ok(Some(_))))
}

/// Cleans for a writer that has no room.
pub(super) fn reclaim(fs: &Fs, tending: &Tending<'_>) -> Result<bool> {
    if fs.reap_orphans()? | fs.drop_empty_packs(tending)? {
        return Ok(true);
    }
    let mut picked = pick(fs, WHOLE - WHOLE / LEAST_DEAD, MANY_SMALL)?;
    while !picked.is_empty() && fs.can_move_data() {
        let before = fs.occupied()?;
        match clean(fs, tending, &mut picked) {
            Ok(cleaned) if cleaned.has_gained && fs.occupied()? < before => return Ok(true),
            Ok(_) => {}
            // The writer is told that the pool is full, which is what it can act on.
            Err(error) => {
                log::warn!("cannot clean to make room: {error}");
                break;
            }
        }
    }
    Ok(false)
}

impl Service {
    /// Cleans a group of packs. False if none is worth it.
    pub(super) fn clean_step(&self, chores: &mut Chores, tending: &Tending<'_>) -> Result<bool> {
        // With a disk away or refusing shards, the new packs would have fewer than the old.
        if !self.fs.pool.is_complete() || !self.fs.can_move_data() || !self.shards_are_whole()? {
            return Ok(false);
        }
        let cleaner = &mut chores.cleaner;
        if cleaner.picked.is_empty() {
            let (changes, (activity, was_busy)) = (self.fs.meta.changes(), cleaner.activity);
            let every = self.fs.pool.env.tuning.clean_every;
            if cleaner
                .looked
                .is_some_and(|(old, at)| (old == changes && !was_busy) || self.now() - at < every)
            {
                return Ok(false);
            }
            cleaner.looked = Some((changes, self.now()));
            let now = self.fs.activity.load(Relaxed);
            let is_busy = !every.is_zero() && now != activity;
            cleaner.activity = (now, is_busy);
            let usage = self.fs.usage()?;
            let is_tight = usage.ready <= usage.live.saturating_add(usage.free()) / 8;
            self.fs.shrink_metadata(is_tight)?;
            let most_live = if is_tight { WHOLE * 3 / 4 } else { WHOLE * 2 / 5 };
            let many_small = if is_busy { MANY_SMALL_WHEN_BUSY } else { MANY_SMALL };
            cleaner.picked = pick(&self.fs, most_live, many_small)?;
        }
        if cleaner.picked.is_empty() {
            return Ok(false);
        }
        let before = (self.fs.meta.changes(), self.fs.changes_of_programs());
        let cleaned = clean(&self.fs, tending, &mut cleaner.picked);
        // Its own changes call for another look only if they led somewhere.
        if let Some((seen, _)) = &mut cleaner.looked
            && !cleaned.as_ref().is_ok_and(|cleaned| cleaned.has_gained)
            && before == (*seen, self.fs.changes_of_programs())
        {
            *seen = self.fs.meta.changes();
        }
        chores.tally.moved += cleaned?.read;
        Ok(true)
    }
}
