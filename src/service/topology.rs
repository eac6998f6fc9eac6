//! Reports what the sizes and places of the disks mean: room that is stranded, the failure domains that the
//! pool can lose, and the state of the cache.

use std::collections::BTreeSet;

use super::{CacheState, CacheStatus, DomainStatus, Service};
use crate::disk::DiskId;
use crate::error::Result;
use crate::meta::CacheCondition;
use crate::pool::{Room, Widths};
use crate::text::{escape, size};

/// Stranded room gets a note once it is this part of all room.
const WORTH_A_NOTE: u64 = 10;

impl Service {
    /// The bytes on the disks that no pack can use, and a note if they are many.
    pub(super) fn stranded(&self) -> (u64, Option<String>) {
        let (roster, held, mut rooms) = (self.pool.roster(), self.store.held(), self.store.rooms());
        rooms.retain(|room| !room.leaving);
        let (widths, available) =
            (roster.widths(), Vec::from_iter(rooms.iter().map(Room::available)));
        let sum = |each: &mut dyn Iterator<Item = u64>| each.fold(0, u64::saturating_add);
        let each = widths.fill(available.clone()).stranded;
        let stranded = sum(&mut each.iter().copied());
        let all = sum(&mut rooms.iter().flat_map(|room| [room.available(), held(room.id)]));
        if stranded <= all / WORTH_A_NOTE {
            return (stranded, None);
        }
        let large = rooms.iter().zip(&each).filter(|(_, bytes)| **bytes > stranded / 64);
        let names = large.filter_map(|(room, _)| Some(roster.record(room.id)?.name()));
        let gain = |widths: Widths, more: Option<u64>| {
            let with = widths.capacity(available.iter().copied().chain(more).collect());
            with.saturating_sub(roster.widths().capacity(available.clone()))
        };
        let (narrowest, largest) = (Widths::new(widths.code, 0), each.iter().copied().max());
        let (by_narrowing, by_adding) = (gain(narrowest, None), gain(widths, largest));
        let remedy = if by_narrowing > stranded / 64 {
            let (min_n, gain) = (narrowest.min_n, size(by_narrowing));
            format!(
                "`min_n = {min_n}` under [code] and `cascadefs reshape` would give {gain} more for files"
            )
        } else if by_adding > stranded / 64 {
            let (disk, gain) = (size(largest.unwrap_or(0)), size(by_adding));
            format!("one more disk of {disk} would give {gain} more for files")
        } else {
            "more disks of that size would put it to use".into()
        };
        let note = format!(
            "{} on {} is stranded, since each pack needs room on {} disks; {remedy}",
            size(stranded),
            Vec::from_iter(names).join(", "),
            widths.min_n,
        );
        (stranded, Some(note))
    }

    /// How many more disks can be lost before the pool cannot be written, unless it cannot be already.
    pub(super) fn quorum_margin(&self) -> Option<usize> {
        let voters = if self.store.is_writing() {
            self.store.in_sync().len()
        } else {
            self.readable().len()
        };
        voters.checked_sub(self.pool.with_roster(|roster| roster.quorum()))
    }

    pub(super) fn domains(&self) -> Result<Vec<DomainStatus>> {
        let domains = self.pool.domains();
        if domains.is_empty() {
            return Ok(Vec::new());
        }
        let (roster, readable, in_sync) =
            (self.pool.roster(), self.readable(), self.store.in_sync());
        let without = |disks: &[DiskId]| -> BTreeSet<_> {
            readable.iter().copied().filter(|disk| !disks.contains(disk)).collect()
        };
        let mut left = Vec::from_iter(domains.iter().map(|(_, disks)| (without(disks), true)));
        self.store.view().census(&self.store.packs().suspects(), |shape, _| {
            for (rest, is_readable) in &mut left {
                *is_readable &= shape.margin(|disk| rest.contains(&disk)) >= 0;
            }
        })?;
        let report = |((name, disks), (rest, is_readable)): ((_, Vec<_>), (BTreeSet<_>, bool))| {
            let opens = rest.len() >= roster.code.k() && in_sync.iter().any(|it| rest.contains(it));
            DomainStatus {
                name,
                disks: disks.iter().filter_map(|&id| Some(roster.record(id)?.name())).collect(),
                data_survives: is_readable && opens,
                quorum_survives: opens && rest.len() >= roster.quorum(),
            }
        };
        Ok(domains.into_iter().zip(left).map(report).collect())
    }

    pub(super) fn cache_status(&self) -> Option<CacheStatus> {
        let cache = self.store.cache()?;
        let (state, detail) = match cache.condition() {
            CacheCondition::Complete => (CacheState::Complete, None),
            CacheCondition::Filling => (CacheState::Filling, None),
            CacheCondition::Full => (CacheState::Full, None),
            CacheCondition::Failed(why) => (CacheState::Failed, Some(why)),
        };
        Some(CacheStatus { path: escape(cache.path()), state, detail })
    }
}
