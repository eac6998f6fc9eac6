//! `compact`: gives dead space back to the disks now, and lays out fragmented files.
//!
//! It frees what has been deleted, lays out files, and then rewrites the packs, since laying out leaves
//! dead space of its own. It drives the store itself, so it works while upkeep is paused, and takes
//! turns with a mount's upkeep step by step. It records nothing: a second run finds what is left to do.

use std::time::Duration;

use parking_lot::MutexGuard;
use serde::{Deserialize, Serialize};

use super::steps::LONGEST_SLEEP;
use super::{Progress, Scope, Service, Task, Watcher};
use crate::error::{Error, Result};
use crate::store::{CommitKind, Total};

/// Only the bytes of its progress are shown, under the name of the command, so any task will do.
const TASK: Task = Task::Reshape;
/// Programs that keep deleting must not keep it from ending, so it frees for only this many steps in
/// which they were at work.
const MOST_BUSY_STEPS: usize = 4096;
/// How many times the packs are gone through to make room, for laying out or for the packs that lacked it.
const MOST_EXTRA_PASSES: usize = 3;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Compacted {
    /// By how much the shards on all disks have shrunk. What programs wrote meanwhile counts against it.
    pub bytes_freed: u64,
    /// The live data that was copied, without its parity.
    pub bytes_moved: u64,
    pub files_laid_out: u64,
    /// What it could not do, and why.
    pub problems: Vec<String>,
}

struct Compaction<'a> {
    service: &'a Service,
    watcher: Watcher<'a>,
    progress: Progress,
    report: Compacted,
}

impl Service {
    /// Gives all dead space back to the disks, and lays out the fragmented files at or under `path`,
    /// which starts from the pool's root. With `merge`, small packs also become large ones.
    pub(crate) fn compact(
        &self,
        path: Option<&[u8]>,
        merge: bool,
        watcher: Watcher<'_>,
    ) -> Result<Compacted> {
        self.prepare_command()?;
        self.check_can_compact()?;
        let path = path.unwrap_or_default();
        // A mistake in the path is refused before any work is done.
        self.fs.begin_layout(path)?;
        // What is still in memory would otherwise count as growth.
        unless_full(self.store.commit(CommitKind::Quick))?;
        let (before, view) = (self.shard_bytes(), self.store.view());
        let total_bytes = view.total(Total::Live)?.saturating_add(view.total(Total::Packed)?);
        drop(view);
        let progress = Progress { task: TASK, done_bytes: 0, total_bytes };
        let mut work =
            Compaction { service: self, watcher, progress, report: Compacted::default() };
        let outcome = work.run(path, merge);
        let committed = self.store.commit(CommitKind::Quick);
        outcome.and(committed).map_err(|error| match error {
            Error::Full => Error::Refused(
                "the disks have no room even to record a change; delete a snapshot or a file, or \
                 free some room beside the pool, and try again"
                    .into(),
            ),
            other => other,
        })?;
        (work.watcher)(Progress { done_bytes: total_bytes, ..progress });
        Ok(Compacted { bytes_freed: before.saturating_sub(self.shard_bytes()), ..work.report })
    }

    fn shard_bytes(&self) -> u64 {
        self.store.rooms().iter().map(|room| room.id).map(self.store.held()).sum()
    }

    fn check_can_compact(&self) -> Result<()> {
        let why = if self.threads.is_stopped() {
            STOPPED
        } else if !(self.pool.is_complete()
            && self.store.mirrors_are_whole()
            && self.store.shards_are_whole()?)
        {
            "the pool is degraded, and data is compacted only while it has its full redundancy; \
             reconnect the disks or run `cascadefs rebuild`, and try again"
        } else if self.store.is_quarantined()? {
            "a scrub has cast doubt on which data is live, so nothing may be freed; \
             `cascadefs status` says what to do"
        } else {
            return Ok(());
        };
        Err(Error::Refused(why.into()))
    }
}

const STOPPED: &str = "stopped before the end; the same command does what is left";

/// A commit that lacks room may succeed once more has been freed.
fn unless_full(outcome: Result<()>) -> Result<()> {
    if matches!(outcome, Err(Error::Full)) { Ok(()) } else { outcome }
}

impl Compaction<'_> {
    fn run(&mut self, path: &[u8], merge: bool) -> Result<()> {
        let Service { store, threads, .. } = self.service;
        self.free_deleted()?;
        // Only a listing finds the shards that a crash has left, and a mount makes its own.
        if !threads.is_started() && self.service.check_not_paused(Scope::Rebuild).is_ok() {
            unless_full(self.service.run_steps(Scope::Rebuild, self.watcher))?;
        }
        unless_full(self.step(|_| store.compact_metadata()))?;
        self.lay_out(path)?;
        self.rewrite_packs(merge)?;
        self.step(|_| store.compact_metadata())
    }

    /// Does a short piece of work in turn with the steps of upkeep. The work is given a test of whether
    /// to go on, which fails when the pool closes or needs repair.
    fn step<T>(&mut self, work: impl FnOnce(&dyn Fn() -> bool) -> Result<T>) -> Result<T> {
        let service = self.service;
        self.tell()?;
        let turn = service.file_jobs.lock();
        service.check_can_compact()?;
        let outcome = work(&|| service.check_can_compact().is_ok());
        MutexGuard::unlock_fair(turn);
        outcome.and_then(|outcome| service.check_can_compact().map(|()| outcome))
    }

    fn tell(&mut self) -> Result<()> {
        let goes_on = (self.watcher)(self.progress) && !self.service.threads.is_stopped();
        if goes_on { Ok(()) } else { Err(Error::Refused(STOPPED.into())) }
    }

    /// Counts the bytes of a step, and keeps to the limit on upkeep's rate.
    fn advance(&mut self, seen: u64, moved: u64) -> Result<()> {
        self.progress.done_bytes = self.progress.total_bytes.min(self.progress.done_bytes + seen);
        self.report.bytes_moved += moved;
        let Some(rate) = self.service.upkeep.policy().max_rate else { return Ok(()) };
        let mut owed = Duration::from_secs_f64(moved as f64 / rate.max(1) as f64);
        while !owed.is_zero() {
            self.tell()?;
            self.service.pool.env.clock.sleep(owed.min(LONGEST_SLEEP));
            owed = owed.saturating_sub(LONGEST_SLEEP);
        }
        Ok(())
    }

    fn note(&mut self, count: u64, what: &str) {
        self.report.problems.extend((count > 0).then(|| format!("{what}: {count}")));
    }

    fn free_deleted(&mut self) -> Result<()> {
        let Service { fs, store, .. } = self.service;
        let drop_packs = || store.drop_empty_packs(&store.lock_maintenance());
        // Packs go first and last, since the other jobs may need their room.
        let jobs: [(&str, &dyn Fn() -> Result<bool>); 6] = [
            ("delete the empty packs", &drop_packs),
            ("free the deleted snapshots", &|| fs.reap_snapshots()),
            ("finish the rollback", &|| fs.rollback_step()),
            ("free the deleted files", &|| Ok(fs.reap_orphans()? || fs.reap_snapshots()?)),
            ("finish the upgrade to format 2", &|| fs.migrate_step()),
            ("delete the emptied packs", &drop_packs),
        ];
        for (doing, job) in jobs {
            let mut busy_steps = 0;
            let why = loop {
                let activity = store.activity();
                match self.step(|_| job()) {
                    Ok(false) => break None,
                    Ok(true) if busy_steps == MOST_BUSY_STEPS => {
                        break Some("programs were at work, so the rest is left to upkeep".into());
                    }
                    Ok(true) => busy_steps += usize::from(store.activity() != activity),
                    Err(error @ (Error::Full | Error::Corrupt(_) | Error::Unreadable(_))) => {
                        break Some(error.to_string());
                    }
                    Err(error) => return Err(error),
                }
            };
            self.report.problems.extend(why.map(|why| format!("cannot {doing}: {why}")));
        }
        Ok(())
    }

    fn lay_out(&mut self, path: &[u8]) -> Result<()> {
        let Service { fs, pool, .. } = self.service;
        let (mut pass, mut cleanings, mut cleaned_at) = (fs.begin_layout(path)?, 0, None);
        let why = loop {
            if pass.is_done() {
                break pass.was_outrun().then_some("programs kept making new ones");
            } else if fs.is_in_flux()? {
                break Some("a receive or a rollback is under way");
            } else if fs.is_migrating()? {
                break Some("the upgrade to format 2 has not ended");
            } else if pool.roster().reshaping {
                break Some("a reshape is under way");
            }
            let (seen, moved) = (pass.bytes_seen, pass.bytes_moved);
            let has_room = match self.step(|goes_on| pass.step(fs, goes_on)) {
                Err(Error::Corrupt(_) | Error::Unreadable(_)) => {
                    break Some("some metadata cannot be read; run `cascadefs scrub`");
                }
                outcome => outcome?,
            };
            self.advance(pass.bytes_seen - seen, pass.bytes_moved - moved)?;
            if !has_room {
                if cleanings == MOST_EXTRA_PASSES || cleaned_at.replace(moved) == Some(moved) {
                    break Some("the pool has too little room for their copies");
                }
                // The last pass tells of whatever this one has to leave.
                let (told, progress) = (self.report.problems.len(), self.progress);
                self.rewrite_packs(false)?;
                self.report.problems.truncate(told);
                (self.progress, cleanings) = (progress, cleanings + 1);
            }
        };
        self.report.files_laid_out = pass.laid_out;
        self.report.problems.extend(why.map(|why| format!("not all files were laid out: {why}")));
        self.note(
            pass.shared,
            "files that stay fragmented, since a copy or a snapshot shares them",
        );
        self.note(
            pass.failed,
            "files that were not laid out, as they were unreadable or would grow",
        );
        Ok(())
    }

    fn rewrite_packs(&mut self, merge: bool) -> Result<()> {
        let store = &self.service.store;
        for passes_left in (0..=MOST_EXTRA_PASSES).rev() {
            let mut pass = store.begin_compaction(merge);
            while !pass.is_done() {
                let (seen, moved) = (pass.bytes_seen, pass.bytes_moved);
                self.step(|goes_on| pass.step(store, goes_on))?;
                self.advance(pass.bytes_seen - seen, pass.bytes_moved - moved)?;
            }
            // The room that a pass has won may be enough for the packs that it had to leave.
            if pass.lacked_room == 0 || pass.rewritten == 0 || passes_left == 0 {
                self.note(pass.lacked_room, "packs that stay, for lack of room to copy their data");
                self.note(pass.would_grow, "packs that stay, since a copy would be no smaller");
                self.note(pass.immovable, "packs that stay, since some data cannot be moved");
                break;
            }
        }
        Ok(())
    }
}
