//! What goes wrong with the disks, and what the operator does about it.

use super::host::SimHost;
use super::model::Seen;
use super::run::{RESERVE, Run, any_code};
use super::world::{Absence, Fault, Trouble, path_of};
use super::{Verdict, audit};
use crate::error::Result;

use crate::service::{Access, Advice, DiskState, Health, Progress, Scope, Service, Status};
use crate::store::CommitKind;
use crate::text::escape;
use crate::time::Clock;
use crate::upkeep::ScrubRecord;

pub(super) const TROUBLES: [Trouble; 9] = [
    Trouble::Broken,
    Trouble::ReadFails,
    Trouble::WriteFails,
    Trouble::Full,
    Trouble::SyncFails,
    Trouble::LostWrite,
    Trouble::MisdirectedWrite,
    Trouble::Unplugged,
    Trouble::Hangs,
];
const MOST_DISKS: usize = 7;

/// A progress watcher that stops a command after `steps` steps.
pub(super) fn stop_after(mut steps: u64) -> impl FnMut(Progress) -> bool {
    move |_| {
        steps = steps.saturating_sub(1);
        steps > 0
    }
}

impl Run {
    /// One step of the story that is not a program's.
    pub(super) fn operate(&mut self, service: &Service) -> Verdict {
        match self.rng.u8(..28) {
            0..7 => self.victim().into_iter().for_each(|port| self.harm(port)),
            7..11 => self.change_disks(),
            11 => self.begin_outage(),
            12 | 13 => self.end_outage(),
            14 | 15 => return self.begin_reshape(service),
            16 => {
                self.say(format_args!("rebuild"));
                let mut watcher = stop_after(self.spread(6));
                let outcome = service.rebuild(&self.layout(), false, &mut watcher);
                self.say(format_args!("  {:?}", outcome.map(|rebuilt| rebuilt.problems)));
            }
            17 | 18 => return self.heal(),
            19 => {
                // As an upgrade leaves it, so that all else happens amid the building of the index.
                let packs = self.rng.usize(1..8);
                self.say(format_args!("index only {packs} packs"));
                let _ = service.fs().admin().change_for_upkeep(|txn| txn.index_only(packs));
            }
            20 => self.lose_a_domain(),
            21 | 22 => self.harm_cache(),
            23 | 24 => self.administer(service),
            _ => return self.look_at_status(service),
        }
        Ok(())
    }

    /// A disk that the pool can afford to lose. From now on it counts as lost.
    pub(super) fn victim(&mut self) -> Option<usize> {
        let among = match self.lost.len().cmp(&self.budget) {
            _ if self.is_calm => return None,
            std::cmp::Ordering::Less => &self.involved,
            std::cmp::Ordering::Equal => &self.lost,
            std::cmp::Ordering::Greater => return None,
        };
        let port = *self.rng.choice(among)?;
        self.lost.insert(port);
        self.host.world().harmed.insert(port);
        Some(port)
    }

    fn harm(&mut self, port: usize) {
        self.counts.add("faults", 1);
        if self.one_in(4) {
            self.say(format_args!("disk {port} rots"));
            self.needs_scrub = true;
            for _ in 0..=self.spread(5) {
                self.host.world().ports[port].drive.rot(&mut self.rng);
            }
            return;
        }
        let trouble = TROUBLES[self.rng.usize(..TROUBLES.len())];
        let fault = Fault { trouble, after: self.spread(5), lasting: self.one_in(3) };
        self.say(format_args!("disk {port}: {fault:?}"));
        self.needs_scrub |= matches!(trouble, Trouble::LostWrite | Trouble::MisdirectedWrite);
        self.host.world().ports[port].fault = Some(fault);
    }

    /// A disk leaves, returns, is swapped for a blank one or is emptied.
    pub(super) fn change_disks(&mut self) {
        let Some(port) = self.victim() else { return };
        let mut world = self.host.world();
        let what = match (world.ports[port].away.is_some(), self.rng.u8(..8)) {
            (_, 0) => {
                world.swap(port);
                "disks swapped"
            }
            (false, 1) => {
                world.ports[port].drive.empty();
                world.ports[port].was_emptied_in_use = world.underway > 0;
                "disks emptied"
            }
            (false, _) => {
                world.unplug(port);
                "disks unplugged"
            }
            (true, _) => {
                world.plug_in(port);
                "disks returned"
            }
        };
        self.say(format_args!("{what}: {port}"));
        self.counts.add(what, 1);
    }

    /// Any number of disks drop out, each at a moment of its own.
    fn begin_outage(&mut self) {
        if self.lost.is_empty() && !self.is_calm {
            self.lost = self.involved.iter().copied().filter(|_| self.rng.u8(..3) > 0).collect();
            self.say(format_args!("outage of {:?}", self.lost));
            self.counts.add("outages", 1);
            self.in_outage = true;
            for port in self.lost.clone() {
                let fault =
                    Fault { trouble: Trouble::Unplugged, after: self.spread(7), lasting: true };
                self.host.world().ports[port].fault = Some(fault);
            }
        }
    }

    pub(super) fn end_outage(&mut self) {
        if std::mem::take(&mut self.in_outage) {
            self.say(format_args!("the outage ends"));
            self.lost.iter().for_each(|&port| self.host.world().plug_in(port));
        }
    }

    /// Edits the config, unless the last edit is still to be carried out, and follows it.
    fn begin_reshape(&mut self, service: &Service) -> Verdict {
        if !self.is_reshaping && !self.edit_config() {
            return Ok(());
        }
        self.say(format_args!("reshape to {:?}, code {}", self.listed, self.code));
        let mut watcher = stop_after(self.spread(5));
        let outcome = service.reshape(&self.layout(), &mut watcher);
        self.say(format_args!("  {:?}", outcome.map(|status| status.health)));
        Ok(())
    }

    fn edit_config(&mut self) -> bool {
        let removed = self.rng.usize(..3).min(self.listed.len() - 1);
        let kept = self.listed.len() - removed;
        let disks = (kept + self.rng.usize(..3)).clamp(2, MOST_DISKS);
        let keeps_code = disks >= self.code.n() && self.rng.bool();
        let code = if keeps_code { self.code } else { any_code(&mut self.rng, disks) };
        if self.lost.len() > self.budget.min(code.n() - code.k()) {
            return false;
        }
        self.rng.shuffle(&mut self.listed);
        self.listed.truncate(kept);
        (kept..disks).for_each(|_| self.list_new_drive());
        (self.code, self.budget) = (code, self.budget.min(code.n() - code.k()));
        self.is_reshaping = true;
        self.counts.add("reshapes", 1);
        // To a reshape, an empty directory that is listed is a disk to add.
        let mut world = self.host.world();
        world.leaves_paths = false;
        let away = world.ports.iter_mut().filter_map(|port| port.away.as_mut());
        away.for_each(|(_, absence)| *absence = Absence::Errors);
        true
    }

    /// Takes `status` at its word: if it says healthy, earlier faults no longer count as losses.
    fn look_at_status(&mut self, service: &Service) -> Verdict {
        let fs = service.fs();
        let is_calm = |port: &usize| {
            let (now, port) = (self.host.clock.now(), &self.host.world().ports[*port]);
            port.fault.is_none() && port.mechanism.hung_until < now
        };
        if self.needs_scrub || self.in_outage || !self.lost.iter().all(is_calm) {
            return Ok(());
        }
        if self.sync(&fs, CommitKind::Quick).is_err() || self.is_down() || !fs.admin().is_writing()
        {
            return Ok(());
        }
        // `status` does not wait for a disk that is busy, and so cannot know what has become of it.
        self.outlast_hangs();
        match service.status(Some(&self.layout())) {
            _ if self.is_down() => Ok(()),
            Ok(status) if status.health == Health::Healthy && !self.is_reshaping => {
                self.trust(&status)
            }
            Ok(status) if status.health == Health::Damaged && self.lost.len() <= self.budget => {
                Err(format!("damaged within the budget: {:?}", status.damaged_files))
            }
            Err(error) if self.lost.len() <= self.budget => Err(format!("no status: {error}")),
            _ => Ok(()),
        }
    }

    fn trust(&mut self, status: &Status) -> Verdict {
        self.say(format_args!("healthy"));
        self.budget = self.code.n() - self.code.k();
        if status.losses_survived != self.budget {
            return Err(format!("healthy, but survives {} losses", status.losses_survived));
        }
        let was_lost = !std::mem::take(&mut self.lost).is_empty();
        self.involved = self.listed.iter().copied().collect();
        self.host.world().leaves_paths = true;
        self.needs_scrub = false;
        if std::mem::take(&mut self.is_reshaping) || was_lost {
            self.rehearse_disaster()?;
        }
        self.rehearse_loss_of_a_domain(status)
    }

    /// Repairs or replaces the hardware and runs the commands. That must make the pool healthy.
    pub(super) fn heal(&mut self) -> Verdict {
        self.end_outage();
        let mut last = String::new();
        for round in 0..4 {
            self.say(format_args!("heal, round {round}"));
            self.fix_hardware(round);
            self.outlast_hangs();
            if self.service.is_none() {
                self.mount(Access::Write)?;
            }
            let Some(service) = self.service.clone() else { return Ok(()) };
            let outcome = self.run_commands(&service);
            if self.is_down() {
                return Ok(());
            }
            match outcome {
                Ok(status) if status.health == Health::Healthy => {
                    self.counts.add("healings", 1);
                    self.model.acknowledge();
                    let world = self.host.world().clone();
                    audit::tidiness(&service.fs(), &world, self.model.live_paths().count())?;
                    return self.trust(&status).and_then(|()| self.read_back(&service.fs()));
                }
                Ok(status) => last = format!("{status:?}"),
                Err(error) => last = error.to_string(),
            }
            self.say(format_args!("  {last}"));
            self.follow_advice(&service)?;
            if self.is_down() {
                return Ok(());
            }
        }
        Err(format!("cannot be healed: {last}"))
    }

    /// Ends the faults and reconnects the drives. In round 0, a disk that is being removed may stay
    /// away, and full ones stay full.
    fn fix_hardware(&mut self, round: usize) {
        let mut world = self.host.world();
        for &port in &self.involved {
            world.ports[port].fault = None;
            if round > 0 {
                world.ports[port].room = 8 * RESERVE;
            }
            if round > 0 || self.listed.contains(&port) || self.rng.bool() {
                world.plug_in(port);
            }
        }
    }

    fn run_commands(&mut self, service: &Service) -> Result<Status> {
        let (layout, mut watcher) = (self.layout(), stop_after(100_000));
        if self.undo_administration(service).is_err() {
            let _ = service.rebuild(&layout, false, &mut watcher);
            self.undo_administration(service)?;
        }
        service.rebuild(&layout, false, &mut watcher)?;
        if self.has_snapshots {
            while service.fs().rollback_step()? {}
            service.rebuild(&layout, false, &mut watcher)?;
        }
        if self.is_reshaping {
            service.reshape(&layout, &mut watcher)?;
        }
        if self.needs_scrub {
            // A scrub that is under way may have passed the damaged place before it went bad, so
            // finish it and then run another.
            if ScrubRecord::Cursor.read(&service.fs().admin())? > 0 {
                service.scrub(&mut watcher)?;
            }
            service.scrub(&mut watcher)?;
        }
        service.status(Some(&layout))
    }

    /// Unmounts if `status` says to mount again, or else swaps the disks that it says to empty.
    fn follow_advice(&mut self, service: &Service) -> Verdict {
        let Ok(status) = service.status(Some(&self.layout())) else { return Ok(()) };
        if status.advice == Advice::Remount {
            let outcome = self.unmount(service);
            return self.excuse(&service.fs(), outcome);
        }
        for disk in status.disks.iter().filter(|disk| disk.state != DiskState::Online) {
            let why = disk.detail.as_deref().unwrap_or_default();
            if why.contains("apart from") {
                return Err(format!("taken for diverged: {}", disk.path));
            }
            let port = self.lost.iter().find(|&&port| escape(path_of(port)) == disk.path);
            // Beyond the budget a disk may hold data that is still needed, unless the pool is
            // healthy without it.
            let can_spare = self.lost.len() <= self.budget || status.health == Health::Healthy;
            if let Some(&port) = port.filter(|_| can_spare)
                && matches!(disk.state, DiskState::Foreign | DiskState::Missing)
            {
                self.say(format_args!("swap {port}: {why}"));
                self.host.world().swap(port);
            }
        }
        Ok(())
    }

    /// Harms more disks than the code can bear. Reads may fail, but what they return is right.
    pub(super) fn go_past_the_budget(&mut self) -> Verdict {
        let Some(service) = self.service.clone() else { return Ok(()) };
        self.say(format_args!("past the budget"));
        self.counts.add("runs past the budget", 1);
        self.lost = self.involved.clone();
        self.host.world().harmed.extend(&self.involved);
        for _ in 0..3 {
            for port in self.involved.clone() {
                self.harm(port);
            }
            let len = self.rng.usize(1..50_000);
            let _ = self.write(&service.fs(), "/f0", 0, len);
            let _ = self.sync(&service.fs(), CommitKind::Quick);
            service.watch_now();
            let _ = (0..self.spread(4)).try_for_each(|_| service.step(Scope::Everything).map(drop));
            self.read_back(&service.fs())?;
        }
        drop(service);
        self.crash(true);
        let mut world = self.host.world().clone();
        for &port in &self.involved {
            (0..self.rng.u8(..6)).for_each(|_| world.ports[port].drive.rot(&mut self.rng));
        }
        match self.open_on(&SimHost::timeless(world), Access::Salvage) {
            // `extract` then reports the whole tree as damaged.
            Ok(service) if service.fs().admin().lacks_journal() => {
                Seen::read(&service.fs(), 5000);
                Ok(())
            }
            Ok(service) => self.model.check_ever(&Seen::read(&service.fs(), 5000)),
            Err(_) => Ok(()),
        }
    }
}
