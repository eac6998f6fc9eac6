//! Finds data and holes, minding what programs have written through a mapping.
//!
//! The kernel asks without first writing such pages back. Were they passed off as a hole, `cp`
//! would leave them out. Dropping a range from the kernel's cache makes it write them.

use fuser::{INodeNo, Notifier};
use rustix::io::Errno;

use crate::error::{Error, Result};
use crate::fs::{Fs, Ino};

/// Waits for write requests, so it must run as a flush.
pub(super) fn seek(fs: &Fs, kernel: &Notifier, ino: Ino, from: u64, whence: i32) -> Result<u64> {
    let size = fs.inode(ino)?.size;
    let write_back_hole = |at: u64| {
        let end = match fs.next_data(ino, at) {
            Err(Error::Posix(Errno::NXIO)) => size,
            data => data?,
        };
        if at < end {
            kernel
                .inval_inode(INodeNo(ino.0), at as i64, (end - at) as i64)
                .map_err(|_| Errno::IO)?;
        }
        Result::<()>::Ok(())
    };
    if whence == libc::SEEK_DATA {
        write_back_hole(from)?;
        return fs.next_data(ino, from);
    }
    let mut hole = fs.next_hole(ino, from)?;
    while hole < size {
        write_back_hole(hole)?;
        match fs.next_hole(ino, hole)? {
            later if later > hole => hole = later,
            _ => break,
        }
    }
    Ok(hole)
}
