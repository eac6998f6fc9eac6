//! The keys of rows, and the encoding of their values.
//!
//! A key begins with the tag of its table. Each layer keeps its own [`Table`] type private, so no
//! other layer can name its rows. Numbers in keys are big-endian, so that they sort.

use std::ops::{Deref, Range};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::disk::frame;
use crate::error::{Error, Result};

/// A set of tables. `docs/format.md` lists the tags that are taken.
pub(crate) trait Table {
    fn tag(self) -> u8;
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key(Vec<u8>);

impl Key {
    pub(crate) fn of(table: impl Table) -> Key {
        let mut bytes = Vec::with_capacity(32);
        bytes.push(table.tag());
        Key(bytes)
    }

    pub(super) fn raw(bytes: &[u8]) -> Key {
        Key(bytes.to_vec())
    }

    /// A key past those of all tables.
    pub(super) fn end() -> Key {
        Key::raw(&[u8::MAX])
    }

    pub(crate) fn number(self, number: u64) -> Key {
        self.bytes(&number.to_be_bytes())
    }

    pub(crate) fn bytes(mut self, bytes: &[u8]) -> Key {
        self.0.extend_from_slice(bytes);
        self
    }

    /// The first key after all that begin with this one.
    pub(crate) fn past(&self) -> Key {
        let mut bytes = self.0.clone();
        while bytes.pop_if(|last| *last == u8::MAX).is_some() {}
        if let Some(last) = bytes.last_mut() {
            *last += 1;
        }
        Key(bytes)
    }

    pub(crate) fn to<'a>(&'a self, end: &'a Key) -> Range<&'a Key> {
        self..end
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
pub(crate) fn numbers<const N: usize>(key: &[u8], before: usize) -> Result<[u64; N]> {
    let numbers = key.get(before..).filter(|rest| rest.len() == N * 8);
    let numbers = numbers.ok_or_else(|| Error::malformed("key"))?.as_chunks().0;
    Ok(std::array::from_fn(|at| u64::from_be_bytes(numbers[at])))
}

/// The one number of a key, after its table.
pub(crate) fn number_in_table(key: &[u8]) -> Result<u64> {
    numbers(key, 1).map(|[number]| number)
}

pub(crate) fn encode(record: &impl Serialize) -> Vec<u8> {
    encode_as(1, record)
}

/// A version leads every record, so that the fields of a table's records can change.
pub(crate) fn encode_as(version: u8, record: &impl Serialize) -> Vec<u8> {
    frame::serialize(&(version, record))
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    decode_as(1, bytes)
}

pub(crate) fn decode_as<T: DeserializeOwned>(version: u8, bytes: &[u8]) -> Result<T> {
    match bytes.strip_prefix(&[version]) {
        Some(rest) => frame::parse(rest).ok_or_else(|| Error::malformed("record")),
        None => Err(Error::Corrupt("the metadata holds a record of an unknown version".into())),
    }
}
