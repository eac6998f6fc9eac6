//! The index of packs by shape, from which status and repair learn what is weak without a walk.
//!
//! A pack's shape is how many shards it needs, and the disk and state of each that it has. Packs of
//! one shape survive the same losses and need the same repair, whichever disks are present, and a
//! pool has few shapes however many packs it has. One table counts the packs of each shape, and
//! another lists them. Both change in the transaction that changes a pack's record.
//!
//! A pool from an earlier release has neither. They are built in the order of the packs' keys, and
//! `Total::Indexed` says how far. That bound only rises while a commit is under way, so a cut is
//! never given a row of the index that the live state does not write as well.

use std::collections::BTreeMap;

use twox_hash::XxHash3_64;

use super::tables::{BATCH, Table, Total};
use super::{MaintenanceLock, StoreAdmin};
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::meta::{Key, Txn, View, decode, encode, numbers};
use crate::pack::{Pack, PackKey, ShardState};

/// The value of `Total::Indexed` once every pack is in the index. No pack has this key.
pub(super) const ALL_INDEXED: u64 = u64::MAX;
/// A disk's id, and the state of the shard on it.
const SHARD_BYTES: usize = 9;
const STATES: [ShardState; 3] = [ShardState::Whole, ShardState::Missing, ShardState::Damaged];

/// It is kept as it stands in a key: k, and then the shards in the order of their disks.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Shape(Vec<u8>);

/// The packs of one shape.
#[derive(Clone, Copy, Default)]
pub(crate) struct ShapeCount {
    pub packs: u64,
    /// The bytes that they have on each of their disks.
    pub shard_bytes: u64,
}

impl Shape {
    pub(crate) fn of(pack: &Pack) -> Shape {
        let mut shards: Vec<_> =
            pack.shards.iter().map(|shard| (shard.disk, shard.state as u8)).collect();
        shards.sort_unstable();
        let shards = shards
            .into_iter()
            .flat_map(|(disk, state)| disk.0.to_be_bytes().into_iter().chain([state]));
        Shape([pack.code.k() as u8].into_iter().chain(shards).collect())
    }

    pub(crate) fn k(&self) -> usize {
        self.0[0].into()
    }

    pub(crate) fn shards(&self) -> impl Iterator<Item = (DiskId, ShardState)> {
        self.0[1..].as_chunks::<SHARD_BYTES>().0.iter().map(|&[disk @ .., state]| {
            (DiskId(u64::from_be_bytes(disk)), STATES[usize::from(state)])
        })
    }

    pub(crate) fn is_on(&self, disk: DiskId) -> bool {
        self.shards().any(|(own, _)| own == disk)
    }

    /// How many more shards such a pack can lose, if only the disks that are `at_hand` count.
    pub(crate) fn margin(&self, at_hand: impl Fn(DiskId) -> bool) -> isize {
        let sound =
            self.shards().filter(|&(disk, state)| state == ShardState::Whole && at_hand(disk));
        sound.count() as isize - self.k() as isize
    }

    pub(crate) fn digest(&self) -> u64 {
        XxHash3_64::oneshot(&self.0)
    }

    fn count_key(&self) -> Key {
        Key::of(Table::Shape).bytes(&self.0)
    }

    /// The start of the keys that list its packs. Two shapes could share it, so a caller judges
    /// each pack that it finds there by the pack's own record.
    fn list_key(&self) -> Key {
        Key::of(Table::Shaped).number(self.digest())
    }

    pub(super) fn entry_key(&self, pack: PackKey) -> Key {
        self.list_key().number(pack.0)
    }
}

pub(super) fn parse_shape(key: &[u8], value: &[u8]) -> Result<(Shape, ShapeCount)> {
    let (shards, rest) = key.get(2..).unwrap_or_default().as_chunks::<SHARD_BYTES>();
    let is_sound = (1..=256).contains(&shards.len())
        && rest.is_empty()
        && shards.iter().all(|&[.., state]| usize::from(state) < STATES.len());
    if !is_sound {
        return Err(Error::malformed("shape of a pack"));
    }
    Ok((Shape(key[1..].to_vec()), parse_count(value)?))
}

fn parse_count(value: &[u8]) -> Result<ShapeCount> {
    decode(value).map(|(packs, shard_bytes)| ShapeCount { packs, shard_bytes })
}

impl View {
    /// The packs before this key are in the index.
    pub(crate) fn indexed_until(&self) -> Result<PackKey> {
        self.total(Total::Indexed).map(PackKey)
    }

    pub(crate) fn is_all_indexed(&self) -> Result<bool> {
        Ok(self.total(Total::Indexed)? == ALL_INDEXED)
    }

    /// Calls `visit` with each shape that an indexed pack has.
    pub(crate) fn each_shape(&self, mut visit: impl FnMut(Shape, ShapeCount)) -> Result<()> {
        // Any rows are then those of an index that was discarded.
        if self.indexed_until()? == PackKey(0) {
            return Ok(());
        }
        let all = Key::of(Table::Shape);
        let visit = |key: &[u8], value: &[u8]| {
            parse_shape(key, value).map(|(shape, count)| visit(shape, count))
        };
        self.first(all.to(&all.past()), usize::MAX, visit).map(drop)
    }

    /// Up to `limit` of the indexed packs of `shape`, in order, from `from` on.
    pub(crate) fn packs_of_shape(
        &self,
        shape: &Shape,
        from: PackKey,
        limit: usize,
    ) -> Result<Vec<PackKey>> {
        let (start, end) = (shape.entry_key(from), shape.entry_key(PackKey(ALL_INDEXED)));
        self.first(start.to(&end), limit, |key, _| numbers(key, 1).map(|[_, pack]| PackKey(pack)))
    }

    /// Whether a finished index disagrees with the totals of the disks, which are kept apart from
    /// it. One of the two is then wrong.
    pub(super) fn is_index_in_doubt(&self) -> Result<bool> {
        if !self.is_all_indexed()? {
            return Ok(false);
        }
        let mut unexplained = BTreeMap::new();
        for (disk, held) in self.holders()? {
            unexplained.insert(disk, (held, self.total(Total::Lacking(disk))?));
        }
        let mut has_stranger = false;
        let read = self.each_shape(|shape, count| {
            for (disk, state) in shape.shards() {
                let Some((held, lacking)) = unexplained.get_mut(&disk) else {
                    has_stranger = true;
                    continue;
                };
                *held = held.wrapping_sub(count.shard_bytes);
                *lacking =
                    lacking.wrapping_sub(if state == ShardState::Whole { 0 } else { count.packs });
            }
        });
        match read {
            Err(Error::Corrupt(_)) => Ok(true),
            read => read.map(|()| has_stranger || unexplained.values().any(|rest| *rest != (0, 0))),
        }
    }
}

impl Txn {
    /// Enters a pack in the index, or with a `sign` of -1 takes it out, if the index has come as
    /// far as that pack.
    pub(super) fn index_shape(&mut self, pack: &Pack, sign: i64) -> Result<()> {
        if pack.key >= self.indexed_until()? {
            return Ok(());
        }
        let shape = Shape::of(pack);
        let (count_key, entry_key) = (shape.count_key(), shape.entry_key(pack.key));
        // A wrong count must not stop the commit of data. The audit finds it, and has it rebuilt.
        let old = self.get(&count_key, |value| Ok(parse_count(value).unwrap_or_default()))?;
        let old = old.unwrap_or_default();
        let shard_bytes = old.shard_bytes.saturating_add_signed(sign * pack.shard_bytes() as i64);
        match old.packs.saturating_add_signed(sign) {
            0 => self.remove(&count_key),
            packs => self.put(&count_key, encode(&(packs, shard_bytes))),
        }
        if sign > 0 {
            self.put(&entry_key, Vec::new());
        } else {
            self.remove(&entry_key);
        }
        Ok(())
    }

    /// Adds up to `limit` more packs to an unfinished index.
    pub(super) fn extend_index(&mut self, limit: usize) -> Result<()> {
        let from = self.indexed_until()?;
        if from == PackKey(0) {
            for table in [Table::Shape, Table::Shaped] {
                if !self.remove_under(&Key::of(table), limit)? {
                    return Ok(());
                }
            }
        }
        let packs = self.packs(from, limit)?;
        let until = packs.get(limit - 1).map_or(ALL_INDEXED, |last| last.key.0 + 1);
        self.set_number(&Total::Indexed.key(), until);
        packs.iter().try_for_each(|pack| self.index_shape(pack, 1))
    }
}

impl StoreAdmin {
    /// Takes a step towards an index of every pack. False if there is one.
    pub(crate) fn build_index(&self, _: &MaintenanceLock<'_>) -> Result<bool> {
        let from = self.view().indexed_until()?;
        if from.0 == ALL_INDEXED {
            return Ok(false);
        }
        // This fills the cache, so that writers need not wait for the disks below.
        self.view().packs(from, BATCH)?;
        self.change_for_upkeep(|txn| txn.extend_index(BATCH)).map(|()| true)
    }

    /// Has the index built again if it disagrees with the totals, and says whether it does.
    pub(crate) fn discard_index_if_in_doubt(&self) -> Result<bool> {
        let is_in_doubt = self.view().is_index_in_doubt()?;
        if is_in_doubt { self.discard_index().map(|()| true) } else { Ok(false) }
    }

    pub(crate) fn discard_index(&self) -> Result<()> {
        log::warn!("the index of packs is in doubt, and will be built again");
        self.check_quorum()?;
        // The bound must not fall between a cut and the sealing of its packs.
        let _commit = self.meta.commit();
        let mut writer = self.meta.writer();
        let mut txn = writer.begin();
        txn.set_number(&Total::Indexed.key(), 0);
        writer.apply(txn);
        Ok(())
    }
}
