//! Changes of the roster, made so that the pool can always commit.

use parking_lot::{Mutex, MutexGuard};

use crate::error::{Error, Result};
use crate::meta::CopySize;
use crate::pool::Roster;
use crate::store::{CommitKind, StoreAdmin};

pub(crate) struct Membership {
    store: StoreAdmin,
    changing: Mutex<()>,
}

impl Membership {
    pub(super) fn new(store: StoreAdmin) -> Membership {
        Membership { store, changing: Mutex::default() }
    }

    /// To be held while disks join or leave.
    pub(crate) fn lock(&self) -> MutexGuard<'_, ()> {
        self.changing.lock()
    }

    /// Changes the roster, and commits that.
    pub(crate) fn record(&self, edit: impl FnOnce(&mut Roster)) -> Result<()> {
        self.store.lock_mirrors().edit_roster(edit);
        self.store.commit(CommitKind::Checkpoint)?;
        // A commit with no rows to store succeeds without a quorum.
        self.store.check_quorum()
    }

    pub(crate) fn catch_up_mirrors(&self) -> Result<()> {
        while self.store.lock_mirrors().copy_step(CopySize::Large)? {}
        self.store.commit(CommitKind::Checkpoint)
    }

    /// Refuses a change after which the mirrors in sync would be too few to commit.
    pub(crate) fn check_quorum_for(&self, edit: impl FnOnce(&mut Roster)) -> Result<()> {
        self.catch_up_mirrors()?;
        let mut roster = self.store.pool().roster();
        let former_majority = roster.records.len() / 2 + 1;
        edit(&mut roster);
        let working =
            self.store.in_sync().into_iter().filter(|&id| roster.record(id).is_some()).count();
        let needed = roster.quorum().max(former_majority);
        if working < needed {
            return Err(Error::NoQuorum(format!(
                "the reshaped pool needs {needed} working disks and would have {working}; run `cascadefs rebuild` first"
            )));
        }
        Ok(())
    }
}
