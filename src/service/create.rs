//! Creates a pool on blank directories.

use std::sync::Arc;

use super::Layout;
use super::survey::ProbedDisk;
use crate::crypto::{Cipher, KeySource, KeyUse};
use crate::disk::{DiskId, Label, PoolId};
use crate::error::{Error, Result};
use crate::meta::{MirrorHeader, Superblock};
use crate::pool::{DiskPath, Env, MOST_DISKS, MemberRecord, PlacementRules, Probe, Roster};
use crate::text::escape;

/// Whether every directory is blank, or was labelled by a creation that never reached its first
/// checkpoint. None of `probed_disks` has a superblock.
pub(super) fn is_possible(disk_paths: &[Arc<DiskPath>], probed_disks: &[ProbedDisk]) -> bool {
    disk_paths.iter().all(|disk_path| match disk_path.last_probe() {
        Probe::Nothing(_) | Probe::Blank(_) => true,
        Probe::Disk { has_shards, .. } => {
            !has_shards
                && probed_disks.iter().any(|probed| Arc::ptr_eq(&probed.disk_path, disk_path))
        }
        _ => false,
    })
}

/// Labels the disks. The pool exists once its first checkpoint is on one of them.
pub(super) fn create(
    env: &Env,
    layout: &Layout,
    encryption: Option<(&Cipher, &dyn KeySource)>,
    disk_paths: &[Arc<DiskPath>],
) -> Result<(Superblock, Vec<ProbedDisk>)> {
    if disk_paths.len() > MOST_DISKS {
        return Err(Error::Refused(format!("a pool has at most {MOST_DISKS} disks")));
    }
    let code = layout.code.resolve(disk_paths.len(), None)?;
    check_apart(disk_paths.iter().map(|disk_path| (&**disk_path, disk_path.last_probe())))?;
    // An interrupted creation keeps its id, so that a second interruption leaves one pool, not two.
    let begun =
        disk_paths.iter().find_map(|disk_path| Some(disk_path.last_probe().member()?.label.pool));
    let pool = begun.unwrap_or_else(|| {
        PoolId(u128::from(env.host.random()) << 64 | u128::from(env.host.random()))
    });
    let mut keys = Vec::new();
    if let Some((cipher, source)) = encryption {
        keys.push(cipher.wrap(pool, &source.key(KeyUse::Set)?, env.tuning.key_cost)?);
    }
    let mut probed_disks = Vec::new();
    for disk_path in disk_paths {
        let member = label(env, pool, disk_path)?;
        probed_disks.push(ProbedDisk {
            disk_path: disk_path.clone(),
            member,
            header: MirrorHeader::default(),
        });
    }
    let records = probed_disks.iter().map(|probed| MemberRecord::new(probed.member.id())).collect();
    let rules = PlacementRules::OF_A_NEW_POOL.with_min_n(layout.code.min_n);
    let mut superblock = Superblock::first(pool, Roster { code, reshaping: false, records, rules });
    superblock.keys = keys;
    Ok((superblock, probed_disks))
}

/// Makes a blank directory, or a labelled one that never joined, a new disk of `pool`.
pub(super) fn label(
    env: &Env,
    pool: PoolId,
    disk_path: &Arc<DiskPath>,
) -> Result<Arc<crate::pool::Member>> {
    let over = disk_path.last_probe().member().map(|member| member.label);
    let label = Label { pool, disk: DiskId(env.host.random()) };
    let absent = disk_path.last_probe().location().map_or(0, |location| location.absent);
    let member = disk_path.format(env, label, over).map_err(|error| {
        Error::Refused(format!("cannot use {}: {error}", escape(&disk_path.path)))
    })?;
    member.location.created.get_or_init(|| absent);
    Ok(member)
}

/// Refuses paths that links lead to the same directory, or to one inside another.
pub(super) fn check_apart<'a>(
    disk_paths: impl Iterator<Item = (&'a DiskPath, Probe)>,
) -> Result<()> {
    let locations: Vec<_> = disk_paths
        .filter_map(|(disk_path, found)| Some((disk_path, found.location()?.real_path.clone())))
        .collect();
    for (at, (one, one_path)) in locations.iter().enumerate() {
        let overlaps = |(_, path): &&(_, std::path::PathBuf)| {
            path.starts_with(one_path) || one_path.starts_with(path)
        };
        if let Some((other, _)) = locations[..at].iter().find(overlaps) {
            let (one, other) = (escape(&one.path), escape(&other.path));
            return Err(Error::Refused(format!(
                "{other} and {one} are the same directory, or one is inside the other"
            )));
        }
    }
    Ok(())
}
