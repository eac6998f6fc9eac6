//! A file's attributes.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::flags::Flags;
use super::keys::Part;
use crate::error::{Error, Result};
use crate::store::{Txn, View, decode, decode_as, encode, encode_as};

/// The largest size of a file.
pub(crate) const LARGEST_FILE: u64 = i64::MAX as u64;

/// The unit of `stat` and `df`, and the size that a directory shows.
pub(crate) const BLOCK_SIZE: u64 = 4096;

/// The version of a record that ends with flags. One that has none is written as in format 1.
const WITH_FLAGS: u8 = 2;

pub(super) const SETUID: u16 = 0o4000;
pub(super) const SETGID: u16 = 0o2000;

/// An inode's number. Once committed, it is never used for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Ino(pub u64);

impl Ino {
    pub(crate) const ROOT: Ino = Ino(1);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Kind {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

/// Seconds since 1970, and nanoseconds after that second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Time(pub i64, pub u32);

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Time {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Time(nanos.div_euclid(1_000_000_000) as i64, nanos.rem_euclid(1_000_000_000) as u32)
    }
}

impl From<Time> for SystemTime {
    fn from(Time(seconds, nanos): Time) -> SystemTime {
        let whole = Duration::from_secs(seconds.unsigned_abs());
        let second =
            if seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
        second
            .and_then(|second| second.checked_add(Duration::from_nanos(nanos.into())))
            .unwrap_or(UNIX_EPOCH)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Inode {
    pub kind: Kind,
    /// The permission, setuid, setgid and sticky bits.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub device: u32,
    /// Tells it from an inode of the same number that a crash undid.
    pub generation: u32,
    pub size: u64,
    /// The bytes in its extents.
    pub stored: u64,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub born: Time,
    /// Whether it has ever had an extended attribute.
    pub has_xattrs: bool,
    /// Of a directory: the one above it, and the position of its next entry.
    pub parent: Ino,
    pub next_position: u64,
    #[serde(skip)]
    pub flags: Flags,
}

impl Inode {
    pub(super) fn parse(value: &[u8]) -> Result<Inode> {
        let (inode, flags): (Inode, Flags) = match value.first() {
            Some(&WITH_FLAGS) => decode_as(WITH_FLAGS, value)?,
            _ => (decode(value)?, Flags::default()),
        };
        let is_sound = inode.size <= LARGEST_FILE;
        is_sound.then_some(Inode { flags, ..inode }).ok_or_else(|| Error::malformed("inode"))
    }

    fn value(&self) -> Vec<u8> {
        match self.flags == Flags::default() {
            true => encode(self),
            false => encode_as(WITH_FLAGS, &(self, self.flags)),
        }
    }

    /// Notes that extents with `removed` bytes have given way to ones with `added`.
    pub(super) fn replace_stored(&mut self, removed: u64, added: u64) -> Result<()> {
        let stored = self.stored.checked_sub(removed).and_then(|rest| rest.checked_add(added));
        self.stored = stored.ok_or_else(|| Error::malformed("count of a file's bytes"))?;
        Ok(())
    }

    /// Whether it is set to run with the rights of its owner or its group.
    pub(crate) fn has_setid_bits(&self) -> bool {
        self.kind != Kind::Directory && self.mode & (SETUID | SETGID) != 0
    }

    /// Notes a change of contents.
    pub(super) fn touch(&mut self, now: Time) {
        (self.modified, self.changed) = (now, now);
    }
}

impl View {
    pub(super) fn inode(&self, ino: Ino) -> Result<Inode> {
        Ok(self.get(&Part::Attributes.of(ino), Inode::parse)?.ok_or(Errno::STALE)?)
    }

    pub(super) fn directory(&self, ino: Ino) -> Result<Inode> {
        Ok(Some(self.inode(ino)?)
            .filter(|inode| inode.kind == Kind::Directory)
            .ok_or(Errno::NOTDIR)?)
    }

    pub(super) fn file(&self, ino: Ino) -> Result<Inode> {
        let inode = self.inode(ino)?;
        match inode.kind {
            Kind::File => Ok(inode),
            Kind::Directory => Err(Errno::ISDIR.into()),
            _ => Err(Errno::INVAL.into()),
        }
    }
}

impl Txn {
    pub(super) fn put_inode(&mut self, ino: Ino, inode: &Inode) {
        self.put(&Part::Attributes.of(ino), inode.value());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_survive_on_both_sides_of_1970() {
        for time in
            [Time(0, 0), Time(-2, 800_000_000), Time(1 << 40, 999_999_999), Time(i64::MIN, 1)]
        {
            assert_eq!(Time::from(SystemTime::from(time)), time);
        }
    }
}
