//! Finds how far the packs fall short, and which files that leaves unreadable.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::{Health, Service};
use crate::disk::DiskId;
use crate::error::Result;
use crate::fs::{Counter, Ino, Visit};
use crate::pack::{Pack, ShardIndex, ShardState};
use crate::text::escape;

pub(super) struct Damage {
    pub health: Health,
    pub losses_survived: usize,
    /// For each member, the shards that it should hold and does not.
    pub missing: BTreeMap<DiskId, u64>,
    pub files: Vec<String>,
}

impl Service {
    /// The members that are at hand and working.
    pub(super) fn working(&self) -> BTreeSet<DiskId> {
        self.fs
            .pool
            .members()
            .iter()
            .filter(|member| member.fault().is_none())
            .map(|member| member.id())
            .collect()
    }

    pub(super) fn mirrors_are_whole(&self) -> bool {
        let (in_sync, working) = (self.fs.meta.in_sync(), self.working());
        let is_whole = |id| in_sync.contains(id) && working.contains(id);
        self.fs.pool.roster().seats.iter().all(|seat| seat.leaving || is_whole(&seat.id))
    }

    /// By the totals alone, so that it wakes no disk.
    pub(super) fn shards_are_whole(&self) -> Result<bool> {
        let (view, working) = (self.fs.meta.view(), self.working());
        for (disk, _) in view.holders()? {
            if !working.contains(&disk) || view.counter(Counter::Lacking(disk))? > 0 {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether the pool has its full redundancy, as far as is recorded.
    pub(crate) fn is_whole(&self) -> Result<bool> {
        Ok(self.shards_are_whole()? && self.records_are_whole())
    }

    /// Whether every mirror is in sync and knows of every repair. Ask after looking at the shards,
    /// or a repair could fall between the two.
    fn records_are_whole(&self) -> bool {
        self.mirrors_are_whole() && !self.unsaved_repairs.load(SeqCst)
    }

    pub(super) fn health(&self) -> Result<Health> {
        Ok(self.damage()?.health)
    }

    pub(super) fn damage(&self) -> Result<Damage> {
        let (view, suspects, working) =
            (self.fs.meta.view(), self.fs.packs.suspects(), self.working());
        let codes = view.codes()?.into_iter().chain([self.fs.pool.code()]);
        let by_design = codes.map(|code| code.n() - code.k()).min().unwrap_or(0);
        let mut losses_survived = by_design.min(self.fs.meta.in_sync().len().saturating_sub(1));
        let (mut missing, mut inodes) = (BTreeMap::new(), BTreeSet::new());
        let mut is_whole = true;
        if !suspects.is_empty() || !self.shards_are_whole()? {
            let (mut seats, held) = (self.fs.pool.roster().voters(), self.fs.held());
            seats.sort_by_cached_key(|&id| held(id));
            view.each_pack(|mut pack, live| {
                if live == 0 {
                    return Ok(());
                }
                for ((_, index), suspect) in
                    suspects.range((pack.key, ShardIndex(0))..=(pack.key, ShardIndex(u8::MAX)))
                {
                    suspect.apply(&mut pack, *index);
                }
                // The shards of a replaced disk count against the emptiest members that could take them.
                let mut heirs = seats.iter().copied().filter(|&id| !pack.is_on(id));
                let mut sound = pack.shards.len();
                for shard in pack.shards.iter().filter(|shard| {
                    shard.state != ShardState::Whole || !working.contains(&shard.disk)
                }) {
                    let owner = Some(shard.disk)
                        .filter(|disk| seats.contains(disk))
                        .or_else(|| heirs.next());
                    *missing.entry(owner.unwrap_or(shard.disk)).or_default() += 1;
                    (sound, is_whole) = (sound - 1, false);
                }
                losses_survived = losses_survived.min(sound.saturating_sub(pack.code.k()));
                if sound < pack.code.k() {
                    self.find_unreadable(&pack, &mut inodes)
                } else {
                    Ok(())
                }
            })?;
        }
        drop(view);
        is_whole &= self.records_are_whole();
        let metadata_damaged = self.metadata_damaged.load(Relaxed);
        let files = if inodes.is_empty() && !metadata_damaged {
            Vec::new()
        } else {
            self.paths_of(&inodes)?
        };
        let health = match (files.is_empty() && !metadata_damaged, is_whole) {
            (false, _) => Health::Damaged,
            (true, false) => Health::Degraded,
            (true, true) => Health::Healthy,
        };
        Ok(Damage { health, losses_survived, missing, files })
    }

    /// Adds the inodes that have an unreadable extent in `pack`. Only a read can tell what a damaged
    /// shard still gives.
    fn find_unreadable(&self, pack: &Pack, inodes: &mut BTreeSet<Ino>) -> Result<()> {
        let packs = &self.fs.packs;
        let must_try = pack.shards.iter().any(|shard| shard.state == ShardState::Damaged);
        if must_try && packs.read_all(pack).is_ok() {
            return Ok(());
        }
        let mut after = None;
        loop {
            let owners = self.fs.meta.view().owners(pack.key, after)?;
            let Some((ino, last)) = owners.last() else { return Ok(()) };
            after = Some((*ino, last.start));
            for (ino, extent) in owners {
                let range = [extent.in_pack()];
                let is_lost = || {
                    packs.cost(pack, &range).is_none()
                        || (must_try && packs.read(pack, &range).is_err())
                };
                // The cleaner may have dropped the pack meanwhile.
                if !inodes.contains(&ino)
                    && is_lost()
                    && self.fs.meta.view().pack(pack.key)?.is_some_and(|now| now.id == pack.id)
                {
                    inodes.insert(ino);
                }
            }
        }
    }

    /// Every name of `inodes`, and of whatever has unreadable metadata.
    fn paths_of(&self, inodes: &BTreeSet<Ino>) -> Result<Vec<String>> {
        let (mut paths, check_inodes) = (Vec::new(), self.metadata_damaged.load(Relaxed));
        self.fs.walk(|path, visit| {
            let is_damaged = match visit {
                Visit::Entry(ino, _) => {
                    inodes.contains(&ino) || (check_inodes && self.fs.inode(ino).is_err())
                }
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
