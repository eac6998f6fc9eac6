//! An inode's flags, and what `chattr +i` and `+a` forbid.
//!
//! The kernel enforces these for its own filesystems but not for FUSE, so every change checks them
//! here, inside its transaction. The rules are those of ext4.

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::keys::Counter;
use super::{Fs, Ino, Inode};
use crate::error::Result;

const IMMUTABLE: u32 = 1;
const APPEND_ONLY: u32 = 2;
const HAS_SHARED: u32 = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Flags(u32);

/// The flags that `chattr` sets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Protection {
    pub immutable: bool,
    pub append_only: bool,
}

impl Protection {
    pub(crate) fn is_any(self) -> bool {
        self.immutable || self.append_only
    }
}

impl Flags {
    pub(crate) fn protection(self) -> Protection {
        Protection { immutable: self.0 & IMMUTABLE != 0, append_only: self.0 & APPEND_ONLY != 0 }
    }

    /// Whether it has ever shared data, so that deleting it may free less than it stores.
    pub(super) fn has_shared(self) -> bool {
        self.0 & HAS_SHARED != 0
    }

    pub(super) fn without_sharing(self) -> Flags {
        Flags(self.0 & !HAS_SHARED)
    }

    pub(super) fn note_sharing(&mut self) {
        self.0 |= HAS_SHARED;
    }
}

fn refuse_if(is_forbidden: bool) -> Result<()> {
    if is_forbidden { Err(Errno::PERM.into()) } else { Ok(()) }
}

impl Inode {
    /// Fails unless something may be added to it.
    pub(super) fn check_mutable(&self) -> Result<()> {
        refuse_if(self.flags.protection().immutable)
    }

    /// Fails unless what it has may be changed or taken away: its data, attributes, names or
    /// entries.
    pub(super) fn check_unprotected(&self) -> Result<()> {
        refuse_if(self.flags.protection().is_any())
    }

    pub(super) fn check_write_at(&self, offset: u64) -> Result<()> {
        if offset == self.size { self.check_mutable() } else { self.check_unprotected() }
    }
}

impl Fs {
    /// Sets the flags. Whether the caller may is not checked here.
    pub(crate) fn protect(&self, ino: Ino, new: Protection) -> Result<()> {
        self.change(|txn| {
            let mut inode = txn.inode(ino)?;
            let was_protected = inode.flags.protection().is_any();
            txn.count(Counter::Protected, i64::from(new.is_any()) - i64::from(was_protected))?;
            inode.flags.0 &= !(IMMUTABLE | APPEND_ONLY);
            inode.flags.0 |= if new.immutable { IMMUTABLE } else { 0 };
            inode.flags.0 |= if new.append_only { APPEND_ONLY } else { 0 };
            inode.changed = self.now();
            txn.put_inode(ino, &inode)?;
            Ok(())
        })
    }

    /// Whether any inode is immutable or append-only.
    pub(crate) fn has_protected_inodes(&self) -> Result<bool> {
        Ok(self.store.view().counter(Counter::Protected)? > 0)
    }
}
