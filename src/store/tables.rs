//! The store's tables, and the totals that it keeps as rows so that they change with what they
//! count.

use crate::code::Params;
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::meta::{self, Key, Txn, View, decode, numbers};
use crate::pack::PackKey;

/// The tag of the table of counters, in which each layer has rows of its own.
pub(crate) const COUNTERS: u8 = 1;
/// More rows than any pool has disks or codes.
pub(super) const MOST_TOTALS: usize = 1 << 16;
/// The most rows of the address map that are read or removed at a time.
pub(super) const BATCH: usize = 1024;

/// Each is described as its key, and then its value.
#[derive(Clone, Copy)]
pub(super) enum Table {
    /// The tag of a [`Total`]: its value. Other layers have tags of their own here.
    Counter = COUNTERS as isize,
    /// Pack: its record.
    Pack = 4,
    /// Pack: its live bytes.
    Live = 5,
    /// Pack: nothing. It has had no live bytes at some time.
    Empty = 6,
    /// Segment, and a client's own key: a reference from format 1, which the client has yet to
    /// adopt.
    Unadopted = 7,
    /// Pack, offset: bytes of the open pack.
    Tail = 8,
    /// Segment, offset: a run of live bytes, with its references and its place.
    Run = 9,
    /// Pack, offset: a span that was moved there.
    Hosted = 10,
    /// Share that is live, room, pack: nothing. The cleaner's index.
    Liveness = 11,
    /// Shape: how many packs have it, and their bytes on each disk.
    Shape = 12,
    /// Hash of a shape, pack: nothing. The pack has that shape.
    Shaped = 13,
    /// Pack: nothing. It was sealed well short of full, and may be merged with others.
    Undersized = 14,
    /// Pack, number: where some of its frames lie in its data.
    Frames = 21,
}

impl meta::Table for Table {
    fn tag(self) -> u8 {
        self as u8
    }
}

impl Table {
    /// The key, or the start of the keys, that `pack` has in this table.
    pub(super) fn of(self, pack: PackKey) -> Key {
        Key::of(self).number(pack.0)
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Total {
    NextPack,
    /// The bytes that have at least one reference or hold. Shared bytes count once.
    Live,
    /// The part of that which has only holds.
    OnlyHeld,
    /// The bytes that compression saves of the live ones, taking those of a frame to be alike.
    Saved,
    /// The data that sealed packs have room for, dead bytes and padding included.
    Packed,
    /// The shard bytes assigned to a disk.
    Held(DiskId),
    /// The shards assigned to a disk that are missing or damaged.
    Lacking(DiskId),
    /// The packs in a code.
    Coded(Params),
    /// One, if the last audit found that the store may be wrong about which bytes are live.
    Quarantined,
    /// The packs before this key are in the index of shapes.
    Indexed,
    /// The most rows that the database is known to have had. Fewer now means that it has free pages.
    MostRows,
}

const LIVE: u8 = 4;
const HELD: u8 = 6;
const CODED: u8 = 8;
const ONLY_HELD: u8 = 19;
const SAVED: u8 = 22;

impl Total {
    pub(super) fn key(self) -> Key {
        let tag = |tag: u8| Key::of(Table::Counter).bytes(&[tag]);
        match self {
            Total::NextPack => tag(2),
            Total::Live => tag(LIVE),
            Total::OnlyHeld => tag(ONLY_HELD),
            Total::Saved => tag(SAVED),
            Total::Packed => tag(5),
            Total::Held(disk) => tag(HELD).number(disk.0),
            Total::Lacking(disk) => tag(7).number(disk.0),
            Total::Coded(code) => {
                tag(CODED).bytes(&[code.n(), code.k(), code.d(), code.mode()].map(|x| x as u8))
            }
            Total::Quarantined => tag(14),
            Total::Indexed => tag(15),
            Total::MostRows => tag(24),
        }
    }

    /// Whether the total with this tag is a sum over other rows.
    pub(super) fn is_sum(tag: u8) -> bool {
        (LIVE..=CODED).contains(&tag) || [ONLY_HELD, SAVED].contains(&tag)
    }
}

impl View {
    pub(crate) fn total(&self, total: Total) -> Result<u64> {
        self.number(&total.key())
    }

    /// What the live bytes take once compressed.
    pub(crate) fn stored_total(&self) -> Result<u64> {
        Ok(self.total(Total::Live)?.saturating_sub(self.total(Total::Saved)?))
    }

    /// Every disk that has shards assigned, member or not, with their bytes.
    pub(crate) fn holders(&self) -> Result<Vec<(DiskId, u64)>> {
        let all = Key::of(Table::Counter).bytes(&[HELD]);
        self.first(all.to(&all.past()), MOST_TOTALS, |key, value| {
            Ok((DiskId(numbers::<1>(key, 2)?[0]), decode(value)?))
        })
    }

    pub(crate) fn pack_count(&self) -> Result<u64> {
        let mut codes = self.codes()?.into_iter();
        codes.try_fold(0, |sum: u64, code| Ok(sum.saturating_add(self.total(Total::Coded(code))?)))
    }

    /// Every code that a pack is in.
    pub(crate) fn codes(&self) -> Result<Vec<Params>> {
        let all = Key::of(Table::Counter).bytes(&[CODED]);
        self.first(all.to(&all.past()), MOST_TOTALS, |key, _| {
            let [n, k, d, mode] =
                key.last_chunk::<4>().ok_or_else(|| Error::malformed("key"))?.map(usize::from);
            Params::new(n, k, d, mode).map_err(|_| Error::malformed("code"))
        })
    }
}

impl Txn {
    pub(super) fn add_to_total(&mut self, total: Total, by: i64) -> Result<()> {
        self.add(&total.key(), by).map(drop)
    }
}
