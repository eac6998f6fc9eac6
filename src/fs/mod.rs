//! The filesystem: POSIX semantics on rows of metadata, with file data kept in the store.
//!
//! Each call is one transaction, or a series of them if it would change too many rows for one. A
//! file's extents name spans of the store, and each extent is one reference to its span.

mod acl;
mod audit;
mod cancel;
mod copy;
mod defragment;
mod dir;
mod extents;
mod flags;
mod import;
mod inode;
mod keys;
mod migrate;
mod names;
mod orphans;
mod pins;
mod prefetch;
mod read;
mod snapshot;
mod space;
#[cfg(test)]
mod testing;
#[cfg(test)]
mod tests;
mod walk;
mod write;
mod xattr;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use parking_lot::Mutex;

pub(crate) use audit::audit_row;
pub(crate) use cancel::Cancellation;
pub(crate) use defragment::Defragmenter;
pub(crate) use dir::{DirEntry, LONGEST_NAME};
pub(crate) use flags::Protection;
pub(crate) use inode::{BLOCK_SIZE, Ino, Inode, Kind, LARGEST_FILE, Time};
pub(crate) use names::{NewInode, RenameMode};
pub(crate) use snapshot::{
    Change, ChangeKind, Held, Received, Sent, Snapshot, SnapshotOrigin, SnapshotWalk, Stale,
};
#[cfg(any(test, fuzzing))]
pub(crate) use snapshot::{join_records, split_records};
pub(crate) use walk::{Visit, Walk};
pub(crate) use write::{Allocation, LARGEST_WRITE, Settings};
pub(crate) use xattr::Expect;

use crate::error::Result;
use crate::store::{IoKind, Majority, Store, Txn};
use keys::Counter;

pub(crate) struct Fs {
    store: Arc<Store>,
    /// The inodes that the kernel has cached.
    pins: Mutex<pins::Pins>,
    /// The generation of the inodes made in this epoch.
    generation: AtomicU32,
    migration: migrate::Migration,
    listed: prefetch::Listed,
    snapshots: snapshot::State,
}

impl Fs {
    pub(crate) fn new(store: Arc<Store>) -> Arc<Fs> {
        let (pins, generation, migration, listed, snapshots) = Default::default();
        snapshot::State::note_opening(&snapshots, &store.view());
        Arc::new(Fs { store, pins, generation, migration, listed, snapshots })
    }

    /// Begins writing, and makes the root directory if the pool is new.
    pub(crate) fn begin_writing(&self, majority: Majority) -> Result<()> {
        self.store.begin_writing(majority, |txn, generation| {
            self.generation.store(generation, Relaxed);
            if txn.counter(Counter::LastInode)? == 0 { self.make_root(txn) } else { Ok(()) }
        })
    }

    /// Runs the transaction of a program's call. It may be run twice, the first time only to fetch
    /// its pages, so whatever else it does must be harmless if the transaction is thrown away.
    fn change<T>(&self, change: impl Fn(&mut Txn) -> Result<T>) -> Result<T> {
        self.store.wake_disks();
        self.with_cleaning(|| {
            self.store.rehearse(&change);
            self.store.change(self.for_program(&change))
        })
    }

    /// Wraps the transaction of a program's call in what may refuse it.
    fn for_program<T>(
        &self,
        change: impl FnOnce(&mut Txn) -> Result<T>,
    ) -> impl FnOnce(&mut Txn) -> Result<T> {
        cancel::unless_cancelled(self.minding_snapshots(change))
    }

    /// Makes every change so far durable.
    pub(crate) fn sync(&self) -> Result<()> {
        self.store.timed(IoKind::Sync, || self.store.sync(), |()| 0)
    }

    /// Deletes the files that have no name left, since no program will use them again.
    pub(crate) fn prepare_to_close(&self) {
        self.pins.lock().clear();
        while self.reap_orphans().unwrap_or(false) {}
    }

    #[cfg(any(test, fuzzing))]
    pub(crate) fn admin(&self) -> crate::store::StoreAdmin {
        self.store.admin()
    }

    pub(crate) fn now(&self) -> Time {
        self.store.date().into()
    }

    pub(crate) fn inode(&self, ino: Ino) -> Result<Inode> {
        let (view, ino) = self.reading(ino)?;
        view.inode(ino)
    }

    /// No fewer than the live tree or any snapshot has.
    pub(crate) fn most_inodes_in_a_tree(&self) -> Result<u64> {
        Ok(self.inode_count()?.max(self.store.view().horizon()?.live().0))
    }

    /// How many inodes there are, the root included.
    pub(crate) fn inode_count(&self) -> Result<u64> {
        self.store.view().counter(Counter::Inodes)
    }
}
