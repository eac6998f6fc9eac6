//! The commands that the operator gives an open pool.

use super::{Consent, IoReport, Layout, Pause, Rebuilt, Scope, Scrubbed, Service, Status, Watcher};
use crate::error::{Error, Result};
use crate::store::{CommitKind, Majority};
use crate::text::escape;

impl Service {
    /// Takes on replacements and regenerates all that is missing.
    pub(crate) fn rebuild(
        &self,
        layout: &Layout,
        force: bool,
        watcher: Watcher<'_>,
    ) -> Result<Rebuilt> {
        self.check_access()?;
        // Without a quorum no pause can be ended, so this must first replace the disks.
        if self.store.is_writing() && self.store.check_quorum().is_ok() {
            self.check_not_paused(Scope::Rebuild)?;
        }
        let before = self.upkeep.report().tally;
        self.set_layout(layout);
        self.watch_now();
        if !self.store.is_writing() || !self.store.lock_mirrors().expects_quorum() {
            self.begin_writing(Majority::Overridden)?;
        }
        self.regain_quorum()?;
        let mut problems =
            self.replace_lost(if force { Consent::Forced } else { Consent::Operator })?;
        self.upkeep.restart();
        self.run_steps(Scope::Rebuild, watcher)?;
        let report = self.upkeep.report();
        let tally = report.tally.since(before);
        problems.extend(report.problems);
        Ok(Rebuilt {
            bytes_read: tally.repair_read,
            bytes_written: tally.repair_written,
            reed_solomon_bytes_read: tally.reed_solomon_read,
            shards_rebuilt: tally.shards_rebuilt,
            problems,
            status: self.full_status(Some(layout))?,
        })
    }

    /// Verifies everything, going on from an unfinished scrub if there is one, and heals.
    pub(crate) fn scrub(&self, watcher: Watcher<'_>) -> Result<Scrubbed> {
        self.check_not_paused(Scope::Scrub)?;
        self.prepare_command()?;
        let before = self.upkeep.report().tally;
        self.upkeep.restart();
        self.upkeep.begin_scrub()?;
        self.run_steps(Scope::Scrub, watcher)?;
        let tally = self.upkeep.report().tally.since(before);
        Ok(Scrubbed {
            bytes_checked: tally.checked,
            errors_found: tally.bad_shards + tally.bad_others,
            errors_healed: tally.bad_shards.min(tally.shards_rebuilt) + tally.healed_others,
            status: self.full_status(None)?,
        })
    }

    /// Makes the pool match `layout`.
    pub(crate) fn reshape(&self, layout: &Layout, watcher: Watcher<'_>) -> Result<Status> {
        self.check_not_paused(Scope::Reshape)?;
        self.prepare_command()?;
        self.begin_reshape(layout)?;
        self.upkeep.restart();
        self.run_steps(Scope::Reshape, watcher)?;
        if self.pool.roster().reshaping {
            let problems: String = self
                .upkeep
                .report()
                .problems
                .iter()
                .map(|problem| format!("\n  {problem}"))
                .collect();
            return Err(Error::Unavailable(format!(
                "the reshape cannot finish yet; nothing is lost{problems}"
            )));
        }
        self.status(Some(layout))
    }

    /// Pauses upkeep or lets it go on, for later mounts too. It returns once no paused step is under way.
    pub(crate) fn pause(&self, pause: Pause) -> Result<()> {
        self.prepare_command()?;
        self.upkeep.set_pause(pause)?;
        self.store.commit(CommitKind::Quick)?;
        let _file_jobs = self.file_jobs.lock();
        self.upkeep.between_steps(|| Ok(()))
    }

    /// What programs have asked of the pool, and the pool of each disk, since it was opened.
    pub(crate) fn io_report(&self) -> IoReport {
        let disks = self.disk_paths.all().into_iter().map(|it| (escape(&it.path), it.io_stats()));
        let cache = self.store.cache().map(|it| (escape(it.path()), it.io_stats()));
        IoReport {
            age: self.now() - self.opened,
            pool: self.store.io_stats(),
            disks: disks.chain(cache).collect(),
        }
    }

    fn check_access(&self) -> Result<()> {
        match self.access.may_write() {
            true => Ok(()),
            false => Err(Error::Refused("the pool is mounted read-only; unmount it first".into())),
        }
    }

    pub(super) fn prepare_command(&self) -> Result<()> {
        self.check_access()?;
        if let Some(why) = self.read_only().filter(|_| !self.store.is_writing()) {
            return Err(Error::Unavailable(format!(
                "{why}; reconnect the disks, or run `cascadefs rebuild`"
            )));
        }
        self.watch_now();
        self.regain_quorum()
    }
}
