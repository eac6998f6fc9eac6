//! Creates a pool on blank directories.

use std::sync::Arc;

use super::Layout;
use super::survey::Witness;
use crate::disk::{DiskId, Label, PoolId};
use crate::error::{Error, Result};
use crate::meta::{Front, Head};
use crate::pool::{Bay, Env, Found, MOST_DISKS, Roster, Seat};
use crate::text::escape;

/// Whether every directory is blank, or was labelled by a creation that never reached its first
/// checkpoint. None of `witnesses` has a head.
pub(super) fn is_possible(bays: &[Arc<Bay>], witnesses: &[Witness]) -> bool {
    bays.iter().all(|bay| match bay.found() {
        Found::Nothing(_) | Found::Blank(_) => true,
        Found::Disk { has_shards, .. } => {
            !has_shards && witnesses.iter().any(|w| Arc::ptr_eq(&w.bay, bay))
        }
        _ => false,
    })
}

/// Labels the disks. The pool exists once its first checkpoint is on one of them.
pub(super) fn create(
    env: &Env,
    layout: &Layout,
    bays: &[Arc<Bay>],
) -> Result<(Head, Vec<Witness>)> {
    if bays.len() > MOST_DISKS {
        return Err(Error::Refused(format!("a pool has at most {MOST_DISKS} disks")));
    }
    let code = layout.code.resolve(bays.len(), None)?;
    check_apart(bays.iter().map(|bay| (&**bay, bay.found())))?;
    // An interrupted creation keeps its id, so that a second interruption leaves one pool, not two.
    let begun = bays.iter().find_map(|bay| Some(bay.found().member()?.label.pool));
    let pool = begun.unwrap_or_else(|| {
        PoolId(u128::from(env.host.random()) << 64 | u128::from(env.host.random()))
    });
    let mut witnesses = Vec::new();
    for bay in bays {
        let member = label(env, pool, bay)?;
        witnesses.push(Witness { bay: bay.clone(), member, front: Front::default() });
    }
    let seats = witnesses.iter().map(|witness| Seat::new(witness.member.id())).collect();
    Ok((Head::first(pool, Roster { code, reshaping: false, seats }), witnesses))
}

/// Makes a blank directory, or a labelled one that never joined, a new disk of `pool`.
pub(super) fn label(env: &Env, pool: PoolId, bay: &Arc<Bay>) -> Result<Arc<crate::pool::Member>> {
    let over = bay.found().member().map(|member| member.label);
    let label = Label { pool, disk: DiskId(env.host.random()) };
    let absent = bay.found().site().map_or(0, |site| site.absent);
    let member = bay
        .format(env, label, over)
        .map_err(|error| Error::Refused(format!("cannot use {}: {error}", escape(&bay.path))))?;
    member.site.created.get_or_init(|| absent);
    Ok(member)
}

/// Refuses paths that links lead to the same directory, or to one inside another.
pub(super) fn check_apart<'a>(bays: impl Iterator<Item = (&'a Bay, Found)>) -> Result<()> {
    let sites: Vec<_> =
        bays.filter_map(|(bay, found)| Some((bay, found.site()?.real_path.clone()))).collect();
    for (at, (one, one_path)) in sites.iter().enumerate() {
        let overlaps = |(_, path): &&(_, std::path::PathBuf)| {
            path.starts_with(one_path) || one_path.starts_with(path)
        };
        if let Some((other, _)) = sites[..at].iter().find(overlaps) {
            let (one, other) = (escape(&one.path), escape(&other.path));
            return Err(Error::Refused(format!(
                "{other} and {one} are the same directory, or one is inside the other"
            )));
        }
    }
    Ok(())
}
