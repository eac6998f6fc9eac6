//! How large the metadata's caches, its pending rows and its steps may be.

use crate::disk::BLOCK;
use crate::pool::DiskPool;

const MIB: usize = 1 << 20;

/// The first four follow from the memory alone. The others also shrink with the room on the disks,
/// since the journal and a merge take slots before they free any.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    /// The bytes of the database's own cache.
    pub database_cache: usize,
    /// The cached pages of the database, and of the page map.
    pub cached_pages: usize,
    pub cached_leaves: usize,
    /// The references that a sweep sorts at a time.
    pub sweep_window: usize,
    /// What the rows that await a merge may take in memory, and in the journal. The next mount has
    /// to hold them too, whatever its budget, so these stop growing early.
    pub pending_memory: usize,
    pub pending_bytes: usize,
    /// About how many pages one merge changes.
    pub merge_pages: usize,
    /// The most pages that are read or written while commits wait.
    pub step_pages: usize,
    /// Whether the disks can spare room, to save seeks.
    pub is_roomy: bool,
}

impl Limits {
    pub(super) fn of(pool: &DiskPool) -> Limits {
        let tuning = &pool.env.tuning;
        let memory = tuning.memory.metadata().min(tuning.most_metadata_memory);
        let (merge, database_cache) = ((memory / 8).min(16 * MIB), (memory / 8).min(64 * MIB));
        let pending_memory = (memory / 16 * 5).min(64 * MIB);
        let cached = (memory - pending_memory - merge * 2 - database_cache) / BLOCK;
        let rooms = pool.rooms(&|_| 0);
        // The cleaner may leave only a quarter of the reserve. With less, something else has filled
        // the disk.
        let room = rooms.iter().map(|room| room.reserve.min(room.free.saturating_mul(4))).min();
        let room = usize::try_from(room.unwrap_or(0)).unwrap_or(usize::MAX);
        Limits {
            database_cache,
            cached_pages: (cached / 4 * 3).max(16),
            cached_leaves: (cached / 4).max(4),
            sweep_window: (merge / 32).max(16),
            pending_memory,
            pending_bytes: (room / 6).clamp(128 << 10, 16 * MIB),
            merge_pages: (merge.min((room / 16).max(64 << 10)) / BLOCK).max(2),
            step_pages: (merge / 2 / BLOCK).max(4),
            is_roomy: rooms.iter().all(|room| room.available() >= room.reserve),
        }
    }
}
