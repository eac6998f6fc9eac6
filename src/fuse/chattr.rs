//! The ioctls behind `chattr` and `lsattr`.
//!
//! Linux has two pairs of them for the same flags, with different bits. To set flags by either, it
//! first reads them by the newer, so both are needed.

use rustix::fs::{IFlags, OFlags};
use rustix::io::Errno;
use rustix::ioctl::opcode;

use super::caller::Caller;
use crate::error::Result;
use crate::fs::{Fs, Ino, Protection};

/// `struct fsxattr`. Its flags come first, and what follows them is not supported.
type Fsxattr = [u32; 7];

/// One of the pairs: its two commands, and its bits.
struct Dialect {
    get: u32,
    set: u32,
    immutable: u32,
    append_only: u32,
    /// Accepted and not kept, since no file's access time is updated.
    no_atime: u32,
}

#[allow(clippy::unnecessary_cast, reason = "the type of an opcode depends on the platform")]
const DIALECTS: [Dialect; 2] = [
    Dialect {
        get: opcode::read::<libc::c_long>(b'f', 1) as u32,
        set: opcode::write::<libc::c_long>(b'f', 2) as u32,
        immutable: IFlags::IMMUTABLE.bits(),
        append_only: IFlags::APPEND.bits(),
        no_atime: IFlags::NOATIME.bits(),
    },
    Dialect {
        get: opcode::read::<Fsxattr>(b'X', 31) as u32,
        set: opcode::write::<Fsxattr>(b'X', 32) as u32,
        immutable: 0x08,
        append_only: 0x10,
        no_atime: 0x40,
    },
];

/// The answer to a command that reads the flags, in `room` bytes.
pub(super) fn answer(command: u32, room: u32, flags: Protection) -> Result<Vec<u8>> {
    let dialect = DIALECTS.iter().find(|dialect| dialect.get == command).ok_or(Errno::NOTTY)?;
    let bits = u32::from(flags.immutable) * dialect.immutable
        + u32::from(flags.append_only) * dialect.append_only;
    let mut bytes = bits.to_ne_bytes().to_vec();
    bytes.resize((room as usize).min(size_of::<Fsxattr>()), 0);
    Ok(bytes)
}

/// The flags that `command` sets, unless it is another command.
pub(super) fn requested(command: u32, input: &[u8]) -> Result<Option<Protection>> {
    let Some(dialect) = DIALECTS.iter().find(|dialect| dialect.set == command) else {
        return Ok(None);
    };
    let (bits, rest) = input.split_first_chunk().ok_or(Errno::INVAL)?;
    let bits = u32::from_ne_bytes(*bits);
    let has_more = input.len() == size_of::<Fsxattr>() && rest.iter().any(|&byte| byte != 0);
    if has_more || bits & !(dialect.immutable | dialect.append_only | dialect.no_atime) != 0 {
        return Err(Errno::OPNOTSUPP.into());
    }
    let has = |bit| bits & bit != 0;
    Ok(Some(Protection {
        immutable: has(dialect.immutable),
        append_only: has(dialect.append_only),
    }))
}

/// Kernels before 5.13 pass these commands on without checking the caller's rights.
pub(super) fn set(fs: &Fs, ino: Ino, caller: Caller, new: Protection) -> Result<()> {
    let inode = fs.inode(ino)?;
    if inode.flags.protection() == new {
        return Ok(());
    }
    if !caller.counts_as_owner(inode.uid) || !caller.may_protect() {
        return Err(Errno::PERM.into());
    }
    fs.protect(ino, new)
}

/// Refuses to open a file in a way that its flags forbid.
pub(super) fn check_open(fs: &Fs, ino: Ino, flags: i32) -> Result<()> {
    let flags = OFlags::from_bits_retain(flags as u32);
    if !flags.intersects(OFlags::WRONLY | OFlags::RDWR) {
        return Ok(());
    }
    ino.check_live()?;
    let Protection { immutable, append_only } = fs.inode(ino)?.flags.protection();
    if immutable || (append_only && !flags.contains(OFlags::APPEND)) {
        return Err(Errno::PERM.into());
    }
    Ok(())
}
