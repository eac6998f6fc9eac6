//! The filesystem: POSIX semantics on rows of metadata, with file data appended to packs.
//!
//! Readers work on a view and take no lock that a commit or a writer holds for long. Writers take
//! turns, in transactions. Locks are taken in this order: tending, the commit, a closed pack, the
//! writer, the stage.

mod acl;
mod ahead;
mod cancel;
mod catalog;
mod commit;
mod counters;
mod dir;
mod evacuate;
mod extents;
mod inode;
mod keys;
mod names;
mod orphans;
mod read;
mod relocate;
mod space;
mod stage;
#[cfg(test)]
mod tests;
mod walk;
mod write;
mod xattr;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock};

pub(crate) use cancel::Cancellation;
pub(crate) use commit::Depth;
pub(crate) use counters::Counter;
pub(crate) use dir::{Entry, LONGEST_NAME};
pub(crate) use inode::{Ino, Inode, Kind, LARGEST_FILE, Time};
pub(crate) use names::{Clash, New};
pub(crate) use relocate::Tending;
pub(crate) use space::LEAST_DEAD;
pub(crate) use walk::Visit;
pub(crate) use write::{Allocation, Settings};
pub(crate) use xattr::Expect;

use crate::disk::Buffer;
use crate::error::Result;
use crate::lane::Lane;
use crate::meta::Meta;
use crate::pack::Packs;
use crate::pool::Pool;

/// Wins back some space for a writer that has none. False if there is none to win.
pub(crate) type Reclaim = fn(&Fs, &Tending<'_>) -> Result<bool>;

pub(crate) struct Fs {
    pub pool: Arc<Pool>,
    pub packs: Packs,
    pub meta: Meta,
    stage: RwLock<stage::Stage>,
    ahead: ahead::Ahead,
    holds: Mutex<HashMap<Ino, orphans::Hold>>,
    tending: Mutex<()>,
    reclaim: Reclaim,
    /// Counts the times that shards were about to be deleted.
    moves: AtomicU64,
    /// Counts the reads and writes of programs, which upkeep gives way to.
    pub activity: AtomicU64,
    /// Counts the changes of programs that have begun, and those that have ended.
    changes: [AtomicU64; 2],
    generation: AtomicU32,
    closed: AtomicBool,
    /// Why the last commit failed, if it did.
    failure: Mutex<Option<String>>,
    /// Set when shards that no row names were left on the disks.
    has_strays: AtomicBool,
    checkpoint_due: AtomicBool,
    sealing: Lane,
    committing: Lane,
    me: Weak<Fs>,
}

impl Fs {
    /// Opens the filesystem for reading. To `salvage` is to go on past damage, and never to write.
    pub(crate) fn open(
        pool: Arc<Pool>,
        meta: Meta,
        reclaim: Reclaim,
        salvage: bool,
    ) -> Result<Arc<Fs>> {
        let stage = stage::Stage::recover(&meta.view(), pool.pack_capacity(), salvage)?;
        Ok(Arc::new_cyclic(|me| Fs {
            packs: Packs::new(pool.clone()),
            meta,
            stage: RwLock::new(stage),
            ahead: ahead::Ahead::new(&pool.env),
            holds: Mutex::default(),
            tending: Mutex::default(),
            reclaim,
            moves: AtomicU64::new(0),
            activity: AtomicU64::new(0),
            changes: Default::default(),
            generation: AtomicU32::new(0),
            closed: AtomicBool::new(false),
            failure: Mutex::default(),
            has_strays: AtomicBool::new(false),
            checkpoint_due: AtomicBool::new(false),
            sealing: pool.env.background_lane("seal", 2),
            committing: pool.env.background_lane("checkpoint", 1),
            me: me.clone(),
            pool,
        }))
    }

    /// Begins a new epoch, and with it writing. With `waive`, k disks will do for a majority.
    pub(crate) fn begin_writing(&self, waive: bool) -> Result<()> {
        let mut commit = self.meta.commit();
        let epoch = commit.begin_epoch(waive)?;
        self.packs.set_epoch(epoch.0);
        self.generation.store((epoch.0 >> 32) as u32, Relaxed);
        let mut writer = self.meta.writer();
        let mut txn = writer.begin();
        if txn.counter(Counter::LastInode)? == 0 {
            self.make_root(&mut txn)?;
        }
        writer.apply(txn);
        drop((writer, commit));
        self.commit(Depth::Checkpoint)
    }

    pub(crate) fn now(&self) -> Time {
        self.pool.env.host.now().into()
    }

    pub(crate) fn inode(&self, ino: Ino) -> Result<Inode> {
        self.meta.view().inode(ino)
    }

    /// Gives back memory that is kept for speed and has fallen out of use.
    pub(crate) fn trim(&self) {
        self.ahead.trim();
        Buffer::release_spares();
    }
}
