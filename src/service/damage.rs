//! Finds how far the packs fall short, and which files that leaves unreadable.

use std::collections::{BTreeMap, BTreeSet};

use super::{Health, Service};
use crate::disk::DiskId;
use crate::error::Result;
use crate::fs::{Kind, Visit};
use crate::pack::{PackKey, Shard, ShardIndex, ShardState};
use crate::store::{Losses, Total};
use crate::text::escape;

const PACKS_AT_ONCE: usize = 256;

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
}

impl Service {
    /// The members that can be read. One that was set aside for want of room still can.
    fn readable(&self) -> BTreeSet<DiskId> {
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
            *bad_shards.entry(suspect.disk).or_default() += 1;
        }
        let may_lose_data = self.upkeep.is_metadata_damaged()
            || view.codes()?.iter().any(|code| bad_shards.len() > code.n() - code.k());
        Ok(Weakness { bad_shards, may_lose_data })
    }

    /// The health, at less cost than `damage`: it walks packs only if data may be lost, and never
    /// the tree.
    pub(super) fn health(&self) -> Result<Health> {
        let weakness = self.weakness()?;
        Ok(if weakness.may_lose_data && self.first_loss()?.is_some() {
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

    /// Why some data is unreadable, if any is. It stops at the first such pack.
    pub(super) fn first_loss(&self) -> Result<Option<String>> {
        if self.upkeep.is_metadata_damaged() {
            return Ok(Some("a page of metadata is bad on every disk".into()));
        }
        let (suspects, readable) = (self.store.packs().suspects(), self.readable());
        let is_bad =
            |shard: &&Shard| shard.state != ShardState::Whole || !readable.contains(&shard.disk);
        let mut next = PackKey(0);
        loop {
            let packs = self.store.view().packs(next, PACKS_AT_ONCE)?;
            let Some(last) = packs.last() else { return Ok(None) };
            next = PackKey(last.key.0 + 1);
            for mut pack in packs {
                let own = (pack.key, ShardIndex(0))..=(pack.key, ShardIndex(u8::MAX));
                for ((_, index), suspect) in suspects.range(own) {
                    suspect.apply(&mut pack, *index);
                }
                let bad: Vec<_> = pack.shards.iter().filter(is_bad).collect();
                if pack.shards.len() - bad.len() < pack.code.k()
                    && Losses::default().add(&self.store, &pack)?
                {
                    let roster = self.pool.roster();
                    let name = |shard: &&Shard| {
                        roster
                            .record(shard.disk)
                            .map_or("a replaced disk".into(), |record| record.name())
                    };
                    let names = bad.iter().map(name).collect::<Vec<_>>().join(", ");
                    return Ok(Some(format!("their shards are lost or bad on {names}")));
                }
            }
        }
    }

    pub(super) fn damage(&self) -> Result<Damage> {
        let (view, suspects, readable) =
            (self.store.view(), self.store.packs().suspects(), self.readable());
        let codes = view.codes()?.into_iter().chain([self.pool.code()]);
        let by_design = codes.map(|code| code.n() - code.k()).min().unwrap_or(0);
        let mut losses_survived = by_design.min(self.store.in_sync().len().saturating_sub(1));
        let (mut missing, mut losses) = (BTreeMap::new(), Losses::default());
        let mut is_whole = true;
        if !suspects.is_empty() || !self.store.shards_are_whole()? {
            let (mut records, held) = (self.pool.roster().voters(), self.store.assigned_bytes());
            records.sort_by_cached_key(|&id| held(id));
            view.each_pack(|mut pack, live| {
                if live == 0 {
                    return Ok(());
                }
                for ((_, index), suspect) in
                    suspects.range((pack.key, ShardIndex(0))..=(pack.key, ShardIndex(u8::MAX)))
                {
                    suspect.apply(&mut pack, *index);
                }
                // The shards of a replaced disk count against the emptiest members that could take
                // them.
                let mut heirs = records.iter().copied().filter(|&id| !pack.is_on(id));
                let mut sound = pack.shards.len();
                for shard in pack.shards.iter().filter(|shard| {
                    shard.state != ShardState::Whole || !readable.contains(&shard.disk)
                }) {
                    let owner = Some(shard.disk)
                        .filter(|disk| records.contains(disk))
                        .or_else(|| heirs.next());
                    *missing.entry(owner.unwrap_or(shard.disk)).or_default() += 1;
                    (sound, is_whole) = (sound - 1, false);
                }
                losses_survived = losses_survived.min(sound.saturating_sub(pack.code.k()));
                if sound < pack.code.k() {
                    losses.add(&self.store, &pack)?;
                }
                Ok(())
            })?;
        }
        drop(view);
        is_whole &= self.upkeep.records_are_whole() && !self.store.is_quarantined()?;
        let metadata_damaged = self.upkeep.is_metadata_damaged();
        let files = if losses.is_empty() && !metadata_damaged {
            Vec::new()
        } else {
            self.paths_of(&losses)?
        };
        let health = match (files.is_empty() && !metadata_damaged, is_whole) {
            (false, _) => Health::Damaged,
            (true, false) => Health::Degraded,
            (true, true) => Health::Healthy,
        };
        Ok(Damage { health, losses_survived, missing, files })
    }

    /// Every name of the files that have lost data or metadata.
    fn paths_of(&self, losses: &Losses) -> Result<Vec<String>> {
        let (mut paths, check_inodes) = (Vec::new(), self.upkeep.is_metadata_damaged());
        self.fs.walk(|path, visit| {
            let is_damaged = match visit {
                Visit::Entry(ino, _) if check_inodes && self.fs.inode(ino).is_err() => true,
                Visit::Entry(ino, Kind::File) => {
                    self.fs.has_span(ino, |span| losses.touch(&self.store, span)).unwrap_or(true)
                }
                Visit::Entry(..) => false,
                Visit::Leave(_) => false,
                Visit::Failed(_) => true,
            };
            paths.extend(is_damaged.then(|| escape(path)));
            Ok(())
        })?;
        paths.sort();
        paths.dedup();
        Ok(paths)
    }
}
