//! Running totals, kept as rows so that they change atomically with what they count.

use super::keys::{Key, Table, decode, encode, numbers};
use crate::code::Params;
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::meta::{Txn, View};

/// More rows than any pool has disks or codes.
const MOST_ROWS: usize = 1 << 16;

/// A counter that is zero has no row.
#[derive(Clone, Copy)]
pub(crate) enum Counter {
    LastInode,
    NextPack,
    Inodes,
    /// The bytes that extents name.
    Live,
    /// The data that sealed packs have room for, dead bytes and padding included.
    Packed,
    /// The shard bytes assigned to a disk.
    Held(DiskId),
    /// The shards assigned to a disk that are missing or damaged.
    Lacking(DiskId),
    /// The packs in a code.
    Coded(Params),
    /// One more than the next pack of the scrub under way.
    ScrubCursor,
    /// When the last scrub ended, in seconds since 1970.
    ScrubbedAt,
    /// One, if a page of metadata is bad on every disk.
    MetadataDamaged,
    /// One, if a disk was away during the last scrub or the one under way.
    ScrubIncomplete,
}

const HELD: u8 = 6;
const CODED: u8 = 8;

impl Counter {
    fn key(self) -> Key {
        let tag = |tag: u8| Key::of(Table::Counter).bytes(&[tag]);
        match self {
            Counter::LastInode => tag(1),
            Counter::NextPack => tag(2),
            Counter::Inodes => tag(3),
            Counter::Live => tag(4),
            Counter::Packed => tag(5),
            Counter::Held(disk) => tag(HELD).number(disk.0),
            Counter::Lacking(disk) => tag(7).number(disk.0),
            Counter::Coded(code) => {
                tag(CODED).bytes(&[code.n(), code.k(), code.d(), code.mode()].map(|x| x as u8))
            }
            Counter::ScrubCursor => tag(9),
            Counter::ScrubbedAt => tag(10),
            Counter::MetadataDamaged => tag(11),
            Counter::ScrubIncomplete => tag(12),
        }
    }
}

impl View {
    pub(crate) fn counter(&self, counter: Counter) -> Result<u64> {
        self.number(&counter.key())
    }

    pub(super) fn number(&self, key: &Key) -> Result<u64> {
        Ok(self.get(key, decode)?.unwrap_or(0))
    }

    /// Every disk that has shards assigned, member or not, with their bytes.
    pub(crate) fn holders(&self) -> Result<Vec<(DiskId, u64)>> {
        let all = Key::of(Table::Counter).bytes(&[HELD]);
        self.first(all.to(&all.past()), MOST_ROWS, |key, value| {
            Ok((DiskId(numbers::<1>(key, 2)?[0]), decode(value)?))
        })
    }

    /// Every code that a pack is in.
    pub(crate) fn codes(&self) -> Result<Vec<Params>> {
        let all = Key::of(Table::Counter).bytes(&[CODED]);
        self.first(all.to(&all.past()), MOST_ROWS, |key, _| {
            let [n, k, d, mode] =
                key.last_chunk::<4>().ok_or_else(|| Error::malformed("key"))?.map(usize::from);
            Params::new(n, k, d, mode).map_err(|_| Error::malformed("code"))
        })
    }
}

impl Txn {
    pub(crate) fn set_counter(&mut self, counter: Counter, value: u64) {
        self.set_number(&counter.key(), value);
    }

    /// Returns the new value.
    pub(super) fn count(&mut self, counter: Counter, by: i64) -> Result<u64> {
        self.add(&counter.key(), by)
    }

    pub(super) fn add(&mut self, key: &Key, by: i64) -> Result<u64> {
        let value =
            self.number(key)?.checked_add_signed(by).ok_or_else(|| Error::malformed("counter"))?;
        if by != 0 {
            self.set_number(key, value);
        }
        Ok(value)
    }

    fn set_number(&mut self, key: &Key, value: u64) {
        if value == 0 { self.remove(key) } else { self.put(key, encode(&value)) }
    }
}
