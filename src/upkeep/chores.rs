//! Chooses the next step of upkeep, and paces the steps.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::clean::Cleaner;
use super::inventory::Inventory;
use super::repair::Repair;
use super::reshape::Reshape;
use super::scrub::Scrub;
use super::service::Watcher;
use super::{Progress, Service};
use crate::disk::DiskId;
use crate::error::{Error, Result};
use crate::fs::{Depth, Tending};
use crate::time::Instant;

const MOST_PROBLEMS: usize = 20;
/// While programs are busy, upkeep rests this many times as long as it works.
const REST: u32 = 3;
const LONGEST_REST: Duration = Duration::from_secs(5);
/// How often a command that runs with no mount commits its progress.
const COMMIT_EVERY: Duration = Duration::from_millis(500);
/// Work that got stuck is tried again after this long, even if nothing seems to have changed.
pub(super) const RETRY: Duration = Duration::from_secs(3600);

/// Which long chores to do, besides restoring redundancy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    Rebuild,
    Scrub,
    Reshape,
    Everything,
}

/// Where each chore stands. None of it needs to survive a restart.
#[derive(Default)]
pub(super) struct Chores {
    pub inventory: Inventory,
    pub repair: Repair,
    pub reshape: Reshape,
    pub scrub: Option<Scrub>,
    pub cleaner: Cleaner,
    /// The mirror being checked because it returned a bad page, and its next part.
    pub healing: Option<(DiskId, usize)>,
    /// When healing last met a page that no disk has right, and the disks that worked then.
    pub healing_stuck: Option<(Instant, BTreeSet<DiskId>)>,
    pub tally: Tally,
    /// What the passes under way could not do, in words.
    pub problems: BTreeSet<String>,
    /// Whether programs were reading or writing during the last step.
    pub crowded: bool,
    /// Which of the long chores goes first in the next step.
    turn: usize,
    /// No step begins before this.
    rest_until: Option<Instant>,
}

/// Totals since the pool was opened.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub repair_read: u64,
    pub repair_written: u64,
    pub reed_solomon_read: u64,
    pub shards_rebuilt: u64,
    pub checked: u64,
    /// Read to clean or to reshape.
    pub moved: u64,
    pub bad_shards: u64,
    /// Labels, heads and pages.
    pub bad_others: u64,
    pub healed_others: u64,
}

impl Tally {
    pub(super) fn since(self, before: Tally) -> Tally {
        Tally {
            repair_read: self.repair_read - before.repair_read,
            repair_written: self.repair_written - before.repair_written,
            reed_solomon_read: self.reed_solomon_read - before.reed_solomon_read,
            shards_rebuilt: self.shards_rebuilt - before.shards_rebuilt,
            checked: self.checked - before.checked,
            moved: self.moved - before.moved,
            bad_shards: self.bad_shards - before.bad_shards,
            bad_others: self.bad_others - before.bad_others,
            healed_others: self.healed_others - before.healed_others,
        }
    }

    fn read(self) -> u64 {
        self.repair_read + self.checked + self.moved
    }
}

impl Chores {
    pub(super) fn note_problem(&mut self, problem: String) {
        if self.problems.len() < MOST_PROBLEMS && !self.problems.contains(&problem) {
            log::error!("{problem}");
            self.problems.insert(problem);
        }
    }
}

impl Service {
    /// Does one short step of upkeep, the most urgent first. False if there is none to do.
    pub(crate) fn step(&self, scope: Scope) -> Result<bool> {
        let mut chores = self.chores.lock();
        if !self.fs.meta.is_writing() || self.threads.is_stopped() {
            return Ok(false);
        }
        let (began, read, activity) =
            (self.now(), chores.tally.read(), self.fs.activity.load(Relaxed));
        let worked = self.most_urgent(&mut chores, scope);
        chores.crowded = self.fs.activity.load(Relaxed) != activity;
        let yielded = if chores.crowded {
            ((self.now() - began) * REST).min(LONGEST_REST)
        } else {
            Duration::ZERO
        };
        let read = (chores.tally.read() - read) as f64;
        let owed = self
            .policy
            .max_rate
            .map_or(Duration::ZERO, |rate| Duration::from_secs_f64(read / rate.max(1) as f64));
        let paid_until = chores.rest_until.map_or(began, |until| until.max(began)) + owed;
        chores.rest_until = Some(paid_until.max(self.now() + yielded));
        *self.progress.lock() = chores
            .repair
            .progress()
            .or(chores.reshape.progress())
            .or(chores.scrub.as_ref().map(Scrub::progress));
        parking_lot::MutexGuard::unlock_fair(chores);
        worked
    }

    fn most_urgent(&self, chores: &mut Chores, scope: Scope) -> Result<bool> {
        if self.copy_mirrors(chores)? {
            return Ok(true);
        }
        self.fs.meta.check_quorum()?;
        let tending = self.fs.tend();
        // These are quick, and must not wait for a rebuild that takes hours.
        let tidied = self.mark_suspects(&tending)?
            | self.fs.reap_orphans()?
            | self.fs.drop_empty_packs(&tending)?;
        let worked = self.heal_mirror(chores)?
            || self.inventory_step(chores, &tending)?
            || self.repair_step(chores, &tending)?
            || self.long_chore(chores, &tending, scope)?;
        Ok(worked || (tidied && (scope == Scope::Everything || !chores.crowded)))
    }

    /// Takes a step of reshape, cleaning or scrub. They go in turns, so that one that never runs out
    /// of work, or keeps failing, holds up neither of the others.
    fn long_chore(&self, chores: &mut Chores, tending: &Tending<'_>, scope: Scope) -> Result<bool> {
        let wants = |chore: Scope| scope == chore || scope == Scope::Everything;
        for _ in 0..3 {
            chores.turn = (chores.turn + 1) % 3;
            let worked = match chores.turn {
                0 => wants(Scope::Scrub) && self.scrub_step(chores, tending)?,
                1 => wants(Scope::Reshape) && self.reshape_step(chores, tending)?,
                _ => wants(Scope::Everything) && self.clean_step(chores, tending)?,
            };
            if worked {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Brings mirrors that are behind a step nearer, and once they are there, records it.
    fn copy_mirrors(&self, chores: &mut Chores) -> Result<bool> {
        let mut commit = self.fs.meta.commit();
        match commit.copy_step(!chores.crowded) {
            Ok(true) if !commit.is_copying() => {
                drop(commit);
                self.fs.commit(Depth::Checkpoint).map(|()| true)
            }
            Ok(worked) => Ok(worked),
            // The shards can be rebuilt all the same.
            Err(error) => {
                chores.note_problem(format!("cannot copy the metadata: {error}"));
                Ok(false)
            }
        }
    }

    /// Has the next steps look at everything afresh, as a command expects.
    pub(super) fn restart_chores(&self) {
        let mut chores = self.chores.lock();
        chores.problems.clear();
        (chores.repair, chores.reshape, chores.healing_stuck) = Default::default();
        self.bays.list_shards_of(&self.fs.pool.members());
    }

    /// How long to wait before the next step.
    pub(super) fn rest(&self) -> Duration {
        self.chores.lock().rest_until.map_or(Duration::ZERO, |until| until - self.now())
    }

    /// Takes steps until none is left, and commits what they did.
    pub(super) fn run_chores(&self, scope: Scope, watcher: Watcher<'_>) -> Result<()> {
        let (mut committed, mut last) = (self.now(), None::<Progress>);
        let stopped =
            || Error::Refused("stopped before the end; the same command goes on from here".into());
        loop {
            // A mount looks after its disks by itself.
            if !self.threads.is_started() && self.now() - committed > COMMIT_EVERY {
                self.watch(false);
                self.fs.commit(Depth::Quick)?;
                committed = self.now();
            }
            let rest = self.rest();
            if !rest.is_zero() {
                self.fs.pool.env.clock.sleep(rest.min(Duration::from_millis(250)));
            } else if !self.step(scope)? && !self.threads.is_stopped() {
                break;
            }
            last = (*self.progress.lock()).or(last);
            if last.is_some_and(|progress| !watcher(progress)) || self.threads.is_stopped() {
                self.fs.commit(Depth::Quick)?;
                return Err(stopped());
            }
        }
        if let Some(progress) = last {
            watcher(Progress { done_bytes: progress.total_bytes, ..progress });
        }
        self.fs.commit(Depth::Checkpoint)
    }
}
