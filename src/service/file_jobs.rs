//! The background work that has to know about files: freeing deleted files and snapshots, finishing a
//! rollback, giving old inodes the hints to their paths, migrating the extents of format 1, laying out
//! fragmented files, and the audit with which a scrub ends.

use std::time::Duration;

use super::{Scope, Task};
use crate::error::{Error, Result};
use crate::fs::{Defragmenter, Fs, audit_row};
use crate::store::{Ledger, StoreAdmin};
use crate::time::Instant;
use crate::upkeep::{AuditOutcome, Pause, RETRY, Upkeep};

/// How many times an audit begins again because programs change rows faster than it can follow.
const MOST_RESTARTS: u32 = 3;
/// Short, since room or a rollback waits for it.
const RETRY_SNAPSHOTS: Duration = Duration::from_secs(20);

#[derive(Default)]
pub(super) struct FileJobs {
    /// When the migration last came to an end with extents left over.
    migration_stuck: Option<Instant>,
    /// When the work for snapshots last failed.
    snapshots_stuck: Option<Instant>,
    /// The ledger of the audit under way.
    ledger: Option<Ledger>,
    /// What `Fs::receipts` gave when that audit began.
    receipts: Option<u64>,
    restarts: u32,
    defragmenter: Defragmenter,
    /// The count of programs' reads and writes at the last step.
    activity: u64,
}

impl FileJobs {
    /// Takes a step of each job that has work. False if none has, or none that `scope` waits for.
    pub(super) fn step(
        &mut self,
        fs: &Fs,
        store: &StoreAdmin,
        upkeep: &Upkeep,
        scope: Scope,
    ) -> Result<bool> {
        // Upkeep reports this, after it has tried to regain the quorum.
        if store.check_quorum().is_err() {
            return Ok(false);
        }
        let is_quiet = std::mem::replace(&mut self.activity, store.activity()) == self.activity;
        let is_repairing = upkeep.progress().is_some_and(|work| work.task == Task::Rebuild);
        let is_paused = upkeep.pause() != Pause::Nothing;
        let wants_audit = scope.includes(Scope::Scrub) && upkeep.awaits_audit() && !is_paused;
        // Redundancy comes first. But an audit needs the migration done, and a reshape may need to
        // clean.
        let may_migrate = wants_audit || (scope.includes(Scope::Reshape) && !is_repairing);
        let migrated = may_migrate && self.migrate(fs, store)?;
        let may_place = scope == Scope::Everything && is_quiet && !is_repairing && !is_paused;
        let snapshots_worked = (wants_audit || scope == Scope::Everything)
            && self.step_snapshots(fs, store, may_place);
        if wants_audit
            && !migrated
            && !(snapshots_worked && fs.is_in_flux()?)
            && let Some(outcome) = self.audit(fs, store).transpose()
        {
            (self.ledger, self.restarts) = (None, 0);
            upkeep.finish_audit(outcome.unwrap_or_else(|error| match error {
                Error::Corrupt(why) => AuditOutcome::Impossible(why),
                other => AuditOutcome::Postponed(other.to_string()),
            }));
        }
        // Programs that keep deleting files must not keep a command from ending.
        let reaped = fs.reap_orphans()? && (scope == Scope::Everything || is_quiet);
        let has_worked = migrated || wants_audit || reaped || snapshots_worked;
        if has_worked || scope != Scope::Everything || is_paused {
            return Ok(has_worked);
        }
        Ok(self.defragmenter.step(fs)?.inspect(|&read| upkeep.charge(read)).is_some())
    }

    /// A failure here must not hold up the rest of upkeep.
    fn step_snapshots(&mut self, fs: &Fs, store: &StoreAdmin, may_place: bool) -> bool {
        if self.snapshots_stuck.is_some_and(|at| store.now() - at < RETRY_SNAPSHOTS) {
            return false;
        }
        let step = || -> Result<bool> {
            // Neither waits for the other to succeed.
            match (fs.reap_snapshots(), fs.rollback_step()) {
                (Ok(true), _) | (_, Ok(true)) => Ok(true),
                (reaped, restored) => {
                    Ok(reaped? || restored? || (may_place && fs.place_inodes()?))
                }
            }
        };
        step().unwrap_or_else(|error| {
            log::error!("the work for snapshots cannot go on for now: {error}");
            // Without a quorum no step is tried, and the next is due as soon as there is one.
            self.snapshots_stuck = store.check_quorum().is_ok().then(|| store.now());
            false
        })
    }

    fn migrate(&mut self, fs: &Fs, store: &StoreAdmin) -> Result<bool> {
        if self.migration_stuck.is_some_and(|at| store.now() - at < RETRY) {
            return Ok(false);
        }
        if self.migration_stuck.take().is_some() {
            fs.retry_migration();
        }
        match fs.migrate_step() {
            Ok(false) if fs.is_migrating()? => {}
            Err(error @ Error::Unreadable(_)) => {
                log::error!("cannot go on with the upgrade to format 2 for now: {error}");
            }
            outcome => return outcome,
        }
        self.migration_stuck = Some(store.now());
        Ok(false)
    }

    /// Takes a step of the audit, and returns how it ended if it has.
    fn audit(&mut self, fs: &Fs, store: &StoreAdmin) -> Result<Option<AuditOutcome>> {
        if self.ledger.is_none() {
            if fs.is_migrating()? {
                let why = "some extents could not be brought into format 2; the log says why";
                return Ok(Some(AuditOutcome::Impossible(why.into())));
            }
            self.receipts = fs.receipts()?;
            store.begin_scan();
        }
        let ledger = self.ledger.get_or_insert_default();
        let Some(step) = store.continue_scan()? else {
            return Ok(self.restart_audit("programs kept changing it too fast"));
        };
        ledger.enter_step(&step, audit_row)?;
        // The rows of a tree in flux need not agree with one another.
        if step.is_last && step.view.stand_in()?.is_some() {
            return Ok(Some(AuditOutcome::Postponed(
                "a receive or a rollback was under way".into(),
            )));
        }
        drop(step.view);
        // The ledger keeps the highest inode that it has seen, even one of a receive that was undone.
        if step.is_last && (self.receipts.is_none() || self.receipts != fs.receipts()?) {
            return Ok(self.restart_audit("streams kept being received"));
        }
        step.is_last.then(|| store.settle_audit(ledger).map(AuditOutcome::Done)).transpose()
    }

    /// Has the next step begin the audit again, unless that has happened too often.
    fn restart_audit(&mut self, why: &str) -> Option<AuditOutcome> {
        (self.ledger, self.restarts) = (None, self.restarts + 1);
        (self.restarts > MOST_RESTARTS).then(|| AuditOutcome::Postponed(why.into()))
    }
}
