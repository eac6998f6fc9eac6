//! A directory that helps the pool and is no member of it. No one waits long for it, and whatever fails on
//! it is no more than a missed chance.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::batch::{Batch, Client, Deadline, Detour, DiskWorkers, SLOW};
use super::monitored::MonitoredDisk;
use super::{Env, IoStats, not_responding};
use crate::disk::{Disk, Host};

#[derive(Clone)]
pub(crate) struct AuxiliaryDisk {
    pub path: PathBuf,
    host: Arc<dyn Host>,
    workers: DiskWorkers,
}

impl AuxiliaryDisk {
    pub(crate) fn new(env: &Env, path: PathBuf) -> AuxiliaryDisk {
        // Its times say nothing of the members' seeks, and its stalls are no excuse for theirs.
        let apart = Env::new(env.host.clone(), env.clock.clone(), env.tuning.clone());
        AuxiliaryDisk { path, host: env.host.clone(), workers: DiskWorkers::new(&apart) }
    }

    /// Opens the directory, in a job.
    pub(crate) fn open(&self) -> io::Result<Arc<dyn Disk>> {
        let monitor = &self.workers.monitor;
        let disk = monitor.time(Duration::ZERO, || self.host.open(&self.path))?;
        Ok(MonitoredDisk::new(disk, monitor.clone()))
    }

    /// As `open`, creating it if the directory above exists. If that does not, a drive is not mounted.
    pub(crate) fn create(&self) -> io::Result<Arc<dyn Disk>> {
        self.open().or_else(|error| {
            let is_absent = error.kind() == io::ErrorKind::NotFound;
            if !is_absent || self.host.location(&self.path)?.absent != 1 {
                return Err(error);
            }
            self.host.create(&self.path).and_then(|()| self.open())
        })
    }

    pub(crate) fn io_stats(&self) -> IoStats {
        self.workers.stats()
    }

    pub(crate) fn is_stalled(&self) -> bool {
        self.workers.stalled_for() >= SLOW
    }

    /// Whether a write is queued or under way.
    pub(crate) fn is_writing(&self) -> bool {
        self.workers.writes.jobs() > 0
    }

    /// Runs a job that reads about `bytes`, unless that takes long.
    pub(crate) fn read<T: Send + 'static>(
        &self,
        bytes: usize,
        job: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        if self.is_stalled() {
            return Err(not_responding());
        }
        let mut batch = Batch::new();
        batch.add(&self.workers, &self.workers.reads, job);
        batch.wait_or(&Detour { spare: 1, bytes, expected: &|| Duration::ZERO }).remove(0)
    }

    /// Queues a job that writes. They run one at a time, in order.
    pub(crate) fn write(&self, job: impl FnOnce() + Send + 'static) {
        self.workers.writes.in_turn(Client::Upkeep).submit(job);
    }

    /// Waits a moment for the writes that are queued.
    pub(crate) fn await_writes(&self) {
        let mut batch = Batch::moving(usize::MAX, Client::Upkeep);
        batch.add(&self.workers, &self.workers.writes, || Ok(()));
        let _ = batch.wait_one(Deadline::After(SLOW));
    }
}
