//! Runs jobs on several disks at once, and decides how long to wait for a slow one.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::monitor::{HOPELESS, HUNG, Monitor};
use super::{Env, IoStats, Member, not_responding};
use crate::time::Instant;
use crate::worker_pool::WorkerPool;

/// A read goes around a disk once it has waited this much longer than other disks would take.
pub(crate) const SLOW: Duration = Duration::from_secs(1);
/// The caller of one small read spins this long, since an SSD answers sooner than a thread wakes.
const SPIN: Duration = Duration::from_micros(200);
/// The largest read that is worth spinning for.
const SMALL_READ: usize = 128 << 10;
/// A disk is late only once it has taken this many times as long as the others in its batch.
const STRAGGLING: u32 = 4;
const POLL: Duration = Duration::from_millis(100);

/// A job that moves this much in all is worth waiting its turn for.
const LONG_TRANSFER: usize = 2 << 20;

/// Who is waiting for a job.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Client {
    Program,
    Upkeep,
}

/// The threads of one path. Reads have their own, so that they never queue behind a sync.
#[derive(Clone)]
pub(crate) struct DiskWorkers {
    pub reads: Queues,
    pub writes: Queues,
    pub(super) monitor: Arc<Monitor>,
}

/// The jobs of one direction. Short ones run side by side. Long ones run in turn, because a drive
/// that had several at once would seek between them for every megabyte. Programs and upkeep each
/// have a queue for those, so that a program never waits for a whole shard of a repair.
#[derive(Clone)]
pub(crate) struct Queues {
    pub short: WorkerPool,
    long: [WorkerPool; 2],
}

pub(super) fn threads_for_a_disk(env: &Env) -> usize {
    2 * (env.tuning.disk_threads + 2)
}

impl Queues {
    fn new(env: &Env, name: &'static str) -> Queues {
        let workers =
            |most: usize| WorkerPool::on(&env.clock, name, most.min(env.tuning.disk_threads));
        Queues { short: workers(usize::MAX), long: [workers(1), workers(1)] }
    }

    pub(super) fn in_turn(&self, client: Client) -> &WorkerPool {
        &self.long[client as usize]
    }

    fn all(&self) -> impl Iterator<Item = &WorkerPool> {
        self.long.iter().chain([&self.short])
    }

    /// How long the oldest job under way has run.
    pub(crate) fn stalled_for(&self) -> Duration {
        self.all().map(WorkerPool::stalled_for).max().unwrap_or_default()
    }

    /// The jobs that are queued or running.
    pub(crate) fn jobs(&self) -> usize {
        self.all().map(WorkerPool::jobs).sum()
    }
}

impl DiskWorkers {
    pub(crate) fn new(env: &Env) -> DiskWorkers {
        let (reads, writes) = (Queues::new(env, "disk-read"), Queues::new(env, "disk-write"));
        DiskWorkers { reads, writes, monitor: Arc::new(Monitor::new(env)) }
    }

    pub(super) fn stats(&self) -> IoStats {
        IoStats { queue: (self.reads.jobs() + self.writes.jobs()) as u64, ..self.monitor.stats() }
    }

    pub(crate) fn stalled_for(&self) -> Duration {
        self.reads.stalled_for().max(self.writes.stalled_for())
    }
}

/// When to stop waiting for a job.
#[derive(Clone, Copy)]
pub(crate) enum Deadline {
    /// After this long: the answer can be done without.
    After(Duration),
    /// Once its disk has hung, provided that this many other jobs have succeeded. With fewer, the
    /// disk is needed, and is given the longer limit of `HOPELESS`.
    UntilHungIf(usize),
}

impl Deadline {
    /// When its disk has hung, whatever becomes of the other jobs.
    pub(crate) const UNTIL_HUNG: Deadline = Deadline::UntilHungIf(0);
}

/// How a program's read could be served by other disks, if those that were asked are slow.
pub(crate) struct Detour<'a> {
    /// How many of the disks asked it can do without.
    pub spare: usize,
    pub bytes: usize,
    /// What other disks would take now. It is asked only once the read has taken [`SLOW`].
    pub expected: &'a dyn Fn() -> Duration,
}

/// Jobs under way. One that is given up and has not begun never runs.
pub(crate) struct Batch<T> {
    /// For each job, its disk and its queue there.
    places: Vec<(Arc<Monitor>, WorkerPool)>,
    /// Whose queue of long transfers they go to, if any.
    long: Option<Client>,
    board: Arc<Board<T>>,
}

struct Board<T> {
    outcomes: Mutex<Outcomes<T>>,
    done: Condvar,
}

struct Outcomes<T> {
    each: Vec<Option<io::Result<T>>>,
    pending: usize,
    last_ended: Instant,
    abandoned: bool,
}

impl<T: Send + 'static> Batch<T> {
    pub(crate) fn new() -> Batch<T> {
        let (each, pending, last_ended, abandoned) = Default::default();
        let outcomes = Mutex::new(Outcomes { each, pending, last_ended, abandoned });
        Batch {
            places: Vec::new(),
            long: None,
            board: Arc::new(Board { outcomes, done: Condvar::new() }),
        }
    }

    /// For jobs that move `bytes` in all.
    pub(crate) fn moving(bytes: usize, client: Client) -> Batch<T> {
        Batch { long: (bytes >= LONG_TRANSFER).then_some(client), ..Batch::new() }
    }

    pub(crate) fn read(
        &mut self,
        member: &Arc<Member>,
        job: impl FnOnce(&Member) -> io::Result<T> + Send + 'static,
    ) {
        let owned = member.clone();
        self.add(&member.disk_workers, &member.disk_workers.reads, move || job(&owned));
    }

    /// Runs `job` between two checks that the disk is still the one that was admitted: writes to
    /// the open files of an emptied or swapped disk would succeed.
    pub(crate) fn write(
        &mut self,
        member: &Arc<Member>,
        job: impl FnOnce(&Member) -> io::Result<T> + Send + 'static,
    ) {
        let owned = member.clone();
        self.add(&member.disk_workers, &member.disk_workers.writes, move || {
            owned.check_writable()?;
            let outcome = job(&owned)?;
            owned.check()?;
            Ok(outcome)
        });
    }

    pub(super) fn add(
        &mut self,
        disk_workers: &DiskWorkers,
        queues: &Queues,
        job: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) {
        let (index, board) = (self.places.len(), self.board.clone());
        let workers = self.long.map_or(&queues.short, |client| queues.in_turn(client));
        self.places.push((disk_workers.monitor.clone(), workers.clone()));
        let mut outcomes = self.board.outcomes.lock();
        // Jobs hold buffers, so they must not pile up behind a hung disk.
        if disk_workers.monitor.has_hung(HOPELESS) {
            return outcomes.each.push(Some(Err(not_responding())));
        }
        outcomes.each.push(None);
        outcomes.pending += 1;
        drop(outcomes);
        let clock = disk_workers.monitor.clock.clone();
        workers.submit(move || {
            if board.outcomes.lock().abandoned {
                return;
            }
            let outcome = catch_unwind(AssertUnwindSafe(job))
                .unwrap_or_else(|_| Err(io::Error::other("a disk job panicked")));
            let mut outcomes = board.outcomes.lock();
            if !outcomes.abandoned {
                outcomes.each[index] = Some(outcome);
                (outcomes.pending, outcomes.last_ended) = (outcomes.pending - 1, clock.now());
                if outcomes.pending == 0 {
                    drop(outcomes);
                    clock.notify_one(&board.done);
                }
            }
        });
    }

    /// The outcomes, in the order in which the jobs were added. One given up is `TimedOut`.
    pub(crate) fn wait(self, deadline: Deadline) -> Vec<io::Result<T>> {
        self.wait_until(|batch, outcomes, waited, _| match deadline {
            Deadline::After(limit) => waited >= limit,
            Deadline::UntilHungIf(enough) => {
                let succeeded = outcomes.each.iter().flatten().filter(|outcome| outcome.is_ok());
                batch.have_hung(outcomes, if succeeded.count() >= enough { HUNG } else { HOPELESS })
            }
        })
    }

    /// As `wait`, but gives up on disks that are far behind their peers, if the detour can do
    /// without all of those.
    pub(crate) fn wait_or(self, detour: &Detour<'_>) -> Vec<io::Result<T>> {
        if let ([(monitor, _)], ..=SMALL_READ) = (&self.places[..], detour.bytes) {
            monitor.clock.spin(SPIN, &|| self.board.outcomes.lock().pending == 0);
        }
        self.wait_until(|batch, outcomes, waited, others_took| {
            let is_late = || waited >= SLOW + (detour.expected)().max(others_took * STRAGGLING);
            // A queue that moves is no sign of a slow disk, however long it is.
            let is_stuck = |(_, queue): &(_, WorkerPool)| queue.stalled_for() >= SLOW;
            let are_stuck = || batch.long.is_none() || batch.pending(outcomes).all(is_stuck);
            (outcomes.pending <= detour.spare && waited >= SLOW && is_late() && are_stuck())
                || batch.have_hung(outcomes, HOPELESS)
        })
    }

    /// `is_over` is told how long the wait has been, and how long the jobs that have ended took.
    fn wait_until(
        self,
        is_over: impl Fn(&Self, &Outcomes<T>, Duration, Duration) -> bool,
    ) -> Vec<io::Result<T>> {
        let Some(clock) = self.places.first().map(|(monitor, _)| &monitor.clock) else {
            return Vec::new();
        };
        let (began, mut outcomes) = (clock.now(), self.board.outcomes.lock());
        while outcomes.pending > 0 {
            clock.wait(&self.board.done, &mut outcomes, POLL);
            let others_took = outcomes.last_ended - began;
            if outcomes.pending > 0 && is_over(&self, &outcomes, clock.since(began), others_took) {
                break;
            }
        }
        outcomes.abandoned = true;
        outcomes
            .each
            .drain(..)
            .map(|outcome| outcome.unwrap_or_else(|| Err(not_responding())))
            .collect()
    }

    /// Whether every disk that is still waited for has been silent for `limit`.
    fn have_hung(&self, outcomes: &Outcomes<T>, limit: Duration) -> bool {
        self.pending(outcomes).all(|(monitor, _)| monitor.has_hung(limit))
    }

    fn pending(&self, outcomes: &Outcomes<T>) -> impl Iterator<Item = &(Arc<Monitor>, WorkerPool)> {
        let all = self.places.iter().zip(&outcomes.each);
        all.filter(|(_, ended)| ended.is_none()).map(|(place, _)| place)
    }

    /// Waits for a batch of one job.
    pub(crate) fn wait_one(self, deadline: Deadline) -> io::Result<T> {
        self.wait(deadline).pop().unwrap_or_else(|| Err(not_responding()))
    }
}
