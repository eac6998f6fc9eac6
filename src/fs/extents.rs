//! Which bytes of the store are where in a file.

use std::ops::Range;

use super::keys::{Part, number_in_part};
use super::{Fs, Ino, LARGEST_FILE};
use crate::error::{Error, Result};
use crate::store::{End, Key, Span, Txn, View, decode, encode};

/// About the most rows of one kind that a transaction changes.
pub(super) const BATCH: usize = 1024;

/// A run of a file's bytes that have consecutive addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Extent {
    /// Where it begins in the file.
    pub start: u64,
    pub span: Span,
}

/// As much of a range of a file as one transaction can change.
pub(super) struct Portion {
    pub range: Range<u64>,
    /// Those that overlap it, whole.
    pub extents: Vec<Extent>,
}

impl Extent {
    pub(super) fn end(&self) -> u64 {
        self.start + self.span.len as u64
    }

    /// The part that lies in `range` of the file.
    pub(super) fn clip(&self, range: Range<u64>) -> Option<Extent> {
        let (start, end) = (self.start.max(range.start), self.end().min(range.end));
        let span = || self.span.part((start - self.start) as usize, (end - start) as usize);
        (start < end).then(|| Extent { start, span: span() })
    }

    pub(super) fn parse(key: &[u8], value: &[u8]) -> Result<Extent> {
        let (start, span) = (number_in_part(key)?, decode::<Span>(value)?);
        let is_sound = start <= LARGEST_FILE && span.is_sound();
        is_sound.then_some(Extent { start, span }).ok_or_else(|| Error::malformed("extent"))
    }
}

pub(super) fn extent_key(ino: Ino, start: u64) -> Key {
    Part::Extent.of(ino).number(start)
}

impl View {
    /// Up to `limit` of the extents that start in `range`, the last first.
    pub(super) fn last_extents(
        &self,
        ino: Ino,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Extent>> {
        self.last_rows(
            ino,
            extent_key(ino, range.start).to(&extent_key(ino, range.end)),
            limit,
            Extent::parse,
        )
    }

    /// Up to `limit` of the extents that overlap `range`, whole and in order.
    pub(super) fn extents(&self, ino: Ino, range: Range<u64>, limit: usize) -> Result<Vec<Extent>> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        self.extents_after(self.last_extents(ino, 0..range.start + 1, 1)?.pop(), ino, range, limit)
    }

    /// As `extents`, given the last one that starts no later than `range` does.
    pub(super) fn extents_after(
        &self,
        first: Option<Extent>,
        ino: Ino,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Extent>> {
        let mut found = Vec::from_iter(first.filter(|extent| extent.end() > range.start));
        let from = found.first().map_or(range.start, Extent::end);
        let rest = limit.saturating_sub(found.len());
        found.extend(self.first_rows(
            ino,
            extent_key(ino, from).to(&extent_key(ino, range.end)),
            rest,
            Extent::parse,
        )?);
        Ok(found)
    }

    pub(super) fn extent_at(&self, ino: Ino, start: u64) -> Result<Option<Extent>> {
        let key = extent_key(ino, start);
        self.row(ino, &key, |value| Extent::parse(&key, value))
    }

    /// The portion at one end of `range`. It ends at a batch of extents, or sooner if they are
    /// shared in so many pieces that the store would have to change a batch of rows.
    pub(super) fn portion(&self, ino: Ino, range: Range<u64>, end: End) -> Result<Portion> {
        let mut extents = self.extents(ino, range.clone(), BATCH)?;
        if end == End::Back && extents.len() == BATCH {
            extents = self.last_extents(ino, 0..range.end, BATCH)?;
        } else if end == End::Back {
            extents.reverse();
        }
        self.portion_of(extents.into_iter().map(Ok), range, end)
    }

    /// Takes from `found`, which begin at that `end`, only as many extents as the portion has.
    fn portion_of(
        &self,
        found: impl Iterator<Item = Result<Extent>>,
        range: Range<u64>,
        end: End,
    ) -> Result<Portion> {
        let (mut extents, mut budget) = (Vec::new(), BATCH);
        for whole in found {
            let whole = whole?;
            extents.push(whole);
            let Some(extent) = whole.clip(range.clone()) else { continue };
            let (bytes, rows) = self.reach(extent.span, end, budget)?;
            budget -= rows;
            if budget == 0 {
                let range = match end {
                    End::Front => range.start..extent.start + bytes as u64,
                    End::Back => extent.end() - bytes as u64..range.end,
                };
                return Ok(Portion { range, extents });
            }
        }
        Ok(Portion { range, extents })
    }
}

impl Fs {
    /// The portion at the front of `range`, in a file of any tree. Finding a snapshot's extent passes
    /// all that were written over it since, so none is sought before it is needed, or twice.
    pub(super) fn front_portion(
        &self,
        view: &View,
        ino: Ino,
        range: Range<u64>,
    ) -> Result<Portion> {
        if ino.is_live() {
            return view.portion(ino, range, End::Front);
        }
        let mut rest = range.clone();
        let next = || {
            let found = self.extents(view, ino, rest.clone(), 1).map(|mut found| found.pop());
            Some(found.transpose()?.inspect(|extent| rest.start = extent.end()))
        };
        view.portion_of(std::iter::from_fn(next), range, End::Front)
    }
}

impl Txn {
    /// Adds an extent where the file has a hole, joining it to the one before if it follows on. Says
    /// whether it did. The caller has counted its reference.
    pub(super) fn add_extent(&mut self, ino: Ino, extent: Extent) -> Result<bool> {
        let before = self.extent_leading_to(ino, &extent)?;
        match before {
            Some(before) => self.lengthen(ino, before, extent.span.len)?,
            None => self.set_extent(ino, extent)?,
        }
        Ok(before.is_some())
    }

    /// Makes one extent of those that meet at `offset`, if the second follows on from the first.
    pub(super) fn join_extents_at(&mut self, ino: Ino, offset: u64) -> Result<()> {
        if let Some(after) = self.extent_at(ino, offset)?
            && let Some(before) = self.extent_leading_to(ino, &after)?
        {
            self.migrate_extent(ino, &after)?;
            self.remove_row(ino, &extent_key(ino, offset))?;
            self.lengthen(ino, before, after.span.len)?;
        }
        Ok(())
    }

    fn extent_leading_to(&self, ino: Ino, next: &Extent) -> Result<Option<Extent>> {
        let leads = |before: &Extent| before.end() == next.start && next.span.follows(&before.span);
        Ok(self.last_extents(ino, 0..next.start, 1)?.pop().filter(leads))
    }

    fn lengthen(&mut self, ino: Ino, extent: Extent, by: usize) -> Result<()> {
        self.migrate_extent(ino, &extent)?;
        self.set_extent(ino, Extent { span: extent.span.part(0, extent.span.len + by), ..extent })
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
            self.migrate_extent(ino, extent)?;
            match extent.clip(0..range.start) {
                Some(left) => self.set_extent(ino, left)?,
                None => self.remove_row(ino, &extent_key(ino, extent.start))?,
            }
            if let Some(right) = extent.clip(range.end..u64::MAX) {
                self.set_extent(ino, right)?;
            }
            // Only now, since a snapshot may have had to put a hold on it.
            self.release(gone.span)?;
            removed += gone.span.len as u64;
        }
        Ok(removed)
    }

    fn set_extent(&mut self, ino: Ino, extent: Extent) -> Result<()> {
        self.put_row(ino, &extent_key(ino, extent.start), encode(&extent.span))
    }
}
