//! Disks of many kinds: how narrow packs may be, failure domains, other machines, a cache and spare room.
//! What a seed draws of those, what goes wrong with them, and what they must give.

use std::time::Duration;

use super::Verdict;
use super::drills::text;
use super::host::SimHost;
use super::mishaps::{TROUBLES, stop_after};
use super::run::{RESERVE, Run};
use super::world::{Absence, Fault, path_of};
use crate::pack::PackKey;
use crate::service::{Domain, Health, Policy, SpareAfter, Status};
use crate::store::CommitKind;

/// More ports than any story comes to.
const PORTS: usize = 200;

#[derive(Default)]
pub(super) struct Surroundings {
    /// By how many shards a pack may fall short of the code's, if k allows.
    pub narrowing: usize,
    /// Port p is in domain p modulo this, unless it is 0.
    pub domains: usize,
    pub cache: Option<usize>,
    /// Whether the config leaves the cache out for now, so that it goes stale.
    pub skips_cache: bool,
    pub spare_after: Option<Duration>,
}

impl Run {
    pub(super) fn choose_surroundings(&mut self) {
        let (rng, mut world) = (&mut self.rng, self.host.world());
        let domains = [0, 0, 2, 3, 4][rng.usize(..5)];
        if rng.u8(..3) == 0 {
            let hosts = domains.max(3);
            world.ports.iter_mut().step_by(hosts).for_each(|port| port.is_far = true);
        }
        // Some caches are too small.
        let cache = rng.bool().then(|| world.add_drive(RESERVE + (4096 << rng.usize(..12))));
        cache.into_iter().for_each(|port| world.ports[port].is_cache = true);
        self.surroundings = Surroundings {
            narrowing: [0, 1, 9, 9][rng.usize(..4)],
            domains,
            cache,
            skips_cache: false,
            spare_after: rng
                .choice([None, Some(1), Some(20), Some(300)])
                .flatten()
                .map(Duration::from_secs),
        };
    }

    /// A copy of the machine has no cache, which would hide what the disks lack.
    pub(super) fn policy_on(&self, host: &SimHost) -> Policy {
        let Surroundings { domains, cache, skips_cache, spare_after, .. } = self.surroundings;
        let domain = |first| Domain {
            name: format!("{first}"),
            disks: (first..PORTS).step_by(domains).map(path_of).collect(),
        };
        Policy {
            spare_after: spare_after.map_or(SpareAfter::Never, SpareAfter::Time),
            domains: (0..domains).map(domain).collect(),
            cache: cache.filter(|_| host.is_timed && !skips_cache).map(path_of),
            ..Policy::default()
        }
    }

    pub(super) fn toggle_cache(&mut self) {
        self.surroundings.skips_cache = self.one_in(5);
    }

    /// None of this counts as the loss of a disk.
    pub(super) fn harm_cache(&mut self) {
        let Some(port) = self.surroundings.cache else { return };
        self.counts.add("faults of the cache", 1);
        let (trouble, after) = (TROUBLES[self.rng.usize(..TROUBLES.len())], self.spread(5));
        let (rng, mut world) = (&mut self.rng, self.host.world());
        match rng.u8(..8) {
            0 => world.unplug(port),
            1 => world.swap(port),
            2 => world.ports[port].drive.empty(),
            3 => (0..8).for_each(|_| world.ports[port].drive.rot(rng)),
            4 => world.ports[port].fault = Some(Fault { trouble, after, lasting: rng.bool() }),
            _ => world.plug_in(port),
        }
    }

    fn ports_in(&self, domain: usize) -> Vec<usize> {
        let ports = self.involved.iter().copied();
        ports.filter(|port| port % self.surroundings.domains == domain).collect()
    }

    /// Unplugs all the disks of a domain, if the pool can afford that.
    pub(super) fn lose_a_domain(&mut self) {
        let Some(domain) = self.rng.choice(0..self.surroundings.domains) else { return };
        let ports = self.ports_in(domain);
        let more = ports.iter().filter(|port| !self.lost.contains(port)).count();
        if !self.is_calm && self.lost.len() + more <= self.budget {
            self.say(format_args!("domain {domain} is lost: {ports:?}"));
            self.counts.add("domains lost", 1);
            self.lost.extend(&ports);
            ports.into_iter().for_each(|port| self.host.world().unplug(port));
        }
    }

    /// Takes `status` at its word on a domain, which may have more disks than a pack can lose.
    pub(super) fn rehearse_loss_of_a_domain(&mut self, status: &Status) -> Verdict {
        match self.rng.choice(0..status.domains.len()) {
            Some(domain) if status.domains[domain].data_survives => {
                self.counts.add("rehearsed losses of a domain", 1);
                self.survive_without(&self.ports_in(domain))
            }
            _ => Ok(()),
        }
    }

    /// With room to spare, a reshape leaves every pack at full width, and spread over the domains if
    /// their sizes allow.
    pub(super) fn widen_and_spread(&mut self) -> Verdict {
        self.say(format_args!("drill: widen"));
        let (service, losses) = (self.mounted(), self.code.losses());
        self.sync(&service.fs(), CommitKind::SealAll).map_err(text)?;
        service.rebuild(&self.layout(), false, &mut stop_after(100_000)).map_err(text)?;
        let status = service.reshape(&self.layout(), &mut stop_after(100_000)).map_err(text)?;
        let sizes = (0..self.surroundings.domains).map(|domain| self.ports_in(domain).len());
        let can_span = sizes.map(|disks| disks.min(losses)).sum::<usize>() >= self.code.n();
        let (store, rooms) = (service.fs().admin(), service.fs().admin().rooms());
        for pack in store.view().packs(PackKey(0), usize::MAX).map_err(text)? {
            // Where the domains are too few, a narrow pack may span them and a wide one not.
            let may_be_narrow = self.surroundings.domains > 0 && !can_span;
            if (pack.code != self.code && !may_be_narrow)
                || (can_span && !pack.spans_domains(&rooms))
            {
                return Err(format!("a reshape left {pack:?}"));
            }
        }
        self.counts.add("widenings", 1);
        self.rehearse_loss_of_a_domain(&status)
    }

    /// A disk stays away, and the others take its shards if they can. Then it returns.
    pub(super) fn rebuild_onto_the_others(&mut self) -> Verdict {
        let (service, mut ports) = (self.mounted(), self.listed.clone());
        let Some(patience) = self.surroundings.spare_after else { return self.come_to_rest() };
        self.sync(&service.fs(), CommitKind::SealAll).map_err(text)?;
        service.scrub(&mut stop_after(100_000)).map_err(text)?;
        self.rng.shuffle(&mut ports);
        self.say(format_args!("drill: spare disk {}", ports[0]));
        self.lost.insert(ports[0]);
        self.host.world().unplug(ports[0]);
        self.host.world().ports[ports[0]].away.iter_mut().for_each(|(_, it)| *it = Absence::Errors);
        self.idle(patience + Duration::from_secs(60));
        self.await_rest()?;
        let status = service.status(None).map_err(text)?;
        if status.health != Health::Degraded {
            return Err(format!("{:?} with a disk away", status.health));
        }
        if ports.len() > self.code.n() && self.surroundings.domains == 0 && status.has_quorum {
            self.counts.add("disks rebuilt onto the others", 1);
            self.survive_without(&ports[..=self.code.losses()])?;
        }
        self.heal()
    }
}
