//! The log-structured store: bytes at permanent addresses, and rows in transactions.
//!
//! A client appends bytes and gets their [`Span`], which it keeps in rows of its own tables. It
//! retains a span for each further reference and releases it for each that ends. The store packs
//! the bytes, puts them on the disks, moves them when it cleans, and commits bytes and rows
//! together.
//!
//! [`Store`] is all that a client sees. [`StoreAdmin`] adds the packs, the disks and the mirrors,
//! for upkeep and the service. Outside this module, there is no way from the first to the second.
//!
//! Readers work on a view and take no lock that a commit or a writer holds for long. Writers take
//! turns. Locks are taken in this order: maintenance, the merge, the commit, a closed pack, the writer, the
//! write buffer.

mod address;
mod address_map;
mod admin;
mod audit;
mod buffer;
mod catalog;
mod census;
mod cleaner;
mod commit;
mod compact;
mod consolidate;
mod contents;
mod evacuate;
mod forgery;
mod frame_codec;
mod frames;
mod gather;
mod holds;
mod hosting;
mod idle;
mod liveness;
mod losses;
mod merge;
mod read;
mod read_back;
mod readahead;
mod reseal;
mod retire;
mod shapes;
mod space;
mod staging;
mod tables;
#[cfg(test)]
mod testing;
mod transaction;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::SystemTime;

use parking_lot::{Mutex, RwLock};

pub(crate) use address::{End, Segment, Span};
pub(crate) use admin::StoreAdmin;
pub(crate) use audit::{Audited, Ledger};
pub(crate) use census::Group;
pub(crate) use cleaner::Cleaner;
pub(crate) use commit::CommitKind;
pub(crate) use consolidate::Consolidator;
pub(crate) use evacuate::Fill;
#[cfg(any(test, fuzzing))]
pub(crate) use frame_codec::decode_edited_frame;
pub(crate) use holds::HoldTally;
pub(crate) use losses::Losses;
pub(crate) use read::ReadPattern;
pub(crate) use retire::MaintenanceLock;
pub(crate) use shapes::{Shape, ShapeCount};
pub(crate) use space::Usage;
pub(crate) use staging::Origin;
pub(crate) use tables::{COUNTERS, Total};

use crate::error::Result;
use crate::meta::Meta;
#[cfg(any(test, fuzzing))]
pub(crate) use crate::meta::Scanned;
pub(crate) use crate::meta::{
    Key, Majority, OnDamage, Row, Table, Txn, View, decode, decode_as, encode, encode_as,
    number_in_table, numbers,
};
use crate::pack::Packs;
pub(crate) use crate::pool::IoKind;
use crate::pool::{DiskPool, IoStats};
use crate::worker_pool::WorkerPool;

pub(crate) struct Store {
    pool: Arc<DiskPool>,
    packs: Packs,
    meta: Meta,
    buffer: RwLock<buffer::WriteBuffer>,
    readahead: readahead::Readahead,
    frame_cache: frames::FrameCache,
    maintenance: Mutex<()>,
    /// Counts the times that shards were about to be deleted.
    deletions: AtomicU64,
    /// Counts the reads and writes of programs, which upkeep gives way to.
    activity: AtomicU64,
    /// Counts the changes of programs that have begun, and those that have ended.
    changes: [AtomicU64; 2],
    last_use: Mutex<idle::LastUse>,
    io_stats: Mutex<IoStats>,
    closed: AtomicBool,
    /// Why the last commit failed, if it did.
    failure: Mutex<Option<String>>,
    /// Set when shards that no row names were left on the disks.
    has_strays: AtomicBool,
    sealing: WorkerPool,
    merging: WorkerPool,
    me: Weak<Store>,
}

impl Store {
    fn open(pool: Arc<DiskPool>, meta: Meta, on_damage: OnDamage) -> Result<Arc<Store>> {
        let buffer = buffer::WriteBuffer::recover(
            &meta.view(),
            pool.least_pack_capacity(),
            frame_codec::FrameStyle::of(&pool),
            on_damage,
        )?;
        let packs = Packs::new(pool.clone());
        let readahead = readahead::Readahead::new(&pool.env, packs.budget());
        Ok(Arc::new_cyclic(|me| Store {
            packs,
            meta,
            buffer: RwLock::new(buffer),
            readahead,
            frame_cache: Default::default(),
            maintenance: Mutex::default(),
            deletions: AtomicU64::new(0),
            activity: AtomicU64::new(0),
            changes: Default::default(),
            last_use: Mutex::default(),
            io_stats: Mutex::default(),
            closed: AtomicBool::new(false),
            failure: Mutex::default(),
            has_strays: AtomicBool::new(false),
            sealing: pool.env.background_workers("seal", 2),
            merging: pool.env.background_workers("merge", 1),
            me: me.clone(),
            pool,
        }))
    }

    pub(crate) fn view(&self) -> View {
        self.meta.view()
    }

    pub(crate) fn date(&self) -> SystemTime {
        self.pool.env.host.now()
    }

    pub(crate) fn random(&self) -> u64 {
        self.pool.env.host.random()
    }

    /// Tells upkeep that a program is reading or writing.
    pub(crate) fn note_activity(&self) {
        self.activity.fetch_add(1, Relaxed);
    }

    /// Runs a program's request, and counts it with the `bytes` that it has moved.
    pub(crate) fn timed<T>(
        &self,
        kind: IoKind,
        request: impl FnOnce() -> Result<T>,
        bytes: impl FnOnce(&T) -> usize,
    ) -> Result<T> {
        let began = self.now();
        self.io_stats.lock().queue += 1;
        let (outcome, mut stats) = (request(), self.io_stats.lock());
        stats.queue -= 1;
        stats.note(kind, outcome.as_ref().map_or(0, bytes), self.now() - began);
        outcome
    }

    /// Fails if a commit would, for want of disks.
    pub(crate) fn check_quorum(&self) -> Result<()> {
        self.meta.check_quorum()
    }
}
