//! Packs: immutable codewords whose shards lie on different disks.
//!
//! This module seals, reads and repairs a pack from its record. It does not know where records are
//! kept or what the data means: that is for `store` and its clients.

mod fetch;
mod memory_budget;
mod prove;
mod read;
mod record;
mod regenerate;
mod route;
mod salvage;
mod seal;
pub(crate) mod shard;
mod suspects;
mod unflip;

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

pub(crate) use memory_budget::{MemoryBudget, Permit};
pub(crate) use prove::Parity;
pub(crate) use read::slice;
pub(crate) use record::{
    LARGEST_PACK, Pack, PackId, PackKey, Shard, ShardIndex, ShardState, cell_bytes_for,
};
pub(crate) use regenerate::{Regenerated, Verified};
pub(crate) use suspects::SuspectList;

use crate::disk::{Buffer, DiskId};
use crate::pool::{Batch, Deadline, DiskPool};
use memory_budget::Purpose;

pub(crate) struct Packs {
    pool: Arc<DiskPool>,
    next_id: Mutex<PackId>,
    suspects: suspects::Suspects,
    /// The packs whose decoding has been seen to give wrong bytes.
    doubted: Mutex<BTreeSet<PackId>>,
    budget: Arc<MemoryBudget>,
}

/// A shard file, by its disk and its path there.
pub(crate) type ShardFile = (DiskId, String);

/// The size of all the shards of `len` bytes in the pool's code.
fn coded_len(pool: &DiskPool, len: usize) -> usize {
    let code = pool.code();
    cell_bytes_for(code, len) * code.alpha() * code.n()
}

impl Packs {
    pub(crate) fn new(pool: Arc<DiskPool>) -> Packs {
        let next_id = Mutex::new(PackId { epoch: 0, serial: 0 });
        let (suspects, doubted) = Default::default();
        let (bytes, open_pack) = (pool.env.tuning.memory.buffers(), pool.pack_capacity());
        Buffer::keep_spares_within(bytes);
        let budget = MemoryBudget::new(bytes, coded_len(&pool, open_pack), pool.env.clock.clone());
        Packs { pool, next_id, suspects, doubted, budget }
    }

    pub(crate) fn budget(&self) -> &Arc<MemoryBudget> {
        &self.budget
    }

    /// Memory to seal a full pack while the next is being filled, if it can be spared.
    pub(crate) fn try_reserve_for_sealing(&self) -> Option<Permit> {
        self.budget.try_seal(coded_len(&self.pool, self.pool.pack_capacity()))
    }

    /// Waits for the memory to read `old` packs, one at a time, and to seal their data in packs of
    /// up to `new_len`. Until the permit is dropped, the caller must not verify or regenerate a
    /// pack, nor wait for a job that does.
    pub(crate) fn reserve_for_rewrite(&self, old: &[Pack], new_len: usize) -> Permit {
        let reading = old.iter().map(|pack| match self.is_degraded(pack) {
            true => pack.coded_len(),
            false => pack.padded_len(),
        });
        let bytes = reading.max().unwrap_or(0) + coded_len(&self.pool, new_len);
        self.budget.acquire(Purpose::Upkeep, bytes)
    }

    /// Sets the epoch that new ids carry. It must be durable already.
    pub(crate) fn set_epoch(&self, epoch: u64) {
        self.next_id.lock().epoch = epoch;
    }

    fn new_id(&self) -> PackId {
        let mut id = self.next_id.lock();
        id.serial += 1;
        *id
    }

    pub(crate) fn file_of(&self, pack: &Pack, index: ShardIndex) -> ShardFile {
        (pack.shards[index.get()].disk, shard::Header::new(self.pool.id, pack, index).path())
    }

    pub(crate) fn files_of(&self, pack: &Pack) -> Vec<ShardFile> {
        pack.indexed().map(|(index, _)| self.file_of(pack, index)).collect()
    }

    /// Deletes shard files that no durable commit names. What is missed here, on a disk that is
    /// away or in a power cut, is found by the next listing.
    pub(crate) fn delete(&self, files: Vec<ShardFile>) {
        let mut members = self.pool.members();
        members.retain(|member| {
            member.is_writable() && files.iter().any(|(disk, _)| *disk == member.id())
        });
        let mut batch = Batch::new();
        for member in &members {
            let ours = files.iter().filter(|(disk, _)| *disk == member.id());
            let paths: Vec<String> = ours.map(|(_, path)| path.clone()).collect();
            batch.write(member, move |member| {
                paths.iter().try_for_each(|path| {
                    member.close_file(path);
                    match member.disk.remove(path) {
                        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
                        other => other,
                    }
                })
            });
        }
        for (member, outcome) in members.iter().zip(batch.wait(Deadline::UNTIL_HUNG)) {
            match outcome {
                Ok(()) => self.pool.set_owes_shard(member.id(), false),
                Err(error) => self.pool.file_write_failed(member, &error),
            }
        }
        self.pool.refresh_space();
    }
}
