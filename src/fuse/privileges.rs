//! Decides when a file loses its setuid and setgid bits.
//!
//! With `FUSE_HANDLE_KILLPRIV_V2` the kernel no longer asks before every write whether the file has
//! capabilities, but it leaves these bits to the filesystem. It marks most of the requests that
//! must clear them. For the others, the caller's rights decide, by the rules of ext4.

use super::caller::Caller;
use super::dispatch::Dispatcher;
use crate::error::Result;
use crate::fs::{Ino, Settings};

/// What is about to happen to a file.
#[derive(Clone, Copy)]
pub(super) enum Cause {
    /// Something for which the kernel has asked that the bits go.
    Marked,
    /// A change of its contents, which the kernel has not judged.
    Contents,
    /// A `setattr` that sets nothing. It is what remains of `chown(-1, -1)`, and of the request by
    /// which overlayfs clears the bits. The kernel lets anyone send it.
    Unspecified,
}

impl Cause {
    pub(super) fn of_setattr(settings: &Settings, is_marked: bool) -> Option<Cause> {
        match settings {
            _ if is_marked => Some(Cause::Marked),
            Settings { size: Some(_), .. } => Some(Cause::Contents),
            Settings {
                mode: None, uid: None, gid: None, accessed: None, modified: None, ..
            } => Some(Cause::Unspecified),
            _ => None,
        }
    }
}

pub(super) fn drop_if_due(on: &Dispatcher, ino: Ino, caller: Caller, cause: Cause) -> Result<()> {
    let inode = on.fs.inode(ino)?;
    let is_due = inode.has_setid_bits()
        && match cause {
            Cause::Marked => true,
            Cause::Contents => !caller.may_keep_setid_bits(),
            Cause::Unspecified => caller.counts_as_owner(inode.uid),
        };
    if is_due {
        on.fs.drop_privileges(ino, &|gid| caller.counts_as_in_group(gid))?;
        // The reply to a write carries no mode, and the kernel would go on honouring the old one.
        on.expire_attributes(ino);
    }
    Ok(())
}
