//! Snapshots of the whole tree.
//!
//! Taking one writes its record and copies nothing. The first change to a row after that saves the
//! row's old value beside it, as a **version**. So a row is, in some snapshot, its first version from
//! that snapshot on, or else the live row. A version of an extent has a hold on its data.
//!
//! A rollback and a receive replace many live rows, in many transactions. The tree is then **in
//! flux**, and a snapshot **stands in** for it: readers see that one, and no program may write. If the
//! work is cut off, the live rows are made equal to the stand-in, which finishes a rollback and undoes
//! a receive.

mod catalog;
mod changes;
mod diff;
mod folder;
mod paths;
mod reading;
mod reap;
mod receive;
mod rollback;
mod search;
mod send;
mod stream;
mod versions;

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;
use rustix::io::Errno;

pub(crate) use catalog::{Snapshot, SnapshotId, SnapshotOrigin, name_for};
pub(crate) use diff::{Change, ChangeKind};
pub(crate) use reap::Held;
pub(crate) use receive::Received;
pub(crate) use search::SnapshotWalk;
pub(crate) use send::Sent;
#[cfg(any(test, fuzzing))]
pub(crate) use stream::{join_records, split_records};
pub(super) use versions::audit_row;

use super::keys::Table;
use super::{Fs, Ino};
use crate::error::Result;
use crate::store::{Key, Txn, View};

/// What the kernel may have cached, and has changed behind its back.
pub(crate) enum Stale<'a> {
    Inode(Ino),
    Name(Ino, &'a [u8]),
}

type OnStale = Box<dyn Fn(Stale<'_>) + Send + Sync>;

#[derive(Default)]
pub(super) struct State {
    /// Whether the tree has been in flux since the pool was opened. Until then no reader has to look.
    has_been_in_flux: AtomicBool,
    /// During a receive, the first of the snapshots that it takes. Otherwise 0.
    receiving: AtomicU64,
    /// Counts the beginnings and the ends of receives.
    receipts: AtomicU64,
    /// The snapshots that are being sent, once for each stream.
    sending: Mutex<Vec<SnapshotId>>,
    extents: reading::KnownExtents,
    reaping: Resume,
    restoring: Resume,
    placing: Resume,
    on_stale: OnceLock<OnStale>,
}

/// The key that a job in many transactions has come to, with a number that tells it from other runs
/// of the job. Beginning again would be right too, but slow.
#[derive(Default)]
struct Resume(Mutex<Option<(u64, Key)>>);

impl Resume {
    fn get(&self, run: u64) -> Option<Key> {
        self.0.lock().clone().filter(|(own, _)| *own == run).map(|(_, key)| key)
    }

    fn set(&self, run: u64, key: Key) {
        *self.0.lock() = Some((run, key));
    }
}

impl State {
    pub(super) fn note_opening(&self, view: &View) {
        self.has_been_in_flux.store(!matches!(view.stand_in(), Ok(None)), SeqCst);
    }

    fn is_receiving(&self) -> bool {
        self.receiving.load(SeqCst) != 0
    }

    pub(super) fn tell(&self, stale: Stale<'_>) {
        self.on_stale.get().inspect(|listener| listener(stale));
    }
}

impl Fs {
    /// Has `listener` told of changes that no request of the kernel's has made.
    pub(crate) fn on_stale(&self, listener: OnStale) {
        let _ = self.snapshots.on_stale.set(listener);
    }

    /// Returns a test of whether what has been read since may be cached. During a receive it may not:
    /// the answer could reach the kernel just after it has been told that the tree has changed.
    pub(crate) fn lease(&self) -> impl Fn() -> bool {
        let before = self.snapshots.receipts.load(SeqCst);
        move || before.is_multiple_of(2) && self.snapshots.receipts.load(SeqCst) == before
    }

    pub(crate) fn is_in_flux(&self) -> Result<bool> {
        Ok(self.store.view().stand_in()?.is_some())
    }

    /// A number that moves with each receive. `None` while the tree is in flux.
    pub(crate) fn receipts(&self) -> Result<Option<u64>> {
        let receipts = self.snapshots.receipts.load(SeqCst);
        Ok((!self.is_in_flux()?).then_some(receipts))
    }

    pub(crate) fn is_receiving(&self) -> bool {
        self.snapshots.is_receiving()
    }

    /// Wraps a transaction that edits the live tree, so that it fails if that is in flux.
    pub(super) fn unless_in_flux<T>(
        &self,
        change: impl FnOnce(&mut Txn) -> Result<T>,
    ) -> impl FnOnce(&mut Txn) -> Result<T> {
        |txn| {
            if self.snapshots.is_receiving() || self.shown(txn, Ino::ROOT)? != Ino::ROOT {
                return Err(Errno::ROFS.into());
            }
            change(txn)
        }
    }

    /// The same, and it also fails if there is no room for the versions that it saves.
    pub(super) fn minding_snapshots<T>(
        &self,
        change: impl FnOnce(&mut Txn) -> Result<T>,
    ) -> impl FnOnce(&mut Txn) -> Result<T> {
        |txn| {
            let outcome = self.unless_in_flux(change)(txn)?;
            self.check_room_for_versions(txn).map(|()| outcome)
        }
    }

    /// Versions never take from the reserve of the disks, so a snapshot can always be deleted.
    fn check_room_for_versions(&self, txn: &Txn) -> Result<()> {
        let saves =
            |(key, value): (&[u8], Option<_>)| key[0] == Table::Saved as u8 && value.is_some();
        if txn.changes().any(saves) { self.store.check_room(0) } else { Ok(()) }
    }
}
