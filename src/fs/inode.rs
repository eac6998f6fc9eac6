//! A file's attributes.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::flags::Flags;
use super::keys::Part;
use super::snapshot::SnapshotId;
use crate::error::{Error, Result};
use crate::store::{Txn, View, decode, decode_as, encode, encode_as};

/// The largest size of a file.
pub(crate) const LARGEST_FILE: u64 = i64::MAX as u64;

/// The unit of `stat` and `df`, and the size that a directory shows.
pub(crate) const BLOCK_SIZE: u64 = 4096;

/// The version of a record that ends with flags. One that has none is written as in format 1.
const WITH_FLAGS: u8 = 2;
/// The version of a record that goes on with a position.
const WITH_POSITION: u8 = 3;

pub(super) const SETUID: u16 = 0o4000;
pub(super) const SETGID: u16 = 0o2000;

/// An inode's number. Once committed, it is never used for another. In a snapshot, the inode has the
/// same number with the snapshot's above it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Ino(pub u64);

impl Ino {
    pub(crate) const ROOT: Ino = Ino(1);
    /// The directory that has the snapshots.
    pub(crate) const SNAPSHOTS: Ino = Ino::ROOT.within(SnapshotId::LAST.next());
    pub(super) const LAST: Ino = Ino((1 << Ino::BITS) - 1);
    pub(super) const BITS: u32 = 40;

    pub(crate) fn is_live(self) -> bool {
        self <= Ino::LAST
    }

    /// The same inode in the live tree.
    pub(crate) const fn live(self) -> Ino {
        Ino(self.0 & Ino::LAST.0)
    }

    /// The same inode in another tree.
    pub(crate) const fn within(self, tree: SnapshotId) -> Ino {
        Ino(tree.0 << Ino::BITS | self.live().0)
    }

    pub(crate) fn tree(self) -> SnapshotId {
        SnapshotId(self.0 >> Ino::BITS)
    }

    /// Fails if it is part of a snapshot.
    pub(crate) fn check_live(self) -> Result<()> {
        if self.is_live() { Ok(()) } else { Err(Errno::ROFS.into()) }
    }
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
    /// The directory that has it, by its live number. Unless it is a directory itself, that is a hint.
    pub parent: Ino,
    /// Of a directory: the position of its next entry.
    pub next_position: u64,
    #[serde(skip)]
    pub flags: Flags,
    /// A hint: the position in `parent` of the name that it got last, or 0.
    #[serde(skip)]
    pub position: u64,
}

impl Inode {
    pub(super) fn parse(value: &[u8]) -> Result<Inode> {
        let ((inode, flags), position): ((Inode, Flags), u64) = match value.first() {
            Some(&WITH_POSITION) => decode_as(WITH_POSITION, value)?,
            Some(&WITH_FLAGS) => (decode_as(WITH_FLAGS, value)?, 0),
            _ => ((decode(value)?, Flags::default()), 0),
        };
        let is_sound = inode.size <= LARGEST_FILE;
        is_sound
            .then_some(Inode { flags, position, ..inode })
            .ok_or_else(|| Error::malformed("inode"))
    }

    pub(super) fn value(&self) -> Vec<u8> {
        match self.flags == Flags::default() {
            _ if self.position > 0 => encode_as(WITH_POSITION, &(self, self.flags, self.position)),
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
        if ino == Ino::SNAPSHOTS {
            return self.folder_inode();
        }
        Ok(self.find_inode(ino)?.ok_or(Errno::STALE)?)
    }

    pub(super) fn find_inode(&self, ino: Ino) -> Result<Option<Inode>> {
        self.row(ino, &Part::Attributes.of(ino), Inode::parse)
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
    pub(super) fn put_inode(&mut self, ino: Ino, inode: &Inode) -> Result<()> {
        self.put_row(ino, &Part::Attributes.of(ino), inode.value())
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
