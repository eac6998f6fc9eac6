//! Runs jobs on several disks at once, and decides how long to wait for a slow one.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::{Member, Tuning};
use crate::lane::Lane;

/// A read that other disks can serve goes around one that takes this long.
pub(crate) const SLOW: Duration = Duration::from_secs(1);
/// A disk that the pool can do without counts as hung after this long. Spinning up takes less.
pub(crate) const HUNG: Duration = Duration::from_secs(15);
/// A disk that the pool cannot do without is given up after this long.
const HOPELESS: Duration = Duration::from_secs(60);
/// One small read is waited for awake this long, since an SSD answers sooner than a thread wakes.
const SPIN: Duration = Duration::from_micros(200);
const POLL: Duration = Duration::from_millis(100);

/// The threads of one path. Reads have their own, so that they never queue behind a sync.
#[derive(Clone)]
pub(crate) struct Lanes {
    pub reads: Lane,
    pub writes: Lane,
}

impl Lanes {
    pub(crate) fn new(tuning: &Tuning) -> Lanes {
        let threads = if tuning.threaded { 6 } else { 0 };
        Lanes { reads: Lane::new("disk-read", threads), writes: Lane::new("disk-write", threads) }
    }

    pub(crate) fn stalled_for(&self) -> Duration {
        self.reads.stalled_for().max(self.writes.stalled_for())
    }
}

/// When to stop waiting for a job.
#[derive(Clone, Copy)]
pub(crate) enum Patience {
    /// After this long: there is another way to the data.
    Brief(Duration),
    /// After [`SLOW`], for a small read. The waiter stays awake at first.
    Awake,
    /// When its disk has hung, if this many other jobs have succeeded.
    Quorum(usize),
    /// Only when there is no hope.
    Full,
}

/// Jobs under way. One that is given up and has not begun never runs.
pub(crate) struct Batch<T> {
    lanes: Vec<Lanes>,
    board: Arc<Board<T>>,
}

struct Board<T> {
    outcomes: Mutex<Outcomes<T>>,
    done: Condvar,
}

struct Outcomes<T> {
    each: Vec<Option<io::Result<T>>>,
    pending: usize,
    abandoned: bool,
}

impl<T: Send + 'static> Batch<T> {
    pub(crate) fn new() -> Batch<T> {
        let outcomes = Mutex::new(Outcomes { each: Vec::new(), pending: 0, abandoned: false });
        Batch { lanes: Vec::new(), board: Arc::new(Board { outcomes, done: Condvar::new() }) }
    }

    pub(crate) fn read(
        &mut self,
        member: &Arc<Member>,
        job: impl FnOnce(&Member) -> io::Result<T> + Send + 'static,
    ) {
        let owned = member.clone();
        self.add(&member.lanes, &member.lanes.reads, move || job(&owned));
    }

    /// Runs `job` between two checks that the disk is still the one that was admitted: writes to the
    /// open files of an emptied or swapped disk would succeed.
    pub(crate) fn write(
        &mut self,
        member: &Arc<Member>,
        job: impl FnOnce(&Member) -> io::Result<T> + Send + 'static,
    ) {
        let owned = member.clone();
        self.add(&member.lanes, &member.lanes.writes, move || {
            owned.check_writable()?;
            let outcome = job(&owned)?;
            owned.check()?;
            Ok(outcome)
        });
    }

    pub(super) fn add(
        &mut self,
        lanes: &Lanes,
        lane: &Lane,
        job: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) {
        let (index, board) = (self.lanes.len(), self.board.clone());
        self.lanes.push(lanes.clone());
        let mut outcomes = self.board.outcomes.lock();
        // Jobs hold buffers, so they must not pile up behind a hung disk.
        if lanes.stalled_for() > HOPELESS {
            return outcomes.each.push(Some(Err(timed_out())));
        }
        outcomes.each.push(None);
        outcomes.pending += 1;
        drop(outcomes);
        lane.submit(move || {
            if board.outcomes.lock().abandoned {
                return;
            }
            let outcome = catch_unwind(AssertUnwindSafe(job))
                .unwrap_or_else(|_| Err(io::Error::other("a disk job panicked")));
            let mut outcomes = board.outcomes.lock();
            if !outcomes.abandoned {
                outcomes.each[index] = Some(outcome);
                outcomes.pending -= 1;
                if outcomes.pending == 0 {
                    drop(outcomes);
                    board.done.notify_one();
                }
            }
        });
    }

    /// The outcomes, in the order in which the jobs were added. One given up is `TimedOut`.
    pub(crate) fn wait(self, patience: Patience) -> Vec<io::Result<T>> {
        let began = Instant::now();
        if self.lanes.len() == 1 && matches!(patience, Patience::Awake) {
            while self.board.outcomes.lock().pending > 0 && began.elapsed() < SPIN {
                std::thread::yield_now();
            }
        }
        let mut outcomes = self.board.outcomes.lock();
        while outcomes.pending > 0 {
            let waited = self.board.done.wait_for(&mut outcomes, POLL);
            if waited.timed_out() && self.is_over(&outcomes.each, patience, began.elapsed()) {
                break;
            }
        }
        outcomes.abandoned = true;
        outcomes.each.drain(..).map(|outcome| outcome.unwrap_or_else(|| Err(timed_out()))).collect()
    }

    fn is_over(
        &self,
        each: &[Option<io::Result<T>>],
        patience: Patience,
        waited: Duration,
    ) -> bool {
        let succeeded = each.iter().flatten().filter(|outcome| outcome.is_ok()).count();
        let limit = match patience {
            Patience::Brief(limit) => return waited >= limit,
            Patience::Awake => return waited >= SLOW,
            Patience::Quorum(enough) if succeeded >= enough => HUNG,
            Patience::Quorum(_) | Patience::Full => HOPELESS,
        };
        let mut pending = self.lanes.iter().zip(each).filter(|(_, outcome)| outcome.is_none());
        waited >= HOPELESS * 2 || pending.all(|(lanes, _)| lanes.stalled_for() >= limit)
    }

    /// Waits for a batch of one job.
    pub(crate) fn wait_one(self, patience: Patience) -> io::Result<T> {
        self.wait(patience).pop().unwrap_or_else(|| Err(timed_out()))
    }
}

fn timed_out() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "not responding")
}
