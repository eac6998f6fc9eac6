//! Deleting packs and shards, once nothing names them.

use std::sync::atomic::Ordering::SeqCst;

use parking_lot::MutexGuard;

use super::keys::{Key, Table};
use super::{Depth, Fs};
use crate::error::Result;
use crate::pack::{PackKey, ShardFile};

/// Proof that the holder alone may change sealed packs or delete shards. Without it, a deletion
/// could meet a repair that has just put the same file back.
pub(crate) struct Tending<'a> {
    _guard: MutexGuard<'a, ()>,
}

impl Fs {
    pub(crate) fn tend(&self) -> Tending<'_> {
        Tending { _guard: self.tending.lock() }
    }

    /// Whether a pack may have shards that no record names yet.
    pub(crate) fn is_being_sealed(&self, key: PackKey) -> bool {
        self.stage.read().closed.iter().any(|closed| closed.key == key)
    }

    /// Whether this is the open pack. Any shards of it are from a sealing that a crash undid.
    pub(crate) fn is_open(&self, key: PackKey) -> bool {
        let stage = self.stage.read();
        stage.holds(key) && stage.closed.iter().all(|closed| closed.key != key)
    }

    /// No pack has this key or a later one.
    pub(crate) fn next_pack_key(&self) -> PackKey {
        self.stage.read().next_key()
    }

    /// Deletes shard files that the rows have stopped naming, once a commit has too.
    pub(crate) fn retire(&self, _: &Tending<'_>, files: Vec<ShardFile>) -> Result<()> {
        if !files.is_empty() {
            self.moves.fetch_add(1, SeqCst);
            // A commit with nothing to store asks no disk, and so would not notice a newer writer.
            let committed = self.commit(Depth::Quick).and_then(|()| self.meta.check_sole_writer());
            committed.inspect_err(|_| self.note_strays())?;
            self.packs.delete(files);
        }
        Ok(())
    }

    pub(super) fn note_strays(&self) {
        self.has_strays.store(true, SeqCst);
    }

    /// Whether a failed `retire` has left files for a listing to find, now that commits work again.
    pub(crate) fn take_strays(&self) -> bool {
        self.commit_failure().is_none() && self.has_strays.swap(false, SeqCst)
    }

    /// Deletes some of the packs that no extent names. False if there are none.
    pub(crate) fn drop_empty_packs(&self, tending: &Tending<'_>) -> Result<bool> {
        let keys = self.meta.view().emptied_packs(128)?;
        if keys.is_empty() {
            return Ok(false);
        }
        let dropped = self.record(|txn| {
            let mut dropped = Vec::new();
            for &key in &keys {
                // A pack that is still staged is listed again when it is sealed.
                txn.remove(&Key::of(Table::Empty).number(key.0));
                if txn.is_unused(key)? {
                    dropped.extend(txn.remove_pack(key)?);
                } else if txn.live_bytes(key)? == 0 {
                    log::error!("{key} is counted as empty, but files name it; it is kept");
                    txn.recount(key)?;
                }
            }
            // Before a reader can miss the records.
            self.moves.fetch_add(1, SeqCst);
            Ok(dropped)
        })?;
        self.retire(tending, dropped.iter().flat_map(|pack| self.packs.files_of(pack)).collect())?;
        Ok(true)
    }
}
