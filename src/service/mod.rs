//! A pool in service: opening it, watching its disks, running its upkeep, and reporting on it.
//!
//! This is the one layer that knows both the files and the disks. It puts the filesystem, the store
//! and upkeep together, and does the work that needs more than one of them.

mod alerts;
mod commands;
mod commit_timer;
pub(crate) mod compact;
mod create;
mod damage;
mod damaged_files;
mod drives;
mod extract;
mod file_jobs;
mod history;
pub(crate) mod import;
mod keys;
mod locations;
mod offline;
mod open;
mod outages;
mod replace;
mod report;
mod reshape;
mod reshape_plan;
pub(crate) mod rounds;
mod snapshot_schedule;
mod snapshots;
mod spare;
mod status;
mod steps;
mod survey;
mod tables;
mod threads;
mod topology;
mod watch;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;

pub(crate) use extract::Extracted;
pub(crate) use history::HistoryEvent;
pub(crate) use keys::{NOT_ENCRYPTED, generate_key};
pub(crate) use replace::Consent;
pub(crate) use report::*;
pub(crate) use snapshot_schedule::Retention;

use crate::code::Choice;
pub(crate) use crate::crypto::{KeySource, KeyUse, Secret};
use crate::disk::DiskId;
pub(crate) use crate::disk::DriveIdentity;
use crate::error::Result;
use crate::fs::Fs;
pub(crate) use crate::fs::{Change, ChangeKind};
pub(crate) use crate::pack::HIGHEST_LEVEL;
pub(crate) use crate::pool::{
    Calls, DEFAULT_COMPRESSION, Domain, IoStats, LATENCY_BOUNDS, MOST_DISKS, Memory, Widths,
    reserve_of,
};
use crate::pool::{DiskPool, Env, Probe};
use crate::store::{CommitKind, Majority, StoreAdmin};
use crate::time::Instant;
use crate::upkeep::Upkeep;
pub(crate) use crate::upkeep::{Pause, Policy, Progress, Scope, SpareAfter, Task};
use damaged_files::DamagedFiles;
use file_jobs::FileJobs;
use threads::Threads;
use watch::DiskPaths;

/// The pool as a config describes it.
#[derive(Clone, Debug)]
pub(crate) struct Layout {
    /// Absolute paths.
    pub disks: Vec<PathBuf>,
    pub code: Choice,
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
    fn may_write(self) -> bool {
        matches!(self, Access::Write | Access::Rebuild | Access::Degraded)
    }

    fn majority(self) -> Majority {
        match self {
            Access::Rebuild | Access::Degraded => Majority::Overridden,
            _ => Majority::Required,
        }
    }
}

#[derive(Clone)]
pub(crate) struct Opening {
    pub access: Access,
    /// Whether to create the pool if every directory is blank.
    pub create: bool,
    /// The id of the pool that must be found.
    pub expect: Option<String>,
    /// With one, a new pool is encrypted.
    pub key: Option<Arc<dyn KeySource>>,
}

impl Opening {
    /// For whichever plain pool the disks have.
    pub(crate) fn existing(access: Access) -> Opening {
        Opening { access, create: false, expect: None, key: None }
    }

    /// For writing to a plain pool, which is created if need be.
    pub(crate) fn or_creating() -> Opening {
        Opening { create: true, ..Opening::existing(Access::Write) }
    }
}

/// Hears of progress, and stops the work by returning false.
type Watcher<'a> = &'a mut dyn FnMut(Progress) -> bool;

/// Locks are taken in this order: those of the file jobs, upkeep's, then the store's.
pub(crate) struct Service {
    fs: Arc<Fs>,
    store: StoreAdmin,
    pool: Arc<DiskPool>,
    upkeep: Upkeep,
    file_jobs: Mutex<FileJobs>,
    damaged_files: DamagedFiles,
    disk_paths: DiskPaths,
    threads: Threads,
    history: history::History,
    /// The members that the operator has taken offline.
    offline: Mutex<BTreeSet<DiskId>>,
    retention: Mutex<Retention>,
    opened: Instant,
    access: Access,
    /// Why the pool was opened for reading only, if it was.
    read_only: Option<String>,
}

impl Service {
    /// Opens the pool, with the default memory for this machine. No upkeep runs until `start`.
    pub(crate) fn open(layout: &Layout, policy: Policy, opening: Opening) -> Result<Arc<Service>> {
        Service::open_within(
            Memory::for_this_machine(),
            DEFAULT_COMPRESSION,
            layout,
            policy,
            opening,
        )
    }

    /// As `open`, with a budget of `memory`, and a level of zstd for new data or 0.
    pub(crate) fn open_within(
        memory: Memory,
        compression: u8,
        layout: &Layout,
        policy: Policy,
        opening: Opening,
    ) -> Result<Arc<Service>> {
        let mut env = Env::default();
        (env.tuning.memory, env.tuning.compression) = (memory, compression);
        Service::open_on(env, layout, policy, opening)
    }

    /// Takes on the settings of a config that has been edited.
    pub(crate) fn reconfigure(&self, memory: Memory, compression: u8, policy: Policy) {
        self.set_policy(policy);
        self.store.retune(memory, compression);
    }

    fn set_policy(&self, policy: Policy) {
        self.pool.set_domains(policy.domains.clone());
        self.store.set_cache(policy.cache.as_deref());
        self.upkeep.set_policy(policy);
    }

    fn now(&self) -> Instant {
        self.pool.env.clock.now()
    }

    pub(crate) fn pool_id(&self) -> String {
        self.pool.id.to_string()
    }

    pub(crate) fn is_encrypted(&self) -> bool {
        self.pool.cipher.is_some()
    }

    /// Why the pool was opened for reading only, if it was.
    pub(crate) fn read_only(&self) -> Option<String> {
        self.read_only.clone()
    }

    pub(crate) fn fs(&self) -> Arc<Fs> {
        self.fs.clone()
    }

    #[cfg(any(test, fuzzing))]
    pub(crate) fn upkeep(&self) -> &Upkeep {
        &self.upkeep
    }

    /// Copies the metadata to disks that have returned, as far as commits need them.
    fn regain_quorum(&self) -> Result<()> {
        if self.store.check_quorum().is_err() {
            self.upkeep.membership().catch_up_mirrors()?;
        }
        self.store.check_quorum()
    }

    /// Stops all work, makes everything durable and releases the disks.
    pub(crate) fn close(&self) -> Result<()> {
        // The step under way may take minutes, and the commit timer does not wait for it. This ends
        // the work of an idle pool, and the commit below reports any failure.
        self.store.note_activity();
        let _ = self.store.commit(CommitKind::Quick);
        self.threads.stop();
        let _file_jobs = self.file_jobs.lock();
        self.upkeep.between_steps(|| {
            if self.store.is_writing() && self.store.check_quorum().is_err() {
                // Disks that have come back may yet save what was written before they left.
                self.watch_now();
                let _ = self.regain_quorum();
            }
            self.fs.prepare_to_close();
            if self.threads.is_started() {
                self.record("mount", "unmounted");
            }
            self.commit_history();
            let outcome = self.store.close();
            self.release();
            outcome
        })
    }

    fn release(&self) {
        self.pool.release();
        self.disk_paths
            .all()
            .iter()
            .for_each(|disk_path| disk_path.set(Probe::Failed("closed".into())));
    }
}

impl Drop for Service {
    /// Without `close`, this leaves the disks as a crash would.
    fn drop(&mut self) {
        self.release();
    }
}
