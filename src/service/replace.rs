//! Gives the seats of lost disks to blank directories.

use std::sync::Arc;

use super::{Service, create};
use crate::disk::Site;
use crate::error::{Error, Result};
use crate::meta::Front;
use crate::pool::{Bay, Found, Patience, Roster, Seat};
use crate::store::Depth;
use crate::text::escape;

/// A lost disk, and the directory that would replace it.
pub(super) struct Replacement {
    pub lost: Seat,
    pub bay: Arc<Bay>,
    /// Why it takes `--force`, if it does.
    pub objection: Option<String>,
}

/// Whether `site` is on a filesystem mounted above where the lost disk's was.
pub(super) fn is_bare_mount_point(lost: &Seat, site: &Site) -> Option<String> {
    let was = lost
        .mount_point
        .get()
        .filter(|was| *was != site.mount_point && was.starts_with(&site.mount_point))?;
    let (was, now) = (escape(was), escape(&site.mount_point));
    Some(format!(
        "it is on the filesystem at {now}, and the lost disk was mounted at {was}: is the disk mounted?"
    ))
}

impl Service {
    /// Where a new disk could be made: a blank or absent directory, or one that was labelled for this
    /// pool and never got a seat or a shard.
    pub(super) fn vacancy(&self, found: &Found) -> Option<Site> {
        let pool = &self.pool;
        match found {
            Found::Blank(site) | Found::Nothing(site) => Some(site.clone()),
            Found::Disk { member, has_shards: false } if member.label.pool == pool.id => pool
                .with_roster(|roster| roster.seat(member.id()).is_none())
                .then(|| member.site.clone()),
            _ => None,
        }
    }

    /// Pairs lost disks with listed vacancies, by path where it can.
    pub(super) fn replacements(&self) -> Vec<Replacement> {
        let (pool, listed) = (&self.pool, self.bays.layout().disks);
        let mut lost = pool.roster().seats;
        lost.retain(|seat| {
            let member = pool.disk(seat.id);
            !seat.leaving
                && member
                    .is_none_or(|member| member.fault().is_some() && !listed.contains(&member.path))
        });
        let vacant = |bay: Arc<Bay>| {
            Some((self.vacancy(&bay.found()).filter(|_| listed.contains(&bay.path))?, bay))
        };
        let mut vacancies: Vec<_> = self.bays.all().into_iter().filter_map(vacant).collect();
        vacancies.sort_by_key(|(_, bay)| {
            (
                !lost.iter().any(|seat| seat.path.is(&bay.path)),
                matches!(bay.found(), Found::Nothing(_)),
            )
        });
        let mut devices: Vec<_> =
            pool.members().iter().map(|member| (member.site.device, member.name())).collect();
        let mut pairs = Vec::new();
        for (site, bay) in vacancies.into_iter().take(lost.len()) {
            let lost =
                lost.remove(lost.iter().position(|seat| seat.path.is(&bay.path)).unwrap_or(0));
            let sharer = devices.iter().find(|(device, _)| *device == site.device && !lost.shared);
            let shares = sharer.map(|(_, name)| {
                format!("it shares a device with {name}, and the lost disk did not")
            });
            let objection = is_bare_mount_point(&lost, &site).or(shares);
            devices.push((site.device, escape(&bay.path)));
            pairs.push(Replacement { lost, bay, objection });
        }
        pairs
    }

    /// Takes on replacements, and says which it could not. `force` is absent unless the operator
    /// asked, and only then are directories created.
    pub(crate) fn replace_lost(&self, force: Option<bool>) -> Result<Vec<String>> {
        let _changing = self.upkeep.membership().lock();
        let mut problems = Vec::new();
        for Replacement { lost, bay, objection } in self.replacements() {
            let path = escape(&bay.path);
            if force.is_none() && matches!(bay.found(), Found::Nothing(_)) {
                continue;
            }
            if let Some(objection) = objection.filter(|_| force != Some(true)) {
                problems.push(format!(
                    "{path} was not used: {objection} (`rebuild --force` uses it anyway)"
                ));
                continue;
            }
            self.store.check_quorum()?;
            let replace = |roster: &mut Roster, seat: Seat| {
                roster
                    .seats
                    .iter_mut()
                    .filter(|old| old.id == lost.id)
                    .for_each(|old| *old = seat.clone());
            };
            match self.enrol(&bay, replace) {
                Ok(()) => log::info!("{path}: replaces the lost disk {}", lost.name()),
                Err(Error::Refused(problem)) => problems.push(problem),
                Err(error) => return Err(error),
            }
        }
        Ok(problems)
    }

    /// Labels a vacancy, lets `seat` put it in the roster, and commits that.
    pub(super) fn enrol(&self, bay: &Arc<Bay>, seat: impl FnOnce(&mut Roster, Seat)) -> Result<()> {
        let pool = &self.pool;
        bay.found().member().into_iter().for_each(|unseated| pool.detach(unseated));
        let member = create::label(&pool.env, pool.id, bay)?;
        let members = std::slice::from_ref(&member);
        pool.prepare(members, Patience::Quorum(0));
        if let Some(fault) = member.fault() {
            return Err(Error::Refused(format!("cannot use {}: {fault}", member.name())));
        }
        let mut commit = self.store.lock_mirrors();
        pool.attach(members);
        commit.edit_roster(|roster| seat(roster, Seat::new(member.id())));
        commit.join(member, Front::default());
        drop(commit);
        self.store.commit(Depth::Checkpoint)
    }
}
