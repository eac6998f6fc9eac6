//! Finds a pool's disks, and the newest state that they hold. Nothing here writes.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Access;
use crate::disk::frame::Unsupported;
use crate::disk::{Lock, PoolId};
use crate::error::{Error, Result};
use crate::meta::{Front, Head};
use crate::pool::{Batch, Bay, Env, Found, Member, Patience};
use crate::text::escape;

/// A locked disk of the pool.
pub(super) struct Witness {
    pub bay: Arc<Bay>,
    pub member: Arc<Member>,
    pub front: Front,
}

pub(super) fn look(env: &Env, bays: &[Arc<Bay>]) -> Result<()> {
    for (bay, found) in bays.iter().zip(Bay::look(env, bays, Patience::Quorum(1))) {
        if let Found::Newer(what) = found {
            return Err(too_new(bay, &what));
        }
        bay.set(found);
    }
    Ok(())
}

fn too_new(bay: &Bay, what: &Unsupported) -> Error {
    let path = escape(&bay.path);
    Error::Refused(format!("{path} is {what}, which needs a later cascadefs; nothing was changed"))
}

/// The pool that is expected, or else the one that most of the disks belong to.
pub(super) fn choose_pool(bays: &[Arc<Bay>], expect: Option<&str>) -> Result<Option<PoolId>> {
    let mut counts = BTreeMap::<PoolId, usize>::new();
    for found in bays.iter().map(|bay| bay.found()) {
        found
            .member()
            .into_iter()
            .for_each(|member| *counts.entry(member.label.pool).or_default() += 1);
    }
    if let Some(expect) = expect {
        return Ok(counts.into_keys().find(|pool| pool.to_string() == expect));
    }
    let most = counts.values().max().copied();
    counts.retain(|_, count| Some(*count) == most);
    if counts.len() > 1 {
        let pool_of = |bay: &Arc<Bay>| {
            Some(format!("\n  {}: pool {}", escape(&bay.path), bay.found().member()?.label.pool))
        };
        let list: String = bays.iter().filter_map(pool_of).collect();
        return Err(Error::Refused(format!(
            "the disks belong to different pools; list those of one{list}"
        )));
    }
    Ok(counts.into_keys().next())
}

pub(super) fn of_another_pool(member: &Member) -> Found {
    Found::Foreign(format!("belongs to another pool, {}", member.label.pool))
}

pub(super) fn copy_of(member: &Member) -> Found {
    Found::Foreign(format!("a copy of {}", member.name()))
}

pub(super) fn lock(member: &Member, access: Access) -> std::io::Result<bool> {
    member.disk.lock(if access.may_write() { Lock::Exclusive } else { Lock::Shared })
}

/// Locks the disks of `pool` among `bays`, and reads the fronts of their mirrors.
pub(super) fn hear(bays: &[Arc<Bay>], pool: PoolId, access: Access) -> Result<Vec<Witness>> {
    let (mut locked, mut batch) = (Vec::<(&Arc<Bay>, Arc<Member>)>::new(), Batch::new());
    for bay in bays {
        let Some(member) = bay.found().member().cloned() else { continue };
        if member.label.pool != pool {
            bay.set(of_another_pool(&member));
            continue;
        }
        match (lock(&member, access), locked.iter().find(|(_, other)| other.id() == member.id())) {
            (Ok(true), _) => locked.push((bay, member)),
            (Ok(false), Some((_, other))) => bay.set(copy_of(other)),
            (Ok(false), None) => {
                return Err(Error::Busy(format!(
                    "{} is in use by another cascadefs process",
                    member.name()
                )));
            }
            (Err(error), _) => bay.set(Found::Failed(format!("cannot be locked: {error}"))),
        }
    }
    locked.iter().for_each(|(_, member)| batch.read(member, Front::read));
    let mut witnesses = Vec::new();
    for ((bay, member), front) in locked.into_iter().zip(batch.wait(Patience::Quorum(1))) {
        match front {
            Ok(Front { newer: Some(what), .. }) => return Err(too_new(bay, &what)),
            Ok(front) => witnesses.push(Witness { bay: bay.clone(), member, front }),
            Err(error) => bay.set(Found::Failed(error.to_string())),
        }
    }
    Ok(witnesses)
}

pub(super) fn newest(witnesses: &[Witness]) -> Option<Head> {
    witnesses.iter().max_by_key(|witness| witness.front.position())?.front.head.clone()
}

/// Of disks with the same label, keeps the one that is furthest on, or else the one at its old path.
pub(super) fn drop_copies(witnesses: &mut Vec<Witness>, head: &Head) {
    let at_home =
        |w: &Witness| head.roster.seat(w.member.id()).is_some_and(|seat| seat.path.is(&w.bay.path));
    witnesses.sort_by_key(|w| (w.member.id(), std::cmp::Reverse((w.front.position(), at_home(w)))));
    witnesses.dedup_by(|copy, kept| {
        let same = copy.member.id() == kept.member.id();
        if same {
            copy.bay.set(copy_of(&kept.member));
        }
        same
    });
}

/// Refuses disks that were written to apart from one another.
pub(super) fn check_history(witnesses: &[Witness], head: &Head) -> Result<()> {
    let half = |apart: bool| {
        let half = witnesses.iter().filter(|witness| witness.front.diverges_from(head) == apart);
        let mut names: Vec<_> = half.map(|witness| witness.member.name()).collect();
        names.sort();
        names.join(", ")
    };
    if half(true).is_empty() {
        return Ok(());
    }
    Err(Error::Refused(format!(
        "the disks have diverged: two parts of the pool were each written to without the other\n  \
         one part: {}\n  the other: {}\n\
         Nothing was changed. List only the part to keep, with empty directories for the rest, and \
         run `cascadefs rebuild`; `cascadefs extract` can copy files out of either part.",
        half(false),
        half(true)
    )))
}

/// Says what stands at each path that holds no member.
pub(super) fn absences(bays: &[Arc<Bay>], is_member: impl Fn(&Arc<Member>) -> bool) -> String {
    let line = |bay: &Arc<Bay>| {
        let found = bay.found();
        (!found.member().is_some_and(&is_member))
            .then(|| format!("\n  missing: {} ({})", escape(&bay.path), found.describe()))
    };
    bays.iter().filter_map(line).collect()
}
