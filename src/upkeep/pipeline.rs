//! Works on several packs side by side, so that reading, computing and writing overlap.
//!
//! A job is given all that it needs, and touches no row: its caller records the outcomes of a whole
//! step afterwards, all together. The disks fall idle at the end of each step, so a step on an
//! idle pool takes some seconds' worth of packs.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::pool::Memory;
use crate::store::StoreAdmin;
use crate::worker_pool::WorkerPool;

const MOST_AT_ONCE: usize = 6;
/// A step that gives way begins no further job after this long, since repair and a writer that
/// needs room wait for its end.
const LONGEST_STEP: Duration = Duration::from_secs(3);
/// Disks that need longer than this for each job gain nothing from overlap. They may share a link
/// that crawls, on which the calls of several jobs would wait so long that the disks count as hung.
const SLOW_JOB: Duration = Duration::from_secs(2);

/// Both times are for jobs of up to this size, and grow with larger ones, at most fourfold.
const USUAL_JOB: usize = 96 << 20;

/// Whether a step does all the jobs that it was given.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pace {
    Finish,
    /// It ends early if it takes long, or a program begins to read or write. It does only one
    /// job until the disks have been seen to be quick.
    GiveWay,
}

pub(super) struct Pipeline {
    store: StoreAdmin,
    workers: WorkerPool,
    /// Whether the last step took less than [`SLOW_JOB`] for each of its jobs.
    is_quick: AtomicBool,
}

/// How many jobs that each hold `bytes` run at once. One that is too large runs alone. Each still
/// waits for its permit from the `MemoryBudget`; this keeps few of them waiting there, since a job that
/// has begun cannot give way.
fn width(memory: Memory, bytes: usize) -> usize {
    (memory.buffers() / bytes.max(1)).clamp(1, MOST_AT_ONCE)
}

impl Pipeline {
    pub(super) fn new(store: StoreAdmin) -> Pipeline {
        let env = &store.pool().env;
        let threads = MOST_AT_ONCE.min(env.tuning.disk_threads);
        let workers = WorkerPool::on(&env.clock, "upkeep-pack", threads);
        Pipeline { store, workers, is_quick: false.into() }
    }

    /// Does `work` on the first job and on those that follow, as far as `pace` lets it, and returns
    /// their outcomes in order. `bytes` tells what a job holds while it runs.
    pub(super) fn run<J: Clone + Send + Sync + 'static, T: Send + 'static>(
        &self,
        jobs: &[J],
        pace: Pace,
        bytes: impl Fn(&J) -> usize,
        work: fn(&StoreAdmin, &J) -> Result<T>,
    ) -> Vec<Result<T>> {
        let Some(largest) = jobs.iter().map(bytes).max() else { return Vec::new() };
        let is_trial = pace == Pace::GiveWay && !self.is_quick.load(Relaxed);
        let jobs = if is_trial { &jobs[..1] } else { jobs };
        let lanes = width(self.store.pool().memory(), largest).min(jobs.len());
        let scale = (largest / USUAL_JOB).clamp(1, 4) as u32;
        let (began, activity) = (self.store.now(), self.store.activity());
        // A job is taken by adding its place, which says that it panicked until it has returned.
        let shared = Arc::new((jobs.to_vec(), Mutex::new(Vec::<Option<Result<T>>>::new())));
        let lane = |_| {
            let (store, shared) = (self.store.clone(), shared.clone());
            move || {
                let (jobs, outcomes) = &*shared;
                loop {
                    let gives_way = pace == Pace::GiveWay
                        && (store.now() - began > LONGEST_STEP * scale
                            || store.activity() != activity);
                    let mut taken = outcomes.lock();
                    let at = taken.len();
                    let Some(job) = jobs.get(at).filter(|_| at == 0 || !gives_way) else { return };
                    taken.push(None);
                    drop(taken);
                    let outcome = catch_unwind(AssertUnwindSafe(|| work(&store, job))).ok();
                    outcomes.lock()[at] = outcome;
                }
            }
        };
        self.workers.run_all((0..lanes).map(lane));
        let outcomes = std::mem::take(&mut *shared.1.lock());
        self.is_quick
            .store(self.store.now() - began < SLOW_JOB * scale * outcomes.len() as u32, Relaxed);
        let panicked = || Err(Error::Unavailable("the work on a pack panicked".into()));
        outcomes.into_iter().map(|outcome| outcome.unwrap_or_else(panicked)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_packs_in_flight_follow_the_memory() {
        let full_pack = 48 << 20;
        assert_eq!(width(Memory::LEAST, full_pack), 3);
        assert_eq!(width(Memory::LEAST, 4 * full_pack), 1);
        assert_eq!(width(Memory(2 << 30), full_pack), MOST_AT_ONCE);
    }
}
