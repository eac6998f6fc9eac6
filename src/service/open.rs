//! Puts a pool together from the disks at hand.

use std::sync::Arc;

use parking_lot::Mutex;

use super::survey::{self, ProbedDisk};
use super::watch::DiskPaths;
use super::{Access, Layout, Opening, Policy, Service, create, keys};
use crate::crypto::Cipher;
use crate::error::{Error, Result};
use crate::fs::{Fs, Ino};
use crate::meta::{Meta, Superblock};
use crate::pool::{Cause, Deadline, DiskPath, DiskPool, Env, Probe, Remembered};
use crate::store::{Majority, OnDamage, StoreAdmin};
use crate::upkeep::Upkeep;

impl Service {
    /// As `open`, on any host.
    pub(crate) fn open_on(
        env: Env,
        layout: &Layout,
        policy: Policy,
        opening: Opening,
    ) -> Result<Arc<Service>> {
        let mut disk_paths: Vec<_> =
            layout.disks.iter().map(|path| DiskPath::new(&env, path.clone())).collect();
        let opened = assemble(&env, layout, &opening, &mut disk_paths);
        if opened.is_err() {
            disk_paths.iter().for_each(|disk_path| disk_path.set(Probe::Failed("closed".into())));
        }
        let (store, is_new) = opened?;
        let (fs, pool) = (Fs::new(store.client()), store.pool().clone());
        let created = fs.inode(Ino::ROOT).map_or_else(|_| fs.now(), |root| root.born);
        let mut service = Service {
            upkeep: Upkeep::new(store.clone(), created.0),
            retention: Mutex::default(),
            file_jobs: Mutex::default(),
            damaged_files: Default::default(),
            disk_paths: DiskPaths::new(disk_paths, layout.clone()),
            threads: Default::default(),
            history: Default::default(),
            offline: Mutex::default(),
            opened: env.clock.now(),
            access: opening.access,
            read_only: Some("the pool was opened read-only".into()),
            fs,
            store,
            pool,
        };
        service.set_policy(policy);
        // A rescue makes use of all that it is given.
        if opening.access != Access::Salvage {
            service.restore_offline();
        }
        if is_new {
            service.record(
                "mount",
                format!("created the pool, with the code {}", service.pool.code()),
            );
        } else {
            service.upkeep.list_shards_on(service.pool.members().iter().map(|member| member.id()));
        }
        if opening.access.may_write() {
            service.read_only = match service.begin_writing(opening.access.majority()) {
                Ok(()) => None,
                Err(busy @ Error::Busy(_)) => return Err(busy),
                Err(error) if is_new || opening.access.majority() == Majority::Overridden => {
                    return Err(Error::Unavailable(format!("{error}{}", service.faults())));
                }
                Err(error) => Some(error.to_string()),
            };
        }
        Ok(Arc::new(service))
    }

    pub(super) fn begin_writing(&self, majority: Majority) -> Result<()> {
        if let Some(why) = self.newer_disk() {
            return Err(Error::Refused(why));
        }
        if let Some(why) = self.store.superseded() {
            return Err(Error::Refused(why));
        }
        if let Some(why) = self.store.unreadable_log() {
            if self.access != Access::Degraded {
                let way_out =
                    "reconnect any disk that is away, or accept the loss with `mount -o degraded`";
                return Err(Error::Refused(format!("{why}; {way_out}")));
            }
            log::error!("{why}; writing all the same, as `-o degraded` asks");
        }
        let mut members = self.pool.members();
        // Without a quorum, not even the files of a returning disk are touched.
        if majority == Majority::Overridden || self.store.lock_mirrors().expects_quorum() {
            members.retain(|member| !member.is_writable() && member.fault().is_none());
            self.pool.prepare(&members, Deadline::UntilHungIf(1));
        }
        if let Some(held) = members.iter().find(|member| member.fault_cause() == Some(Cause::Rival))
        {
            let name = held.name();
            return Err(Error::Busy(format!("{name} is in use by another cascadefs process")));
        }
        self.fs.begin_writing(majority)
    }

    fn faults(&self) -> String {
        let members = self.pool.members();
        members
            .iter()
            .filter_map(|member| Some(format!("\n  {}: {}", member.name(), member.fault()?)))
            .collect()
    }
}

/// Finds the pool's disks, or creates the pool, and opens its store. Also says whether it is new.
fn assemble(
    env: &Env,
    layout: &Layout,
    opening: &Opening,
    disk_paths: &mut Vec<Arc<DiskPath>>,
) -> Result<(StoreAdmin, bool)> {
    survey::look(env, disk_paths)?;
    let mut probed_disks = match survey::choose_pool(disk_paths, opening.expect.as_deref())? {
        Some(pool) => survey::read_headers(disk_paths, pool, opening.access, None)?,
        None => Vec::new(),
    };
    let unlocked = keys::unlock(env, opening, &probed_disks)?;
    let mut cipher = unlocked.as_ref().map(|unlocked| unlocked.cipher.clone());
    if let Some(cipher) = &cipher {
        probed_disks = survey::authenticate(&probed_disks, cipher)?;
    }
    let newest = survey::newest(&probed_disks);
    let is_new = newest.is_none();
    let may_create = opening.create && opening.expect.is_none() && opening.access.may_write();
    let (superblock, probed_disks) = match newest {
        Some(superblock) => {
            let superblock = settle(
                env,
                opening.access,
                cipher.as_ref(),
                disk_paths,
                &mut probed_disks,
                superblock,
            )?;
            unlocked.map_or(Ok(()), |it| it.check_is_current(env, opening, &superblock))?;
            (superblock, probed_disks)
        }
        None if may_create && create::is_possible(disk_paths, &probed_disks) => {
            cipher = opening.key.as_ref().map(|_| Cipher::generate(&env.host).into());
            create::create(env, layout, cipher.as_deref().zip(opening.key.as_deref()), disk_paths)?
        }
        None => return Err(no_pool(disk_paths, opening, &probed_disks)),
    };
    let (enrolled, retired): (Vec<_>, Vec<_>) = probed_disks
        .into_iter()
        .partition(|probed| superblock.roster.record(probed.member.id()).is_some());
    let (found, all, needed) =
        (enrolled.len(), superblock.roster.records.len(), superblock.roster.code.k());
    if found < if opening.access == Access::Salvage { 1 } else { needed } {
        let missing =
            survey::absences(disk_paths, |member| superblock.roster.record(member.id()).is_some());
        return Err(Error::Unavailable(format!(
            "only {found} of {all} disks found; {needed} are needed to read this pool{missing}"
        )));
    }
    let pool = DiskPool::new(superblock.pool, env.clone(), cipher, superblock.roster.clone());
    if has_moved(&superblock, &enrolled) {
        pool.edit_roster(|roster| {
            roster.records.iter_mut().for_each(|record| record.path = Remembered::default())
        });
    }
    pool.attach(
        &enrolled.iter().chain(&retired).map(|probed| probed.member.clone()).collect::<Vec<_>>(),
    );
    let on_damage =
        if opening.access == Access::Salvage { OnDamage::Salvage } else { OnDamage::Fail };
    let meta = Meta::open(
        pool.clone(),
        superblock,
        enrolled.into_iter().map(|probed| (probed.member, probed.header)).collect(),
        on_damage,
    )?;
    Ok((StoreAdmin::open(pool, meta, on_damage)?, is_new))
}

/// Whether no disk is where it was. This may then be a copy of a pool, and the remembered paths
/// those of the original.
fn has_moved(superblock: &Superblock, probed_disks: &[ProbedDisk]) -> bool {
    !probed_disks.iter().any(|probed| {
        superblock
            .roster
            .record(probed.member.id())
            .is_some_and(|record| record.path.is(&probed.disk_path.path))
    })
}

/// Sorts out copies and rival histories, and adds the members that are no longer listed but still
/// at their remembered paths. Returns the newest superblock of them all.
fn settle(
    env: &Env,
    access: Access,
    cipher: Option<&Arc<Cipher>>,
    disk_paths: &mut Vec<Arc<DiskPath>>,
    probed_disks: &mut Vec<ProbedDisk>,
    mut superblock: Superblock,
) -> Result<Superblock> {
    survey::check_history(probed_disks, &superblock)?;
    survey::drop_copies(probed_disks, &superblock);
    if access == Access::Salvage || has_moved(&superblock, probed_disks) {
        return Ok(superblock);
    }
    // A disk found this way may have a newer superblock, which remembers other paths.
    loop {
        let hints = unlisted_disk_paths(env, disk_paths, probed_disks, &superblock);
        if hints.is_empty() {
            return Ok(superblock);
        }
        disk_paths.extend(hints.iter().cloned());
        survey::look(env, &hints)?;
        let mut newcomers = survey::read_headers(&hints, superblock.pool, access, cipher)?;
        newcomers.sort_by_key(|probed| std::cmp::Reverse(probed.header.position()));
        for probed in newcomers {
            // Only the newer of two histories can tell whether the other led to it.
            let is_apart = match probed
                .header
                .superblock
                .as_ref()
                .filter(|own| own.checkpoint_id > superblock.checkpoint_id)
            {
                Some(newer) => probed_disks.iter().any(|other| other.header.diverges_from(newer)),
                None => probed.header.diverges_from(&superblock),
            };
            if is_apart || probed_disks.iter().any(|other| other.member.id() == probed.member.id())
            {
                probed.disk_path.set(Probe::Foreign(super::watch::DIVERGED.into()));
            } else {
                probed_disks.push(probed);
                superblock = survey::newest(probed_disks).unwrap_or(superblock);
            }
        }
    }
}

/// The remembered paths of the members not yet found, unless they have been looked at.
fn unlisted_disk_paths(
    env: &Env,
    disk_paths: &[Arc<DiskPath>],
    found: &[ProbedDisk],
    superblock: &Superblock,
) -> Vec<Arc<DiskPath>> {
    let unseen = superblock
        .roster
        .records
        .iter()
        .filter(|record| found.iter().all(|probed| probed.member.id() != record.id));
    let mut paths: Vec<_> = unseen.filter_map(|record| record.path.get()).collect();
    paths.retain(|path| disk_paths.iter().all(|disk_path| disk_path.path != *path));
    paths.sort();
    paths.dedup();
    paths.into_iter().map(|path| DiskPath::new(env, path.to_owned())).collect()
}

fn no_pool(disk_paths: &[Arc<DiskPath>], opening: &Opening, probed_disks: &[ProbedDisk]) -> Error {
    for disk_path in disk_paths {
        if let Some(member) = disk_path.last_probe().member() {
            let ours = probed_disks.iter().any(|probed| Arc::ptr_eq(&probed.disk_path, disk_path));
            disk_path.set(if ours {
                Probe::Failed("has no readable metadata".into())
            } else {
                survey::of_another_pool(member)
            });
        }
    }
    let missing = survey::absences(disk_paths, |_| false);
    Error::Unavailable(match &opening.expect {
        Some(pool) => format!(
            "no disk of pool {pool} was found; are the disks mounted?{missing}\n\
             To start a new pool instead, delete the .pool file beside the config."
        ),
        None if opening.create => {
            format!("no pool was found, and a new one needs empty directories{missing}")
        }
        None => format!("no pool was found; the first `cascadefs mount` creates one{missing}"),
    })
}
