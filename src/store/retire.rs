//! Deleting packs and shards, once nothing refers to them.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::MutexGuard;

use super::tables::{BATCH, Table, Total};
use super::{CommitKind, Store, StoreAdmin};
use crate::error::Result;
use crate::meta::Txn;
use crate::pack::shard::pack_of_file;
use crate::pack::{Pack, PackKey, ShardFile};

/// The most packs that one transaction drops.
const PACKS_AT_ONCE: usize = 128;

/// Proof that the holder alone may change sealed packs or delete shards. Without it, a deletion
/// could meet a repair that has just put the same file back.
pub(crate) struct MaintenanceLock<'a> {
    _guard: MutexGuard<'a, ()>,
}

impl Store {
    pub(crate) fn lock_maintenance(&self) -> MaintenanceLock<'_> {
        MaintenanceLock { _guard: self.maintenance.lock() }
    }

    /// Deletes shard files that the rows have stopped naming, once a commit has too.
    pub(crate) fn retire(&self, _: &MaintenanceLock<'_>, files: Vec<ShardFile>) -> Result<()> {
        if !files.is_empty() {
            self.deletions.fetch_add(1, SeqCst);
            self.prepare_deletion(&files).inspect_err(|_| self.note_strays())?;
            self.packs.delete(files);
        }
        Ok(())
    }

    fn prepare_deletion(&self, files: &[ShardFile]) -> Result<()> {
        let needed = self.first_needed(files)?;
        self.meta.ensure(needed.is_none(), || format!("{needed:?} is needed, and was to go"))?;
        self.commit(CommitKind::Quick)?;
        // A commit with nothing to store asks no disk, and so would not notice a newer writer.
        self.meta.check_sole_writer()
    }

    /// One of `files` that a record names, or that may be the only copy of live data.
    fn first_needed<'a>(&self, files: &'a [ShardFile]) -> Result<Option<&'a ShardFile>> {
        let mut by_pack = BTreeMap::<_, Vec<_>>::new();
        for file in files {
            let Some(key) = file.1.rsplit('/').next().and_then(pack_of_file) else {
                return Ok(Some(file));
            };
            by_pack.entry(key).or_default().push(file);
        }
        for (key, files) in by_pack {
            // The buffer comes before the record, which is the order in which a pack moves.
            let (is_buffered, view) = (self.buffer.read().contains(key), self.view());
            let needed = match view.pack(key)?.map(|pack| self.packs.files_of(&pack)) {
                Some(named) => files.into_iter().find(|file| named.contains(file)),
                None if is_buffered || view.is_unused(key)? => None,
                // It may have been begun since the first look.
                None => files.first().copied().filter(|_| !self.is_known(key)),
            };
            if needed.is_some() {
                return Ok(needed);
            }
        }
        Ok(None)
    }

    /// Whether the pack is in the write buffer, or has a record by now.
    fn is_known(&self, key: PackKey) -> bool {
        let is_buffered = self.buffer.read().contains(key);
        is_buffered || matches!(self.view().pack(key), Ok(Some(_)))
    }

    pub(super) fn note_strays(&self) {
        self.has_strays.store(true, SeqCst);
    }

    /// Whether no pack may be dropped, because an audit has cast doubt on what is live.
    pub(crate) fn is_quarantined(&self) -> Result<bool> {
        Ok(self.view().total(Total::Quarantined)? > 0)
    }

    /// Deletes some of the packs that nothing refers to. False if there are none.
    pub(crate) fn drop_empty_packs(&self, lock: &MaintenanceLock<'_>) -> Result<bool> {
        let keys = self.view().emptied_packs(PACKS_AT_ONCE)?;
        if keys.is_empty() || self.is_quarantined()? {
            return Ok(false);
        }
        let dropped = self.change_for_upkeep(|txn| {
            let dropped = txn.drop_if_unused(&keys)?;
            // A reader that fails to find one of these records must see that the count has moved,
            // and start again. So it moves before the transaction shows.
            self.deletions.fetch_add(1, SeqCst);
            Ok(dropped)
        })?;
        self.retire(lock, dropped.iter().flat_map(|pack| self.packs.files_of(pack)).collect())?;
        Ok(true)
    }
}

impl StoreAdmin {
    /// Whether a failed `retire` has left files for a listing to find, now that commits work again.
    pub(crate) fn take_strays(&self) -> bool {
        self.commit_failure().is_none() && self.has_strays.swap(false, SeqCst)
    }

    /// Whether `file`, which is a shard of pack `key` by its name, is of no use to anyone.
    pub(crate) fn is_stray(&self, key: PackKey, file: &ShardFile) -> Result<bool> {
        // A pack that is being sealed has shards that no record names yet.
        if self.buffer.read().is_closed(key) {
            return Ok(false);
        }
        let view = self.view();
        if let Some(pack) = view.pack(key)? {
            return Ok(!self.packs.files_of(&pack).contains(file));
        }
        // Shards of the open pack are from a sealing that a crash undid.
        let buffer = self.buffer.read();
        let is_open = buffer.contains(key) && !buffer.is_closed(key);
        drop(buffer);
        // The lack of one row is too little to delete data on, while others refer to the pack.
        Ok(is_open || (view.is_unused(key)? && !self.is_quarantined()?))
    }
}

impl Txn {
    /// Takes packs off the list of emptied ones, and returns the records that it removed. Those
    /// that would make the transaction too large stay listed.
    fn drop_if_unused(&mut self, keys: &[PackKey]) -> Result<Vec<Pack>> {
        let (mut dropped, mut budget) = (Vec::new(), BATCH);
        for &key in keys {
            if self.live_bytes(key)? == 0 {
                budget -= self.remove_hosted(key, budget)?;
                if budget == 0 {
                    break;
                }
                if self.is_unused(key)? {
                    dropped.extend(self.remove_pack(key)?);
                    self.remove(&Table::Undersized.of(key));
                    self.remove_under(&Table::Frames.of(key), usize::MAX)?;
                } else {
                    log::error!("{key} is counted as empty, but has live data; it is kept");
                    self.count_live(key, self.mapped_bytes(key)? as i64, &[])?;
                }
            }
            // A pack that is still in the write buffer is listed again when it is sealed.
            self.remove(&Table::Empty.of(key));
        }
        Ok(dropped)
    }
}
