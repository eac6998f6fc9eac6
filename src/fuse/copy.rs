//! `copy_file_range`, as far as sharing is safe with what the kernel does around the request.
//!
//! The kernel writes both ranges back before it asks. Afterwards it throws away every page of the
//! target that the copy touched, with whatever a mapping has stored there since, even outside the
//! range. So only whole pages are shared, and the target's last one. For the rest the answer is
//! `EOPNOTSUPP`, on which the kernel copies through its cache.

use rustix::io::Errno;
use rustix::param::page_size;

use super::caller::Caller;
use super::dispatch::Dispatcher;
use super::privileges::{self, Cause};
use crate::error::Result;
use crate::fs::Ino;

/// The most that one answer can count, in whole pages.
const LARGEST: u64 = (1 << 32) - (1 << 20);

/// Returns the bytes copied, which may be fewer than `len`. Programs then ask for the rest.
pub(super) fn share(
    on: &Dispatcher,
    caller: Caller,
    from: (Ino, u64),
    to: (Ino, u64),
    len: u64,
) -> Result<u64> {
    let (page, mut len) = (page_size() as u64, len.min(LARGEST));
    if to.1.saturating_add(len) < on.fs.inode(to.0)?.size {
        len -= len % page;
    }
    if len == 0 || !to.1.is_multiple_of(page) {
        return Err(Errno::OPNOTSUPP.into());
    }
    privileges::drop_if_due(on, to.0, caller, Cause::Contents)?;
    let copied = match on.fs.copy_range(from, to, len)? {
        // The source was cut meanwhile. Some kernels take an answer of 0 for the whole file.
        0 => return Err(Errno::OPNOTSUPP.into()),
        copied => copied,
    };
    // The kernel follows a write to an `O_SYNC` file with an `fsync`, but not a copy.
    if caller.may_write_synchronously() {
        on.fs.sync()?;
    }
    Ok(copied)
}
