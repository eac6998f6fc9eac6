//! The keys of the metadata's rows, and the encoding of their values.
//!
//! Numbers in keys are big-endian, so that they sort. All of an inode's rows lie together.

use std::ops::{Deref, Range};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Ino;
use crate::disk::frame;
use crate::error::{Error, Result};

/// Leads every record, so that a later one can be told apart.
const RECORD_VERSION: u8 = 1;

/// The first byte of a key.
#[derive(Clone, Copy)]
pub(super) enum Table {
    /// A counter's name: its value.
    Counter = 1,
    /// Inode, then a [`Part`].
    Inode = 2,
    /// Inode: nothing. It has no name left.
    Orphan = 3,
    /// Pack: its record.
    Pack = 4,
    /// Pack: the bytes that extents name.
    Live = 5,
    /// Pack: nothing. No extent names it.
    Empty = 6,
    /// Pack, inode, offset in the file: nothing. That extent lies in that pack.
    Owner = 7,
    /// Pack, offset: bytes of the open pack.
    Tail = 8,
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

#[derive(Clone)]
pub(super) struct Key(Vec<u8>);

impl Key {
    pub(super) fn of(table: Table) -> Key {
        let mut bytes = Vec::with_capacity(32);
        bytes.push(table as u8);
        Key(bytes)
    }

    pub(super) fn part(ino: Ino, part: Part) -> Key {
        Key::of(Table::Inode).number(ino.0).bytes(&[part as u8])
    }

    pub(super) fn number(self, number: u64) -> Key {
        self.bytes(&number.to_be_bytes())
    }

    pub(super) fn bytes(mut self, bytes: &[u8]) -> Key {
        self.0.extend_from_slice(bytes);
        self
    }

    /// The first key after all that begin with this one.
    pub(super) fn past(&self) -> Key {
        let mut bytes = self.0.clone();
        while bytes.pop_if(|last| *last == u8::MAX).is_some() {}
        if let Some(last) = bytes.last_mut() {
            *last += 1;
        }
        Key(bytes)
    }

    pub(super) fn to<'a>(&'a self, end: &'a Key) -> Range<&'a [u8]> {
        &self.0[..]..&end.0[..]
    }
}

impl Deref for Key {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

/// The `N` numbers of a key that has `before` other bytes. A key of another length is refused: one
/// built from the numbers would miss its row, and a loop that removes or passes rows would not end.
pub(super) fn numbers<const N: usize>(key: &[u8], before: usize) -> Result<[u64; N]> {
    let numbers = key.get(before..).filter(|rest| rest.len() == N * 8);
    let numbers = numbers.ok_or_else(|| Error::malformed("key"))?.as_chunks().0;
    Ok(std::array::from_fn(|at| u64::from_be_bytes(numbers[at])))
}

/// The one number of a key, after its table.
pub(super) fn number_in_table(key: &[u8]) -> Result<u64> {
    numbers(key, 1).map(|[number]| number)
}

/// The number that follows an inode and a part.
pub(super) fn number_in_part(key: &[u8]) -> Result<u64> {
    numbers(key, 10).map(|[number]| number)
}

pub(super) fn encode(record: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(&(RECORD_VERSION, record)).expect("records have sequences of known length")
}

pub(super) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    match bytes.split_first() {
        Some((&RECORD_VERSION, rest)) => {
            frame::parse(rest).ok_or_else(|| Error::malformed("record"))
        }
        _ => Err(Error::Unavailable("the metadata holds a record of an unknown version".into())),
    }
}
