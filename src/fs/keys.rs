//! The filesystem's tables and counters. All of an inode's rows lie together.

use super::Ino;
use crate::error::{Error, Result};
use crate::store::{self, Key, Txn, View, numbers};

/// Each is described as its key, and then its value.
#[derive(Clone, Copy)]
pub(super) enum Table {
    /// The tag of a [`Counter`]: its value. Other layers have tags of their own here.
    Counter = store::COUNTERS as isize,
    /// Inode, then a [`Part`].
    Inode = 2,
    /// Inode: nothing. It has no name left.
    Orphan = 3,
    /// Segment, inode, offset in the file: nothing. That extent is from format 1, and the store has
    /// not yet adopted it.
    Backref = 7,
    /// Inode, number of a region of the file: nothing. A write has begun a new extent there.
    Fragmented = 15,
    /// Snapshot: its record.
    Snapshot = 16,
    /// Name: the snapshot that has it.
    SnapshotName = 17,
    /// The key of an inode's row, a zero, snapshot: what the row was in that snapshot.
    Version = 18,
    /// Snapshot, the key of an inode's row: nothing. That version exists.
    Saved = 19,
    /// Snapshot: nothing. It is deleted, and may still have versions.
    Deleted = 20,
}

impl store::Table for Table {
    fn tag(self) -> u8 {
        self as u8
    }
}

/// The byte after an inode's number.
#[derive(Clone, Copy)]
pub(super) enum Part {
    Attributes = 0,
    /// A symbolic link's text.
    Target = 1,
    /// Name: value.
    Xattr = 2,
    /// Offset in the file: an extent.
    Extent = 3,
    /// Name: inode and position.
    Name = 4,
    /// Position: inode, kind and name.
    Position = 5,
}

/// The bytes of a key up to and with its part.
pub(super) const PART_PREFIX: usize = 10;

impl Part {
    /// The key, or the start of the keys, that `ino` has for this part.
    pub(super) fn of(self, ino: Ino) -> Key {
        rows_of(ino).bytes(&[self as u8])
    }

    /// Whether `key` is that of a row of this part.
    pub(super) fn has(self, key: &[u8]) -> bool {
        key.get(PART_PREFIX - 1) == Some(&(self as u8))
    }
}

/// The start of the keys of an inode's rows, which are the same in every snapshot.
pub(super) fn rows_of(ino: Ino) -> Key {
    Key::of(Table::Inode).number(ino.live().0)
}

/// The key of an inode's row, given what follows its table.
pub(super) fn row_key(rest: &[u8]) -> Key {
    Key::of(Table::Inode).bytes(rest)
}

/// The inode that a row belongs to.
pub(super) fn owner(key: &[u8]) -> Result<Ino> {
    let ino = key.get(..PART_PREFIX - 1).filter(|_| key.len() >= PART_PREFIX);
    let ino = ino.map(|start| numbers(start, 1)).transpose()?.map(|[number]| Ino(number));
    ino.filter(|ino| ino.is_live()).ok_or_else(|| Error::malformed("key"))
}

/// The number that follows an inode and a part.
pub(super) fn number_in_part(key: &[u8]) -> Result<u64> {
    numbers(key, PART_PREFIX).map(|[number]| number)
}

#[derive(Clone, Copy)]
pub(super) enum Counter {
    LastInode = 1,
    Inodes = 3,
    /// The inodes that are immutable or append-only.
    Protected = 13,
    LastSnapshot = 16,
    /// The last inode of the newest snapshot, by its number in that snapshot.
    Horizon = 17,
    /// While the live rows are being replaced, the snapshot that stands in for them.
    StandIn = 18,
    /// The directories below this number have given their entries the hints to their paths.
    Placed = 20,
    Snapshots = 21,
}

impl Counter {
    pub(super) fn key(self) -> Key {
        Key::of(Table::Counter).bytes(&[self as u8])
    }
}

impl View {
    pub(super) fn counter(&self, counter: Counter) -> Result<u64> {
        self.number(&counter.key())
    }
}

impl Txn {
    /// Returns the new value.
    pub(super) fn count(&mut self, counter: Counter, by: i64) -> Result<u64> {
        self.add(&counter.key(), by)
    }
}
