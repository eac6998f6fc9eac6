//! Where the bytes of files lie in packs, and the index that leads back from packs to files.

use std::ops::Range;

use super::counters::Counter;
use super::keys::{Key, Part, Table, decode, encode, number_in_part, numbers};
use super::{Ino, LARGEST_FILE};
use crate::error::{Error, Result};
use crate::meta::{Txn, View};
use crate::pack::{LARGEST_PACK, PackKey};

/// The most extents that one transaction removes or moves.
pub(super) const BATCH: usize = 1024;

/// A run of a file's bytes that lie together in a pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    /// Where it begins in the file.
    pub start: u64,
    pub len: usize,
    pub pack: PackKey,
    /// Where it begins in the pack.
    pub offset: usize,
}

impl Extent {
    pub(super) fn end(&self) -> u64 {
        self.start + self.len as u64
    }

    pub(crate) fn in_pack(&self) -> Range<usize> {
        self.offset..self.offset + self.len
    }

    /// The part that lies in `range` of the file.
    pub(super) fn clip(&self, range: Range<u64>) -> Option<Extent> {
        let (start, end) = (self.start.max(range.start), self.end().min(range.end));
        (start < end).then(|| Extent {
            start,
            len: (end - start) as usize,
            pack: self.pack,
            offset: self.offset + (start - self.start) as usize,
        })
    }

    pub(super) fn parse(key: &[u8], value: &[u8]) -> Result<Extent> {
        let (start, (pack, offset, len)) =
            (number_in_part(key)?, decode::<(PackKey, usize, usize)>(value)?);
        let sound = start <= LARGEST_FILE && len > 0 && offset.saturating_add(len) <= LARGEST_PACK;
        sound
            .then_some(Extent { start, len, pack, offset })
            .ok_or_else(|| Error::malformed("extent"))
    }
}

fn extent_key(ino: Ino, start: u64) -> Key {
    Key::part(ino, Part::Extent).number(start)
}

fn owner_key(pack: PackKey, ino: Ino, start: u64) -> Key {
    Key::of(Table::Owner).number(pack.0).number(ino.0).number(start)
}

impl View {
    /// Up to `limit` of the extents that start before `end`, the last first.
    pub(super) fn extents_before(&self, ino: Ino, end: u64, limit: usize) -> Result<Vec<Extent>> {
        self.last(extent_key(ino, 0).to(&extent_key(ino, end)), limit, Extent::parse)
    }

    /// Up to `limit` of the extents that overlap `range`, whole and in order.
    pub(super) fn extents(&self, ino: Ino, range: Range<u64>, limit: usize) -> Result<Vec<Extent>> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let mut found = self.extents_before(ino, range.start + 1, 1)?;
        found.retain(|extent| extent.end() > range.start);
        let from = found.first().map_or(range.start, Extent::end);
        let rest = limit.saturating_sub(found.len());
        found.extend(self.first(
            extent_key(ino, from).to(&extent_key(ino, range.end)),
            rest,
            Extent::parse,
        )?);
        Ok(found)
    }

    /// A batch of the extents in `pack`, from the one after `after`.
    pub(crate) fn owners(
        &self,
        pack: PackKey,
        after: Option<(Ino, u64)>,
    ) -> Result<Vec<(Ino, Extent)>> {
        let all = Key::of(Table::Owner).number(pack.0);
        let from =
            after.map_or_else(|| all.clone(), |(ino, start)| owner_key(pack, ino, start).past());
        self.first(from.to(&all.past()), BATCH, |key, _| {
            let (ino, start) = numbers(key, 1).map(|[_, ino, start]| (Ino(ino), start))?;
            Ok((
                ino,
                self.extent_at(ino, start)?.ok_or_else(|| Error::malformed("index of extents"))?,
            ))
        })
    }

    pub(super) fn extent_at(&self, ino: Ino, start: u64) -> Result<Option<Extent>> {
        let key = extent_key(ino, start);
        self.get(&key, |value| Extent::parse(&key, value))
    }

    /// Whether the count of live bytes and the index of extents agree that nothing names `pack`.
    pub(crate) fn is_unused(&self, pack: PackKey) -> Result<bool> {
        let all = Key::of(Table::Owner).number(pack.0);
        Ok(self.live_bytes(pack)? == 0
            && self.first(all.to(&all.past()), 1, |_, _| Ok(()))?.is_empty())
    }

    /// The bytes of `pack` that extents name.
    pub(crate) fn live_bytes(&self, pack: PackKey) -> Result<u64> {
        self.number(&Key::of(Table::Live).number(pack.0))
    }
}

impl Txn {
    /// Adds an extent where the file has a hole, joining it to the one before if it follows on.
    pub(super) fn add_extent(&mut self, ino: Ino, extent: Extent) -> Result<()> {
        let follows = |before: &Extent| {
            (before.end(), before.pack, before.in_pack().end)
                == (extent.start, extent.pack, extent.offset)
        };
        match self.extents_before(ino, extent.start, 1)?.pop().filter(follows) {
            Some(before) => self.set_extent(ino, Extent { len: before.len + extent.len, ..before }),
            None => {
                self.set_extent(ino, extent);
                self.put_beside(&owner_key(extent.pack, ino, extent.start), Vec::new());
            }
        }
        self.count_live(extent.pack, extent.len as i64)
    }

    /// Removes `range` of the file from these of its extents. Returns the bytes removed.
    pub(super) fn cut_extents(
        &mut self,
        ino: Ino,
        extents: &[Extent],
        range: Range<u64>,
    ) -> Result<u64> {
        let mut removed = 0;
        for extent in extents {
            let Some(gone) = extent.clip(range.clone()) else { continue };
            if let Some(left) = extent.clip(0..range.start) {
                self.set_extent(ino, left);
            } else {
                self.remove(&extent_key(ino, extent.start));
                self.remove(&owner_key(extent.pack, ino, extent.start));
            }
            if let Some(right) = extent.clip(range.end..u64::MAX) {
                self.set_extent(ino, right);
                self.put(&owner_key(right.pack, ino, right.start), Vec::new());
            }
            self.count_live(extent.pack, -(gone.len as i64))?;
            removed += gone.len as u64;
        }
        Ok(removed)
    }

    fn set_extent(&mut self, ino: Ino, extent: Extent) {
        let key = extent_key(ino, extent.start);
        let value = encode(&(extent.pack, extent.offset, extent.len));
        // The first follows the inode's attributes.
        if extent.start == 0 { self.put_beside(&key, value) } else { self.put(&key, value) }
    }

    /// Counts the extents of a pack whose count has wrongly fallen to zero.
    pub(super) fn recount(&mut self, pack: PackKey) -> Result<()> {
        let mut after = None;
        while let owners @ [.., (ino, last)] = &self.owners(pack, after)?[..] {
            self.count_live(pack, owners.iter().map(|(_, extent)| extent.len as i64).sum())?;
            after = Some((*ino, last.start));
        }
        Ok(())
    }

    fn count_live(&mut self, pack: PackKey, by: i64) -> Result<()> {
        if self.add(&Key::of(Table::Live).number(pack.0), by)? == 0 {
            self.put(&Key::of(Table::Empty).number(pack.0), Vec::new());
        }
        self.count(Counter::Live, by).map(drop)
    }
}
