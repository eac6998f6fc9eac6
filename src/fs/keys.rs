//! The filesystem's tables and counters. All of an inode's rows lie together.

use super::Ino;
use crate::error::Result;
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
    /// Position: name, inode and kind.
    Position = 5,
}

/// The bytes of a key up to and with its part.
pub(super) const PART_PREFIX: usize = 10;

impl Part {
    /// The key, or the start of the keys, that `ino` has for this part.
    pub(super) fn of(self, ino: Ino) -> Key {
        Key::of(Table::Inode).number(ino.0).bytes(&[self as u8])
    }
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
