//! Checks that the totals and indexes agree with the rows, and the disks with the pack table.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;

use super::Verdict;
use super::world::{World, path_of};
use crate::error::{Error, Result};
use crate::fs::{Counter, Fs, Visit};
use crate::pack::{PackKey, ShardState};
use crate::pool::PACKS;

fn agree<T: PartialEq + Debug>(what: &str, recorded: T, counted: T) -> Result<()> {
    match recorded == counted {
        true => Ok(()),
        false => Err(Error::Refused(format!("{what}: {recorded:?} recorded, {counted:?} found"))),
    }
}

pub(super) fn totals(fs: &Fs) -> Verdict {
    check_extents(fs).and_then(|()| check_packs(fs)).map_err(|error| format!("audit: {error}"))
}

/// Unless a disk was silently damaged, a mirror that is not marked stale has every page.
pub(super) fn mirrors(fs: &Fs) -> Verdict {
    let lacking = fs.meta.commit().falsely_in_sync().map_err(|error| format!("audit: {error}"))?;
    lacking.map_or(Ok(()), |member| Err(format!("stale, and not marked so: {}", member.name())))
}

fn check_extents(fs: &Fs) -> Result<()> {
    let (view, mut stored) = (fs.meta.view(), BTreeMap::new());
    for key in (0..fs.next_pack_key().0).map(PackKey) {
        let mut live = 0;
        for (ino, extent) in view.owners(key, None)? {
            agree("the pack of an extent", key, extent.pack)?;
            live += extent.len as u64;
            *stored.entry(ino).or_insert(0) += extent.len as u64;
        }
        agree("a pack's live bytes", view.live_bytes(key)?, live)?;
    }
    agree("live bytes", view.counter(Counter::Live)?, stored.values().sum())?;
    fs.walk(|_, visit| {
        if let Visit::Entry(ino, _) = visit {
            stored.entry(ino).or_insert(0);
        }
        Ok(())
    })?;
    stored.into_iter().try_for_each(|(ino, sum)| agree("a file", view.inode(ino)?.stored, sum))
}

fn check_packs(fs: &Fs) -> Result<()> {
    let view = fs.meta.view();
    let packs = view.packs(PackKey(0), usize::MAX)?;
    let packed = packs.iter().map(|pack| pack.padded_len() as u64).sum();
    agree("packed bytes", view.counter(Counter::Packed)?, packed)?;
    for code in packs.iter().map(|pack| pack.code).chain(view.codes()?) {
        let count = packs.iter().filter(|pack| pack.code == code).count();
        agree("packs in a code", view.counter(Counter::Coded(code))?, count as u64)?;
    }
    let (mut held, mut lacking) = (BTreeMap::new(), BTreeMap::new());
    for pack in &packs {
        let disks: BTreeSet<_> = pack.shards.iter().map(|shard| shard.disk).collect();
        agree("the disks of a pack", pack.code.n(), disks.len())?;
        for shard in &pack.shards {
            *held.entry(shard.disk).or_insert(0) += pack.shard_bytes() as u64;
            *lacking.entry(shard.disk).or_insert(0) += u64::from(shard.state != ShardState::Whole);
        }
    }
    agree("bytes held", view.holders()?, held.into_iter().collect())?;
    lacking.into_iter().try_for_each(|(disk, count)| {
        agree("shards lacking", view.counter(Counter::Lacking(disk))?, count)
    })
}

/// Once upkeep has run out of work, nothing is left over: no orphan, and no stray shard.
pub(super) fn tidiness(fs: &Fs, world: &World, paths: usize) -> Verdict {
    let check = || {
        let view = fs.meta.view();
        agree("inodes", view.counter(Counter::Inodes)?, paths as u64 + 1)?;
        let packs = view.packs(PackKey(0), usize::MAX)?;
        let named: BTreeSet<_> = packs.iter().flat_map(|pack| fs.packs.files_of(pack)).collect();
        let mut found = BTreeSet::new();
        for (at, port) in world.ports.iter().enumerate() {
            for member in fs.pool.members().iter().filter(|member| member.path == path_of(at)) {
                let shards = port.drive.named_files().filter(|(name, _)| name.starts_with(PACKS));
                found.extend(shards.map(|(name, _)| (member.id(), name.clone())));
            }
        }
        agree("shard files", named.difference(&found).next(), found.difference(&named).next())
    };
    check().map_err(|error| format!("audit: {error}"))
}
