//! What upkeep needs of the filesystem: moving extents out of a pack, and retiring shards.

use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use parking_lot::MutexGuard;

use super::extents::Extent;
use super::keys::{Key, Table};
use super::read::slice;
use super::{Depth, Fs, Ino};
use crate::error::Result;
use crate::meta::Txn;
use crate::pack::{Pack, PackKey, ShardFile};

/// Proof that the holder alone may change sealed packs or delete shards. Without it, a deletion
/// could meet a repair that has just put the same file back.
pub(crate) struct Tending<'a> {
    _guard: MutexGuard<'a, ()>,
}

/// One transaction moves about this much, so that writers get their turn.
const MOVE_BYTES: usize = 1 << 20;

impl Fs {
    pub(crate) fn tend(&self) -> Tending<'_> {
        Tending { _guard: self.tending.lock() }
    }

    /// Whether a pack may have shards that no record names yet.
    pub(crate) fn is_being_sealed(&self, key: PackKey) -> bool {
        self.stage.read().closed.iter().any(|closed| closed.key == key)
    }

    /// No pack has this key or a later one.
    pub(crate) fn next_pack_key(&self) -> PackKey {
        self.stage.read().next_key()
    }

    /// Deletes shard files that the rows have stopped naming, once a commit has too.
    pub(crate) fn retire(&self, _: &Tending<'_>, files: Vec<ShardFile>) -> Result<()> {
        if !files.is_empty() {
            self.moves.fetch_add(1, SeqCst);
            self.commit(Depth::Quick).inspect_err(|_| self.has_strays.store(true, SeqCst))?;
            self.packs.delete(files);
        }
        Ok(())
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
        let dropped = self.change(|txn| {
            let mut dropped = Vec::new();
            for &key in &keys {
                // A pack that is still staged is listed again when it is sealed.
                txn.remove(&Key::of(Table::Empty).number(key.0));
                if txn.live_bytes(key)? == 0 {
                    dropped.extend(txn.remove_pack(key)?);
                }
            }
            // Before a reader can miss the records.
            self.moves.fetch_add(1, SeqCst);
            Ok(dropped)
        })?;
        self.retire(tending, dropped.iter().flat_map(|pack| self.packs.files_of(pack)).collect())?;
        Ok(true)
    }

    /// Copies a pack's live extents to the open pack, drawing on the reserve if need be. Those that
    /// cannot be read stay behind. Returns the bytes read.
    pub(crate) fn evacuate(&self, _: &Tending<'_>, pack: &Pack) -> Result<u64> {
        let live = self.meta.view().live_bytes(pack.key)?;
        let whole = if live > pack.len as u64 / 8 { self.packs.read_all(pack).ok() } else { None };
        let read = |extent: &Extent| match &whole {
            Some(pieces) if extent.in_pack().end <= pack.len => {
                Some(slice(pieces, extent.in_pack()))
            }
            _ => self.packs.read(pack, &[extent.in_pack()]).ok(),
        };
        let mut after = None;
        loop {
            let owners = self.meta.view().owners(pack.key, after)?;
            let Some((ino, last)) = owners.last() else { break };
            after = Some((*ino, last.start));
            let (mut batch, mut bytes) = (Vec::new(), 0);
            for (ino, extent) in owners {
                batch.extend(read(&extent).map(|pieces| (ino, extent, pieces)));
                bytes += extent.len;
                if bytes >= MOVE_BYTES || batch.len() == 128 {
                    self.move_extents(&std::mem::take(&mut batch))?;
                    bytes = 0;
                }
            }
            self.move_extents(&batch)?;
        }
        Ok(if whole.is_some() { pack.len as u64 } else { live })
    }

    fn move_extents(&self, batch: &[(Ino, Extent, Vec<Bytes>)]) -> Result<()> {
        let move_one =
            |txn: &mut Txn, (ino, read, pieces): &(Ino, Extent, Vec<Bytes>)| -> Result<()> {
                // A writer may have replaced any part of it since it was read.
                for extent in txn.extents(*ino, read.start..read.end(), usize::MAX)? {
                    let Some(same) =
                        read.clip(extent.start..extent.end()).filter(|same| *same == extent)
                    else {
                        continue;
                    };
                    txn.cut_extents(*ino, &[same], same.start..same.end())?;
                    let mut start = same.start;
                    for bytes in
                        slice(pieces, same.offset - read.offset..same.in_pack().end - read.offset)
                    {
                        self.append(txn, *ino, start, &bytes)?;
                        start += bytes.len() as u64;
                    }
                }
                Ok(())
            };
        self.change_data(|txn| batch.iter().try_for_each(|moved| move_one(txn, moved)))
    }
}
