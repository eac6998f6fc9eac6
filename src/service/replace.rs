//! Replaces lost disks with blank directories, which take their places on the roster.

use std::sync::Arc;

use super::{Service, create};
use crate::disk::Location;
use crate::error::{Error, Result};
use crate::meta::MirrorHeader;
use crate::pool::{Deadline, DiskPath, MemberRecord, Probe, Roster};
use crate::store::CommitKind;
use crate::text::escape;

/// Who has allowed a directory to replace a lost disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Consent {
    /// The `auto_repair` setting. Only a directory that already exists is taken.
    Policy,
    Operator,
    /// The operator, with `--force`: even if it looks as if the new disk were not mounted.
    Forced,
}

/// A lost disk, and the directory that would replace it.
pub(super) struct Replacement {
    pub lost: MemberRecord,
    pub disk_path: Arc<DiskPath>,
    /// Why it takes `--force`, if it does.
    pub objection: Option<String>,
}

/// A warning if `location` is on a filesystem that is mounted above where the lost disk's was. That
/// most likely means that the new disk has not been mounted.
pub(super) fn is_bare_mount_point(lost: &MemberRecord, location: &Location) -> Option<String> {
    let was = lost
        .mount_point
        .get()
        .filter(|was| *was != location.mount_point && was.starts_with(&location.mount_point))?;
    let (was, now) = (escape(was), escape(&location.mount_point));
    Some(format!(
        "it is on the filesystem at {now}, and the lost disk was mounted at {was}: is the disk mounted?"
    ))
}

impl Service {
    /// Where a new disk could be made: a blank or absent directory, or one that was labelled for
    /// this pool and never got a place on the roster or a shard.
    pub(super) fn vacancy(&self, found: &Probe) -> Option<Location> {
        let pool = &self.pool;
        match found {
            Probe::Blank(location) | Probe::Nothing(location) => Some(location.clone()),
            Probe::Disk { member, has_shards: false } if member.label.pool == pool.id => pool
                .with_roster(|roster| roster.record(member.id()).is_none())
                .then(|| member.location.clone()),
            _ => None,
        }
    }

    /// Pairs lost disks with listed vacancies, by path where it can.
    pub(super) fn replacements(&self) -> Vec<Replacement> {
        let (pool, listed) = (&self.pool, self.disk_paths.layout().disks);
        let mut lost = pool.roster().records;
        lost.retain(|record| {
            let member = pool.disk(record.id);
            !record.leaving
                && member
                    .is_none_or(|member| member.fault().is_some() && !listed.contains(&member.path))
        });
        let vacant = |disk_path: Arc<DiskPath>| {
            Some((
                self.vacancy(&disk_path.last_probe())
                    .filter(|_| listed.contains(&disk_path.path))?,
                disk_path,
            ))
        };
        let mut vacancies: Vec<_> = self.disk_paths.all().into_iter().filter_map(vacant).collect();
        vacancies.sort_by_key(|(_, disk_path)| {
            (
                !lost.iter().any(|record| record.path.is(&disk_path.path)),
                matches!(disk_path.last_probe(), Probe::Nothing(_)),
            )
        });
        let mut devices: Vec<_> =
            pool.members().iter().map(|member| (member.location.device, member.name())).collect();
        let mut pairs = Vec::new();
        for (location, disk_path) in vacancies.into_iter().take(lost.len()) {
            let lost = lost.remove(
                lost.iter().position(|record| record.path.is(&disk_path.path)).unwrap_or(0),
            );
            let sharer =
                devices.iter().find(|(device, _)| *device == location.device && !lost.shared);
            let shares = sharer.map(|(_, name)| {
                format!("it shares a device with {name}, and the lost disk did not")
            });
            let objection = is_bare_mount_point(&lost, &location).or(shares);
            devices.push((location.device, escape(&disk_path.path)));
            pairs.push(Replacement { lost, disk_path, objection });
        }
        pairs
    }

    /// Takes on replacements, and says which it could not.
    pub(crate) fn replace_lost(&self, consent: Consent) -> Result<Vec<String>> {
        let _changing = self.upkeep.membership().lock();
        let mut problems = Vec::new();
        for Replacement { lost, disk_path, objection } in self.replacements() {
            let path = escape(&disk_path.path);
            if consent == Consent::Policy && matches!(disk_path.last_probe(), Probe::Nothing(_)) {
                continue;
            }
            if let Some(objection) = objection.filter(|_| consent != Consent::Forced) {
                problems.push(format!(
                    "{path} was not used: {objection} (`rebuild --force` uses it anyway)"
                ));
                continue;
            }
            self.store.check_quorum()?;
            let serial = self.drives().remove(&lost.id).and_then(|drive| drive.serial);
            let drive =
                serial.map_or(String::new(), |serial| format!(", whose serial was {serial}"));
            let replace = |roster: &mut Roster, record: MemberRecord| {
                roster
                    .records
                    .iter_mut()
                    .filter(|old| old.id == lost.id)
                    .for_each(|old| *old = record.clone());
            };
            match self.enrol(&disk_path, replace) {
                Ok(()) => {
                    log::info!("{path}: replaces the lost disk {}", lost.name());
                    self.record(
                        "rebuild",
                        format!("{path} replaces the lost disk {}{drive}", lost.name()),
                    );
                    let _ = self.remember_drives();
                }
                Err(Error::Refused(problem)) => problems.push(problem),
                Err(error) => return Err(error),
            }
        }
        Ok(problems)
    }

    /// Labels a vacancy, lets `record` put its member record in the roster, and commits that.
    pub(super) fn enrol(
        &self,
        disk_path: &Arc<DiskPath>,
        record: impl FnOnce(&mut Roster, MemberRecord),
    ) -> Result<()> {
        let pool = &self.pool;
        disk_path.last_probe().member().into_iter().for_each(|unenrolled| pool.detach(unenrolled));
        let member = create::label(&pool.env, pool.id, disk_path)?;
        let members = std::slice::from_ref(&member);
        pool.prepare(members, Deadline::UNTIL_HUNG);
        if let Some(fault) = member.fault() {
            return Err(Error::Refused(format!("cannot use {}: {fault}", member.name())));
        }
        let mut mirrors = self.store.lock_mirrors();
        pool.attach(members);
        mirrors.edit_roster(|roster| record(roster, MemberRecord::new(member.id())));
        mirrors.join(member, MirrorHeader::default());
        drop(mirrors);
        self.store.commit(CommitKind::Checkpoint)
    }
}
