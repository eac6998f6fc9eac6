//! What a healthy pool must do over time, checked at the end of a story: come to rest, rebuild a
//! disk from its helpers' payloads alone, and move data without lowering what it survives.

use std::time::Duration;

use super::host::SimHost;
use super::mishaps::stop_after;
use super::model::Seen;
use super::run::{RESERVE, Run};
use super::world::{Fault, Trouble, path_of};
use super::{Verdict, audit};
use crate::disk::BLOCK;
use crate::fs::Ino;
use crate::pack::PackKey;
use crate::service::{Access, Health};
use crate::store::CommitKind;
use crate::time::Clock;
use crate::upkeep::ScrubRecord;

/// A pool is at rest once it has neither read nor written for this long, which is several of the
/// cleaner's looks.
const QUIET: Duration = Duration::from_secs(45);
const MOST_WAITS: usize = 150;
const MONTH: Duration = Duration::from_secs(31 * 24 * 3600);

pub(super) fn text(error: impl ToString) -> String {
    error.to_string()
}

impl Run {
    /// Runs one of the drills on a pool that has just been healed.
    pub(super) fn drill(&mut self) -> Verdict {
        self.host.world().ports.iter_mut().for_each(|port| port.room = 8 * RESERVE);
        self.outlast_hangs();
        self.mounted().fs().admin().pool().refresh_space();
        match self.rng.u8(..6) {
            4 => self.rebuild_onto_the_others(),
            5 => self.widen_and_spread(),
            0 => self.rebuild_from_payloads(),
            1 => self.scatter_small_files().and_then(|()| self.come_to_rest()),
            2 => self.come_to_rest(),
            _ => self.clean_while_disks_drop_out(),
        }
    }

    /// A disk that has had no fault is never faulted, and never charged an error.
    pub(super) fn check_blame(&self) -> Verdict {
        let Some(service) = self.service.as_ref().filter(|_| !self.is_down()) else {
            return Ok(());
        };
        let (pool, world) = (service.fs().admin().pool().clone(), self.host.world());
        let sound = (0..world.ports.len()).filter(|port| !world.harmed.contains(port));
        for path in sound.map(path_of) {
            for member in pool.members().iter().filter(|member| member.path == path) {
                let errors =
                    pool.with_roster(|roster| roster.record(member.id()).map(|s| s.errors));
                if member.fault().is_some() || errors != Some(Default::default()) {
                    let (name, fault) = (member.name(), member.fault());
                    return Err(format!("a sound disk is blamed: {name}, {fault:?}, {errors:?}"));
                }
            }
        }
        Ok(())
    }

    /// Waits for the pool to stop writing, by which time all must have been committed.
    pub(super) fn await_rest(&mut self) -> Verdict {
        for _ in 0..MOST_WAITS {
            let before = self.host.world().calls;
            if self.idle(QUIET) && self.host.world().calls == before {
                return Ok(());
            }
        }
        Err("a pool left alone never comes to rest".into())
    }

    /// Left alone, the pool commits, stops writing, and scrubs once when that falls due.
    pub(super) fn come_to_rest(&mut self) -> Verdict {
        self.say(format_args!("drill: rest"));
        self.counts.add("rests", 1);
        let fs = self.mounted().fs();
        self.write(&fs, "/f0", 0, 100).map_err(text)?;
        self.await_rest()?;
        self.model.acknowledge();
        self.rehearse_disaster()?;
        let scrubbed = || ScrubRecord::EndedAt.read(&fs.admin()).map_err(text);
        let last = scrubbed()?;
        self.host.world().date_error = if self.rng.bool() { 400_000_000 } else { -400_000_000 };
        self.await_rest()?;
        self.host.world().date_error = 0;
        if scrubbed()? != last {
            return Err("a jump of the date set off a scrub".into());
        }
        self.host.clock.suspend(MONTH);
        self.await_rest()?;
        if scrubbed()? <= last {
            return Err("a scrub that was due never ran".into());
        }
        audit::totals(&fs)
    }

    /// Leaves small packs of many tiny extents, as a slow stream of small files does.
    pub(super) fn scatter_small_files(&mut self) -> Verdict {
        let fs = self.mounted().fs();
        let extents = self.rng.usize(10..40);
        let len = fs.admin().pack_unit().min(3 * BLOCK) / extents;
        for pack in 0..self.rng.usize(8..16) {
            let path = format!("/small{pack}");
            for extent in 0..extents {
                self.write(&fs, &path, (len + 1) * extent, len).map_err(text)?;
            }
            self.sync(&fs, CommitKind::SealAll).map_err(text)?;
        }
        Ok(())
    }

    /// With d sound helpers that do not seek, however slow, a rebuild reads only their payloads.
    pub(super) fn rebuild_from_payloads(&mut self) -> Verdict {
        let (service, port) = (self.mounted(), self.listed[self.rng.usize(..self.listed.len())]);
        let fs = service.fs();
        self.await_rest()?;
        // Rot that no read has met yet would make a helper unsound.
        service.scrub(&mut stop_after(100_000)).map_err(text)?;
        self.say(format_args!("drill: rebuild disk {port}"));
        let members = fs.admin().pool().members();
        let lost = members.iter().find(|member| member.path == path_of(port)).ok_or("no member")?;
        let mut payloads = 0;
        for pack in fs.admin().view().packs(PackKey(0), usize::MAX).map_err(text)? {
            // The checksums are read again for each slice.
            let (code, sums) = (pack.code, pack.shard_bytes() / BLOCK * 8 * pack.cell_blocks());
            // The payloads are stored ready to read only if d = n - 1, and cells this small are worth
            // skipping only if reads are quick to begin. Otherwise a decode from k shards is right.
            // So it is if that spares other machines.
            let is_near = members.iter().all(|member| !member.is_far());
            let cells =
                if code.d() == code.n() - 1 && is_near && self.host.world().hardware.is_prompt() {
                    code.d() * code.beta()
                } else {
                    code.k() * code.alpha()
                };
            payloads += u64::from(pack.is_on(lost.id()))
                * (cells * pack.cell_bytes + code.d() * sums) as u64;
        }
        self.lost.insert(port);
        self.host.world().swap(port);
        let before = self.host.world().shard_bytes_read;
        let rebuilt = service.rebuild(&self.layout(), false, &mut stop_after(100_000));
        let (rebuilt, read) = (rebuilt.map_err(text)?, self.host.world().shard_bytes_read - before);
        self.counts.add("shards rebuilt from payloads", rebuilt.shards_rebuilt);
        if rebuilt.status.health != Health::Healthy || read > payloads {
            let health = rebuilt.status.health;
            return Err(format!(
                "a rebuild read {read} bytes, not {payloads}, and left {health:?}"
            ));
        }
        self.lost.clear();
        self.rehearse_disaster()
    }

    /// Disks hang or drop out while upkeep moves data. They return intact, and then others die.
    pub(super) fn clean_while_disks_drop_out(&mut self) -> Verdict {
        let (fs, spare) = (self.mounted().fs(), self.code.n() - self.code.k());
        let pack = fs.admin().pool().pack_capacity();
        for round in 0..4 {
            self.write(&fs, &format!("/kept{round}"), 0, pack / 4).map_err(text)?;
            self.write(&fs, "/junk", round * pack, pack - pack / 4).map_err(text)?;
        }
        self.sync(&fs, CommitKind::SealAll).map_err(text)?;
        fs.unlink(Ino::ROOT, b"junk").map_err(text)?;
        self.model.change(|tree| drop(tree.remove("/junk")));
        self.sync(&fs, CommitKind::Quick).map_err(text)?;

        let mut ports = self.listed.clone();
        self.rng.shuffle(&mut ports);
        let after = self.spread(6);
        for &port in &ports[..self.rng.usize(1..=spare)] {
            let trouble = if self.rng.bool() { Trouble::Hangs } else { Trouble::Unplugged };
            let fault = Fault { trouble, after: after + self.spread(2), lasting: false };
            self.say(format_args!("drill: disk {port}: {fault:?}"));
            self.lost.insert(port);
            self.host.world().ports[port].fault = Some(fault);
        }
        self.counts.add("cleanings with disks dropping out", 1);
        let until = self.host.clock.now() + Duration::from_secs(self.rng.u64(20..200));
        while self.host.clock.now() < until {
            self.idle(Duration::from_secs(25));
            self.rng.shuffle(&mut ports);
            self.survive_without(&ports[..spare])?;
        }
        Ok(())
    }

    /// On a copy of the machine: cuts the power, brings every disk back, and loses those in `gone`.
    pub(super) fn survive_without(&mut self, gone: &[usize]) -> Verdict {
        let mut world = self.host.world().clone();
        world.restart(true);
        self.involved.iter().for_each(|&port| world.plug_in(port));
        gone.iter().for_each(|&port| world.unplug(port));
        let opened = self.open_on(&SimHost::timeless(world), Access::ReadOnly).map_err(text);
        let seen =
            opened.and_then(|service| self.model.recovered(&Seen::read(&service.fs(), 1 << 20)));
        seen.map(drop).map_err(|why| format!("the loss of {gone:?} is not survived: {why}"))
    }
}
