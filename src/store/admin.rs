//! The side of the store that upkeep and the service see: its packs, disks and mirrors.

use std::collections::BTreeSet;
use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{OnDamage, Store, Total};
use crate::disk::{Buffer, DiskId};
use crate::error::Result;
use crate::meta::{CacheDisk, Commit, Meta};
use crate::pack::{PackKey, Packs};
use crate::pool::{DiskPool, IoStats, Memory, Room};

#[derive(Clone)]
pub(crate) struct StoreAdmin(Arc<Store>);

impl Deref for StoreAdmin {
    type Target = Store;

    fn deref(&self) -> &Store {
        &self.0
    }
}

impl Store {
    pub(super) fn as_admin(&self) -> StoreAdmin {
        StoreAdmin(self.me.upgrade().expect("a store lives in an `Arc`"))
    }

    /// Lets a test look behind a client.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn admin(&self) -> StoreAdmin {
        self.as_admin()
    }
}

impl StoreAdmin {
    /// Opens the store for reading.
    pub(crate) fn open(pool: Arc<DiskPool>, meta: Meta, on_damage: OnDamage) -> Result<StoreAdmin> {
        Store::open(pool, meta, on_damage).map(StoreAdmin)
    }

    pub(crate) fn client(&self) -> Arc<Store> {
        self.0.clone()
    }

    pub(crate) fn pool(&self) -> &Arc<DiskPool> {
        &self.pool
    }

    pub(crate) fn packs(&self) -> &Packs {
        &self.packs
    }

    /// Waits for the commit under way, and holds up the next, to work on the mirrors or the roster.
    pub(crate) fn lock_mirrors(&self) -> Commit<'_> {
        self.meta.commit()
    }

    pub(crate) fn finish_merge(&self) -> Result<()> {
        self.meta.finish_merge()
    }

    /// A number that moves whenever a program reads or writes.
    pub(crate) fn activity(&self) -> u64 {
        self.activity.load(Relaxed)
    }

    /// No pack has this key or a later one.
    pub(crate) fn next_pack_key(&self) -> PackKey {
        self.buffer.read().next_key()
    }

    pub(crate) fn rooms(&self) -> Vec<Room> {
        self.pool.rooms(&self.held())
    }

    /// Takes on another budget of memory, and another level of zstd for new data.
    pub(crate) fn retune(&self, memory: Memory, compression: u8) {
        self.pool.retune(memory, compression);
        self.packs.resize_budget();
        self.meta.resize_caches();
    }

    /// What programs have asked of the pool since it was opened.
    pub(crate) fn io_stats(&self) -> IoStats {
        *self.io_stats.lock()
    }

    /// Keeps a copy of the metadata in the directory at `path`, and reads from that.
    pub(crate) fn set_cache(&self, path: Option<&Path>) {
        self.meta.set_cache(path);
    }

    pub(crate) fn cache(&self) -> Option<Arc<CacheDisk>> {
        self.meta.cache()
    }

    /// Copies a part of the metadata to the cache. False if it lacks none, or can take none now.
    pub(crate) fn fill_cache(&self) -> bool {
        self.meta.fill_cache()
    }

    /// Gives back memory that is kept for speed and has fallen out of use.
    pub(crate) fn trim(&self) {
        self.readahead.trim();
        Buffer::release_spares();
    }

    /// Whether an epoch has begun, so that the disks may be written.
    pub(crate) fn is_writing(&self) -> bool {
        self.meta.is_writing()
    }

    /// The working mirrors that hold the last commit and will get the next.
    pub(crate) fn in_sync(&self) -> Vec<DiskId> {
        self.meta.in_sync()
    }

    /// Whether `disks`, once their mirrors are in sync, are enough to commit.
    pub(crate) fn would_be_quorum(&self, disks: &[DiskId]) -> bool {
        self.meta.are_enough(disks)
    }

    /// Why this process has stopped writing, if it is because another has begun.
    pub(crate) fn superseded(&self) -> Option<String> {
        self.meta.superseded()
    }

    /// Why it has stopped writing, if it is because one of its own invariants was broken.
    pub(crate) fn halted(&self) -> Option<String> {
        self.meta.halted()
    }

    /// Why the pool may lack its latest commits, until the operator has chosen to write all the
    /// same.
    pub(crate) fn unreadable_log(&self) -> Option<String> {
        self.meta.unreadable_log()
    }

    /// Whether it was opened for salvage without some of the committed changes.
    pub(crate) fn lacks_journal(&self) -> bool {
        self.meta.lacks_journal
    }

    /// Whether reads have found bad pages on a mirror, which have yet to be healed.
    pub(crate) fn has_suspect_pages(&self) -> bool {
        self.meta.has_suspect_pages()
    }

    /// The mirrors that have returned many bad pages, for the caller to have checked.
    pub(crate) fn take_suspect_mirrors(&self) -> Vec<DiskId> {
        self.meta.take_suspects()
    }

    pub(crate) fn mirrors_are_whole(&self) -> bool {
        let (in_sync, working) = (self.in_sync(), self.working());
        let is_whole = |id| in_sync.contains(id) && working.contains(id);
        self.pool.roster().records.iter().all(|record| record.leaving || is_whole(&record.id))
    }
}

impl Store {
    /// The members that are at hand and working.
    pub(crate) fn working(&self) -> BTreeSet<DiskId> {
        let members = self.pool.members();
        members.iter().filter(|member| member.fault().is_none()).map(|member| member.id()).collect()
    }

    /// By the totals alone, so that it wakes no disk.
    pub(crate) fn shards_are_whole(&self) -> Result<bool> {
        let (view, working) = (self.view(), self.working());
        for (disk, _) in view.holders()? {
            if !working.contains(&disk) || view.total(Total::Lacking(disk))? > 0 {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
