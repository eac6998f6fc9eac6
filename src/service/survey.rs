//! Finds a pool's disks, and the newest state that they hold. Nothing here writes.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Access;
use crate::crypto::Cipher;
use crate::disk::frame::Unsupported;
use crate::disk::{Lock, PoolId};
use crate::error::{Error, Result};
use crate::meta::{MirrorHeader, Superblock};
use crate::pool::{Batch, Deadline, DiskPath, Env, Member, Probe};
use crate::text::escape;

/// A locked disk of the pool.
pub(super) struct ProbedDisk {
    pub disk_path: Arc<DiskPath>,
    pub member: Arc<Member>,
    pub header: MirrorHeader,
}

pub(super) fn look(env: &Env, disk_paths: &[Arc<DiskPath>]) -> Result<()> {
    for (disk_path, found) in
        disk_paths.iter().zip(DiskPath::look(env, disk_paths, Deadline::UntilHungIf(1)))
    {
        if let Probe::Newer(what) = found {
            return Err(too_new(disk_path, &what));
        }
        disk_path.set(found);
    }
    Ok(())
}

fn too_new(disk_path: &DiskPath, what: &Unsupported) -> Error {
    let path = escape(&disk_path.path);
    Error::Refused(format!("{path} is {what}, which needs a later cascadefs; nothing was changed"))
}

/// The pool that is expected, or else the one that most of the disks belong to.
pub(super) fn choose_pool(
    disk_paths: &[Arc<DiskPath>],
    expect: Option<&str>,
) -> Result<Option<PoolId>> {
    let mut counts = BTreeMap::<PoolId, usize>::new();
    for found in disk_paths.iter().map(|disk_path| disk_path.last_probe()) {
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
        let pool_of = |disk_path: &Arc<DiskPath>| {
            Some(format!(
                "\n  {}: pool {}",
                escape(&disk_path.path),
                disk_path.last_probe().member()?.label.pool
            ))
        };
        let list: String = disk_paths.iter().filter_map(pool_of).collect();
        return Err(Error::Refused(format!(
            "the disks belong to different pools; list those of one{list}"
        )));
    }
    Ok(counts.into_keys().next())
}

pub(super) fn of_another_pool(member: &Member) -> Probe {
    Probe::Foreign(format!("belongs to another pool, {}", member.label.pool))
}

pub(super) fn copy_of(member: &Member) -> Probe {
    Probe::Foreign(format!("a copy of {}", member.name()))
}

pub(super) fn lock(member: &Member, access: Access) -> std::io::Result<bool> {
    member.disk.lock(if access.may_write() { Lock::Exclusive } else { Lock::Shared })
}

/// Locks the disks of `pool` among `disk_paths`, and reads the headers of their mirrors.
pub(super) fn read_headers(
    disk_paths: &[Arc<DiskPath>],
    pool: PoolId,
    access: Access,
    cipher: Option<&Arc<Cipher>>,
) -> Result<Vec<ProbedDisk>> {
    let mut locked = Vec::<(&Arc<DiskPath>, Arc<Member>)>::new();
    for disk_path in disk_paths {
        let Some(member) = disk_path.last_probe().member().cloned() else { continue };
        if member.label.pool != pool {
            disk_path.set(of_another_pool(&member));
            continue;
        }
        match (lock(&member, access), locked.iter().find(|(_, other)| other.id() == member.id())) {
            (Ok(true), _) => locked.push((disk_path, member)),
            (Ok(false), Some((_, other))) => disk_path.set(copy_of(other)),
            (Ok(false), None) => {
                return Err(Error::Busy(format!(
                    "{} is in use by another cascadefs process",
                    member.name()
                )));
            }
            (Err(error), _) => disk_path.set(Probe::Failed(format!("cannot be locked: {error}"))),
        }
    }
    read_locked(locked, cipher)
}

/// Reads the headers of an encrypted pool again, and keeps only what its key vouches for.
pub(super) fn authenticate(disks: &[ProbedDisk], cipher: &Arc<Cipher>) -> Result<Vec<ProbedDisk>> {
    let locked = disks.iter().map(|it| (&it.disk_path, it.member.clone())).collect();
    let disks = read_locked(locked, Some(cipher))?;
    let why =
        "the key is right, but every disk's superblock is unreadable or has been tampered with";
    newest(&disks).map(|_| disks).ok_or_else(|| Error::Corrupt(why.into()))
}

fn read_locked(
    locked: Vec<(&Arc<DiskPath>, Arc<Member>)>,
    cipher: Option<&Arc<Cipher>>,
) -> Result<Vec<ProbedDisk>> {
    let mut batch = Batch::new();
    for (_, member) in &locked {
        let cipher = cipher.cloned();
        batch.read(member, move |member| MirrorHeader::read(member, cipher.as_deref()));
    }
    let mut probed_disks = Vec::new();
    for ((disk_path, member), header) in
        locked.into_iter().zip(batch.wait(Deadline::UntilHungIf(1)))
    {
        match header {
            Ok(MirrorHeader { newer: Some(what), .. }) => return Err(too_new(disk_path, &what)),
            Ok(header) => {
                probed_disks.push(ProbedDisk { disk_path: disk_path.clone(), member, header })
            }
            Err(error) => disk_path.set(Probe::Failed(error.to_string())),
        }
    }
    Ok(probed_disks)
}

pub(super) fn newest(probed_disks: &[ProbedDisk]) -> Option<Superblock> {
    probed_disks.iter().max_by_key(|probed| probed.header.position())?.header.superblock.clone()
}

/// Of disks with the same label, keeps the newest, or in a tie the one at its remembered path.
pub(super) fn drop_copies(probed_disks: &mut Vec<ProbedDisk>, superblock: &Superblock) {
    let at_home = |probed: &ProbedDisk| {
        superblock
            .roster
            .record(probed.member.id())
            .is_some_and(|record| record.path.is(&probed.disk_path.path))
    };
    probed_disks.sort_by_key(|probed| {
        (probed.member.id(), std::cmp::Reverse((probed.header.position(), at_home(probed))))
    });
    probed_disks.dedup_by(|copy, kept| {
        let same = copy.member.id() == kept.member.id();
        if same {
            copy.disk_path.set(copy_of(&kept.member));
        }
        same
    });
}

/// Refuses disks that were written to apart from one another.
pub(super) fn check_history(probed_disks: &[ProbedDisk], superblock: &Superblock) -> Result<()> {
    let half = |apart: bool| {
        let half =
            probed_disks.iter().filter(|probed| probed.header.diverges_from(superblock) == apart);
        let mut names: Vec<_> = half.map(|probed| probed.member.name()).collect();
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
pub(super) fn absences(
    disk_paths: &[Arc<DiskPath>],
    is_member: impl Fn(&Arc<Member>) -> bool,
) -> String {
    let line = |disk_path: &Arc<DiskPath>| {
        let found = disk_path.last_probe();
        (!found.member().is_some_and(&is_member))
            .then(|| format!("\n  missing: {} ({})", escape(&disk_path.path), found.describe()))
    };
    disk_paths.iter().filter_map(line).collect()
}
