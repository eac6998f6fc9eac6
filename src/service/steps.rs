//! Drives upkeep: one step for a mount's thread, or steps to the end for a command.

use std::time::Duration;

use parking_lot::MutexGuard;

use super::{EventKind, Pause, Progress, Scope, Service, Watcher};
use crate::error::{Error, Result};
use crate::store::CommitKind;
use crate::upkeep::Notice;

/// How often a command that runs with no mount commits its progress.
const COMMIT_EVERY: Duration = Duration::from_millis(500);
/// While a command rests between its steps, it looks this often whether to stop.
pub(super) const LONGEST_SLEEP: Duration = Duration::from_millis(250);

impl Service {
    /// Does one short step of upkeep, for the files and then for the store. False if there is none.
    pub(crate) fn step(&self, scope: Scope) -> Result<bool> {
        let mut file_jobs = self.file_jobs.lock();
        if self.threads.is_stopped() {
            return Ok(false);
        }
        let began = self.upkeep.begin_step();
        // It writes nothing, so a read-only mount does it too.
        let searched = scope == Scope::Everything && self.search_for_damage();
        if !self.store.is_writing() {
            return Ok(searched);
        }
        let tidied = file_jobs.step(&self.fs, &self.store, &self.upkeep, scope);
        let worked = self.upkeep.step(began, scope);
        let notices = self.upkeep.take_notices();
        let is_audit_due = scope.includes(Scope::Scrub) && self.upkeep.awaits_audit();
        MutexGuard::unlock_fair(file_jobs);
        for notice in notices {
            match notice {
                Notice::ScrubBegan => self.record("scrub", "began"),
                Notice::ScrubEnded(damage) => {
                    self.record("scrub", format!("ended; errors found: {}", damage.unwrap_or(0)));
                    if let Some(bad) = damage {
                        let what = format!(
                            "a scrub found damage (shards, pages and labels affected: {bad})"
                        );
                        self.announce(EventKind::DamageFound, what);
                    }
                }
                Notice::Repaired(bytes) => self.record_repair(bytes),
                Notice::ReshapeEnded => {
                    self.record("reshape", "ended");
                    self.forget_removed_disks();
                }
                Notice::NeedsAdoption(segment) => {
                    if let Err(error) = self.fs.migrate_segment(segment) {
                        log::error!("cannot bring a damaged pack into format 2: {error}");
                    }
                }
            }
        }
        Ok(worked? | tidied? | is_audit_due | searched)
    }

    pub(super) fn check_not_paused(&self, scope: Scope) -> Result<()> {
        let stops = if scope == Scope::Rebuild { Pause::Repair } else { Pause::Upkeep };
        if self.upkeep.pause() < stops {
            return Ok(());
        }
        Err(Error::Refused(
            "this work is paused; run `cascadefs resume`, and then the command again".into(),
        ))
    }

    /// Takes steps until none is left, and commits what they did.
    pub(super) fn run_steps(&self, scope: Scope, watcher: Watcher<'_>) -> Result<()> {
        let (mut committed, mut last) = (self.now(), None::<Progress>);
        let stopped =
            || Error::Refused("stopped before the end; the same command goes on from here".into());
        loop {
            // A mount looks after its disks by itself.
            if !self.threads.is_started() && self.now() - committed > COMMIT_EVERY {
                self.watch_with_backoff();
                self.store.commit(CommitKind::Quick)?;
                committed = self.now();
            }
            self.check_not_paused(scope)?;
            let rest = self.upkeep.rest();
            if !rest.is_zero() {
                self.pool.env.clock.sleep(rest.min(LONGEST_SLEEP));
            } else if !self.step(scope)? && !self.threads.is_stopped() {
                break;
            }
            last = self.upkeep.progress().or(last);
            if last.is_some_and(|progress| !watcher(progress)) || self.threads.is_stopped() {
                self.store.commit(CommitKind::Quick)?;
                return Err(stopped());
            }
        }
        // A pause makes the last step find nothing to do.
        self.check_not_paused(scope)?;
        if let Some(progress) = last {
            watcher(Progress { done_bytes: progress.total_bytes, ..progress });
        }
        self.store.commit(CommitKind::Checkpoint)
    }
}
