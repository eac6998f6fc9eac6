//! How large the metadata's caches, its pending rows and its steps may be.

use super::page_codec::PageRef;
use crate::disk::BLOCK;
use crate::pool::DiskPool;

const MIB: usize = 1 << 20;
/// About what the overlay and the list of uncommitted rows take for a row, beside its bytes.
const OVERLAY_OVERHEAD: usize = 192;

/// Most follow from the memory alone. `journal_bytes` and `merge_pages` also shrink with the room
/// on the disks, since the journal and a merge take slots before they free any.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    /// The bytes of the database's own cache.
    pub database_cache: usize,
    /// The cached pages of the database, and of the page map.
    pub cached_pages: usize,
    pub cached_leaves: usize,
    /// The references that a sweep sorts at a time.
    pub sweep_window: usize,
    /// What the rows that await a merge may take in memory, and in the journal. Both have a low cap,
    /// because the next mount has to hold those rows too, and may be given less memory.
    pending_memory: usize,
    journal_bytes: usize,
    /// About how many pages one merge changes.
    pub merge_pages: usize,
    /// The most pages that are read or written while commits wait.
    pub step_pages: usize,
    pub free_space: FreeSpace,
}

/// How much room the disks have for metadata.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FreeSpace {
    /// Enough to leave gaps between slots, which saves seeks.
    Plenty,
    /// The pool is nearly full.
    Short,
    /// Something else has filled a disk, so only slots that have their room already will do.
    Exhausted,
}

impl Limits {
    pub(super) fn of(pool: &DiskPool) -> Limits {
        let tuning = &pool.env.tuning;
        let memory = pool.memory().metadata().min(tuning.most_metadata_memory);
        let (merge, database_cache) = ((memory / 8).min(16 * MIB), (memory / 8).min(64 * MIB));
        let pending_memory = (memory / 16 * 5).min(64 * MIB);
        let cached = (memory - pending_memory - merge * 2 - database_cache) / BLOCK;
        // The cleaner may leave a quarter of the reserve, but no less. One disk that other files
        // have filled must not slow the whole pool, so the sizes go by what a quorum has.
        let rooms = pool.rooms(&|_| 0);
        let mut usable: Vec<_> = rooms.iter().map(|it| it.free.saturating_mul(4)).collect();
        usable.sort_unstable_by_key(|&bytes| std::cmp::Reverse(bytes));
        let usable = usable.get(pool.with_roster(|roster| roster.quorum()) - 1).copied();
        let usable = usable.unwrap_or(0).min(pool.least_reserve()) as usize;
        Limits {
            database_cache,
            cached_pages: (cached / 4 * 3).max(16),
            cached_leaves: (cached / 4).max(4),
            sweep_window: (memory / 6 / size_of::<PageRef>()).clamp(16, 8 << 20),
            pending_memory,
            journal_bytes: (usable / 6).clamp(128 << 10, 16 * MIB),
            merge_pages: (merge.min((usable / 16).max(64 << 10)) / BLOCK).max(2),
            step_pages: (merge / 2 / BLOCK).max(4),
            free_space: match rooms.iter() {
                all if all.clone().any(|it| it.free < it.reserve / 4) => FreeSpace::Exhausted,
                all if all.clone().any(|it| it.available() < it.reserve) => FreeSpace::Short,
                _ => FreeSpace::Plenty,
            },
        }
    }

    /// The share of their limit in memory that `rows` take, which have `bytes` in the journal.
    pub(super) fn memory_load(&self, rows: usize, bytes: usize) -> f64 {
        (rows * OVERLAY_OVERHEAD + bytes) as f64 / self.pending_memory as f64
    }

    /// The share that they take of the nearer of their two limits.
    pub(super) fn load(&self, rows: usize, bytes: usize) -> f64 {
        self.memory_load(rows, bytes).max(bytes as f64 / self.journal_bytes as f64)
    }
}
