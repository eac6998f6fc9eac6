//! Finds how far the packs fall short, and which files that leaves unreadable.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use super::damaged_files::{Loss, WeakPacks};
use super::{Health, Service};
use crate::disk::DiskId;
use crate::error::Result;
use crate::pack::ShardState;
use crate::store::Total;
use crate::upkeep::{Coverage, Effort};

/// What the totals say of the shards, without a look at any pack.
#[derive(PartialEq, Eq)]
pub(super) struct Weakness {
    /// The disks that are lost or have bad shards, each with the number known to be bad.
    pub bad_shards: BTreeMap<DiskId, u64>,
    /// Whether they are more than some code can bear. If not, every file is readable.
    pub may_lose_data: bool,
}

pub(super) struct Damage {
    pub health: Health,
    pub losses_survived: usize,
    /// For each member, the shards that it should hold and does not.
    pub missing: BTreeMap<DiskId, u64>,
    pub files: Vec<String>,
    /// Whether `files` is known to have all the damaged files, and no others.
    pub is_complete: bool,
}

/// How the packs that hold live data stand.
pub(super) struct Shortfall {
    /// The fewest shards that any of them can still lose, if one lacks any.
    least_margin: Option<usize>,
    /// As in [`Damage`].
    missing: BTreeMap<DiskId, u64>,
    pub weak: WeakPacks,
}

impl Service {
    /// The members that can be read. One that was set aside for want of room still can.
    pub(super) fn readable(&self) -> BTreeSet<DiskId> {
        self.pool.roster().voters().into_iter().filter(|&id| !self.is_lost(id)).collect()
    }

    /// Whether the member is absent or has failed. It has not if it is only full, or if this
    /// process has stopped writing to it because another has begun.
    pub(super) fn is_lost(&self, id: DiskId) -> bool {
        self.pool.disk(id).is_none_or(|member| {
            member.fault().is_some()
                && self.pool.lack_of_room(&member).is_none()
                && self.store.superseded().is_none()
        })
    }

    pub(super) fn weakness(&self) -> Result<Weakness> {
        let (view, readable) = (self.store.view(), self.readable());
        let mut bad_shards = BTreeMap::new();
        for (disk, _) in view.holders()? {
            let lacking = view.total(Total::Lacking(disk))?;
            if lacking > 0 || !readable.contains(&disk) {
                bad_shards.insert(disk, lacking);
            }
        }
        for suspect in self.store.packs().suspects().values() {
            let bad = bad_shards.entry(suspect.disk).or_default();
            *bad = bad.saturating_add(1);
        }
        let may_lose_data = self.upkeep.is_metadata_damaged()
            || view.codes()?.iter().any(|code| bad_shards.len() > code.n() - code.k());
        Ok(Weakness { bad_shards, may_lose_data })
    }

    /// The health, at less cost than `damage`: it looks at packs only if data may be lost, and
    /// never at the tree.
    pub(super) fn health(&self) -> Result<Health> {
        let weakness = self.weakness()?;
        Ok(if weakness.may_lose_data && matches!(self.first_loss()?, Loss::Found(_)) {
            Health::Damaged
        } else if weakness.bad_shards.is_empty()
            && self.upkeep.records_are_whole()
            && !self.store.is_quarantined()?
        {
            Health::Healthy
        } else {
            Health::Degraded
        })
    }

    pub(super) fn shortfall(&self) -> Result<Shortfall> {
        let (suspects, readable) = (self.store.packs().suspects(), self.readable());
        let (mut least_margin, mut missing) = (None::<usize>, BTreeMap::<DiskId, u64>::new());
        let mut weak = WeakPacks::default();
        if suspects.is_empty() && self.store.shards_are_whole()? {
            return Ok(Shortfall { least_margin, missing, weak });
        }
        let (mut members, held) = (self.pool.roster().voters(), self.store.held());
        members.sort_by_cached_key(|&id| held(id));
        let (view, mut hasher) = (self.store.view(), DefaultHasher::new());
        view.census(&suspects, |shape, group| {
            // The shards of a replaced disk count against the emptiest members that could take
            // them.
            let mut heirs = members.iter().copied().filter(|&id| !shape.is_on(id));
            let margin = shape.margin(|disk| readable.contains(&disk));
            for (disk, state) in shape.shards() {
                if state != ShardState::Whole || !readable.contains(&disk) {
                    let owner = if members.contains(&disk) { Some(disk) } else { heirs.next() };
                    let count = missing.entry(owner.unwrap_or(disk)).or_default();
                    *count = count.saturating_add(group.packs());
                    let margin = margin.max(0) as usize;
                    least_margin = Some(least_margin.map_or(margin, |least| least.min(margin)));
                }
            }
            if margin < 0 {
                (shape, group).hash(&mut hasher);
                weak.add(shape, group);
            }
        })?;
        readable.iter().for_each(|disk| disk.0.hash(&mut hasher));
        weak.fingerprint = hasher.finish();
        // From the same view, so that a pack which changes its shape meanwhile is not missed.
        weak.look_up(&view)?;
        Ok(Shortfall { least_margin, missing, weak })
    }

    pub(super) fn damage(&self, effort: Effort) -> Result<Damage> {
        let codes = self.store.view().codes()?.into_iter().chain([self.pool.code()]);
        let by_design = codes.map(|code| code.n() - code.k()).min().unwrap_or(0);
        let by_mirrors = self.store.in_sync().len().saturating_sub(1);
        let Shortfall { least_margin, missing, weak } = self.shortfall()?;
        let losses_survived = by_design.min(by_mirrors).min(least_margin.unwrap_or(usize::MAX));
        let is_whole = missing.is_empty()
            && self.upkeep.records_are_whole()
            && !self.store.is_quarantined()?;
        let found = self.find_damaged_files(weak, effort)?;
        // Data that is lost may belong to a deleted file, but only a whole search can show that.
        let is_damaged = self.upkeep.is_metadata_damaged()
            || !found.paths.is_empty()
            || (found.has_loss && !found.is_complete);
        let health = match (is_damaged, is_whole) {
            (true, _) => Health::Damaged,
            (false, false) => Health::Degraded,
            (false, true) => Health::Healthy,
        };
        // Packs outside a sample may have lost as much as those in it.
        let may_be_more = match self.upkeep.coverage() {
            Coverage::Whole | Coverage::Sample => false,
            Coverage::SampleWithAbsences => self.weakness()?.may_lose_data,
            Coverage::Overflow => true,
        };
        let is_complete = found.is_complete && !may_be_more;
        Ok(Damage { health, losses_survived, missing, files: found.paths, is_complete })
    }
}
