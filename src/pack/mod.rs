//! Packs: immutable codewords whose shards lie on different disks.
//!
//! This module seals, reads and repairs a pack from its record. It does not know where records are
//! kept or what the data means: that is for `store` and its clients.

mod fetch;
mod memory_budget;
mod pace;
mod prove;
mod read;
mod record;
mod regenerate;
mod rewrite;
mod route;
mod salvage;
mod seal;
pub(crate) mod shard;
mod slices;
mod suspects;
mod unflip;
mod verify;

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

pub(crate) use memory_budget::{MemoryBudget, Permit};
pub(crate) use read::slice;
pub(crate) use record::{
    Framing, HIGHEST_LEVEL, LARGEST_FRAME, LARGEST_PACK, Pack, PackId, PackKey, Shard, ShardIndex,
    ShardState,
};
pub(crate) use regenerate::Regenerated;
pub(crate) use rewrite::{Rewrite, Transfer};
pub(crate) use suspects::SuspectList;
pub(crate) use verify::{Parity, Verified};

use crate::disk::{Buffer, DiskId};
use crate::pool::{Batch, Deadline, DiskPool, cell_bytes_for};

pub(crate) struct Packs {
    pool: Arc<DiskPool>,
    next_id: Mutex<PackId>,
    suspects: suspects::Suspects,
    /// The packs whose decoding has been seen to give wrong bytes.
    doubted: Mutex<BTreeSet<PackId>>,
    budget: Arc<MemoryBudget>,
    pace: Mutex<pace::Pace>,
}

/// A shard file, by its disk and its path there.
pub(crate) type ShardFile = (DiskId, String);

/// The size of all n shards of a pack that holds `len` bytes in the pool's code.
fn coded_len(pool: &DiskPool, len: usize) -> usize {
    let code = pool.code();
    cell_bytes_for(code, len) * code.alpha() * code.n()
}

impl Packs {
    pub(crate) fn new(pool: Arc<DiskPool>) -> Packs {
        let next_id = Mutex::new(PackId { epoch: 0, serial: 0 });
        let (suspects, doubted, pace) = Default::default();
        let (bytes, open_pack) = (pool.memory().buffers(), pool.pack_capacity());
        Buffer::keep_spares_within(bytes);
        let budget = MemoryBudget::new(bytes, coded_len(&pool, open_pack), pool.env.clock.clone());
        Packs { pool, next_id, suspects, doubted, budget, pace }
    }

    /// Follows a change of the pool's memory. Permits that are held stay valid.
    pub(crate) fn resize_budget(&self) {
        let bytes = self.pool.memory().buffers();
        Buffer::forget_limit();
        Buffer::keep_spares_within(bytes);
        self.budget.resize(bytes, coded_len(&self.pool, self.pool.pack_capacity()));
    }

    pub(crate) fn budget(&self) -> &Arc<MemoryBudget> {
        &self.budget
    }

    /// Memory to seal a full pack while the next is being filled, if it can be spared.
    pub(crate) fn try_reserve_for_sealing(&self) -> Option<Permit> {
        self.budget.try_seal(coded_len(&self.pool, self.pool.pack_capacity()))
    }

    /// The memory that is set aside for the parity of the open pack, and is free until it closes.
    pub(crate) fn room_for_parity(&self) -> usize {
        let capacity = self.pool.pack_capacity();
        coded_len(&self.pool, capacity) - capacity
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
