//! Checks that the totals and indexes agree with the rows, and the disks with the pack table.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::path::Path;

use super::Verdict;
use super::world::{World, path_of};
use crate::error::{Error, Result};
use crate::fs::{Fs, Ino, Visit};
use crate::pack::{PackKey, ShardState};
use crate::pool::PACKS;
use crate::service::Status;
use crate::store::{Audited, Shape};

fn agree<T: PartialEq + Debug>(what: &str, recorded: T, counted: T) -> Result<()> {
    match recorded == counted {
        true => Ok(()),
        false => Err(Error::Refused(format!("{what}: {recorded:?} recorded, {counted:?} found"))),
    }
}

pub(super) fn totals(fs: &Fs) -> Verdict {
    check_rows(fs).and_then(|()| check_packs(fs)).map_err(|error| format!("audit: {error}"))
}

/// Unless a disk was silently damaged, a mirror that is not marked stale has every page.
pub(super) fn mirrors(fs: &Fs) -> Verdict {
    let lacking =
        fs.admin().lock_mirrors().falsely_in_sync().map_err(|error| format!("audit: {error}"))?;
    lacking.map_or(Ok(()), |member| Err(format!("stale, and not marked so: {}", member.name())))
}

/// The product's own audit, and beside it a plain count that shares none of its logic.
fn check_rows(fs: &Fs) -> Result<()> {
    if fs.is_migrating()? {
        return Ok(());
    }
    if !fs.is_in_flux()? {
        agree("the audit", Audited::default(), fs.audit()?)?;
    }
    let (view, mut spans) = (fs.admin().view(), Vec::new());
    for pack in view.packs(PackKey(0), usize::MAX)? {
        // Until the cleaner has indexed a pack, it may count as not compressed.
        let stored = view.stored_bytes(pack.key)?;
        if stored != view.live_bytes(pack.key)? {
            agree("the stored bytes of a pack", stored, view.count_stored(&pack)?)?;
        }
    }
    let mut visit = |_: &Path, visit| match visit {
        Visit::Entry(ino, _) => {
            let collect = |span| {
                spans.push(span);
                Ok(false)
            };
            fs.has_span(ino, collect).map(drop)
        }
        _ => Ok(()),
    };
    let roots = fs.snapshots()?.into_iter().map(|snapshot| snapshot.id.root());
    roots.chain([Ino::ROOT]).try_for_each(|root| fs.walk(root, &mut visit))?;
    let mut places = Vec::new();
    for span in spans {
        places.extend(view.locate(span, usize::MAX)?.iter().map(|at| (at.pack, at.range())));
    }
    places.sort_by_key(|(pack, range)| (*pack, range.start));
    for in_pack in places.chunk_by(|one, other| one.0 == other.0) {
        let (mut named, mut end) = (0, 0);
        for (_, range) in in_pack {
            named += range.end.saturating_sub(range.start.max(end)) as u64;
            end = end.max(range.end);
        }
        // The pack may have more live bytes than were named, in deleted files not yet freed.
        let live = view.live_bytes(in_pack[0].0)?;
        agree("the least live bytes of a pack", live.min(named), named)?;
    }
    Ok(())
}

/// Also compares the census, which goes by the index, with a walk over all packs.
fn check_packs(fs: &Fs) -> Result<()> {
    let (view, suspects) = (fs.admin().view(), fs.admin().packs().suspects());
    let [mut counted, mut walked] = [const { BTreeMap::<Shape, u64>::new() }; 2];
    view.census(&suspects, |shape, group| {
        *counted.entry(shape.clone()).or_default() += group.packs()
    })?;
    view.each_pack(PackKey(0), |mut pack, live| {
        if pack.key < view.indexed_until()? {
            let listed = view.packs_of_shape(&Shape::of(&pack), pack.key, 1)?;
            agree("a pack of its shape", listed.first(), Some(&pack.key))?;
        }
        suspects.apply_to(&mut pack);
        if live > 0 {
            *walked.entry(Shape::of(&pack)).or_default() += 1;
        }
        let disks: BTreeSet<_> = pack.shards.iter().map(|shard| shard.disk).collect();
        agree("the disks of a pack", pack.code.n(), disks.len())
    })?;
    agree("the packs by shape", counted, walked)
}

/// What `status` has just said of the shards is no better than what a walk over all packs finds.
pub(super) fn status(fs: &Fs, status: &Status) -> Verdict {
    let (store, mut least_margin) = (fs.admin(), usize::MAX);
    let walk = store.view().each_pack(PackKey(0), |pack, live| {
        let whole = pack.shards.iter().filter(|shard| shard.state == ShardState::Whole);
        let sound = whole.filter(|shard| store.pool().disk(shard.disk).is_some()).count();
        if live > 0 {
            least_margin = least_margin.min(sound.saturating_sub(pack.code.k()));
        }
        Ok(())
    });
    let survived = status.losses_survived;
    walk.and_then(|()| agree("the losses survived", survived, survived.min(least_margin)))
        .and_then(|()| check_packs(fs))
        .map_err(|error| format!("audit: {error}"))
}

/// Once upkeep has run out of work, nothing is left over: no orphan, and no stray shard.
pub(super) fn tidiness(fs: &Fs, world: &World, paths: usize) -> Verdict {
    let check = || {
        let view = fs.admin().view();
        // What a snapshot has is deleted, and a rollback ends, only when there is room for that.
        if fs.snapshot_count()? == 0
            || (!fs.is_in_flux()? && fs.admin().check_room(0).is_ok() && !fs.reap_orphans()?)
        {
            agree("inodes", fs.inode_count()?, paths as u64 + 1)?;
        }
        let packs = view.packs(PackKey(0), usize::MAX)?;
        let named: BTreeSet<_> =
            packs.iter().flat_map(|pack| fs.admin().packs().files_of(pack)).collect();
        let mut found = BTreeSet::new();
        for (at, port) in world.ports.iter().enumerate() {
            for member in
                fs.admin().pool().members().iter().filter(|member| member.path == path_of(at))
            {
                let shards = port.drive.named_files().filter(|(name, _)| name.starts_with(PACKS));
                found.extend(shards.map(|(name, _)| (member.id(), name.clone())));
            }
        }
        agree("shard files", named.difference(&found).next(), found.difference(&named).next())
    };
    check().map_err(|error| format!("audit: {error}"))
}
