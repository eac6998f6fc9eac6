//! An open pool, and the commands that the operator gives it.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::chores::{Chores, Scope};
use super::schedule::Schedule;
use super::threads::Threads;
use super::watch::Bays;
use super::{Progress, Rebuilt, Scrubbed, Status};
use crate::code::Choice;
use crate::error::{Error, Result};
use crate::fs::{Depth, Fs};
use crate::pool::{Env, Found};
use crate::time::Instant;

/// The pool as a config describes it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Layout {
    /// Absolute paths.
    pub disks: Vec<PathBuf>,
    pub code: Choice,
}

/// What the pool does unasked.
#[derive(Clone, Debug)]
pub(crate) struct Policy {
    pub auto_repair: bool,
    /// Bytes a second that upkeep may read.
    pub max_rate: Option<u64>,
    pub scrub_every: Option<Duration>,
}

impl Default for Policy {
    fn default() -> Policy {
        Policy {
            auto_repair: true,
            max_rate: None,
            scrub_every: Some(Duration::from_secs(30 * 24 * 3600)),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    /// Writes nothing.
    ReadOnly,
    /// Writes nothing, and makes do with fewer than k disks.
    Salvage,
    /// Falls back to reading if there is no majority.
    Write,
    /// Writes with as few as k disks.
    Rebuild,
    /// As `Rebuild`, and also if the end of the log cannot be read, which gives up what lies there.
    Degraded,
}

impl Access {
    pub(super) fn may_write(self) -> bool {
        matches!(self, Access::Write | Access::Rebuild | Access::Degraded)
    }

    pub(super) fn waives_majority(self) -> bool {
        matches!(self, Access::Rebuild | Access::Degraded)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Opening {
    pub access: Access,
    /// Whether to create the pool if every directory is blank.
    pub create: bool,
    /// The id of the pool that must be found.
    pub expect: Option<String>,
}

/// Hears of progress, and stops the work by returning false.
pub(super) type Watcher<'a> = &'a mut dyn FnMut(Progress) -> bool;

/// Locks are taken in the order of the fields, and before any of the filesystem's.
pub(crate) struct Service {
    pub(super) fs: Arc<Fs>,
    pub(super) policy: Policy,
    pub(super) access: Access,
    pub(super) read_only: Option<String>,
    pub(super) chores: Mutex<Chores>,
    pub(super) bays: Bays,
    pub(super) schedule: Mutex<Schedule>,
    pub(super) progress: Mutex<Option<Progress>>,
    /// Set when a scrub has met a page of metadata that no disk has right.
    pub(super) metadata_damaged: AtomicBool,
    /// Set while shards have been regenerated that a crash would forget.
    pub(super) unsaved_repairs: AtomicBool,
    pub(super) threads: Threads,
}

impl Service {
    /// Opens the pool. No upkeep runs until `start`.
    pub(crate) fn open(layout: &Layout, policy: Policy, opening: Opening) -> Result<Arc<Service>> {
        Service::open_on(Env::default(), layout, policy, opening)
    }

    pub(super) fn now(&self) -> Instant {
        self.fs.pool.env.clock.now()
    }

    pub(crate) fn pool_id(&self) -> String {
        self.fs.pool.id.to_string()
    }

    /// Why the pool was opened for reading only, if it was.
    pub(crate) fn read_only(&self) -> Option<String> {
        self.read_only.clone()
    }

    pub(crate) fn fs(&self) -> Arc<Fs> {
        self.fs.clone()
    }

    /// Takes on replacements and regenerates all that is missing.
    pub(crate) fn rebuild(
        &self,
        layout: &Layout,
        force: bool,
        watcher: Watcher<'_>,
    ) -> Result<Rebuilt> {
        self.check_access()?;
        let before = self.chores.lock().tally;
        self.set_layout(layout);
        self.watch(true);
        if !self.fs.meta.is_writing() || !self.fs.meta.commit().expects_quorum() {
            self.begin_writing(true)?;
        }
        self.regain_quorum()?;
        let mut problems = self.replace_lost(Some(force))?;
        self.restart_chores();
        self.run_chores(Scope::Rebuild, watcher)?;
        let chores = self.chores.lock();
        let tally = chores.tally.since(before);
        problems.extend(chores.problems.iter().cloned());
        drop(chores);
        Ok(Rebuilt {
            bytes_read: tally.repair_read,
            bytes_written: tally.repair_written,
            reed_solomon_bytes_read: tally.reed_solomon_read,
            shards_rebuilt: tally.shards_rebuilt,
            problems,
            status: self.status(Some(layout))?,
        })
    }

    /// Verifies everything, going on from an unfinished scrub if there is one, and heals.
    pub(crate) fn scrub(&self, watcher: Watcher<'_>) -> Result<Scrubbed> {
        self.prepare_command()?;
        let before = self.chores.lock().tally;
        self.restart_chores();
        self.begin_scrub()?;
        self.run_chores(Scope::Scrub, watcher)?;
        let tally = self.chores.lock().tally.since(before);
        Ok(Scrubbed {
            bytes_checked: tally.checked,
            errors_found: tally.bad_shards + tally.bad_others,
            errors_healed: tally.bad_shards.min(tally.shards_rebuilt) + tally.healed_others,
            status: self.status(None)?,
        })
    }

    /// Makes the pool match `layout`.
    pub(crate) fn reshape(&self, layout: &Layout, watcher: Watcher<'_>) -> Result<Status> {
        self.prepare_command()?;
        self.begin_reshape(layout)?;
        self.restart_chores();
        self.run_chores(Scope::Reshape, watcher)?;
        if self.fs.pool.roster().reshaping {
            let problems: String = self
                .chores
                .lock()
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

    fn check_access(&self) -> Result<()> {
        match self.access.may_write() {
            true => Ok(()),
            false => Err(Error::Refused("the pool is mounted read-only; unmount it first".into())),
        }
    }

    fn prepare_command(&self) -> Result<()> {
        self.check_access()?;
        if let Some(why) = self.read_only().filter(|_| !self.fs.meta.is_writing()) {
            return Err(Error::Unavailable(format!(
                "{why}; reconnect the disks, or run `cascadefs rebuild`"
            )));
        }
        self.watch(true);
        self.regain_quorum()
    }

    /// Copies the metadata to disks that have returned, as far as commits need them.
    fn regain_quorum(&self) -> Result<()> {
        if self.fs.meta.check_quorum().is_err() {
            while self.fs.meta.commit().copy_step(true)? {}
            self.fs.commit(Depth::Checkpoint)?;
        }
        self.fs.meta.check_quorum()
    }

    /// Stops all work, makes everything durable and releases the disks.
    pub(crate) fn close(&self) -> Result<()> {
        self.threads.stop();
        let _chores = self.chores.lock();
        if self.fs.meta.is_writing() && self.fs.meta.check_quorum().is_err() {
            // Disks that have come back may yet save what was written before they left.
            self.watch(true);
            let _ = self.regain_quorum();
        }
        let outcome = self.fs.close();
        self.release();
        outcome
    }

    pub(super) fn release(&self) {
        self.fs.pool.release();
        self.bays.all().iter().for_each(|bay| bay.set(Found::Failed("closed".into())));
    }
}

impl Drop for Service {
    /// Without `close`, this leaves the disks as a crash would.
    fn drop(&mut self) {
        self.release();
    }
}
