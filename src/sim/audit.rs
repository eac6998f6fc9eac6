//! Checks that the totals and indexes agree with the rows, and the disks with the pack table.

use std::collections::BTreeSet;
use std::fmt::Debug;

use super::Verdict;
use super::world::{World, path_of};
use crate::error::{Error, Result};
use crate::fs::{Fs, Visit};
use crate::pack::PackKey;
use crate::pool::PACKS;
use crate::store::Audited;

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
    agree("the audit", Audited::default(), fs.audit()?)?;
    let (view, mut spans) = (fs.admin().view(), Vec::new());
    fs.walk(|_, visit| match visit {
        Visit::Entry(ino, _) => {
            let collect = |span| {
                spans.push(span);
                Ok(false)
            };
            fs.has_span(ino, collect).map(drop)
        }
        _ => Ok(()),
    })?;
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

fn check_packs(fs: &Fs) -> Result<()> {
    fs.admin().view().each_pack(|pack, _| {
        let disks: BTreeSet<_> = pack.shards.iter().map(|shard| shard.disk).collect();
        agree("the disks of a pack", pack.code.n(), disks.len())
    })
}

/// Once upkeep has run out of work, nothing is left over: no orphan, and no stray shard.
pub(super) fn tidiness(fs: &Fs, world: &World, paths: usize) -> Verdict {
    let check = || {
        let view = fs.admin().view();
        agree("inodes", fs.inode_count()?, paths as u64 + 1)?;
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
